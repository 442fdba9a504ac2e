"""`qsr estimate` on the tables of ../shared/cases."""

import csv

import pytest

from qsr_lab.app.cli import main

POSITIONS, TIME = ["--columns", "2", "3", "4", "5"], ["--integration-time", "0.01"]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("counts.csv", []),
        ("rates_title.csv", []),
        ("rates_unit_row.csv", TIME),
        ("rates_header.csv", TIME),
        ("counts_segments.lvm", []),
        ("counts_untitled.lvm", POSITIONS),
        ("nbsp_separated.txt", []),
    ],
)
def test_they_give_the_estimates_of_the_plain_counts(shared, capsys, name, options):
    def rows(*arguments):
        assert main(["estimate", *map(str, arguments)]) == 0
        return list(csv.DictReader(capsys.readouterr().out.splitlines()))

    found = rows(shared / "cases" / name, *options)
    assert found == rows(shared / "cases/counts.csv")
    assert [float(found[0][key]) for key in ("lx", "sigma_lx")] == pytest.approx([0.10126, 0.00121], abs=1e-5)


@pytest.mark.parametrize("name", ["rates_unit_row.csv", "rates_header.csv"])
@pytest.mark.parametrize("columns", ["", "--columns 1 2 3 4", "--columns Z1 Z2 Z3 Z4"])
def test_rates_over_an_unknown_time_are_refused(shared, capsys, name, columns):
    assert main(["estimate", str(shared / "cases" / name), *columns.split()]) == 1
    assert "are rates, and the integration time is missing" in capsys.readouterr().err

"""`qsr estimate` on the tables of ../shared/cases."""

import csv

import pytest

from qsr_lab.app.cli import main
from qsr_lab.files.tables import read_channels, read_counts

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


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((f"counts.{ending}", {}) for ending in ("xlsx", "npy", "mat", "tdms")),
        ("running_totals.csv", {"running_totals": True}),
        ("camera_adu.csv", {"photons_per_unit": 0.25}),
        ("qudi_trace.dat", {"columns": ["piston", "tip", "tilt", "focus"]}),
        ("cut_last_row.csv", {}),
    ],
)
def test_more_that_hold_the_plain_counts(shared, recwarn, name, options):
    found = read_counts(shared / "cases/more" / name, **options)
    assert (found.values == read_counts(shared / "cases/counts.csv").values).all()
    assert ["looks cut" in str(one.message) for one in recwarn] == [True] * ("cut" in name)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("running_totals.csv", "running totals"),
        ("powers_nw.csv", "in nW, not photon counts"),
        ("camera_adu.csv", "in ADU, not photon counts"),
        ("camera_adu.csv --columns 1 2 3 4", "in ADU, not photon counts"),
        ("scope_volts.csv", "V and mV"),
        ("scope_volts.csv --columns 2 3 4 5", "V and mV"),
        ("qudi_trace.dat", "--columns"),
    ],
)
def test_more_that_are_refused(shared, capsys, arguments, words):
    name, *options = arguments.split()
    assert main(["estimate", str(shared / "cases/more" / name), *options]) == 1
    assert words in capsys.readouterr().err


def test_real_counts_raise_no_alarm(shared, recwarn):
    for name in ("spade_dark.csv", "spade_background.csv"):
        assert (
            len(read_channels(shared / "data/sorter" / name, ["minus", "plus"], allow_negative=True).rows)
            > 999
        )
    assert all("columns not used" in str(one.message) for one in recwarn)

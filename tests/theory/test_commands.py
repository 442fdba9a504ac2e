"""`qsr bound`, `qsr estimate` and `qsr reproduce`."""

import csv
import json

import numpy as np
import pytest
from PIL import Image

import qsr_lab
from qsr_lab import theory
from qsr_lab.app.cli import main
from qsr_lab.app.commands import estimate as estimate_command
from qsr_lab.display.paper_figures import axial_figure, lateral_figure
from qsr_lab.paper.reproduce import points_csv, reproduce

L = (0.1, -0.05, 0.15)


@pytest.fixture
def qsr(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("options", "sorter"),
    [
        ("", {}),
        ("--modes 11 --efficiency 0.5", {"modes": 11, "efficiency": 0.5}),
        ("--basis sine-cosine --orders 2 1", {"modes": theory.SineCosine(2, 1)}),
        ("--aperture annular --obscuration 0.3", {"aperture": theory.Annular(0.3)}),
        ("--aperture gaussian --waist 0.6 --unclipped", {"aperture": theory.Gaussian(0.6, False)}),
        ("--aperture square.npy --radius-px 5", {"aperture": theory.Sampled(np.ones((6, 8)), 5)}),
    ],
)
def test_bound_prints_the_theory(qsr, options, sorter):
    np.save("square.npy", np.ones((6, 8)))
    result = json.loads(qsr(f"bound 0.1 -5e-2 0.15 --json {options}").out)
    assert result["probabilities"] == pytest.approx(theory.probabilities(L, **sorter))
    assert result["crb"] == pytest.approx(np.diag(np.linalg.inv(result["fisher"])))
    assert result["crb"] == pytest.approx(theory.crb(L, **sorter))
    assert result["qcrb"] == pytest.approx(theory.qcrb(sorter.get("aperture", theory.Clear())))
    assert "passes the aperture" in result["per"]


def test_bound_marks_only_the_unbounded_axis(qsr):
    crb = json.loads(qsr("bound 0.1 0 0 --json --unknown-photons").out)["crb"]
    assert crb == [*map(pytest.approx, theory.crb((0.1, 0, 0), photons_known=False)[:2]), None]
    text = qsr("bound 0.1 0 0").out
    assert [line.split()[-1] for line in text.splitlines() if line.startswith("  CRB")] == ["unbounded"] * 2


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("bound nan 0 0", "component nan"),
        ("bound 0 0 0 --waist 1", "--aperture gaussian"),
        ("bound 0 0 0 --orders 1 1", "--basis sine-cosine"),
        ("bound 0 0 0 --aperture round", "Unknown aperture"),
        ("bound 0 0 0 --aperture missing.npy", "Check the path"),
        ("bound 0 0 0 --aperture objects.npy", "numpy.save"),
        ("estimate missing.csv", "Check the path"),
        ("estimate counts.csv --photons 950", "row 4 holds 1000 counts"),
        ("estimate counts.csv --photons nan", "photons must be"),
        ("estimate counts.csv --columns 1 2 3 9", "numbered 1 to 4"),
        ("reproduce -o counts.csv", "Cannot make the folder"),
        ("reproduce -o out --frames 1", "frames is 1"),
        ("reproduce -o out --photons inf", "photons is inf"),
    ],
)
def test_mistakes_are_named_before_any_output(qsr, tmp_path, line, words):
    np.save("objects.npy", np.array([{}]))
    (tmp_path / "counts.csv").write_text("Z1,Z2,Z3,Z4\n800,40,40,20\n\n900,40,40,20\n")
    out, err = qsr(line, status=1)
    assert words in err
    assert not out


@pytest.mark.parametrize("photons", [None, 10**6])
def test_estimate_writes_one_row_for_each_row(qsr, monkeypatch, photons):
    monkeypatch.setattr(estimate_command, "_ROWS_PER_BLOCK", 2)
    counts = theory.simulate_counts(L, 10**6, 5, seed=0)
    counts[3] = 0
    np.savetxt("counts.txt", counts, header="Z1 Z2 Z3 Z4")
    out, err = qsr("estimate counts.txt" + (f" --photons {photons}" if photons else ""))
    rows, expected = list(csv.DictReader(out.splitlines())), qsr_lab.estimate(counts, photons)
    assert list(rows[0])[:8] == ["frame", "lx", "ly", "lz", "sigma_lx", "sigma_ly", "sigma_lz", "status"]
    assert [row["status"] == "ok" for row in rows] == [True, True, True, False, True]
    assert {rows[3][name] for name in expected if name not in ("frame", "status")} == {""}
    for name in set(expected) - {"status"}:
        assert [float(row[name] or "nan") for row in rows] == pytest.approx(expected[name], nan_ok=True)
    assert "1 of 5 frames have no estimate" in err


@pytest.mark.slow
def test_reproduce_writes_the_papers_points(qsr, tmp_path):
    out = qsr("reproduce -o new/folder --frames 400").out
    folder = tmp_path / "new" / "folder"
    assert sorted(tmp_path / line for line in out.splitlines()) == sorted(folder.iterdir())
    for name in ("figure1.png", "figure2.png"):
        with Image.open(folder / name) as image:
            assert np.asarray(image.convert("L")).std() > 10
    one, two = (
        np.genfromtxt(folder / f"figure{n}.csv", delimiter=",", names=True, dtype=None) for n in (1, 2)
    )
    for axis, other in (("lx", "ly"), ("ly", "lx")):
        assert set(one[one["axis"] == axis][[other, "lz"]].tolist()) == {
            (a, b) for a in (0.025, 0.25) for b in (0.025, 0.25)
        }
    assert set(np.hypot(two["lx"], two["ly"]).round(6)) == {0.025, 0.05, 0.125, 0.25}
    for table in (one, two):
        clear = table[table["lz"] >= 0.1]
        assert np.mean(clear["variance"] / clear["crb"]) == pytest.approx(1, abs=0.05)
        assert (np.abs(clear["bias"]) < 4 * np.sqrt(clear["crb"] / 1e6 / 400)).all()


@pytest.mark.slow
def test_reproduce_is_seeded_and_counts_frames_without_an_estimate(monkeypatch):
    def with_a_dark_frame(counts, photons):
        return qsr_lab.estimate(counts * (np.arange(len(counts)) > 0)[:, None])

    monkeypatch.setattr("qsr_lab.paper.reproduce.estimate", with_a_dark_frame)
    first, second = (reproduce(frames=10, photons=100, seed=5) for _ in range(2))
    assert points_csv(first.axial) == points_csv(second.axial)
    assert "nan" not in points_csv(first.axial)
    for figure, draw in ((first.lateral, lateral_figure), (first.axial, axial_figure)):
        missing = sum(
            int(row["frames_without_estimate"]) for row in csv.DictReader(points_csv(figure).split())
        )
        assert missing > 0
        assert f"{missing} frames gave no estimate" in draw(first).get_suptitle()

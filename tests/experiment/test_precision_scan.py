"""The standard figure: its numbers against independent ones, and its recording."""

import csv
import io
import json
import shutil

import numpy as np
import pytest
from PIL import Image

import qsr_lab
from benches import write_bench
from qsr_lab.app.cli import main
from qsr_lab.estimation.fits import FIT
from scan_trials import TruePairs, airy_pair_bound

pytestmark = pytest.mark.slow

PHOTONS_PER_MS, READ_NOISE_E = 3e4, 2.0
DIRECT = {
    "sources": {"axes": "x"},
    "hologram": {"design": "direct"},
    "camera": {"read_noise_e": READ_NOISE_E, "gain_adu_per_e": 4},
    "simulation": {"photons_per_ms": PHOTONS_PER_MS},
}
SHORT = ["--repeats", "30", "--points", "3"]


def interrupted_at(share):
    def progress(task, fraction):
        if task == "Scanning" and fraction >= share:
            raise KeyboardInterrupt

    return progress


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    return write_bench(tmp_path_factory.mktemp("scan"), **DIRECT)


@pytest.fixture(scope="module")
def scan(bench):
    options = {"designs": ["direct", "zernike"], "exposures_ms": [4], "to": 0.16, "points": 3}
    return qsr_lab.precision_scan(bench, 200, **options, record=bench.with_name("whole.h5"))


def test_the_bounds_agree_with_independent_ones(bench, scan):
    pairs = TruePairs(bench)
    assert [(p.design, p.axis, p.set_l) for p in scan.points] == [
        (design, "x", l) for design in ("direct", "zernike") for l in (0, 0.08, 0.16)
    ]
    for point in scan.points:
        assert point.photons == pytest.approx(4 * PHOTONS_PER_MS, rel=0.02)
        assert point.qcrb == pytest.approx(1 / (4 * np.pi**2), rel=0.005)
        if point.set_l:
            assert point.direct_crb == pytest.approx(airy_pair_bound(point.set_l), rel=0.02)
        if point.set_l and point.design == "direct":
            assert point.crb == pytest.approx(pairs.bound(point, READ_NOISE_E), rel=0.02)


def test_the_mse_is_that_of_true_pairs(bench, scan):
    for design in ("direct", "zernike"):
        pairs = TruePairs(qsr_lab.load_bench(bench).replace(hologram={"design": design}))
        point = next(p for p in scan.points if (p.design, p.set_l) == (design, 0.16))
        mse, error = pairs.mse(point, 200)
        assert abs(point.mse - mse) < 3 * np.hypot(point.sigma_mse, error)
        assert point.sigma_mse == pytest.approx(point.mse * np.sqrt(2 / 200), rel=0.3)


def test_jitter_between_the_two_frames_is_not_taken_for_noise(tmp_path):
    shaking = DIRECT | {"simulation": {"photons_per_ms": PHOTONS_PER_MS, "jitter": 0.005}}
    bench = write_bench(tmp_path, **shaking, readout={"track_centroid": True})
    point = qsr_lab.precision_scan(bench, 200, exposures_ms=[4], to=0.1, points=2).points[1]
    assert point.jitter == pytest.approx(0.005 / np.sqrt(2), rel=0.15)
    assert point.jitter**2 > 10 * point.mse
    assert point.mse * point.photons == pytest.approx(point.crb, rel=0.3)


def test_a_source_off_the_axis_makes_the_same_pair(tmp_path):
    """The pointing has wandered by about 0.08, and stays there."""
    simulation = {"photons_per_ms": 1e7, "wander": 0.4, "wander_period_s": 1e5}
    readout = {"pixels": "all", "track_centroid": True}
    bench = write_bench(tmp_path, sources={"axes": "x"}, readout=readout, simulation=simulation)
    assert abs(qsr_lab.precision_scan(bench, 20, to=0.05, points=2).points[1].bias) < 2e-4
    assert qsr_lab.scan(bench, to=0.05, points=2)[1].estimate.lx == pytest.approx(0.05, abs=2e-4)


def test_light_that_a_design_loses_unmodelled_counts_against_it(tmp_path):
    """Crosstalk dims the first order, and the uncalibrated model does not know of it."""
    lossy = DIRECT | {"simulation": {"photons_per_ms": PHOTONS_PER_MS, "crosstalk_px": [0.7, 0.7]}}
    bench = write_bench(tmp_path, **lossy)
    pairs = TruePairs(bench)
    assert pairs.setup.readout.fit(pairs.values(10)).view(FIT)["flux"] < 0.9 * 10 * PHOTONS_PER_MS
    point = qsr_lab.precision_scan(bench, 5, points=2).points[0]
    assert point.is_counted and point.photons == pytest.approx(10 * PHOTONS_PER_MS, rel=0.02)


def test_analyze_draws_the_figure_again(bench, scan, tmp_path, capsys):
    recording, plot = bench.with_name("whole.h5"), tmp_path / "again.svg"
    assert main(["analyze", str(recording), "--plot", str(plot)]) == 0
    assert capsys.readouterr().out == scan.table()
    assert "imitated by the SLM" in plot.read_text(encoding="utf-8")
    with pytest.raises(qsr_lab.InputError, match="read_scan"):
        qsr_lab.analyze(recording)


def test_damage_is_named_and_never_changes_a_number_in_silence(bench, scan, tmp_path):
    whole, path = bench.with_name("whole.h5").read_bytes(), tmp_path / "damaged.h5"
    middle = len(whole) - 100_000
    path.write_bytes(whole[:middle] + bytes([255] * 512) + whole[middle + 512 :])
    with pytest.warns(qsr_lab.QsrWarning, match="1 of its 60 blocks"):
        points = qsr_lab.read_scan(path).points
    assert [point.repeats for point in points] == [200] * 5 + [180]
    text = whole.index(b'"repeats": 200')
    path.write_bytes(whole[:text] + b'"repeats": 100' + whole[text + 14 :])
    with pytest.raises(qsr_lab.InputError, match="setup is damaged"):
        qsr_lab.read_scan(path)


def test_an_interrupted_scan_resumes(bench, tmp_path, capsys):
    bench, record = shutil.copy(bench, tmp_path), tmp_path / "scan.h5"
    with pytest.raises(KeyboardInterrupt):
        qsr_lab.precision_scan(bench, 30, points=3, record=record, progress=interrupted_at(0.8))
    with pytest.warns(qsr_lab.QsrWarning, match="unfinished"):
        before = qsr_lab.read_scan(record).points
    assert [point.repeats for point in before] == [30, 30]
    assert main(["scan", bench, "--repeats", "40", "--record", str(record)]) == 1
    assert "other settings" in capsys.readouterr().err

    assert main(["scan", bench, *SHORT, "--record", str(record), "--json"]) == 0
    rows = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [row["repeats"] for row in rows] == [30] * 3
    assert rows[1]["mse"] == pytest.approx(before[1].mse, rel=1e-5) and rows[0]["crb"] is None
    table = (tmp_path / "bench.scan.csv").read_text()
    assert table == qsr_lab.read_scan(record).table()
    assert {"design", "axis", "set_l", "photons", "bias", "mse", "qcrb", "crb", "direct_crb"} < set(rows[0])
    assert Image.open(tmp_path / "bench.scan.png").width > 1000
    assert main(["scan", bench, *SHORT, "--record", str(record)]) == 1
    assert "already exists" in capsys.readouterr().err
    assert {path.name for path in tmp_path.glob("*.h5*")} == {"scan.h5"}


def test_a_stage_makes_the_pair_and_too_much_light_is_dealt_with(tmp_path, capsys):
    stage = {"x": {"driver": "simulated", "limits_mm": [-1, 1], "mm_per_unit": 0.05}}
    bench = write_bench(tmp_path, **DIRECT | {"simulation": {"photons_per_ms": 3e6}}, stage=stage)
    point = qsr_lab.precision_scan(bench, 10, points=2, stage=True).points[1]
    assert point.status == "ok" and point.exposure_ms < 1 and abs(point.bias) < 0.002
    assert point.photons == pytest.approx(3e6 * point.exposure_ms, rel=0.02)
    assert main(["scan", str(bench), "--repeats", "4", "--points", "2", "--exposures-ms", "0.1", "10"]) == 0
    printed = capsys.readouterr()
    assert "direct at 10 ms is saturated at 2 of 2 points" in printed.err
    assert [row["status"] for row in csv.DictReader(io.StringIO(printed.out))] == ["ok", "saturated"] * 2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--designs direct", "Add --repeats"),
        ("--repeats 1", "2 to 10,000"),
        ("--repeats 9 --designs dircet", "not known"),
        ("--repeats 9 --axes z", "holds lz at 0"),
        ("--repeats 9 --resume", "needs --record"),
        ("--repeats 9 --frames 3", "Drop --frames"),
        ("--repeats 9 -o figure.jpg", ".pdf"),
    ],
)
def test_a_mistake_is_refused_before_the_scan(bench, capsys, options, words):
    assert main(["scan", str(bench), *options.split()]) == 1
    assert words in capsys.readouterr().err

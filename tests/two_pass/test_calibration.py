"""The one command, from nominal values, on a bench whose optics break the model's assumptions."""

import shutil
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import qsr_lab
from benches import Trials, columns, write_bench
from qsr_lab.app.cli import main
from qsr_lab.bench.calibration_file import stored_calibration
from qsr_lab.designs import sorter
from qsr_lab.estimation.fisher import QFI
from qsr_simulators import two_pass
from sampled import covers
from two_pass_benches import SMALL_TWO_PASS, UnlikeTwoPass, two_pass_flaws

FLAWS = two_pass_flaws(3) | {"distance_scale": -1.03, "crosstalk_px": [0.3, 0.4], "camera_shift_px": [6, -9]}
# With no shutter, these lie hidden under the beam.
FLAWS |= {"shutter": False, "hot_pixels": [[72, 60], [68, 57], [70, 71]]}
CLOSE = (0.025, 0.025, 0.025)
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = write_bench(tmp_path_factory.mktemp("sorter"), SMALL_TWO_PASS, simulation=FLAWS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(two_pass, "TwoPass", UnlikeTwoPass)
        hasty = replace(sorter.TUNING, tune=partial(sorter.tune, effort=0.4))
        patch.setattr(sorter, "DESIGN", replace(sorter.DESIGN, tuning=hasty))
        assert main(["calibrate", str(path), "--design", *map(str, CLOSE), "--photons", "3e5", "--yes"]) == 0
        yield path


def test_one_command_finds_the_bench_and_makes_a_sorter_near_the_quantum_limit(path, capsys):
    calibration = stored_calibration(qsr_lab.load_bench(path))
    found = calibration["wavefront"].values["two_pass"]
    hot = [
        pixel for step in ("camera", "wavefront") for pixel in calibration[step].arrays["hot_pixels"].tolist()
    ]
    assert all(pixel in hot for pixel in FLAWS["hot_pixels"])
    assert len(hot) < 70
    np.testing.assert_allclose(
        found["pupil_center"], np.add((103.5, 103.5), FLAWS["pupil_offset_px"]), atol=0.3
    )
    assert found["later"][0]["walk_px"] == pytest.approx(-1.03 * 633 * 68 / 64, rel=0.005)

    # The sorter's light is lopsided, which is no reason to move anything.
    assert main(["align", str(path), "--pattern", "hologram", "--frames", "1"]) == 0
    said = capsys.readouterr().out
    assert "Show blank" in said and "Move the spot" not in said

    trials = Trials(path)
    for l in (CLOSE, (0.025, -0.025, 0.025), (0, 0, 0), (0.1, 0.05, -0.2), (0.2, 0.2, 0.2)):
        estimate = trials.noiseless(l)
        error = np.abs(np.abs(columns([estimate])[0]) - np.abs(l))
        assert estimate.status == "ok"
        assert (error < (0.003, 0.003, 0.008)).all() or not any(l)
        for axis, size in zip("xyz", np.abs(l), strict=True):
            low, high = (getattr(estimate, f"l{axis}_{end}") for end in ("low", "high"))
            assert low <= size <= high

    # A false minimum would turn some of these into a nearly axial pair, with lz near 0.065.
    assert columns(trials.estimates((0.015, 0.015, 0.015), 200))[:, 2].max() < 0.03

    estimates = trials.estimates(CLOSE, 300)
    assert np.mean([estimate.status == "ok" for estimate in estimates]) > 0.97
    variance = np.abs(columns(estimates)).var(axis=0)
    assert (variance * QFI * 3e5 < 6).all()
    np.testing.assert_allclose(np.sqrt(variance), columns(estimates, "sigma_").mean(axis=0), rtol=0.2)


@pytest.mark.parametrize("move_px", [(0.25, 0), (0, -0.25), (-0.18, 0.18)])
def test_a_slightly_moved_mirror_is_named_or_within_the_interval(path, move_px):
    trials = Trials(path)
    trials.simulated.change(second_offset_px=np.add(FLAWS["second_offset_px"], move_px).tolist())
    watch, readout = trials.setup.watch(), trials.setup.readout
    estimates = [watch.estimate(readout.values(frame)) for frame in trials.frames(CLOSE, 60)]
    assert {estimate.status for estimate in estimates[5:]} <= {"ok", "realigned"}
    is_named = np.array([[estimate.status != "ok"] for estimate in estimates])
    # Three binomial σ below 95%.
    assert ((covers(estimates, CLOSE) | is_named).mean(axis=0) > 0.86).all()


def test_a_quick_trim_follows_a_knock_to_the_mirror_the_beam_and_the_camera(path, tmp_path):
    bench = qsr_lab.load_bench(shutil.copytree(path.parent, tmp_path / "knocked") / path.name)
    knock = {
        "camera_shift_px": np.add(FLAWS["camera_shift_px"], (-4.3, 3.6)),
        "pupil_offset_px": np.add(FLAWS["pupil_offset_px"], (1.5, -1)),
        "second_offset_px": np.add(FLAWS["second_offset_px"], (-1, 2)),
        "aberration_rad": FLAWS["aberration_rad"] | {"Z4": FLAWS["aberration_rad"]["Z4"] + 0.15},
    }
    full = sum(step.values["patterns"] for step in stored_calibration(bench).values())
    bench = bench.replace(simulation=knock).save(bench.path)
    assert qsr_lab.calibrate(bench, quick=True)["response"].values["patterns"] < 0.2 * full
    trials = Trials(bench.path)
    for l in (CLOSE, (0.1, 0.05, -0.2)):
        estimate = trials.noiseless(l)
        assert estimate.status == "ok"
        assert (np.abs(np.abs(columns([estimate])[0]) - np.abs(l)) < (0.003, 0.003, 0.008)).all()

"""Changes after calibration are followed or flagged. benchmarks/changes.py has the whole sweep."""

import numpy as np
import pytest

import qsr_lab
from benches import Trials, write_bench
from bumps import PAIR, outcome
from everyday import everyday_flaws
from qsr_lab.instrument.run import prepare_run
from qsr_simulators import SimulatedBench


@pytest.fixture(scope="module")
def calibrated(tmp_path_factory):
    path = write_bench(
        tmp_path_factory.mktemp("watched"),
        hologram={"focus_channel": True},
        readout={"pixels": "all", "track_centroid": True, "track_focus": True},
        simulation=everyday_flaws(11),
    )
    qsr_lab.calibrate(path)
    bench = qsr_lab.load_bench(path)
    return bench, prepare_run(bench)


@pytest.mark.parametrize(
    ("kind", "size", "status"),
    [
        ("none", 0, "ok"),
        ("Z4", 0.1, "ok"),
        ("Z5", 0.03, "ok"),
        ("Z11", 0.03, "ok"),
        ("pupil", 0.002, "ok"),
        ("bandwidth", 2, "ok"),
        ("ratio", 0.8, "ok"),
        ("Z11", 0.15, "aberrated"),
        ("Z7", 0.3, "aberrated"),
        ("pupil", 0.03, "pupil_moved aberrated"),
        ("bandwidth", 10, "spectrum_changed"),
        ("ratio", 0.3, "ratio_changed"),
        ("gain", 2, "camera_changed"),
        ("gain", 0.25, "camera_changed"),
        ("phase range", -0.15, "slm_changed"),
    ],
)
def test_a_change_is_within_the_interval_or_named(calibrated, kind, size, status):
    found = outcome(*calibrated, kind, size, frames=40)
    assert sum(found.statuses[name] for name in status.split()) >= 34
    if status == "ok":
        # Three binomial σ below 95%.
        assert found.covered >= 0.85
    else:
        assert found.joint_is_honest and found.remedy


def test_a_bump_in_mid_run_is_flagged_at_once_and_forgotten_once_undone(calibrated):
    bench, setup = calibrated
    simulated, watch = SimulatedBench(bench), setup.watch()
    simulated.slm.show(setup.levels)
    simulated.clock.sleep(1)
    before, statuses = simulated.truth.aberration_rad, []
    for aberration in (before, before | {"Z11": before["Z11"] + 0.15}, before):
        simulated.change(aberration_rad=aberration)
        statuses.append(
            {watch.estimate(setup.readout.values(simulated.camera.snap())).status for _ in range(40)}
        )
    assert statuses == [{"ok"}, {"aberrated"}, {"ok"}]


def test_a_pair_is_not_taken_for_one_source(calibrated):
    bench = calibrated[0].replace(sources={"count": 1}, simulation={"pair": PAIR})
    assert outcome(bench, prepare_run(bench), "none", 0, frames=5).statuses == {"two_sources": 5}


def test_a_recording_keeps_what_the_watch_found(calibrated, tmp_path):
    bench = calibrated[0].replace(simulation={"brightness_ratio": 0.3})
    with pytest.warns(qsr_lab.QsrWarning, match="brightness"):
        live = list(qsr_lab.run(bench, 6, record=tmp_path / "run.h5"))
    again = qsr_lab.analyze(tmp_path / "run.h5")
    assert live[-1].status == again.joint.status == "ratio_changed"
    assert again.estimates["lz_high"] == pytest.approx([estimate.lz_high for estimate in live], rel=1e-9)


@pytest.mark.parametrize(("gain", "status"), [(0.25, "ok"), (0.7, "camera_changed")])
def test_the_papers_readout_notices_another_gain(tmp_path, gain, status):
    trials = Trials(write_bench(tmp_path, simulation={"gain_adu_per_e": gain, "photons_per_ms": 3e6}))
    watch = trials.setup.watch()
    statuses = [watch.estimate(trials.setup.readout.values(f)).status for f in trials.frames(PAIR, 150)]
    assert set(statuses[-30:]) - {"poor_fit"} == {status}


def test_the_papers_readout_says_which_way_the_pair_is_off_centre(tmp_path):
    trials = Trials(write_bench(tmp_path))
    watch = trials.setup.watch()
    for frame in trials.frames(PAIR, 40, (0.06, -0.03, 0)):
        assert watch.estimate(trials.setup.readout.values(frame)).status == "poor_fit"
        x, y = (float(word) for word in watch.remedy.split() if word[:2] in ("+0", "-0"))
        assert np.allclose((x, y), (0.06, -0.03), atol=0.015)

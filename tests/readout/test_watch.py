"""Changes after calibration are followed or flagged. benchmarks/changes.py has the whole sweep."""

from unittest import mock

import numpy as np
import pytest

import qsr_lab
from benches import Trials, write_bench
from bumps import PAIR, outcome
from everyday import everyday_flaws
from qsr_lab.instrument.run import prepare_run
from qsr_lab.readout.judging.signatures import Signatures
from qsr_simulators import SimulatedBench
from source_trials import frames_of, showing, with_reference_run

pytestmark = pytest.mark.slow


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
        ("ratio", 0.02, "ratio_changed"),
        ("size", 0.012, "ok"),
        ("size", 0.05, "size_changed"),
        ("coherence", -0.1, "coherent"),
        ("coherence", 0.3, "coherent"),
        ("further", 0.1, "further_source"),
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


@pytest.mark.parametrize(
    ("kind", "size", "status"), [("size", 0.024, "size_changed"), ("47 Hz", 0.03, "vibration")]
)
def test_one_source_that_is_too_wide_or_shakes_is_no_pair(calibrated, kind, size, status):
    found = outcome(*calibrated, kind, size, frames=40, l=(0, 0, 0))
    assert found.statuses[status] >= 30 and found.joint.status == status


@pytest.mark.parametrize("hz", [47, 1000])
def test_a_reference_run_takes_vibration_out(calibrated, hz):
    found = with_reference_run(*calibrated, hz, frames=60)
    assert np.abs(found["joint error"]).max() < 0.002 and found["ok"] > 0.95 and found["held"] > 0.85
    assert found["one source's p"] > 0.01 and found["one source reaches zero"]


def test_a_change_is_dated_to_its_first_frame(calibrated):
    bench, setup = calibrated
    simulated, watch = showing(bench, setup), setup.watch()
    for number in range(90):
        if number == 60:
            simulated.change(coherence=0.1)
        watch.estimate(setup.readout.values(simulated.camera.snap()), number)
    assert (watch.verdict.status, watch.verdict.onset) == ("coherent", 60)


def test_checks_between_frames_give_what_checks_within_the_next_frame_do(calibrated):
    bench, setup = calibrated
    frames = [
        values
        for change in ({}, {"size": 0.012})
        for values in frames_of(showing(bench, setup, **change), setup, PAIR, 60)
    ]
    idle, busy, verdicts = setup.watch(), setup.watch(), set()
    for values in frames:
        assert idle.estimate(values).status == busy.estimate(values).status
        assert idle.verdict.error == pytest.approx(busy.verdict.error, rel=0.1)
        verdicts.add(idle.verdict)
        idle.catch_up()
    assert len(verdicts) > 2


def test_two_changes_at_once_are_listed_as_candidates(calibrated):
    bench, setup = calibrated
    simulated, watch = showing(bench, setup, coherence=0.3, size=0.045), setup.watch()
    statuses = [watch.estimate(values).status for values in frames_of(simulated, setup, PAIR, 12)]
    assert (
        set(statuses[2:]) == {"unexplained"} and "coherent" in watch.remedy and "size_changed" in watch.remedy
    )


def test_a_scene_that_keeps_changing_rarely_gets_new_signatures(calibrated):
    setup, random = calibrated[1], np.random.default_rng(0)
    response, pixels, watch = setup.readout.estimator.response, setup.readout.estimator.pixels, setup.watch()
    means = (
        1e6 * response.pair(np.array(PAIR), np.linspace(-0.4, 0.4, 400)[:, None] * (1, 0, 0)).clip(0) + pixels
    )
    noise = random.normal(0, setup.readout.estimator.read_variance**0.5, means.shape)
    frames = np.pad(random.poisson(means) + noise, ((0, 0), (0, len(setup.readout.labels))))
    with mock.patch("qsr_lab.readout.judging.judge.Signatures", side_effect=Signatures) as made:
        statuses = [watch.estimate(values).status for values in frames]
    assert made.call_count <= 6 and statuses.count("ok") >= 396


def test_the_noise_of_dim_frames_is_not_taken_for_new_scenes(calibrated):
    """Each new scene would wipe the evidence that dim frames can only give together."""
    bench, setup = calibrated
    simulated, watch = showing(bench, setup), setup.watch()
    detected = setup.readout.estimate(simulated.camera.snap()).photons
    simulated.change(photons_per_ms=simulated.truth.photons_per_ms * 1500 / detected)
    with mock.patch("qsr_lab.readout.judging.judge.Signatures", side_effect=Signatures) as made:
        statuses = {watch.estimate(values).status for values in frames_of(simulated, setup, PAIR, 200)}
    assert made.call_count <= 2 and statuses <= {"ok", "low_light"}


def test_jumps_of_the_scene_and_the_light_raise_no_alarm(calibrated):
    setup, random = calibrated[1], np.random.default_rng(1)
    estimator, watch, statuses = setup.readout.estimator, setup.watch(), []
    for _ in range(12):
        l, flux = random.uniform(-0.2, 0.2, 3) * random.integers(2), 10 ** random.uniform(4.7, 7)
        mean = flux * estimator.response.pair(l, random.uniform(-0.1, 0.1, 3)).clip(0) + estimator.pixels
        frames = (
            random.poisson(mean, (45, len(mean)))
            + random.normal(size=(45, len(mean))) * estimator.read_variance**0.5
        )
        statuses += [
            watch.estimate(np.pad(values, (0, len(setup.readout.labels)))).status for values in frames
        ]
    assert set(statuses) <= {"ok", "low_light"}


def test_a_pair_is_not_taken_for_one_source(calibrated):
    bench = calibrated[0].replace(sources={"count": 1}, simulation={"pair": PAIR})
    assert outcome(bench, prepare_run(bench), "none", 0, frames=5).statuses == {"two_sources": 5}


def test_a_recording_keeps_what_the_watch_found(calibrated, tmp_path):
    bench = calibrated[0].replace(simulation={"brightness_ratio": 0.3})
    with pytest.warns(qsr_lab.QsrWarning, match="brightness"):
        live = list(qsr_lab.run(bench, 6, record=tmp_path / "run.h5"))
    again = qsr_lab.analyze(tmp_path / "run.h5")
    assert live[-1].status == again.joint.status == "ratio_changed"
    assert again.estimates["lz_high"] == pytest.approx([e.lz_high for e in live], abs=live[-1].sigma_lz / 20)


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


@pytest.mark.parametrize("pixels", ["all", "central"])
def test_a_pair_off_the_stated_axis_is_named(tmp_path, pixels):
    trials = Trials(write_bench(tmp_path, sources={"axes": "x"}, readout={"pixels": pixels}))
    for l, status in (((0.08, 0, 0), "ok"), ((0.08, 0.03, 0), "other_axis"), ((0, 0.05, 0), "other_axis")):
        watch = trials.setup.watch()
        assert {watch.estimate(trials.setup.readout.values(f)).status for f in trials.frames(l, 6)} == {
            status
        }


def test_a_recording_of_one_source_serves_as_the_reference(tmp_path):
    shaking = {"vibration": [0.03, 0, 0], "vibration_hz": 1000, "pair": [0.04, 0.05, 0.15]}
    bench = qsr_lab.load_bench(write_bench(tmp_path, simulation=shaking))
    one, run = tmp_path / "one.h5", tmp_path / "run.h5"
    list(qsr_lab.run(bench.replace(simulation={"pair": [0, 0, 0], "seed": 1}), 60, record=one))
    list(qsr_lab.run(bench, 40, record=run))
    assert qsr_lab.analyze(run).joint.lx == pytest.approx(np.hypot(0.04, 0.03 / 2**0.5), abs=0.001)
    later, referenced = qsr_lab.analyze(run, reference=one), bench.replace(sources={"reference": one})
    assert later.joint.lx == pytest.approx(0.04, abs=0.001) and later.joint.status == "ok"
    assert [estimate.lx for estimate in qsr_lab.run(referenced, 40)] == pytest.approx(
        later.estimates["lx"], abs=later.estimates["sigma_lx"].min() / 20
    )
    for wrong, words in (
        (referenced.replace(camera={"exposure_ms": 5}), "exposure is 10 ms"),
        (bench.replace(sources={"reference": tmp_path / "none.h5"}), "does not exist"),
    ):
        with pytest.raises(qsr_lab.InputError, match=words):
            qsr_lab.load_readout(wrong)

"""What outdates a calibration, what it warns of, and the time that it says is left."""

import dataclasses
import re
from types import SimpleNamespace

import pytest

import qsr_lab
from benches import write_bench
from qsr_calibration.procedure import calibrate_rig
from qsr_calibration.time_left import TimeLeft
from qsr_lab.app.cli import main
from qsr_lab.bench.calibration import STEPS, StepResult, stale_steps, step_settings
from qsr_lab.bench.calibration_file import stored_calibration
from qsr_lab.bench.experiment_settings import SecondPassSettings
from qsr_lab.bench.state import nominal_state
from qsr_lab.devices.protocols import Rig
from qsr_simulators import SimulatedBench

SHAPES = ((240, 256), (256, 272))
NEW_KEYS = ("optics.second_pass", "hologram.focus_channel", "optics.calibration_bandwidth_nm")


def load(folder, **changes):
    return qsr_lab.load_bench(write_bench(folder, **changes))


def pretended(bench, without=()):
    def settings(step):
        return {
            key: value for key, value in step_settings(step, bench, *SHAPES).items() if key not in without
        }

    return {step: StepResult("", {}, settings=settings(step)) for step in STEPS}


@pytest.mark.parametrize("without", [(), NEW_KEYS])
@pytest.mark.parametrize(
    ("changes", "stale"),
    [
        ({}, []),
        ({"hologram": {"focus_channel": True}}, ["response"]),
        ({"optics": {"bandwidth_nm": 3}}, ["response"]),
        ({"optics": {"bandwidth_nm": 3, "calibration_bandwidth_nm": 0}}, []),
    ],
)
def test_a_key_that_a_calibration_lacks_counts_as_its_default(tmp_path, without, changes, stale):
    calibration = pretended(load(tmp_path), without)
    assert list(stale_steps(calibration, load(tmp_path, **changes), *SHAPES)) == stale


def test_a_second_pass_outdates_the_geometry_of_an_old_calibration(tmp_path):
    bench = load(tmp_path)
    second = SecondPassSettings(160, (0, 100))
    changed = dataclasses.replace(bench, optics=dataclasses.replace(bench.optics, second_pass=second))
    assert list(stale_steps(pretended(bench, NEW_KEYS), changed, *SHAPES)) == list(STEPS[2:])


def test_an_edit_of_a_users_own_design_outdates_the_response(tmp_path):
    own = tmp_path / "own.py"
    own.write_text("from qsr_lab.designs.zernike import DESIGN\n")
    bench = load(tmp_path, hologram={"design": "own.py"})
    calibration = pretended(bench)
    own.write_text("from qsr_lab.designs.signed import DESIGN\n")
    assert stale_steps(calibration, bench, *SHAPES) == {"response": "hologram.design changed"}


def test_calibration_models_its_own_sources_bandwidth(tmp_path):
    bench = load(tmp_path, optics={"bandwidth_nm": 10, "calibration_bandwidth_nm": 1})
    widths = [
        nominal_state(bench, *SHAPES, calibrating=c).system.source.relative_bandwidth for c in (False, True)
    ]
    assert widths == pytest.approx([10 / 633, 1 / 633])


def test_the_time_left_follows_the_pace_of_the_patterns(tmp_path):
    tasks = []
    probe = SimpleNamespace(bench=load(tmp_path), patterns=0, progress=lambda task, _: tasks.append(task))
    method = SimpleNamespace(patterns={"geometry": 43, "wavefront": 61}, fit_s={})
    clock = SimpleNamespace(now_s=0.0)
    time_left = TimeLeft(probe, method, ["geometry", "wavefront"], lambda: clock.now_s)
    for patterns in (43, 61):
        for probe.patterns in range(1, patterns + 1):
            clock.now_s += 2
            time_left("task", 0)
        time_left.finish_step()
    assert tasks[0] == "task" and tasks[10] == "task (about 3 min left)"
    assert int(re.findall(r"about (\d+) s left", tasks[-20])[0]) == pytest.approx(40, abs=10)


@pytest.mark.parametrize("task", ["camera: dark", "camera: gain", "slm: settling"])
@pytest.mark.slow
def test_cancelling_leaves_the_devices_and_the_file_as_they_should_be(tmp_path, task):
    class Cancelled(BaseException):
        pass

    def progress(text, fraction):
        if text.startswith(task):
            raise Cancelled

    bench = load(tmp_path)
    simulated = SimulatedBench(bench)
    with pytest.raises(Cancelled):
        calibrate_rig(
            bench,
            Rig(simulated.slm, simulated.camera, simulated.shutter, clock=simulated.clock),
            progress=progress,
        )
    assert simulated.shutter.is_open and simulated.camera.exposure_ms == 10
    assert list(stored_calibration(bench)) == ["camera"] * task.startswith("slm")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--quick"], "needs a whole and current calibration"),
        (["--quick", "--resume"], "cannot be combined"),
        (["--photons", "1e6"], "--design X Y Z"),
        (["--step", "camra"], "no calibration step 'camra'"),
    ],
)
def test_options_that_cannot_work_are_explained(tmp_path, capsys, options, words):
    assert main(["calibrate", str(write_bench(tmp_path)), *options]) != 0
    assert words in capsys.readouterr().err

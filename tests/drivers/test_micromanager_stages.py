import sys
from types import SimpleNamespace

import pytest

from qsr_drivers import stage as driven_stage
from qsr_drivers.micromanager import stage as micromanager_stage
from qsr_lab.errors import DeviceError, QsrError

LIMITS = {"limits_mm": [-0.1, 0.1]}


@pytest.fixture
def demo_stages(demo_config, tmp_path):
    lines = ["Device,XY,DemoCamera,DXYStage", "Device,Z,DemoCamera,DStage", "Parent,XY,Hub", "Parent,Z,Hub"]
    config = tmp_path / "demo.cfg"
    config.write_text(config.read_text().replace("Parent,Camera", "\n".join([*lines, "Parent,Camera"]), 1))
    return demo_config | LIMITS


def test_cpp_stages_move_one_axis_at_a_time_within_their_limits(devices, demo_stages):
    opener = devices(stage=dict.fromkeys("xyz", demo_stages))
    stages = [opener.stage(axis) for axis in "xyz"]
    for stage, position_mm in zip(stages, (0.03, -0.015, 0.02), strict=True):
        stage.move_to(position_mm)
        with pytest.raises(DeviceError, match="outside the limits"):
            stage.move_to(0.2)
    assert [stage.position_mm() for stage in stages] == pytest.approx([0.03, -0.015, 0.02], abs=2e-5)


def test_the_benchs_axis_may_be_another_of_the_stage(devices, demo_stages):
    opener = devices(stage={"x": demo_stages | {"axis": "y"}, "y": demo_stages | {"device": "Z"}})
    opener.stage("x").move_to(0.03)
    opener.stage("y").move_to(0.01)
    (core,) = opener._cores.values()
    assert (*core.mmc.getXYPosition("XY"), core.mmc.getPosition("Z")) == pytest.approx((0, 30, 10), abs=0.02)


def test_the_other_axis_does_not_wander(devices, python_config):
    stage = devices(stage={"x": python_config(XY="NoisyXYStage") | LIMITS}).stage("x")
    for step in range(20):
        stage.move_to(step * 1e-3)
    assert stage._axis._mmc.getXYPosition("XY") == pytest.approx((19.2, 0.4))


@pytest.mark.parametrize(
    ("position_mm", "message"),
    [(0.013, "following error"), (0.08, "stopped at 0.05 mm"), (-0.01, "did not reach")],
)
def test_a_move_that_fails_stops_the_stage(devices, python_config, monkeypatch, position_mm, message):
    monkeypatch.setattr(micromanager_stage, "_STILL_S", 0)
    timeout = {"timeout_s": 0.05} if position_mm < 0 else {}
    stage = devices(stage={"z": python_config(Z="Stage") | LIMITS | timeout}).stage("z")
    with pytest.raises(DeviceError, match=message):
        stage.move_to(position_mm)
    assert sys.modules["lab_mm"].Stage.stops == 1
    stage.move_to(0.01)
    assert stage.position_mm() == 0.01


def test_ctrl_c_stops_the_stage(devices, python_config, monkeypatch):
    def interrupt(seconds):
        raise KeyboardInterrupt

    stage = devices(stage={"z": python_config(Z="Stage") | LIMITS}).stage("z")
    monkeypatch.setattr(driven_stage, "time", SimpleNamespace(perf_counter=lambda: 0, sleep=interrupt))
    with pytest.raises(KeyboardInterrupt):
        stage.move_to(-0.01)
    assert sys.modules["lab_mm"].Stage.stops == 1


def test_a_users_stage_is_stopped_too(devices):
    with pytest.raises(DeviceError, match="following error"):
        devices(stage={"x": {"driver": "lab_own:Stage", "limits_mm": [-1, 1]}}).stage("x").move_to(0.13)
    assert sys.modules["lab_own"].events == ["stage stopped"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [({}, r"has no Stage device.*\[stage.z\]"), ({"device": "XY"}, 'Write axis = "x" or "y"')],
)
def test_the_wrong_stage_is_named(devices, python_config, keys, message):
    with pytest.raises(QsrError, match=message):
        devices(stage={"z": python_config(XY="NoisyXYStage") | LIMITS | keys}).stage("z")

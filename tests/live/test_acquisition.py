import dataclasses
import threading

import numpy as np
import pytest

import qsr_lab
from benches import columns, write_bench
from qsr_lab.devices import acquisition
from qsr_lab.devices.protocols import Frame, Rig
from qsr_lab.live.session import Session
from qsr_simulators import SimulatedBench

pytestmark = pytest.mark.slow


class ScriptedCamera:
    """Gives the frames with these numbers, then raises `ending` or goes silent."""

    bit_depth, exposure_ms = 16, 1.0

    def __init__(self, frames, numbers, ending=None):
        self.shape, self.is_streaming, self.finished = frames[0].shape, False, threading.Event()
        self._frames = (Frame(frames[number % len(frames)], number, number / 1e3) for number in numbers)
        self._ending = ending

    def start(self):
        self.is_streaming = True

    def stop(self):
        self.is_streaming = False

    def read(self, timeout_s):
        threading.Event().wait(0.002)
        if (frame := next(self._frames, None)) is None:
            self.finished.set()
            if self._ending:
                raise self._ending
            threading.Event().wait(timeout_s)
        return frame


@pytest.fixture
def session_with(tmp_path):
    def make(numbers, ending=None, **devices):
        bench = qsr_lab.load_bench(write_bench(tmp_path))
        simulated = SimulatedBench(bench)
        simulated.slm.show(qsr_lab.hologram(bench))
        camera = ScriptedCamera([simulated.camera.snap() for _ in range(20)], numbers, ending)
        return Session(bench, Rig(simulated.slm, camera, clock=simulated.clock, **devices)), camera

    return make


def test_every_lost_frame_is_counted(session_with):
    session, camera = session_with([1, 2, 5, 6, 10])
    assert [reading.estimate.lost_frames for reading in session.readings(5)] == [1, 1, 3, 3, 6]
    assert not camera.is_streaming


@pytest.mark.parametrize("ending", [qsr_lab.DeviceError("unplugged"), RuntimeError("unplugged")])
def test_a_dying_camera_ends_the_run_after_its_last_frames(session_with, ending):
    session, camera = session_with(range(3), ending)
    seen = []
    with pytest.raises(qsr_lab.DeviceError, match="unplugged"):
        for reading in session.readings():
            seen.append(reading.estimate.frame)
    assert seen == [0, 1, 2] and not camera.is_streaming


def test_a_silent_camera_is_an_error(session_with, monkeypatch):
    monkeypatch.setattr(acquisition, "STALL_S", 0.05)
    with pytest.raises(qsr_lab.DeviceError, match="no frame"):
        list(session_with([])[0].readings())


def test_a_stuck_power_meter_holds_up_no_frame_and_a_failed_one_warns(session_with):
    class Meter:
        released = threading.Event()

        def read_watts(self):
            self.released.wait(60)
            raise qsr_lab.DeviceError("no reply")

    session, _ = session_with(range(10**6), power_meter=Meter())
    readings = session.readings()
    assert all(np.isnan(next(readings).estimate.power_w) for _ in range(20))
    Meter.released.set()
    with pytest.warns(qsr_lab.QsrWarning, match="power meter failed") as caught:
        while not caught:
            assert next(readings).estimate.status == "ok"
    readings.close()


@pytest.mark.parametrize(("settle_ms", "first_status"), [(80, "ok"), (0, "spoilt")])
def test_no_frame_is_used_before_the_slm_has_settled(tmp_path, settle_ms, first_status):
    bench = write_bench(tmp_path, slm={"settle_ms": settle_ms}, simulation={"lag_ms": 75})
    (first,) = qsr_lab.run(bench, frames=1)
    assert (first.status == "ok") == (first_status == "ok")


def test_a_new_exposure_applies_to_whole_frames_and_loses_none(tmp_path):
    bench = qsr_lab.load_bench(write_bench(tmp_path))
    simulated = SimulatedBench(bench)
    session, readings = Session(bench, Rig(simulated.slm, simulated.camera, clock=simulated.clock)), []
    for reading in session.readings():
        readings.append(reading)
        if len(readings) == 1:
            session.set_exposure(5)
        if reading.exposure_ms == 5:
            session.stop()
    rates = [reading.estimate.photons / reading.exposure_ms for reading in readings]
    assert rates == pytest.approx([rates[0]] * len(rates), rel=0.02)
    assert readings[-1].estimate.lost_frames == 0
    assert (np.diff([reading.estimate.timestamp_s for reading in readings]) > 0).all()


def test_real_devices_without_calibration_say_so_in_every_estimate(tmp_path):
    bench = qsr_lab.load_bench(write_bench(tmp_path))
    simulated = SimulatedBench(bench)
    camera = dataclasses.replace(bench.camera, driver="micromanager", gain_adu_per_e=0.25, offset_adu=100)
    with pytest.warns(qsr_lab.QsrWarning, match="qsr calibrate"):
        session = Session(
            dataclasses.replace(bench, camera=camera),
            Rig(simulated.slm, simulated.camera, clock=simulated.clock),
        )
    estimates = [reading.estimate for reading in session.readings(3)]
    assert {estimate.status for estimate in estimates} == {"uncalibrated"} and np.isfinite(
        columns(estimates)
    ).all()

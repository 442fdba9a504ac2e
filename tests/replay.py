"""A small bench whose camera replays simulated frames, so that tests of long runs cost little."""

import time
from contextlib import closing
from functools import cache, partial
from unittest import mock

import numpy as np

from qsr_lab.bench.loading import parse_bench
from qsr_lab.devices.protocols import Frame, Rig
from qsr_lab.instrument.run import load_instrument, prepare_run
from qsr_lab.live.session import Session
from qsr_simulators import SimulatedBench

PAIR = (0.08, 0.05, 0.15)
BENCH = """\
# Größe: 240 × 256
[optics]
wavelength_nm = 633
focal_length_mm = 125
pupil_radius_mm = 0.64
numerical_aperture = 0.1
[slm]
driver = "simulated"
shape = [200, 200]
pitch_um = 8
settle_ms = 0
[camera]
driver = "simulated"
shape = [240, 256]
pitch_um = 20
exposure_ms = 10
[simulation]
photons_per_ms = 1e6
"""
SIGNED_BENCH = BENCH + '[hologram]\ndesign = "signed"\n[readout]\ntrack_centroid = true\n'

_instruments = {}


def _load_once(bench, slm_shape, camera_shape, bit_depth=None):
    """Computing a response takes a second or more."""
    key = (bench.text, slm_shape, camera_shape)
    if key not in _instruments:
        _instruments[key] = load_instrument(bench, slm_shape, camera_shape, bit_depth)
    return _instruments[key]


def remembered_instruments():
    return mock.patch("qsr_lab.instrument.run.load_instrument", _load_once)


@cache
def setup_of(text=BENCH):
    with remembered_instruments():
        return prepare_run(parse_bench(text))


@cache
def frames_of(pair=PAIR, count=40, text=BENCH):
    simulated = SimulatedBench(parse_bench(text))
    simulated.set_pair(pair)
    simulated.slm.show(setup_of(text).levels)
    frames = np.array([simulated.camera.snap() for _ in range(count)])
    frames.flags.writeable = False
    return frames


class ReplayCamera:
    """Tests change `frames`, lose frames with `skip` and break it with `error` while it runs."""

    bit_depth, exposure_ms = 16, 10.0

    def __init__(self, frames, pause_s):
        self.frames, self.shape, self.skip, self.error = frames, frames.shape[1:], 0, None
        self.is_streaming, self._pause_s, self._number = False, pause_s, 0

    def set_exposure(self, exposure_ms):
        self.exposure_ms = float(max(round(exposure_ms), 1))

    def start(self):
        self.is_streaming, self._number = True, 0

    def read(self, timeout_s):
        time.sleep(self._pause_s)
        if self.error:
            raise self.error
        skip, frames = self.skip, self.frames
        self.skip -= skip
        number = self._number + skip
        self._number = number + 1
        return Frame(frames[number % len(frames)], number, number / 100)

    def stop(self):
        self.is_streaming = False


class SteadyMeter:
    def read_watts(self):
        return 1.5e-6


def replay_session(text=BENCH, frames=None, pause_s=0.002, checks_raw_frames=False, **options):
    """Many tests replay one frame, which a run would name as a repeat."""
    camera = ReplayCamera(frames_of(text=text) if frames is None else frames, pause_s)
    bench = parse_bench(text)
    rig = Rig(SimulatedBench(bench).slm, camera, power_meter=SteadyMeter())
    with mock.patch("qsr_lab.live.session.load_instrument", _load_once):
        session = Session(bench, rig, **options)
    if not checks_raw_frames:
        vars(session.setup)["watch"] = partial(_without_raw_frames, session.setup.watch)
    return session, camera


def _without_raw_frames(new_watch):
    watch = new_watch()
    estimate = watch.estimate
    watch.estimate = lambda *arguments, pixels=None, **options: estimate(*arguments, **options)
    return watch


def readings_of(count, text=BENCH, frames=None):
    session, _ = replay_session(text, frames)
    with closing(session.readings(count)) as readings:
        return list(readings)


def record(path, readings, text=BENCH, **options):
    from qsr_lab.recording.recorder import Recorder

    with Recorder(path, setup_of(text), **options) as recorder:
        for reading in readings:
            recorder.add(reading)
    return path

"""Frames that the camera or its cable drops, which the core's own count cannot show."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from qsr_drivers.contract import streaming
from qsr_drivers.micromanager.adapter_stream import AdapterStream
from qsr_drivers.time_gaps import TimeGaps
from qsr_lab.app.check import check_bench

EXPOSED = [number for number in range(120) if number not in (50, 80, 81, 82)]


class StandInCore:
    """Hands over frames with the tags that an adapter adds, and numbers them as the C++ core does."""

    def __init__(self, tags):
        self._frames = enumerate(EXPOSED)
        self._tags = tags

    def __getattr__(self, name):
        return lambda *_: None

    def popNextImageMD(self, channel, z, metadata):
        arrived, exposed = next(self._frames)
        tags = {"ImageNumber": arrived, "ElapsedTime-ms": int(10.3 * exposed + 12)} | self._tags(
            exposed, arrived
        )
        metadata.GetKeys = tags.keys
        metadata.GetSingleTag = lambda name: SimpleNamespace(GetValue=lambda: str(tags[name]))
        return np.zeros((2, 2))


def stream_of(tags):
    stream = AdapterStream(StandInCore(tags), "Camera", 1)
    stream._metadata = SimpleNamespace()
    stream.start()
    return [stream.read(0) for _ in EXPOSED], stream.numbering.method


@pytest.mark.parametrize(
    ("tags", "method"),
    [
        (lambda n, _: {"PVCAM-FrameNr": n + 1}, "counter PVCAM-FrameNr"),
        (lambda n, _: {"PICAM-FrameNr": (n + 65530) % 65536}, "counter PICAM-FrameNr"),
        (lambda n, k: {"PVCAM-FrameNr": k, "PVCAM-FMD-FrameNr": n}, "counter PVCAM-FMD-FrameNr"),
        (lambda n, _: {"Zyla-ElapsedTime-ms": f"{10.3 * n} [{0.0103 * n} seconds]"}, "timestamp Zyla-"),
    ],
)
def test_an_adapters_counter_or_clock_places_every_frame(tags, method):
    frames, found = stream_of(tags)
    assert [frame.number for frame in frames] == EXPOSED
    assert method in found


def test_timestamps_are_the_cameras_from_the_start_of_the_stream():
    frames, _ = stream_of(lambda n, _: {"PVCAM-FMD-TimestampBofPs": 7 * 10**15 + n * 10_300_000_000})
    assert [frame.timestamp_s for frame in frames] == pytest.approx(0.012 + 0.0103 * np.array(EXPOSED))


@pytest.mark.parametrize(
    "tags",
    [lambda *_: {}, lambda *_: {"FrameCounter": 0}, lambda _, k: {"Andor-ImageNumber": k}],
    ids=["none", "a counter that stands still", "a count of frames passed on"],
)
def test_otherwise_gaps_in_arrival_count(tags):
    frames, method = stream_of(tags)
    assert frames[-1].number == EXPOSED[-1]
    assert "arrive" in method


def lost_in(times_s):
    gaps = TimeGaps(is_camera_clock=False)
    return sum(map(gaps.lost_before, times_s))


@pytest.mark.parametrize("seed", range(20))
def test_jitter_and_a_busy_computer_lose_nothing_and_hide_nothing(seed):
    random = np.random.default_rng(seed)
    times_s = 0.01 * np.arange(2000) + random.uniform(0, 5e-4, 2000)
    for stalled in range(100, 2000, 200):
        times_s[stalled:] = np.maximum(times_s[stalled:], times_s[stalled] + random.uniform(0.005, 0.2))
    assert lost_in(times_s) == 0
    assert lost_in(np.delete(times_s, [200, 600, 601, 1000, 1002])) == 5


def test_a_change_of_pace_or_an_irregular_trigger_is_no_loss():
    assert lost_in(np.cumsum([0.01] * 100 + [0.027] * 100)) == 0
    assert lost_in(np.cumsum([0.01] * 100 + [0.02] * 100)) == 0
    assert lost_in(np.cumsum(np.random.default_rng(0).exponential(0.02, 2000))) == 0


@pytest.mark.parametrize("name", ["CountingCamera", "StampingCamera"])
def test_a_python_cameras_metadata_count_too(devices, python_config, name):
    with streaming(devices(camera=python_config(Camera=name)).camera()) as stream:
        numbers = [frame.number for frame in itertools.islice(stream, 25)]
    assert numbers == [number for number in range(28) if number not in (6, 7, 20)]


def test_check_says_how_losses_are_noticed(write_bench, python_config):
    found = check_bench(write_bench(camera=python_config(Camera="CountingCamera")))["camera"]
    assert (found["loss_detection"], found["lost_frames"]) == ("the camera's counter PVCAM-FrameNr", 3)

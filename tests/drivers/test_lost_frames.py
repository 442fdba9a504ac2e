"""Frames that the camera or its cable drops, which the core's own count cannot show."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from qsr_drivers.contract import streaming
from qsr_drivers.micromanager.adapter_stream import AdapterStream
from qsr_drivers.micromanager.numbering import Numbering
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
        (lambda n, _: {"FrameID": (n + 65530) % 65536}, "counter FrameID"),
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


def numbers_of(exposed, period_ms, written):
    """`written` gives the text of the adapter's time, from the exposure's and the arrival's in ms."""
    numbering = Numbering(["Camera-ElapsedTime-ms"], runs_freely=True, clocks={})
    arrivals_ms = period_ms * exposed + np.random.default_rng(0).uniform(0, 0.3, len(exposed))
    numbers = []
    for arrived, (n, arrival_ms) in enumerate(zip(exposed, arrivals_ms, strict=True)):
        tags = {"Camera-ElapsedTime-ms": written(period_ms * n, arrival_ms)}
        numbers.append(numbering.place(arrived, round(arrival_ms) / 1e3, tags.get)[0])
    return numbers, numbering.method


@pytest.mark.parametrize("period_ms", [10.53, 104.0, pytest.param(1.07, marks=pytest.mark.slow)])
def test_a_time_of_six_digits_invents_no_loss_as_it_coarsens(period_ms):
    """Andor's SDK3 adapter writes it in steps of 1 ms after 100 s, and of 10 ms after 1,000 s."""
    exposed = np.arange(round((110e3 if period_ms < 2 else 1100e3) / period_ms))
    # Arrivals under 4 ms apart show no loss.
    exposed = np.delete(exposed, [500] if period_ms < 2 else [500, -500])
    numbers, _ = numbers_of(exposed, period_ms, lambda ms, _: f"{ms:g} [{ms / 1e3:g} seconds]")
    assert numbers[-1] == exposed[-1]


def test_an_adapter_that_writes_the_computers_time_is_not_taken_for_a_clock():
    """As PICAM's does. A late frame is followed by one that catches up."""
    late = lambda ms, arrival_ms: f"{arrival_ms + 8 * (ms % 1000 == 500):.2f}"  # noqa: E731
    numbers, method = numbers_of(np.arange(400), 10, late)
    assert numbers == list(range(400)) and "arrive" in method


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

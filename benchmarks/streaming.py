"""Whether the live readout keeps up with a camera in every scene, and the recording with a faster one.

    python benchmarks/streaming.py [SCENE ...] [--frames 2000] [--jobs run window record] [--keep FOLDER]
    python benchmarks/streaming.py wandering --jobs memory --frames 100000
    python benchmarks/streaming.py still --jobs feed

The camera replays simulated frames at the wall clock's pace, and has a buffer of 200. The readout is the one
that `qsr init` writes. `run` and `window` take 500 frames a second, and `record` 2,000. A frame's time is
from its pixels to its estimate; its delay also counts its wait behind others. The watch's routine checks run
between frames, and count in a frame's time as far as they keep it waiting. On a busy machine, give --cpu.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import psutil
from measuring import verdict
from replaying import PacedCamera

import qsr_lab
from benches import FULL, write_bench
from qsr_lab.app.api import open_session
from qsr_lab.app.window import open_job
from qsr_lab.display.window import show_window
from qsr_lab.instrument.run import prepare_run
from qsr_lab.live.backlog import Waiting
from qsr_lab.live.estimating import Estimation
from qsr_lab.live.server import serving
from qsr_lab.readout.watch import Watch
from qsr_simulators import SimulatedBench

RATE, RECORDING_RATE = 500, 2000
SORTER = Path(__file__).parents[1] / "tests/released/e2d4ec1/sorter.toml"
CLIENT = """
import json, socket, sys, time
feed, got = socket.create_connection(("127.0.0.1", int(sys.argv[1]))).makefile("rwb"), []
try:
    while feed.write(b"READ?\\n") and not feed.flush() and (line := feed.readline()):
        got.append((time.perf_counter(), line))
except ConnectionError:
    pass
print([[json.loads(line)["frame"], at] for at, line in got])
"""
FOLLOWING = {
    "hologram": {"focus_channel": True},
    "readout": {"pixels": "all", "track_centroid": True, "track_focus": True},
}


def cross_the_range(simulated: SimulatedBench, phase: float) -> None:
    along = 1 - abs(4 * phase - 2)
    simulated.set_centroid((0.5 * along, 0.25 * along, 0.2 * along))


@dataclass(frozen=True)
class Scene:
    changes: dict = field(default_factory=dict)
    """To the bench file."""
    move: Callable[[SimulatedBench, float], None] = lambda simulated, phase: None
    frames: int = 100
    """How many are made. They are replayed in a loop, through which `move` gets a phase from 0 to 1."""


SCENES = {
    "still": Scene(),
    "wandering": Scene(move=cross_the_range, frames=2000),
    "off-centre": Scene({"simulation": {"pair": [0.2, 0.15, 0.2], "centroid": [0.2, -0.1, 0.1]}}),
    "out-of-range": Scene({"simulation": {"pair": [0.45, 0.1, 0.1]}}),
    "lz=0": Scene({"simulation": {"pair": [0.08, 0.05, 0]}}),
    "one-as-pair": Scene({"simulation": {"pair": [0, 0, 0]}}),
    "count=1": Scene({"sources": {"count": 1}, "simulation": {"pair": [0, 0, 0], "centroid": [0.1, 0, 0.1]}}),
    "dim": Scene({"simulation": {"photons_per_ms": 2e3}}, frames=2000),
    "size": Scene({"sources": {"size": "fit"}}),
    "shutter": Scene(move=lambda simulated, phase: simulated.shutter.set_open(phase > 0.5)),
    "sorter": Scene(),
}


def replayed(name: str, folder: Path) -> tuple[qsr_lab.Bench, SimulatedBench]:
    """A simulated bench whose camera is replaced by one that replays its frames."""
    scene, made = SCENES[name], folder / f"{name}.npz"
    path = SORTER if name == "sorter" else write_bench(folder, FULL | FOLLOWING, **scene.changes)
    bench = qsr_lab.load_bench(path)
    simulated = SimulatedBench(bench)
    if not made.exists():
        setup, values = prepare_run(bench), []
        simulated.slm.show(setup.levels)
        simulated.clock.sleep(1)
        for number in range(scene.frames):
            scene.move(simulated, number / scene.frames)
            values.append(setup.readout.gather(image := simulated.camera.snap()))
        np.savez(made, image=image, pixels=setup.readout.pixels, values=values)
    with np.load(made) as arrays:
        simulated.camera = PacedCamera(**arrays, rate=RATE)
    return bench, simulated


@contextmanager
def frame_times(clock: Callable[[], float]) -> Iterator[list[float]]:
    times, estimate, catch_up = [], Estimation.estimate, Watch.catch_up
    checks = [0.0, 0.0]

    def timed(estimation: Estimation, frame: Waiting) -> object:
        (spent_s, ended_s), started = checks, clock()
        reading = estimate(estimation, frame)
        times.append(clock() - started + min(max(ended_s - frame.arrived_s, 0), spent_s))
        checks[:] = 0.0, 0.0
        return reading

    def timed_checks(watch: Watch) -> None:
        started = clock()
        catch_up(watch)
        checks[:] = clock() - started, time.perf_counter()

    with mock.patch.object(Estimation, "estimate", timed), mock.patch.object(Watch, "catch_up", timed_checks):
        yield times


def keeps_up(bench: qsr_lab.Bench, simulated: SimulatedBench, job: str, options: argparse.Namespace) -> bool:
    camera, statuses, delays, numbers = simulated.camera, Counter(), [], []

    def take(estimate: qsr_lab.Estimate) -> None:
        delays.append(time.perf_counter() - camera.started_s - estimate.timestamp_s)
        statuses[estimate.status] += 1
        numbers.append(estimate.frame)

    camera.rate = options.rate
    with frame_times(time.thread_time if options.cpu else time.perf_counter) as times:
        if job == "window":
            with open_job(bench, simulated) as opened:
                show_window(opened, frames=options.frames, on_estimate=take)
        else:
            for estimate in qsr_lab.run(bench, options.frames, simulated=simulated):
                take(estimate)
    median, tail, worst = np.percentile(times, [50, 99, 100]) * 1e3
    return verdict(
        f"  {job}: {len(numbers)} of {numbers[-1] + 1} frames; median {median:.2f} ms, 99% {tail:.2f}, "
        f"worst {worst:.1f}; delay 99% {np.percentile(delays, 99) * 1e3:.1f}, worst {max(delays) * 1e3:.0f}; "
        f"{dict(statuses.most_common(3))}",
        numbers == list(range(options.frames)) and tail <= 2 and worst <= 20,
    )


def records_all(bench: qsr_lab.Bench, simulated: SimulatedBench, frames: int, path: Path) -> bool:
    simulated.camera.rate = RECORDING_RATE
    estimated = sum(1 for _ in qsr_lab.run(bench, frames, record=path, overwrite=True, simulated=simulated))
    with h5py.File(path) as file:
        numbers = file["frames"]["frame"].tolist()
    path.unlink()
    text = f"  record: {len(numbers)} of {numbers[-1] + 1} frames, {estimated} estimated in the run"
    return verdict(text, numbers == list(range(frames)))


def feed_is_prompt(bench: qsr_lab.Bench, simulated: SimulatedBench, frames: int, rate: float) -> bool:
    """From an estimate's being made to another process's having its line. Both read the same clock."""
    simulated.camera.rate, made = rate, {}
    with serving(0) as (latest, port):

        def publish(estimate: qsr_lab.Estimate) -> None:
            made[estimate.frame] = time.perf_counter()
            latest.publish(estimate)

        client = subprocess.Popen(
            [sys.executable, "-c", CLIENT, str(port)], stdout=subprocess.PIPE, text=True
        )
        with open_session(bench, simulated=simulated, publish=publish) as session:
            deque(session.readings(frames), 0)
    delays = [at - made[frame] for frame, at in json.loads(client.communicate()[0])]
    median, tail = np.percentile(delays, [50, 99]) * 1e3
    return verdict(f"  feed: {len(delays)} lines, later by {median:.2f} ms; 99% {tail:.2f}", median <= 1)


def memory_is_flat(bench: qsr_lab.Bench, simulated: SimulatedBench, frames: int, rate: float) -> bool:
    simulated.camera.rate, process = rate, psutil.Process()
    estimates = enumerate(qsr_lab.run(bench, frames, simulated=simulated))
    used_mb = [process.memory_info().rss / 1e6 for taken, _ in estimates if taken % 100 == 99]
    early, late = used_mb[len(used_mb) // 10], used_mb[-1]
    text = (
        f"  memory: {early:.0f} MB at frame {frames // 10}, {late:.0f} at the end, {max(used_mb):.0f} at most"
    )
    return verdict(text, late <= 1.1 * early and max(used_mb) < 600)


def machine_speed() -> str:
    matrix, rounds = np.ones((200, 200)), []
    for _ in range(20):
        started = time.perf_counter()
        sum(number * number for number in range(10_000))
        between = time.perf_counter()
        matrix @ matrix
        rounds.append((between - started, time.perf_counter() - between))
    python_s, product_s = np.min(rounds, axis=0)
    return (
        f"{os.cpu_count()} cores; Python sums 10,000 squares in {python_s * 1e3:.2f} ms; "
        f"NumPy multiplies matrices at {2 * len(matrix) ** 3 / product_s / 1e9:.0f} GFLOP/s"
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenes", nargs="*", metavar="SCENE", help=", ".join(SCENES))
    parser.add_argument("--frames", type=int, default=2000, help="of each run")
    parser.add_argument("--jobs", nargs="+", default=["run", "window", "record"])
    parser.add_argument("--rate", type=float, default=RATE, help="frames a second, except in `record`")
    parser.add_argument("--cpu", action="store_true", help="time frames by their thread's CPU time")
    parser.add_argument("--keep", type=Path, help="a folder that keeps the frames for the next time")
    options, met = parser.parse_args(), []
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    warnings.simplefilter("ignore", qsr_lab.QsrWarning)
    print(machine_speed())
    with tempfile.TemporaryDirectory() as temporary:
        folder = options.keep or Path(temporary)
        for name in options.scenes or SCENES:
            print(name)
            bench, simulated = replayed(name, folder)
            for job in options.jobs:
                if job == "record":
                    met.append(records_all(bench, simulated, 2 * options.frames, folder / "run.h5"))
                elif job == "feed":
                    met.append(feed_is_prompt(bench, simulated, options.frames, options.rate))
                elif job == "memory":
                    met.append(memory_is_flat(bench, simulated, options.frames, options.rate))
                else:
                    met.append(keeps_up(bench, simulated, job, options))
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())

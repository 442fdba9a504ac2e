"""Records 2,000 frames a second, with and without the window, and analyses 2 GB stacks.

    python benchmarks/recording.py [--seconds 60] [--gigabytes 2] [--folder DIR] [--following]

The camera replays 512 × 512 frames of the demo's bench on a clock of its own, and has a buffer of 200
frames. Everything after it is the real session. The recorder's peer appends the same rows
with h5py in SWMR mode; the analysis's peer is tifffile.imread, which only loads the stack. --following
uses the readout that `qsr init` writes, at 500 frames a second.
"""

import argparse
import itertools
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import psutil
import tifffile
from measuring import measure
from replaying import PacedCamera

from qsr_lab.arrays import Array
from qsr_lab.bench.loading import parse_bench
from qsr_lab.bench.template import bench_template, demo_bench
from qsr_lab.devices.protocols import Rig
from qsr_lab.display.window import show_window
from qsr_lab.estimation.result import Estimate
from qsr_lab.instrument.run import prepare_run
from qsr_lab.live.job import Job
from qsr_lab.live.session import Session
from qsr_lab.recording.recorder import Recorder
from qsr_simulators import SimulatedBench

RATE, FOLLOWING_RATE = 2000, 500
MOST_GROWTH_MB, MOST_EXTRA_MB = 20.0, 300.0
PEER_FRAMES = 5000


def record(job: Job, path: Path, rate: int, seconds: float, in_window: bool) -> bool:
    session = job.prepared_session()
    process, memory_mb, count = psutil.Process(), [], round(seconds * rate)

    def watch(estimate: Estimate) -> None:
        if estimate.timestamp_s >= len(memory_mb) * seconds / 60:
            memory_mb.append(process.memory_info().rss / 1e6)

    started, cpu_s = time.perf_counter(), time.process_time()
    if in_window:
        show_window(job, frames=count, record=path, overwrite=True, on_estimate=watch)
    else:
        session.start_recording(path, overwrite=True)
        for reading in session.readings(count):
            watch(reading.estimate)
    load = (time.process_time() - cpu_s) / (time.perf_counter() - started)
    with h5py.File(path) as file:
        kept, last = len(file["frames"]), file["frames"][-1]
    early, late = np.median(memory_mb[5:15]), np.median(memory_mb[-10:])
    print(f"Recording {rate} frames/s for {seconds:g} s{', window open' if in_window else ''}")
    size_mb = path.stat().st_size / 1e6
    print(f"  {kept} frames in {size_mb:.0f} MB, {last['lost_frames']} lost, {load:.0%} of a core")
    print(f"  memory {early:.0f} MB early, {late:.0f} MB at the end, {max(memory_mb):.0f} MB at most")
    return kept == count == last["frame"] + 1 and late - early < MOST_GROWTH_MB


def compare_writers(session: Session, path: Path) -> None:
    with closing(session.readings(100)) as taken:
        readings = list(taken)
    with Recorder(path, session.setup, overwrite=True) as recorder:
        started = time.perf_counter()
        for reading in itertools.islice(itertools.cycle(readings), PEER_FRAMES):
            recorder.add(reading)
    ours = PEER_FRAMES / (time.perf_counter() - started)
    with h5py.File(path) as file:
        rows = file["frames"][()]
    print(f"Writing alone: {ours:,.0f} frames/s")
    for batch in (1, 200):
        with h5py.File(path, "w", libver="latest") as file:
            table = file.create_dataset("frames", (0,), rows.dtype, maxshape=(None,), chunks=(100,))
            file.swmr_mode, started = True, time.perf_counter()
            for first in range(0, PEER_FRAMES, batch):
                table.resize(first + batch, axis=0)
                table[first:] = rows[first : first + batch]
                table.flush()
            peer = PEER_FRAMES / (time.perf_counter() - started)
        print(f"  h5py, given finished rows {batch} at a time: {peer:,.0f} frames/s")


def stack_writers(frames: list[Array], count: int) -> dict[str, Callable[[Path], object]]:
    shape = (count, *frames[0].shape)

    def each() -> Iterator[Array]:
        return itertools.islice(itertools.cycle(frames), count)

    def tiff(**options: object) -> Callable[[Path], object]:
        return lambda path: tifffile.imwrite(
            path, each(), shape=shape, dtype="u2", metadata={"axes": "TYX"}, **options
        )

    def npy(path: Path) -> None:
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<u2", "fortran_order": False, "shape": shape}
            )
            file.writelines(frame.tobytes() for frame in each())

    def hdf5(path: Path) -> None:
        with h5py.File(path, "w") as file:
            dataset = file.create_dataset("frames", shape, "u2", chunks=(1, *shape[1:]))
            for number, frame in enumerate(each()):
                dataset[number] = frame

    return {"big.tif": tiff(bigtiff=True), "stack.ome.tif": tiff(), "stack.npy": npy, "stack.h5": hdf5}


def analyse(frames: list[Array], bench: Path, gigabytes: float, recording: Path) -> bool:
    folder, count, extras = bench.parent, round(gigabytes * 1e9 / frames[0].nbytes), []
    resting, _ = measure("-c", "import time, qsr_lab.app.analyze; time.sleep(0.1)")
    print(f"qsr analyze; with its modules loaded and nothing to do, it takes {resting:.0f} MB")

    def report(path: Path, *options: object) -> None:
        peak, seconds = measure("-m", "qsr_lab", "analyze", path, *options)
        extras.append(peak - resting)
        print(f"  {path.name}, {path.stat().st_size / 1e6:.0f} MB: {seconds:.1f} s, {extras[-1]:.0f} MB more")

    report(recording)
    stack_writers(frames, 10)["big.tif"](folder / "ten_frames.tif")
    report(folder / "ten_frames.tif", "--bench", bench)
    for name, write in stack_writers(frames, count).items():
        write(folder / name)
        report(folder / name, "--bench", bench)
        if name == "big.tif":
            peak, seconds = measure("-c", "import sys, tifffile; tifffile.imread(sys.argv[1])", folder / name)
            print(f"    tifffile.imread: {seconds:.1f} s, {peak:.0f} MB in all")
        (folder / name).unlink()
    return max(extras) < MOST_EXTRA_MB


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60.0, help="of each recording")
    parser.add_argument("--gigabytes", type=float, default=2.0, help="of each stack")
    parser.add_argument("--folder", type=Path, help="on the disk to test; it needs 3.5 GB")
    parser.add_argument("--following", action="store_true")
    arguments = parser.parse_args()
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    bench, rate = (
        (parse_bench(bench_template()), FOLLOWING_RATE) if arguments.following else (demo_bench(), RATE)
    )
    simulated = SimulatedBench(bench)
    setup = prepare_run(bench)
    simulated.slm.show(setup.levels)
    frames = [simulated.camera.snap() for _ in range(50)]
    values = np.array([setup.readout.gather(frame) for frame in frames])
    job = Job(bench, Rig(simulated.slm, PacedCamera(frames[0], setup.readout.pixels, values, rate)))
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name)
        passed = [
            record(job, folder / "run.h5", rate, arguments.seconds, in_window) for in_window in (False, True)
        ]
        compare_writers(job.prepared_session(), folder / "peer.h5")
        bench.save(folder / "bench.toml")
        passed.append(analyse(frames, folder / "bench.toml", arguments.gigabytes, folder / "run.h5"))
    print(
        "None lost, memory within its limits." if all(passed) else "MISSED: frames were lost or memory grew."
    )
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())

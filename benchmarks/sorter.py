"""The two-pass sorter on random flawed benches, each calibrated and tuned from nominal values.

    python benchmarks/sorter.py [--benches 1] [--frames 1000] [--kinds plain crosstalk everyday unlike]
    python benchmarks/sorter.py --bounds

The peer is `design = "direct"` on the same bench. `--bounds` tunes on the model alone: for other
distances, and for three planes, with half the usual steps.
"""

import argparse
import shutil
import sys
import tempfile
import time
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from measuring import verdict

import qsr_lab
from benches import Trials, columns, write_bench
from qsr_lab.bench.state import nominal_state
from qsr_lab.estimation.fisher import QFI
from qsr_lab.planning.bound import Detection
from qsr_lab.planning.sorter_design import tune_sorter
from two_pass_benches import TWO_PASS, UnlikeTwoPass, two_pass_flaws

PHOTONS, CLOSE = 3e5, 0.025
SIZES = (CLOSE, 0.01, 0.015, 0.05, 0.1, 0.2)
KINDS = {"plain": 0, "crosstalk": 100, "everyday": 200, "unlike": 300}
"""With the first seed of each."""
LARGEST_BIAS, LARGEST_RATIO, LONGEST_S = (0.003, 0.003, 0.008), 6, 900


def write(folder: Path, kind: str, seed: int, **changes: dict) -> Path:
    flaws = two_pass_flaws(seed, everyday=kind == "everyday")
    if kind in ("crosstalk", "unlike"):
        flaws["crosstalk_px"] = [0.45, 0.45]
    folder.mkdir(exist_ok=True)
    readout = {"track_centroid": kind == "everyday"}
    return write_bench(folder, TWO_PASS, simulation=flaws, readout=readout, **changes)


def monte_carlo(trials: Trials, name: str, size: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Prints a row, and returns the variance over the QCRB and the bias."""
    frames, readout = list(trials.frames((size,) * 3, count)), trials.setup.readout
    estimates = [readout.estimate(frame) for frame in frames]
    started = time.process_time()
    for frame in frames[:200]:
        readout.estimate(frame)
    each_ms = 1e3 * (time.process_time() - started) / len(frames[:200])
    l = np.abs(columns(estimates))
    ratio, bias = np.nanvar(l, axis=0, ddof=1) * QFI * PHOTONS, np.nanmean(l, axis=0) - size
    stated = np.nanmedian(columns(estimates, "sigma_") ** 2, axis=0) * QFI * PHOTONS
    low, high = (
        np.array([[getattr(e, f"l{axis}_{end}") for axis in "xyz"] for e in estimates])
        for end in ("low", "high")
    )
    print(
        f"  {name:<7} l = {size:<6} variance/QCRB {ratio.round(1)} (σ gives {stated.round(1)})  "
        f"bias {bias.round(4)}  ok {np.mean([e.status == 'ok' for e in estimates]):.1%}  "
        f"covered {np.mean((low <= size) & (size <= high)):.1%}  {each_ms:.2f} ms a frame",
        flush=True,
    )
    return ratio, bias


def one_bench(folder: Path, kind: str, seed: int, frames: int, with_peers: bool) -> bool:
    path, started = write(folder / "sorter", kind, seed), time.process_time()
    qsr_lab.calibrate(path, design=(CLOSE,) * 3, photons=PHOTONS)
    took_s = time.process_time() - started
    is_met = verdict(
        f"{kind} bench {seed}: calibration and design take {took_s:.0f} s of CPU", took_s < LONGEST_S
    )
    trials = Trials(path)
    (ratio, bias), *_ = [monte_carlo(trials, "sorter", size, frames) for size in SIZES]
    if kind != "everyday":
        is_met &= verdict(
            f"  at {CLOSE}, within {LARGEST_RATIO} times the QCRB", ratio.max() <= LARGEST_RATIO
        )
        is_met &= verdict(f"  and within a bias of {LARGEST_BIAS}", (np.abs(bias) <= LARGEST_BIAS).all())
    for design in ("direct", "mask") if with_peers else ():
        hologram = {"design": design, "mask": "mask.npy" if design == "mask" else None}
        peer = write(folder / design, kind, seed, hologram=hologram)
        shutil.copy(path.with_suffix(".calibration.npz"), peer.parent)
        qsr_lab.calibrate(peer, resume=True, design=(CLOSE,) * 3 if design == "mask" else None)
        trials = Trials(peer)
        for size in (CLOSE, 0.1):
            monte_carlo(trials, design, size, frames)
    return is_met


def bounds(folder: Path) -> None:
    bench = qsr_lab.load_bench(write_bench(folder, TWO_PASS))
    path = nominal_state(bench, bench.slm.shape, bench.camera.shape).system
    detection, second = Detection(PHOTONS, 1 / bench.camera_px_per_unit, 1.4**2, 4.0), path.planes[1]
    paths = {
        f"two planes, {160 * scale:.0f} mm": path.with_plane(1, walk_px=scale * second.walk_px)
        for scale in (0.5, 1, 2)
    }
    # The panel is widened to make room for a third reflection.
    third = replace(
        second, center=second.center + np.array([0, 480]), corners=second.corners + np.array([0, 480])
    )
    wider = path.with_part("modulator", shape=(448, 1440))
    paths["three planes, 160 mm"] = replace(wider, planes=(*path.planes, third))
    for name, one in paths.items():
        design = tune_sorter(one, (CLOSE,) * 3, detection, effort=0.5)
        print(f"{name:<22} bound/QCRB {design.variance_over_qcrb.round(1)}, with a lossless SLM", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--benches", type=int, default=1, help="of each kind")
    parser.add_argument("--frames", type=int, default=1000, help="at each separation")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--bounds", action="store_true")
    arguments, is_met = parser.parse_args(), True
    np.set_printoptions(suppress=True)
    if arguments.bounds:
        with tempfile.TemporaryDirectory() as folder:
            bounds(Path(folder))
        return 0
    for kind in arguments.kinds:
        for number in range(arguments.benches):
            optics = (
                patch("qsr_simulators.two_pass.TwoPass", UnlikeTwoPass) if kind == "unlike" else nullcontext()
            )
            with tempfile.TemporaryDirectory() as folder, optics:
                with_peers = kind == "plain" and number == 0
                is_met &= one_bench(Path(folder), kind, KINDS[kind] + number, arguments.frames, with_peers)
    return 0 if is_met else 1


if __name__ == "__main__":
    sys.exit(main())

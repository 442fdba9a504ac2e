"""The two-pass sorter on random flawed benches, each calibrated and tuned from nominal values.

    python benchmarks/sorter.py [--benches 1] [--frames 1000] [--kinds plain crosstalk everyday unlike]
    python benchmarks/sorter.py --one-axis
    python benchmarks/sorter.py --bounds
    python benchmarks/sorter.py --moves FOLDER [--benches 1]

The peer is `design = "direct"` on the same bench. `--one-axis` is for axes = "x".
`--bounds` tunes on the model alone: for other distances, and for three planes, with half the usual steps.
`--moves` shifts the second reflection or the camera of everyday benches, whose calibrations FOLDER keeps.
"""

import argparse
import shutil
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import nullcontext
from dataclasses import replace
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
from measuring import verdict

import qsr_lab
from benches import write_bench
from qsr_lab.bench.state import nominal_state
from qsr_lab.instrument.run import best_known_state
from qsr_lab.planning.bound import Detection
from qsr_lab.planning.sorter_design import tune_sorter
from sampled import Sampled, covers, numbers
from two_pass_benches import TWO_PASS, UnlikeTwoPass, two_pass_flaws

PHOTONS, CLOSE = 3e5, 0.025
SIZES = (CLOSE, 0.01, 0.05, 0.2)
SECONDS = 2.0
"""Of each run."""
KINDS = {"plain": 0, "crosstalk": 100, "everyday": 200, "unlike": 300}
"""With the first seed of each."""
TUNING = {"design": (CLOSE,) * 3, "photons": PHOTONS}
MOVES_PX = {"second_offset_px": (0.06, 0.12, 0.25, 0.6), "camera_shift_px": (0.025, 0.05, 0.1)}
LARGEST_BIAS, LARGEST_RATIO, LONGEST_S = (0.003, 0.003, 0.008), 6, 900


def write(folder: Path, kind: str, seed: int, **changes: dict) -> Path:
    flaws = two_pass_flaws(seed, everyday=kind == "everyday")
    if kind in ("crosstalk", "unlike"):
        flaws["crosstalk_px"] = [0.45, 0.45]
    folder.mkdir(exist_ok=True)
    readout = {"track_centroid": kind == "everyday"}
    return write_bench(folder, TWO_PASS, simulation=flaws, readout=readout, **changes)


def monte_carlo(path: Path, name: str, pairs: list, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Prints a row for each l, and returns its variance over the QCRB of the bench's pupil, and its bias."""
    bench, rows = qsr_lab.load_bench(path), []
    sampled, system = Sampled(bench), best_known_state(bench, bench.slm.shape, bench.camera.shape).system
    scale = sampled.truth.photons_per_ms * bench.camera.exposure_ms * np.diag(system.quantum_fisher())
    for l in pairs:
        # A user begins by centring the pair, after which it wanders as it will.
        sampled.change(wander=0)
        centred = sampled.noiseless(l)
        sampled.change(wander=bench.simulation.get("wander", 0))
        start = sampled.pointing()
        centroid = (*-np.nan_to_num([centred.cx, centred.cy]) - start, 0)
        estimates = sampled.run(l, count, centroid, seconds=SECONDS)[0]
        read = np.abs(numbers(estimates))
        ratio, bias = np.nanvar(read, axis=0, ddof=1) * scale, np.nanmean(read, axis=0) - l
        stated = np.nanmedian(numbers(estimates, "sigma_l{}") ** 2, axis=0) * scale
        print(
            f"  {name:<7} lx = {l[0]:<6} variance/QCRB {ratio.round(2)} (σ gives {stated.round(2)})  "
            f"bias {bias.round(4)}  ok {np.mean([e.status == 'ok' for e in estimates]):.1%}  "
            f"covered {covers(estimates, l)[:, np.flatnonzero(l)].mean():.1%}",
            flush=True,
        )
        rows.append((ratio, bias))
    return rows


def one_bench(folder: Path, kind: str, seed: int, frames: int, with_peers: bool) -> bool:
    path, started = write(folder / "sorter", kind, seed), time.process_time()
    qsr_lab.calibrate(path, **TUNING)
    took_s = time.process_time() - started
    is_met = verdict(
        f"{kind} bench {seed}: calibration and design take {took_s:.0f} s of CPU", took_s < LONGEST_S
    )
    (ratio, bias), *_ = monte_carlo(path, "sorter", [(size,) * 3 for size in SIZES], frames)
    is_met &= verdict(f"  at {CLOSE}, within {LARGEST_RATIO} times the QCRB", ratio.max() <= LARGEST_RATIO)
    is_met &= verdict(f"  and within a bias of {LARGEST_BIAS}", (np.abs(bias) <= LARGEST_BIAS).all())
    for design in ("direct", "mask") if with_peers else ():
        hologram = {"design": design, "mask": "mask.npy" if design == "mask" else None}
        peer = write(folder / design, kind, seed, hologram=hologram)
        shutil.copy(path.with_suffix(".calibration.npz"), peer.parent)
        qsr_lab.calibrate(peer, resume=True, design=(CLOSE,) * 3 if design == "mask" else None)
        monte_carlo(peer, design, [(CLOSE,) * 3, (0.1,) * 3], frames)
    return is_met


def one_axis(folder: Path, seed: int, frames: int) -> bool:
    """Each is calibrated with plenty of light. The dim one then runs at a short exposure."""
    is_met = True
    for size, photons, read_noise_e, most in ((CLOSE, PHOTONS, 1.4, 2.2), (0.05, 1000, 0.3, 2.5)):
        flaws = two_pass_flaws(seed) | {"read_noise_e": read_noise_e, "crosstalk_px": [0.45, 0.45]}
        flaws |= {"gain_adu_per_e": 9.0} if read_noise_e < 1 else {}
        ratios, first = [], None
        for design in ({"design": "sorter"}, {"design": "direct", "mask": None}):
            (here := folder / f"{design['design']}{size}").mkdir()
            path = write_bench(here, TWO_PASS, simulation=flaws, sources={"axes": "x"}, hologram=design)
            bench = qsr_lab.load_bench(path).replace(camera={"exposure_ms": photons / PHOTONS}).save(path)
            if first:
                shutil.copy(first, here)
            tuning = {} if first else {"design": (size, 0, 0), "photons": photons}
            qsr_lab.calibrate(bench, resume=True, **tuning)
            first = path.with_suffix(".calibration.npz")
            ratios.append(monte_carlo(path, design["design"], [(size, 0, 0)], frames)[0][0][0])
        text = f"lx = {size}, {photons:g} photons: {ratios[0]:.2f} times the QCRB; direct {ratios[1]:.2f}"
        is_met &= verdict(text, ratios[0] <= min(most, ratios[1] / 2.5))
    return is_met


def moves(folder: Path, benches: int) -> None:
    folder.mkdir(exist_ok=True)
    l, found = (CLOSE,) * 3, defaultdict(list)
    for seed in range(KINDS["everyday"], KINDS["everyday"] + benches):
        print(f"bench {seed}", flush=True)
        path = write(folder / str(seed), "everyday", seed)
        qsr_lab.calibrate(path, resume=True, **{} if path.with_name("sorter.npz").exists() else TUNING)
        sampled = Sampled(qsr_lab.load_bench(path))
        for name, sizes_px in MOVES_PX.items():
            home = getattr(sampled.truth, name)
            for size_px, direction in product(sizes_px, ((1, 0), (0, -1), (-0.7, 0.7))):
                sampled.change(**{name: (home + size_px * np.array(direction)).tolist()})
                estimates = sampled.run(l, 100, (*-sampled.pointing(), 0), seconds=0.2)[0]
                found[name, size_px].append(covers(estimates, l)[[e.status == "ok" for e in estimates]])
            sampled.change(**{name: list(home)})
    for (name, size_px), trials in found.items():
        held = [trial for trial in trials if len(trial) >= 50]
        text = f"{name} {size_px}: {len(trials) - len(held)} of {len(trials)} trials are named"
        if held:
            worst = min(trial.mean(axis=0).min() for trial in held)
            text += f"; in the others {np.vstack(held).mean():.1%} of intervals hold, at worst {worst:.0%}"
        print(text)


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
    parser.add_argument("--one-axis", action="store_true")
    parser.add_argument("--bounds", action="store_true")
    parser.add_argument("--moves", type=Path, metavar="FOLDER")
    arguments, is_met = parser.parse_args(), True
    np.set_printoptions(suppress=True)
    if arguments.moves:
        moves(arguments.moves, arguments.benches)
        return 0
    if arguments.bounds:
        with tempfile.TemporaryDirectory() as folder:
            bounds(Path(folder))
        return 0
    if arguments.one_axis:
        with tempfile.TemporaryDirectory() as folder:
            return 0 if one_axis(Path(folder), KINDS["crosstalk"], arguments.frames) else 1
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

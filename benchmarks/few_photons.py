"""Dim and dark frames on everyday benches that were calibrated in bright light.

    python benchmarks/few_photons.py [--frames 1000] [--designs direct sorter] [--keep FOLDER]

Photons are those that reach the SLM. `--keep` holds the calibrations for the next run.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measuring import verdict

import qsr_lab
from benches import SMALL, Trials, merged, write_bench
from detectors import EMCCD, SCMOS
from everyday import everyday_flaws
from two_pass_benches import SMALL_TWO_PASS, two_pass_flaws

DETECTORS = {"emccd": EMCCD, "scmos": SCMOS}
PAIRS = {"x": (0.1, 0, 0), "xyz": (0.15, 0.05, 0.1)}
"""For each value of `axes`."""
PHOTONS, BRIGHT = (100, 300, 1000), 5e4


def sections(design: str, detector: dict) -> dict:
    if design == "direct":
        base = merged(SMALL, hologram={"design": "direct"}, simulation=everyday_flaws(1))
    else:
        base = merged(SMALL_TWO_PASS, simulation=two_pass_flaws(1, everyday=True))
    light = {"saturation_adu": None, "photons_per_ms": 1e5 / base["camera"]["exposure_ms"]}
    return merged(merged(base, **detector), simulation=light, readout={"track_centroid": True})


def frames_of(trials: Trials, l: tuple, photons: float, count: int) -> list:
    readout = trials.setup.readout
    trials.simulated.change(photons_per_ms=photons / readout.exposure_ms)
    return [readout.gather(frame) for frame in trials.frames(l, count)]


def cpu_time_s(trials: Trials, frames: list) -> float:
    """Of one frame, when all that it needs has been built."""
    for _ in range(2):
        started = time.thread_time()
        for frame in frames:
            trials.setup.readout.estimate(frame)
    return (time.thread_time() - started) / len(frames)


def dim_frames(trials: Trials, name: str, l: tuple, count: int) -> list[bool]:
    readout, met, bright = trials.setup.readout, [], frames_of(trials, l, BRIGHT, 40)
    for photons in PHOTONS:
        frames = frames_of(trials, l, photons, count)
        estimates = [readout.estimate(frame) for frame in frames]
        numbers = np.array([(*e[2:5], *e[8:14], e.photons, e.background_e) for e in estimates])
        numbers = numbers[np.isfinite(numbers[:, 0])]
        held = ((numbers[:, 3:6] <= l) & (l <= numbers[:, 6:9])).mean(axis=0)
        bound = readout.sigma_bound(np.array(l), *numbers[:, 9:].mean(axis=0))[0]
        error = np.sqrt(np.mean((numbers[:, 0] - l[0]) ** 2))
        cost = cpu_time_s(trials, frames[:40]) / cpu_time_s(trials, bright)
        text = (
            f"{name} {photons:>5} photons ({numbers[:, 9].mean():.0f} detected): "
            f"{len(numbers) / count:.1%} have lx, "
            f"{np.mean([e.status == 'ok' for e in estimates]):.0%} ok; intervals hold "
            f"{' '.join(f'{share:.1%}' for share in held[np.array(l) > 0])}; RMS error {error:.4f}, bound "
            f"{bound:.4f}; {cost:.1f} times a bright frame's time"
        )
        allowance = 2 * np.sqrt(0.05 * 0.95 / count)
        is_honest = 0.93 - allowance <= held[0] <= 0.98 + allowance
        met.append(verdict(text, len(numbers) >= 0.95 * count and is_honest and cost <= 2))
    dark = [readout.estimate(frame).status for frame in frames_of(trials, l, 0, count)]
    lit = 1 - dark.count("no_light") / count
    return [*met, verdict(f"{name} dark: {lit:.1%} taken for light", lit < 0.01)]


def main() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("--frames", type=int, default=1000)
    parser.add_argument("--designs", nargs="+", default=["direct", "sorter"])
    parser.add_argument("--keep", type=Path)
    arguments, met = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for design in arguments.designs:
            for camera, detector in DETECTORS.items():
                folder = (arguments.keep or Path(scratch)) / f"{design}-{camera}"
                base = sections(design, detector)
                folder.mkdir(parents=True, exist_ok=True)
                if not (folder / "bench.calibration.npz").exists():
                    tuning = {"design": (0.1, 0.05, 0.1), "photons": 1000} if design == "sorter" else {}
                    qsr_lab.calibrate(write_bench(folder, base), **tuning)
                for axes, l in PAIRS.items():
                    trials = Trials(write_bench(folder, base, sources={"axes": axes}))
                    met += dim_frames(trials, f"{design} {camera} {axes:<3}", l, arguments.frames)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())

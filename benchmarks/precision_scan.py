"""The standard figure against true pairs, a scan's idle time, and the contrast curve by Monte Carlo.

    python benchmarks/precision_scan.py [mse] [time] [contrast] [--repeats 200] [--bench CALIBRATED.toml]

Without --bench, an everyday bench is calibrated first. Times are CPU times, so a busy machine will do.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from measuring import verdict

import qsr_lab
from benches import FULL, write_bench
from everyday import everyday_flaws
from qsr_lab.app.calibrate import rig_with_one_source
from qsr_lab.app.planning import showing
from qsr_lab.app.scan import scan_request
from scan_trials import TruePairs

FOLLOWING = {
    "hologram": {"focus_channel": True},
    "readout": {"pixels": "all", "track_centroid": True, "track_focus": True},
}
FRAME_MS, SETTLE_MS = 10, 40


def against_true_pairs(bench: qsr_lab.Bench, repeats: int) -> bool:
    scan = qsr_lab.precision_scan(bench, repeats, designs=["zernike", "direct"], axes="xz", to=0.15, points=4)
    rate, pulls, ratios = bench.simulation["photons_per_ms"], [], []
    for design in ("zernike", "direct"):
        pairs = TruePairs(showing(bench, design))
        for point in (point for point in scan.points if point.design == design):
            mse, error = pairs.mse(point, repeats)
            pulls.append((point.mse - mse) / np.hypot(point.sigma_mse, error))
            ratios.append(point.mse / mse)
            print(
                f"{design:8} l{point.axis} = {point.set_l:<5} scan / true pairs {ratios[-1]:5.2f} "
                f"({pulls[-1]:+.1f} σ), over the bound {point.mse * point.photons / point.crb:5.2f}, "
                f"photons / true {point.photons / point.exposure_ms / rate:.3f}, {point.status}"
            )
    within = np.mean(np.abs(pulls) < 2)
    return verdict(f"Median ratio {np.median(ratios):.2f}; {within:.0%} within 2 σ", within >= 0.85)


def idle_time(folder: Path, repeats: int) -> bool:
    """What the thread that works the devices does itself. The others only have to keep up."""
    simulation = {"photons_per_ms": 1e5, "pair": [0, 0, 0]}
    path = write_bench(folder, FULL, **FOLLOWING, slm={"settle_ms": SETTLE_MS}, simulation=simulation)
    bench, designs = qsr_lab.load_bench(path), ["zernike", "signed", "direct"]
    qsr_lab.precision_scan(bench, 10, designs=["direct"], axes="x", points=2)  # Loads the compiled code.
    request = scan_request(
        bench, repeats, designs, [2 * FRAME_MS], "x", 0.2, 10, False, folder / "s.h5", True
    )
    simulating_s, marks = 0.0, []

    def without_simulating(function):
        def timed(*arguments):
            nonlocal simulating_s
            began_s = time.thread_time()
            result = function(*arguments)
            simulating_s += time.thread_time() - began_s
            return result

        return timed

    with rig_with_one_source(bench) as rig:
        rig.camera.read, rig.camera.snap = map(without_simulating, (rig.camera.read, rig.camera.snap))
        own_s, all_s, bench_s = time.thread_time(), time.process_time(), rig.clock.monotonic()
        request.run(
            rig, lambda task, _: marks.append((task, time.thread_time() - simulating_s)), lambda _: None
        )
        started_s = next(moment for task, moment in marks if task == "Scanning") - own_s
        own_s, all_s = time.thread_time() - own_s, time.process_time() - all_s
        bench_s = rig.clock.monotonic() - bench_s
    helpers_s, points = all_s - own_s, len(request.plan.points)
    idle_s = own_s - simulating_s + helpers_s / points + max(helpers_s - bench_s, 0)
    print(f"Exposures and settling {bench_s:.0f} s; start {started_s:.1f} s; other threads {helpers_s:.0f} s")
    return verdict(f"Outside them: {idle_s:.1f} s, {idle_s / (idle_s + bench_s):.1%}", idle_s < bench_s / 9)


def contrast(bench: qsr_lab.Bench, runs: int) -> bool:
    """On the calibrated bench the curve allows for any systematic error, and this bench has just one."""
    are_met = []
    bench = bench.replace(sources={"brightness_ratio": "fit"})
    for design, photons in (("zernike", 1e6), ("direct", 3e4)):
        own = showing(bench, design)
        own = own.replace(camera={"exposure_ms": photons / bench.simulation["photons_per_ms"]})
        curve, pairs = qsr_lab.contrast_curve(own), TruePairs(own)
        for l, ratio in list(zip(curve.l, next(iter(curve.ratios.values())), strict=True))[5::2]:
            share = pairs.share_found((l, 0, 0), ratio, curve.detection, runs)
            text = (
                f"{design:8} l = {l:.3f}, ratio {ratio:.2g}: found in {share:.0%} of {runs} runs (90% stated)"
            )
            are_met.append(verdict(text, abs(share - 0.9) < 0.02 + 3 * np.sqrt(0.09 / runs)))
    return all(are_met)


def main() -> int:
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=["mse", "time", "contrast"])
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--bench", type=Path)
    arguments, are_met = parser.parse_args(), []
    warnings.simplefilter("ignore", qsr_lab.QsrWarning)
    with tempfile.TemporaryDirectory() as name:
        if "time" in arguments.parts:
            (folder := Path(name, "timed")).mkdir()
            are_met.append(idle_time(folder, arguments.repeats))
        if {"mse", "contrast"} & set(arguments.parts):
            path = arguments.bench or write_bench(Path(name), **FOLLOWING, simulation=everyday_flaws(1))
            qsr_lab.calibrate(path, designs=["direct"])
            for part, check in (("mse", against_true_pairs), ("contrast", contrast)):
                if part in arguments.parts:
                    are_met.append(check(qsr_lab.load_bench(path), arguments.repeats))
    return int(not all(are_met))


if __name__ == "__main__":
    sys.exit(main())

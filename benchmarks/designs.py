"""Monte Carlo of each design on a flawed, calibrated bench, and the plot that compares their bounds.

    python benchmarks/designs.py [--plot docs/images/designs.png]

The peer is direct imaging on the same camera.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from measuring import verdict

import qsr_lab
from benches import FULL, Trials, columns, merged, random_flaws, write_bench
from qsr_lab.arrays import Array
from qsr_lab.bench.state import nominal_state
from qsr_lab.estimation.fisher import QFI
from qsr_lab.forecast.methods import DIRECT, Method, methods_for, rival_methods

PHOTONS = 3e5
CLOSE = (0.025, 0.025, 0.025)
BENCH = merged(FULL, camera={"read_noise_e": 1.4, "gain_adu_per_e": 1})
FLAWS = random_flaws(7) | {"read_noise_e": 1.4, "gain_adu_per_e": 1, "saturation_adu": 30000}
SIZES = np.geomspace(0.01, 0.3, 25)
TUNED_SIZES = (0.025, 0.05, 0.1, 0.2)
STYLES = {
    "zernike, central": ("#0072B2", "-"),
    "zernike, all": ("#0072B2", "--"),
    "signed, central": ("#009E73", "-"),
    "signed, all": ("#009E73", "--"),
    "mask for 0.025": ("#D55E00", "-"),
    DIRECT: ("black", ":"),
}


def calibrated(folder: Path, photons_per_ms: float, **changes: dict) -> Trials:
    truth = FLAWS | {"photons_per_ms": photons_per_ms, "background_e_per_ms": 0}
    path = write_bench(folder, BENCH, simulation=truth, **changes)
    qsr_lab.calibrate(path, resume=True)
    return Trials(path)


def is_unbiased(bias: Array, lateral: float, axial: float) -> bool:
    return bool((np.abs(bias) < (lateral, lateral, axial)).all())


def signs(folder: Path) -> bool:
    trials, right, biases = calibrated(folder, 6e6, hologram={"design": "signed"}), [], []
    for marks in ("+++", "+-+", "++-", "+--"):
        l = np.multiply([int(f"{mark}1") for mark in marks], (0.08, 0.06, 0.18))
        estimates = trials.estimates(l, 1000)
        right += [(estimate.status, estimate.signs) == ("ok", marks) for estimate in estimates]
        biases.append(np.abs(np.nanmean(columns(estimates), axis=0) - l))
    bias = np.max(biases, axis=0)
    return verdict(
        f"signs: {sum(right)} of {len(right)} frames right; worst bias {bias.round(4)}",
        np.mean(right) >= 0.99 and is_unbiased(bias, 0.002, 0.006),
    )


def drift(folder: Path) -> bool:
    l, trials = (0.05, 0.04, 0.15), calibrated(folder, 6e6, readout={"track_centroid": True})
    centroids = 0.05 * np.array([[np.cos(angle), np.sin(angle), 0] for angle in np.arange(8) * np.pi / 4])
    bias = np.abs([columns(trials.estimates(l, 300, c)).mean(axis=0) - l for c in centroids]).max(axis=0)
    return verdict(f"drift of 0.05: worst bias {bias.round(4)}", is_unbiased(bias, 0.003, 0.008))


def mask(folder: Path) -> bool:
    started = time.monotonic()
    qsr_lab.design_mask(write_bench(folder / "nominal", BENCH), CLOSE, folder / "mask.npy", photons=PHOTONS)
    seconds = time.monotonic() - started
    trials = calibrated(folder, PHOTONS / 10, hologram={"design": "mask", "mask": "mask.npy"})
    found = columns(trials.estimates(CLOSE, 5000))
    ratio, bias = found.var(axis=0) * PHOTONS * QFI, found.mean(axis=0) - CLOSE
    return verdict(
        f"mask, designed in {seconds:.0f} s: variance / QCRB {ratio.round(1)}, bias {bias.round(4)}",
        seconds < 120 and (ratio <= 20).all() and is_unbiased(bias, 0.004, 0.01),
    )


def compare(folder: Path, plot: Path | None) -> None:
    bench = qsr_lab.load_bench(write_bench(folder / "nominal", BENCH))
    state = nominal_state(bench, bench.slm.shape, bench.camera.shape)

    def masked(path: Path) -> Method:
        return methods_for(bench.replace(hologram={"design": "mask", "mask": path}), state)[0]

    plain = {
        name: rival_methods(bench, state, name, CLOSE, PHOTONS) for name in ("zernike", "signed", "direct")
    }
    methods = [*plain["zernike"], *plain["signed"], masked(folder / "mask.npy"), *plain["direct"]]

    def ratios(method: Method, size: float) -> Array:
        return method.variance((size,) * 3, PHOTONS) * PHOTONS * QFI

    def tuned_for(size: float) -> Array:
        qsr_lab.design_mask(bench, (size,) * 3, folder / "tuned.npy", photons=PHOTONS)
        return ratios(masked(folder / "tuned.npy"), size)

    tuned = np.array([tuned_for(size) for size in TUNED_SIZES])
    print(f"Bound / QCRB (x, z) at l = (s, s, s), for s = {TUNED_SIZES}:")
    rows = {name: [ratios(m, size) for size in TUNED_SIZES] for name, m in zip(STYLES, methods, strict=True)}
    for name, row in (rows | {"mask for each": tuned}).items():
        print(f"  {name:<18}", *(f"{x:8.1f} {z:8.1f}  " for x, _, z in row))
    if plot is None:
        return
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    for panel, axis in zip(figure.subplots(1, 2, sharey=True), (0, 2), strict=True):
        for (name, (colour, line)), method in zip(STYLES.items(), methods, strict=True):
            panel.loglog(SIZES, [ratios(method, s)[axis] for s in SIZES], line, color=colour, label=name)
        panel.plot(TUNED_SIZES, tuned[:, axis], "o", color="#D55E00", label="mask for each")
        panel.axhline(1, color="gray", label="quantum limit")
        panel.set(xlabel="s, for l = (s, s, s)", title="lz" if axis else "lx")
        panel.grid(alpha=0.3)
    figure.axes[0].set_ylabel("variance / QCRB, per incident photon")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(plot, dpi=110)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--plot", type=Path, help="where to save the comparison")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "nominal").mkdir()
        met = [signs(folder), drift(folder), mask(folder)]
        compare(folder, arguments.plot)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())

"""What a scan's figure and a contrast curve are checked against. None of it uses their code."""

import numpy as np
from scipy.special import j0, j1

import qsr_lab
from qsr_lab.instrument.run import prepare_run
from qsr_lab.readout.pooling import Pool
from qsr_simulators import SimulatedBench


def airy_pair_bound(lx):
    """The least variance of lx per photon in the image of two Airy patterns, by quadrature in polar form."""
    r = np.concatenate([np.arange(0.001, 6, 0.002), np.arange(6.01, 150, 0.02)])
    angles = (np.arange(12)[:, None] + 0.5) * np.pi / 24
    image = slope = 0
    for side in (1, -1):
        x = r * np.cos(angles) - side * lx
        v = 2 * np.pi * np.hypot(x, r * np.sin(angles))
        field = 2 * j1(v) / v
        image = image + np.pi * field**2 / 2
        slope = slope + np.pi * field * 2 * (field - j0(v)) * side * (2 * np.pi) ** 2 * x / v**2
    return 1 / (2 * np.pi * (slope**2 / image).mean(axis=0) @ (r * np.where(r < 6, 0.002, 0.02)))


def defocused_pair_bound(lz):
    """The same for lz, by Hankel transforms."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    u, r = (nodes + 1) / 2, np.concatenate([np.arange(0.0005, 3, 0.001), np.arange(3.005, 50, 0.01)])
    transform = (
        j0(2 * np.pi * np.outer(r, u)) * u * weights * np.sqrt(np.pi) * np.exp(-1j * np.pi * lz * u**2)
    )
    field, change = transform.sum(axis=1), transform @ (-1j * np.pi * u**2)
    information = (2 * (field.conj() * change).real / abs(field)) ** 2
    return 1 / (2 * np.pi * information @ (r * np.where(r < 3, 0.001, 0.01)))


class TruePairs:
    """The simulator's two sources, with the readout of `qsr run`."""

    def __init__(self, bench):
        self.bench = qsr_lab.load_bench(bench) if not isinstance(bench, qsr_lab.Bench) else bench
        self.setup, self.simulated = prepare_run(self.bench), SimulatedBench(self.bench)
        self.simulated.slm.show(self.setup.levels)
        self.simulated.clock.sleep(1)

    def values(self, exposure_ms):
        self.simulated.camera.set_exposure(exposure_ms)
        return self.setup.readout.values(self.simulated.camera.snap(), exposure_ms)

    def mse(self, point, repeats):
        """With its error. Each estimate adds two frames, so that it has a scan's read noise."""
        self.simulated.set_pair(tuple(point.set_l * (axis == point.axis) for axis in "xyz"))
        totals = (sum(self.values(point.exposure_ms / 2) for _ in range(2)) for _ in range(repeats))
        found = [
            getattr(self.setup.readout.estimate_values(total, frames=2), f"l{point.axis}") for total in totals
        ]
        squares = (np.abs(found) - point.set_l) ** 2
        squares = squares[np.isfinite(squares)]
        return squares.mean(), squares.std(ddof=1) / np.sqrt(len(squares))

    def bound(self, point, read_noise_e):
        """Of lx alone per photon, from the simulator's images, with the flux and background unknown."""
        rows, columns = self.setup.readout.pixels.T

        def image(lx):
            self.simulated.set_pair((lx, 0, 0))
            return point.exposure_ms * self.simulated.expected_image(self.setup.levels)[rows, columns].astype(
                float
            )

        truth, step, signal = self.simulated.truth, 1e-3, image(point.set_l)
        slopes = np.array(
            [(image(point.set_l + step) - image(point.set_l - step)) / (2 * step), signal, signal**0]
        )
        variance = signal + truth.background_e_per_ms * point.exposure_ms + 2 * read_noise_e**2
        return np.linalg.inv(slopes / variance @ slopes.T)[0, 0] * truth.photons_per_ms * point.exposure_ms

    def share_found(self, l, ratio, detection, runs):
        """Of runs whose p-value claims such a companion, with the light's centre on the axis."""
        centroid = -np.multiply(l, (1 - ratio) / (1 + ratio))
        self.simulated.change(pair=list(l), centroid=centroid.tolist(), brightness_ratio=ratio)
        found = 0
        for _ in range(runs):
            pool = Pool(self.setup.readout)
            for _ in range(detection.frames):
                pool.add(self.values(self.bench.camera.exposure_ms))
            found += pool.p_value() < detection.false_alarm
        return found / runs

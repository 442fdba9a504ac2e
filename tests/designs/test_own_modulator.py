"""A new kind of modulator needs one file, and nothing in the package."""

from dataclasses import replace

import numpy as np
import pytest

import qsr_lab
from benches import columns, write_bench
from designs.own_modulator import Micromirrors
from qsr_lab.bench.state import nominal_state
from qsr_lab.estimation.bound import sigma_bound
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.run import Instrument

L, PHOTONS = np.array([0.1, 0.06, 0.2]), 1e8


def mean_frame(bench, mirrors):
    """Photoelectrons, by a plain Fourier transform with 2 × 2 Gauss points in each camera pixel."""
    radius, unit = bench.pupil_radius_px, bench.camera_px_per_unit
    y, x = ((np.arange(size) - (size - 1) / 2) / radius for size in mirrors.shape)
    beam = np.clip(0.5 + radius * (1 - np.hypot(x, y[:, None])), 0, 1)
    down, across = (
        np.exp(-2j * np.pi * nu * u) * np.sinc(nu / radius) / np.sqrt(2 * unit * radius)
        for size, u in zip(bench.camera.shape, (y, x), strict=True)
        for nu in [(np.arange(size)[:, None] - size // 2 + np.array([-1, 1]) / 12**0.5).reshape(-1, 1) / unit]
    )
    image = 0
    for rx, ry, rz in (L, -L):
        source = np.exp(-1j * np.pi * (2 * rx * x + rz * x**2 + (2 * ry * y + rz * y**2)[:, None]))
        image += np.abs(down @ (beam / np.linalg.norm(beam) * mirrors * source) @ across.T) ** 2
    return PHOTONS / 2 * image.reshape(len(down) // 2, 2, -1, 2).sum(axis=(1, 3))


@pytest.mark.slow
def test_micromirrors_get_their_response_their_bound_and_right_estimates(tmp_path):
    camera = {"gain_adu_per_e": 1, "offset_adu": 100, "read_noise_e": 1, "saturation_adu": 1e9}
    bench = qsr_lab.load_bench(write_bench(tmp_path, camera=camera, readout={"pixels": "all"}))
    state = nominal_state(bench, bench.slm.shape, bench.camera.shape)
    state = replace(state, system=replace(state.system, modulator=Micromirrors(bench.slm.shape)))
    instrument = Instrument(bench, state, plan_hologram(bench, state))
    assert set(np.unique(instrument.levels)) == {0, 1}

    mean, readout = mean_frame(bench, instrument.levels), instrument.readout()
    at_pixels = mean[*instrument.layout.pixels.T]
    assert PHOTONS * instrument.response.pair(L) == pytest.approx(at_pixels, abs=1e-3 * at_pixels.max())

    random, read = np.random.default_rng(0), readout.gather(mean)
    frames = 100 + random.poisson(read, (300, len(read))) + random.normal(0, 1, (300, len(read)))
    estimates = [readout.estimate(frame) for frame in frames]
    assert np.mean([estimate.status == "ok" for estimate in estimates]) > 0.97
    sigma = sigma_bound(readout.estimator, L, PHOTONS)
    assert np.abs(columns(estimates).mean(axis=0) - L) / sigma == pytest.approx(0, abs=0.3)
    assert columns(estimates).std(axis=0) == pytest.approx(sigma, rel=0.15)

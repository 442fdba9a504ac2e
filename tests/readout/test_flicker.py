"""The SLM's flicker, from fits that a prior has pulled towards zero, and what it does to the beam."""

import numpy as np
import pytest

from qsr_lab.optics.encoding import PhaseCurve
from qsr_lab.optics.geometry import nominal_geometry
from qsr_lab.optics.light_path import clear_path
from qsr_lab.optics.parts.modulator import PhaseModulator
from qsr_lab.optics.single.depth import DepthSeries
from qsr_lab.optics.single.spot_optics import SpotOptics
from qsr_lab.readout.flicker import Flicker

CALIBRATED = 0.03


def watched(depths, noise, seed=0):
    """Each frame's fit is the Gaussian posterior."""
    shown, flicker = CALIBRATED**2 / (CALIBRATED**2 + noise**2), Flicker(CALIBRATED)
    fitted = shown * np.random.default_rng(seed).normal(depths, noise)
    flicker.add(fitted, np.full(len(depths), noise * shown**0.5), np.ones(len(depths)))
    return flicker


@pytest.mark.parametrize("noise", [0.002, 0.02, 0.06])
def test_dim_frames_do_not_hide_flicker(noise):
    depths = np.random.default_rng(1).normal(0.01, 0.035, 20_000)
    variance, error = watched(depths, noise).variance(len(depths))
    assert abs(variance - depths.var()) < 3 * error < 0.2 * depths.var()


def test_one_frame_has_none():
    assert watched(np.array([0.05]), 0.002).variance(1)[0] == pytest.approx(0, abs=1e-12)


def test_the_calibration_stands_in_for_frames_that_say_nothing():
    flicker = watched(np.array([0.05]), 0.002)
    flicker.add(np.zeros(999), np.full(999, np.nan), np.ones(999))
    assert flicker.variance(1000) == pytest.approx((CALIBRATED**2, CALIBRATED**2 / 2), rel=0.01)


def test_flicker_steers_the_beam_where_the_phase_range_has_a_wedge():
    geometry = nominal_geometry((120, 120), (200, 200), pupil_radius_px=50, camera_px_per_unit=8)
    path = clear_path(geometry, PhaseModulator((120, 120), curve=PhaseCurve.linear(8)))
    optics = SpotOptics(path, geometry.origin[None], np.mgrid[-2:3, -2:3].reshape(2, -1).T, np.zeros(3))
    by_depth, levels = DepthSeries(path, optics), path.flat_levels()
    steady, deeper = by_depth.pupils(by_depth.of(levels), {2: 0.01}, np.array([0, 0.04]))[:, 0]
    # Noll 2 is 2x, and a blank panel shows the middle level's phase.
    tilt = path.curve.phases[levels[0, 0]] * 0.02 * 0.04 * optics.u
    assert np.angle((deeper * steady.conj()).sum(axis=0)) == pytest.approx(tilt, abs=1e-4)
    assert tilt.max() > 2e-3

"""The fast diffraction of the response step, against closed forms."""

import numpy as np
import pytest
from scipy.special import j1, jv

from qsr_lab.optics.geometry import nominal_geometry
from qsr_lab.optics.light_path import clear_path
from qsr_lab.optics.parts.modulator import Plate
from qsr_lab.optics.series import basis, exponents_for
from qsr_lab.optics.single.spot_optics import SpotOptics

GEOMETRY = nominal_geometry((220, 220), (400, 400), pupil_radius_px=100, camera_px_per_unit=8)
PATH = clear_path(GEOMETRY, Plate((220, 220)))
CARRIER = np.array([15.0, -5.0])
CENTER = np.rint(GEOMETRY.to_camera([CARRIER])).astype(int)
OFFSETS = np.mgrid[-9:10:3, -9:10:3].reshape(2, -1).T
REACH = np.array([0.8, 0.8, 0.5])


def airy(shifts, amplitude=j1, scale=1.0):
    """Photons in each pixel, averaged over images (n, 2) off the carrier, at `scale` times the wavelength."""
    points, weights = np.polynomial.legendre.leggauss(4)
    within = (points + 1j * points[:, None]).ravel() / 16
    nu = (OFFSETS @ [1j, 1] / 8)[:, None, None] + within[:, None] - np.reshape(shifts, (-1, 2)) @ [1, 1j]
    nu = (nu + CARRIER @ [1, 1j]) / scale - CARRIER @ [1, 1j]
    envelope = (np.sinc((CARRIER[0] + nu.real) / 100) * np.sinc((CARRIER[1] + nu.imag) / 100)) ** 2
    density = envelope * np.pi * (amplitude(2 * np.pi * np.abs(nu)) / (np.pi * np.abs(nu))) ** 2
    return density.mean(axis=2) @ np.outer(weights, weights).ravel() / 4 / (8 * scale) ** 2


def blazed(optics):
    x, y = GEOMETRY.axes()
    disc = np.clip(100 * (1 - np.hypot(x, y[:, None])) + 0.5, 0, 1)
    wave = np.exp(2j * np.pi * (CARRIER[0] * x + CARRIER[1] * y[:, None]))
    return optics.pupils(disc * wave / np.sqrt(np.pi))


def test_the_series_of_a_blaze_is_airys_pattern_opposite_the_source():
    optics, exponents = SpotOptics(PATH, CENTER, OFFSETS, REACH), exponents_for(REACH)
    series = optics.series(blazed(optics)[None], np.ones(1), exponents, REACH)[0]
    for r in np.array([(0, 0, 0), (0.7, -0.3, 0)]):
        assert series @ basis(r / REACH, exponents) == pytest.approx(airy(-r[:2]), abs=1e-5)


def test_a_mode_has_one_photon_and_nijboers_image():
    optics = SpotOptics(PATH, CENTER, OFFSETS, REACH)
    photons = optics.photons(optics.modes(11)[10:], optics.pixel_matrix())[0]
    assert photons == pytest.approx(5 * airy((0, 0), lambda v: jv(5, v)), abs=1e-6)


def test_bandwidth_smears_a_spot_along_its_carrier():
    optics = SpotOptics(PATH.with_part("source", spectrum=0.02**2), CENTER, OFFSETS, REACH)
    smeared = np.mean([airy((0, 0), scale=1 + 0.02 * (k - 24.5) / 50) for k in range(50)], axis=0)
    assert np.abs(smeared - airy((0, 0))).max() > 3e-3
    assert optics.photons(blazed(optics), optics.pixel_matrix())[0] == pytest.approx(smeared, abs=2e-5)


def test_blur_is_the_covariance_of_a_small_spread():
    optics = SpotOptics(PATH.with_part("camera", blur=(4e-4, 1e-4, -2e-4)), CENTER, OFFSETS, REACH)
    spread = airy([(0.02, -0.01), (-0.02, 0.01)])
    assert optics.photons(blazed(optics), optics.pixel_matrix())[0] == pytest.approx(spread, abs=1e-5)


def test_a_halo_does_not_depend_on_how_far_the_source_may_move():
    """Calibration fits it with no reach, and a run uses it with some."""
    veils = []
    for reach in (np.zeros(3), REACH):
        optics = SpotOptics(PATH.with_part("camera", halos=(0, 1)), CENTER, OFFSETS, reach)
        veils.append(optics.photons(blazed(optics), optics.pixel_matrix())[0] - airy((0, 0)))
    assert veils[0] == pytest.approx(veils[1], rel=0.01)
    # A Gaussian of σ = 2.4 at its peak, times the nine tenths of the spot that lie in the window.
    assert veils[0].max() == pytest.approx(0.9 / (2 * np.pi * 2.4**2 * 8**2), rel=0.15)

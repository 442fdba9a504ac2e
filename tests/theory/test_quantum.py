import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsr_lab import InputError, theory


def density_matrix_qfi(x, y, amplitude, l, signs):
    """From the definition: the symmetric logarithmic derivative, in the eigenbasis of ρ."""

    def rho(l):
        phase = 2 * np.pi * (l[0] * x + l[1] * y) + np.pi * l[2] * (x**2 + y**2)
        states = [amplitude * np.exp(-1j * sign * phase) / np.linalg.norm(amplitude) for sign in signs]
        return sum(np.outer(state, state.conj()) for state in states) / len(states)

    values, vectors = np.linalg.eigh(rho(l))
    steps = 1e-5 * np.eye(3)
    slopes = np.array([vectors.conj().T @ (rho(l + h) - rho(l - h)) @ vectors / 2e-5 for h in steps])
    sums = values[:, None] + values
    weights = np.where(sums > 1e-9, 2 / np.maximum(sums, 1e-9), 0)
    return np.einsum("ij,aij,bji->ab", weights, slopes, slopes).real


def polar_points(inner, outer, rings, profile):
    nodes, weights = np.polynomial.legendre.leggauss(rings)
    u = (inner + (outer - inner) * (nodes + 1) / 2)[:, None]
    points = (u * np.exp(2j * np.pi * np.arange(6) / 6)).ravel()
    return points.real, points.imag, np.repeat(profile(u) * np.sqrt(weights[:, None] * u), 6)


def pixel_points(image, radius_px):
    """Three Gauss nodes across each pixel, which is exact for the moments involved."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    down, across = (
        ((np.arange(n) - (n - 1) / 2)[:, None] + nodes / 2).ravel() / radius_px for n in image.shape
    )
    x, y = np.meshgrid(across, down)
    return x.ravel(), y.ravel(), np.kron(image, np.sqrt(np.outer(weights, weights))).ravel()


LOPSIDED = np.array([[0, 1, 2j, 0.5], [0, 1, 0, 1], [0.3, -1, 0, 0]])
APERTURES = {
    "clear": (theory.Clear(), polar_points(0, 1, 6, np.ones_like)),
    "annular": (theory.Annular(0.4), polar_points(0.4, 1, 6, np.ones_like)),
    "gaussian": (theory.Gaussian(0.8), polar_points(0, 1, 12, lambda u: np.exp(-(u**2) / 0.64))),
    "unclipped": (theory.Gaussian(0.5, False), polar_points(0, 2, 24, lambda u: np.exp(-(u**2) / 0.25))),
    "array": (theory.Sampled(LOPSIDED), pixel_points(LOPSIDED, 1.5)),
}


@pytest.mark.parametrize("name", APERTURES)
@pytest.mark.parametrize("signs", [(1, -1), (1,)], ids=["pair", "single"])
@pytest.mark.parametrize("l", [(0.02, -0.03, 0.05), (0.4, 0.1, -0.7)])
def test_qfi_matches_the_density_matrix(name, signs, l):
    aperture, points = APERTURES[name]
    assert theory.qfi(aperture) == pytest.approx(density_matrix_qfi(*points, np.array(l), signs), abs=1e-6)


def test_clear_aperture_has_the_papers_qfi():
    expected = np.array([4, 4, 1 / 3]) * np.pi**2
    assert theory.qfi() == pytest.approx(np.diag(expected), rel=1e-13)
    assert theory.qcrb() == pytest.approx(1 / expected, rel=1e-13)


@given(st.floats(0.01, 100))
def test_unclipped_gaussian_has_its_closed_form(waist):
    expected = np.pi**2 * np.array([4 * waist**2, 4 * waist**2, waist**4])
    assert np.diag(theory.qfi(theory.Gaussian(waist, clipped=False))) == pytest.approx(
        expected, rel=1e-9, abs=0
    )


@given(st.floats(0, 0.999))
def test_annulus_has_its_closed_form(e):
    expected = np.pi**2 * np.array([4 * (1 + e**2), 4 * (1 + e**2), (1 - e**2) ** 2 / 3])
    assert np.diag(theory.qfi(theory.Annular(e))) == pytest.approx(expected, rel=1e-9)


def test_x_runs_along_an_images_columns():
    slit = np.zeros((20, 20))
    slit[9:11] = 1
    assert np.diag(theory.qfi(theory.Sampled(slit)))[:2] == pytest.approx(
        16 * np.pi**2 / 3 * np.array([1, 0.01])
    )


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: theory.Annular(1), "obscuration"),
        (lambda: theory.Gaussian(np.nan), "waist"),
        (lambda: theory.Sampled(np.zeros((4, 4))), "0 everywhere"),
        (lambda: theory.Sampled([[1, np.inf]]), "not finite"),
        (lambda: theory.Sampled(np.ones((4, 4, 3))), "2D array"),
        (lambda: theory.Sampled(np.ones((4, 4)), radius_px=-1), "radius"),
    ],
)
def test_impossible_apertures_are_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import jv

from qsr_lab import InputError, theory
from qsr_lab.optics.zernike import noll_indices

QFI = np.pi**2 * np.array([4, 4, 1 / 3])
separations = st.tuples(*[st.floats(-1.5, 1.5)] * 3)
bases = st.one_of(st.integers(1, 28), st.builds(theory.SineCosine, st.integers(0, 3), st.integers(0, 3)))
apertures = st.sampled_from([theory.Clear(), theory.Annular(0.3), theory.Gaussian(0.7, clipped=False)])


def test_reference_values(shared):
    table = np.loadtxt(shared / "reference" / "zernike4.csv", delimiter=",", skiprows=1)
    assert theory.probabilities(table[:, :3]) == pytest.approx(table[:, 3:7], rel=1e-7)
    assert theory.crb(table[:, :3]) == pytest.approx(table[:, 7:], rel=1e-7)


@pytest.mark.parametrize("lateral", [0.2, 2.5, 45])
def test_all_zernikes_have_nolls_transform_in_focus(lateral):
    angle, k = 0.4, 2 * np.pi * lateral
    expected = [
        (n + 1) * (2 * jv(n + 1, k) / k) ** 2 * (1 + np.sign(m) * np.cos(2 * m * angle))
        for n, m in map(noll_indices, range(1, 232))
    ]
    l = (lateral * np.cos(angle), lateral * np.sin(angle), 0)
    assert np.sqrt(theory.probabilities(l, 231)) == pytest.approx(np.sqrt(expected), abs=1e-12)


@pytest.mark.parametrize("lz", [0.3, 7.7, -49])
def test_piston_is_a_sinc_on_axis(lz):
    assert theory.probabilities((0, 0, lz))[0] == pytest.approx(np.sinc(lz / 2) ** 2, rel=1e-10)


def test_sine_cosine_mode_matches_adaptive_quadrature():
    basis, (lx, ly, lz) = theory.SineCosine(3, 2), (0.3, 0.2, 0.4)

    def integrand(v):
        return (
            np.sin(6 * np.pi * v)
            * jv(1, 2 * np.pi * np.hypot(lx, ly) * v**0.5)
            * np.exp(-1j * np.pi * lz * v)
        )

    expected = abs(2 * np.cos(np.arctan2(ly, lx)) * quad(integrand, 0, 1, complex_func=True)[0]) ** 2
    assert theory.probabilities((lx, ly, lz), basis)[basis.names.index("SC(3,1)")] == pytest.approx(expected)


@given(separations, bases, apertures)
def test_probabilities_sum_to_one_and_ignore_the_overall_sign(l, modes, aperture):
    p = theory.probabilities(l, modes, aperture=aperture)
    assert p.sum() + theory.unmeasured_probability(l, modes, aperture=aperture) == pytest.approx(1, abs=1e-12)
    assert theory.probabilities(np.negative(l), modes, aperture=aperture) == pytest.approx(p, abs=1e-12)


@given(separations, bases, apertures, st.floats(0.01, 1))
def test_information_is_ordered(l, modes, aperture, efficiency):
    """Quantum limit ≥ lossless ≥ lossy ≥ lossy with an unknown flux ≥ 0."""
    chain = [
        theory.qfi(aperture),
        theory.fisher(l, modes, aperture=aperture),
        theory.fisher(l, modes, aperture=aperture, efficiency=efficiency),
        theory.fisher(l, modes, aperture=aperture, efficiency=efficiency, photons_known=False),
        np.zeros((3, 3)),
    ]
    assert np.linalg.eigvalsh(-np.diff(chain, axis=0)).min() > -1e-9


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize(
    ("modes", "aperture", "efficiency"),
    [
        (4, theory.Clear(), 0.3),
        (11, theory.Annular(0.4), 1),
        (theory.SineCosine(2, 1), theory.Gaussian(1), 0.9),
    ],
)
def test_fisher_matches_finite_differences(modes, aperture, efficiency, known):
    l, sorter = np.array([0.12, -0.2, 0.3]), {"aperture": aperture, "efficiency": efficiency}
    p = theory.probabilities(l, modes, **sorter)
    ahead, behind = (theory.probabilities(l + step * np.eye(3), modes, **sorter) for step in (1e-6, -1e-6))
    slopes = (ahead - behind) / 2e-6
    total = np.outer(slopes.sum(axis=1), slopes.sum(axis=1))
    expected = slopes / p @ slopes.T + (total / (1 - p.sum()) if known else -total / p.sum())
    assert theory.fisher(l, modes, **sorter, photons_known=known) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("l", "axes"), [((0.2, 0.1, 0), [0, 1]), ((0, 0, 0.3), [2])], ids=["lateral", "axial"]
)
def test_sine_cosine_basis_approaches_the_qfi_in_the_papers_special_cases(l, axes):
    max_n = 6 if l[0] else 0
    shares = np.array([np.diag(theory.fisher(l, theory.SineCosine(m, max_n))) / QFI for m in (1, 5, 100)])[
        :, axes
    ]
    assert (np.diff(shares, axis=0) > 0).all()
    assert ((shares[-1] > 0.999) & (shares[-1] <= 1)).all()


def test_sine_cosine_modes_alone_converge_slowly():
    # With next to nothing detected, the unmeasured channel tells nothing.
    shares = [theory.fisher((0, 0, 0.3), theory.SineCosine(m, 0), efficiency=1e-9)[2, 2] for m in (1, 5, 100)]
    assert 1e9 * np.array(shares) / QFI[2] == pytest.approx([0.679, 0.912, 0.995], abs=1e-3)


@pytest.mark.parametrize("size", [0, 1e-300, 1e-30, 1e-9, 1e-5])
@pytest.mark.parametrize("modes", [4, 37])
def test_zernikes_reach_the_quantum_bound_at_zero(size, modes):
    assert theory.crb(size * np.array([1, -2, 3]), modes) == pytest.approx(1 / QFI, rel=1e-7)


@pytest.mark.parametrize("size", [1e-5, 1e-9, 1e-30])
def test_tiny_probabilities_keep_their_digits(size):
    # The leading terms: astigmatism for the rest, and Bessel's series for defocus.
    assert theory.unmeasured_probability((size, 0, 0)) / (np.pi * size) ** 4 == pytest.approx(1 / 6)
    assert theory.probabilities((size, 0, 0))[3] / (np.pi * size) ** 4 == pytest.approx(1 / 12)


@pytest.mark.parametrize("l", [(0, 0.1, 0.2), (1e-13, 0.1, 0.2), (0, 0, 0.2), (0.1, 0.1, 0.2), (0, 0, 2)])
@pytest.mark.parametrize("modes", [4, 6])
def test_fisher_is_continuous_where_a_mode_is_dark(l, modes):
    nearby = np.add(l, [1e-7, 2e-7, 1e-7])
    assert theory.fisher(l, modes) == pytest.approx(theory.fisher(nearby, modes), abs=1e-4)


@pytest.mark.parametrize(
    ("l", "modes", "bounded"),
    [
        ((0.1, 0.05, 0), 4, [True, True, False]),
        ((1e-8, 0, 0), 4, [True, True, False]),
        ((0.1, 0, 0), 231, [True, True, False]),
        ((0.1, 0.05, 1e-6), 4, [True, True, True]),
        ((0, 0, 0.1), 1, [False, False, True]),
        ((0.1, 0.1, 0.1), 2, [False, False, False]),
        ((0, 0, 0), 2, [True, False, False]),
        ((0, 0, 0), 3, [True, True, True]),
    ],
)
def test_only_unbounded_axes_are_infinite(l, modes, bounded):
    assert np.isfinite(theory.crb(l, modes)).tolist() == bounded


def test_axial_bound_ignores_the_lateral_direction():
    assert np.ptp(theory.crb([(0.25, 0, 0.1), (0.15, 0.2, 0.1), (0, -0.25, 0.1)])[:, 2]) < 1e-9


def test_gaussian_piston_has_its_closed_form():
    expected = 2 * 0.8**2 * np.tanh(0.5 / 0.8**2)
    assert theory.probabilities((0, 0, 0), aperture=theory.Gaussian(0.8))[0] == pytest.approx(expected)


def test_image_of_an_annulus_behaves_like_one():
    x, y = np.meshgrid(*[(np.arange(400) - 199.5) / 200] * 2)
    ring, l = theory.Annular(0.4), (0.1, 0.2, 0.3)
    image = theory.Sampled(ring.amplitude(x, y))
    assert theory.probabilities(l, aperture=image) == pytest.approx(
        theory.probabilities(l, aperture=ring), abs=2e-3
    )
    assert theory.crb(l, aperture=image) == pytest.approx(theory.crb(l, aperture=ring), rel=0.02)


def test_a_pupil_tilt_acts_as_a_shift_of_both_sources():
    x, y = np.meshgrid(*[(np.arange(400) - 199.5) / 200] * 2)
    tilted = theory.Sampled((np.hypot(x, y) < 1) * np.exp(-2j * np.pi * 0.1 * x))
    expected = theory.probabilities([(0.25, 0, 0), (-0.05, 0, 0)]).mean(axis=0)
    assert theory.probabilities((0.15, 0, 0), aperture=tilted) == pytest.approx(expected, abs=2e-3)


def test_a_pinhole_too_fine_for_the_grid_is_refused():
    image = np.zeros((2000, 2000), bool)
    image[500, 700] = True
    with pytest.raises(InputError, match="too fine"):
        theory.probabilities((0, 0, 0), aperture=theory.Sampled(image))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"l": (np.nan, 0, 0)}, "component nan"),
        ({"l": (0, 0, -1e9)}, "-50 to 50"),
        ({"l": (0.1, 0.1)}, "shape"),
        ({"l": "abc"}, "numbers"),
        ({"modes": 0}, "1 to 231"),
        ({"modes": 4.5}, "whole number"),
        ({"efficiency": 80}, "fraction"),
    ],
)
def test_bad_arguments_are_named(arguments, words):
    with pytest.raises(InputError, match=words):
        theory.crb(**{"l": (0.1, 0.1, 0.1), **arguments})

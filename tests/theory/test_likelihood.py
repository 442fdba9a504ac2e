import itertools

import numpy as np
import pytest
from scipy.stats import binom, multinomial

from qsr_lab import InputError, theory

L = (0.2, 0.1, 0.5)


def test_matches_scipys_multinomial():
    p, counts = theory.probabilities(L), [500, 260, 60, 90]
    assert theory.log_likelihood(counts, L, 1000) == pytest.approx(
        multinomial.logpmf([*counts, 90], 1000, [*p, 1 - p.sum()])
    )
    assert theory.log_likelihood(counts, L) == pytest.approx(multinomial.logpmf(counts, 910, p / p.sum()))


def test_efficiency_is_sorting_followed_by_random_loss():
    p, detected = theory.probabilities(L, 2), [2, 1]
    expected = sum(
        multinomial.pmf([a, b, 6 - a - b], 6, [*p, 1 - p.sum()]) * binom.pmf(detected, [a, b], 0.6).prod()
        for a, b in itertools.product(range(7), repeat=2)
        if a + b <= 6
    )
    assert np.exp(theory.log_likelihood(detected, L, 6, 2, efficiency=0.6)) == pytest.approx(expected)


def test_dark_channels_allow_only_zero_counts():
    values = theory.log_likelihood([[10, 0, 0, 0], [9, 1, 0, 0], [9, 0, 0, 0]], (0, 0, 0), 10)
    assert values == pytest.approx([0, -np.inf, -np.inf])


def test_score_of_simulated_counts_has_the_fisher_matrix_as_its_covariance():
    counts = theory.simulate_counts(L, 1000, 40_000, efficiency=0.7, seed=0)
    ahead, behind = (
        theory.log_likelihood(counts[:, None], L + step * np.eye(3), 1000, efficiency=0.7)
        for step in (1e-5, -1e-5)
    )
    observed, expected = np.cov((ahead - behind).T / 2e-5) / 1000, theory.fisher(L, efficiency=0.7)
    assert np.linalg.eigvals(np.linalg.solve(expected, observed)) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("counts", "photons", "words"),
    [
        ([5, 5, 5, 5], 19, "no less than the sum"),
        ([5, -1, 5, 5], None, "negative"),
        ([5, 5, 5], None, "each of the 4 modes"),
        ([[5, 5, 5, 5]] * 2, [30, 30, 30], "differ in length"),
    ],
)
def test_impossible_counts_are_refused(counts, photons, words):
    with pytest.raises(InputError, match=words):
        theory.log_likelihood(counts, L, photons)

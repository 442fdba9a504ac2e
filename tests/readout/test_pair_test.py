"""The p-value for one source against two, and the swing of a run."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from qsr_lab.estimation.measurement import Measurement
from qsr_lab.estimation.pair_test import pair_test, tail_of_largest
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.scene import Scene
from qsr_lab.estimation.systematic import Systematic
from qsr_lab.optics.series import from_monomials
from qsr_lab.readout.swing import Swing

LEAK, SLOPE = 1e-3, 10.0


def sorter(limits=(0.3, 0.3, 0.3)):
    """A bright channel, and one for each axis that holds LEAK + SLOPE r² of the light."""
    exponents = np.vstack([np.zeros(3, dtype=int), 2 * np.eye(3, dtype=int)])
    powers = np.vstack([[1, -SLOPE, -SLOPE, -SLOPE], np.column_stack([np.full(3, LEAK), SLOPE * np.eye(3)])])
    response = Response(powers @ from_monomials(exponents), exponents, np.ones(3))
    return Measurement(response, Scene.within(limits), np.ones(4), np.zeros(4))


@pytest.mark.parametrize("statistic", [-0.5, 1.0, 2.5, 5.0])
def test_the_largest_of_independent_normals(statistic):
    assert tail_of_largest(np.eye(1), statistic) == pytest.approx(stats.norm.sf(statistic))
    assert tail_of_largest(np.eye(3), statistic) == pytest.approx(1 - stats.norm.cdf(statistic) ** 3, rel=0.1)


@pytest.mark.parametrize("count", [0, 3, 6, 9])
def test_a_few_photons_in_the_dark_channel_have_the_binomial_tail(count):
    found = pair_test(sorter((0.3, 0, 0)), np.array([2000.0, count, 2, 2])).p_value
    binomial = stats.binom(2004 + count, LEAK / (1 + 3 * LEAK))
    assert binomial.sf(count) <= found <= binomial.sf(count - 1)


@pytest.mark.slow
@pytest.mark.parametrize("floor", [0.0, 1e-5])
def test_one_source_gives_uniform_p_values_and_a_pair_is_found_as_often_as_stated(floor):
    measurement, random = replace(sorter(), systematic=Systematic((floor,) * 3)), np.random.default_rng(0)

    def p_values(l):
        mean = measurement.response.pair(np.array(l))
        errors = np.pad(SLOPE * floor * random.standard_normal((300, 3)), ((0, 0), (1, 0)))
        return np.array(
            [pair_test(measurement, counts).p_value for counts in random.poisson(1e5 * (mean + errors))]
        )

    assert stats.kstest(p_values((0, 0, 0)), "uniform").pvalue > 0.01
    power = pair_test(measurement, 1e5 * measurement.response.pair(np.array([0.005, 0, 0]))).power(0.05)
    assert 0.3 < power < 0.8 and (p_values((0.005, 0, 0)) < 0.05).mean() == pytest.approx(power, abs=0.08)


@pytest.mark.parametrize(("amplitude", "period"), [(0, 100), (0.006, 300), (0.05, 3.3)])
def test_a_swing_is_measured_even_below_the_noise(amplitude, period):
    truth = 0.1 + amplitude * np.sin(2 * np.pi * np.arange(6000) / period)
    swing, read = Swing(), np.random.default_rng(0).normal(truth[:, None], 0.01, (6000, 3))
    for part in np.array_split(read, 7):
        swing.add(part, np.full(part.shape, 0.01))
    assert swing.variance(np.zeros(3)) == pytest.approx([amplitude**2 / 2] * 3, rel=0.25)

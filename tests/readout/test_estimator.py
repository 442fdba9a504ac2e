import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.optimize import minimize

import qsr_lab
from benches import Trials, columns, write_bench
from qsr_lab.estimation.fits import FIT, SIGNS
from qsr_lab.estimation.ideal import RANGE, sorter_response
from qsr_lab.estimation.response import select_values
from qsr_lab.instrument.scene import LIMITS


@pytest.fixture(scope="module")
def trials(tmp_path_factory):
    return Trials(write_bench(tmp_path_factory.mktemp("bench")))


def within(limits, least=0.0):
    return st.tuples(*(st.floats(least, 0.97 * limit) for limit in limits))


@given(within(RANGE), st.booleans())
@example((0.0, 0.336, 0.0), False)
def test_exact_counts_give_back_the_pair_or_a_status(l, knows_photons):
    found = qsr_lab.estimate(1e10 * sorter_response().source(l)[:4].clip(0), 1e10 if knows_photons else None)
    if found.status[0] == "ok":
        assert [found.lx[0], found.ly[0], found.lz[0]] == pytest.approx(l, abs=1e-4)
    else:
        assert not knows_photons and np.hypot(*l[:2]) > 0.35 and l[2] > 0.5


@given(within(LIMITS, 0.02))
def test_the_analytic_gradient_is_the_slope(trials, r):
    response, step = trials.setup.readout.estimator.response, 1e-6
    slopes = [response.source(r + move) - response.source(r - move) for move in step * np.eye(3)]
    assert response.gradient(r) == pytest.approx(np.transpose(slopes) / (2 * step), abs=1e-9)


@pytest.mark.parametrize("l", [(0.025, 0.025, 0.025), (0, 0, 0), (0.1, 0, 0.02)])
@pytest.mark.slow
def test_intervals_are_honest_at_and_near_zero(trials, l):
    estimates = trials.estimates(l, 300)
    assert {estimate.status for estimate in estimates} == {"ok"}
    error, sigma = np.abs(columns(estimates) - l), columns(estimates, "sigma_")
    low, high = np.array([estimate[8:14] for estimate in estimates]).reshape(-1, 2, 3).transpose(1, 0, 2)
    # Three binomial σ below 95% and 68%.
    assert ((low <= l) & (l <= high)).mean(axis=0).min() > 0.915
    assert (error <= sigma).mean(axis=0).min() > 0.6
    assert (sigma.mean(axis=0) < 2.5 * np.sqrt((error**2).mean(axis=0))).all()


@pytest.mark.parametrize(
    "l", [(0.4, 0, 0), (0.1, 0.1, 0.7), (0.95, 0, 0), (0, 0, 2.86), (0.36, 0.395, 1.15), (3, 2, 1)]
)
def test_a_pair_out_of_range_gets_no_numbers(trials, l):
    """At some of these the four channels alone read like a small pair."""
    for estimate in trials.estimates(l, 5):
        assert estimate.status in ("out_of_range", "poor_fit") and np.isnan(estimate[2:14]).all()


def test_a_drifted_centroid_is_not_read_as_separation(trials):
    assert {estimate.status for estimate in trials.estimates((0.05, 0.04, 0.15), 5, (0.03, 0, 0))} == {
        "poor_fit"
    }


@pytest.mark.parametrize(("photons", "status"), [(0, "no_light"), (3e8, "saturated")])
def test_too_little_or_too_much_light(tmp_path, photons, status):
    truth = {"photons_per_ms": photons, "background_e_per_ms": 20}
    estimates = Trials(write_bench(tmp_path, simulation=truth)).estimates((0.08, 0.05, 0.15), 30)
    assert {estimate.status for estimate in estimates} == {status} and np.isnan(columns(estimates)).all()


@pytest.mark.parametrize(
    ("camera", "truth"),
    [
        ({"read_noise_e": 12}, {"background_e_per_ms": 30}),
        ({"excess_noise_factor": 1.41}, {}),
        ({}, {"brightness_ratio": 1.03}),
    ],
)
@pytest.mark.slow
def test_sigma_is_the_scatter_with_any_kind_of_noise(tmp_path, camera, truth):
    l = (0.08, 0.05, 0.2)
    bench = write_bench(tmp_path, camera=camera, simulation=truth | {"photons_per_ms": 3e6})
    estimates = Trials(bench).estimates(l, 400)
    scatter = columns(estimates).std(axis=0)
    assert scatter == pytest.approx(columns(estimates, "sigma_").mean(axis=0), rel=0.15)
    assert (np.abs(columns(estimates).mean(axis=0) - l) < 0.4 * scatter).all()


@pytest.mark.slow
def test_the_fit_with_signs_and_centroid_is_the_global_maximum(tmp_path):
    options = {"hologram": {"design": "signed"}, "readout": {"track_centroid": True}}
    trials, random = Trials(write_bench(tmp_path, **options)), np.random.default_rng(0)
    readout = trials.setup.readout
    estimator, fitted = readout.estimator, readout.estimator.fitted
    response, noise = select_values(estimator.response, fitted), estimator.read_variance[fitted]

    for l in random.uniform(-0.9, 0.9, (4, 3)) * LIMITS:
        values = readout.values(next(trials.frames(l, 1, (0.04, -0.02, 0))))[: -len(readout.labels)]
        counts = values[fitted] + noise

        def cost(p, counts=counts):
            mean = 3e8 * p[5] * response.pair(p[:3], (*p[3:5], 0)) + p[6] * estimator.pixels[fitted] + noise
            return np.sum(mean - counts - counts * np.log(np.abs(mean) / counts))

        (out,) = estimator.fit_one(values).view(FIT)
        ours, flux = [*out["l"], *out["centroid"][:2]], out["flux"] / 3e8
        bounds = [(-limit, limit) for limit in (*LIMITS, 0.13, 0.13)] + [(0.5, 2), (0, 10)]
        starts = [[*(0.5 * signs * LIMITS), 0, 0, 1, 2] for signs in SIGNS[::2]]
        best = min(minimize(cost, start, bounds=bounds).fun for start in starts)
        assert cost([*ours, flux, out["background_e"]]) < best + 1e-3


def test_batches_on_all_cores_equal_single_fits():
    counts = np.random.default_rng(0).multinomial(10**4, sorter_response().source((0.05, 0.01, 0.1)), 5000)[
        :, :4
    ]
    batch = qsr_lab.estimate(counts)
    for row in (0, 2048, 4999):
        assert qsr_lab.estimate(counts[row]).sigma_ly[0] == batch.sigma_ly[row]


@pytest.mark.parametrize(
    ("counts", "photons", "words"),
    [
        ([[1, 2, 3]], None, "shape"),
        ([[9, -1, 0, 0]], None, "Z2"),
        ([[9, 1, np.nan, 0]], None, "Z3"),
        ([[0.9, 0.05, 0.03, 0.01]], None, "probabilities"),
        ([[90, 9, 2, 1]], 100, "more than"),
        ([[90, 9, 2, 1]], 0, "above 0"),
    ],
)
def test_bad_counts_are_named(counts, photons, words):
    with pytest.raises(qsr_lab.InputError, match=words):
        qsr_lab.estimate(counts, photons)

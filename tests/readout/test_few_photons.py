"""Dim and dark frames, and held axes, on flawless benches."""

import numpy as np
import pytest

import qsr_lab
from benches import Trials, columns, write_bench
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.scene import Scene
from qsr_lab.estimation.statuses import NO_LIGHT
from qsr_lab.instrument.scene import LIMITS
from qsr_lab.optics.series import chebyshev_fit

pytestmark = pytest.mark.slow

CAMERAS = {
    "emccd": {
        "excess_noise_factor": 1.41,
        "clock_induced_e": 0.005,
        "gain_adu_per_e": 40,
        "read_noise_e": 0.15,
    },
    "scmos": {"gain_adu_per_e": 9, "read_noise_e": 0.3},
    "plain": {"gain_adu_per_e": 2, "read_noise_e": 1.4},
}


def plain_camera(folder, camera, photons, **changes):
    sections = {
        "hologram": {"design": "direct"},
        "camera": CAMERAS[camera] | {"offset_adu": 500},
        "simulation": {"photons_per_ms": photons / 10, "background_e_per_ms": 1e-4},
    }
    return Trials(write_bench(folder, **sections | changes))


@pytest.mark.parametrize(("camera", "photons"), [("emccd", 100), ("scmos", 100), ("plain", 300)])
def test_dim_frames_give_honest_estimates_and_dark_ones_none(tmp_path, camera, photons):
    trials, l = plain_camera(tmp_path, camera, photons, sources={"axes": "x"}), (0.2, 0, 0)
    estimates = [estimate for estimate in trials.estimates(l, 300) if np.isfinite(estimate.lx)]
    assert len(estimates) >= 295
    assert 0.915 < np.mean([estimate.lx_low <= l[0] <= estimate.lx_high for estimate in estimates]) < 0.99
    promised = qsr_lab.budget(tmp_path / "bench.toml", l).current.sigma[0]
    assert columns(estimates)[:, 0].std() == pytest.approx(promised, rel=0.25)
    trials.simulated.change(photons_per_ms=0)
    assert sum(estimate.status != "no_light" for estimate in trials.estimates(l, 300)) < 3


@pytest.mark.parametrize(("photons", "is_reached"), [(100, False), (3000, True)])
def test_the_budget_promises_no_sigma_near_zero(tmp_path, photons, is_reached):
    trials, l = plain_camera(tmp_path, "emccd", photons, sources={"axes": "x"}), (0.1, 0, 0)
    budget = qsr_lab.budget(tmp_path / "bench.toml", l)
    assert budget.current.is_sigma_reached is is_reached
    if is_reached:
        scatter = columns(trials.estimates(l, 300))[:, 0].std()
        assert scatter == pytest.approx(budget.current.sigma[0], rel=0.15)
    else:
        assert "Only a guide" in budget.text()


def test_an_axis_that_is_not_measured_takes_nothing_from_the_others(tmp_path):
    estimates = plain_camera(tmp_path, "plain", 300).estimates((0.2, 0.05, 0.2), 40)
    dim = [estimate for estimate in estimates if estimate.status == "low_light"]
    assert len(dim) > 5 and {estimate.status for estimate in estimates} == {"ok", "low_light"}
    for estimate in dim:
        assert (estimate.lz_low, estimate.lz_high) == (0, pytest.approx(LIMITS[2]))
        assert estimate.lx == pytest.approx(0.2, abs=0.12) and estimate.sigma_lx < 0.06


def test_the_interval_covers_two_places_that_fit_alike():
    """The second channel's share rises and falls again, and the third hardly tells 0.25 from 0.75."""
    nodes, to_series = chebyshev_fit(24)
    second, third = 0.8 * np.sin(np.pi * nodes) ** 2, 0.004 * nodes**2
    series = np.array([1 - second - third, second, third]) @ to_series.T
    response = Response(series, np.outer(np.arange(24), [1, 0, 0]), np.ones(3))
    estimator = Estimator(response, Scene.within((1, 0, 0)), np.zeros(3), np.zeros(3), tolerance=0)
    for l in (0.25, 0.75):
        fits = estimator.fit(np.random.default_rng(0).poisson(100 * response.source((l, 0, 0)), (400, 3)))
        assert ((fits["low"][:, 0] <= l) & (l <= fits["high"][:, 0])).mean() > 0.93
    assert estimator.fit(np.zeros((1, 3)))["status"] == NO_LIGHT


def test_held_axes_read_zero_and_need_no_modes(tmp_path):
    with pytest.raises(qsr_lab.InputError, match="axes"):
        Trials(write_bench(tmp_path, hologram={"modes": [1, 2]}))
    sections = {"hologram": {"modes": [1, 2]}, "simulation": {"photons_per_ms": 3e6}}
    trials = Trials(write_bench(tmp_path, **sections, sources={"axes": "x"}))
    for estimate in trials.estimates((0.05, 0, 0), 10):
        assert estimate.status == "ok" and abs(estimate.lx - 0.05) < 4 * estimate.sigma_lx < 0.005
        for name in ("l{}", "sigma_l{}", "l{}_low", "l{}_high"):
            assert getattr(estimate, name.format("y")) == getattr(estimate, name.format("z")) == 0


def test_a_held_axis_has_no_sign(tmp_path):
    trials = Trials(write_bench(tmp_path, hologram={"design": "signed"}, sources={"axes": "xz"}))
    assert {estimate.signs for estimate in trials.estimates((0.08, 0, -0.15), 5)} == {"+0-"}

"""The scatter of a table's rows against their noise model."""

import numpy as np
import pandas as pd
import pytest
import tifffile

from count_trials import alarms, clean_table
from qsr_lab import QsrWarning, estimate, theory
from qsr_lab.estimation.scatter import scatter_factor
from scan_sorters import line_camera, plus_minus


@pytest.mark.parametrize("gain", [0.003, 0.25, 4.1, 100.1])
@pytest.mark.parametrize("shares", [[0.8, 0.1, 0.03, 0.02], plus_minus(0.3), line_camera(0.2)], ids=len)
def test_the_factor_is_the_values_unit(shares, gain):
    counts = np.random.default_rng(0).poisson(1e4 * np.array(shares), (400, len(shares)))
    assert scatter_factor(gain * counts) == pytest.approx(gain, rel=0.2)


def test_an_emccds_excess_noise_shows_under_a_flickering_source():
    random = np.random.default_rng(0)
    photons = random.poisson(1e3 * random.normal(1, 0.1, (200, 1)) * line_camera(0.2))
    assert scatter_factor(random.gamma(photons)) == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize(
    "spoil, words",
    [
        (lambda counts: 4.1 * counts, r"with [34]\.\d times the variance.*ADU"),
        (lambda counts: counts.cumsum(axis=0), "running totals"),
        (lambda counts: 16 * counts[:4], "multiple of 16"),
    ],
)
def test_estimate_names_the_likely_causes(spoil, words):
    with pytest.warns(QsrWarning, match=words):
        estimate(spoil(theory.simulate_counts((0.1, 0.05, 0.2), 10**5, 200, seed=0)))


@pytest.mark.slow
def test_clean_tables_raise_no_alarm():
    assert not [seed for seed in range(300) if alarms(*clean_table(np.random.default_rng(seed)))]


def test_real_files_raise_no_alarm(shared):
    for path in (shared / "data/sorter").glob("*.csv"):
        assert not alarms(pd.read_csv(path)[["minus", "plus"]].to_numpy(), 0)
    frames = (np.load(shared / "data/sorter/direct_dark.npz")["adu"] - 200.0) * 0.11
    assert not alarms(frames, 0.53**2)
    planes = tifffile.imread(next((shared / "data/psf").glob("*.tif")))[:, 112:145, 115:148] - 248.0
    assert not alarms(planes.reshape(25, -1), 16**2)

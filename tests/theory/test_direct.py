"""The plain camera's bound and real objectives, against independent quadratures and closed forms."""

import json

import numpy as np
import pytest

from benches import write_bench
from qsr_lab import theory
from qsr_lab.app.cli import main
from scan_trials import airy_pair_bound, defocused_pair_bound


@pytest.fixture
def bound(capsys):
    def run(arguments, *more):
        assert main(["bound", *arguments.split(), *map(str, more), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize("l", [0.005, 0.025, 0.1, 0.3, 1])
def test_a_clear_pupil(bound, l):
    assert bound(f"{l} 0 0 --axes x")["direct_crb"] == pytest.approx([airy_pair_bound(l), 0, 0], rel=0.015)
    assert bound(f"0 0 {l} --axes z")["direct_crb"][2] == pytest.approx(defocused_pair_bound(l), rel=0.015)


@pytest.mark.parametrize("waist", [0.1, 1, 3])
def test_a_gaussian_image_has_rayleighs_curse(bound, waist):
    """For an image of RMS width σ and a close pair, the information on l is 2 l² / σ⁴."""
    sigma = 1 / (2 * np.pi * waist)
    found = bound(f"{sigma / 20} 0 0 --axes x --aperture gaussian --unclipped --waist {waist}")
    assert found["direct_crb"][0] == pytest.approx(sigma**2 * 20**2 / 2, rel=0.015)


def test_one_source_has_no_bound(bound):
    assert bound("0 0 0")["direct_crb"] == [None] * 3


def test_a_known_direction_lowers_the_bounds(bound, capsys):
    free, known = bound("0.1 0 0.2 --unknown-photons"), bound("0.1 0 0.2 --unknown-photons --axes xz")
    assert known["crb"][1] == known["qcrb"][1] == 0
    assert known["crb"][0] == pytest.approx(np.linalg.inv(np.array(free["fisher"])[::2, ::2])[0, 0])
    assert main(["bound", "0.1", "0", "0.2", "--axes", "x"]) == 1
    assert "holds lz at 0" in capsys.readouterr().err


def test_an_oil_objective_has_the_closed_form_of_its_quantum_bound(bound, tmp_path):
    """The sine condition spreads the light evenly in cos θ, and the defocus is linear in that."""
    sine = 1.4 / 1.518
    cosine = np.sqrt(1 - sine**2)
    lateral = 8 * np.pi**2 * (1 - (1 + cosine + cosine**2) / 3) / sine**2
    axial = 4 * (2 * np.pi / sine**2) ** 2 * (1 - cosine) ** 2 / 12
    found = bound("0.1 0 0.2 --numerical-aperture 1.4 --refractive-index 1.518")
    assert np.diag(found["qfi"]) == pytest.approx([lateral, lateral, axial], rel=1e-6)
    oil = {"numerical_aperture": 1.4, "refractive_index": 1.518}
    path = write_bench(tmp_path, optics=oil, sources={"axes": "xz"})
    assert bound("0.1 0 0.2", "--bench", path)["qcrb"] == pytest.approx([1 / lateral, 0, 1 / axial])


def test_dipoles_agree_with_sums_over_a_plain_grid():
    sine, l = 0.9, np.array([0.1, -0.06, 0.2])
    x, y = np.mgrid[-1:1:401j, -1:1:401j].reshape(2, -1)
    x, y = x[x**2 + y**2 < 1], y[x**2 + y**2 < 1]
    cosine, phi = np.sqrt(1 - sine**2 * (x**2 + y**2)), np.arctan2(y, x) - np.pi / 6
    fields = [
        1 + (cosine - 1) * np.cos(phi) ** 2,
        (cosine - 1) * np.sin(phi) * np.cos(phi),
        -np.sqrt(1 - cosine**2) * np.cos(phi),
    ] / np.sqrt(cosine)
    slopes = 2 * np.pi * np.array([x, y, (1 - cosine) / sine**2])
    modes = np.array([x**0, 2 * x, 2 * y, 3**0.5 * (2 * (x**2 + y**2) - 1)]) / np.sqrt(len(x))

    def chances(l):
        both = [fields * np.exp(side * 1j * l @ slopes) @ modes.T for side in (1, -1)]
        return (np.abs(both) ** 2).sum(axis=(0, 1)) / (2 * (fields**2).sum())

    objective = theory.Objective(sine, emitter="isotropic", polarisation_deg=30)
    assert theory.probabilities(l, aperture=objective) == pytest.approx(chances(l), rel=0.01)
    changes = np.array([(chances(l + step) - chances(l - step)) / 2e-5 for step in 1e-5 * np.eye(3)])
    fisher = changes / chances(l) @ changes.T + np.outer(*[changes.sum(axis=1)] * 2) / (1 - chances(l).sum())
    assert theory.fisher(l, aperture=objective) == pytest.approx(fisher, rel=0.02, abs=0.02)
    qfi = 4 * np.cov(slopes, aweights=(fields**2).sum(axis=0), ddof=0)
    assert theory.qfi(objective) == pytest.approx(qfi, rel=0.005, abs=0.01)

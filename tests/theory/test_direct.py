"""The plain camera's bound, against one-dimensional quadratures and closed forms."""

import json

import numpy as np
import pytest

from qsr_lab.app.cli import main
from scan_trials import airy_pair_bound, defocused_pair_bound


@pytest.fixture
def bound(capsys):
    def run(arguments):
        assert main(["bound", *arguments.split(), "--json"]) == 0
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

"""Where a sorter measures best, against a sorter whose dark place is known."""

import numpy as np
import pytest

from qsr_calibration.steps.response.aim import AIM_REACH, best_aim
from qsr_lab import Response


@pytest.mark.slow
@pytest.mark.parametrize("dark_place", [(0, 0), (0.012, -0.007)])
def test_the_aim_is_where_the_dark_modes_are_darkest(dark_place):
    def modes(r):
        """A Gaussian's first modes, and the four quadrants of a little of its light."""
        x, y = np.pi * (r[:2] - dark_place)
        quadrants = [0.1 * (1 + 0.2 * a * x) * (1 + 0.2 * b * y) for a in (-1, 1) for b in (-1, 1)]
        return np.array([1 - x * x - y * y, x * x, y * y, *quadrants])

    aim = best_aim(Response.from_function(modes, AIM_REACH[:2]), np.array([True, True, False]), 1e6, 2.0)
    assert aim == pytest.approx(dark_place, abs=0.002)

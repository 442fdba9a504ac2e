import hcipy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsr_lab.optics.zernike import MAX_NOLL, mode_on_grid, noll_indices, zernike


@pytest.mark.parametrize("j", [1, 2, 3, 4, 5, 6, 7, 8, 11, 15, 22, 36])
def test_modes_match_hcipy(j):
    grid = hcipy.make_pupil_grid(32, 1.4)
    assert zernike(j, grid.x, grid.y) == pytest.approx(np.array(hcipy.zernike_noll(j, 2, grid)), abs=1e-10)


@given(st.integers(1, MAX_NOLL))
def test_the_grid_form_is_the_same_mode(j):
    x, y = np.linspace(-0.7, 0.7, 9), np.linspace(-0.6, 0.7, 7)
    assert noll_indices(j) == hcipy.noll_to_zernike(j)
    assert mode_on_grid({j: 2.0}, x, y) == pytest.approx(2 * zernike(j, x, y[:, None]), abs=1e-7)

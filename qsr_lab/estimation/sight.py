"""What a response can see: which changes of sign show in its values."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import SIGNS
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.scene import Scene

_PROBE = np.array([0.32, 0.25, 0.4])
"""Of the range on each axis."""
_FAR = 0.9
"""Near focus, a sign shows faintly in the spots' tails, which must not be relied on."""
_MARGIN = 60
"""A sign is seen if it changes the light this many times more than the response's own error could."""


def blind_flips(response: Response, scene: Scene, field_error: float) -> Array:
    """For each flip of l's signs, whether an equal pair looks the same after it."""
    images = response.pair(_PROBE * scene.l_limits * SIGNS, scene.middle)
    return _is_blind(images[0], images, response.source(scene.middle), field_error)


def blind_axes(response: Response, scene: Scene, field_error: float) -> Array:
    """For each free axis of the centroid, whether one source looks the same on either side of its middle."""
    moves = np.diag(_FAR * np.maximum(scene.centroid_limits, scene.l_limits))
    here, there = response.source(scene.middle + np.array([moves, -moves]))
    return _is_blind(here, there, response.source(scene.middle), field_error) & (scene.centroid_limits > 0)


def _is_blind(here: Array, there: Array, at_zero: Array, field_error: float) -> Array:
    def distance(first: Array, second: Array) -> Array:
        return np.linalg.norm(np.sqrt(np.abs(first)) - np.sqrt(np.abs(second)), axis=-1)

    return distance(here, there) <= max(_MARGIN * field_error, 1e-5) * distance(here, at_zero)

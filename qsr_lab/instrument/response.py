"""The one way from a light path to a response: diffraction from the grey levels into the pixels read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.response import Response, with_depth
from qsr_lab.extraction.layout import Layout
from qsr_lab.instrument.scene import REACH
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.series import exponents_for
from qsr_lab.optics.single.diffraction import SpotErrors

LEAST_FLICKER = 0.002
"""Less is not worth fitting."""


@dataclass(frozen=True, eq=False)
class Correction:
    """What the response step measured beyond the light path."""

    gains: Array
    """Of the layout's first pixels. The light in any others counts as background."""
    pedestals: Array
    """In the same pixels: stray photons for each incident one."""
    spots: SpotErrors | None = None


def computed_response(
    path: LightPath, levels: Array, layout: Layout, reach: Array = REACH, correction: Correction | None = None
) -> Response:
    """Photons in each of the layout's pixels, per photon that reaches the SLM from within ±`reach`."""
    pixels = len(layout.pixels)
    correction = correction or Correction(np.ones(pixels), np.zeros(pixels))
    gains = correction.gains
    windows = [layout.pixels[window] for window in layout.windows if window[0] < len(gains)]

    def responses(exponents: Array, depths: Array, weights: Array) -> list[Response]:
        series = path.series(levels, windows, exponents, reach, depths, weights, correction.spots)
        series *= gains[:, None].astype(series.dtype)
        return [Response(np.pad(one, ((0, pixels - len(gains)), (0, 0))), exponents, reach) for one in series]

    (steady,) = responses(exponents_for(reach), np.zeros(1), np.ones((1, 1)))
    steady.coefficients[: len(gains), ~steady.exponents.any(axis=1)] += correction.pedestals[:, None]
    if path.flicker < LEAST_FLICKER:
        return steady
    # These nodes make the parabola that fits best over a Gaussian flicker.
    step = np.sqrt(3) * path.flicker
    slope, bend = np.array([0, -1, 1]) / (2 * step), np.array([-2, 1, 1]) / (2 * step**2)
    fewer = exponents_for(reach, spare=0.5)
    return with_depth(steady, *responses(fewer, np.array([0, -step, step]), np.array([slope, bend])))

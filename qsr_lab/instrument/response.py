"""The response of every pixel that is read, by diffraction from the grey levels."""

from qsr_lab.arrays import Array
from qsr_lab.estimation.response import Response, with_depth
from qsr_lab.extraction.layout import Layout
from qsr_lab.instrument.scene import REACH
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.series import exponents_for

LEAST_FLICKER = 0.002
"""Less is not worth fitting."""
_DEPTH_STEP = 0.03


def computed_response(system: LightPath, levels: Array, layout: Layout, reach: Array = REACH) -> Response:
    """Photons in each of the layout's pixels, per photon that reaches the SLM."""
    windows, exponents = layout.window_pixels, exponents_for(reach)
    response = Response(system.series(levels, windows, exponents, reach), exponents, reach)
    if system.flicker < LEAST_FLICKER:
        return response
    fewer = exponents_for(reach, spare=0.5)
    below, level, above = (
        system.changed("depth", step).series(levels, windows, fewer, reach)
        for step in (-_DEPTH_STEP, 0, _DEPTH_STEP)
    )
    slope, bend = (above - below) / (2 * _DEPTH_STEP), (above + below - 2 * level) / (2 * _DEPTH_STEP**2)
    return with_depth(response, Response(slope, fewer, reach), Response(bend, fewer, reach))

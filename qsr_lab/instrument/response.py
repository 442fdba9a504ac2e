"""The response of every pixel that is read: diffraction from the grey levels, corrected by measurement."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.response import Response, exponents_up_to
from qsr_lab.extraction.layout import Layout
from qsr_lab.optics.diffraction import Patch
from qsr_lab.optics.light_path import LightPath

LIMITS = (0.32, 0.32, 0.5)
"""The largest |lx|, |ly| and |lz| that a bench's readout covers."""
CENTROID_LIMIT = 0.13
REACH = np.array([LIMITS[0] + CENTROID_LIMIT, LIMITS[1] + CENTROID_LIMIT, LIMITS[2]])
EXPONENTS = exponents_up_to(14, axial_degree=6)


def computed_response(system: LightPath, levels: Array, layout: Layout) -> Response:
    """Photons in each of the layout's pixels, per photon that reaches the SLM."""
    field = system.pupil_field(levels)
    patches = (Patch(system.geometry, layout.pixels[window], margin=REACH[0]) for window in layout.windows)
    return Response(
        np.vstack([patch.polynomial(field, EXPONENTS, REACH) for patch in patches]), EXPONENTS, REACH
    )


def corrected_response(computed: Response, gains: Array, residual: Response) -> Response:
    """Each pixel's computed response times its gain, plus what calibration found on top of that."""
    column = {tuple(exponent): place for place, exponent in enumerate(computed.exponents.tolist())}
    coefficients = computed.coefficients * gains[:, None]
    rescale = np.prod((computed.reach / residual.reach) ** residual.exponents, axis=1)
    coefficients[:, [column[tuple(exponent)] for exponent in residual.exponents.tolist()]] += (
        residual.coefficients * rescale
    )
    return Response(coefficients, computed.exponents, computed.reach)

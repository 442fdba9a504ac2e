"""What the calibration's response step stored: the layout, the response and its systematic error."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.bench.settings import Bench
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.systematic import Systematic
from qsr_lab.extraction.layout import Layout
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.series import exponents_for, from_monomials


def measured_layout(step: StepResult) -> Layout:
    values = step.values
    dark = np.array(values["dark_center"]) + _version_1_disc(values["dark_radius_px"])
    return Layout(np.array(values["spots"]), _version_1_disc(values["radius_px"]), dark)


def measured_response(
    system: LightPath, levels: Array, layout: Layout, step: StepResult, reach: Array
) -> Response:
    """Of the layout's pixels. It need not hold beyond `reach`, and may hold less far."""
    # Version 1 has a gain for each pixel, and a residual in plain powers that holds only on its own box.
    reach, powers = step.arrays["reach"], step.arrays["exponents"]
    exponents, column = np.unique(np.vstack([powers, exponents_for(reach)]), axis=0, return_inverse=True)
    coefficients = (
        system.series(levels, layout.window_pixels, exponents, reach) * step.arrays["gains"][:, None]
    )
    coefficients[:, column[: len(powers)]] += step.arrays["residual"] @ from_monomials(powers)
    return Response(coefficients, exponents, reach)


def measured_systematic(step: StepResult, bench: Bench) -> Systematic | None:
    """With this bench's readout, if calibration has measured it."""
    name = bench.readout.pixels + "+centroid" * bench.readout.track_centroid
    error = step.values["systematic"].get(name)
    return Systematic.from_error_in_l(error) if error else None


def _version_1_disc(radius_px: float) -> Array:
    """The order of a window's pixels in version 1: by distance, then row, then column."""
    span = range(-int(radius_px), int(radius_px) + 1)
    inside = sorted((i * i + j * j, i, j) for i in span for j in span if i * i + j * j <= radius_px**2)
    return np.array(inside)[:, 1:]

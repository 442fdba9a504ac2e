"""The measured response of a two-pass bench: diffraction through the path as fitted to its hologram."""

from dataclasses import replace

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.bench.stored_path import with_stored
from qsr_lab.estimation.response import Response
from qsr_lab.extraction.layout import Layout
from qsr_lab.instrument.response import computed_response
from qsr_lab.optics.light_path import LightPath


def two_pass_response(
    system: LightPath, levels: Array, layout: Layout, step: StepResult, reach: Array
) -> Response:
    """Of the layout's pixels, each with its gain and the stray light that follows the source's flux."""
    computed = computed_response(with_stored(system, step.values["two_pass"]), levels, layout, reach)
    coefficients = computed.coefficients * step.arrays["gains"][:, None]
    powers = computed.exponents.sum(axis=1) + (0 if computed.depth_powers is None else computed.depth_powers)
    coefficients[:, np.flatnonzero(powers == 0)[0]] += step.arrays["pedestals"]
    return replace(computed, coefficients=coefficients)

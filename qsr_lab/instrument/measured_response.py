"""What the calibration's response step stores: the layout, the response and its systematic error."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.bench.settings import Bench
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.systematic import Systematic
from qsr_lab.extraction.layout import Layout
from qsr_lab.instrument.correction import Correction, Shared, corrected_response
from qsr_lab.instrument.two_pass_response import two_pass_response
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.series import exponents_for, from_monomials

_SHARED = {
    "pupil": "pupil_px",
    "crosstalk": "crosstalk_px",
    "aberration": "aberration_rad",
    "apodization": "apodization",
    "depth": "depth_modes",
    "spectrum": "bandwidth_squared",
    "blur": "blur",
    "halos": "halos",
    "place": "place",
}
"""The stored name of each field of `Shared`."""


def layout_entries(layout: Layout) -> tuple[dict[str, object], dict[str, Array]]:
    """The values and arrays that `measured_layout` reads. The radii are only for people."""
    dark = layout.dark_pixels
    values = {
        "spots": layout.spots.tolist(),
        "radius_px": float(np.hypot(*layout.offsets.T).max()),
        "dark_center": dark[0].tolist(),
        "dark_radius_px": float(np.hypot(*(dark - dark[0]).T).max()),
    }
    return values, {"offsets": layout.offsets, "dark_pixels": dark}


def measured_layout(step: StepResult) -> Layout:
    values = step.values
    if "offsets" in step.arrays:
        return Layout(np.array(values["spots"]), step.arrays["offsets"], step.arrays["dark_pixels"])
    dark = np.array(values["dark_center"]) + _version_1_disc(values["dark_radius_px"])
    return Layout(np.array(values["spots"]), _version_1_disc(values["radius_px"]), dark)


def correction_arrays(correction: Correction) -> dict[str, Array]:
    return {key: getattr(correction.shared, name) for name, key in _SHARED.items()} | {
        "fields": correction.fields,
        "pedestals": correction.pedestals,
        "gains": correction.gains,
        "flicker": np.array([correction.flicker]),
    }


def measured_correction(step: StepResult) -> Correction | None:
    """None if the step holds a polynomial for each pixel instead."""
    arrays = step.arrays
    if "fields" not in arrays:
        return None
    shared = Shared(**{name: arrays[key] for name, key in _SHARED.items()})
    return Correction(
        shared, arrays["fields"], arrays["pedestals"], arrays["gains"], arrays["flicker"].item()
    )


def measured_response(
    system: LightPath, levels: Array, layout: Layout, step: StepResult, reach: Array
) -> Response:
    """Of the layout's pixels. It need not hold beyond `reach`, and may hold less far."""
    if "two_pass" in step.values:
        return two_pass_response(system, levels, layout, step, reach)
    if correction := measured_correction(step):
        return corrected_response(system, levels, layout, correction, reach)
    # Otherwise there is a gain for each pixel, and a residual in plain powers that holds only on its own box.
    reach, powers = step.arrays["reach"], step.arrays["exponents"]
    exponents, column = np.unique(np.vstack([powers, exponents_for(reach)]), axis=0, return_inverse=True)
    coefficients = (
        system.series(levels, layout.window_pixels, exponents, reach) * step.arrays["gains"][:, None]
    )
    coefficients[:, column[: len(powers)]] += step.arrays["residual"] @ from_monomials(powers)
    return Response(coefficients, exponents, reach)


def readout_name(pixels: str, centroid: bool, focus: bool = False, ratio: bool = False) -> str:
    """Under which the step keeps the systematic error of a readout that fits these too."""
    return pixels + "+centroid" * centroid + "+focus" * focus + "+ratio" * ratio


def systematic_values(found: dict[str, Systematic]) -> dict[str, object]:
    """The values that `measured_systematic` reads, and the error in l at a middling separation."""
    return {
        "systematic": {name: list(error.typical) for name, error in found.items()},
        "systematic_in_square": {
            name: {
                "floor": list(error.floor),
                "linear": list(error.linear),
                "quadratic": list(error.quadratic),
            }
            for name, error in found.items()
        },
    }


def stored_systematics(step: StepResult) -> dict[str, Systematic]:
    """By `readout_name`. Version 1 has only an error in l, and only for some readouts."""
    if "systematic_in_square" not in step.values:
        return {name: Systematic.from_error_in_l(error) for name, error in step.values["systematic"].items()}
    return {
        name: Systematic(tuple(terms["floor"]), tuple(terms["linear"]), tuple(terms["quadratic"]))
        for name, terms in step.values["systematic_in_square"].items()
    }


def measured_systematic(step: StepResult, bench: Bench) -> Systematic | None:
    """With this bench's readout, if calibration has measured it."""
    readout, ratio, stored = bench.readout, bench.sources.brightness_ratio, stored_systematics(step)
    name = readout_name(readout.pixels, readout.track_centroid, readout.track_focus, ratio == "fit")
    error = stored.get(name) or stored.get(readout_name(readout.pixels, readout.track_centroid))
    if error is None or isinstance(ratio, str):
        return error
    # An unequal pair spreads the light less, so the same error in the light is a larger one in l².
    floor, linear = (np.array([error.floor, error.linear]) * (1 + ratio) ** 2 / (4 * ratio)).tolist()
    return Systematic(tuple(floor), tuple(linear), error.quadratic)


def _version_1_disc(radius_px: float) -> Array:
    """The order of a window's pixels in version 1: by distance, then row, then column."""
    span = range(-int(radius_px), int(radius_px) + 1)
    inside = sorted((i * i + j * j, i, j) for i in span for j in span if i * i + j * j <= radius_px**2)
    return np.array(inside)[:, 1:]

"""What the calibration's response step stores: the layout, the response and its systematic error."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.bench.experiment_settings import ReadoutSettings, SourcesSettings
from qsr_lab.bench.stored_path import with_spot_fit, with_train
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.systematic import Systematic
from qsr_lab.extraction.layout import Layout
from qsr_lab.instrument.response import Correction, computed_response
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.series import exponents_for, from_monomials
from qsr_lab.optics.single.diffraction import SpotErrors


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


def fitted_path(path: LightPath, step: StepResult) -> tuple[LightPath, Correction | None]:
    """As the step refined it, with the calibration source's size. Calibration 1 refined nothing."""
    values, arrays = step.values, step.arrays
    size, axial_size = values.get("source_size", (0.0, 0.0))
    path = path.with_part("source", size=size, axial_size=axial_size)
    if "two_pass" in values:
        return with_train(path, values["two_pass"]), Correction(arrays["gains"], arrays["pedestals"])
    if "fields" not in arrays:
        return path, None
    gains, errors = arrays["gains"], SpotErrors(arrays["fields"], arrays["place"])
    path = with_spot_fit(path, arrays).with_part("modulator", flicker=arrays["flicker"].item())
    return path, Correction(gains.ravel(), (gains * arrays["pedestals"][:, None]).ravel(), errors)


def measured_response(
    system: LightPath, levels: Array, layout: Layout, step: StepResult, reach: Array
) -> Response:
    """Of the layout's pixels. It need not hold beyond `reach`, and may hold less far."""
    path, correction = fitted_path(system, step)
    if correction:
        return computed_response(path, levels, layout, reach, correction)
    # Otherwise there is a gain for each pixel, and a residual in plain powers that holds only on its own box.
    reach, powers = step.arrays["reach"], step.arrays["exponents"]
    exponents, column = np.unique(np.vstack([powers, exponents_for(reach)]), axis=0, return_inverse=True)
    coefficients = (
        system.series(levels, layout.window_pixels, exponents, reach) * step.arrays["gains"][:, None]
    )
    coefficients[:, column[: len(powers)]] += step.arrays["residual"] @ from_monomials(powers)
    return Response(coefficients, exponents, reach)


def readout_name(
    pixels: str, centroid: bool, focus: bool = False, ratio: bool = False, axes: str = "xyz"
) -> str:
    """Under which the step keeps the systematic error of a readout that fits these too."""
    held = "".join(axis for axis in "xyz" if axis not in axes)
    return pixels + "+centroid" * centroid + "+focus" * focus + "+ratio" * ratio + f"-{held}" * bool(held)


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


def measured_systematic(
    step: StepResult, readout: ReadoutSettings, sources: SourcesSettings
) -> Systematic | None:
    """With this readout, if calibration has measured it."""
    ratio, stored = sources.brightness_ratio, stored_systematics(step)
    kind = (readout.pixels, readout.track_centroid, readout.track_focus, ratio == "fit")
    names = (readout_name(*kind, sources.axes), readout_name(*kind), readout_name(*kind[:2]))
    error = next((stored[name] for name in names if name in stored), None)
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

"""The undiffracted beam: where it lands, how bright it is, and the exposure that it allows."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter

from qsr_calibration.probe import Probe, corner, eroded
from qsr_calibration.registration import cut_out
from qsr_calibration.spots import clipped
from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError

_HALF_WIDTH = 4.0
"""In λf/R: holds a spot with some radians of aberration."""
_MOST_SATURATED_AREA = 3.0
"""In (λf/R)². Up to this, the spot's flanks can stand for it."""


@dataclass(frozen=True, eq=False)
class Beam:
    center: Array
    """(row, column) on the sensor: the centroid of the light."""
    image: Array
    """Of the probe's region, in photoelectrons above the background; infinite where saturated."""
    background_e: float
    total_e: float
    sharp_e_per_ms: float
    """What the brightest pixel would get if the spot were diffraction-limited."""


def find_beam(probe: Probe, fill: float = 0.6) -> Beam:
    """With a blank pattern on the SLM. Leaves the exposure at which the brightest pixel has this fill."""
    probe.expose(fill=fill)
    unit_px, image = probe.state.system.geometry.camera_px_per_unit, probe.electrons(1, probe.region)
    sample = clipped(image[::3, ::3])
    # A median would be out by up to half an ADU, in each of the thousands of pixels that are summed.
    ranked = np.sort(sample, axis=None)
    image -= (background_e := float(ranked[len(ranked) // 5 : -(len(ranked) // 5)].mean()))
    light = clipped(image)
    if not eroded(light).max() > 8 * np.median(np.abs(sample - background_e)) + 1:
        raise CalibrationError(
            "No light shows where the camera step found the beam. Turn on one source; "
            "if the beam has moved, run every step again."
        )
    refuse_too_bright(np.isinf(image), unit_px, probe.rig.camera.exposure_ms)
    half_px = round(_HALF_WIDTH * unit_px)
    center = np.array(
        np.unravel_index(uniform_filter(light, round(2 * unit_px)).argmax(), light.shape), float
    )
    for _ in range(4):
        spot, offsets = cut_out(light, center, half_px), np.arange(-half_px, half_px + 1)
        bright = np.maximum(spot - 0.02 * spot.max(), 0)
        center = np.rint(center) + np.array([bright.sum(axis=1), bright.sum(axis=0)]) @ offsets / bright.sum()
    total_e = float(spot.sum(dtype=float))
    sharp_e_per_ms = max(np.pi * total_e / unit_px**2, float(spot.max())) / probe.rig.camera.exposure_ms
    probe.peak_e_per_ms = max(probe.peak_e_per_ms, sharp_e_per_ms)
    return Beam(center + corner(probe.region), image, background_e, total_e, sharp_e_per_ms)


def refuse_too_bright(is_saturated: Array, px_per_unit: float, shortest_ms: float) -> None:
    """For a frame of the undiffracted beam at the shortest exposure."""
    if is_saturated.sum() > _MOST_SATURATED_AREA * px_per_unit**2:
        raise CalibrationError(
            f"The source is too bright: it saturates {is_saturated.sum()} pixels even at {shortest_ms:g} ms. "
            "Dim it tenfold or more, with a neutral filter, or lower an EMCCD's gain."
        )

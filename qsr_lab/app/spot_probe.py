"""What `qsr check` makes of a frame taken with the hologram on the SLM."""

import warnings

import numpy as np
from scipy import ndimage

from qsr_lab.arrays import Array
from qsr_lab.errors import DeviceError, QsrWarning
from qsr_lab.extraction.layout import Layout

_FLOODED = 0.25
"""A median above this share of saturation leaves no spots to be seen."""
_LIT = 0.05
"""Of the way from the background to saturation. A hot pixel has no neighbour this bright."""
_PLATEAU_PIXELS, _PLATEAU_ADU = 5, 100
_NEIGHBOURS = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]], dtype=bool)


def spot_fill(pixels: Array, saturation_adu: float, layout: Layout, is_placed: bool) -> float:
    """The spots' brightest pixel as a share of saturation. Raises if any of theirs is saturated.

    Unless calibration has placed the spots, only their distance from the zero order is trusted.
    """
    pixels = pixels.astype(np.float32)
    background, peak = float(np.median(pixels[::4, ::4])), float(pixels.max())
    # A sensor may clip well below what its bits could hold.
    if peak - background > _PLATEAU_ADU and np.count_nonzero(pixels == peak) >= _PLATEAU_PIXELS:
        saturation_adu = min(saturation_adu, peak)
    if background >= saturation_adu:
        raise DeviceError("Most of the frame is saturated. Block stray light, and shorten exposure_ms.")
    if background > _FLOODED * saturation_adu:
        _warn("The whole frame is bright, and no spots stand out. Block stray light, and run `qsr align`.")
        return peak / saturation_adu
    lit = pixels > background + _LIT * (saturation_adu - background)
    read = _windows(lit.shape, layout) if is_placed else _beyond_zero_order(lit, layout.spots.reshape(-1, 2))
    is_hot = lit & ~ndimage.binary_dilation(lit, _NEIGHBOURS)
    values = pixels[read & ~is_hot]
    if saturated := int(np.count_nonzero(values >= saturation_adu)):
        raise DeviceError(
            f"The hologram's spots are saturated ({saturated} pixels at {saturation_adu:g} ADU), so a run "
            "would give no numbers. Shorten exposure_ms or dim the source; `qsr align` shows the peak live."
        )
    return float(values.max(initial=background)) / saturation_adu


def _windows(shape: tuple[int, ...], layout: Layout) -> Array:
    mask = np.zeros(shape, dtype=bool)
    mask[tuple(layout.pixels[layout.spot_index.ravel()].T)] = True
    return mask


def _beyond_zero_order(lit: Array, spots: Array) -> Array:
    """The zero order is not read, and may saturate. The spots lie around it in opposite pairs."""
    nearest_px = np.linalg.norm(spots - spots.mean(axis=0), axis=1).min()
    glowing = np.argwhere(lit & ndimage.binary_dilation(lit, _NEIGHBOURS))
    if not len(glowing):
        return np.ones(lit.shape, dtype=bool)
    row, column = glowing.mean(axis=0)
    rows, columns = np.ogrid[: lit.shape[0], : lit.shape[1]]
    return np.hypot(rows - row, columns - column) >= nearest_px / 2


def _warn(message: str) -> None:
    warnings.warn(message, QsrWarning, stacklevel=2)

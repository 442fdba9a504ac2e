"""Which of a layout's pixels are summed into each value. A group is an array of places in `layout.pixels`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.estimation.response import Response
from qsr_lab.extraction.layout import Layout

_MOST_VALUES = 2400
_FLANK, _DARK_RING = 0.33, 0.65
"""Radii in λf/R at which a spot is most sensitive to drift, and to a pair that is far too wide."""
_PROBES = np.array([[0.03, 0.03, 0.03], [0.1, -0.05, 0.15], [-0.05, 0.1, 0.3], [0.2, 0.2, -0.1]])
_PROBE_SIDES = np.array([[0, 0, 0], [1, 0, 0], [-0.5, 0.87, 0], [-0.5, -0.87, 0]])
_NARROW_REACH = 0.45


@dataclass(frozen=True, eq=False)
class Grouping:
    layout: Layout
    fitted: list[Array]
    dark: Array
    checks: list[Array]
    """Not fitted, but they must agree with the fit."""
    counts: list[Array]
    """What is reported as each channel's count."""
    may_lose: int = 0
    """How many values may be saturated or bad before the frame is."""

    @property
    def estimated(self) -> list[Array]:
        return [*self.fitted, self.dark, *self.checks]

    @cached_property
    def summing(self) -> csr_array:
        """From the layout's pixels to the estimator's values."""
        return _summing_matrix(self.estimated, len(self.layout.pixels))


def central_pixels(
    layout: Layout, twins: tuple[bool, ...], is_good: Array, px_per_unit: float, fits_flank: bool
) -> Grouping:
    """The paper's readout, with a few pixels of the first channel's spots that show where the light is."""
    for place in np.concatenate(layout.central()):
        if not is_good[place]:
            raise InputError(
                f"A spot's centre lies on the bad pixel {layout.pixels[place].tolist()}. Move or remove "
                'hologram.carriers and run `qsr calibrate --step response`, or set pixels = "all".'
            )
    flank = _usable(_ring(layout, _FLANK * px_per_unit, 8), is_good)
    fitted = [image[:, 0] for image in _images(layout, twins)] + (flank if fits_flank else [])
    checks = [pair[:1] for pair, is_twin in zip(layout.central(), twins, strict=True) if is_twin]
    checks += ([] if fits_flank else flank) + _usable(_ring(layout, _DARK_RING * px_per_unit, 4), is_good)
    return Grouping(layout, fitted, _dark(layout, is_good), checks, layout.central())


def all_pixels(
    layout: Layout,
    twins: tuple[bool, ...],
    is_good: Array,
    px_per_unit: float,
    response: Response,
    has_centers: bool,
) -> Grouping:
    """Every pixel of the windows, in squares where they are much finer than the light's detail."""
    side_px = max(int(px_per_unit / 8), 1)
    _, block = np.unique((layout.offsets + side_px // 2) // side_px, axis=0, return_inverse=True)
    places = np.split(np.argsort(block, kind="stable"), np.cumsum(np.bincount(block))[:-1])
    blocks = [image[:, place].ravel() for image in _images(layout, twins) for place in places]
    fitted = _most_informative(_usable(blocks, is_good), response)
    counts = layout.central() if has_centers else [c.ravel()[is_good[c.ravel()]] for c in layout.spot_index]
    return Grouping(layout, fitted, _dark(layout, is_good), [], counts, may_lose=len(fitted) // 10)


def _images(layout: Layout, twins: tuple[bool, ...]) -> list[Array]:
    """(spots, n) for each different image: a channel's spots together if they are twins, else each alone."""
    channels = zip(layout.spot_index, twins, strict=True)
    return [image for spots, is_twin in channels for image in ([spots] if is_twin else spots[:, None])]


def _ring(layout: Layout, radius_px: float, points: int) -> list[Array]:
    angles = 2 * np.pi * np.arange(points) / points
    targets = max(radius_px, 1.0) * np.column_stack([np.sin(angles), np.cos(angles)])
    nearest = np.linalg.norm(layout.offsets - targets[:, None], axis=2).argmin(axis=1)
    return [layout.spot_index[0, :, place] for place in np.unique(nearest)]


def _usable(groups: list[Array], is_good: Array) -> list[Array]:
    return [kept for group in groups if len(kept := group[is_good[group]])]


def _dark(layout: Layout, is_good: Array) -> Array:
    return layout.dark_index[is_good[layout.dark_index]]


def _summing_matrix(groups: list[Array], pixels: int) -> csr_array:
    borders = np.cumsum([0] + [len(group) for group in groups])
    return csr_array((np.ones(borders[-1]), np.concatenate(groups), borders), shape=(len(groups), pixels))


def _most_informative(groups: list[Array], response: Response) -> list[Array]:
    if len(groups) <= _MOST_VALUES:
        return groups
    summing, share = _summing_matrix(groups, len(response.coefficients)), np.zeros(len(groups))
    centroids = _PROBE_SIDES * max(response.reach[0] - _NARROW_REACH, 0)
    for l, centroid in zip(_PROBES, centroids, strict=True):
        signal = summing @ response.pair(l, centroid)
        plus, minus = (summing @ response.gradient(centroid + side * l) for side in (1, -1))
        gradient = np.column_stack([plus - minus, (plus + minus)[:, :2], signal])
        information = gradient**2 / (signal + 3e-4 * signal.max())[:, None]
        share += (information / information.sum(axis=0)).sum(axis=1)
    return [groups[index] for index in np.sort(np.argsort(-share)[:_MOST_VALUES])]

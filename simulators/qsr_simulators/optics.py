"""Scalar diffraction from the grey levels on the SLM to the pixels of the camera.

It shares no propagation code with the response that the estimator uses. The intensity is kept on a
canvas a little larger than the lit part of the sensor, so that a frame which differs from the last
only in pointing, power or flicker needs no new transform.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
from numpy.polynomial import chebyshev, hermite_e, legendre

from qsr_lab.arrays import Array, Shape, Vector
from qsr_lab.bench.settings import Bench
from qsr_simulators import two_pass
from qsr_simulators.lens import Lens
from qsr_simulators.one_pass import OnePass
from qsr_simulators.panel import Panel
from qsr_simulators.pupil import footprint
from qsr_simulators.resampling import BAND, half_span, resampled
from qsr_simulators.sources import Partner, Points
from qsr_simulators.truth import Truth

_LARGEST_SHIFT = 0.75
"""In λf/R. A source farther to the side than this gets a transform of its own."""
_FLICKER_REACH = 4.0
"""In RMS. Depths within it are interpolated, once a pattern has stayed for a while."""
_KEPT_VIEWS = 8


class Train(Protocol):
    """All that lies between a source and the lens."""

    x: Array
    y: Array
    """The columns and rows of the last reflection, in pupil radii."""
    width: float
    """The diameter, in pupil radii, within which the light leaves it."""
    tilt_only_shifts: bool

    def field(self, levels: Array, depth: float, r: Vector, scale: float = 1.0) -> Array:
        """Of one photon from a source at r. `depth` scales the panel's phase, and `scale` the wavelength."""


@dataclass(eq=False)
class _View:
    """What is known of one source through one pattern."""

    levels: Array
    r: Vector
    partner: Partner | None
    steady: Array | None = None
    series: Array | None = None
    """Chebyshev coefficients in the depth."""
    uses: int = 0


class Optics:
    def __init__(self, bench: Bench, truth: Truth, slm_shape: Shape, camera_shape: Shape) -> None:
        self._trains = _trains(bench, truth, Panel(bench, truth, slm_shape))
        self._train = train = self._trains[0]
        self._flicker = truth.flicker
        pixel = truth.pupil_radius_scale / (bench.camera_px_per_unit * truth.focal_length_scale)
        angle = math.radians(truth.camera_rotation_deg)
        # Columns: how (x, y) in the focal plane changes with one row and with one column.
        steps = pixel * np.array([[-math.sin(angle), math.cos(angle)], [math.cos(angle), math.sin(angle)]])
        steps[:, 1] *= -1 if truth.camera_mirrored else 1
        axis_px = np.array(camera_shape) // 2 + np.array(truth.camera_shift_px)
        first, stop = (
            np.clip(np.rint(axis_px + side * truth.light_reach / pixel), 0, camera_shape).astype(int)
            for side in (-1, 1)
        )
        self.lit = (slice(first[0], stop[0]), slice(first[1], stop[1]))
        """The part of the sensor for which light is computed."""

        # An intensity holds no frequency above the width of the field that makes it.
        self._fine = math.ceil(pixel * train.width / BAND)
        step, farthest = pixel / self._fine, pixel * np.abs([first - axis_px, stop - axis_px]).max()
        self._spectrum = _spectrum(truth, bench.optics.wavelength_nm, train.width * farthest)
        smear = farthest * max(abs(1 / scale - 1) for scale, _ in self._spectrum)
        margin = math.ceil((1.5 * _LARGEST_SHIFT + smear) / step) + half_span(self._fine) + 3
        self._pixels = [margin + self._fine * np.arange(count, dtype=float) for count in stop - first]
        self._axis = margin + self._fine * (axis_px - first)
        self._to_canvas = np.linalg.inv(steps / self._fine)

        # A beam that lies wider on a tilted panel meets its gratings as finer ones.
        self._to_panel = np.linalg.inv(footprint(truth))
        steps = self._to_panel @ steps
        self._area = abs(np.linalg.det(steps))
        radius_px, shape = bench.pupil_radius_px * truth.pupil_radius_scale, self._fine * (stop - first)
        corner = steps @ -self._axis / self._fine
        self._lens = Lens(train.x, train.y, radius_px, corner, steps / self._fine, shape + 2 * margin)
        self._envelope = ((0.0, 0.0), self._lens.envelope((0.0, 0.0)))
        self._glare = truth.glare
        self._veils = [_veil(count, truth.glare_width / pixel) for count in stop - first]
        self._views: list[_View] = []

    def image(
        self, levels: Array, sources: Points, depth: float = 1.0, partner: Partner | None = None
    ) -> Array:
        """Photons in each pixel of `lit` from incoherent sources, each with this coherent partner."""
        lit = np.zeros([len(places) for places in self._pixels], dtype=np.float32)
        if not lit.size:
            return lit
        canvas_at = cache(lambda r: self._canvas(levels, r, depth, partner))
        for photons, r in sources:
            is_shifted = self._train.tilt_only_shifts and np.abs(r[:2]).max() <= _LARGEST_SHIFT
            shift = r[:2] if is_shifted else np.zeros(2)
            canvas = canvas_at((r[0] - shift[0], r[1] - shift[1], r[2]))
            # A source at r appears at -r.
            down, across = self._to_canvas @ shift
            pixels = resampled(canvas, self._pixels[0] + down, self._pixels[1] + across, self._fine)
            lit += np.float32(photons * self._area) * pixels
        if self._glare:
            down, across = self._veils
            veil = down @ (np.float32(self._glare) * down.T @ lit @ across) @ across.T
            lit *= np.float32(1 - self._glare)
            lit += veil
        return np.maximum(lit, 0, out=lit)

    def _canvas(self, levels: Array, r: Vector, depth: float, partner: Partner | None) -> Array:
        if levels.flags.writeable:
            return self._computed(levels, r, depth, partner)
        view = next((v for v in self._views if v.levels is levels and (v.r, v.partner) == (r, partner)), None)
        if view is None:
            view = _View(levels, r, partner)
            self._views = [*self._views[1 - _KEPT_VIEWS :], view]
        if depth == 1:
            if view.steady is None:
                view.steady = self._computed(levels, r, depth, partner)
            return view.steady
        view.uses += 1
        reach = _FLICKER_REACH * self._flicker
        terms = 4 + math.ceil(20 * reach)
        if abs(depth - 1) > reach or view.uses <= terms:
            return self._computed(levels, r, depth, partner)
        if view.series is None:
            nodes = chebyshev.chebpts1(terms)
            to_series = np.linalg.inv(chebyshev.chebvander(nodes, terms - 1)).astype(np.float32)
            view.series = np.tensordot(
                to_series, [self._computed(levels, r, 1 + reach * n, partner) for n in nodes], 1
            )
        return np.tensordot(
            chebyshev.chebvander((depth - 1) / reach, terms - 1)[0].astype("f4"), view.series, 1
        )

    def _computed(self, levels: Array, r: Vector, depth: float, partner: Partner | None) -> Array:
        tilt = (float(r[0]), float(r[1])) if self._train.tilt_only_shifts else (0.0, 0.0)
        if tilt != self._envelope[0]:
            self._envelope = (tilt, self._lens.envelope(tuple(self._to_panel @ tilt)))

        def intensity(train: Train, scale: float) -> Array:
            field = train.field(levels, depth, r, scale)
            if partner is not None:
                amplitude, (x, y, z) = partner
                field = field + amplitude * train.field(levels, depth, (r[0] + x, r[1] + y, r[2] + z), scale)
            return self._lens.intensity(field)

        def at(scale: float) -> Array:
            return sum(intensity(train, scale) for train in self._trains) * self._envelope[1]

        if len(self._spectrum) == 1:
            return at(1.0)
        # After one reflection each wavelength makes the same pattern, scaled about the source's own image.
        common = at(1.0) if self._train.tilt_only_shifts else None
        center, spread = self._axis - self._to_canvas @ r[:2], np.zeros_like(self._envelope[1])
        for scale, share in self._spectrum:
            rows, columns = (
                c + (np.arange(n) - c) / scale for c, n in zip(center, spread.shape, strict=True)
            )
            canvas = at(scale) if common is None else common
            spread += np.float32(share / scale**2) * resampled(canvas, rows, columns)
        return spread


def _trains(bench: Bench, truth: Truth, panel: Panel) -> list[Train]:
    """One for each part of a source's light that is incoherent with the others."""
    kind = OnePass if bench.optics.second_pass is None else two_pass.TwoPass
    if truth.emitter == "scalar":
        return [kind(bench, truth, panel)]
    return [kind(bench, truth, panel, dipole) for dipole in range(3)]


def _spectrum(truth: Truth, wavelength_nm: float, fringes: float) -> list[tuple[float, float]]:
    """Wavelengths over the central one, with their shares. `fringes` fit between the axis and the edge."""
    width = truth.bandwidth_nm / wavelength_nm
    if not width:
        return [(1.0, 1.0)]
    if truth.spectrum == "flat":
        nodes, shares = legendre.leggauss(2 + int(2 * width * fringes))
        scales = 1 + nodes * width / 2
    else:
        nodes, shares = hermite_e.hermegauss(min(3 + int(5 * width * fringes), 15))
        scales = 1 + nodes * width / math.sqrt(8 * math.log(2))
    return list(zip(scales.tolist(), (shares / shares.sum()).tolist(), strict=True))


def _veil(count: int, sigma_px: float) -> Array:
    """V such that V @ V.T blurs by a Gaussian: two narrower blurs, joined at a few knots."""
    half = sigma_px / math.sqrt(2)
    knots = np.arange(-3 * half, count + 3 * half, half)
    blur = np.exp(-0.5 * ((np.arange(count)[:, None] - knots) / half) ** 2)
    return (blur / math.sqrt(2 * math.pi * half)).astype(np.float32)

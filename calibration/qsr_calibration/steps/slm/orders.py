"""Shows mosaics, and sums the light in their orders on the camera."""

import numpy as np
from scipy.ndimage import binary_dilation

from qsr_calibration.beam import Beam, find_beam
from qsr_calibration.probe import Probe, corner, moved, window_around
from qsr_calibration.registration import cut_out, displacement, likeness
from qsr_calibration.spots import clipped
from qsr_calibration.steps.slm.mosaic import Mosaic
from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError
from qsr_lab.optics.encoding import level_dtype

COPIES = np.array([1, 2, 2, 4])
"""The four sums are of the zero order, the first orders across, those down, and the diagonal ones."""
_FILL = 0.4
"""Unmodulated light can double the zero order of another level."""
_WIDEST_SPACING, _LEAST_SPACING = 14.0, 2.5
"""Of the orders, in λf/R."""


class Orders:
    def __init__(self, probe: Probe) -> None:
        self._probe, system = probe, probe.state.system
        self.top, self._unit_px = len(system.curve.phases) - 1, system.geometry.camera_px_per_unit
        self.period = 8
        self.show((0, 0, 0, 0))
        beam = find_beam(probe, _FILL)
        to_edge = min(*beam.center, *(np.array(probe.rig.camera.shape) - 1 - beam.center)) / self._unit_px
        if to_edge < 1.75 * _LEAST_SPACING:
            raise CalibrationError(
                "The zero order is too close to the sensor's edge. Centre it, or use more of the sensor."
            )
        radius_px = system.geometry.pupil_radius_px
        self.period = max(2 * int(np.ceil(radius_px / min(to_edge / 1.75, _WIDEST_SPACING) / 2)), 8)
        self.beam_e, self.is_too_bright = (
            beam.total_e,
            bool(beam.image.max() > 1.5 * _FILL * probe.full_scale_e),
        )
        self.background_e = beam.background_e
        step, self.bright_level = self._find_first_order(beam, radius_px / self.period * self._unit_px)
        self._lay_out(beam, step)

    def mosaic(self, levels: tuple[int, int, int, int]) -> Mosaic:
        return Mosaic(levels, (self.period, self.period))

    def show(self, mosaic: Mosaic | tuple[int, int, int, int]) -> None:
        mosaic = mosaic if isinstance(mosaic, Mosaic) else self.mosaic(mosaic)
        self._probe.show(mosaic.pattern(self._probe.rig.slm.shape, level_dtype(self.top + 1)))

    def sums(self) -> Array:
        """(4,) photoelectrons above the background. A sum with a saturated pixel is infinite."""
        self._last = self._probe.electrons(1, self._window) - self.background_e
        return self._summed(self._last)

    def pointing(self) -> Array:
        """(row, column) of the zero order in the last frame, from where it first was, in λf/R."""
        spot = clipped(cut_out(self._last, self._center, len(self._spot) // 2))
        return displacement(self._spot, spot) / self._unit_px

    def _summed(self, image: Array) -> Array:
        return np.array([image.take(pixels).sum(dtype=float) for pixels in self._pixels])

    def _find_first_order(self, beam: Beam, nominal_px: float) -> tuple[Array, int]:
        """From the zero order to a first order across, in pixels; and a level that makes it bright."""
        probe, blank = self._probe, clipped(beam.image)
        center = beam.center - corner(probe.region)
        template = cut_out(blank, center, round(0.45 * nominal_px))
        half_px = round(2.2 * nominal_px)
        steps = np.indices((2 * half_px + 1,) * 2) - half_px
        is_away, best = np.hypot(*steps) > 0.4 * nominal_px, (0.0, np.zeros(2, dtype=int), 0)
        before = cut_out(blank, center, half_px)
        for level in (np.array([0.5, 0.75, 0.25, 1.0]) * self.top).astype(int).tolist():
            probe.progress("slm: settling time", 0)
            self.show((0, level, 0, level))
            image = cut_out(clipped(probe.electrons(1, probe.region)), center, half_px)
            gained = likeness(image - np.median(image[::3, ::3]) - before, template)
            # The two first orders lie opposite one another.
            both = np.minimum(gained, gained[::-1, ::-1]) * is_away
            if (gain := float(both.max())) > best[0]:
                best = (gain, steps.reshape(2, -1)[:, both.argmax()], level)
            if gain > 0.15:
                break
        if best[0] < 0.02:
            raise CalibrationError(
                "No response to the SLM: the camera sees light, but gratings do not change it. Check that "
                "the SLM is on and is the screen or device named in [slm], and that the light is polarised "
                "along its axis."
            )
        return best[1], best[2]

    def _lay_out(self, beam: Beam, across: Array) -> None:
        probe, down = self._probe, np.array([across[1], -across[0]])
        radius_px = int(np.hypot(*across) / 2 - 0.5)
        origin = corner(probe.region)
        inside = window_around(beam.center - origin, np.abs(across).sum() + radius_px, beam.image.shape)
        self._window = moved(inside, origin)
        blank, self._center = beam.image[inside], np.rint(beam.center - corner(self._window)).astype(int)
        spot = cut_out(blank, self._center, radius_px)
        self._spot = clipped(spot)
        offsets = np.moveaxis(np.indices(spot.shape) - radius_px, 0, -1)
        is_used = np.linalg.norm(offsets, axis=-1) <= radius_px
        if self.is_too_bright:
            # Every order has the same shape, so its flanks can stand for it.
            is_used &= ~binary_dilation(spot > _FILL * probe.full_scale_e, iterations=2)
        self._pixels = []
        for places in ([0 * down], [across], [down], [across + down, across - down]):
            centers = np.unique(np.vstack([places, np.negative(places)]), axis=0)
            pixels = (self._center + centers[:, None] + offsets[is_used]).reshape(-1, 2)
            pixels = pixels[((pixels >= 0) & (pixels < blank.shape)).all(axis=1)]
            self._pixels.append(np.ravel_multi_index(pixels.T, blank.shape))
        self.pixel_counts = np.array([len(pixels) for pixels in self._pixels])
        sums = self._summed(clipped(blank))
        self.leak = np.maximum(sums[1:] / sums[0] / COPIES[1:], 0)
        """The share of an order that falls in the window next to it: across, down and diagonally."""

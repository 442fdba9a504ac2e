"""Images of a grating's first order, as those of a flawless panel that shows only the grating's phase.

A phase that rides on a sinusoid is carried exactly by its first order, and has no wraps for flicker or
crosstalk to spoil. So the light path that is fitted to such images needs neither the real modulator nor its
fine pixels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qsr_calibration.fitting.path_fit import Shots
from qsr_lab.arrays import Array
from qsr_lab.optics.encoding import PhaseCurve
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.parts.camera import Camera
from qsr_lab.optics.parts.modulator import PhaseModulator
from qsr_lab.optics.parts.planes import SPILL_RADII, Plane

_RADIUS_PX = 44
"""The pupil's least radius on the flawless panel, where the real one has more."""
_FINE_PIXEL = 0.16
"""In λf/R. Finer camera pixels are binned."""
_CURVE = PhaseCurve.linear(12)
_FRAME_WIDTHS = (0.004, 0.004, 1e-9)
"""The images are taken within moments, and flicker does not reach their phase."""


@dataclass(frozen=True, eq=False)
class FirstOrder:
    real: LightPath
    carrier: Array
    corner: Array
    """(row, column) of the images' first pixel on the sensor."""

    @property
    def path(self) -> LightPath:
        """A spectrum or a source's size only blurs these images, which the camera's blur takes up."""
        real, thinning, binning = self.real, self._thinning, self._binning
        rows, columns = (-(-size // thinning) for size in real.modulator.shape)
        origin = (real.geometry.to_camera(self.carrier) - self.corner - (binning - 1) / 2) / binning
        return LightPath(
            replace(real.source, spectrum=0.0, size=0.0, axial_size=0.0),
            replace(real.aperture, radius_px=real.aperture.radius_px / thinning),
            PhaseModulator((rows, columns), curve=_CURVE),
            (Plane(real.planes[0].center / thinning, radii=SPILL_RADII),),
            Camera(real.camera.shape, origin, real.camera.matrix / (thinning * binning)),
        )

    def shots(self, phases: Sequence[Array], images: Array, read_variance: float) -> Shots:
        """`images` (n, rows, columns) are in photoelectrons, one for each panel-sized phase."""
        binning, geometry = self._binning, self.path.geometry
        rows, columns = (size // binning for size in images.shape[1:])
        whole = images[:, : rows * binning, : columns * binning]
        binned = whole.reshape(-1, rows, binning, columns, binning).sum(axis=(2, 4))
        pixels = np.indices((rows, columns)).reshape(2, -1).T
        pixels = pixels[np.linalg.norm(pixels - geometry.origin, axis=1) <= max(rows, columns) / 2]
        levels = [_CURVE.levels(phase[:: self._thinning, :: self._thinning]) for phase in phases]
        return Shots(levels, pixels, binned[:, *pixels.T], binning**2 * read_variance, _FRAME_WIDTHS)

    def on_real_panel(self, fitted: LightPath) -> LightPath:
        """The real path, with the pupil and the origin of a fitted `path`."""
        thinning, binning = self._thinning, self._binning
        moved_px = (fitted.camera.origin - self.path.camera.origin) * binning
        aperture = replace(fitted.aperture, radius_px=fitted.aperture.radius_px * thinning)
        real = replace(self.real, aperture=aperture).with_plane(0, center=fitted.planes[0].center * thinning)
        return real.with_part("camera", origin=real.camera.origin + moved_px)

    @property
    def _thinning(self) -> int:
        return max(int(self.real.aperture.radius_px / _RADIUS_PX), 1)

    @property
    def _binning(self) -> int:
        return max(int(_FINE_PIXEL * self.real.geometry.camera_px_per_unit), 1)

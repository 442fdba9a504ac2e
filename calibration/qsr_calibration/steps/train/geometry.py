"""The geometry step of a two-pass bench: both centres, the distance, the camera, and the lowest aberrations.

A spot's centre of light moves by the mean slope of the phase that the beam has met. So gratings and weak
lenses on either reflection give first values with no model, and the model is then fitted to those frames.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from qsr_calibration.fitting.path_fit import Fit, Shots, compare, refine
from qsr_calibration.fitting.pupil_fit import searched
from qsr_calibration.fitting.unknowns import train_unknowns, without_faint_stop
from qsr_calibration.probe import Probe, corner, window_around
from qsr_calibration.spots import clipped, find_spots
from qsr_calibration.steps.shooting import (
    as_shots,
    pixels_near_axis,
    show_exposed,
)
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.bench.stored_path import path_values
from qsr_lab.errors import CalibrationError
from qsr_lab.optics.geometry import stretch_of
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.parts.planes import FIGURE_RADII, box_between
from qsr_lab.optics.zernike import Mode

_CARRIER, _LENS = 2.5, 1.5
"""In cycles per pupil radius; the lens reaches that slope at one radius."""
_SEEN, _FITTED = 12.0, 7.0
"""Radii on the camera, in λf/R."""
_PATTERNS = 19
_WORST_MISFIT = 0.3


class _Survey:
    """Shows gratings and lenses about the nominal centres, and keeps the frames."""

    def __init__(self, probe: Probe) -> None:
        self._probe, self._path = probe, probe.state.system
        geometry = self._path.geometry
        self._unit_px, self.levels, self._images = geometry.camera_px_per_unit, list[Array](), list[Array]()
        probe.show_phase(np.zeros(1))
        probe.expose()
        found = find_spots(probe.electrons(2, probe.region), 1, self._unit_px) + corner(probe.region)
        if not len(found) or not geometry.on_sensor(found[0], 3 * self._unit_px):
            raise CalibrationError(
                "No light near the middle of the sensor: the spot is missing or too close to its edge. "
                "Centre it with `qsr align`, or use more of the sensor."
            )
        self._center = found[0]
        self._window = window_around(self._center, _SEEN * self._unit_px, geometry.camera_shape)
        self.spot()

    def spot(self, first: tuple[float, ...] = (0, 0, 0), second: tuple[float, ...] = (0, 0, 0)) -> Array:
        """The centre of light. Each reflection shows a carrier (x, y) and a lens."""
        path, shape = self._path, self._path.geometry.slm_shape
        self._probe.progress("geometry: spots", len(self.levels) / _PATTERNS)
        phase, region = (
            self._phase(path.geometry.pupil_center, *first),
            box_between(path.planes[1].corners, shape),
        )
        phase[region] = self._phase(path.planes[1].center, *second)[region]
        self.levels.append(path.encode(phase, (slice(None), slice(None))))
        show_exposed(self._probe, self.levels[-1], self._center, _SEEN * self._unit_px)
        self._images.append(self._probe.electrons(1, self._window))
        smooth = gaussian_filter(clipped(self._images[-1]), 0.4 * self._unit_px)
        light = np.maximum(smooth - np.median(smooth) - 0.04 * smooth.max(), 0) + 1e-30
        return (np.mgrid[self._window] * light).sum(axis=(1, 2)) / light.sum()

    def shots(self, pixels: Array) -> Shots:
        """The frames so far, at those of the pixels that were kept."""
        images, places = np.array(self._images), pixels - corner(self._window)
        is_kept = ((places >= 0) & (places < images.shape[1:])).all(axis=1)
        return as_shots(self._probe, self.levels, pixels[is_kept], images[:, *places[is_kept].T])

    def _phase(self, center: Array, along_x: float, along_y: float, lens: float) -> Array:
        geometry = self._path.geometry
        y, x = (
            (np.arange(size) - c) / geometry.pupil_radius_px
            for size, c in zip(geometry.slm_shape, center, strict=True)
        )
        return np.pi * (2 * along_x * x + lens * x**2 + (2 * along_y * y + lens * y**2)[:, None])


def calibrate_geometry(probe: Probe) -> StepResult:
    nominal, survey = probe.state.system, _Survey(probe)
    path = _first_values(nominal, survey)
    pixels = pixels_near_axis(path.geometry, _FITTED, per_unit=3.5)
    shots = survey.shots(pixels)
    probe.progress("geometry: fit", 0)
    # Centres of light do not show the first wavefront's curvature, or the pupil's size.
    fit = compare(searched(path, shots.some([0, 9, 10, 15, 16])), shots, is_rough=True)
    for detail in (0, 1):
        fit = refine(
            fit,
            shots,
            train_unknowns(path, detail),
            12 - 6 * detail,
            True,
            lambda done, detail=detail: probe.progress("geometry: fit", (1 + detail + done) / 3),  # type: ignore[misc]
        )
    return _result(probe, nominal, fit)


def _first_values(nominal: LightPath, survey: _Survey) -> LightPath:
    geometry, radius_px = nominal.geometry, nominal.geometry.pupil_radius_px
    tilt = min(0.4 / nominal.walks[0], _CARRIER)
    ways = [(1, 0), (-1, 0), (0, 1), (0, -1)]

    def per_carrier(spots: Array, carrier: float) -> Array:
        return (spots[::2] - spots[1::2]).T / (2 * carrier)

    steered = np.array([survey.spot(second=(_CARRIER * x, _CARRIER * y, 0)) for x, y in ways])
    geometry = replace(
        geometry, origin=steered.mean(axis=0), matrix=radius_px * per_carrier(steered, _CARRIER)
    )
    if not 0.4 < geometry.camera_px_per_unit / nominal.geometry.camera_px_per_unit < 2.5:
        raise CalibrationError(
            "Gratings on the second reflection do not move the spot as they should. Check with `qsr align` "
            "that the beam lands there, then offset_px, focal_length_mm, wavelength_nm and both pitches."
        )

    def lens_offset(plane: int, x: float = 0.0, y: float = 0.0) -> Array:
        """How far from a lens's centre the beam seems to meet it, with a carrier on the first reflection."""
        spots = [survey.spot((x, y, lens * (plane == 0)), (0, 0, lens * plane)) for lens in (_LENS, -_LENS)]
        return per_carrier(geometry.to_carrier(spots), _LENS)[:, 0]

    # A tilt moves the beam across the second reflection, whose curvature then adds to that tilt.
    gain = per_carrier(geometry.to_carrier([survey.spot((tilt * x, tilt * y, 0)) for x, y in ways]), tilt)
    second = lens_offset(1)
    walk = float(np.mean([(lens_offset(1, *(tilt * way)) - second) @ way / tilt for way in np.eye(2)]))
    if not 0.5 < abs(walk) / nominal.walks[0] < 2 or abs(np.linalg.det(gain)) < 0.03:
        raise CalibrationError(
            "Tilting the beam at the first reflection does not move it on the second as it should: the way "
            f"between them seems {abs(walk) / nominal.walks[0]:.2f} times distance_mm. Check that, and that "
            "offset_px points from the first reflection to the second."
        )
    first = np.linalg.solve(gain, lens_offset(0))
    if max(np.linalg.norm(first), np.linalg.norm(second)) > 0.8:
        raise CalibrationError(
            "A reflection is far from where offset_px puts it. Centre both with `qsr align`."
        )
    path = nominal.with_part("camera", origin=geometry.origin, matrix=geometry.matrix)
    path = path.with_plane(0, center=geometry.pupil_center + radius_px * first[::-1])
    return path.with_part("aperture", stretch=stretch_of(geometry.matrix)).with_plane(
        1,
        center=nominal.planes[1].center + radius_px * second[::-1],
        walk_px=walk * radius_px**2,
        figure=_curvature_mode((gain - np.eye(2)) / walk),
    )


def _curvature_mode(slopes: Array) -> Mode:
    """The figure whose carrier is `slopes` @ (x, y)."""
    ((xx, xy), (yx, yy)), scale = slopes.tolist(), np.pi * FIGURE_RADII**2 / 2
    return {4: scale * (xx + yy) / 12**0.5, 5: scale * (xy + yx) / 6**0.5, 6: scale * (xx - yy) / 6**0.5}


def _result(probe: Probe, nominal: LightPath, fit: Fit) -> StepResult:
    path, second = without_faint_stop(fit.path), fit.path.planes[1]
    geometry, stated, warnings = path.geometry, probe.bench.optics.second_pass, []
    assert stated is not None
    if fit.misfit > _WORST_MISFIT:
        raise CalibrationError(
            f"The images differ by {fit.misfit:.0%} from those of two reflections behind an iris. Check "
            "that only one source is on, that the camera is in focus, and pupil_radius_mm and distance_mm."
        )
    scale = np.sqrt(abs(np.linalg.det(geometry.matrix) / np.linalg.det(nominal.geometry.matrix)))
    if abs(scale - 1) > 0.1:
        warnings.append(
            f"The scale is {scale:.2f} times nominal. Check the focal length, wavelength and pitches."
        )
    distance_mm = stated.distance_mm * abs(second.walk_px / nominal.planes[1].walk_px)
    (row_x, row_y), (column_x, column_y) = geometry.matrix
    is_mirrored = bool(column_x * row_y - row_x * column_y < 0)
    return StepResult(
        "reflections at ({:.1f}, {:.1f}) and ({:.1f}, {:.1f}), ".format(
            *geometry.pupil_center, *second.center
        )
        + f"{distance_mm:.1f} mm apart{', phase falls with the grey level' * (second.walk_px < 0)}; "
        f"axis at ({geometry.origin[0]:.1f}, {geometry.origin[1]:.1f}), scale {scale:.4f} × nominal, "
        f"x axis at {np.degrees(np.arctan2(row_x, column_x)):.2f}°{', mirrored' * is_mirrored}",
        path_values(path) | {"misfit": fit.misfit},
        {"errors_px": geometry.origin - geometry.to_camera(fit.states[:, :2])},
        tuple(warnings),
    )

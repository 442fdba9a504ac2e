"""What a calibration's steps keep of the light path, written and read key by key."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import Calibration
from qsr_lab.errors import CalibrationError
from qsr_lab.optics.encoding import PhaseCurve
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.parts.aperture import Aperture
from qsr_lab.optics.parts.parameters import Unknown
from qsr_lab.optics.parts.planes import Plane
from qsr_lab.optics.zernike import Mode

TWO_PASS_VERSION = 1
PARAXIAL_SINE = 0.15
"""Up to this NA/n the paraxial unit is within 0.6%, and a calibration that assumed it keeps its numbers."""
_SPOT_FIT_NOLL = range(4, 16)


def measured_path(path: LightPath, calibration: Calibration) -> LightPath:
    """`path` is the nominal one; steps that are missing from `calibration` leave their part of it."""
    if (step := calibration.get("slm")) and path.modulator.sets_phase:
        path = path.with_part(
            "modulator",
            curve=PhaseCurve(step.arrays["phases"]),
            unmodulated=complex(*step.values["unmodulated"]),
            crosstalk_px=tuple(step.values.get("crosstalk_px", (0.0, 0.0))),
            flicker=step.values.get("flicker", 0.0),
        )
    if step := calibration.get("geometry"):
        path = with_values(path, step.values)
    if step := calibration.get("wavefront"):
        path = with_values(path, step.values)
        if "aperture" not in step.values:
            path = path.with_part("aperture", sine=0.0, shapes_modes=False)
            path = path.with_part("source", sine=path.source.sine * (path.source.sine > PARAXIAL_SINE))
    if (step := calibration.get("response")) and "pointing" in step.values:
        path = path.pointed(*step.values["pointing"])
    return path


def path_values(path: LightPath) -> dict[str, Any]:
    """What `with_values` reads: numbers and lists, as JSON holds them."""
    aperture = path.aperture
    values = {
        "origin": path.camera.origin.tolist(),
        "matrix": path.camera.matrix.tolist(),
        "pupil_center": path.planes[0].center.tolist(),
        "pupil_radius_px": float(aperture.radius_px),
        "aberration_rad": _stored_mode(aperture.aberration),
        "apodization": list(aperture.apodization),
        "aperture": {
            "stretch": list(aperture.stretch),
            "obscuration": list(aperture.obscuration),
            "sine": aperture.sine,
            "ripples": _stored_ripples(aperture.ripples),
        },
    }
    return values | {"two_pass": values | _train_values(path)} if path.walks else values


def with_values(path: LightPath, values: Mapping[str, Any]) -> LightPath:
    """Keys that a step does not have leave their part of the path."""
    # Planes that differ from the bench file's belong to a calibration that is out of date.
    if "two_pass" in values and path.walks:
        return with_train(path, values["two_pass"])
    return _with_beam(path, values)


def stored_aperture(values: Mapping[str, Any], known: Aperture | None = None) -> Aperture:
    """Keys that a step does not have leave their part of the `known` one."""
    aperture = replace(known or Aperture(0), radius_px=values["pupil_radius_px"])
    if "aberration_rad" in values:
        aperture = replace(
            aperture, aberration=_mode(values["aberration_rad"]), apodization=tuple(values["apodization"])
        )
    if outline := values.get("aperture"):
        aperture = replace(
            aperture,
            stretch=tuple(outline["stretch"]),
            obscuration=tuple(outline["obscuration"]),
            sine=outline["sine"],
            ripples=_ripples(outline["ripples"]),
        )
    return aperture


def with_train(path: LightPath, values: Mapping[str, Any]) -> LightPath:
    """From what `path_values` keeps under "two_pass"."""
    if values["version"] != TWO_PASS_VERSION:
        raise CalibrationError("The calibration of the two passes is from a newer release. Upgrade qsr-lab.")
    later = [
        Plane(
            np.array(one["center"]),
            one["walk_px"],
            corners=np.array(one["corners"]),
            rounding_px=one["rounding_px"],
            figure=_mode(one["figure_rad"]),
            **_surface(one["surface"]),
        )
        for one in values["later"]
    ]
    path = replace(path, planes=(replace(path.planes[0], **_surface(values["surface"])), *later))
    path = path.with_part("aperture", edge_px=values["edge_px"]).with_part(
        "modulator",
        crosstalk_px=tuple(values["crosstalk_px"]),
        curve=PhaseCurve(np.array(values["phases"])),
        unmodulated=complex(*values["unmodulated"]),
    )
    return _with_beam(path, values)


def spot_fit_arrays(before: LightPath, after: LightPath) -> dict[str, Array]:
    """What `with_spot_fit` reads. The aberration and the bandwidth are kept as changes."""
    old, new, first = before.aperture, after.aperture, after.planes[0]
    return {
        "pupil_px": np.append(first.center, new.radius_px),
        "stretch": np.array(new.stretch),
        "obscuration": np.array(new.obscuration),
        "crosstalk_px": np.array(after.panel.crosstalk_px),
        "aberration_rad": np.array(
            [new.aberration.get(j, 0) - old.aberration.get(j, 0) for j in _SPOT_FIT_NOLL]
        ),
        "apodization": np.array(new.apodization),
        "depth_modes": np.array([first.phase_range.get(j, 0.0) for j in range(1, 7)]),
        "bandwidth_squared": np.array([after.source.spectrum - before.source.spectrum]),
        "blur": np.array(after.camera.blur),
        "halos": np.array(after.camera.halos),
    }


def with_spot_fit(path: LightPath, arrays: Mapping[str, Array]) -> LightPath:
    """As the response step of a single reflection refined it."""

    def stored(*keys: str) -> dict[str, tuple[float, ...]]:
        return {key: tuple(arrays[key].tolist()) for key in keys if key in arrays}

    *center, radius_px = arrays["pupil_px"].tolist()
    path = path.with_plane(0, center=np.array(center), phase_range=dict(enumerate(arrays["depth_modes"], 1)))
    path = path.with_part("aperture", radius_px=radius_px, **stored("stretch", "obscuration", "apodization"))
    path = path.with_part("modulator", **stored("crosstalk_px")).with_part(
        "camera", **stored("blur", "halos")
    )
    aberration = zip(
        (Unknown("aberration", j) for j in _SPOT_FIT_NOLL), arrays["aberration_rad"], strict=True
    )
    return path.moved([*aberration, (Unknown("spectrum"), arrays["bandwidth_squared"].item())])


def _with_beam(path: LightPath, values: Mapping[str, Any]) -> LightPath:
    matrix = np.array(values.get("matrix", path.camera.matrix))
    path = path.with_part("camera", origin=np.array(values["origin"]), matrix=matrix)
    path = path.with_plane(0, center=np.array(values["pupil_center"]))
    return replace(path, aperture=stored_aperture(values, path.aperture))


def _train_values(path: LightPath) -> dict[str, Any]:
    panel = path.panel
    return {
        "version": TWO_PASS_VERSION,
        "edge_px": path.aperture.edge_px,
        "crosstalk_px": list(panel.crosstalk_px),
        "phases": panel.curve.phases.tolist(),
        "unmodulated": [panel.unmodulated.real, panel.unmodulated.imag],
        "surface": _stored_surface(path.planes[0]),
        "later": [
            {
                "center": one.center.tolist(),
                "walk_px": one.walk_px,
                "corners": one.corners.tolist(),
                "rounding_px": one.rounding_px,
                "figure_rad": _stored_mode(one.figure),
                "surface": _stored_surface(one),
            }
            for one in path.planes[1:]
        ],
    }


def _stored_surface(plane: Plane) -> dict[str, Any]:
    return {
        "unmodulated": [plane.unmodulated.real, plane.unmodulated.imag],
        "cover_rad": _stored_mode(plane.cover),
        "depth": _stored_mode(plane.phase_range),
        "ripples": _stored_ripples(plane.ripples),
    }


def _surface(stored: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "unmodulated": complex(*stored["unmodulated"]),
        "cover": _mode(stored["cover_rad"]),
        "phase_range": _mode(stored["depth"]),
        "ripples": _ripples(stored["ripples"]),
    }


def _stored_mode(mode: Mode) -> dict[str, float]:
    return {str(j): float(rms) for j, rms in mode.items()}


def _mode(stored: Mapping[str, float]) -> Mode:
    return {int(j): rms for j, rms in stored.items()}


def _stored_ripples(ripples: Array) -> list[Any]:
    return [part.astype(float).round(5).tolist() for part in (ripples.real, ripples.imag)]


def _ripples(stored: list[Any]) -> Array:
    real, imaginary = np.array(stored)
    return real + 1j * imaginary

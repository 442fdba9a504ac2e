"""What a calibration keeps of a two-pass light path, key by key, beside the keys of one pass."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qsr_lab.bench.calibration import Calibration, StepResult
from qsr_lab.errors import CalibrationError
from qsr_lab.optics.encoding import PhaseCurve
from qsr_lab.optics.geometry import Geometry
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.train.path import TwoPassPath
from qsr_lab.optics.train.planes import Reflection, Surface
from qsr_lab.optics.zernike import Mode

TWO_PASS_VERSION = 1


def stored_values(path: TwoPassPath) -> dict[str, Any]:
    """Numbers and lists, as JSON holds them."""
    return {
        "version": TWO_PASS_VERSION,
        "pupil_center": path.geometry.pupil_center.tolist(),
        "pupil_radius_px": float(path.geometry.pupil_radius_px),
        "origin": path.geometry.origin.tolist(),
        "matrix": path.geometry.matrix.tolist(),
        "aberration_rad": _stored_mode(path.aberration),
        "apodization": list(path.apodization),
        "edge_px": path.edge_px,
        "crosstalk_px": list(path.crosstalk_px),
        "phases": path.curve.phases.tolist(),
        "unmodulated": [path.unmodulated.real, path.unmodulated.imag],
        "surface": _stored_surface(path.surface),
        "later": [
            {
                "center": one.center.tolist(),
                "walk_px": one.walk_px,
                "corners": one.corners.tolist(),
                "rounding_px": one.rounding_px,
                "figure_rad": _stored_mode(one.figure),
                "surface": _stored_surface(one.surface),
            }
            for one in path.later
        ],
    }


def with_stored(system: LightPath, values: Mapping[str, Any]) -> LightPath:
    """The path as calibrated. One that has a single pass stays so: its calibration is out of date."""
    if not isinstance(system, TwoPassPath):
        return system
    if values["version"] != TWO_PASS_VERSION:
        raise CalibrationError("The calibration of the two passes is from a newer release. Upgrade qsr-lab.")
    later = [
        Reflection(
            center=np.array(one["center"]),
            walk_px=one["walk_px"],
            corners=np.array(one["corners"]),
            rounding_px=one["rounding_px"],
            figure=_mode(one["figure_rad"]),
            surface=_surface(one["surface"]),
        )
        for one in values["later"]
    ]
    return replace(
        system,
        geometry=replace(
            system.geometry,
            pupil_center=np.array(values["pupil_center"]),
            pupil_radius_px=values["pupil_radius_px"],
            origin=np.array(values["origin"]),
            matrix=np.array(values["matrix"]),
        ),
        aberration=_mode(values["aberration_rad"]),
        apodization=tuple(values["apodization"]),
        edge_px=values["edge_px"],
        crosstalk_px=tuple(values["crosstalk_px"]),
        curve=PhaseCurve(np.array(values["phases"])),
        unmodulated=complex(*values["unmodulated"]),
        surface=_surface(values["surface"]),
        later=tuple(later),
    )


def _stored_mode(mode: Mode) -> dict[str, float]:
    return {str(j): float(rms) for j, rms in mode.items()}


def _mode(stored: Mapping[str, float]) -> Mode:
    return {int(j): rms for j, rms in stored.items()}


def _stored_surface(surface: Surface) -> dict[str, Any]:
    return {
        "unmodulated": [surface.unmodulated.real, surface.unmodulated.imag],
        "cover_rad": _stored_mode(surface.cover),
        "depth": _stored_mode(surface.depth),
        "ripples": np.round([surface.ripples.real, surface.ripples.imag], 5).tolist(),
    }


def _surface(stored: Mapping[str, Any]) -> Surface:
    real, imaginary = np.array(stored["ripples"])
    return Surface(
        complex(*stored["unmodulated"]),
        _mode(stored["cover_rad"]),
        _mode(stored["depth"]),
        real + 1j * imaginary,
    )


def measured_path(system: LightPath, calibration: Calibration) -> LightPath:
    if step := calibration.get("slm"):
        system = replace(
            system,
            curve=PhaseCurve(step.arrays["phases"]),
            unmodulated=complex(*step.values["unmodulated"]),
            crosstalk_px=tuple(step.values.get("crosstalk_px", (0.0, 0.0))),
            flicker=step.values.get("flicker", 0.0),
        )
    if step := calibration.get("geometry"):
        system = replace(system, geometry=_placed(system.geometry, step))
    if step := calibration.get("wavefront"):
        system = replace(
            system,
            geometry=_placed(system.geometry, step),
            aberration={int(j): rms for j, rms in step.values["aberration_rad"].items()},
            apodization=tuple(step.values["apodization"]),
        )
    for step in (calibration.get("geometry"), calibration.get("wavefront")):
        if step and "two_pass" in step.values:
            system = with_stored(system, step.values["two_pass"])
    return system


def _placed(geometry: Geometry, step: StepResult) -> Geometry:
    return replace(
        geometry,
        matrix=np.array(step.values.get("matrix", geometry.matrix)),
        origin=np.array(step.values["origin"]),
        pupil_center=np.array(step.values["pupil_center"]),
        pupil_radius_px=step.values["pupil_radius_px"],
    )

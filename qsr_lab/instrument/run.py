"""Everything that a run needs, from the bench file and its calibration. No device is opened here."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qsr_lab.arrays import Array, Shape, Vector
from qsr_lab.bench.calibration import Calibration, StepResult, recorded_shapes, stale_steps
from qsr_lab.bench.calibration_file import calibration_path, path_in_force, stored_calibration
from qsr_lab.bench.measured import measured_state
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import BenchState, nominal_state
from qsr_lab.bench.stored_path import PARAXIAL_SINE
from qsr_lab.designs import design_of
from qsr_lab.devices.protocols import Frame
from qsr_lab.errors import CalibrationError, InputError, QsrWarning
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.result import Estimate
from qsr_lab.extraction.grouping import Grouping
from qsr_lab.extraction.layout import Layout, lay_out
from qsr_lab.instrument.assembly import assemble_readout, group_pixels
from qsr_lab.instrument.measured_response import measured_layout, measured_response, measured_systematic
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.response import computed_response
from qsr_lab.instrument.scene import needed_reach
from qsr_lab.optics.hologram import Hologram
from qsr_lab.optics.light_path import LightPath
from qsr_lab.readout.changes import ChangeModel, Light
from qsr_lab.readout.readout import Readout
from qsr_lab.readout.verdict import CLEAR, Verdict
from qsr_lab.readout.watch import Watch


@dataclass(frozen=True, eq=False)
class RunSetup:
    """What a recording keeps, apart from the frames."""

    readout: Readout
    levels: Array
    bench_text: str
    calibration: bytes
    """The calibration file, or nothing."""
    systematic: Vector | None
    """The systematic error of lx, ly and lz that calibration found, at a middling separation."""
    light: Light | None = None
    """What changes of the bench would do. A recording keeps each frame's verdict instead."""

    def watch(self) -> Watch:
        """A new one, for one run of frames."""
        return Watch(self.readout, self._changes)

    @cached_property
    def _changes(self) -> ChangeModel:
        return ChangeModel(self.readout.estimator, self.light)


class Reading(NamedTuple):
    estimate: Estimate
    frame: Frame
    values: Array
    exposure_ms: float
    steering: tuple[float, float]
    note: str = ""
    fit: Array | None = None
    verdict: Verdict = CLEAR
    """These two are what `Pool.add` takes."""


@dataclass(frozen=True, eq=False)
class Instrument:
    bench: Bench
    state: BenchState
    hologram: Hologram
    measured: StepResult | None = None
    """The calibration's response step."""

    @cached_property
    def levels(self) -> Array:
        return self.state.system.levels(self.hologram)

    @cached_property
    def layout(self) -> Layout:
        if self.measured is not None:
            return measured_layout(self.measured)
        design = design_of(self.bench)
        return lay_out(self.hologram, self.state.system.geometry, design.window_radius, design.dark_radius_px)

    @cached_property
    def response(self) -> Response:
        """Of each of the layout's pixels, as far as the bench's scene needs it."""
        system, reach = self.state.system, needed_reach(self.bench)
        if self.measured is None:
            return computed_response(system, self.levels, self.layout, reach)
        return measured_response(system, self.levels, self.layout, self.measured, reach)

    @cached_property
    def grouping(self) -> Grouping:
        return group_pixels(self.bench, self.state, self.hologram, self.layout, self.response)

    def readout(self) -> Readout:
        systematic = (
            measured_systematic(self.measured, self.bench.readout, self.bench.sources)
            if self.measured
            else None
        )
        parts = (self.bench, self.state, self.hologram, self.layout, self.response)
        return assemble_readout(*parts, systematic, self.grouping, is_measured=self.measured is not None)

    def run_setup(self) -> RunSetup:
        bench, readout = self.bench, self.readout()
        light = Light(self.state.system, self.levels, self.layout.window_pixels, self.grouping.summing)
        _warn_of_unseen_focus(readout)
        _warn_of_other_objective(self.state.system)
        if self.measured is not None:
            systematic = systematic_error(bench, {"response": self.measured})
            calibration = path_in_force(calibration_path(bench)).read_bytes()
            return RunSetup(readout, self.levels, bench.text, calibration, systematic, light)
        if not (bench.readout.assume_nominal or bench.is_simulated):
            warnings.warn(
                "This bench is not calibrated, so l and σ may both be far off. Run `qsr calibrate`.",
                QsrWarning,
                stacklevel=2,
            )
            readout = replace(readout, is_trusted=False)
        return RunSetup(readout, self.levels, bench.text, b"", None, light)


def _warn_of_other_objective(path: LightPath) -> None:
    """The defocus is the stated objective's whatever was calibrated, but the pupil's amplitude is not."""
    if abs(path.source.sine**2 - path.aperture.sine**2) > PARAXIAL_SINE**2:
        warnings.warn(
            "The calibration did not allow for this numerical_aperture, which costs accuracy. "
            "Repeat its last two steps: `qsr calibrate --step wavefront response`.",
            QsrWarning,
            stacklevel=3,
        )


def _warn_of_unseen_focus(readout: Readout) -> None:
    estimator = readout.estimator
    if estimator.blind_axes[2]:
        lost = "lz and cz cannot be told apart" if estimator.scene.count == 2 else "cz has no sign"
        warnings.warn(
            f"To this hologram the two sides of focus look alike, so {lost}. "
            'Set focus_channel = true in [hologram], with design = "zernike" or "signed".',
            QsrWarning,
            stacklevel=3,
        )


def systematic_error(bench: Bench, calibration: Calibration) -> Vector | None:
    """Of lx, ly and lz at a middling separation, with this bench's readout, if calibration measured it."""
    systematic = (
        measured_systematic(calibration["response"], bench.readout, bench.sources)
        if "response" in calibration
        else None
    )
    return systematic.typical if systematic else None


def load_instrument(
    bench: Bench, slm_shape: Shape, camera_shape: Shape, bit_depth: int | None = None
) -> Instrument:
    """With the bench's calibration, which must be whole and current, or else with nominal values."""
    calibration = stored_calibration(bench)
    # A calibration holds the phase curve, so a stated sweep need not be fitted again.
    stated = replace(bench, slm=replace(bench.slm, phase_sweep=None)) if calibration else bench
    state = nominal_state(stated, slm_shape, camera_shape, bit_depth)
    if not calibration:
        return Instrument(bench, state, plan_hologram(bench, state))
    if stale := stale_steps(calibration, bench, slm_shape, camera_shape):
        reasons = "; ".join(f"{step} ({reason})" for step, reason in stale.items())
        raise CalibrationError(
            f"The calibration does not match the bench. Steps to rerun: {reasons}. "
            f"Run `qsr calibrate {bench.path and bench.path.name} --step {' '.join(stale)}`."
        )
    state, measured = measured_state(bench.slm, state, calibration), calibration["response"]
    # The response holds for the carriers that it was measured with, whatever would be chosen now.
    hologram = plan_hologram(bench, state, carriers=np.array(measured.values["carriers"]))
    return Instrument(bench, state, hologram, measured)


def best_known_state(bench: Bench, slm_shape: Shape, camera_shape: Shape) -> BenchState:
    """For planning: the calibration's steps that still hold, and nominal values for the rest."""
    state = nominal_state(bench, slm_shape, camera_shape)
    return measured_state(
        bench.slm, state, current_steps(stored_calibration(bench), bench, slm_shape, camera_shape)
    )


def current_steps(
    calibration: Calibration, bench: Bench, slm_shape: Shape, camera_shape: Shape
) -> Calibration:
    stale = stale_steps(calibration, bench, slm_shape, camera_shape)
    return {step: result for step, result in calibration.items() if step not in stale}


def known_shapes(bench: Bench) -> tuple[Shape | None, Shape | None]:
    """Of the SLM and the camera, as far as the bench file or the calibration tells."""
    slm_shape, camera_shape = recorded_shapes(stored_calibration(bench))
    return bench.slm.shape or slm_shape, bench.camera.frame_shape or camera_shape


def prepare_run(bench: Bench, slm_shape: Shape | None = None, camera_shape: Shape | None = None) -> RunSetup:
    """The shapes given serve only where neither the bench file nor the calibration has one."""
    known_slm, known_camera = known_shapes(bench)
    slm_shape, camera_shape = known_slm or slm_shape, known_camera or camera_shape
    if slm_shape is None or camera_shape is None:
        section = "slm" if slm_shape is None else "camera"
        raise InputError(
            f"The {section}'s size is not known without opening it. "
            f"Add shape = [rows, columns] to [{section}], or run `qsr calibrate`."
        )
    return load_instrument(bench, slm_shape, camera_shape).run_setup()

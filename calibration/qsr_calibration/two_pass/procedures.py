"""The steps of a two-pass bench. Those for the camera and the SLM are the usual ones, on one reflection."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial

from qsr_calibration.probe import Probe
from qsr_calibration.two_pass.geometry import calibrate_geometry
from qsr_calibration.two_pass.response import calibrate_response
from qsr_calibration.two_pass.shooting import two_pass_path
from qsr_calibration.two_pass.wavefront import calibrate_wavefront
from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.calibration import StepResult
from qsr_lab.devices.protocols import SLM
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.train.checks import check_two_pass
from qsr_lab.optics.train.planes import Box, box_between

Procedure = Callable[[Probe], StepResult]


def two_pass_procedures(usual: Mapping[str, Procedure]) -> dict[str, Procedure]:
    on_one = {step: partial(_on_second_reflection, usual[step]) for step in ("camera", "slm")}
    own = {"geometry": calibrate_geometry, "wavefront": calibrate_wavefront, "response": calibrate_response}
    return {**usual, **on_one, **own}


@dataclass
class _PartOfPanel:
    """An SLM that is one box of another, whose other pixels keep their levels."""

    whole: SLM
    box: Box
    rest: Array
    shape: Shape

    def show(self, levels: Array) -> None:
        shown = self.rest.copy()
        shown[self.box] = levels
        self.whole.show(shown)

    def close(self) -> None:
        """The whole panel stays open."""


def _on_second_reflection(procedure: Procedure, probe: Probe) -> StepResult:
    """With the first reflection flat, the second is a one-pass bench: free space changes no far field."""
    path = two_pass_path(probe)
    optics = probe.bench.optics
    assert optics.second_pass is not None
    check_two_pass(path, optics.second_pass.distance_mm, optics.focal_length_mm)
    second, geometry = path.later[0], path.geometry
    box = box_between(second.corners, geometry.slm_shape)
    rest = path.encode(path.mode({}, 0), path.box(0))
    shape = (box[0].stop - box[0].start, box[1].stop - box[1].start)
    system = replace(
        LightPath(**{field.name: getattr(path, field.name) for field in fields(LightPath)}),
        geometry=replace(
            geometry, slm_shape=shape, pupil_center=second.center - (box[0].start, box[1].start)
        ),
        flatness=None if path.flatness is None else path.flatness[box],
    )
    rig = replace(probe.rig, slm=_PartOfPanel(probe.rig.slm, box, rest, shape))
    part = replace(probe, rig=rig, state=replace(probe.state, system=system))
    result = procedure(part)
    probe.patterns, probe.peak_e_per_ms = part.patterns, part.peak_e_per_ms
    return result

"""The camera and SLM steps behind several reflections: they are the usual ones, on the last reflection."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from qsr_calibration.probe import Probe
from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.calibration import StepResult
from qsr_lab.bench.state import check_planes
from qsr_lab.devices.protocols import SLM
from qsr_lab.optics.parts.planes import Box, Plane, box_between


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


def on_last_reflection(procedure: Callable[[Probe], StepResult], probe: Probe) -> StepResult:
    """With the others flat it is a one-pass bench, as free space changes no far field."""
    path = probe.state.system
    check_planes(path, probe.bench.optics)
    last, flatness = path.planes[-1], path.modulator.flatness
    box = box_between(last.corners, path.modulator.shape)
    rest = path.encode(np.zeros(1), path.box(0))
    shape = (box[0].stop - box[0].start, box[1].stop - box[1].start)
    system = replace(path, planes=(Plane(last.center - (box[0].start, box[1].start)),))
    system = system.with_part("modulator", shape=shape, flatness=None if flatness is None else flatness[box])
    rig = replace(probe.rig, slm=_PartOfPanel(probe.rig.slm, box, rest, shape))
    part = replace(probe, rig=rig, state=replace(probe.state, system=system))
    result = procedure(part)
    probe.patterns, probe.peak_e_per_ms = part.patterns, part.peak_e_per_ms
    return result

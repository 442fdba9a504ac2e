"""Runs the first steps of a calibration on a simulated bench, without drawing the report."""

import dataclasses
from unittest import mock

import numpy as np

import qsr_lab
from benches import write_bench
from qsr_calibration import procedure
from qsr_lab.bench.archive import Archive, write_archive
from qsr_lab.bench.calibration import STEPS
from qsr_lab.bench.calibration_file import calibration_path
from qsr_lab.bench.measured import measured_state
from qsr_lab.bench.state import nominal_state
from qsr_lab.devices.protocols import Rig
from qsr_simulators import SimulatedBench


@dataclasses.dataclass
class Calibrated:
    bench: qsr_lab.Bench
    simulated: SimulatedBench
    steps: dict

    @property
    def state(self):
        nominal = nominal_state(self.bench, self.simulated.slm.shape, self.simulated.camera.shape)
        return measured_state(self.bench.slm, nominal, self.steps)


def calibrated(folder, last_step, flaws, meddle=None, after=None, **sections):
    """`meddle` may give the simulated devices habits of their own. `after` has the earlier steps."""
    bench = qsr_lab.load_bench(write_bench(folder, simulation=flaws, **sections))
    simulated = SimulatedBench(bench)
    simulated.use_one_source()
    if meddle:
        meddle(simulated)
    rig = Rig(simulated.slm, simulated.camera, simulated.shutter, clock=simulated.clock)
    if after:
        write_archive(calibration_path(bench), Archive(after.steps))
    with mock.patch.object(procedure, "write_report"):
        steps = procedure.calibrate_rig(
            bench, rig, [last_step] if after else STEPS[: STEPS.index(last_step) + 1]
        )
    return Calibrated(bench, simulated, steps)


def through(change):
    """Passes every frame through a function."""

    def meddle(simulated):
        snap = simulated.camera.snap
        simulated.camera.snap = lambda: np.rint(change(snap().astype(float))).astype(np.uint16)

    return meddle

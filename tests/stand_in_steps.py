"""Calibration steps that measure nothing, for trying the files' safety many times over."""

import dataclasses
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from types import SimpleNamespace

import numpy as np

from qsr_calibration import procedure
from qsr_calibration.steps.methods import Method
from qsr_lab.bench.calibration import STEPS, StepResult
from qsr_lab.devices.protocols import Rig

SHAPES = ((240, 256), (256, 272))
MASKED = {"hologram": {"design": "mask", "mask": "mask.npy"}}


@dataclasses.dataclass
class StandIns:
    generation: int = 0
    """Marks each result."""
    run: list = dataclasses.field(default_factory=list)
    stop_at: str | None = None

    def begin_next(self):
        self.generation, self.run = self.generation + 1, []

    def step(self, name, probe):
        if name == self.stop_at:
            raise KeyboardInterrupt
        self.run.append(name)
        return StepResult(name, {"generation": self.generation}, {"map": np.zeros(2000)})


def install(set_attribute):
    steps, app = StandIns(), import_module("qsr_lab.app.calibrate")
    camera = SimpleNamespace(shape=SHAPES[1], bit_depth=16, exposure_ms=10, set_exposure=lambda ms: None)
    rig = Rig(SimpleNamespace(shape=SHAPES[0]), camera)

    def tuner(bench, l, photons):
        return procedure.Tuner(l, 1e6, bench.hologram.mask, lambda probe, path: np.save(path, [l[0]]))

    procedures = {name: partial(steps.step, name) for name in STEPS}
    set_attribute(procedure, "method_for", lambda path: Method(procedures, None, {}, {}))
    set_attribute(procedure, "measured_state", lambda bench, state, calibration: state)
    for name in ("plan_hologram", "write_report"):
        set_attribute(procedure, name, lambda *arguments: None)
    set_attribute(app, "rig_with_one_source", lambda bench: nullcontext(rig))
    set_attribute(app, "tuner", tuner)
    set_attribute(import_module("qsr_lab.app.planning"), "design_advice", lambda bench: "")
    return steps


def generations(calibration):
    return [calibration[step].values["generation"] for step in STEPS]


def damaged(content, random):
    """Half of the damages are in the last 3 kB, where the archive's directory is."""
    start = random.integers(len(content) - 3000 if random.integers(2) else 0, len(content))
    end = start + random.choice([1, 4, 512])
    head, part, tail = content[:start], content[start:end], content[end:]
    kinds = [
        head + bytes(len(part)) + tail,
        head + random.bytes(len(part)) + tail,
        head + bytes([part[0] ^ 1 << random.integers(8)]) + part[1:] + tail,
        head + tail,
        head,
    ]
    return kinds[random.integers(len(kinds))]


def numbers(archive):
    return [
        (
            step.values,
            step.settings,
            {name: (a.shape, a.dtype, a.tobytes()) for name, a in step.arrays.items()},
        )
        for step in (*archive.shared.values(), *archive.responses)
    ]

"""What alignment aims at: the bench as it was calibrated, or else as its file describes it."""

import numpy as np

from qsr_lab.bench.calibration_file import stored_calibration
from qsr_lab.bench.measured import measured_state
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import BenchState, nominal_state
from qsr_lab.devices.protocols import Rig
from qsr_lab.errors import CalibrationError, InputError
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.run import current_steps, load_instrument
from qsr_lab.live.align.patterns import ZERO_ORDER, Pattern


def aimed_state(bench: Bench, rig: Rig) -> BenchState:
    if bench.slm.modulation == "plate":
        raise InputError("Test patterns need an SLM that sets phase. Line a plate up with `qsr run --gui`.")
    shapes = rig.slm.shape, rig.camera.shape
    nominal = nominal_state(bench, *shapes, rig.camera.bit_depth)
    try:
        return measured_state(bench.slm, nominal, current_steps(stored_calibration(bench), bench, *shapes))
    except CalibrationError:
        return nominal


def hologram_pattern(bench: Bench, state: BenchState) -> Pattern:
    """The one that a run would show."""
    geometry = state.system.geometry
    try:
        hologram = load_instrument(bench, geometry.slm_shape, geometry.camera_shape).hologram
    except CalibrationError:
        hologram = plan_hologram(bench, state)
    orders = hologram.spots.shape[1]
    labels = [label if order == 0 else f"-{label}" for label in hologram.labels for order in range(orders)]
    carriers = np.vstack([np.zeros(2), hologram.spots.reshape(-1, 2)])
    return Pattern("hologram", state.system.levels(hologram), (ZERO_ORDER, *labels), carriers)

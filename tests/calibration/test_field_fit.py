"""The response step's fit, on noise-free frames of its own model."""

from dataclasses import replace

import numpy as np

import qsr_lab
from benches import write_bench
from qsr_calibration.fitting.field_fit import FieldFit
from qsr_calibration.fitting.frame_states import Frames
from qsr_lab.bench.state import nominal_state
from qsr_lab.instrument.correction import Shared
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.run import Instrument


def test_a_fitted_bandwidth_may_change_the_grid_between_rounds(tmp_path):
    bench = qsr_lab.load_bench(write_bench(tmp_path))
    state = nominal_state(bench, bench.slm.shape, bench.camera.shape)
    instrument = Instrument(bench, state, plan_hologram(bench, state))
    layout, path, levels = instrument.layout, state.system, instrument.levels
    windows = layout.pixels[layout.spot_index.reshape(-1, len(layout.offsets))]
    electrons = 1e8 * path.photons(levels, list(windows)).reshape(1, 1, len(windows), -1)
    frames = Frames(np.zeros((1, 3)), [levels], electrons, np.ones(windows.shape[:2]), 1.0, 0.0)
    fit, first = FieldFit(path, layout, frames, Shared.unchanged(path)), np.array([0])
    sharp = np.abs(fit.residuals(first)[0]).sum()
    fit.shared = replace(fit.shared, spectrum=np.array([0.025**2]))
    assert sharp < np.abs(fit.residuals(first)[0]).sum() < np.inf

"""The response step's fit, on noise-free frames of a light path that differs from where it starts."""

import numpy as np
import pytest

import qsr_lab
from benches import write_bench
from qsr_calibration.fitting.spots.field_fit import FieldFit
from qsr_calibration.fitting.spots.frame_states import Frames
from qsr_calibration.steps.displaced import imitating
from qsr_lab.bench.state import nominal_state
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.run import Instrument


@pytest.mark.slow
def test_it_finds_the_bandwidth_the_pupil_and_the_aberration(tmp_path):
    bench = qsr_lab.load_bench(write_bench(tmp_path))
    state = nominal_state(bench, bench.slm.shape, bench.camera.shape)
    instrument, start = Instrument(bench, state, plan_hologram(bench, state)), state.system
    true = start.with_part("source", spectrum=0.012**2).with_plane(
        0, center=start.planes[0].center + np.array([0.3, -0.2])
    )
    true = true.with_part("aperture", aberration={5: 0.05}, stretch=(0.002, 0.0)).with_part(
        "modulator", crosstalk_px=(0.5, 0.4)
    )

    layout, points = instrument.layout, np.array([[0, 0, 0], [0.2, 0.1, 0.5], [-0.1, 0.3, -0.5]])
    levels, windows = [imitating(instrument, point) for point in points], layout.window_pixels[:-1]
    electrons = 1e9 * np.reshape([true.photons(one, windows) for one in levels], (3, 1, len(windows), -1))
    fit = FieldFit(start, layout, Frames(points, levels, electrons, np.ones(electrons.shape[2:]), 1.0, 0.0))
    assert fit.fit_shared(np.arange(3))

    assert fit.path.source.relative_bandwidth == pytest.approx(0.012, rel=0.03)
    assert fit.path.planes[0].center == pytest.approx(true.planes[0].center, abs=0.03)
    assert fit.path.aperture.stretch == pytest.approx((0.002, 0), abs=3e-4)
    assert fit.path.aperture.aberration[5] == pytest.approx(0.05, abs=0.002)
    assert fit.path.modulator.crosstalk_px == pytest.approx((0.5, 0.4), abs=0.02)

import numpy as np
import pytest

import qsr_lab
from benches import write_bench
from qsr_simulators import SimulatedBench


def simulated(folder, camera=None, **truth):
    return SimulatedBench(qsr_lab.load_bench(write_bench(folder, camera=camera or {}, simulation=truth)))


@pytest.mark.parametrize("excess", [1, 1.41])
def test_noise_is_shot_plus_read_through_the_gain(tmp_path, excess):
    truth = {"background_e_per_ms": 5, "gain_adu_per_e": 3, "offset_adu": 200, "read_noise_e": 4}
    bench = simulated(tmp_path, {"excess_noise_factor": excess}, **truth)
    bench.shutter.set_open(False)
    frame = bench.camera.snap()
    assert frame.mean() == pytest.approx(200 + 3 * 50, abs=0.5)
    assert frame.var() == pytest.approx(9 * (50 * excess**2 + 16), rel=0.02)


def test_hot_pixels_and_saturation(tmp_path):
    frame = simulated(tmp_path, hot_pixels=[[3, 5]], saturation_adu=4095).camera.snap()
    assert frame.max() == 4095
    assert frame[3, 5] == pytest.approx(100 + 0.25 * 2000, abs=60)


def test_a_seed_repeats_its_frames(tmp_path):
    first, again, other = (simulated(tmp_path, seed=seed).camera.snap() for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_the_old_pattern_stays_for_the_lag(tmp_path):
    bench = simulated(tmp_path, lag_ms=15, photons_per_ms=1e5)
    bench.slm.show(np.broadcast_to(np.arange(256) % 8 * 32, (240, 256)).astype(np.uint8))
    stale, mixed, settled = (bench.camera.snap()[128, 136] - 100.0 for _ in range(3))
    assert mixed / stale == pytest.approx(0.5, abs=0.02)
    assert settled / stale < 0.01

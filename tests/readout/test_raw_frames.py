"""Repeated frames and shifted bits in a run."""

from dataclasses import replace

import numpy as np
import pytest

from qsr_lab.readout.pooling import Pool
from replay import frames_of, setup_of


def watched(setup, frames):
    watch, pool, statuses = setup.watch(), Pool(setup.readout), []
    for number, frame in enumerate(frames):
        values = setup.readout.values(frame)
        statuses.append(watch.estimate(values, number, pixels=frame).status)
        pool.add(values, watch.fit, verdict=watch.verdict)
    return statuses, pool, watch


def with_camera(setup, **changes):
    return replace(
        setup, readout=replace(setup.readout, extractor=replace(setup.readout.extractor, **changes))
    )


def test_a_repeated_frame_is_named_and_not_counted_twice():
    statuses, pool, _ = watched(setup_of(), frames_of()[[0, 1, 1, 2, 3, 0, 4]])
    assert [number for number, status in enumerate(statuses) if status != "ok"] == [2, 5]
    assert statuses[2] == "repeated_frame" and pool.frames == 5 and pool.estimate().status == "ok"


def test_frames_with_hardly_any_noise_may_repeat():
    setup = setup_of()
    estimator = replace(setup.readout.estimator, read_variance=0.01 * setup.readout.estimator.pixels)
    dark = np.full((3, *setup.readout.shape), 100, dtype=np.uint16)
    assert set(watched(replace(setup, readout=replace(setup.readout, estimator=estimator)), dark)[0]) == {
        "no_light"
    }


@pytest.mark.parametrize("bits", [2, 4])
def test_shifted_bits_are_named_unless_the_bench_was_calibrated_with_them(bits):
    setup, shifted = setup_of(), frames_of()[:5] << bits
    statuses, _, watch = watched(setup, shifted)
    assert set(statuses) == {"shifted_bits"} and f"{2**bits} times" in watch.remedy
    camera = setup.readout.extractor
    used_to_it = with_camera(
        setup, dark_adu=camera.dark_adu * 2**bits, gain_adu_per_e=camera.gain_adu_per_e * 2**bits
    )
    assert set(watched(used_to_it, shifted)[0]) == {"ok"}

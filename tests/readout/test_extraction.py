import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import qsr_lab
from benches import Trials, write_bench
from qsr_lab.recording.layout import VERSION
from qsr_lab.recording.stored_readout import readout_arrays, stored_readout


@pytest.fixture(scope="module")
def trials(tmp_path_factory):
    return Trials(write_bench(tmp_path_factory.mktemp("bench"), optics={"numerical_aperture": 0.1}))


@pytest.fixture
def frame(trials):
    return next(trials.frames((0.08, 0.05, 0.15), 1))


def test_counts_are_the_central_pixels_in_photoelectrons(trials, frame):
    readout = trials.setup.readout
    by_hand = [sum((frame[row, column] - 100.0) / 0.25 for row, column in pair) for pair in readout.spots]
    assert readout.estimate(frame).counts == pytest.approx(by_hand)


@given(st.sampled_from(["<u2", ">u2", "i4", "f4", "f8"]), st.sampled_from("CF"), st.booleans())
def test_any_array_of_the_same_pixels_gives_the_same_values(trials, dtype, order, gathered):
    frame, readout = next(trials.frames((0.08, 0.05, 0.15), 1)), trials.setup.readout
    other = np.array(frame, dtype=dtype, order=order)
    assert np.array_equal(readout.values(readout.gather(other) if gathered else other), readout.values(frame))


@pytest.mark.parametrize(
    ("value", "status"), [(65535, "saturated"), (np.nan, "bad_pixel"), (9000, "poor_fit")]
)
def test_one_spoilt_central_pixel_gives_no_numbers(trials, frame, value, status):
    frame = frame.astype(float)
    frame[tuple(trials.setup.readout.spots[3, 1])] = value
    estimate = trials.setup.readout.estimate(frame)
    assert estimate.status == status and np.isnan(estimate[2:14]).all()


def test_a_spike_among_the_background_pixels_is_passed_over(trials, frame):
    readout = trials.setup.readout
    before = readout.estimate(frame)
    frame[tuple(readout.pixels[-1])] = 30000
    assert readout.estimate(frame).lz == pytest.approx(before.lz, abs=0.02 * before.sigma_lz)


def test_a_known_bad_pixel_moves_the_carriers_or_is_refused(tmp_path, trials):
    pixel = trials.setup.readout.spots[1, 0].tolist()
    assert (
        pixel
        not in Trials(write_bench(tmp_path, camera={"bad_pixels": [pixel]}))
        .setup.readout.spots.reshape(-1, 2)
        .tolist()
    )
    carriers = [[13.14, 6.57], [6.57, 13.14], [-6.57, 13.14], [-13.14, 6.57]]
    with pytest.raises(qsr_lab.InputError, match=r"bad pixel \[178, 236\]"):
        Trials(write_bench(tmp_path, camera={"bad_pixels": [[178, 236]]}, hologram={"carriers": carriers}))


def test_a_frame_of_another_size_is_refused(trials, frame):
    with pytest.raises(qsr_lab.InputError, match="ROI and binning"):
        trials.setup.readout.estimate(frame[:-1])


def test_nanometres_are_the_full_separation(trials, frame):
    estimate = trials.setup.readout.estimate(frame)
    assert estimate.separation_x_nm == pytest.approx(2 * estimate.lx * 6330)
    assert estimate.sigma_separation_z_nm == pytest.approx(2 * estimate.sigma_lz * 63300)


def test_a_stored_readout_estimates_alike(trials, frame):
    readout = trials.setup.readout
    assert (
        stored_readout(readout_arrays(readout), VERSION).estimate(frame).as_dict()
        == readout.estimate(frame).as_dict()
    )

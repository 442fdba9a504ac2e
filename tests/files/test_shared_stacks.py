"""The stacks of ../shared/cases/more, and the real frames of ../shared/data."""

import zipfile

import numpy as np
import pytest

from clean_files import screened
from qsr_lab import InputError, QsrWarning, analyze
from qsr_lab.files.stacks import Selection, open_stack
from qsr_lab.files.stacks.screening import CameraScale

pytestmark = pytest.mark.filterwarnings("error::qsr_lab.QsrWarning")


def read(path, **selection):
    with open_stack(path, Selection(**selection)) as stack:
        return np.array([frame.pixels for frame in stack.frames])


@pytest.mark.parametrize(
    "name",
    [
        *("png_frames", "lightfield.spe", "winview.spe", "solis_kinetic.asc"),
        *("bottom_up.fits", "opencv_lzw.tif", "frames.npz"),
    ],
)
def test_they_hold_the_clean_frames(shared, name):
    assert np.array_equal(read(shared / "cases/more" / name), np.load(shared / "cases/clean.npy"))


@pytest.mark.slow
def test_analyze_undoes_or_refuses_what_would_make_sigma_wrong(shared):
    more, bench = shared / "cases/more", shared / "cases/bench.toml"
    clean = analyze(shared / "cases/clean.npy", bench).joint
    for name, words in [("left_aligned.tif", "shifted up by 2"), ("repeated_frames.h5", "6 repeated frames")]:
        with pytest.warns(QsrWarning, match=words):
            joint = analyze(more / name, bench).joint
        assert (joint.lx, joint.sigma_lx) == pytest.approx((clean.lx, clean.sigma_lx))
    for flip in (None, "rows"):
        assert analyze(more / "bottom_up.fits", bench, flip=flip).joint.lx == clean.lx
    with pytest.raises(InputError, match="scaled"):
        analyze(more / "scaled_0_to_1.npy", bench)


def test_real_frames_raise_no_alarm(shared, tmp_path):
    data = shared / "data"
    with zipfile.ZipFile(data / "camera/emva1288_set001_subset.zip") as archive:
        archive.extractall(tmp_path)
    stacks = [
        read(data / "frames/181003_multi_pos_time_course_1_MMStack.ome.tif", position=0),
        read(data / "frames/spots_3x3.mat", dataset="cam_frame"),
        read(data / "psf/psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif"),
        read(tmp_path / "images", pattern="*"),
        np.load(data / "sorter/direct_dark.npz")["adu"][:, None],
    ]
    for frames in stacks:
        assert np.array_equal(screened(frames, CameraScale(1, 0, 1.5, 65535)), frames)

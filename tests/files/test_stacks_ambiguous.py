"""A file that holds more than one series is never read as one, and the option named settles it."""

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits

import stack_files
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.stacks import Selection, open_stack

FRAMES = np.random.default_rng(2).integers(0, 65536, (12, 20, 28), dtype=np.uint16)
PAIRS = FRAMES.reshape(6, 2, 20, 28)
REAL_STACK = "data/frames/181003_multi_pos_time_course_1_MMStack.ome.tif"


def read(path, **selection):
    with open_stack(path, Selection(**selection)) as stack:
        return np.array([frame.pixels for frame in stack.frames])


def settles(path, message, expected, **selection):
    with pytest.raises(InputError, match=message):
        read(path)
    np.testing.assert_array_equal(read(path, **selection), expected)


@pytest.mark.filterwarnings("error")
def test_the_real_micromanager_stack(shared):
    path = shared / REAL_STACK
    with tifffile.TiffFile(path) as tiff:
        pages = np.array([page.asarray() for page in tiff.pages])
    assert (pages.min(), pages.max()) == (4030, 63345)
    for position in (0, 1):
        settles(path, "10 times at 2 positions.*--position", pages[position::2], position=position)
    with pytest.raises(InputError, match=r"no --position 2\. Choose 0 to 1"):
        read(path, position=2)


def test_the_real_micromanager_stack_cut_short(shared, tmp_path):
    path = tmp_path / "cut.ome.tif"
    path.write_bytes((shared / REAL_STACK).read_bytes()[:2_200_000])  # Inside the tenth page.
    for position, whole in ((0, 5), (1, 4)):
        with pytest.warns(QsrWarning, match=f"{whole} whole frames of 10"):
            frames = read(path, position=position)
        np.testing.assert_array_equal(frames, read(shared / REAL_STACK, position=position)[:whole])


def test_a_micromanager_acquisition_in_several_files(tmp_path):
    for name, times, position in (("Pos0", range(4), 0), ("Pos0_1", range(4, 6), 0), ("Pos1", range(6), 1)):
        pages = {(time, position): PAIRS[time, position] for time in times}
        stack_files.micromanager(tmp_path / f"a_MMStack_{name}.ome.tif", pages, times=6)
    settles(tmp_path, "6 times at 2 positions", PAIRS[:, 0], position=0)
    np.testing.assert_array_equal(read(tmp_path / "a_MMStack_Pos0.ome.tif"), PAIRS[:, 0])
    np.testing.assert_array_equal(read(tmp_path / "a_MMStack_Pos1.ome.tif"), PAIRS[:, 1])
    stack_files.micromanager(tmp_path / "b_MMStack_Pos0.ome.tif", {(0, 0): FRAMES[5]}, times=1)
    settles(tmp_path, "2 acquisitions.*--pattern", FRAMES[5:6], pattern="b_*")


def test_a_micromanager_stack_that_lost_its_index_keeps_its_positions(tmp_path):
    pages = {(time, position): PAIRS[time, position] for time in range(6) for position in range(2)}
    stack_files.micromanager(tmp_path / "a.ome.tif", pages, times=6, indexed=False)
    settles(tmp_path / "a.ome.tif", "6 times at 2 positions", PAIRS[:, 1], position=1)


def test_images_that_claim_the_same_place_are_not_dropped(tmp_path):
    for name in ("a_MMStack_Left.ome.tif", "a_MMStack_Right.ome.tif"):
        stack_files.micromanager(tmp_path / name, {(0, 0): FRAMES[0]}, times=1)
    with pytest.raises(InputError, match="same time and position"):
        read(tmp_path)


def test_an_ome_series_with_a_file_for_each_time_is_read_once(tmp_path):
    planes = "".join(
        f'<TiffData FirstT="{t}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="t{t}.ome.tif">urn:uuid:{t}</UUID></TiffData>'
        for t in range(3)
    )
    for t in range(3):
        description = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{t}"><Image ID="Image:0"><Pixels DimensionOrder="XYCZT" Type="uint16" '
            f'SizeX="28" SizeY="20" SizeC="1" SizeZ="1" SizeT="3">{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(
            tmp_path / f"t{t}.ome.tif", FRAMES[t], description=description, metadata=None, ome=False
        )
    np.testing.assert_array_equal(read(tmp_path / "t1.ome.tif"), FRAMES[:3])
    np.testing.assert_array_equal(read(tmp_path), FRAMES[:3])


def test_ome_positions(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        for position in range(2):
            tiff.write(PAIRS[:, position], metadata={"axes": "TYX"})
    settles(tmp_path / "a.ome.tif", "6 times at 2 positions", PAIRS[:, 1], position=1)


@pytest.mark.parametrize("dialect", [{"imagej": True}, {"ome": True}, {}])
@pytest.mark.parametrize(("letter", "option", "noun"), [("C", "channel", "channels"), ("Z", "z", "z slices")])
def test_hyperstacks(tmp_path, dialect, letter, option, noun):
    tifffile.imwrite(tmp_path / "a.tif", PAIRS, metadata={"axes": f"T{letter}YX"}, **dialect)
    settles(tmp_path / "a.tif", f"6 times .. 2 {noun}.*--{option} N", PAIRS[:, 1], **{option: 1})


def test_frames_labelled_as_channels(tmp_path):
    tifffile.imwrite(tmp_path / "few.tif", FRAMES[:5], imagej=True)
    settles(tmp_path / "few.tif", "5 channels.*--frames-along channel", FRAMES[:5], frames_along="channel")
    tifffile.imwrite(tmp_path / "many.tif", FRAMES, imagej=True)
    with pytest.warns(QsrWarning, match="as channels"):
        np.testing.assert_array_equal(read(tmp_path / "many.tif"), FRAMES)


@pytest.mark.parametrize("name", ["rgb.tif", "planar.tif", "rgb.npy", "rgb.h5"])
def test_colour(tmp_path, name):
    planar = FRAMES.reshape(4, 3, 20, 28)
    rgb = np.ascontiguousarray(np.moveaxis(planar, 1, -1))
    {
        "rgb.tif": lambda path: tifffile.imwrite(path, rgb, photometric="rgb"),
        "planar.tif": lambda path: tifffile.imwrite(path, planar, photometric="rgb", planarconfig="separate"),
        "rgb.npy": lambda path: np.save(path, rgb),
        "rgb.h5": lambda path: stack_files.hdf5(path, rgb, chunks=True),
    }[name](tmp_path / name)
    settles(tmp_path / name, "4 times in 3 colours.*--colour", planar[:, 1], colour=1)


def test_tiff_pages_of_two_sizes(tmp_path):
    stack_files.tiff_pages(tmp_path / "a.tif", [*FRAMES[:5], FRAMES[5, :8, :8]], metadata=None)
    settles(tmp_path / "a.tif", "differ in size.*--dataset", FRAMES[:5], dataset="0")


def test_hdf5_datasets(tmp_path):
    path = tmp_path / "a.h5"
    stack_files.hdf5(path, FRAMES, "signal")
    stack_files.hdf5(path, FRAMES[0], "flat_field")
    np.testing.assert_array_equal(read(path), FRAMES)
    stack_files.hdf5(path, FRAMES[:3], "darks")
    settles(path, r"/darks \(3, 20, 28\).*/signal.*--dataset", FRAMES, dataset="signal")
    with pytest.raises(InputError, match=r"no 'sgnal'.*/signal"):
        read(path, dataset="sgnal")


def test_an_hdf5_group_of_single_frames_is_read_in_natural_order(tmp_path):
    for i, frame in enumerate(FRAMES):
        stack_files.hdf5(tmp_path / "a.h5", frame, f"run1/frame{i}")
    np.testing.assert_array_equal(read(tmp_path / "a.h5"), FRAMES)
    stack_files.hdf5(tmp_path / "a.h5", FRAMES[0], "run2/frame0")
    settles(tmp_path / "a.h5", "--dataset", FRAMES, dataset="run1")


def test_an_hdf5_file_that_its_writer_never_closed(tmp_path):
    with h5py.File(tmp_path / "open.h5", "w", libver="latest") as file:
        file["frames"] = FRAMES
        file.swmr_mode = True
        file.flush()
        (tmp_path / "left.h5").write_bytes((tmp_path / "open.h5").read_bytes())
    np.testing.assert_array_equal(read(tmp_path / "left.h5"), FRAMES)


def test_fits_extensions(tmp_path):
    fits.HDUList([fits.PrimaryHDU(FRAMES[0]), fits.ImageHDU(FRAMES[1], name="MASK")]).writeto(
        tmp_path / "a.fits"
    )
    settles(tmp_path / "a.fits", "--dataset.*0 PRIMARY.*1 MASK", FRAMES[:1], dataset="0")
    np.testing.assert_array_equal(read(tmp_path / "a.fits", dataset="mask"), FRAMES[1:2])


def test_a_folder_is_read_in_natural_order(tmp_path):
    for i, frame in enumerate(FRAMES):
        tifffile.imwrite(tmp_path / f"Frame {i}.TIF", frame)
    for clutter in ("metadata.txt", "._Frame 1.TIF", "Thumbs.db"):
        (tmp_path / clutter).write_text("not an image")
    np.testing.assert_array_equal(read(tmp_path), FRAMES)
    tifffile.imwrite(tmp_path / "dark.tif", FRAMES[0])
    settles(tmp_path, r'more than one series.*--pattern "frame \*\.tif"', FRAMES, pattern="frame *.tif")


def test_a_series_split_over_files(tmp_path):
    tifffile.imwrite(tmp_path / "run.tif", FRAMES[:5])
    tifffile.imwrite(tmp_path / "run@0001.tif", FRAMES[5:10])
    tifffile.imwrite(tmp_path / "run@0002.tif", FRAMES[10:])
    np.testing.assert_array_equal(read(tmp_path), FRAMES)


@pytest.mark.parametrize(
    "form", ["img_channel{1:03}_position000_time{0:09}_z000.tif", "img_{0:09}_GFP_{1:03}.tif"]
)
def test_a_folder_of_interleaved_series(tmp_path, form):
    for time, other in np.ndindex(6, 2):
        tifffile.imwrite(tmp_path / form.format(time, other), PAIRS[time, other])
    with pytest.raises(InputError, match="as well as times") as refusal:
        read(tmp_path)
    suggested = str(refusal.value).split('"')[1]
    np.testing.assert_array_equal(read(tmp_path, pattern=suggested), PAIRS[:, 0])


def test_a_folder_with_a_cut_file_or_an_odd_size(tmp_path):
    for i, frame in enumerate(FRAMES[:4]):
        tifffile.imwrite(tmp_path / f"f{i}.tif", frame)
    (tmp_path / "f2.tif").write_bytes((tmp_path / "f2.tif").read_bytes()[:500])
    with pytest.warns(QsrWarning, match=r"f2\.tif is truncated"), open_stack(tmp_path) as stack:
        assert [frame.number for frame in stack.frames] == [0, 1, 3]
    tifffile.imwrite(tmp_path / "f2.tif", FRAMES[0, :8])
    with pytest.raises(InputError, match=r"f2\.tif has frames of 8 × 28"):
        read(tmp_path)


def test_a_folder_without_images_names_its_folders(tmp_path):
    (tmp_path / "Pos0").mkdir()
    with pytest.raises(InputError, match="one of its folders: Pos0"):
        read(tmp_path)

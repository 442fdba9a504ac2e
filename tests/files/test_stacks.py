"""Every format gives back its frames, whole or cut short, without holding them."""

import sys
import tracemalloc
import warnings

import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import stack_files
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.stacks import Selection, npy, open_stack
from stack_files import WRITERS

# Values above 32767 catch a reader that forgets FITS's BZERO.
FRAMES = np.random.default_rng(1).integers(0, 65536, (12, 40, 56), dtype=np.uint16)
SPREAD_OUT = {"fortran.npy", "cube.fits.gz", "rice.fits"}
SPREAD_OUT |= {"frames.npz", "packed.npz", "numbered.npz", "timelapse.nd2"}  # Their index comes last.
CUTTABLE = sorted(set(WRITERS) - SPREAD_OUT)


def read(path, **selection):
    with open_stack(path, Selection(**selection)) as stack:
        return np.array([frame.pixels for frame in stack.frames])


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    for name, write in WRITERS.items():
        write(folder / name, FRAMES)
    return folder


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_its_frames(samples, name):
    with open_stack(samples / name) as stack:
        frames = list(stack.frames)
    assert stack.shape == (40, 56)
    assert [frame.number for frame in frames] == list(range(12))
    assert frames[-1].done == 1
    assert all(frame.pixels.dtype.isnative for frame in frames)
    np.testing.assert_array_equal([frame.pixels for frame in frames], FRAMES)


@pytest.mark.parametrize("name", ["shaped.tif", "imagej.tif", "frames.npy", "contiguous.h5", "cube.fits"])
def test_a_single_image_is_one_frame(tmp_path, name):
    write = (
        (lambda path, image: tifffile.imwrite(path, image, imagej=True))
        if "imagej" in name
        else WRITERS[name]
    )
    write(tmp_path / name, FRAMES[0])
    np.testing.assert_array_equal(read(tmp_path / name), FRAMES[:1])


@pytest.mark.parametrize(
    "name", sorted(set(CUTTABLE) - {"deflated.tif", "gzip.h5", "lzw.tif", "kinetic.asc"})
)
def test_a_cut_inside_a_frame_gives_exactly_the_frames_before_it(samples, tmp_path, name):
    data = (samples / name).read_bytes()
    row = FRAMES[7, 20]
    encodings = [row.astype(form) for form in ("<u2", ">u2", "<f4")] + [(row ^ 0x8000).astype(">u2")]
    cut = max(data.find(encoding.tobytes()) for encoding in encodings)
    (tmp_path / name).write_bytes(data[:cut])
    with pytest.warns(QsrWarning, match="truncated.* 7 whole frames"):
        np.testing.assert_array_equal(read(tmp_path / name), FRAMES[:7])


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(kept=st.floats(0, 1) | st.floats(0, 0.03) | st.floats(0.95, 1))
def test_any_cut_gives_true_frames_and_a_warning_or_a_clear_error(samples, tmp_path, name, kept):
    data = (samples / name).read_bytes()
    (tmp_path / name).write_bytes(data[: int(kept * len(data))])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            frames = read(tmp_path / name)
        except InputError as error:
            assert name in str(error)
            assert kept < 0.25 or name in SPREAD_OUT
            return
    np.testing.assert_array_equal(frames, FRAMES[: len(frames)])
    # These, if cut exactly between two frames, are whole and shorter files.
    states_no_length = name in ("extensions.fits", "joined.pgm", "kinetic.asc")
    is_at_a_join = states_no_length and abs(12 * kept - len(frames)) < 0.3
    assert len(frames) == 12 or any(c.category is QsrWarning for c in caught) or is_at_a_join


@pytest.mark.parametrize(
    "name",
    ["shaped.tif", "imagej_huge.tif", "stack.ome.tif", "frames.npy", "chunked.h5", "cube.fits"]
    + [name for name in WRITERS if name.endswith((".spe", ".pgm", ".nd2", "lzw.tif", "frames.npz"))],
)
def test_frames_are_not_kept(samples, tmp_path, name, caplog):
    caplog.set_level("WARNING")  # Another library may have turned on debugging, whose records pytest keeps.
    read(samples / name)  # Loads the library.
    frames = np.zeros((200, 128, 256), np.uint16)
    WRITERS[name](tmp_path / name, frames)
    tracemalloc.start()
    try:
        with open_stack(tmp_path / name) as stack:
            assert sum(1 for _ in stack.frames) == 200
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < frames.nbytes / 8


def test_a_fortran_array_larger_than_a_block(tmp_path, monkeypatch):
    monkeypatch.setattr(npy, "BLOCK_BYTES", 5 * FRAMES[0].nbytes)
    stack_files.npy(tmp_path / "a.npy", np.asfortranarray(FRAMES.reshape(6, 2, 40, 56)))
    np.testing.assert_array_equal(read(tmp_path / "a.npy", position=1), FRAMES[1::2])


@pytest.mark.skipif(sys.platform == "win32", reason="needs a sparse file")
def test_an_imagej_stack_beyond_4_gb(tmp_path):
    """Only the last frame is looked at, since reading 4 GB of zeros takes seconds."""
    path, shape = tmp_path / "huge.tif", (2100, 1024, 1024)
    tifffile.imwrite(
        path, np.zeros((2, *shape[1:]), np.uint16), imagej=True, truncate=True, metadata={"axes": "TYX"}
    )
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        start = tiff.pages.first.dataoffsets[0]
        tiff.pages.first.tags["ImageDescription"].overwrite("ImageJ=1.54\nimages=2100\nframes=2100\n")
    with path.open("r+b") as file:
        file.seek(start + 2 * np.prod(shape, dtype=np.int64) - 2)
        file.write(np.uint16(777).tobytes())
    assert read(path, frames_along="z", time=2099)[0, -1, -1] == 777
    path.unlink()


def test_pickles_are_never_loaded(tmp_path):
    marker = tmp_path / "unpickled"

    class Payload:
        def __reduce__(self):
            return marker.mkdir, ()

    np.save(tmp_path / "objects.npy", np.full((2, 8, 8), Payload()), allow_pickle=True)
    with pytest.raises(InputError, match="object values, not pixels"):
        read(tmp_path / "objects.npy")
    assert not marker.exists()


def test_a_tiff_whose_pages_loop_ends(samples, tmp_path):
    data = bytearray((samples / "pages.tif").read_bytes())
    with tifffile.TiffFile(samples / "pages.tif") as tiff:
        third, pointer = tiff.pages[2].offset, tiff.pages.next_page_offset
    data[pointer : pointer + 4] = third.to_bytes(4, "little")
    (tmp_path / "loop.tif").write_bytes(data)
    with pytest.warns(QsrWarning):
        np.testing.assert_array_equal(read(tmp_path / "loop.tif"), FRAMES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "Cannot read"),
        (b"", "is empty"),
        (b"frame,lx,ly\n0,1,2\n", "not a TIFF, NPY, HDF5 or other known"),
        (b"II*\0" + b"\xff" * 100, "damaged"),
        (b"Andor Technology Multi-Channel File\n65538 1\n655", "damaged"),
        (b"\x89HDF\r\n\x1a\n" + b"\xff" * 100, "damaged"),
    ],
)
def test_what_is_no_stack_is_named(tmp_path, content, message):
    if content is not None:
        (tmp_path / "a.tif").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros(9), "no image"),
        (np.zeros((0, 8, 8)), "no whole frame"),
        (np.zeros((2, 0, 8)), "limits"),
        (np.zeros((2, 8, 8), complex), "not pixels"),
    ],
)
def test_arrays_that_are_no_frames(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a.npy")

"""What is particular to SPE, Solis, PGM, PNG, NPZ, LZW and ND2, and the formats that are only named."""

import sys

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

import stack_files
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.stacks import Selection, open_stack
from qsr_lab.files.stacks.tiff_lzw import decoded_by_pillow
from qsr_lab.files.tables import read_counts

pytestmark = pytest.mark.filterwarnings("error::qsr_lab.QsrWarning")

FRAMES = np.random.default_rng(5).integers(0, 4096, (12, 20, 28), dtype=np.uint16)


def read(path, **selection):
    with open_stack(path, Selection(**selection)) as stack:
        return np.array([frame.pixels for frame in stack.frames])


@pytest.mark.parametrize("dtype", ["u2", "u4", "f4"])
@pytest.mark.parametrize(("version", "stamp_bytes"), [(2.5, 0), (3, 0), (3, 8), (3, 24)])
def test_spe_of_any_type_and_stride(tmp_path, dtype, version, stamp_bytes):
    stack_files.spe(tmp_path / "a.SPE", FRAMES.astype(dtype), version, stamp_bytes)
    assert np.array_equal(read(tmp_path / "a.SPE"), FRAMES)


def test_spe_regions_are_chosen(tmp_path):
    stack_files.spe(tmp_path / "a.spe", FRAMES, regions=2)
    with pytest.raises(InputError, match=r"2 region.*--dataset"):
        read(tmp_path / "a.spe")
    assert np.array_equal(read(tmp_path / "a.spe", dataset="1"), FRAMES[:, 10:])


@pytest.mark.parametrize(
    "options",
    [
        {"separator": "\t", "settings": "above"},
        {"separator": " ", "settings": ""},
        {"separator": ";", "cell": "{},0", "label": "{},5"},
        {"label": "6{:02}.125"},
    ],
)
def test_solis_exports(tmp_path, options):
    stack_files.solis(tmp_path / "a.asc", FRAMES, **options)
    assert np.array_equal(read(tmp_path / "a.asc"), FRAMES)


def test_a_solis_export_of_rates_is_refused_under_any_name(tmp_path):
    stack_files.solis(tmp_path / "a.txt", FRAMES, kind="Counts (Per Second)")
    with pytest.raises(InputError, match=r"Per Second.*SIF"):
        read(tmp_path / "a.txt")


def test_a_bare_matrix_is_not_taken_for_a_solis_export(tmp_path):
    np.savetxt(tmp_path / "a.asc", FRAMES[0], "%d")
    with pytest.raises(InputError, match="numbered line"):
        read(tmp_path / "a.asc")


@pytest.mark.parametrize("top", [63, 255, 1023, 4095, 65535])
def test_pgm_is_not_stretched(tmp_path, top):
    frames = FRAMES[:1].astype(int) % (top + 1)
    stack_files.pgm(tmp_path / "a.pgm", frames, top)
    np.savetxt(tmp_path / "b.pgm", frames[0], "%d", header=f"P2\n28 20\n# c\n{top}", comments="")
    assert np.array_equal(read(tmp_path / "a.pgm"), frames)
    assert np.array_equal(read(tmp_path / "b.pgm"), frames)


def test_pgm_with_swapped_bytes_is_refused(tmp_path):
    stack_files.pgm(tmp_path / "a.pgm", FRAMES.byteswap(), 4095)
    with pytest.raises(InputError, match="wrong order"):
        read(tmp_path / "a.pgm")


@pytest.mark.parametrize(
    ("suffix", "mode"), [(".png", "I;16"), (".png", "L"), (".PNG", "RGB"), (".bmp", "L"), (".png", "P")]
)
def test_a_folder_of_pictures(tmp_path, suffix, mode):
    frames = FRAMES if mode == "I;16" else FRAMES.astype(np.uint8)
    for number, frame in enumerate(frames):
        Image.fromarray(frame).convert(mode).save(tmp_path / f"f{number}{suffix}")
    assert np.array_equal(read(tmp_path), frames)


@settings(max_examples=20, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(kept=st.floats(0, 0.97))
def test_a_cut_picture_is_left_out_of_its_folder(tmp_path, kept):
    for number, frame in enumerate(FRAMES[:3]):
        Image.fromarray(frame).save(tmp_path / f"f{number}.png")
    data = (tmp_path / "f2.png").read_bytes()
    (tmp_path / "f2.png").write_bytes(data[: int(kept * len(data))])
    with pytest.warns(QsrWarning, match="f2.png is truncated"):
        assert np.array_equal(read(tmp_path), FRAMES[:2])


def test_previews_beside_a_stack_are_not_frames(tmp_path):
    tifffile.imwrite(tmp_path / "run.tif", FRAMES)
    Image.new("RGB", (9, 9)).save(tmp_path / "plot1.png")
    assert np.array_equal(read(tmp_path), FRAMES)
    Image.new("RGB", (9, 9)).save(tmp_path / "plot2.png")
    with pytest.warns(QsrWarning, match=r'--pattern "\*.png"'):
        assert np.array_equal(read(tmp_path), FRAMES)


@pytest.mark.parametrize(
    ("dtype", "predictor"), [("u1", 1), ("u1", 2), ("u2", 2), ("i4", 2), ("f4", 1), ("f4", 3)]
)
def test_lzw_as_libtiff_writes_it(tmp_path, dtype, predictor):
    frame = np.tile(FRAMES[0], (30, 9)).astype(dtype)  # Several strips.
    stack_files.lzw(tmp_path / "a.tif", [frame], predictor)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.pages.first.predictor == predictor and len(tiff.pages.first.dataoffsets) > 1
        assert np.array_equal(decoded_by_pillow(tiff.pages.first), frame)


def test_npz_datasets_are_chosen_and_pickles_passed_over(tmp_path):
    np.savez(tmp_path / "a.npz", dark=FRAMES // 2, lit=FRAMES, settings=np.array({"a": 1}))
    with pytest.raises(InputError, match=r"dark.*lit.*--dataset"):
        read(tmp_path / "a.npz")
    assert np.array_equal(read(tmp_path / "a.npz", dataset="lit"), FRAMES)


def test_the_extra_for_nd2_is_named(tmp_path, monkeypatch):
    stack_files.nd2(tmp_path / "a.nd2", FRAMES)
    monkeypatch.setitem(sys.modules, "nd2", None)
    with pytest.raises(InputError, match=r"pip install.*\[nd2\]"):
        read(tmp_path / "a.nd2")


def test_a_stated_order_of_rows_is_applied_unless_the_user_gives_one(tmp_path):
    fits.writeto(tmp_path / "up.fits", FRAMES[:, ::-1], fits.Header({"ROWORDER": "Bottom-Up"}))
    fits.writeto(tmp_path / "down.fits", FRAMES, fits.Header({"ROWORDER": "TOP-DOWN", "BUNIT": "ADU"}))
    tifffile.imwrite(tmp_path / "up.tif", FRAMES[:, ::-1], extratags=[(274, 3, 1, 4, False)])
    for name in ("up.fits", "down.fits", "up.tif"):
        assert np.array_equal(read(tmp_path / name), FRAMES)
    assert np.array_equal(read(tmp_path / "up.fits", as_stored=True), FRAMES[:, ::-1])


def test_fits_of_rates_is_refused(tmp_path):
    fits.writeto(tmp_path / "a.fits", FRAMES, fits.Header({"BUNIT": "electrons/s"}))
    with pytest.raises(InputError, match="electrons/s"):
        read(tmp_path / "a.fits")


@pytest.mark.parametrize(
    ("name", "start", "words"),
    [
        ("run.ptu", b"PQTTTR\0\0001.0.00\0\0", "PicoQuant.*time tags.*CSV"),
        ("run.dat", b"PicoHarp 300\0\0\0\0", "PicoQuant"),
        ("run.spc", b"\x01\0\0\xc1", "Becker"),
        ("run.czi", b"ZISRAWFILE", "Zeiss.*TIFF"),
        ("run.dcimg", b"DCIMG\0", "Hamamatsu.*TIFF"),
        ("run.png", b"\xff\xd8\xff\xe0", "JPEG.*change the counts"),
        ("run.avi", b"RIFF\1\1\1\1AVI ", "video"),
        ("run.ods", b"PK\x03\x04", "spreadsheet.*CSV"),
        ("run.pkl", b"\x80\x04\x95", "pickle"),
    ],
)
@pytest.mark.parametrize("reader", [read, read_counts])
def test_a_format_that_is_not_read_is_named_with_its_export(tmp_path, name, start, words, reader):
    (tmp_path / name).write_bytes(start + bytes(200))
    with pytest.raises(InputError, match=words):
        reader(tmp_path / name)


@pytest.mark.parametrize("name", ["a.xls", "a.raw", "a.asc", "a.spc"])
def test_text_is_text_under_any_ending(tmp_path, name):
    (tmp_path / name).write_text("9000\t800\t700\t600\n")
    assert read_counts(tmp_path / name).values.tolist() == [[9000, 800, 700, 600]]


@pytest.mark.parametrize(
    ("name", "start", "size_mb", "reader"),
    [
        ("a.asc", b"1,2,3\n", 2001, read),
        ("a.pgm", b"P2 9 9 255\n", 101, read),
        ("a.pgm", b"P5 20000 20000 255\n", 1, read),
        ("a.tdms", b"TDSm", 201, read_counts),
    ],
)
@pytest.mark.skipif(sys.platform == "win32", reason="needs a sparse file")
def test_size_limits(tmp_path, name, start, size_mb, reader):
    with (tmp_path / name).open("wb") as file:
        file.write(start)
        file.truncate(size_mb * 10**6)
    with pytest.raises(InputError, match="limit"):
        reader(tmp_path / name)
    (tmp_path / name).unlink()

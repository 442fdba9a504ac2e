"""Stacks as laboratories leave them: mixed folders, MATLAB, Zarr, Andor spools, and files never filled."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import zarr

from qsr_lab.analysis.blanks import filled_frames
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.stacks import Selection, npy, open_stack
from stack_files import sif

pytestmark = pytest.mark.filterwarnings("error::qsr_lab.QsrWarning")

FRAMES = np.random.default_rng(3).integers(1, 4096, (6, 20, 28), dtype=np.uint16)
AS_IN_MATLAB = np.moveaxis(FRAMES, 0, -1)


def read(path, **selection):
    with open_stack(path, Selection(**selection)) as stack:
        return np.array([frame.pixels for frame in filled_frames(path, stack)])


def assert_reads(path, expected=FRAMES, **selection):
    np.testing.assert_array_equal(read(path, **selection), expected)


def folder_of(folder, names):
    for name, frame in zip(names, FRAMES, strict=False):
        np.save(folder / f"{name}.npy", frame)
    return folder


@pytest.mark.parametrize(
    "names",
    [
        "t0.0s t0.25s t0.5s t0.75s t1.0s t10.0s",
        "t0s t0p25s t0p5s t1s t2p5s t10s",
        "0,05 0,1 0,15 0,2 1 1,05",
        "d-1.5ms d-0.25ms d0ms d0.25ms d2ms d10ms",
        "t0.0 t0.1 t0.2 t1.0",
        "t0.7 t0.8 t0.9 t1.0 t1.1 t1.2",
        "frame-1 frame-2 frame-3 frame-10 frame-11 frame-12",
        "run1.1 run1.2 run1.9 run1.10 run1.11 run1.12",
        "f0_0.0s f1_0.25s f2_0.5s f3_0.75s f4_1.0s f5_1.25s",
        "633nm_run2_8 633nm_run2_9 633nm_run2_10 633nm_run2_11 633nm_run2_12 633nm_run2_13",
        "2024-03-05_23-59-58 2024-03-05_23-59-59 2024-03-06_00-00-00 2024-03-06_00-00-01",
        "20240305T101502.25 20240305T101502.5 20240305T101503 20240305T101503.25",
        "a_20240305_101502_480 a_20240305_101502_981 a_20240305_101503_002 a_20240305_101503_482",
        "shot_a shot_b shot_c",
        "run3 run3_1 run3_2",
    ],
)
def test_names_that_are_one_series_are_put_in_order(tmp_path, names):
    assert_reads(folder_of(tmp_path, names.split()), FRAMES[: len(names.split())])


@pytest.mark.parametrize(
    ("names", "words"),
    [
        ("run1_000 run1_001 run1_002 run2_000 run2_001 run2_002", "runs.*run1_.*run2_"),
        ("run1_000 run1_001 run1_002 run10_003 run10_004 run10_005", "runs"),
        ("run1.000 run1.001 run1.002 run2.000 run2.001 run2.002", "runs"),
        ("scan_s1_t1 scan_s1_t2 scan_s1_t3 scan_s2_t1 scan_s2_t2 scan_s2_t3", "positions.*s1.*s2"),
        ("0_cam1 1_cam1 2_cam1 0_cam2 1_cam2 2_cam2", "cameras"),
        ("t1_p1 t2_p1 t3_p1 t1_p2 t2_p2 t3_p2", "positions"),
        ("1.5mW_0 1.5mW_1 1.5mW_2 2.5mW_0 2.5mW_1", "runs"),
        ("20240305_101502_000 20240305_101502_001 20240305_101502_002 20240305_113000_000", "runs"),
        ("left[a]_1 left[a]_2 left[a]_3 right_1 right_2", "more than one series"),
    ],
)
def test_several_series_are_refused_with_a_pattern_for_one(tmp_path, names, words):
    folder_of(tmp_path, names.split())
    with pytest.raises(InputError, match=f"{words}.*--pattern") as refusal:
        read(tmp_path)
    assert_reads(tmp_path, FRAMES[:3], pattern=str(refusal.value).split('"')[1])
    assert len(read(tmp_path, pattern="*")) == len(names.split())
    with pytest.warns(QsrWarning, match="read here as one"):
        read(tmp_path, pattern="*.npy")


@pytest.mark.parametrize("names", ["pos1 pos2", "s1_t1 s2_t1", "run1_000 run2_000", "dark signal"])
def test_files_that_are_no_times_are_not_pooled(tmp_path, names):
    with pytest.raises(InputError, match="--pattern"):
        read(folder_of(tmp_path, names.split()))


def test_hdf5_frames_named_by_decimal_times(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(zip(("t0", "t0.25", "t0.5", "t0.75", "t1", "t10"), FRAMES, strict=True))
    assert_reads(tmp_path / "a.h5")


@pytest.mark.parametrize("byteorder", "<>")
def test_imagej_signed_16_bits(tmp_path, byteorder):
    signed = FRAMES.astype(np.int16) - 50
    metadata = {"axes": "TYX", "cf": 0, "c0": -32768.0, "c1": 1.0}
    stored = (signed.astype(int) + 32768).astype(np.uint16)
    tifffile.imwrite(tmp_path / "a.tif", stored, imagej=True, byteorder=byteorder, metadata=metadata)
    assert_reads(tmp_path / "a.tif", signed)
    tifffile.imwrite(tmp_path / "b.tif", FRAMES, imagej=True, metadata=metadata | {"c0": -25, "c1": 0.25})
    with pytest.warns(QsrWarning, match="calibration, which is not applied"):
        assert_reads(tmp_path / "b.tif")


def save_matlab_73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:

        def save(name, value):
            if isinstance(value, dict):
                return [save(f"{name}/{key}", item) for key, item in value.items()]
            if value.dtype == object:
                references = [save(f"#refs#/{i}", item).ref for i, item in enumerate(value)]
                return file.create_dataset(name, data=[references], dtype=h5py.ref_dtype)
            dataset = file.create_dataset(name, data=value.T, compression="gzip")
            dataset.attrs["MATLAB_class"] = np.bytes_(value.dtype.name.replace("float64", "double"))
            return dataset

        save("", variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("save", [scipy.io.savemat, save_matlab_73])
def test_matlab(tmp_path, save):
    path, cells = tmp_path / "a.mat", np.empty(6, object)
    cells[:] = list(FRAMES)
    for frames in (AS_IN_MATLAB, AS_IN_MATLAB[:, :, None], cells, {"images": AS_IN_MATLAB.astype(float)}):
        save(path, {"frames": frames, "flat": np.ones((20, 28)), "times": np.ones((1, 6))})
        assert_reads(path)
    save(path, {"frames": AS_IN_MATLAB[..., :3]})
    assert_reads(path, FRAMES[:3])
    save(path, {"dark": AS_IN_MATLAB // 2, "light": AS_IN_MATLAB})
    with pytest.raises(InputError, match=r"dark \(20, 28, 6\).*--dataset"):
        read(path)
    assert_reads(path, dataset="light")


def test_the_real_matlab_frame(shared):
    path = shared / "data/frames/spots_3x3.mat"
    with pytest.warns(QsrWarning, match="read cam_frame"):
        assert_reads(path, scipy.io.loadmat(path)["cam_frame"][None])


def save_ome_zarr(path, data, letters, version, name="", **options):
    group = zarr.open_group(path, mode="a", zarr_format=2 if version == "0.4" else 3)
    group = group.create_group(name) if name else group
    group.create_array("0", shape=data.shape, dtype=data.dtype, **options)[...] = data
    coarse = data[..., ::2, ::2]
    group.create_array("1", shape=coarse.shape, dtype=data.dtype)[...] = coarse
    scales = [{"axes": [{"name": axis} for axis in letters], "datasets": [{"path": "0"}, {"path": "1"}]}]
    group.attrs.update({"multiscales": scales} if version == "0.4" else {"ome": {"multiscales": scales}})
    return path


@pytest.mark.parametrize(
    ("version", "options"),
    [
        ("0.4", {"chunks": (4, 1, 1, 10, 28)}),
        ("0.5", {"chunks": (1, 1, 1, 10, 14), "shards": (2, 1, 1, 20, 28)}),
    ],
)
def test_ome_zarr(tmp_path, version, options):
    path = save_ome_zarr(tmp_path / "a.zarr", FRAMES[:, None, None], "tczyx", version, **options)
    assert_reads(path)
    assert_reads(path / "0")
    with pytest.raises(InputError, match="not the full resolution"):
        read(path / "1")
    path = save_ome_zarr(tmp_path / "b.zarr", FRAMES.reshape(2, 3, 20, 28), "ctyx", version)
    with pytest.raises(InputError, match="3 times in 2 channels"):
        read(path)
    assert_reads(path, FRAMES[3:], channel=1)
    for position in range(2):
        path = save_ome_zarr(tmp_path / "c.zarr", FRAMES[position::2], "tyx", version, str(position))
    with pytest.raises(InputError, match=r"2 images.*--dataset"):
        read(path)
    assert_reads(path, FRAMES[1::2], dataset="1")


def test_pickled_zarr_chunks_are_never_loaded(tmp_path):
    zarr.create_array(tmp_path, data=FRAMES, zarr_format=2)
    settings = json.loads((tmp_path / ".zarray").read_text())
    (tmp_path / ".zarray").write_text(json.dumps(settings | {"filters": [{"id": "pickle"}]}))
    with pytest.raises(InputError, match="pickled"):
        read(tmp_path)


@pytest.mark.parametrize("encoding", ["Mono16", "Mono32", "Mono12Packed"])
@pytest.mark.parametrize("per_file", [1, 5])
def test_andor_spool(tmp_path, encoding, per_file):
    frames = np.concatenate([FRAMES, FRAMES[::-1] // 2 + 1])
    if encoding == "Mono12Packed":
        a, b = frames[..., ::2], frames[..., 1::2]
        rows = np.stack([a // 16, a % 16 + 16 * (b % 16), b // 16], -1).reshape(12, 20, -1).astype(np.uint8)
    else:
        rows = frames.astype(f"<u{int(encoding[4:]) // 8}").view(np.uint8)
    images = [image.tobytes() + bytes(40) for image in np.pad(rows, ((0, 0), (0, 0), (0, 8)))]
    for part, first in enumerate(range(0, 12, per_file)):
        (tmp_path / f"{f'{part:010}'[::-1]}spool.dat").write_bytes(b"".join(images[first : first + per_file]))
    with pytest.raises(InputError, match=r"Andor spool.*Solis"):
        read(tmp_path)
    (tmp_path / "acquisitionmetadata.ini").write_text(
        f"[data]\nAOIHeight = 20\nAOIWidth = 28\nAOIStride = {rows.shape[2] + 8}\n"
        f"PixelEncoding = {encoding}\nImageSizeBytes = {len(images[0])}\n"
        f"[multiimage]\nImagesPerFile = {per_file}\n",
        encoding="utf-8-sig",
    )
    sif(tmp_path / "Spooled files.sifx", frames)
    assert_reads(tmp_path, frames)
    assert_reads(tmp_path / "acquisitionmetadata.ini", frames)

    (tmp_path / f"{f'{part:010}'[::-1]}spool.dat").unlink()
    with pytest.warns(QsrWarning, match="truncated.*states 12 frames"):
        assert np.array_equal(read(tmp_path), frames[:first])


@pytest.mark.parametrize(("part", "size", "left"), [(1, 2, 5), (1, 2.5, 5), (1, 0, 3), (0, 1.5, 4)])
def test_a_cut_spool_is_reported_without_its_sifx(tmp_path, part, size, left):
    (tmp_path / "acquisitionmetadata.ini").write_text(
        "[data]\nAOIHeight = 20\nAOIWidth = 28\nAOIStride = 56\nPixelEncoding = Mono16\n"
        "ImageSizeBytes = 1120\n[multiimage]\nImagesPerFile = 3\n"
    )
    for number, frames in enumerate(np.split(FRAMES, 2)):
        kept = int(1120 * size) if number == part else None
        (tmp_path / f"{number}000000000spool.dat").write_bytes(frames.tobytes()[:kept])
    with pytest.warns(QsrWarning, match=f"truncated.* {left} whole frames"):
        assert len(read(tmp_path)) == left


def preallocated(path, count, frames, chunk=1, fill=0):
    shape, chunks = (count, 20, 28), chunk and (chunk, 20, 28)
    if path.suffix == ".zarr":
        zarr.create_array(path, shape=shape, chunks=chunks, dtype="u2", fill_value=fill)[: len(frames)] = (
            frames
        )
        return path
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("frames", shape, "u2", chunks=chunks, fillvalue=fill)
        dataset[: len(frames)] = frames
    return path


@pytest.mark.parametrize(
    ("name", "count", "chunk", "fill"),
    [("a.h5", 10, None, 7), ("a.h5", 10, 4, 0), ("a.h5", 10**9, 1, 0), ("a.zarr", 10**9, 4, 7)],
)
def test_a_run_that_stopped_early(tmp_path, name, count, chunk, fill):
    with pytest.warns(QsrWarning, match=f"Left out {count - 6} blank frames"):
        assert_reads(preallocated(tmp_path / name, count, FRAMES, chunk, fill))


@pytest.mark.parametrize(("name", "chunk"), [("a.h5", 1), ("a.h5", None), ("a.zarr", 1)])
def test_a_vast_file_with_no_frame_is_refused_unread(tmp_path, name, chunk):
    with pytest.raises(InputError, match=r"1000000000 frames.*no frame was written"):
        read(preallocated(tmp_path / name, 10**9, FRAMES[:0], chunk))


def test_reading_ends_in_a_long_run_of_zeros(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.uint8, (30_000, 5, 5))
    with pytest.raises(InputError, match=r"No frame was written.*from frame 20000 was not read"):
        read(tmp_path / "a.npy")


def test_an_ome_tiff_that_declares_a_billion_frames(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.ome.tif", FRAMES, metadata={"axes": "TYX"})
    tifffile.tiffcomment(path, tifffile.tiffcomment(path).replace('SizeT="6"', 'SizeT="1000000000"'))
    with pytest.raises(InputError, match="declares 1000000000 frames, but about 6"):
        read(path)


def test_lack_of_memory_is_called_that(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", FRAMES)
    monkeypatch.setattr(npy, "read_raw", lambda *_: np.empty(2**60, np.uint8))
    with pytest.raises(InputError, match=r"not enough memory.*20 × 28 pixels"):
        read(tmp_path / "a.npy")

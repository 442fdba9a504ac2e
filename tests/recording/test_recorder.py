import dataclasses
import errno
import os
import threading
import time

import h5py
import numpy as np
import pytest

from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.estimation.result import Estimate
from qsr_lab.recording import recorder as recorder_module
from qsr_lab.recording.reader import open_recording
from qsr_lab.recording.recorder import Recorder
from qsr_lab.recording.table import Table
from qsr_lab.recording.target import RecordingError, check_record_path
from replay import BENCH, readings_of, record, replay_session, setup_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def readings():
    return readings_of(30)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def table_of(path):
    with h5py.File(path, "r") as file:
        return file["frames"][()]


def test_plain_h5py_reads_what_the_manual_lists(path, readings):
    setup = dataclasses.replace(setup_of(), calibration=b"\0\xffPK", systematic=(1e-3, 2e-3, 3e-3))
    kept = readings[:10] + readings[13:]
    with Recorder(path, setup, whole_frames=True) as recorder:
        for reading in kept:
            recorder.add(reading)
    with h5py.File(path, "r") as file:
        assert (file.attrs["format"], file.attrs["version"], file["closed"][()]) == (
            "qsr-lab recording",
            3,
            1,
        )
        assert file["bench"].asstr()[()] == BENCH
        assert file["calibration"][()].tobytes() == b"\0\xffPK"
        np.testing.assert_array_equal(file["hologram"], setup.levels)
        frames, (rows, columns) = file["frames"][()], file["pixel_positions"][()].T
    for name in set(Estimate._fields) - {"status", "signs", "time"}:
        np.testing.assert_array_equal(frames[name], [getattr(r.estimate, name) for r in kept], err_msg=name)
    assert set(frames["status"]) == {b"ok"}
    assert frames["power_w"][-1] == 1.5e-6
    assert frames["gap"].tolist() == [0] * 10 + [3] + [0] * 16
    np.testing.assert_array_equal(frames["image"], [reading.frame.pixels for reading in kept])
    np.testing.assert_array_equal(frames["pixels"], frames["image"][:, rows, columns])
    with open_recording(path) as recording:
        assert (recording.setup.calibration, recording.setup.systematic) == (b"\0\xffPK", (1e-3, 2e-3, 3e-3))


@pytest.mark.parametrize("pixel_type", [np.uint8, np.uint32, np.float32])
def test_pixels_keep_the_cameras_type(path, readings, pixel_type):
    image = (
        (readings[0].frame.pixels * 1.5).clip(0, 255 if pixel_type is np.uint8 else None).astype(pixel_type)
    )
    odd = readings[0]._replace(frame=dataclasses.replace(readings[0].frame, pixels=image))
    with Recorder(path, setup_of()) as recorder:
        recorder.add(odd)
        with pytest.raises(RecordingError, match="frames changed"):
            recorder.add(readings[1])
    pixels = table_of(path)["pixels"]
    assert pixels.dtype == pixel_type
    np.testing.assert_array_equal(pixels, [setup_of().readout.gather(image)])


def test_a_frame_reaches_the_file_though_no_other_follows(path, readings):
    with Recorder(path, setup_of()) as recorder:
        assert len(table_of(path)) == 0
        recorder.add(readings[0])
        deadline = time.perf_counter() + 60
        while not recorder.frames and time.perf_counter() < deadline:
            time.sleep(0.01)
        with pytest.warns(QsrWarning, match="not closed"), open_recording(path) as recording:
            assert recording.frames == 1


def test_a_stalled_disk_holds_back_add_instead_of_growing_memory(path, readings, monkeypatch):
    row_bytes = table_of(record(path, readings[:1])).itemsize
    monkeypatch.setattr(recorder_module, "BUFFER_BYTES", 4 * row_bytes)
    disk_is_free, append, added = threading.Event(), Table.append, []
    monkeypatch.setattr(Table, "append", lambda *arguments: disk_is_free.wait() and append(*arguments))
    with Recorder(path, setup_of(), overwrite=True) as recorder:
        adding = threading.Thread(target=lambda: added.extend(map(recorder.add, readings)))
        adding.start()
        adding.join(0.3)
        waiting = len(added)
        disk_is_free.set()
        adding.join()
    assert waiting <= 8
    assert table_of(path)["frame"].tolist() == list(range(30))


def test_a_full_disk_ends_the_run_with_a_readable_file(path, monkeypatch):
    append = Table.append

    def append_to_small_disk(table, rows):
        append(table, rows[: 12 - table.rows])
        if table.rows == 12:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Table, "append", append_to_small_disk)
    session, camera = replay_session()
    session.start_recording(path)
    with pytest.raises(
        RecordingError, match=r"disk is full.*run\.h5 is readable and holds the first 12 frames"
    ):
        for _ in session.readings():
            pass
    assert not camera.is_streaming
    assert table_of(path)["frame"].tolist() == list(range(12))


def test_a_failure_in_the_last_write_is_raised_by_close(path, readings, monkeypatch):
    def fail(table, rows):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(Table, "append", fail)
    recorder = Recorder(path, setup_of())
    recorder.add(readings[0])
    with pytest.raises(RecordingError, match="Input/output error"):
        recorder.close()
    recorder.close()


@pytest.mark.parametrize("has_links", [True, False])
def test_nothing_is_overwritten_unasked(path, readings, monkeypatch, has_links):
    def refuse(*_):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    before = record(path, readings[:3]).read_bytes()
    with pytest.raises(InputError, match=r"already exists.*--overwrite"):
        check_record_path(path, overwrite=False)
    # As if the file had appeared after the check.
    monkeypatch.setattr("qsr_lab.recording.target.check_record_path", lambda *_: None)
    with pytest.raises(InputError, match="already exists"):
        Recorder(path, setup_of())
    assert path.read_bytes() == before
    assert len(table_of(record(path, readings[:5], overwrite=True))) == 5
    assert list(path.parent.iterdir()) == [path]


def test_impossible_paths_are_named(tmp_path):
    with pytest.raises(InputError, match="no folder"):
        check_record_path(tmp_path / "missing" / "run.h5", overwrite=False)
    with pytest.raises(InputError, match="not a file"):
        check_record_path(tmp_path, overwrite=True)


def test_a_truncated_recording_gives_its_whole_frames(path, readings):
    table = table_of(record(path, readings))
    path.write_bytes(path.read_bytes()[: -int(10.5 * table.itemsize)])
    with pytest.warns(QsrWarning, match="19 whole frames of 30"), open_recording(path) as recording:
        assert np.concatenate(list(recording.blocks)).tobytes() == table[:19].tobytes()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda file: file.attrs.modify("version", 99), "version 99.*Upgrade"),
        (lambda file: file.attrs.pop("format"), "not a qsr recording"),
        (lambda file: file.pop("readout"), "Cannot read the recording"),
        (lambda file: file["readout/extractor.members"].write_direct(np.array(10**9)), "damaged"),
    ],
)
def test_a_recording_that_cannot_be_used_is_refused(path, readings, spoil, message):
    with h5py.File(record(path, readings[:2]), "r+") as file:
        spoil(file)
    with pytest.raises(InputError, match=message), open_recording(path):
        pass

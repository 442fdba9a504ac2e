"""A recording that is damaged, held by another program, or wanted by another run."""

import errno
import subprocess
import sys
from collections import Counter

import h5py
import numpy as np
import pytest

import qsr_lab
from damaged_recordings_trial import outcomes
from qsr_lab.recording import target
from qsr_lab.recording.reader import open_recording
from qsr_lab.recording.recorder import Recorder
from replay import readings_of, record, setup_of

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def readings():
    return readings_of(20)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.h5"


def zero(path, at, length=512):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(bytes(length))


def test_random_damage_never_changes_a_number(tmp_path):
    assert Counter(outcomes(tmp_path, 60, seed=1)).keys() == {"unchanged", "frames left out", "refused"}


def test_damaged_frames_are_named_and_the_others_used(path, readings):
    with h5py.File(record(path, readings[5:])) as file:
        start, size = file["frames"].id.get_offset(), file["frames"].dtype.itemsize
    zero(path, start + 3 * size - 100)
    zero(path, start + 9 * size + 1000)
    with pytest.warns(qsr_lab.QsrWarning, match=r"3 of its 15 frames are left out \(frame 7 to 8, 14\)"):
        found = qsr_lab.analyze(path).estimates
    kept = [5, 6, 9, 10, 11, 12, 13, 15, 16, 17, 18, 19]
    assert found["frame"].tolist() == kept
    assert found["lx"] == pytest.approx([readings[number].estimate.lx for number in kept], rel=1e-9)


@pytest.mark.parametrize("part", ["response", "text"])
def test_a_damaged_setup_is_refused(path, readings, part):
    with h5py.File(record(path, readings)) as file:
        response_at = file["readout/response.coefficients"].id.get_offset()
    zero(path, response_at + 64 if part == "response" else path.read_bytes().index(b"GCOL") + 80)
    with pytest.raises(qsr_lab.InputError, match=r"Cannot read the recording.*damaged"):
        qsr_lab.analyze(path)


def test_what_a_user_adds_is_no_damage(path, readings):
    with h5py.File(record(path, readings), "r+") as file:
        file["mine"], file.attrs["sample"] = np.arange(9), "beads"
    with open_recording(path) as recording:
        assert len(recording.rows(0, 100)) == 20


def test_a_recording_that_is_being_written_is_not_overwritten(path, readings):
    with Recorder(path, setup_of()) as recorder:
        recorder.add(readings[0])
        with pytest.raises(qsr_lab.InputError, match="still being written"):
            Recorder(path, setup_of(), overwrite=True)
        command = [sys.executable, "-m", "qsr_lab", "demo", "--record", path, "--overwrite"]
        other = subprocess.run(command, capture_output=True, text=True, check=False)
        assert other.returncode == 1 and "still being written" in other.stderr
        recorder.add(readings[1])
    assert qsr_lab.analyze(path).summary.frames == 2
    assert qsr_lab.analyze(record(path, readings, overwrite=True)).summary.frames == 20


def test_a_viewer_may_hold_a_recording_from_before_its_first_frame(path, readings):
    as_floats = [r._replace(frame=qsr_lab.Frame(r.frame.pixels.astype("f4"), 0, 0.0)) for r in readings]
    viewer = (
        "import h5py, sys; file = h5py.File(sys.argv[1]); print(len(file['frames']), flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    recorder = Recorder(path, setup_of())
    with subprocess.Popen([sys.executable, "-c", viewer, path], **pipes) as child:
        with recorder:
            assert child.stdout.readline() == "0\n"
            for reading in as_floats:
                recorder.add(reading)
        assert qsr_lab.analyze(path).summary.statuses == {"ok": 20}
        child.communicate("\n")


def test_a_lock_that_forbids_writing_does_not_end_the_run(path, readings, monkeypatch):
    """As a viewer's does on Windows."""

    class Locked:
        def __init__(self, file):
            self._file = file

        def __getattr__(self, name):
            return getattr(self._file, name)

        def __enter__(self):
            return self

        def __exit__(self, *details):
            self._file.close()

        def write(self, data):
            raise PermissionError(errno.EACCES, "another process has locked a portion of the file")

    create = target.create
    monkeypatch.setattr(target, "create", lambda *arguments: Locked(create(*arguments)))
    assert qsr_lab.analyze(record(path, readings)).summary.statuses == {"ok": 20}

"""What differs on Windows: files that are open elsewhere, and a coarse clock."""

import sys
import time
from pathlib import Path

import pytest

from qsr_lab.app.rig import open_rig
from qsr_lab.errors import InputError
from qsr_lab.files import atomic


@pytest.fixture
def in_excel(tmp_path, monkeypatch):
    """A file that is held open. Where that does not stop its replacement, it is made to."""
    path, replace = tmp_path / "rows.csv", Path.replace
    path.write_bytes(b"old")

    def replace_as_on_windows(source, target):
        if target == path and not held.closed:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    if sys.platform != "win32":
        monkeypatch.setattr(Path, "replace", replace_as_on_windows)
    monkeypatch.setattr(atomic.time, "sleep", lambda seconds: None)
    with path.open() as held:
        yield path, held


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_result_whose_file_is_open_in_excel_is_kept_beside_it(in_excel, tmp_path):
    for number, content in ((2, b"new"), (3, b"newer")):
        told = rf"open in another program, such as Excel.*saved as rows-{number}\.csv"
        with pytest.raises(InputError, match=told), atomic.atomic_write(in_excel[0]) as file:
            file.write(content)
    assert contents(tmp_path) == {"rows.csv": b"old", "rows-2.csv": b"new", "rows-3.csv": b"newer"}


def test_a_virus_scanner_is_waited_for(in_excel, tmp_path, monkeypatch):
    path, held = in_excel
    monkeypatch.setattr(atomic.time, "sleep", lambda seconds: held.close())
    with atomic.atomic_write(path) as file:
        file.write(b"new")
    assert contents(tmp_path) == {"rows.csv": b"new"}


def test_a_folder_in_the_way_is_named(tmp_path):
    (tmp_path / "rows.csv").mkdir()
    with pytest.raises(InputError, match="it is a folder"), atomic.atomic_write(tmp_path / "rows.csv"):
        pass
    assert len(list(tmp_path.iterdir())) == 1


def test_a_rigs_clock_is_not_the_coarse_one(write_bench, monkeypatch):
    with open_rig(write_bench()) as rig:
        monkeypatch.setattr(time, "monotonic", lambda: 0.0)
        before_s = rig.clock.monotonic()
        rig.clock.sleep(0.001)
        assert rig.clock.monotonic() > before_s

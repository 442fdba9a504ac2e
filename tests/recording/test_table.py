"""The table's file is valid after every single write, so no moment of a kill can spoil it."""

import errno
import io

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsr_lab.recording.table import Table, lay_out

ROW = np.dtype([("number", "<i8"), ("pixels", "<u2", (333,))])
EMPTY = lay_out(ROW, lambda file: file.create_dataset("other", data=np.arange(7)))
ROWS = np.zeros(200, ROW)
ROWS["number"] = np.arange(200)
ROWS["pixels"] = np.random.default_rng(0).integers(0, 65536, (200, 333))


class Disk(io.BytesIO):
    """Takes a page at a time, as a kernel does, keeps the file's state after each, and can fill up."""

    def __init__(self, room=10**9):
        super().__init__(EMPTY.content)
        self.states, self._limit = [], len(EMPTY.content) + room

    def write(self, data):
        count = min(len(data), 4096 - self.tell() % 4096, self._limit - self.tell())
        if count <= 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        super().write(data[:count])
        self.states.append(self.getvalue())
        return count


def rows_in(content):
    with h5py.File(io.BytesIO(content), "r") as file:
        assert file["other"][()].tolist() == list(range(7))
        return file["frames"][()]


def test_an_empty_table_opens():
    assert len(rows_in(EMPTY.content)) == 0


@given(st.lists(st.integers(1, 20), min_size=1, max_size=4))
def test_every_state_on_the_way_holds_all_earlier_batches(batches):
    disk, done = Disk(), 0
    table = Table(disk, EMPTY)
    for size in batches:
        disk.states.clear()
        table.append(ROWS[done : done + size])
        for state in disk.states:
            rows = rows_in(state)
            assert len(rows) in (done, done + size)
            assert rows.tobytes() == ROWS[: len(rows)].tobytes()
        done += size
        assert len(rows) == done


@given(st.integers(0, 40 * ROW.itemsize - 1))
def test_a_full_disk_keeps_every_row_that_fitted(room):
    disk = Disk(room)
    table = Table(disk, EMPTY)
    with pytest.raises(OSError, match="No space"):
        for first in range(0, 40, 10):
            table.append(ROWS[first : first + 10])
    assert rows_in(disk.getvalue()).tobytes() == ROWS[: room // ROW.itemsize].tobytes()


def test_users_can_add_to_a_finished_file(tmp_path):
    path = tmp_path / "a.h5"
    path.write_bytes(EMPTY.content)
    table = Table(path.open("r+b", buffering=0), EMPTY)
    table.append(ROWS)
    table.close(is_complete=True)
    with h5py.File(path, "r+") as file:
        file["notes"] = np.ones(5000)
        file["frames"].attrs["sample"] = "beads"
    assert rows_in(path.read_bytes()).tobytes() == ROWS.tobytes()

"""Brings a recording's file into being, whole or not at all, and never over another unasked."""

import errno
import os
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

from qsr_lab.errors import InputError, QsrError
from qsr_lab.files.stacks.hdf5_file import open_hdf5
from qsr_lab.recording.table import CLOSED

if sys.platform != "win32":
    import fcntl

_Result = TypeVar("_Result")
_HELD_S = 2.0
"""How long a virus scanner may hold a file that has just been written."""
_NO_ROOM = {errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)}


class RecordingError(QsrError):
    """The recording could not be written."""


def check_record_path(path: Path, overwrite: bool) -> None:
    """Raises what `Recorder` would about the path, without touching it."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file. Give a file name for the recording, such as run.h5.")
    if os.path.lexists(path) and not overwrite:
        raise _exists(path)
    if path.exists() and _is_open_elsewhere(path) and not _is_closed(path):
        raise InputError(
            f"{path} is still being written by another run, or is held by another program. "
            "End that first, or choose another name."
        )
    if not path.parent.is_dir():
        raise InputError(f"Cannot record to {path}: there is no folder {path.parent}. Create it first.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot record to {path}: its folder is read-only. Choose another.")


def create(path: Path, content: bytes, overwrite: bool) -> BinaryIO:
    """The new file with `content` in it, open for unbuffered writing."""
    check_record_path(path, overwrite)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        try:
            partial.write_bytes(content)
            if overwrite or not _linked(partial, path):
                _patiently(lambda: partial.replace(path))
        finally:
            with suppress(OSError):
                _patiently(partial.unlink)
        file = _patiently(lambda: path.open("r+b", buffering=0))
        if sys.platform != "win32":
            with suppress(OSError):  # Some network disks have no locks.
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        return file
    except OSError as error:
        raise RecordingError(f"Cannot start the recording {path}: {explain(error)}") from error


def explain(error: OSError) -> str:
    if error.errno in _NO_ROOM:
        return f"the disk is full ({error.strerror}). Free some space, or record to another disk."
    return f"{error.strerror or error}. Check the disk, and that no other program has the file open."


def _is_open_elsewhere(path: Path) -> bool:
    """A recorder holds a shared lock, which lets readers in. On Windows, having the file open is enough."""
    try:
        if sys.platform == "win32":
            path.rename(path)
        else:
            with path.open("rb") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, PermissionError if sys.platform == "win32" else BlockingIOError)
    return False


def _is_closed(path: Path) -> bool:
    with suppress(Exception), ExitStack() as files:
        return bool(open_hdf5(path, files)[0][CLOSED][()])
    return False


def _patiently(action: Callable[[], _Result]) -> _Result:
    deadline = time.perf_counter() + _HELD_S
    while time.perf_counter() < deadline:
        with suppress(PermissionError):
            return action()
        time.sleep(0.05)
    return action()


def _linked(partial: Path, path: Path) -> bool:
    """A link, unlike a rename, fails if another program has taken the name in the meantime."""
    try:
        os.link(partial, path)
    except OSError:
        if os.path.lexists(path):
            raise _exists(path) from None
        return False  # This file system has no links.
    return True


def _exists(path: Path) -> InputError:
    return InputError(f"{path} already exists. Choose another name, or give --overwrite to replace it.")

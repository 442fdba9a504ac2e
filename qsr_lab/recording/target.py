"""Brings a recording's file into being, whole or not at all, and never over another unasked."""

import errno
import os
from pathlib import Path
from typing import BinaryIO

from qsr_lab.errors import InputError, QsrError

_NO_ROOM = {errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)}


class RecordingError(QsrError):
    """The recording could not be written."""


def check_record_path(path: Path, overwrite: bool) -> None:
    """Raises what `Recorder` would about the path, without touching it."""
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file. Give a file name for the recording, such as run.h5.")
    if os.path.lexists(path) and not overwrite:
        raise _exists(path)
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
                partial.replace(path)
        finally:
            if partial.exists():
                partial.unlink()
        return path.open("r+b", buffering=0)
    except OSError as error:
        raise RecordingError(f"Cannot start the recording {path}: {explain(error)}") from error


def explain(error: OSError) -> str:
    if error.errno in _NO_ROOM:
        return f"the disk is full ({error.strerror}). Free some space, or record to another disk."
    return f"{error.strerror or error}. Check the disk, and that no other program has the file open."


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

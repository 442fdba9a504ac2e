"""Writes a file so that a crash leaves either the old content or the new."""

import itertools
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from qsr_lab.errors import InputError

_WAITS_S = (0.02, 0.05, 0.1, 0.2, 0.5, 1.0)
"""Between attempts to replace a file. A virus scanner or an indexer lets go of it within this time."""


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """If `path` cannot be replaced, the content is kept under another name, which the error gives."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    kept = path
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder. Give the name of a file.")
        if not _replaced(partial, path):
            kept = _set_aside(partial, path)
            raise InputError(_refusal(path, kept))
    except OSError as error:
        raise InputError(
            f"Cannot write {path}: {error.strerror or error}. "
            "Check that its folder exists, has room and is writable."
        ) from error
    finally:
        if kept != partial:
            with suppress(OSError):
                partial.unlink()


def _replaced(source: Path, target: Path) -> bool:
    """Windows refuses while another program has either file open."""
    for wait_s in (*_WAITS_S, 0):
        with suppress(PermissionError):
            source.replace(target)
            return True
        time.sleep(wait_s)
    return False


def _set_aside(whole: Path, path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
    free = next(name for name in names if not name.exists())
    return free if _replaced(whole, free) else whole


def _refusal(path: Path, kept: Path) -> str:
    if path.exists() and not os.access(path, os.W_OK):
        cause, remedy = "it is read-only", "Make it writable"
    else:
        cause, remedy = "it is open in another program, such as Excel or a viewer", "Close it there"
    return (
        f"Cannot replace {path}: {cause}. The new content is saved as {kept.name} beside it. "
        f"{remedy}, and rename the new file to {path.name}."
    )

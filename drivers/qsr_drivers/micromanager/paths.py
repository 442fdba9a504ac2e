"""On Windows the C++ core reads a UTF-8 path as ANSI, so it finds only those spelled in ASCII."""

import ctypes
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qsr_lab.errors import DeviceError

_NEEDS_ASCII = sys.platform == "win32"
_LONGEST_PATH = 32768


def core_path(path: Path) -> str | None:
    """An existing `path` in a spelling that the core can open, if it has one."""
    if not _NEEDS_ASCII or str(path).isascii():
        return str(path)
    short = _short_name(path)
    return short if short and short.isascii() else None


def required_core_path(path: Path) -> str:
    if spelled := core_path(path):
        return spelled
    raise DeviceError(
        f"Micro-Manager cannot open {path} on Windows, since that has letters beyond ASCII. "
        "Move it to a folder like C:\\lab."
    )


@contextmanager
def readable_by_core(file: Path) -> Iterator[str]:
    """Disks other than the system's often keep no short names. The file is then read from a copy."""
    if spelled := core_path(file):
        yield spelled
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(shutil.copyfile(file, Path(folder) / "rig.cfg"))
        yield core_path(copy) or required_core_path(file)


def _short_name(path: Path) -> str:
    name = ctypes.create_unicode_buffer(_LONGEST_PATH)
    if sys.platform == "win32":
        ctypes.windll.kernel32.GetShortPathNameW(str(path), name, len(name))
    return name.value

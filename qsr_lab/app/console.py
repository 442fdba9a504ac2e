"""Makes Windows' consoles and pipes behave like the others."""

import codecs
import ctypes
import errno
import os
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

_SPELLED = {
    **{"±": "+/-", "×": "x", "·": "*", "−": "-", "⁻": "-", "–": "-", "—": "-", "…": "...", "°": "deg"},
    **{"≤": "<=", "≥": ">=", "≈": "~", "→": "->", "←": "<-", "↑": "^", "↓": "v", "√": "sqrt", "∞": "inf"},
    **{"µ": "u", "μ": "u", "²": "^2", "³": "^3", "½": "1/2", "λ": "lambda", "⊥": "_perp", "█": "#"},
}
_STANDARD_HANDLES, _ESCAPE_SEQUENCES = (-11, -12), 0x4


@contextmanager
def portable_console() -> Iterator[None]:
    codecs.register_error("qsr-spell", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        # Redirected output is in the system's code page, which has no σ or π.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="qsr-spell")
    _enable_escape_sequences()
    stdout = sys.stdout
    sys.stdout = _Pipe(stdout)
    try:
        yield
    finally:
        sys.stdout = stdout


def discard_output() -> None:
    """Keeps Python from complaining at exit about output that nobody reads any more."""
    with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), sys.stdout.fileno())


class _Pipe:
    """Windows reports a closed pipe as EINVAL, which anywhere else means a real error."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with _as_broken_pipe():
            return self._stream.write(text)

    def flush(self) -> None:
        with _as_broken_pipe():
            self._stream.flush()


@contextmanager
def _as_broken_pipe() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno == errno.EINVAL:
            raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from error
        raise


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


def _spelled(character: str) -> str:
    if character in _SPELLED:
        return _SPELLED[character]
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"] and len(words) == 4:
        return words[3].capitalize() if character.isupper() else words[3].lower()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore")
    return (plain or character.encode("ascii", "backslashreplace")).decode()


def _enable_escape_sequences() -> None:
    """Otherwise the live view moves the cursor by system calls, which wait while text is selected."""
    if sys.platform == "win32":
        kernel, mode = ctypes.WinDLL("kernel32"), ctypes.c_uint32()
        kernel.GetStdHandle.restype = ctypes.c_void_p
        for number in _STANDARD_HANDLES:
            handle = ctypes.c_void_p(kernel.GetStdHandle(number))
            if kernel.GetConsoleMode(handle, ctypes.byref(mode)):
                kernel.SetConsoleMode(handle, mode.value | _ESCAPE_SEQUENCES)

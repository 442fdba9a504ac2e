"""Decodes text files as editors and spreadsheets save them."""

import codecs
from pathlib import Path

from qsr_lab.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit_mb: float) -> str:
    """The file's text, with "\\n" for every kind of line end."""
    try:
        with path.open("rb") as file:
            if path.stat().st_size > limit_mb * 1e6:
                raise InputError(f"{path} is larger than the limit of {limit_mb:g} MB. Is it the right file?")
            data = file.read()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    try:
        text = _decode(data)
    except UnicodeError as error:
        raise InputError(f"{path} is not readable text. Save it as UTF-8.") from error
    # After a power cut, the part of a file that never reached the disk reads as zeros.
    text = text.rstrip("\0") or text
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    head = data[:200]
    if head.count(0) > len(head) / 3:
        return data.decode("utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Other code pages come out garbled, which does no harm in comments and titles.
        return data.decode("cp1252", errors="replace")

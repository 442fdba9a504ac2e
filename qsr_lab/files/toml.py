"""TOML as people paste it, from web pages and word processors too."""

import re
import tomllib
import unicodedata
from datetime import date, time
from typing import Any

import tomli_w

from qsr_lab.errors import InputError

_STRING_OR_COMMENT = re.compile(
    r'("""(?:\\.|[^\\])*?"""|\'\'\'.*?\'\'\'|"(?:\\.|[^"\\\n])*"|\'[^\'\n]*\'|#[^\n]*)', re.DOTALL
)
_FENCE = re.compile(r"(?m)^ *```\w* *$")
_CURLY_STRING = re.compile(r"[“„]([^\"“”„\n]*)[”“]|[‘‚]([^'‘’\n]*)[’‘]")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\u200b": None, "\ufeff": None, "\x1a": None})


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        pass
    pieces = _STRING_OR_COMMENT.split(_FENCE.sub("", text))
    pieces[::2] = map(_as_typed, pieces[::2])
    try:
        return tomllib.loads("".join(pieces))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"Not valid TOML: {error}. Write decimals with a point, text in quotes, "
            "and Windows paths in 'single quotes'."
        ) from error


def toml_text(table: dict[str, Any]) -> str:
    """What TOML cannot hold, such as an object among a driver's options, is named by its type."""
    return tomli_w.dumps(_writable(table))


def _writable(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _writable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_writable(item) for item in value]
    return value if isinstance(value, str | int | float | date | time) else f"<{type(value).__name__}>"


def _as_typed(code: str) -> str:
    """Plain spaces, quotes and minus signs. Outside strings and comments they can mean nothing else."""
    pieces = _CURLY_STRING.split(code)
    pieces[::3] = (
        "".join(" " if unicodedata.category(c) == "Zs" else c for c in piece).translate(_TYPOGRAPHY)
        for piece in pieces[::3]
    )
    pieces[1::3] = ("" if inner is None else f'"{inner}"' for inner in pieces[1::3])
    pieces[2::3] = ("" if inner is None else f"'{inner}'" for inner in pieces[2::3])
    return "".join(pieces)

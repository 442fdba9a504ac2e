"""Checks a TOML table against a dataclass, with errors that name the key and the remedy.

A field's `metadata={"key": "class"}` gives its name in the file, and `{"key": False}` keeps it out.
"""

import dataclasses
import difflib
import re
import sys
import types
import unicodedata
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from qsr_lab.errors import InputError

T = TypeVar("T")

_WANTED = {
    bool: "true or false",
    int: "a whole number",
    float: "a number, with a decimal point and no unit",
    str: "text in quotes",
    Path: "a file name in quotes",
}
_QUOTED: dict[type, re.Pattern[str]] = {
    int: re.compile(r"[-+]?[0-9]{1,20}"),
    float: re.compile(r"[-+]?[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?"),
}


@dataclasses.dataclass(frozen=True)
class Between:
    low: float
    high: float


Side = Annotated[int, Between(16, 16384)]
Positive = Annotated[float, Between(1e-6, 1e9)]
NonNegative = Annotated[float, Between(0, 1e9)]
Index = Annotated[int, Between(0, 65536)]


def parse_table(kind: type[T], table: Any, section: str, folder: Path) -> T:
    """Build `kind` from `table`. `section` is its name in the file; paths are relative to `folder`."""
    place = f"[{section}]" if section else "the top level"
    if not isinstance(table, dict):
        raise InputError(f"{section} must be a section: write {place} and its keys below it.")
    fields = _fields_by_key(kind)
    for key in table:
        if key not in fields:
            close = difflib.get_close_matches(str(key).lower(), fields, n=1)
            remedy = f"Did you mean {close[0]!r}?" if close else f"Use one of: {', '.join(fields)}."
            raise InputError(f"Unknown key {key!r} in {place}. {remedy}")
    hints = get_type_hints(kind, include_extras=True)
    values = {}
    for name, spec in fields.items():
        if name in table:
            values[spec.name] = _parse(hints[spec.name], table[name], f"{section}.{name}".lstrip("."), folder)
        elif spec.default is dataclasses.MISSING and spec.default_factory is dataclasses.MISSING:
            missing = f"Key {name!r} is missing from {place}" if section else f"Section [{name}] is missing"
            raise InputError(f"{missing}. Add it; `qsr init` writes a complete example.")
    return kind(**values)


def as_table(value: Any, folder: Path) -> Any:
    """What `parse_table` reads as `value`: plain tables and lists, without keys that are at their default."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        table = {}
        for key, spec in _fields_by_key(type(value)).items():
            item = as_table(getattr(value, spec.name), folder)
            default = spec.default if spec.default_factory is dataclasses.MISSING else spec.default_factory()
            # By their text, as 1 == True must not pass for the default.
            if item is not None and repr(item) != repr(as_table(default, folder)):
                table[key] = item
        return table
    if isinstance(value, Mapping):
        return {key: as_table(item, folder) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [as_table(item, folder) for item in value]
    if isinstance(value, PurePath):
        path = Path(value).absolute()
        return (path.relative_to(folder) if path.is_relative_to(folder) else path).as_posix()
    return value


def _fields_by_key(kind: Any) -> dict[str, dataclasses.Field[Any]]:
    keys = ((spec.metadata.get("key", spec.name), spec) for spec in dataclasses.fields(kind))
    return {key: spec for key, spec in keys if key}


def _parse(hint: Any, value: Any, key: str, folder: Path) -> Any:
    origin, args = get_origin(hint), get_args(hint)
    if origin in (Union, types.UnionType):
        return _parse_either([arg for arg in args if arg is not type(None)], value, key, folder)
    if origin is Annotated:
        number, limits = _parse(args[0], value, key, folder), args[1]
        if not limits.low <= number <= limits.high:
            raise InputError(
                f"{key} = {value} is out of range. Use {limits.low:g} to {limits.high:g}, and check the unit."
            )
        return number
    if origin is Literal:
        value = _keyword(value) if isinstance(value, str) else value
        if value not in args:
            raise InputError(f"{key} = {value!r} is not known. Use one of: {', '.join(map(repr, args))}.")
        return value
    if origin is tuple:
        return _parse_list(args, value, key, folder)
    if origin is dict:
        if not isinstance(value, dict):
            raise InputError(f"{key} = {value!r} must be a table, like {{ name = value }}.")
        return {name: _parse(args[1], item, f"{key}.{name}", folder) for name, item in value.items()}
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return parse_table(hint, value, key, folder)
    return value if hint is Any else _parse_scalar(hint, value, key, folder)


def _parse_either(options: list[Any], value: Any, key: str, folder: Path) -> Any:
    if len(options) == 1:
        return _parse(options[0], value, key, folder)
    if isinstance(value, str) and str in options:
        return value
    for option in options:
        try:
            return _parse(option, value, key, folder)
        except InputError:
            # The value is of this option's kind, so its own complaint says more.
            origin = get_origin(option)
            if type(value) is origin or (origin is Annotated and type(value) in (int, get_args(option)[0])):
                raise
    raise InputError(f"{key} = {value!r} must be {', or '.join(map(_described, options))}.")


def _described(hint: Any) -> str:
    origin, args = get_origin(hint), get_args(hint)
    if origin is Literal:
        return " or ".join(f'"{word}"' for word in args)
    if origin is Annotated:
        return f"a {'whole ' * (args[0] is int)}number from {args[1].low:g} to {args[1].high:g}"
    if origin is tuple:
        return "a list in square brackets"
    return _WANTED.get(hint, "a table, like { name = value }")


def _parse_list(items: tuple[Any, ...], value: Any, key: str, folder: Path) -> tuple[Any, ...]:
    any_length = items[-1] is Ellipsis
    if not isinstance(value, list | tuple) or not (any_length or len(value) == len(items)):
        size = "" if any_length else f" of {len(items)} values"
        raise InputError(f"{key} = {value!r} must be a list{size} in square brackets.")
    return tuple(_parse(items[0 if any_length else i], item, key, folder) for i, item in enumerate(value))


def _keyword(typed: str) -> str:
    """A keyword in any case or width of letters, as phones and input methods give it."""
    return unicodedata.normalize("NFKC", typed).casefold().strip(" .")


def _parse_scalar(kind: type, value: Any, key: str, folder: Path) -> Any:
    if kind in _QUOTED and isinstance(value, str) and _QUOTED[kind].fullmatch(value.strip()):
        value = kind(value)
    if key.endswith(".driver") and isinstance(value, str) and ":" not in value:
        value = _keyword(value)
        if not value:
            raise InputError(f'{key} is empty. Name a driver, such as "simulated".')
    if kind is float and type(value) in (int, float) and abs(value) <= sys.float_info.max:
        return float(value)
    if kind is Path and isinstance(value, str):
        if any(character < " " for character in value):
            raise InputError(
                f"{key} has a backslash that was read as an escape. Put the path in 'single quotes'."
            )
        # A bench file written on Windows should open elsewhere too.
        return folder / value.replace("\\", "/")
    if kind is not float and type(value) is kind:
        return value
    raise InputError(f"{key} = {value!r} must be {_WANTED[kind]}.")

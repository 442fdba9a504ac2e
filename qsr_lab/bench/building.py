"""Makes, changes and writes benches, and checks that their settings agree with one another."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from qsr_lab.bench.device_settings import device_mistakes
from qsr_lab.bench.experiment_settings import experiment_mistakes
from qsr_lab.bench.schema import as_table, parse_table
from qsr_lab.bench.sections import BENCH_VERSION, BenchSettings
from qsr_lab.designs import design_of
from qsr_lab.errors import InputError
from qsr_lab.files.atomic import atomic_write
from qsr_lab.files.toml import parse_toml, toml_text

B = TypeVar("B", bound=BenchSettings)


def from_text(kind: type[B], text: str, path: Path | None) -> B:
    return dataclasses.replace(_checked(kind, parse_toml(text), path), text=text)


def from_sections(kind: type[B], sections: Mapping[str, Any], path: Path | None) -> B:
    if not isinstance(sections, Mapping):
        raise InputError('Give the sections as a dict, like {"optics": {"wavelength_nm": 633}}.')
    table = _merged({"version": BENCH_VERSION}, as_table(sections, _folder(path)))
    return dataclasses.replace(_checked(kind, table, path), text=toml_text(table))


def changed(bench: B, changes: Mapping[str, Any]) -> B:
    folder = _folder(bench.path)
    # A section given as its dataclass is complete, so nothing of the old one stays.
    whole = {name: None for name, section in changes.items() if dataclasses.is_dataclass(section)}
    kept = _merged(as_table(bench, folder), whole)
    return from_sections(type(bench), _merged(kept, as_table(changes, folder)), bench.path)


def save(bench: B, path: Path) -> B:
    saved = moved(bench, path.resolve())
    if not _agree(from_text(type(bench), saved.text, saved.path), saved):
        raise InputError(
            "A bench file holds only numbers, text, lists and dicts. Check the drivers' options."
        )
    with atomic_write(path) as file:
        file.write(saved.text.encode())
    return saved


def moved(bench: B, path: Path | None) -> B:
    """The same settings for a file at `path`, with the text as written if that still says the same."""
    rebuilt = from_sections(type(bench), as_table(bench, _folder(path)), path)
    try:
        written = from_text(type(bench), bench.text, path)
    except InputError:
        return rebuilt
    if not _agree(written, rebuilt):
        return rebuilt
    return dataclasses.replace(rebuilt, text=bench.text)


def _agree(one: BenchSettings, other: BenchSettings) -> bool:
    return as_table(one, Path()) == as_table(other, Path())


def _folder(path: Path | None) -> Path:
    return path.parent.absolute() if path else Path.cwd()


def _merged(table: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(table)
    for key, value in changes.items():
        if value is None:
            merged.pop(key, None)
        elif isinstance(value, dict):
            merged[key] = _merged(old if isinstance(old := table.get(key), dict) else {}, value)
        else:
            merged[key] = value
    return merged


def _checked(kind: type[B], table: dict[str, Any], path: Path | None) -> B:
    if table.get("version", BENCH_VERSION) not in (BENCH_VERSION, str(BENCH_VERSION)):
        raise InputError(
            f"This release reads bench files of version {BENCH_VERSION}, not {table['version']!r}. "
            f"Write version = {BENCH_VERSION}, or upgrade qsr-lab if a later release wrote the file."
        )
    bench = parse_table(kind, table, "", _folder(path))
    mistakes = experiment_mistakes(bench.optics, bench.hologram, bench.readout, bench.sources, bench.slm)
    mistakes += device_mistakes(bench.slm, bench.camera, bench.stage)
    bench = dataclasses.replace(bench, path=path)
    for is_wrong, message in mistakes + design_of(bench).mistakes(bench):
        if is_wrong:
            raise InputError(message)
    return bench

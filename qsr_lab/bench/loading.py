"""Reads, changes and writes benches, and checks that their settings agree with one another."""

import dataclasses
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from qsr_lab.bench.device_settings import device_mistakes
from qsr_lab.bench.experiment_settings import experiment_mistakes
from qsr_lab.bench.schema import as_table, parse_table
from qsr_lab.bench.settings import BENCH_VERSION, Bench
from qsr_lab.designs import design_of
from qsr_lab.errors import InputError
from qsr_lab.files.atomic import atomic_write
from qsr_lab.files.text import read_text
from qsr_lab.files.toml import parse_toml, toml_text

BenchLike = Bench | str | Path


def as_bench(bench: BenchLike) -> Bench:
    """The bench, checked however it was made or edited, and with a `text` that describes it."""
    if isinstance(bench, str | PathLike):
        return load_bench(bench)
    if not isinstance(bench, Bench):
        raise InputError(
            f"A bench is a Bench or the path of a bench file, not a {type(bench).__name__}. "
            "Use `load_bench`, `demo_bench` or `Bench.from_dict`."
        )
    return _at(bench, bench.path and Path(bench.path))


def load_bench(path: str | Path) -> Bench:
    """Read a bench file.

    Args:
        path: A TOML file of at most 1 MB, such as `qsr init` writes.

    Returns:
        The bench, with its paths made absolute.

    Raises:
        InputError: The file is missing or has a mistake, which the message names.
    """
    path = Path(path)
    if not path.exists():
        raise InputError(f"There is no bench file {path}. Check the path, or write one with `qsr init`.")
    text = read_text(path, limit_mb=1)
    try:
        return parse_bench(text, path.resolve())
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def parse_bench(text: str, path: Path | None = None) -> Bench:
    return dataclasses.replace(_checked(parse_toml(text), path), text=text)


def bench_from_sections(sections: Mapping[str, Any], path: Path | None) -> Bench:
    if not isinstance(sections, Mapping):
        raise InputError('Give the sections as a dict, like {"optics": {"wavelength_nm": 633}}.')
    table = _merged({"version": BENCH_VERSION}, as_table(sections, _folder(path)))
    return dataclasses.replace(_checked(table, path), text=toml_text(table))


def changed_bench(bench: Bench, changes: Mapping[str, Any]) -> Bench:
    folder = _folder(bench.path)
    # A section given as its dataclass is complete, so nothing of the old one stays.
    whole = {name: None for name, section in changes.items() if dataclasses.is_dataclass(section)}
    kept = _merged(as_table(bench, folder), whole)
    return bench_from_sections(_merged(kept, as_table(changes, folder)), bench.path)


def save_bench(bench: Bench, path: Path) -> Bench:
    saved = _at(bench, path.resolve())
    if not _agree(parse_bench(saved.text, saved.path), saved):
        raise InputError(
            "A bench file holds only numbers, text, lists and dicts. Check the drivers' options."
        )
    with atomic_write(path) as file:
        file.write(saved.text.encode())
    return saved


def _at(bench: Bench, path: Path | None) -> Bench:
    """The same settings for a file at `path`, with the text as written if that still says the same."""
    rebuilt = bench_from_sections(as_table(bench, _folder(path)), path)
    try:
        written = parse_bench(bench.text, path)
    except InputError:
        return rebuilt
    if not _agree(written, rebuilt):
        return rebuilt
    return dataclasses.replace(rebuilt, text=bench.text)


def _agree(one: Bench, other: Bench) -> bool:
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


def _checked(table: dict[str, Any], path: Path | None) -> Bench:
    if table.get("version", BENCH_VERSION) not in (BENCH_VERSION, str(BENCH_VERSION)):
        raise InputError(
            f"This release reads bench files of version {BENCH_VERSION}, not {table['version']!r}. "
            f"Write version = {BENCH_VERSION}, or upgrade qsr-lab if a later release wrote the file."
        )
    bench = parse_table(Bench, table, "", _folder(path))
    mistakes = experiment_mistakes(bench.optics, bench.hologram, bench.readout, bench.sources, bench.slm)
    mistakes += device_mistakes(bench.slm, bench.camera, bench.stage)
    bench = dataclasses.replace(bench, path=path)
    for is_wrong, message in mistakes + design_of(bench).mistakes(bench):
        if is_wrong:
            raise InputError(message)
    return bench

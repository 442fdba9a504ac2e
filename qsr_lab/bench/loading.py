"""Reads a bench file and checks that its settings agree with one another."""

import dataclasses
import tomllib
from pathlib import Path

from qsr_lab.bench.device_settings import device_mistakes
from qsr_lab.bench.experiment_settings import experiment_mistakes
from qsr_lab.bench.schema import parse_table
from qsr_lab.bench.settings import BENCH_VERSION, Bench
from qsr_lab.errors import InputError
from qsr_lab.files.text import read_text

BenchLike = Bench | str | Path


def as_bench(bench: BenchLike) -> Bench:
    return bench if isinstance(bench, Bench) else load_bench(bench)


def load_bench(path: str | Path) -> Bench:
    """Read a bench file. Mistakes in it raise `InputError`."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"There is no bench file {path}. Check the path, or write one with `qsr init`.")
    text = read_text(path, limit_mb=1)
    try:
        return parse_bench(text, path.resolve())
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def parse_bench(text: str, path: Path | None = None) -> Bench:
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"Not valid TOML: {error}. Write decimals with a point, text in quotes, "
            "and Windows paths in 'single quotes'."
        ) from error
    if table.get("version", BENCH_VERSION) != BENCH_VERSION:
        raise InputError(
            f"This release reads bench files of version {BENCH_VERSION}, not {table['version']!r}. "
            f"Write version = {BENCH_VERSION}, or upgrade qsr-lab if a later release wrote the file."
        )
    bench = parse_table(Bench, table, "", path.parent if path else Path.cwd())
    _check(bench)
    return dataclasses.replace(bench, path=path, text=text)


def _check(bench: Bench) -> None:
    mistakes = experiment_mistakes(bench.optics, bench.hologram, bench.readout, bench.sources, bench.slm)
    mistakes += device_mistakes(bench.slm, bench.camera, bench.stage)
    for is_wrong, message in mistakes:
        if is_wrong:
            raise InputError(message)

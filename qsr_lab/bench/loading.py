"""Turns what a user gives as a bench into a checked `Bench`."""

from os import PathLike
from pathlib import Path

from qsr_lab.bench import building
from qsr_lab.bench.settings import Bench
from qsr_lab.errors import InputError
from qsr_lab.files.text import read_text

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
    return building.moved(bench, bench.path and Path(bench.path))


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
    return building.from_text(Bench, text, path)

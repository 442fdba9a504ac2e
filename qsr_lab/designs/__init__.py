"""What the SLM shows and which pixels are worth reading.

A design is a module with a `DESIGN`: one in this folder, or a user's file that the bench file names.
"""

from __future__ import annotations

import importlib
import pkgutil
import runpy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from qsr_lab.arrays import Array, Progress, Vector
from qsr_lab.bench.sections import BenchSettings
from qsr_lab.bench.state import BenchState
from qsr_lab.errors import InputError
from qsr_lab.optics.hologram import Hologram


@dataclass(frozen=True)
class Tuning:
    """How a design's `hologram.mask` file is made."""

    suffix: str
    tune: Callable[[BenchSettings, BenchState, Vector, float, Progress], Any]
    """From the bench, l and the incident photons a frame, to a result with the figures of a `MaskDesign`."""
    save: Callable[[Path, Any], None]
    sketch: Callable[[BenchSettings, BenchState, Vector, float, Progress], Hologram] | None = None
    """A quickly tuned hologram. With it, `qsr budget` compares the design on benches that use another."""


@dataclass(frozen=True)
class Design:
    plan: Callable[[BenchSettings, BenchState, Array | None], Hologram]
    """The last argument is the carriers that a calibration measured, which are taken as they are."""
    window_radius: float = 1.25
    """How far around a spot's centre pixels are read, in λf/R."""
    dark_radius_px: float = 6.0
    """Of the patch that measures the background."""
    has_centers: bool = True
    """Whether the spots' central pixels mean something alone. If not, all pixels are always read."""
    reports_signs: bool = False
    """Whether estimates carry signs. Which of them the design can see follows from its response."""
    mistakes: Callable[[BenchSettings], list[tuple[bool, str]]] = lambda bench: []
    """Whether each mistake is made in the bench file, and what to say about it."""
    tuning: Tuning | None = None


def design_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_")]


def design_of(bench: BenchSettings) -> Design:
    name = bench.hologram.design
    if not name.endswith(".py"):
        return built_in(name)
    path = (bench.path.parent if bench.path else Path.cwd()) / name.replace("\\", "/")
    if not path.is_file():
        raise InputError(f"hologram.design names the file {path}, which does not exist. Check the path.")
    return _from_file(path, path.stat().st_mtime_ns)


def tuned_design(bench: BenchSettings) -> str:
    """The design that `qsr design` tunes: the bench's own, or else the one that suits its optics."""
    if design_of(bench).tuning:
        return bench.hologram.design
    return "sorter" if bench.optics.second_pass else "mask"


def built_in(name: str) -> Design:
    if name not in design_names():
        raise InputError(
            f"hologram.design = {name!r} is not known. Use one of: {', '.join(map(repr, design_names()))}, "
            "or the name of your own .py file."
        )
    design: Design = importlib.import_module(f"{__name__}.{name}").DESIGN
    return design


@cache
def _from_file(path: Path, modified_ns: int) -> Design:
    try:
        design = runpy.run_path(str(path)).get("DESIGN")
    except Exception as error:
        raise InputError(f"The design {path} fails: {error!r}. Run it with Python to see where.") from error
    if not isinstance(design, Design):
        raise InputError(f"{path} defines no design. End it with DESIGN = Design(plan).")
    return design

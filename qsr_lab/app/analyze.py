"""`qsr analyze` for notebooks and scripts."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qsr_lab.analysis.alignment import Alignment
from qsr_lab.analysis.sources import open_source
from qsr_lab.analysis.summary import Summary, summarise
from qsr_lab.arrays import Array, Progress, no_progress
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.display.summary_text import summary_text
from qsr_lab.estimation.result import Estimate
from qsr_lab.files.stacks import Selection

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Analysis:
    path: Path
    estimates: dict[str, Array]
    """An array for each of an estimate's names, with an entry for each frame."""
    summary: Summary

    @property
    def joint(self) -> Estimate:
        """The estimate from the pooled counts of all frames."""
        return self.summary.joint

    def figure(self) -> "Figure":
        from qsr_lab.display.summary_plot import summary_figure

        return summary_figure(self.summary, self.path.name)

    def __repr__(self) -> str:
        return summary_text(self.summary)


def analyze(
    path: str | PathLike[str],
    bench: BenchLike | None = None,
    *,
    origin: tuple[int, int] | None = None,
    flip: str | None = None,
    transpose: bool = False,
    exposure_ms: float | None = None,
    keep_estimates: bool = True,
    progress: Progress = no_progress,
    **selection: Any,
) -> Analysis:
    """Estimate every frame of a recording or, given its bench, of an image stack.

    The options are those of `qsr analyze`; `selection` takes position, channel, z, colour, time,
    frames_along, dataset and pattern. Frames are streamed, but their estimates take 1 to 2 kB each
    while they are collected; with `keep_estimates=False` memory does not grow at all.
    """
    bench = None if bench is None else as_bench(bench)
    kept: list[Estimate] = []
    alignment = Alignment(transpose, flip, origin)
    with open_source(Path(path), bench, Selection(**selection), alignment, exposure_ms) as source:
        summary = summarise(source, kept.append if keep_estimates else lambda _: None, progress)
    columns = {name: np.array([row[i] for row in kept]) for i, name in enumerate(Estimate._fields)}
    return Analysis(Path(path), columns, summary)

"""`qsr analyze` for notebooks and scripts."""

import html
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qsr_calibration.scan.recording import is_scan_recording
from qsr_lab.analysis.alignment import Alignment
from qsr_lab.analysis.sources import open_source
from qsr_lab.analysis.span import Span
from qsr_lab.analysis.summary import Summary, summarise
from qsr_lab.arrays import Array, Progress
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.display.progress import notebook_progress
from qsr_lab.display.summary_text import summary_text
from qsr_lab.errors import InputError
from qsr_lab.estimation.result import Estimate
from qsr_lab.files.stacks import ARRAY_NAME, Selection

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class _Columns(dict[str, Array]):
    """Lists only one-dimensional arrays, as pandas needs, but also gives "counts" whole when asked."""

    def __init__(self, rows: Sequence[tuple[Estimate, str]], labels: Sequence[str]) -> None:
        for index, name in enumerate(Estimate._fields):
            column = np.array([estimate[index] for estimate, _ in rows])
            if name == "counts":
                self._counts = column.reshape(len(rows), len(labels))
                self.update(zip((f"counts_{label}" for label in labels), self._counts.T, strict=True))
            else:
                self[name] = column
        self["note"] = np.array([note for _, note in rows], dtype=object)

    def __missing__(self, name: str) -> Array:
        if name != "counts":
            raise KeyError(name)
        return self._counts

    def __contains__(self, name: object) -> bool:
        return name == "counts" or super().__contains__(name)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401


@dataclass(frozen=True, repr=False)
class Analysis:
    """What `analyze` found. Printed or shown in a notebook, it gives the summary of `qsr analyze`."""

    path: Path
    """What was analysed."""
    estimates: dict[str, Array]
    """For each of an `Estimate`'s names and "note", an array (frames,), so `pandas.DataFrame` takes it.
    The counts have a column for each channel, like "counts_Z1"; `estimates["counts"]` is (frames, channels).
    """
    summary: Summary
    """The statuses, the scatter, the Cramér-Rao bound and the Allan deviation."""

    @property
    def joint(self) -> Estimate:
        """The estimate from all frames together, in the units of any `Estimate`."""
        return self.summary.joint

    def figure(self) -> "Figure":
        """Draw the traces, the scatter against the bound, and the Allan deviation.

        Returns:
            A Matplotlib figure. Save it with its `savefig`.
        """
        from qsr_lab.display.summary_plot import summary_figure

        return summary_figure(self.summary, self.path.name)

    def __repr__(self) -> str:
        return summary_text(self.summary)

    def _repr_html_(self) -> str:
        return f"<strong>{html.escape(self.path.name)}</strong><pre>{html.escape(repr(self))}</pre>"


def analyze(
    path: str | PathLike[str] | ArrayLike,
    bench: BenchLike | None = None,
    *,
    origin: tuple[int, int] | None = None,
    flip: str | None = None,
    transpose: bool = False,
    exposure_ms: float | None = None,
    frames: tuple[int | None, int | None] | None = None,
    times_s: tuple[float | None, float | None] | None = None,
    sum: int | None = None,
    reference: str | PathLike[str] | None = None,
    keep_estimates: bool = True,
    progress: Progress = notebook_progress,
    position: int | None = None,
    channel: int | None = None,
    z: int | None = None,
    colour: int | None = None,
    time: int | None = None,
    frames_along: str | None = None,
    dataset: str | None = None,
    pattern: str | None = None,
) -> Analysis:
    """Estimate every frame of a recording, an image stack or an array, and all of them jointly.

    Blank frames of a stack or array are left out, with a warning. Indices count from 0.

    Args:
        path: A recording, a stack's file or folder, or the camera's raw counts (ADU) as an array of
            (rows, columns) or (frames, rows, columns).
        bench: The bench that took the frames, or its file. A recording needs none.
        origin: (row, column) of the frames' first pixel in the bench's frame, if they are another region.
        flip: "rows", "columns", "both" or "none": what is stored in reverse order. By default, what the
            file says.
        transpose: Whether rows and columns are swapped.
        exposure_ms: The frames' exposure in milliseconds, if not the bench's.
        frames: (start, stop): only the frames with these numbers, without the stop. None leaves an end open.
        times_s: The same in seconds since the start of a recording's run.
        sum: Add this many frames for each estimate, as for one source that is moved between two places. By
            default, as many as the run did.
        reference: A recording of one source with the same exposure. Its vibration is taken out of l.
        keep_estimates: Frames are streamed, but their estimates take 1 to 2 kB each. With False,
            `estimates` stays empty and memory does not grow.
        progress: Called with a description and the share done. By default, a bar in Jupyter.
        position: Which stage position, of a stack with several.
        channel: Which channel.
        z: Which z slice.
        colour: Which colour of an RGB image.
        time: Which time, when the frames lie along another axis.
        frames_along: The axis of the frames, if it is not time: "position", "channel", "z" or "colour".
        dataset: Which HDF5 dataset or group, MATLAB variable, Zarr image, FITS extension or TIFF series.
        pattern: Which files of a folder, like "run1_*.tif".

    Returns:
        Each frame's estimate, the joint estimate and the run's statistics.

    Raises:
        InputError: The frames cannot be read, could be read in several ways, or do not suit the bench.
    """
    bench = None if bench is None else as_bench(bench)
    images = Path(path) if isinstance(path, str | PathLike) else path
    if isinstance(images, Path) and is_scan_recording(images):
        raise InputError(f"{images} is the recording of a scan. Read it with `qsr_lab.read_scan`.")
    selection = Selection(position, channel, z, colour, time, frames_along, dataset, pattern)
    span, kept = Span(frames, times_s), list[tuple[Estimate, str]]()

    def keep(estimate: Estimate, note: str) -> None:
        if keep_estimates:
            kept.append((estimate, note))

    alignment, one_source = Alignment(transpose, flip, origin), Path(reference) if reference else None
    with open_source(images, bench, selection, alignment, exposure_ms, one_source) as source:
        summary = summarise(source, keep, progress, span, sum)
    source.warn_of_misfits(summary.statuses)
    columns = _Columns(kept, source.setup.readout.labels)
    return Analysis(images if isinstance(images, Path) else ARRAY_NAME, columns, summary)

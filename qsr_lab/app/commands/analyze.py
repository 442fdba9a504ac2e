"""`qsr analyze`: estimates from a recording or an image stack."""

import argparse
import io
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from qsr_lab.errors import InputError

_PLOT_FORMATS = (".png", ".pdf", ".svg")
_SELECTION = ("position", "channel", "z", "colour", "time", "frames_along", "dataset", "pattern")


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "analyze",
        help="estimate l from a recording or an image stack",
        description="Estimate l, half the separation, in every frame of a recording or of an image stack. "
        "Writes a row for each frame to standard output, and the joint estimate over all frames to standard "
        "error.",
    )
    add = parser.add_argument
    add("file", metavar="FILE", type=Path, help="a recording, an image stack or a folder of images")
    add("--bench", type=Path, help="the bench file that the frames were taken with; a recording needs none")
    add("--reference", type=Path, metavar="F", help="a recording of one source, to take out vibration")
    add("--json", action="store_true", help="write JSON lines instead of CSV")
    add("-o", "--output", type=Path, metavar="F", help="write the rows to F, and the plot beside it")
    add("--plot", type=Path, metavar="F", help="save the summary plot (PNG, PDF or SVG)")
    add("--summary", type=Path, metavar="F", help="save the joint estimate and the statistics as JSON")
    add("--overwrite", action="store_true", help="replace output files that exist")
    add(
        "--frames",
        type=partial(_limits, int),
        metavar="A:B",
        help="only the frames numbered from A up to, but without, B. Either may be left out",
    )
    add(
        "--times", type=partial(_limits, float), metavar="A:B", help="the same in seconds since the run began"
    )
    add("--sum", type=int, metavar="N", help="one estimate for every N frames; by default as in the run")
    add = parser.add_argument_group("choosing one series from a stack (counting from 0)").add_argument
    add("--position", type=int, metavar="N", help="stage position")
    add("--channel", type=int, metavar="N", help="channel")
    add("--z", type=int, metavar="N", help="z slice")
    add("--colour", "--color", type=int, metavar="N", help="colour of an RGB image")
    add("--time", type=int, metavar="N", help="time, when the frames lie along another axis")
    add(
        "--frames-along",
        choices=("time", "position", "channel", "z", "colour"),
        help="the axis of the frames",
    )
    add(
        "--dataset",
        metavar="NAME",
        help="HDF5 dataset, MATLAB variable, Zarr image, FITS extension or TIFF series",
    )
    add("--pattern", metavar="GLOB", help='which files of a folder, such as "run1_*.tif"')
    add = parser.add_argument_group("stacks that differ from the bench's frames").add_argument
    add("--transpose", action="store_true", help="rows and columns are swapped")
    add("--flip", choices=("rows", "columns", "both", "none"), help="what is stored in reverse order")
    add(
        "--origin",
        type=int,
        nargs=2,
        metavar=("ROW", "COLUMN"),
        help="their first pixel in the bench's frame",
    )
    add("--exposure-ms", type=float, metavar="MS", help="their exposure, if not the bench file's")
    parser.set_defaults(run=run)


def _limits(kind: type, text: str) -> tuple[float | None, float | None]:
    try:
        start, stop = (kind(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is no range. Write it like 100:200, 100: or :200"
        ) from None
    return start, stop


def run(arguments: argparse.Namespace) -> None:
    if not arguments.file.exists():
        # A Windows shell hands over a star as it is.
        if "*" in arguments.file.name:
            folder, pattern = arguments.file.parent, arguments.file.name
            raise InputError(
                f'To read several files, give their folder: qsr analyze "{folder}" --pattern "{pattern}".'
            )
        raise InputError(f"There is no file or folder {arguments.file}. Check the path.")
    output: Path | None = arguments.output
    plot = arguments.plot or (output.parent / f"{output.stem}.png" if output else None)
    _check_outputs(arguments, plot)

    from qsr_calibration.scan.recording import is_scan_recording

    if is_scan_recording(arguments.file):
        from qsr_lab.app.scan_output import analyze_scan

        return analyze_scan(arguments, plot)

    from qsr_lab.analysis.alignment import Alignment
    from qsr_lab.analysis.rows import csv_writer, json_writer
    from qsr_lab.analysis.sources import open_source
    from qsr_lab.analysis.span import Span
    from qsr_lab.analysis.summary import summarise
    from qsr_lab.arrays import no_progress
    from qsr_lab.bench.loading import load_bench
    from qsr_lab.display.progress import progress_line
    from qsr_lab.display.summary_text import summary_text
    from qsr_lab.files.atomic import atomic_write
    from qsr_lab.files.stacks import Selection

    bench = load_bench(arguments.bench) if arguments.bench else None
    selection = Selection(**{name: getattr(arguments, name) for name in _SELECTION})
    alignment = Alignment(arguments.transpose, arguments.flip, arguments.origin and tuple(arguments.origin))
    span = Span(arguments.frames, arguments.times)
    as_json = arguments.json or (output is not None and output.suffix.lower() in (".json", ".jsonl"))
    with (
        open_source(
            arguments.file, bench, selection, alignment, arguments.exposure_ms, arguments.reference
        ) as source,
        _opened(output) as stream,
        progress_line() as progress,
    ):
        write = json_writer(stream) if as_json else csv_writer(stream, source.setup.readout.labels)
        # Rows on a terminal are progress enough.
        summary = summarise(source, write, no_progress if stream.isatty() else progress, span, arguments.sum)
    sys.stdout.flush()
    print(summary_text(summary), file=sys.stderr)
    source.warn_of_misfits(summary.statuses)
    if arguments.summary:
        with atomic_write(arguments.summary) as file:
            file.write(json.dumps(summary.as_dict(), indent=2).encode() + b"\n")
    if plot:
        from qsr_lab.display.summary_plot import summary_figure

        with atomic_write(plot) as file:
            summary_figure(summary, arguments.file.name).savefig(
                file, format=plot.suffix[1:].lower(), dpi=120
            )
    if saved := [str(path) for path in (output, arguments.summary, plot) if path]:
        print(f"Saved {', '.join(saved)}.", file=sys.stderr)


def _check_outputs(arguments: argparse.Namespace, plot: Path | None) -> None:
    """Before any work, so that a long analysis is not lost to a slip in a name."""
    if plot and plot.suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"Cannot save a plot as {plot}. End its name in {', '.join(_PLOT_FORMATS)}.")
    outputs = [path for path in (arguments.output, arguments.summary, plot) if path]
    inputs = [path for path in (arguments.file, arguments.bench) if path and path.exists()]
    if len({os.path.normcase(path.resolve()) for path in outputs}) < len(outputs):
        raise InputError(
            "The rows, the plot and the summary would go to the same file. Give each its own name."
        )
    for path in outputs:
        if not path.parent.is_dir() or (path.exists() and not path.is_file()):
            raise InputError(f"Cannot write {path}. Give a file name in a folder that exists.")
        if path.exists() and any(path.samefile(other) for other in inputs):
            raise InputError(f"{path} is an input, and is never overwritten. Choose another name.")
        if path.exists() and not arguments.overwrite:
            raise InputError(
                f"{path} already exists. Choose another name, or give --overwrite to replace it."
            )


@contextmanager
def _opened(path: Path | None) -> Iterator[TextIO]:
    from qsr_lab.files.atomic import atomic_write

    if path is None:
        yield sys.stdout
        return
    with atomic_write(path) as file:
        stream = io.TextIOWrapper(file, encoding="utf-8", newline="")
        try:
            yield stream
        finally:
            stream.detach()

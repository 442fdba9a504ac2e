"""Reads the files that `qsr estimate` is given: the counts, and a scan or an image for their response."""

import argparse
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qsr_lab.arrays import Array, Progress
from qsr_lab.errors import InputError
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.scans.inputs import MAX_COUNT, MOST_CHANNELS
from qsr_lab.files.scans import read_scan, shared_channels
from qsr_lab.files.stacks import Selection, open_stack
from qsr_lab.files.stacks.screening import refuse_fractions, without_repeats
from qsr_lab.files.tables import Table, read_channels, read_counts

_MOST_PIXELS = 100_000_000
"""In all frames together, which are held in memory."""


class Inputs(NamedTuple):
    counts: Array
    """(rows, channels), in photons."""
    response: Response | None
    units: dict[str, str]
    """Of each of the response's axes; "" where none is stated."""


def read_inputs(arguments: argparse.Namespace, progress: Progress) -> Inputs:
    if arguments.pixel_pitch is not None:
        return _with_image(arguments, progress)
    options: dict[str, Any] = {
        "decimal": arguments.decimal,
        "integration_time_s": arguments.integration_time,
        "photons_per_unit": arguments.photons_per_unit,
        "running_totals": arguments.running_totals,
        "dataset": arguments.dataset,
        "progress": progress,
    }
    if arguments.response is None:
        table = read_counts(arguments.table, columns=arguments.columns, **options)
        _check(table, arguments.photons, arguments.table)
        return Inputs(table.values, None, {})
    channels = arguments.columns or shared_channels(
        arguments.table, arguments.response, dataset=arguments.dataset
    )
    scan = read_scan(arguments.response, channels, decimal=arguments.decimal, progress=progress)
    table = read_channels(arguments.table, scan.channels, allow_negative=True, **options)
    _check(table, None, arguments.table)
    with _naming(arguments.response):
        axes, background = "".join(scan.axes), arguments.scan_background or 0
        response = Response.from_scan(
            scan.places, scan.counts, axes=axes, background=background, progress=progress
        )
    return Inputs(table.values, response, dict(zip(scan.axes, scan.units, strict=True)))


def _with_image(arguments: argparse.Namespace, progress: Progress) -> Inputs:
    """Several frames of the one source are averaged. If that is a line of pixels, so is a row of counts."""
    offset, scale = (
        arguments.offset or 0,
        1 if arguments.photons_per_unit is None else arguments.photons_per_unit,
    )
    if not (math.isfinite(offset) and 0 < scale < math.inf):
        raise InputError("--offset must be a number, and --photons-per-unit a number above 0.")
    image = _frames(arguments.response, None, progress).mean(axis=0) - offset
    with _naming(arguments.response):
        background = arguments.scan_background or 0
        response = Response.from_image(
            image, arguments.pixel_pitch, reach=arguments.reach, background=background
        )
    frames = _frames(arguments.table, arguments.dataset, progress)
    if frames.shape[1:] != image.shape and (1, frames.shape[2]) != image.shape:
        raise InputError(
            f"{arguments.table} has frames of the shape {frames.shape[1:]}, and {arguments.response} of "
            f"{image.shape}. Crop both to the same pixels."
        )
    if arguments.photons_per_unit is None:
        refuse_fractions(arguments.table, frames[0])
    counts = (frames.reshape(-1, image.size) - offset) * scale
    return Inputs(counts, response, dict.fromkeys("xy"[: image.squeeze().ndim], "the unit of --pixel-pitch"))


def _frames(path: Path, dataset: str | None, progress: Progress) -> Array:
    frames = []
    with open_stack(path, Selection(dataset=dataset)) as stack:
        for frame in without_repeats(path, stack.frames):
            frames.append(frame.pixels)
            if len(frames) * frame.pixels.size > _MOST_PIXELS or (
                len(frames) > 1 and frame.pixels.size > MOST_CHANNELS
            ):
                raise InputError(
                    f"{path} is too large: the limits are {MOST_CHANNELS:,} pixels a frame and "
                    f"{_MOST_PIXELS:,} in all. Crop the frames round the sources, or split the file."
                )
            progress(f"Reading {path.name}", frame.done)
    if not frames:
        raise InputError(f"{path} holds no frame. Check that the camera's frames were saved.")
    return np.array(frames, dtype=float)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def _check(table: Table, photons: float | None, path: Path) -> None:
    """Refuses a bad row before anything is printed, and by its place in the file."""
    if table.values.max() > MAX_COUNT:
        row, column = divmod(int((table.values > MAX_COUNT).argmax()), len(table.names))
        raise InputError(
            f"{path}: row {table.rows[row]}, column {table.names[column]}: {table.values[row, column]:g} is "
            f"above the limit of {MAX_COUNT:g}. Give numbers of photons."
        )
    if photons is not None and photons > 0:
        totals = table.values.sum(axis=1)
        too_many = totals > photons * (1 + 1e-9)
        if too_many.any():
            row = int(too_many.argmax())
            raise InputError(
                f"{path}: row {table.rows[row]} holds {totals[row]:.12g} counts, more than --photons "
                f"{photons:.12g}. Correct the photon number, or leave it out."
            )

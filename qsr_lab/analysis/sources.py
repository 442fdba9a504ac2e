"""Recordings and image stacks, as one stream of raw pixels with the readout that interprets them."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.analysis.alignment import Alignment, gatherer
from qsr_lab.analysis.blanks import filled_frames
from qsr_lab.analysis.rows import printable
from qsr_lab.arrays import Array
from qsr_lab.bench.settings import Bench
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.extraction.extractor import Extractor
from qsr_lab.files.stacks import ARRAY_NAME, Selection, Stack, array_stack, open_stack
from qsr_lab.files.stacks.screening import CameraScale, count_restorer, without_repeats
from qsr_lab.instrument.run import RunSetup, prepare_run
from qsr_lab.readout.readout import Readout
from qsr_lab.readout.verdict import MENDED_BY_A_REFERENCE, Verdict
from qsr_lab.recording import layout
from qsr_lab.recording.reader import Recording, is_recording, open_recording
from qsr_lab.recording.reference import with_reference


class Sample(NamedTuple):
    number: int
    pixels: Array
    """As `Readout.gather` gives them."""
    done: float
    exposure_ms: float | None
    steering: tuple[float, float] = (0.0, 0.0)
    timestamp_s: float = math.nan
    lost_frames: int = 0
    power_w: float = math.nan
    time: str = ""
    note: str = ""
    verdict: Verdict | None = None
    """What the live run's watch made of the frame, which it judged with frames that may not be recorded."""


@dataclass(frozen=True)
class Source:
    setup: RunSetup
    contents: str
    samples: Iterator[Sample]
    is_stack: bool = False
    summed: int = 1
    """How many frames each of the run's own estimates added up."""
    run_warnings: tuple[str, ...] = ()

    def warn_of_misfits(self, statuses: Mapping[str, int]) -> None:
        """In frames from other software, the usual cause is how they were saved, not the bench."""
        misfits = statuses.get("poor_fit", 0) + statuses.get("out_of_range", 0)
        if self.is_stack and 2 * misfits > sum(statuses.values()):
            warnings.warn(
                "Most frames do not fit the bench. Check that they are raw counts, taken with its hologram. "
                "If the software turned or cropped them, give --transpose, --flip or --origin.",
                QsrWarning,
                stacklevel=3,
            )


@contextmanager
def open_source(
    frames: Path | ArrayLike,
    bench: Bench | None,
    selection: Selection,
    alignment: Alignment,
    exposure_ms: float | None,
    reference: Path | None = None,
) -> Iterator[Source]:
    """`reference` is a recording of one source, in place of any that the bench names."""
    with _opened(frames, bench, selection, alignment, exposure_ms) as source:
        if reference := reference or (bench.sources.reference if bench else None):
            setup = with_reference(source.setup, reference, exposure_ms)
            source = dataclasses.replace(source, setup=setup, samples=map(_judged_anew, source.samples))
        yield source


def _judged_anew(sample: Sample) -> Sample:
    is_stale = sample.verdict is not None and sample.verdict.status in MENDED_BY_A_REFERENCE
    return sample._replace(verdict=None) if is_stale else sample


@contextmanager
def _opened(
    frames: Path | ArrayLike,
    bench: Bench | None,
    selection: Selection,
    alignment: Alignment,
    exposure_ms: float | None,
) -> Iterator[Source]:
    path = frames if isinstance(frames, Path) else ARRAY_NAME
    if exposure_ms is not None and not 0 < exposure_ms < math.inf:
        raise InputError(f"An exposure of {exposure_ms} ms is impossible. Give a positive --exposure-ms.")
    if not isinstance(frames, Path):
        stack = array_stack(frames, selection)
        if bench is None:
            raise InputError(
                "An array does not say how it was taken. Give its bench too: analyze(frames, bench)."
            )
        yield _from_stack(path, stack, bench, alignment, exposure_ms)
        return
    if is_recording(path):
        if (selection, alignment, exposure_ms) != (Selection(), Alignment(), None):
            raise InputError(
                f"{path} is a recording, which describes itself. Leave out the options for stacks."
            )
        with open_recording(path) as recording:
            for text in recording.warnings:
                warnings.warn(f"The run warned: {printable(text)}", QsrWarning, stacklevel=2)
            source = _from_recording(path, recording, bench)
            yield dataclasses.replace(source, summed=recording.summed, run_warnings=recording.warnings)
        return
    # The stack's own ambiguity comes first, since no bench file can settle it.
    with open_stack(path, dataclasses.replace(selection, as_stored=alignment.flip is not None)) as stack:
        if bench is None:
            raise InputError(
                f"{path} holds {stack.contents} but is not a qsr recording, so it does not say how they were "
                "taken. Give the bench file with --bench BENCH."
            )
        if alignment.transpose and path.suffix.lower() == ".mat":
            message = (
                f"{path} is read as MATLAB shows it. Leave out --transpose, unless it is transposed there."
            )
            warnings.warn(message, QsrWarning, stacklevel=2)
        yield _from_stack(path, stack, bench, alignment, exposure_ms)


def _from_stack(
    path: Path, stack: Stack, bench: Bench, alignment: Alignment, exposure_ms: float | None
) -> Source:
    rest = filled_frames(path, stack)
    first = next(rest)
    setup = prepare_run(bench, camera_shape=alignment.turned(stack.shape))
    gather = gatherer(path, stack.shape, setup.readout, alignment)
    second = list(itertools.islice(rest, 1))
    camera = _camera_scale(setup.readout.extractor)
    restored = count_restorer(path, first.pixels, camera, second[0].pixels if second else None)
    frames = (frame._replace(pixels=gather(frame.pixels)) for frame in itertools.chain([first], second, rest))
    samples = (
        Sample(frame.number, restored(frame.pixels), frame.done, exposure_ms)
        for frame in without_repeats(path, frames)
    )
    return Source(_within_range(path, setup, first.pixels.dtype), stack.contents, samples, is_stack=True)


def _camera_scale(extractor: Extractor) -> CameraScale:
    offset_adu = float(np.median(extractor.dark_adu[:, 0]))
    return CameraScale(extractor.gain_adu_per_e, offset_adu, extractor.read_noise_e, extractor.saturation_adu)


def _within_range(path: Path, setup: RunSetup, pixel_type: np.dtype) -> RunSetup:
    """Pixels clipped by the file's type are saturated, whatever the camera could have held."""
    extractor = setup.readout.extractor
    if pixel_type.kind == "f" or (ceiling := np.iinfo(pixel_type).max) >= extractor.saturation_adu:
        return setup
    if pixel_type != np.int16:  # Signed 16 bits are how much software saves raw counts.
        warnings.warn(
            f"The pixels of {path} end at {ceiling}, but the bench's camera saturates at "
            f"{extractor.saturation_adu:g}. If they were rescaled on saving, the estimates are wrong: "
            "save raw counts.",
            QsrWarning,
            stacklevel=2,
        )
    extractor = dataclasses.replace(extractor, saturation_adu=float(ceiling))
    return dataclasses.replace(setup, readout=dataclasses.replace(setup.readout, extractor=extractor))


def _from_recording(path: Path, recording: Recording, bench: Bench | None) -> Source:
    setup, contents = recording.setup, f"{recording.frames} frames"
    if bench is None:
        return Source(setup, contents, _samples(recording, lambda block: block["pixels"], as_live=True))
    other = prepare_run(bench, slm_shape=setup.levels.shape, camera_shape=setup.readout.shape)
    if other.readout.shape != setup.readout.shape:
        raise InputError(
            f"{path} has frames of shape {setup.readout.shape}, but the bench is set up for "
            f"{other.readout.shape}. Leave out --bench to use the recording's own."
        )
    if not np.array_equal(other.levels, setup.levels):
        message = f"{path} was taken with another hologram than the bench's; l may be wrong."
        warnings.warn(message, QsrWarning, stacklevel=2)
    if recording.whole_frames:
        rows, columns = other.readout.pixels.T
        return Source(other, contents, _samples(recording, lambda block: block["image"][:, rows, columns]))
    places = _places_among(path, other.readout, setup.readout)
    return Source(other, contents, _samples(recording, lambda block: block["pixels"][:, places]))


def _places_among(path: Path, wanted: Readout, kept: Readout) -> Array:
    place_of = {(row, column): place for place, (row, column) in enumerate(kept.pixels.tolist())}
    try:
        return np.array([place_of[row, column] for row, column in wanted.pixels.tolist()])
    except KeyError:
        raise InputError(
            f"That bench reads pixels that {path} did not keep. Leave out --bench to use the recording's "
            "own; a recording of whole frames suits any bench."
        ) from None


def _samples(
    recording: Recording, gather: Callable[[Array], Array], as_live: bool = False
) -> Iterator[Sample]:
    names, done = ["frame", "exposure_ms", "steering", "timestamp_s", "lost_frames", "power_w"], 0
    for block in recording.blocks:
        columns = [block[name].tolist() for name in names]
        columns += [layout.times(block), layout.notes(block)]
        columns.append(layout.verdicts(block) if as_live else [None] * len(block))
        for pixels, number, exposure_ms, steering, *rest in zip(gather(block), *columns, strict=True):
            done += 1
            yield Sample(number, pixels, done / recording.frames, exposure_ms, tuple(steering), *rest)

"""A camera's gain from saved frames, which are read a pair at a time."""

import itertools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qsr_calibration.steps.camera.photon_transfer import PhotonTransfer, photon_transfer
from qsr_lab.arrays import Array, Progress, no_progress
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.stacks import ARRAY_NAME, Selection, array_stack, open_stack
from qsr_lab.files.stacks.screening import described_step, refuse_fractions, value_step

_MOST_FRAMES = 100_000
Frames = Sequence[str | Path | Array]


class _Pair(NamedTuple):
    """What a first reading keeps of two frames. All but the counts are in ADU."""

    shape: tuple[int, ...]
    mean: float
    mismatch: float
    """Between the two frames' means."""
    variance: float
    """From frame to frame; exactly 0 if they are identical."""
    top: float
    at_top: int


def gain_from_frames(
    bright: Frames, dark: Frames, excess_noise_factor: float = 1.0, *, progress: Progress = no_progress
) -> PhotonTransfer:
    """Measure a camera's gain by photon transfer, as EMVA 1288 does.

    Args:
        bright: Frames (rows, columns) in ADU, or files of them, in pairs: two in a row show the same still
            scene at the same exposure. At most 100,000. The series may run into saturation.
        dark: Likewise without light: a pair for each bright pair, or pairs of one exposure for all.
        excess_noise_factor: 1.41 for an EMCCD at high gain.
        progress: Called with a description and the share done.

    Returns:
        The gain with its error, the offset and the read noise.
    """
    if not 1 <= excess_noise_factor <= 3:
        raise InputError("The excess noise factor is from 1 to 3: 1.41 for an EMCCD at high gain.")
    bright, dark = list(bright), list(dark)  # They are read twice.
    lit = [_summary(pair) for pair in _pairs(bright, "bright", progress)]
    unlit, clipped = [], 0.0
    for number, pair in enumerate(_pairs(dark, "dark", progress)):
        unlit.append(_summary(pair))
        clipped = max(clipped, _clipped_share(pair))
        _check_dark(unlit[-1], number, clipped)
    if len({pair.shape for pair in lit + unlit}) > 1:
        raise InputError("The bright and the dark frames differ in size. Give frames of one size.")
    is_matched = len(unlit) == len(lit)
    if not is_matched and not _are_alike(unlit):
        raise InputError(
            f"There are {2 * len(lit)} bright frames, and {2 * len(unlit)} dark ones of different exposures. "
            "Give either two dark frames or as many as there are bright ones."
        )
    if clipped > 0.02:
        _warn(_clipped_darks(clipped))
    signals = [pair.mean - unlit[number * is_matched].mean for number, pair in enumerate(lit)]
    saturation = _saturation(lit, signals)
    _check_bright(lit, signals, saturation)

    def steps() -> Iterator[tuple[Array, Array]]:
        darks = _pairs(dark, "dark")
        darks = darks if is_matched else itertools.repeat(next(darks))
        for number, step in enumerate(zip(_pairs(bright, "bright"), darks, strict=is_matched)):
            progress("Measuring the noise", number / len(lit))
            if lit[number].variance:
                yield step

    return photon_transfer(steps(), saturation, excess_noise_factor)


def _saturation(lit: list[_Pair], signals: list[float]) -> float:
    """It shows as pixels piled up at one value or, where the wells fill first, as noise that collapses."""
    top = max(pair.top for pair in lit)
    ceiling = top if sum(pair.at_top for pair in lit if pair.top == top) > 20 else 1.5 * top
    noisiest = int(np.argmax([pair.variance for pair in lit]))
    collapsed = [
        pair.mean
        for pair, signal in zip(lit, signals, strict=True)
        if signal > signals[noisiest] > 0.2 * signal and pair.variance < 0.6 * lit[noisiest].variance
        # Under uneven light the mean says nothing of the pixels that are full.
        if pair.mean > 0.8 * pair.top and (pair.variance or pair.at_top > np.prod(pair.shape) / 2)
    ]
    return min([ceiling, *collapsed])


def _check_bright(lit: list[_Pair], signals: list[float], saturation: float) -> None:
    for number, (pair, signal) in enumerate(zip(lit, signals, strict=True)):
        frames = f"Bright frames {2 * number + 1} and {2 * number + 2}"
        if pair.mismatch > 0.1 * abs(signal) + 0.5:
            raise InputError(f"{frames} are not two exposures of the same scene. List the frames in pairs.")
        if not pair.variance and pair.mean < 0.9 * saturation:
            raise InputError(f"{frames} are identical: one frame is repeated. List two exposures in pairs.")


def _check_dark(pair: _Pair, number: int, clipped: float) -> None:
    if clipped > 0.2:
        raise InputError(_clipped_darks(clipped))
    if pair.variance:
        return
    frames = f"Dark frames {2 * number + 1} and {2 * number + 2} are identical"
    if pair.at_top < np.prod(pair.shape):
        raise InputError(f"{frames}: one frame is repeated, which hides the read noise. Save two exposures.")
    _warn(f"{frames}, and {pair.top:g} throughout. The read noise is too small to show in whole ADU.")


def _clipped_share(pair: Array) -> float:
    """Of the pixels, if they pile up at a floor that cuts off the noise."""
    floor = pair.min()
    share = float(np.mean(pair == floor))
    # A quiet camera's darks take just two or three values, and rightly so.
    above = (pair - floor) / value_step(pair[0])
    is_piled_up = share > 2 * np.mean((above > 0) & (above < 1.5)) and np.mean(above > 1.5) > 0.05
    return share if floor == 0 or is_piled_up else 0.0


def _clipped_darks(share: float) -> str:
    return (
        f"The dark frames are clipped: {share:.0%} of their pixels are at the lowest value, so the read "
        "noise comes out too low and the offset too high. Raise the camera's black level (its offset), and "
        "take all frames again."
    )


def _are_alike(darks: list[_Pair]) -> bool:
    first = darks[0]
    return all(
        abs(pair.mean - first.mean) <= 0.3 * first.variance**0.5 + 0.1
        and abs(pair.variance - first.variance) <= 0.2 * first.variance
        for pair in darks
    )


def _summary(pair: Array) -> _Pair:
    means, top = pair.mean(axis=(1, 2), dtype=float), float(pair.max())
    variance = float(np.var(pair[0] - pair[1], dtype=float)) / 2
    return _Pair(pair.shape, means.mean(), np.ptp(means), variance, top, int((pair == top).sum()))


def _pairs(sources: Frames, kind: str, progress: Progress | None = None) -> Iterator[Array]:
    """Each (2, rows, columns). The values are checked on the first reading, which shows `progress`."""
    count, waiting = 0, []
    for place, source in enumerate(sources):
        for frame, done in _frames(source):
            count += 1
            waiting.append(frame)
            if progress:
                progress(f"Reading the {kind} frames", (place + done) / len(sources))
                _check_values(ARRAY_NAME if isinstance(source, np.ndarray) else Path(source), frame, count)
            if frame.shape != waiting[0].shape or count > _MOST_FRAMES:
                raise InputError(f"Give {kind} frames of one size, and at most {_MOST_FRAMES:,} of them.")
            if len(waiting) == 2:
                yield np.array(waiting, dtype=np.float32)
                waiting = []
    if waiting or not count:
        raise InputError(f"Give an even number of {kind} frames, in pairs: there are {count}.")


def _check_values(path: Path, frame: Array, count: int) -> None:
    if not np.isfinite(frame).all():
        raise InputError(f"{path} has pixels that are not a number. Save the camera's raw counts.")
    if count == 1:
        refuse_fractions(path, frame)
        if (step := value_step(frame)) > 1:
            _warn(f"{described_step(path, step)} The gain and the offset hold only for such values.")


def _frames(source: str | Path | Array) -> Iterator[tuple[Array, float]]:
    if isinstance(source, np.ndarray):
        yield from ((frame.pixels, frame.done) for frame in array_stack(source, Selection()).frames)
        return
    if not Path(source).exists():
        raise InputError(f"No file matches {source}. Check the folder and the name.")
    with open_stack(Path(source)) as stack:
        yield from ((frame.pixels, frame.done) for frame in stack.frames)


def _warn(message: str) -> None:
    warnings.warn(message, QsrWarning, stacklevel=3)

"""Reads a band-limited image between its samples."""

from functools import cache

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.compiling import cached_njit

BAND = 0.3
"""The highest frequency that an image may hold, in cycles per sample."""
_PHASES = 1024


def taps_at(places: Array, width: int = 0) -> tuple[Array, Array]:
    """For each place, the first sample and the weights that give the mean over `width` samples there."""
    table = _table(width)
    whole, phase = np.divmod(places * _PHASES, _PHASES)
    below = np.minimum(phase.astype(int), _PHASES - 1)
    weights = table[below] + (phase - below).astype(np.float32)[:, None] * (table[below + 1] - table[below])
    return whole.astype(np.int64) - (table.shape[1] // 2 - 1), weights


def half_span(width: int = 0) -> int:
    """How many samples to each side of a place are read."""
    return 6 + width // 2


def resampled(image: Array, rows: Array, columns: Array, width: int = 0) -> Array:
    """The image on the grid of these fractional rows and columns. Beyond its edges it is dark."""
    down = _combine_rows(image, *taps_at(rows, width))
    if abs(columns[-1] - columns[0] - (len(columns) - 1)) < 1e-9:
        first, weights = taps_at(columns[:1], width)
        return slide_rows(down, first.repeat(len(down)), weights.repeat(len(down), axis=0), len(columns))
    return np.ascontiguousarray(_combine_rows(np.ascontiguousarray(down.T), *taps_at(columns, width)).T)


@cache
def _table(width: int) -> Array:
    """Weights for each fractional position, fitted by least squares over the band."""
    frequencies = BAND * np.cos(np.linspace(0, np.pi, 64))[:, None]
    taps, places = np.arange(1 - half_span(width), 1 + half_span(width)), np.arange(_PHASES + 1) / _PHASES
    weight = 1.02 - np.abs(frequencies) / BAND
    wanted = weight * np.sinc(frequencies * width) * np.exp(2j * np.pi * frequencies * places)
    table = np.linalg.lstsq(weight * np.exp(2j * np.pi * frequencies * taps), wanted)[0]
    return np.ascontiguousarray(table.real.T, dtype=np.float32)


@cached_njit(nogil=True, fastmath=True)
def _combine_rows(image: Array, first: Array, weights: Array) -> Array:
    combined = np.zeros((len(first), image.shape[1]), dtype=np.float32)
    for row in range(len(first)):
        line = combined[row]
        for tap in range(max(-first[row], 0), min(weights.shape[1], len(image) - first[row])):
            weight, source = weights[row, tap], image[first[row] + tap]
            for column in range(len(line)):
                line[column] += weight * source[column]
    return combined


@cached_njit(nogil=True, fastmath=True)
def slide_rows(image: Array, first: Array, weights: Array, columns: int) -> Array:
    """Each row, read at `columns` places one sample apart. `first` and `weights` are for its first place."""
    slid = np.zeros((len(image), columns), dtype=np.float32)
    for row in range(len(image)):
        for tap in range(weights.shape[1]):
            start, weight = first[row] + tap, weights[row, tap]
            line, source = slid[row, max(-start, 0) :], image[row, max(start, 0) :]
            for column in range(min(len(line), len(source))):
                line[column] += weight * source[column]
    return slid

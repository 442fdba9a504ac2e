"""Statistics of a run of any length, in constant memory. Each takes blocks of rows, oldest first."""

from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array

_FEWEST_DIFFERENCES = 4


@dataclass(frozen=True)
class AllanDeviation:
    frames: Array
    """(levels,): how many frames are averaged; 1, 2, 4 and so on."""
    deviation: Array
    """(levels, 3)."""
    differences: Array
    """(levels,): how many each is made from. Its relative error is about one over their square root."""


class Allan:
    """The non-overlapping Allan deviation: each level hands the means of its pairs on to the next."""

    def __init__(self) -> None:
        self._last: list[Array] = []
        self._squares: list[Array] = []
        self._seen: list[int] = []

    def add(self, rows: Array) -> None:
        level = 0
        while len(rows):
            if level == len(self._seen):
                self._last.append(rows[:0])
                self._squares.append(np.zeros(rows.shape[1]))
                self._seen.append(0)
            joined = np.concatenate([self._last[level], rows])
            self._squares[level] += (np.diff(joined, axis=0) ** 2).sum(axis=0)
            unpaired = joined if self._seen[level] % 2 else rows
            self._seen[level] += len(rows)
            self._last[level] = rows[-1:].copy()
            rows = (unpaired[:-1:2] + unpaired[1::2]) / 2
            level += 1

    def result(self) -> AllanDeviation:
        differences = np.array([seen - 1 for seen in self._seen if seen > _FEWEST_DIFFERENCES], int)
        squares = np.array(self._squares[: len(differences)]).reshape(-1, 3)
        deviation = np.sqrt(squares / (2 * differences[:, None]))
        return AllanDeviation(2 ** np.arange(len(differences)), deviation, differences)


class Moments:
    """Mean and standard deviation of each column, by Chan's pairwise update."""

    def __init__(self, columns: int) -> None:
        self.count = 0
        self._mean, self._squares = np.zeros(columns), np.zeros(columns)

    def add(self, rows: Array) -> None:
        if len(rows):
            total, step = self.count + len(rows), rows.mean(axis=0) - self._mean
            self._squares += len(rows) * (rows.var(axis=0) + step**2 * self.count / total)
            self._mean += step * len(rows) / total
            self.count = total

    @property
    def mean(self) -> Array:
        return self._mean.copy() if self.count else np.full_like(self._mean, np.nan)

    @property
    def deviation(self) -> Array:
        return (
            np.sqrt(self._squares / (self.count - 1)) if self.count > 1 else np.full_like(self._mean, np.nan)
        )


class Bins:
    """Consecutive rows in at most `size` bins, which merge in pairs when they run out. NaN is passed over."""

    def __init__(self, columns: int, size: int = 2048) -> None:
        self.width = 1
        self._rows = 0
        self._total, self._count = np.zeros((2, size, columns))
        self._low, self._high = np.full((2, size, columns), np.nan)

    def add(self, rows: Array) -> None:
        while self._rows + len(rows) > self.width * len(self._total):
            self._merge()
        bins = (self._rows + np.arange(len(rows))) // self.width
        np.add.at(self._total, bins, np.nan_to_num(rows, nan=0.0))
        np.add.at(self._count, bins, ~np.isnan(rows))
        np.fmin.at(self._low, bins, rows)
        np.fmax.at(self._high, bins, rows)
        self._rows += len(rows)

    def result(self) -> tuple[Array, Array, Array]:
        """The mean, least and greatest value in each bin."""
        used = slice(-(-self._rows // self.width))
        mean = self._total[used] / np.where(self._count[used] > 0, self._count[used], np.nan)
        return mean, self._low[used].copy(), self._high[used].copy()

    def _merge(self) -> None:
        half = len(self._total) // 2
        parts = (self._total, self._count, self._low, self._high)
        for part, combine, nothing in zip(
            parts, (np.add, np.add, np.fmin, np.fmax), (0, 0, np.nan, np.nan), strict=True
        ):
            part[:half], part[half:] = combine(part[::2], part[1::2]), nothing
        self.width *= 2


class Thinned:
    """Evenly spaced rows from the whole run, at most `size` of them."""

    def __init__(self, columns: int, size: int = 8192) -> None:
        self.rows = np.empty((0, columns))
        self._size, self._stride, self._seen = size, 1, 0

    def add(self, rows: Array) -> None:
        self.rows = np.concatenate([self.rows, rows[-self._seen % self._stride :: self._stride]])
        self._seen += len(rows)
        while len(self.rows) > self._size:
            self.rows, self._stride = self.rows[::2], 2 * self._stride

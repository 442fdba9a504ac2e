"""Running statistics of a live readout, in constant memory."""

import math
import time
from collections import Counter
from dataclasses import dataclass

from qsr_lab.estimation.result import ADVICE, Estimate
from qsr_lab.estimation.wording import PAIR, PLACE

LENGTHS = tuple(f"separation_{axis}_nm" for axis in "xyz")


@dataclass(slots=True)
class Moments:
    """Of one field of the estimates that have it."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0
    variance: float = 0.0
    """The sum of the stated σ²."""

    def add(self, value: float, sigma: float) -> None:
        if value == value:
            self.count += 1
            change = value - self.mean
            self.mean += change / self.count
            self.squares += change * (value - self.mean)
            self.variance += sigma * sigma

    @property
    def scatter(self) -> float:
        return math.sqrt(self.squares / (self.count - 1)) if self.count > 1 else math.nan

    @property
    def stated_sigma(self) -> float:
        return math.sqrt(self.variance / self.count)


class Summary:
    """Of a run whose estimates each add `summed` frames."""

    def __init__(self, summed: int = 1) -> None:
        self.summed, self.skipped = summed, 0
        self.statuses: Counter[str] = Counter()
        self.latest: Estimate | None = None
        self.remedies: dict[str, str] = {}
        """By status, where more is known than its general advice."""
        self.fitted: dict[str, Moments] = {}
        """By the name of each field that is fitted. Empty until a frame has numbers."""
        self.lengths: dict[str, Moments] = {}
        """The same for the separations in nanometres, if the bench states its numerical aperture."""
        self.systematic = {name: Moments() for name in (*PAIR, *LENGTHS)}
        self._places: list[tuple[Moments, int, int]] = []
        self._first_time = self._last_time = 0.0

    def add(self, estimate: Estimate) -> None:
        self._last_time = time.perf_counter()
        if self.latest is None:
            self._first_time = self._last_time
        self.latest = estimate
        self.statuses[estimate.status] += 1
        if not self._places:
            self._choose_fields(estimate)
        for moments, value, sigma in self._places:
            moments.add(estimate[value], estimate[sigma])  # type: ignore[arg-type]

    def remedy(self, status: str) -> str:
        return self.remedies.get(status) or ADVICE.get(status, "")

    def _choose_fields(self, estimate: Estimate) -> None:
        place = Estimate._fields.index
        for name in (*PAIR, *PLACE, "brightness_ratio", "size", *LENGTHS):
            if getattr(estimate, f"sigma_{name}") > 0:
                moments = (self.lengths if name in LENGTHS else self.fitted)[name] = Moments()
                self._places.append((moments, place(name), place(f"sigma_{name}")))
        for name in (self.fitted | self.lengths).keys() & self.systematic.keys():
            self._places.append((self.systematic[name], place(f"systematic_{name}"), place(f"sigma_{name}")))

    @property
    def frames(self) -> int:
        """How many have an estimate."""
        return self.statuses.total() * self.summed

    @property
    def frames_per_s(self) -> float:
        elapsed_s = self._last_time - self._first_time
        return (self.frames - self.summed) / elapsed_s if elapsed_s else math.nan

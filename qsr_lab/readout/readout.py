"""From a camera frame to an estimate."""

import math
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from qsr_lab.arrays import Array, Shape, Vector
from qsr_lab.estimation import statuses
from qsr_lab.estimation.bound import expected_signal, sigma_bound
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.result import NAN, Estimate
from qsr_lab.estimation.slots import FIT_SIZE, slot
from qsr_lab.extraction.extractor import Extractor


def _slots(*names: str) -> list[int]:
    return [slot(name) + axis for name in names for axis in range(3)]


_SEPARATION, _SETTLED = itemgetter(*_slots("l", "sigma", "low", "high")), itemgetter(*_slots("settled"))
_PLACE, _SYSTEMATIC = itemgetter(*_slots("centroid", "sigma_centroid")), itemgetter(*_slots("systematic"))
_LENGTHS = itemgetter(*_slots("l", "sigma", "systematic"))
_LIGHT = itemgetter(*map(slot, ("photons", "background_e", "misfit")))
_RATIO, _STATUS = itemgetter(slot("ratio"), slot("sigma_ratio")), slot("status")
_SIGN_MARKS = {1.0: "+", -1.0: "-", 0.0: "?"}
_WITH_NUMBERS = (statuses.OK, statuses.SIGN_UNSURE, statuses.RATIO_UNSURE)
_NO_LENGTHS, _NOT_STREAMED = (NAN,) * 9, (NAN, 0, NAN)


@dataclass(frozen=True, eq=False)
class Readout:
    """The extractor's values are the estimator's, followed by the count of each channel."""

    extractor: Extractor
    estimator: Estimator
    spots: Array
    """(channels, orders, 2): row and column of each spot's centre."""
    labels: tuple[str, ...]
    exposure_ms: float
    may_lose: int = 0
    """How many values may be saturated or bad before the frame is."""
    unit_nm: Vector | None = None
    is_trusted: bool = True

    @property
    def shape(self) -> Shape:
        return self.extractor.shape

    @property
    def pixels(self) -> Array:
        return self.extractor.pixels

    def gather(self, frame: Array) -> Array:
        return self.extractor.gather(frame)

    def values(self, frame: Array, exposure_ms: float | None = None) -> Array:
        return self.extractor.values(frame, self.exposure_ms if exposure_ms is None else exposure_ms)

    def estimate(
        self,
        frame: Array,
        number: int = 0,
        *,
        exposure_ms: float | None = None,
        steering: tuple[float, float] = (0.0, 0.0),
    ) -> Estimate:
        """`frame` is whole or gathered; `steering` is the centroid that the hologram cancels."""
        values = self.values(frame, exposure_ms)
        return self.described(self.fit(values), values, number, steering)

    def estimate_values(
        self, values: Array, number: int = 0, *, frames: int = 1, steering: tuple[float, float] = (0.0, 0.0)
    ) -> Estimate:
        """From `values` that are the sum of `frames` frames."""
        return self.described(self.fit(values, frames), values, number, steering)

    def fit(self, values: Array, frames: int = 1, residuals: Array | None = None) -> Array:
        """A flat row of `slots.FIT`. `residuals` is filled as by `Estimator.fit_one`."""
        if (flaw := self.flaw(values)) == statuses.OK:
            return self.estimator.fit_one(values[: -len(self.labels)], frames, residuals)
        failed = np.full(FIT_SIZE, np.nan)
        failed[_STATUS] = flaw
        return failed

    def described(self, fit: Array, values: Array, number: int, steering: tuple[float, float]) -> Estimate:
        numbers, signs = fit.tolist(), ""
        code = int(numbers[_STATUS])
        status = statuses.FIT_STATUSES[code]
        if code in _WITH_NUMBERS:
            if self.estimator.reports_signs:
                signs = "".join([_SIGN_MARKS.get(sign, "") for sign in _SETTLED(numbers)])
            status = status if self.is_trusted else "uncalibrated"
        cx, cy, cz, sigma_cx, sigma_cy, sigma_cz = _PLACE(numbers)
        lengths: tuple[float, ...] = _NO_LENGTHS
        if self.unit_nm:
            lengths = tuple(
                [2 * unit * l for unit, l in zip(self.unit_nm * 3, _LENGTHS(numbers), strict=True)]
            )
        fields = (
            *(number, status, *_SEPARATION(numbers)),
            *(cx + steering[0], cy + steering[1], sigma_cx, sigma_cy, *_LIGHT(numbers)),
            *(signs, tuple(values[-len(self.labels) :].tolist()), *lengths[:6], *_NOT_STREAMED),
            *(cz, sigma_cz, *_RATIO(numbers), *_SYSTEMATIC(numbers), *lengths[6:]),
        )
        return Estimate._make(fields)

    def flaw(self, values: Array) -> int:
        """OK, or the status that keeps these values from being fitted."""
        if math.isfinite(values.dot(values)):
            return statuses.OK
        values = values[: -len(self.labels)]
        if (~np.isfinite(values)).sum() <= self.may_lose and np.isfinite(
            values[self.estimator.background_value]
        ):
            return statuses.OK
        return statuses.SATURATED if np.isinf(values).any() else statuses.BAD_PIXEL

    def sigma_bound(
        self, at: Array, photons: float, background_e: float, ratio: float | None = None
    ) -> Array:
        """The Cramér-Rao bound on σ of a pair's l or one source's place, `at`, for these detected photons."""
        if not np.isfinite(at).all():
            return np.full(3, np.nan)
        flux = photons / expected_signal(self.estimator, at).sum()
        return sigma_bound(self.estimator, at, flux, background_e, ratio)

"""From a camera frame to an estimate."""

import math
from dataclasses import dataclass, field
from operator import itemgetter

import numpy as np

from qsr_lab.arrays import Array, Shape, Vector
from qsr_lab.estimation import statuses
from qsr_lab.estimation.bound import expected_signal, sigma_bound
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.fits import FIT_SIZE, slot
from qsr_lab.estimation.result import NAN, Estimate
from qsr_lab.extraction.extractor import Extractor
from qsr_lab.readout.prompt_algebra import dot

_BEYOND_THE_FIT = ("frame", "status", "signs", "counts", "lost_frames", "time", "unknown")
_PATTERNS = {
    "l{}": "l",
    "sigma_l{}": "sigma",
    "l{}_low": "low",
    "l{}_high": "high",
    "c{}": "centroid",
    "sigma_c{}": "sigma_centroid",
    "systematic_l{}": "systematic",
}
_IN_NM = {
    "separation_{}_nm": "l",
    "sigma_separation_{}_nm": "sigma",
    "systematic_separation_{}_nm": "systematic",
}
_LENGTHS = [slot(name) + axis for name in _IN_NM.values() for axis in range(3)]
_NO_LENGTHS = [NAN] * len(_LENGTHS)
_STATUS, _CX, _CY = slot("status"), slot("centroid"), slot("centroid") + 1
_SETTLED, _SIGMA = (slice(slot(name), slot(name) + 3) for name in ("settled", "sigma"))
_SIGN_MARKS = {1.0: "+", -1.0: "-", 0.0: "?"}
_WITH_NUMBERS = (statuses.OK, statuses.SIGN_UNSURE, statuses.RATIO_UNSURE, statuses.LOW_LIGHT)


def _picker() -> itemgetter:
    """Picks an estimate's fields from a flat fit, followed by `_BEYOND_THE_FIT` and the lengths in nm."""
    places = {name: slot(name) for name in ("photons", "background_e", "misfit", "size", "sigma_size")}
    places |= {"brightness_ratio": slot("ratio"), "sigma_brightness_ratio": slot("sigma_ratio")}
    places |= {key.format(a): slot(name) + i for key, name in _PATTERNS.items() for i, a in enumerate("xyz")}
    appended = [*_BEYOND_THE_FIT, *(key.format(axis) for key in _IN_NM for axis in "xyz")]
    places |= {name: place for place, name in enumerate(appended, FIT_SIZE)}
    places["timestamp_s"] = places["power_w"] = places["unknown"]
    return itemgetter(*(places[name] for name in Estimate._fields))


_FIELDS = _picker()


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
    reference_motion: Array = field(default_factory=lambda: np.zeros((2, 3)))
    """From a reference run: the centroid's Allan variance, and the scatter that it gives a frame's l²."""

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
        values = self.extractor.values(frame, self.exposure_ms if exposure_ms is None else exposure_ms)
        return self.described(self.fit(values), values, number, steering)

    def estimate_values(
        self, values: Array, number: int = 0, *, frames: int = 1, steering: tuple[float, float] = (0.0, 0.0)
    ) -> Estimate:
        """From `values` that are the sum of `frames` frames."""
        return self.described(self.fit(values, frames), values, number, steering)

    def fit(self, values: Array, frames: float = 1, residuals: Array | None = None) -> Array:
        """A flat row of `FIT`. `residuals` is filled as by `Estimator.fit_one`."""
        if (flaw := self.flaw(values)) == statuses.OK:
            return self.estimator.fit_one(values, frames, residuals)
        failed = np.full(FIT_SIZE, np.nan)
        failed[_STATUS] = flaw
        return failed

    def described(self, fit: Array, values: Array, number: int, steering: tuple[float, float]) -> Estimate:
        numbers, signs = fit.tolist(), ""
        code = int(numbers[_STATUS])
        status = statuses.FIT_STATUSES[code]
        if code in _WITH_NUMBERS:
            if self.estimator.reports_signs:
                signs = "".join(
                    [
                        _SIGN_MARKS.get(sign, "0" * (sigma == 0))
                        for sign, sigma in zip(numbers[_SETTLED], numbers[_SIGMA], strict=True)
                    ]
                )
            status = status if self.is_trusted else "uncalibrated"
        numbers[_CX] += steering[0]
        numbers[_CY] += steering[1]
        numbers += (number, status, signs, tuple(values[-len(self.labels) :].tolist()), 0, "", NAN)
        if self.unit_nm:
            numbers += [
                2 * unit * numbers[place] for unit, place in zip(self.unit_nm * 3, _LENGTHS, strict=True)
            ]
        else:
            numbers += _NO_LENGTHS
        return tuple.__new__(Estimate, _FIELDS(numbers))

    def flaw(self, values: Array) -> int:
        """OK, or the status that keeps these values from being fitted."""
        if math.isfinite(dot(values, values)):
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

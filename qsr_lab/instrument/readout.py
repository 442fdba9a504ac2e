"""From a camera frame to an estimate."""

import dataclasses
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsr_lab.arrays import Array, Shape, Vector
from qsr_lab.estimation import kernel, result
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.result import Estimate
from qsr_lab.extraction.extractor import Extractor

_NO_NUMBERS = [math.nan] * kernel.OUTPUTS
_SIGN_MARKS = {1.0: "+", -1.0: "-", 0.0: "?"}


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
        return self.estimate_values(self.values(frame, exposure_ms), number, steering=steering)

    def estimate_values(
        self, values: Array, number: int = 0, *, frames: int = 1, steering: tuple[float, float] = (0.0, 0.0)
    ) -> Estimate:
        """From `values` that are the sum of `frames` frames."""
        channels, signs = len(self.labels), ""
        status = self.flaw(values)
        if status != result.OK:
            numbers = _NO_NUMBERS
        else:
            numbers = self.estimator.fit_one(values[:-channels], frames).tolist()
            status = int(numbers[kernel.STATUS])
            numbers[kernel.CENTROID] += steering[0]
            numbers[kernel.CENTROID + 1] += steering[1]
        if status in (result.OK, result.SIGN_UNSURE):
            if self.estimator.reports_signs:
                signs = "".join([_SIGN_MARKS[sign] for sign in numbers[kernel.SETTLED : kernel.STATUS]])
            status = status if self.is_trusted else result.UNCALIBRATED
        lengths = (
            [2 * unit * l for unit, l in zip(self.unit_nm * 2, numbers, strict=False)] if self.unit_nm else []
        )
        counts = tuple(values[-channels:].tolist())
        return Estimate(number, result.STATUSES[status], *numbers[: kernel.SETTLED], signs, counts, *lengths)  # type: ignore[call-arg,arg-type]

    def flaw(self, values: Array) -> int:
        """OK, or the status that keeps these values from being fitted."""
        if math.isfinite(values.sum()):
            return result.OK
        values = values[: -len(self.labels)]
        if (~np.isfinite(values)).sum() <= self.may_lose and np.isfinite(
            values[self.estimator.background_value]
        ):
            return result.OK
        return result.SATURATED if np.isinf(values).any() else result.BAD_PIXEL

    def sigma_bound(self, estimate: Estimate) -> Array:
        """The Cramér-Rao bound on σ of lx, ly and lz, at this estimate's l, photons and background."""
        l = (estimate.lx, estimate.ly, estimate.lz)
        if not np.isfinite(l).all():
            return np.full(3, np.nan)
        flux = estimate.photons / self.estimator.response.pair(l)[self.estimator.fitted].sum()
        return self.estimator.sigma_bound(l, flux, estimate.background_e)

    def to_arrays(self) -> dict[str, Array]:
        """Everything needed to estimate again, as numeric arrays; "settings" holds JSON."""
        arrays: dict[str, Array] = {}
        settings = _flatten(self, "", arrays)
        return arrays | {"settings": np.frombuffer(json.dumps(settings).encode(), dtype=np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> "Readout":
        settings = json.loads(bytes(np.asarray(arrays["settings"])))

        def build(kind: Any, prefix: str, **parts: Any) -> Any:
            for name in {field.name for field in dataclasses.fields(kind)} - parts.keys():
                key = prefix + name
                value = settings[key] if key in settings else np.array(arrays[key])
                parts[name] = tuple(value) if isinstance(value, list) else value
            return kind(**parts)

        estimator = build(Estimator, "estimator.", response=build(Response, "estimator.response."))
        readout = build(cls, "", extractor=build(Extractor, "extractor."), estimator=estimator)
        _check_sizes(readout)
        return readout


def _flatten(part: Any, prefix: str, arrays: dict[str, Array]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for field in dataclasses.fields(part):
        key, value = prefix + field.name, getattr(part, field.name)
        if dataclasses.is_dataclass(value):
            settings |= _flatten(value, f"{key}.", arrays)
        elif isinstance(value, np.ndarray):
            arrays[key] = value
        else:
            settings[key] = value
    return settings


def _check_sizes(readout: Readout) -> None:
    """Compiled code does not check its indices, so stored ones are checked here."""
    extractor, estimator = readout.extractor, readout.estimator
    values, response = len(estimator.pixels), estimator.response
    agree = (
        response.coefficients.shape == (values, len(response.exponents))
        and response.exponents.min() >= 0
        and len(estimator.read_variance) == values > max(estimator.background_value, estimator.checks)
        and len(extractor.borders) == values + len(readout.labels) + 1
        and extractor.dark_adu.shape == (len(extractor.members), 2)
        and 0 <= extractor.borders.min() <= extractor.borders.max() <= len(extractor.members)
        and 0 <= extractor.members.min() <= extractor.members.max() < len(extractor.pixels)
    )
    if not agree:
        raise ValueError("the readout's arrays do not agree in size")

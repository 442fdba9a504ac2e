"""The contrast curve: the faintest companion that a run's p-value would show, at each separation."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from qsr_lab.arrays import Array, Progress, Vector
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.pair_test import pair_test
from qsr_lab.forecast.methods import Method
from qsr_lab.forecast.option import Exposure, as_vector
from qsr_lab.instrument.scene import LIMITS

_POINTS, _SMALLEST_L, _FAINTEST = 10, 0.01, 1e-8


@dataclass(frozen=True)
class Detection:
    """When a companion counts as detectable."""

    false_alarm: float
    """The p-value below which it is claimed."""
    power: float
    """The share of runs that must claim it."""
    frames: int
    """In one run."""


@dataclass(frozen=True)
class ContrastCurve:
    direction: Vector
    """Of l, with length 1."""
    l: tuple[float, ...]
    """Half the separation."""
    ratios: dict[str, tuple[float, ...]]
    """By design: the companion's light over the bright source's. NaN where not even an equal one shows."""
    includes_systematic: dict[str, bool]
    """By design: whether calibration has measured its systematic error. If not, the curve is noise alone."""
    photons: float
    """That reach the SLM in the whole run."""
    detection: Detection

    def text(self) -> str:
        found = self.detection
        lines = [
            f"The faintest companion that gives p < {found.false_alarm:g} in {found.power:.0%} of runs of "
            f"{self.photons:.3g} incident photons:",
            f"  {'l':>8}" + "".join(f"{self.label(design):>32}" for design in self.ratios),
        ]
        for l, *ratios in zip(self.l, *self.ratios.values(), strict=True):
            lines.append(
                f"  {l:>8.3g}" + "".join(f"{'none' if math.isnan(r) else f'{r:.2g}':>32}" for r in ratios)
            )
        return "\n".join(lines)

    def label(self, design: str) -> str:
        return design if self.includes_systematic[design] else f"{design} (noise alone)"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.text())


def make_contrast_curve(
    methods: list[Method], along: Vector, exposure: Exposure, detection: Detection, progress: Progress
) -> ContrastCurve:
    """The centre of the light is on the axis. A design that would saturate takes the light in more frames."""
    direction = np.divide(along, np.linalg.norm(along))
    # The companion, at up to 2l, must lie where every response holds.
    reach = np.min([np.array(LIMITS), *(method.estimator.response.reach / 2 for method in methods)], axis=0)
    sizes = np.geomspace(_SMALLEST_L, 1 / np.max(np.abs(direction) / reach), _POINTS)
    photons, ratios = exposure.photons * detection.frames, {}
    for done, method in enumerate(methods):
        frames = max(detection.frames, math.ceil(photons / method.photon_limit((0.0, 0.0, 0.0))))
        run, found = _Run(method.estimator, photons, frames, exposure.background_e * detection.frames), []
        for step, size in enumerate(sizes):
            progress("Finding the contrast curve", (done + step / _POINTS) / len(methods))
            found.append(run.faintest(size * direction, detection))
        ratios[method.design] = tuple(found)
    systematic = {method.design: method.estimator.systematic is not None for method in methods}
    return ContrastCurve(as_vector(direction), tuple(sizes.tolist()), ratios, systematic, photons, detection)


@dataclass(frozen=True)
class _Run:
    estimator: Estimator
    photons: float
    frames: int
    background_e: float
    """In a pixel, over all the frames."""

    def faintest(self, l: Array, detection: Detection) -> float:
        def surplus(log_ratio: float) -> float:
            ratio, estimator = math.exp(log_ratio), self.estimator
            signal = estimator.response.pair(l, -l * (1 - ratio) / (1 + ratio), ratio)
            values = self.photons * signal + self.background_e * estimator.pixels
            return pair_test(estimator, values, self.frames).power(detection.false_alarm) - detection.power

        if surplus(0.0) < 0:
            return math.nan
        if surplus(math.log(_FAINTEST)) >= 0:
            return _FAINTEST
        return math.exp(brentq(surplus, math.log(_FAINTEST), 0.0, xtol=0.01))

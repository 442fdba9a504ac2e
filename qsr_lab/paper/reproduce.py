"""The numbers behind the two figures of Yu and Prasad (2018): bounds, and simulated variances."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from qsr_lab import theory
from qsr_lab.arrays import Array, Progress, no_progress
from qsr_lab.errors import InputError
from qsr_lab.estimation.ideal import MAX_COUNT, estimate

__all__ = ["Point", "Reproduction", "Series", "curves_csv", "points_csv", "reproduce"]

AXES = ("lx", "ly", "lz")
_LATERAL_MARKERS = (0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25)
_AXIAL_MARKERS = (0.01, 0.025, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3)


@dataclass(frozen=True, eq=False)
class Point:
    """The simulation at one separation. Arrays are (x, y, z); variances are per photon sent."""

    l: Array
    crb: Array
    variance: Array
    bias: Array
    photons: float
    frames: int
    frames_without_estimate: int
    """These have no part in the variance and the bias."""


@dataclass(frozen=True, eq=False)
class Series:
    """One curve with its markers: the component `axis` of l varies, and the others are fixed."""

    axis: int
    curve_l: Array
    curve_crb: Array
    points: tuple[Point, ...]


@dataclass(frozen=True)
class Reproduction:
    lateral: tuple[Series, ...]
    """Figure 1."""
    axial: tuple[Series, ...]
    """Figure 2."""
    frames: int
    photons: float


def reproduce(
    frames: int = 20_000, photons: float = 1e6, seed: int = 0, *, progress: Progress = no_progress
) -> Reproduction:
    """Simulates an ideal sorter into Z1 to Z4 and estimates every frame, with the photon number known."""
    check_settings(frames, photons, seed)
    lateral = [
        (axis, np.array([other, other, lz]), _LATERAL_MARKERS)
        for axis in (0, 1)
        for lz in (0.025, 0.25)
        for other in (0.025, 0.25)
    ]
    # The paper gives no direction for l⊥. The bound on lz does not depend on it.
    diagonal = np.array([1, 1, 0]) / math.sqrt(2)
    axial = [(2, length * diagonal, _AXIAL_MARKERS) for length in (0.025, 0.05, 0.125, 0.25)]
    total = sum(len(markers) for *_, markers in [*lateral, *axial])
    random, done = np.random.default_rng(seed), 0
    series = []
    for axis, fixed, markers in [*lateral, *axial]:
        points = []
        for l in _along(axis, fixed, markers):
            progress("Simulating frames", done / total)
            points.append(_simulate(l, frames, photons, random))
            done += 1
        curve = _along(axis, fixed, np.linspace(0.0025, markers[-1], round(markers[-1] / 0.0025)))
        series.append(Series(axis, curve, theory.crb(curve)[:, axis], tuple(points)))
    return Reproduction(tuple(series[: len(lateral)]), tuple(series[len(lateral) :]), frames, photons)


def check_settings(frames: int, photons: float, seed: int) -> None:
    if not 2 <= frames <= 1_000_000:
        raise InputError(f"frames is {frames}. Give from 2 to 1000000 frames a point.")
    if not (1 <= photons <= MAX_COUNT and photons == int(photons)):
        raise InputError(f"photons is {photons:g}. Give a whole number from 1 to {MAX_COUNT:g}.")
    if seed < 0:
        raise InputError(f"The seed is {seed}. Give a whole number from 0 up.")


def points_csv(figure: Sequence[Series]) -> str:
    """A row for each marker. `qcrb`, `crb`, `variance` and `bias` are those of the component `axis`."""
    qcrb = theory.qcrb()

    def numbers(point: Point, axis: int) -> list[float]:
        shown = [column[axis] for column in (qcrb, point.crb, point.variance, point.bias)]
        return [*point.l, *shown, *point.bias, point.photons, point.frames, point.frames_without_estimate]

    return _csv(
        "axis,lx,ly,lz,qcrb,crb,variance,bias,bias_lx,bias_ly,bias_lz,photons,frames,frames_without_estimate",
        ((series.axis, numbers(point, series.axis)) for series in figure for point in series.points),
    )


def curves_csv(result: Reproduction) -> str:
    """A row for each point on the curves of both figures."""
    rows = (
        (s.axis, [*l, bound])
        for s in (*result.lateral, *result.axial)
        for l, bound in zip(s.curve_l, s.curve_crb, strict=True)
    )
    return _csv("axis,lx,ly,lz,crb", rows)


def _along(axis: int, fixed: Array, values: Sequence[float] | Array) -> Array:
    points = np.tile(fixed, (len(values), 1))
    points[:, axis] = values
    return points


def _simulate(l: Array, frames: int, photons: float, random: np.random.Generator) -> Point:
    estimates = estimate(theory.simulate_counts(l, int(photons), frames, seed=random), photons)
    found = np.column_stack([estimates[name] for name in AXES])
    found = found[np.isfinite(found).all(axis=1)]
    unknown = np.full(3, np.nan)
    variance = photons * found.var(axis=0, ddof=1) if len(found) > 1 else unknown
    bias = found.mean(axis=0) - l if len(found) else unknown
    return Point(l, theory.crb(l), variance, bias, photons, frames, frames - len(found))


def _csv(header: str, rows: Iterable[tuple[int, list[float]]]) -> str:
    lines = (
        ",".join([AXES[axis], *(f"{number:.10g}" if math.isfinite(number) else "" for number in numbers)])
        for axis, numbers in rows
    )
    return "\n".join([header, *lines, ""])

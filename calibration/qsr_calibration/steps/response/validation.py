"""Judges a response on pairs that it was not fitted to, and states its systematic error in l²."""

from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal, get_args

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.experiment_settings import SourcesSettings, source_sizes
from qsr_lab.bench.settings import Bench
from qsr_lab.errors import InputError
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.scans.inputs import axis_mask
from qsr_lab.estimation.systematic import AXIS_WEIGHTS, Systematic
from qsr_lab.extraction.sensor import at_pixels
from qsr_lab.instrument.assembly import assemble_readout, group_pixels
from qsr_lab.instrument.measured_response import readout_name
from qsr_lab.instrument.run import Instrument

Pixels = Literal["central", "all"]

_SQUARE_STEPS = np.array([1e-4, 1e-4, 1e-3])
_DEPTH_STEP = 0.01
_MIRRORS = np.array([[1, 1, 1], [1, -1, 1], [1, 1, -1], [1, -1, -1]])
_NUISANCE_WIDTHS = {"centroid": (1.0, 1.0), "focus": (0.3,), "ratio": (0.25,), "depth": (0.05,)}
"""How far each can stray where the data do not hold it."""


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Pairs, each made of the frames that imitated +l and -l. At least one has l = 0."""

    pairs: Array
    """(n, 3)."""
    residuals: Array
    """(n, the layout's pixels): measured less fitted photoelectrons, over their σ. Zero for unusable ones."""
    photons: Array
    """(n,): incident in all the frames of each."""
    frames: int
    background_e: float
    """In one pixel and frame."""

    def along(self, is_free: Array) -> "HeldOut":
        """Those that are separated on these axes alone."""
        kept = ~(self.pairs * ~is_free).any(axis=1)
        return replace(
            self, pairs=self.pairs[kept], residuals=self.residuals[kept], photons=self.photons[kept]
        )


@dataclass(frozen=True)
class Allowance:
    """For what held-out pairs cannot show."""

    noise: float
    """The response's own error, as a multiple of one held-out pair's shot noise."""
    scale: float
    """The relative error of the lateral unit. The axial unit has twice this."""
    floor: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """In l²."""
    caution: float = 1.0
    """Multiplies the error at zero."""


def as_equal_pair(bench: Bench) -> Bench:
    """The bench as it reads the pair that frames of the calibration's source at +l and -l add up to."""
    readout, is_one = bench.readout, bench.sources.count == 1
    tracked = replace(readout, track_centroid=readout.track_centroid or is_one, steer=False)
    sizes = source_sizes(bench.sources, bench.optics.unit_nm)
    sources = SourcesSettings(
        emitter=bench.sources.calibration_emitter or bench.sources.emitter,
        axes=bench.sources.axes,
        size=sizes.calibration_lateral,
        axial_size=sizes.calibration_axial,
    )
    return replace(bench, sources=sources, readout=tracked)


def estimated_pairs(instrument: Instrument, response: Response, held_out: HeldOut) -> Array:
    """(n, 3, 3): the set |l|, and the |l| and σ that the bench's own readout gives; NaN if it gives none."""
    means, variances = _expected(instrument, response, held_out)
    electrons = means + held_out.residuals * np.sqrt(variances)
    read = _estimates(instrument, as_equal_pair(instrument.bench), response, electrons, held_out.frames)
    return np.abs(np.hstack([held_out.pairs[:, None], read]))


def systematic_errors(
    instrument: Instrument, response: Response, held_out: HeldOut, allowance: Allowance, axes: str
) -> dict[str, Systematic]:
    """For every kind of readout, so that [readout] and [sources] can change without a new calibration.

    The fit is of `axes` alone, and is linearised in l², which unlike l is regular at zero.
    """
    means, variances = _expected(instrument, response, held_out)
    slopes = _slopes(response, held_out.pairs)
    always = [np.ones((len(means), 1, means.shape[1])), means[:, None]]
    residuals, found = held_out.residuals * np.sqrt(variances), {}
    for pixels, centroid in product(get_args(Pixels), (False, True)):
        bench = _reading(instrument.bench, pixels, centroid)
        try:
            grouping = group_pixels(bench, instrument.state, instrument.hologram, instrument.layout, response)
        except InputError:
            continue
        mirror = np.zeros(3)
        # Channels whose centres alone measure nothing may still do with the centroid's pixels.
        with suppress(InputError):
            mirror = _mirror_error(instrument, response, held_out) if grouping.checks else mirror
        summing = grouping.summing[: len(grouping.fitted) + 1]
        noise = np.sqrt(summing @ variances.T).T

        def summed(values: Array, summing: Array = summing, noise: Array = noise) -> Array:
            flat = (summing @ values.reshape(-1, values.shape[-1]).T).T
            return flat.reshape(len(values), -1, flat.shape[1]) / noise[:, None]

        columns = {name: summed(slope * held_out.photons[:, None, None]) for name, slope in slopes.items()}
        for focus, ratio in product((False, True), repeat=2):
            free = {"centroid": centroid, "focus": focus, "ratio": ratio, "depth": "depth" in slopes}
            names = [name for name, is_free in free.items() if is_free]
            design = np.hstack([columns["squares"], *map(summed, always), *(columns[name] for name in names)])
            widths = np.concatenate(
                [
                    [1 if axis in axes else 1e-12 for axis in "xyz"],
                    [1e6, 1],
                    *(_NUISANCE_WIDTHS[name] for name in names),
                ]
            )
            covariance = np.linalg.inv(design @ design.transpose(0, 2, 1) + np.diag(widths**-2))[:, :3]
            # Only the noise of the counts, and not what the priors leave open, is a measure of the response.
            influence = covariance @ design
            errors, sigmas = (influence * summed(residuals)).sum(axis=2), np.linalg.norm(influence, axis=2)
            found[readout_name(pixels, centroid, focus, ratio, axes)] = _systematic(
                held_out.pairs, errors, sigmas, allowance, mirror
            )
    return found


def _systematic(
    pairs: Array, errors: Array, sigmas: Array, allowance: Allowance, mirror: Array
) -> Systematic:
    """An error of the field acts like shot noise, so it takes its dependence on l from σ."""
    sigmas = np.maximum(sigmas, 1e-30)
    excess = np.mean((errors / sigmas) ** 2, axis=0) - 1
    # An excess within a few standard errors may be chance, and would swamp the allowance.
    share = np.sqrt(allowance.noise**2 + np.maximum(excess - 2.5 * np.sqrt(2 / len(pairs)), 0))
    at_zero = np.mean(sigmas[~pairs.any(axis=1)] ** 2, axis=0)
    growth = np.maximum((sigmas**2 - at_zero).sum(axis=0), 0) / np.maximum((pairs**2).sum(axis=0), 1e-9)
    floor = np.hypot(allowance.caution * share * np.sqrt(at_zero), allowance.floor)
    linear = share * np.sqrt(growth)
    # `Systematic.quadratic` multiplies lx² + ly² + lz²/12, and lz² is typically 1.5 times that.
    quadratic = np.hypot(allowance.scale * np.array([1.0, 1.0, 8.0]), mirror)
    return Systematic(*(tuple(term.tolist()) for term in (floor, linear, quadratic)))


def _reading(bench: Bench, pixels: Pixels, centroid: bool) -> Bench:
    readout = replace(bench.readout, pixels=pixels, track_centroid=centroid, track_focus=False)
    return replace(as_equal_pair(bench), readout=readout)


def _estimates(
    instrument: Instrument, bench: Bench, response: Response, electrons: Array, frames: int
) -> Array:
    """(n, 2, 3): l and σ for each row of photoelectrons in the layout's pixels."""
    parts = (bench, instrument.state, instrument.hologram, instrument.layout, response)
    grouping = group_pixels(*parts)
    readout = assemble_readout(*parts, grouping=grouping, is_measured=True)
    counts = [electrons[:, group].sum(axis=1) for group in grouping.counts]
    rows = np.ascontiguousarray(np.vstack([grouping.summing @ electrons.T, *counts]).T)
    estimates = [readout.estimate_values(values, frames=frames) for values in rows]
    return np.array([[(e.lx, e.ly, e.lz), (e.sigma_lx, e.sigma_ly, e.sigma_lz)] for e in estimates])


def _mirror_error(instrument: Instrument, response: Response, held_out: HeldOut) -> Array:
    """As `Systematic.quadratic`. Central pixels cannot tell the signs of l, yet depend on them a little."""
    is_free = axis_mask(instrument.bench.sources.axes)
    pairs = (held_out.pairs[:, None] * _MIRRORS * is_free).reshape(-1, 3)
    electrons = held_out.photons.mean() / held_out.frames * response.pair(pairs)
    read = _estimates(instrument, _reading(instrument.bench, "central", False), response, electrons, 1)[:, 0]
    errors, sizes = np.nan_to_num(read**2 - pairs**2), pairs**2 @ AXIS_WEIGHTS
    return np.sqrt((errors**2).sum(axis=0) / (sizes**2).sum())


def _expected(instrument: Instrument, response: Response, held_out: HeldOut) -> tuple[Array, Array]:
    """(n, pixels): each pair's photoelectrons and their variance."""
    sensor = instrument.state.sensor
    signal = held_out.photons[:, None] * response.pair(held_out.pairs)
    means = signal + held_out.frames * held_out.background_e
    read_variance = (
        at_pixels(sensor.read_noise_e, instrument.layout.pixels) ** 2 + sensor.rounding_variance_e2
    )
    return means, sensor.excess_noise_factor**2 * np.maximum(means, 0) + held_out.frames * read_variance


def _slopes(response: Response, pairs: Array) -> dict[str, Array]:
    """(n, parameters, pixels) for each group of parameters, per incident photon."""
    pairs, level = pairs[:, None], response.pair(pairs)[:, None]
    wider = np.copysign(np.sqrt(pairs**2 + np.diag(_SQUARE_STEPS)), pairs)
    step = 1e-3
    moved = (response.pair(pairs, step * np.eye(3)) - response.pair(pairs, -step * np.eye(3))) / (2 * step)
    slopes = {
        "squares": (response.pair(wider) - level) / _SQUARE_STEPS[:, None],
        "centroid": moved[:, :2],
        "focus": moved[:, 2:],
        "ratio": response.source(-pairs) - response.source(pairs),
    }
    if response.depth_powers is not None:
        deeper = (response.source(pairs, _DEPTH_STEP) + response.source(-pairs, _DEPTH_STEP)) / 2
        slopes["depth"] = (deeper - level) / _DEPTH_STEP
    return slopes

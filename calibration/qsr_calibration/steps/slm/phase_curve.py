"""Fits the SLM's phase curve, unmodulated light, crosstalk and flicker to the orders of mosaics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qsr_calibration.steps.slm.mosaic import Mosaic, crosstalk_sigma, order_powers
from qsr_calibration.steps.slm.orders import COPIES
from qsr_lab.arrays import Array
from qsr_lab.optics.encoding import PhaseCurve
from qsr_lab.optics.phase_sweep import spline_basis

_UNMODULATED, _CROSSTALK, _EFFICIENCY, _FLOOR = slice(0, 2), slice(2, 4), slice(4, 8), slice(9, 13)
_LEAK_ERROR = 8
"""An error in the background changes the measured leak into each window alike."""
_SPLINE = slice(13, None)
_PRIOR_MEANS = np.array([0, 0, 0.1, 0.1, 1, 1, 1, 1, 0, 0, 0, 0, 0])
_PRIOR_WIDTHS = np.array([0.3, 0.3, 1, 1, 1, 1, 1, 1, 0.005, 0.05, 0.05, 0.05, 0.05])
_ROUGHNESS_RAD = 0.5
_LEAST_CROSSTALK = 0.008
"""In px²: less cannot be told from none."""
_STEP = 1e-5
_SEARCHING_TURNS = (5, 8)


@dataclass(frozen=True, eq=False)
class PanelFit:
    curve: PhaseCurve
    unmodulated: complex
    crosstalk_px: tuple[float, float]
    depth: Array
    """For each frame: the share by which the phase departed from the curve."""
    power: Array
    """For each frame: that of the source, over its mean."""
    flicker: float
    errors: Array
    """(frames, 4): measured less fitted, as shares of the beam."""
    noise: Array
    """The σ of each."""


def rough_curve(levels: Array, sums: Array, leak: float, count: int) -> PhaseCurve:
    """From gratings of each of the rising `levels` against the next, which differ by less than π."""
    sums = np.where(np.isfinite(sums), sums, np.max(sums, where=np.isfinite(sums), initial=0))
    prior_mean = (sums[:, 1] - 2 * leak * sums[:, 0]) * np.pi**2 / 8
    steps = 2 * np.arcsin(np.sqrt(np.clip(prior_mean / np.mean(sums[:, 0] + prior_mean), 0, 1)))
    return PhaseCurve(np.interp(np.arange(count), levels, np.append(0, np.cumsum(steps))))


def fit_panel(
    start: PhaseCurve, mosaics: Sequence[Mosaic], sums: Array, variances: Array, leak: Array
) -> PanelFit:
    """`sums` and their `variances` are (frames, 4), with one mosaic for each frame.

    Each frame has a power and a depth of its own, drawn from distributions whose widths are fitted too.
    """
    model = _Model(mosaics, leak, len(start.phases))
    is_valid = np.isfinite(sums)
    scale = np.median(sums.sum(axis=1, where=is_valid))
    data, noise = np.where(is_valid, sums / scale, 0), np.where(is_valid, variances / scale**2, 1e6)
    prior_mean = np.append(_PRIOR_MEANS, np.linalg.lstsq(model.basis, start.phases)[0])
    roughness = np.diff(np.eye(len(prior_mean))[_SPLINE], 2, axis=0) / _ROUGHNESS_RAD
    prior_precision = np.diag(np.pad(_PRIOR_WIDTHS**-2.0, (0, model.basis.shape[1])) + 1e-2)
    prior_precision += roughness.T @ roughness
    shared = prior_mean.copy()
    per_frame = np.zeros((len(data), 2))
    widths = np.array([0.05, 0.03])
    model_error = 0.1
    for turn in range(60):
        predicted, by_shared, by_frame = model.linearised(shared, per_frame)
        errors = (data - predicted) * is_valid
        # A wide allowance for the model's error at first keeps the early steps from a false minimum.
        weight = 1 / (noise + model_error**2 * (np.abs(predicted) + 0.05))
        weighted_by_frame = by_frame * weight[..., None]
        covariance = np.linalg.inv(by_frame.mT @ weighted_by_frame + np.diag(widths**-2))
        precision = weight[:, None] * np.eye(4) - weighted_by_frame @ covariance @ weighted_by_frame.mT
        target = errors + (by_frame @ per_frame[..., None])[..., 0]
        weighted_by_shared = (precision @ by_shared).reshape(-1, len(shared))
        step = np.linalg.solve(
            by_shared.reshape(-1, len(shared)).T @ weighted_by_shared + prior_precision,
            target.ravel() @ weighted_by_shared - prior_precision @ (shared - prior_mean),
        )
        step *= min(1, 0.3 / np.abs(step).max())
        shared += step
        shared[_CROSSTALK] = np.clip(shared[_CROSSTALK], -0.05, 25)
        per_frame += 0.8 * (
            (covariance @ weighted_by_frame.mT @ (target - by_shared @ step)[..., None])[..., 0] - per_frame
        )
        if turn in _SEARCHING_TURNS:
            per_frame[:, 1] = model.best_depths(shared, per_frame, data, weight, widths[1])
        excess = (errors**2 * 2 - noise * is_valid) / (np.abs(predicted) + 0.05)
        before, model_error = model_error, max(0.6 * model_error, np.sqrt(max(np.mean(excess), 0)), 1e-3)
        if turn > 3:
            determined = 1 - np.diagonal(covariance, axis1=1, axis2=2) / widths**2
            # A width that fell far below the model's error would stay there, and keep that error large.
            least = np.maximum(np.array([2, 0.3]) * model_error, 1e-3)
            widths = np.clip(np.sqrt((per_frame**2).sum(axis=0) / determined.sum(axis=0)), least, 0.3)
        if turn > _SEARCHING_TURNS[-1] + 2 and np.abs(step).max() < 1e-3 and model_error > 0.97 * before:
            break
    rows, columns = (
        crosstalk_sigma(variance) if variance > _LEAST_CROSSTALK else 0.0 for variance in shared[_CROSSTALK]
    )
    return PanelFit(
        PhaseCurve(np.maximum.accumulate(model.basis @ shared[_SPLINE])),
        complex(*shared[_UNMODULATED]),
        (rows, columns),
        depth=per_frame[:, 1],
        power=1 + per_frame[:, 0],
        flicker=float(widths[1]),
        errors=errors,
        noise=np.sqrt(noise) * is_valid,
    )


class _Model:
    def __init__(self, mosaics: Sequence[Mosaic], leak: Array, levels: int) -> None:
        self.basis = spline_basis(levels, pieces=14)[:, 1:]  # Level 0 has phase 0.
        self._levels = np.array([mosaic.levels for mosaic in mosaics])
        self._periods, self._leak = np.array([mosaic.periods for mosaic in mosaics]), leak

    def linearised(self, shared: Array, per_frame: Array) -> tuple[Array, Array, Array]:
        """The sums (frames, 4), and their slopes in the shared parameters and in each frame's own two."""
        curve_basis = self.basis[self._levels]
        power, depth = 1 + per_frame[:, :1], 1 + per_frame[:, 1:]
        phases = depth * (curve_basis @ shared[_SPLINE])
        orders = self._orders(phases, shared)
        sums = self._sums(orders, shared)
        by_phase = np.stack(
            [self._sums(self._orders(phases + _STEP * unit, shared), shared) - sums for unit in np.eye(4)],
            axis=2,
        )
        stepped = shared + _STEP * np.eye(len(shared))
        changed = [self._sums(self._orders(phases, each), each) for each in stepped[: _EFFICIENCY.start]]
        changed += [self._sums(orders, each) for each in stepped[_EFFICIENCY.start : _FLOOR.start]]
        by_other = np.stack(changed, axis=2) - sums[..., None]
        by_phase, by_other = (slopes * power[..., None] / _STEP for slopes in (by_phase, by_other))
        # The floor is the background's error, which does not follow the source's power.
        by_floor = np.broadcast_to(np.eye(4), by_phase.shape)
        by_shared = np.concatenate([by_other, by_floor, depth[..., None] * by_phase @ curve_basis], axis=2)
        by_frame = np.concatenate([sums[..., None], by_phase @ (phases / depth)[..., None]], axis=2)
        return power * sums + shared[_FLOOR], by_shared, by_frame

    def best_depths(
        self, shared: Array, per_frame: Array, data: Array, weight: Array, flicker: float
    ) -> Array:
        """A frame's depth can have a second minimum, from which small steps would never bring it."""
        power, phases = 1 + per_frame[:, :1], self.basis[self._levels] @ shared[_SPLINE]
        depths = np.array([per_frame[:, 1], *np.outer(np.linspace(-3, 3, 9) * flicker, np.ones(len(data)))])
        sums = np.array([self._sums(self._orders((1 + d[:, None]) * phases, shared), shared) for d in depths])
        costs = (weight * (data - power * sums - shared[_FLOOR]) ** 2).sum(axis=2) + (depths / flicker) ** 2
        return depths[costs.argmin(axis=0), np.arange(len(data))]

    def _orders(self, phases: Array, shared: Array) -> Array:
        unmodulated = complex(*shared[_UNMODULATED])
        return order_powers(phases, self._periods, self._periods.max(), shared[_CROSSTALK], unmodulated)

    def _sums(self, orders: Array, shared: Array) -> Array:
        itself, neighbours = np.eye(2, 3), np.array([[0, 2, 0], [1, 0, 1]])
        across, down, diagonal = self._leak + shared[_LEAK_ERROR]
        leaked = (
            across * itself @ orders @ neighbours.T
            + neighbours @ orders @ (down * itself + diagonal * neighbours).T
        )
        direct = orders[:, :2, :2].reshape(-1, 4) * shared[_EFFICIENCY]
        return COPIES * (direct + shared[_EFFICIENCY][0] * leaked.reshape(-1, 4))

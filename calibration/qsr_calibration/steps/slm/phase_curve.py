"""Fits the SLM's phase curve, unmodulated light, crosstalk and flicker to the orders of mosaics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qsr_calibration.steps.slm.mosaic import Mosaic, blur_sigma, order_powers
from qsr_calibration.steps.slm.orders import COPIES
from qsr_lab.arrays import Array
from qsr_lab.optics.encoding import PhaseCurve
from qsr_lab.optics.phase_sweep import spline_basis

_UNMODULATED, _BLUR, _EFFICIENCY, _FLOOR = slice(0, 2), slice(2, 4), slice(4, 8), slice(8, 12)
_SPLINE = slice(12, None)
_PRIOR_WIDTHS = np.array([0.3, 0.3, 1, 1, 1, 1, 1, 1, 0.05, 0.05, 0.05, 0.05])
_BENDING_RAD = 0.5
_LEAST_BLUR = 0.008
"""In px²: less cannot be told from none."""
_STEP = 1e-5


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
    first = (sums[:, 1] - 2 * leak * sums[:, 0]) * np.pi**2 / 8
    steps = 2 * np.arcsin(np.sqrt(np.clip(first / np.mean(sums[:, 0] + first), 0, 1)))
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
    first = np.array([0, 0, 0.1, 0.1, 1, 1, 1, 1, 0, 0, 0, 0, *np.linalg.lstsq(model.basis, start.phases)[0]])
    bending = np.diff(np.eye(len(first))[_SPLINE], 2, axis=0) / _BENDING_RAD
    stiffness = bending.T @ bending + np.diag(np.pad(_PRIOR_WIDTHS**-2.0, (0, model.basis.shape[1])) + 1e-2)
    shared, own, widths, slack = first.copy(), np.zeros((len(data), 2)), np.array([0.05, 0.03]), 0.1
    for turn in range(60):
        predicted, by_shared, by_own = model.linearised(shared, own)
        errors = (data - predicted) * is_valid
        # The slack stands for all that the model lacks. It starts wide, which leads the fit in gently.
        weight = 1 / (noise + slack**2 * (np.abs(predicted) + 0.05))
        weighted_own = by_own * weight[..., None]
        spread = np.linalg.inv(by_own.mT @ weighted_own + np.diag(widths**-2))
        precision = weight[:, None] * np.eye(4) - weighted_own @ spread @ weighted_own.mT
        wanted = errors + (by_own @ own[..., None])[..., 0]
        pulled = (precision @ by_shared).reshape(-1, len(shared))
        step = np.linalg.solve(
            by_shared.reshape(-1, len(shared)).T @ pulled + stiffness,
            wanted.ravel() @ pulled - stiffness @ (shared - first),
        )
        step *= min(1, 0.3 / np.abs(step).max())
        shared += step
        shared[_BLUR] = np.clip(shared[_BLUR], -0.05, 25)
        own += 0.8 * ((spread @ weighted_own.mT @ (wanted - by_shared @ step)[..., None])[..., 0] - own)
        excess = (errors**2 * 2 - noise * is_valid) / (np.abs(predicted) + 0.05)
        before, slack = slack, max(0.6 * slack, np.sqrt(max(np.mean(excess), 0)), 1e-3)
        if turn > 3:
            known = 1 - np.diagonal(spread, axis1=1, axis2=2) / widths**2
            widths = np.clip(np.sqrt((own**2).sum(axis=0) / known.sum(axis=0)), 1e-3, 0.3)
        if turn > 8 and np.abs(step).max() < 1e-3 and slack > 0.97 * before:
            break
    rows, columns = (blur_sigma(variance) if variance > _LEAST_BLUR else 0.0 for variance in shared[_BLUR])
    return PanelFit(
        PhaseCurve(np.maximum.accumulate(model.basis @ shared[_SPLINE])),
        complex(*shared[_UNMODULATED]),
        (rows, columns),
        depth=own[:, 1],
        power=1 + own[:, 0],
        flicker=float(widths[1]),
        errors=errors,
        noise=np.sqrt(noise) * is_valid,
    )


class _Model:
    def __init__(self, mosaics: Sequence[Mosaic], leak: Array, levels: int) -> None:
        self.basis = spline_basis(levels, pieces=14)[:, 1:]  # Level 0 has phase 0.
        self._levels = np.array([mosaic.levels for mosaic in mosaics])
        self._periods, self._leak = np.array([mosaic.periods for mosaic in mosaics]), leak

    def linearised(self, shared: Array, own: Array) -> tuple[Array, Array, Array]:
        """The sums (frames, 4), and their slopes in the shared parameters and in each frame's own two."""
        curve_basis = self.basis[self._levels]
        power, depth = 1 + own[:, :1], 1 + own[:, 1:]
        phases = depth * (curve_basis @ shared[_SPLINE])
        sums, others = self._sums(phases, shared), range(_SPLINE.start)
        by_phase = np.stack([self._sums(phases + _STEP * unit, shared) - sums for unit in np.eye(4)], axis=2)
        by_other = np.stack(
            [self._sums(phases, shared + _STEP * np.eye(len(shared))[i]) - sums for i in others], axis=2
        )
        by_phase, by_other = (slopes * power[..., None] / _STEP for slopes in (by_phase, by_other))
        by_shared = np.concatenate([by_other, depth[..., None] * by_phase @ curve_basis], axis=2)
        by_own = np.concatenate([sums[..., None], by_phase @ (phases / depth)[..., None]], axis=2)
        return power * sums, by_shared, by_own

    def _sums(self, phases: Array, shared: Array) -> Array:
        orders = order_powers(
            phases, self._periods, self._periods.max(), shared[_BLUR], complex(*shared[_UNMODULATED])
        )
        own, neighbours = np.eye(2, 3), np.array([[0, 2, 0], [1, 0, 1]])
        across, down, diagonal = self._leak
        leaked = (
            across * own @ orders @ neighbours.T
            + neighbours @ orders @ (down * own + diagonal * neighbours).T
        )
        direct = orders[:, :2, :2].reshape(-1, 4) * shared[_EFFICIENCY]
        return COPIES * (direct + shared[_EFFICIENCY][0] * leaked.reshape(-1, 4)) + shared[_FLOOR]

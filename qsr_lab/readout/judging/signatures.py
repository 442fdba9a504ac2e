"""A change's signature in one scene: the residuals that it leaves in a fit, and the error that it makes."""

from collections.abc import Iterator
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.response import depth_powers
from qsr_lab.estimation.second_moments import MOMENTS, SLOPES, VALUE, moments_of, taylor_terms
from qsr_lab.estimation.systematic import AXIS_WEIGHTS
from qsr_lab.readout.changes import Change, ChangeModel

_LEAST_L = np.array([0.025, 0.025, 0.07])
"""Nearer zero a fit would stop at its bound, and hide an error's size."""
_SAME_SCENE, _LINEAR_RANGE = 0.06, 0.1
_SCENE_WEIGHTS = np.tile(AXIS_WEIGHTS, 2)
_MOMENT_NAMES = ("xx", "yy", "zz", "xy", "xz", "yz")
_CENTROID_STEP, _L_STEP = np.array([0.015, 0.015, 0.04]), np.array([0.03, 0.03, 0.09])
_SIZE_STEP, _RATIO_STEP, _COHERENCE_STEP = 0.03**2, 0.5, 0.03
_LOOSE_PRIOR = 1.0
"""The σ that holds a parameter which the values do not show."""


class _Slopes(NamedTuple):
    """Of every value, for a flux of 1."""

    signal: Array
    centroid: Array
    moments: Array
    l: Array
    ratio: Array
    """In its logarithm."""
    depth: Array


class _Effect(NamedTuple):
    change: Change
    linear: Array
    quadratic: Array | None = None
    """The values gain linear · amount + quadratic · amount², with the amount in the change's own unit."""
    unfitted: Array | float = 0.0
    """(3,): the l² that a unit of it puts on axes that are held at 0."""


class Signatures:
    """Of every change, from the fit linearised about one scene. Residuals are in units of one frame's noise.

    Errors are in l² for a pair, and in place for one source.
    """

    def __init__(self, model: ChangeModel, fit: np.void) -> None:
        measurement, scene = model.measurement, model.measurement.scene
        self.model, self.photons, self._flux = model, float(fit["photons"]), float(fit["flux"])
        self._scene, self._margin, self.is_pair = _scene_of(fit), _margin_of(fit), scene.count == 2
        size = np.clip(self._scene[:3], np.minimum(_LEAST_L, scene.l_limits), 0.9 * scene.l_limits)
        self.l = np.copysign(size, fit["best_l"]) if self.is_pair else np.zeros(3)
        # One source may have been fitted as a pair.
        self.centroid = fit["best_centroid"] + (0 if self.is_pair else fit["best_l"])
        self._shares = np.array([1, fit["best_ratio"]]) / (1 + fit["best_ratio"])
        self._places = self.centroid + np.array([self.l, -self.l])
        slopes = self._slopes()
        self.mean = self._flux * np.abs(slopes.signal) + max(fit["background_e"], 0) * measurement.pixels
        self.weights = 1 / np.sqrt(measurement.variance(self.mean) + 1e-9)
        self.peak = self._flux * float(slopes.signal[measurement.fitted].max())
        self._linearise(slopes)
        self._moment_slopes = slopes.moments * (self._flux * self.weights)

        effects = [*self._of_the_scene(slopes), *self._of_the_sources(slopes), *self._of_the_path(slopes)]
        self.changes = tuple(effect.change for effect in effects)
        linear = np.empty((len(effects), len(self.mean)))
        unfitted, self.bend = np.zeros((2, len(effects), 3))
        for row, effect in enumerate(effects):
            step = effect.change.step
            linear[row], unfitted[row] = step * effect.linear, step * effect.unfitted
            if effect.quadratic is not None:
                self.bend[row] = step**2 * (effect.quadratic @ self._to_error)
        self.residuals, slope = self.split(linear)
        self.slope = slope + unfitted
        """(changes, 3): the error is slope · amount + bend · amount², with the amount in steps."""
        self.gram = self.residuals @ self.residuals.T
        self.to_scores = (
            self.residuals * self.weights / np.sqrt(np.diag(self.gram) + 1e-30)[:, None]
        ).astype("f4")
        """From a frame's residuals to its z along each signature."""

    def split(self, added: Array) -> tuple[Array, Array]:
        """The residuals (n, values) and errors (n, 3) that come of adding these values for a flux of 1."""
        weighted = added * (self._flux * self.weights)
        weighted -= weighted @ self._solver.T @ self._jacobian
        return weighted, added @ self._to_error

    def backprojected(self, residuals: Array) -> Array:
        """(values,): the transpose of `split`, applied to these residuals."""
        return (residuals - self._jacobian @ residuals @ self._solver) * (self._flux * self.weights)

    @cached_property
    def grid_norms(self) -> Array:
        """The lengths of the residuals of a further source at each place of the grid."""
        added = self.model.grid_light
        weights = (self._flux * self.weights).astype(added.dtype)
        moved, overlap = (
            added @ (rows * weights).T.astype(added.dtype) for rows in (self._solver, self._jacobian)
        )
        whole = np.einsum("nk,nk,k->n", added, added, weights**2)
        taken = ((2 * overlap - moved @ (self._jacobian @ self._jacobian.T)) * moved).sum(axis=1)
        return np.sqrt(np.maximum(whole - taken, 1e-4 * whole))

    @cached_property
    def to_moments(self) -> Array:
        """(6, values): from residuals to the second moments that the fit has left in them."""
        rows = np.vstack([self._moment_slopes, self._jacobian[3:]])
        lengths = np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30
        rows = rows / lengths
        return (np.linalg.solve(rows @ rows.T + 1e-9 * np.eye(len(rows)), rows) / lengths)[:6]

    def is_near_zero(self, squares: Array) -> Array:
        """(3,): the axes on which fits with this mean l² often stop at 0."""
        return (self.l != 0) & (squares < 3 * self.sigma)

    def without_bound_bias(self, residuals: Array, squares: Array) -> Array:
        """Fits that stop at 0 read too much l² on average, which leaves its opposite in the residuals."""
        is_near = self.is_near_zero(squares)
        if not (is_near.any() and self.model.is_detailed):
            return residuals
        left = np.clip(self.to_moments[:3] @ residuals, -squares, 0) * is_near
        return residuals - left @ self._moment_slopes[:3]

    def suits(self, fit: np.void) -> bool:
        """Whether a frame shows about the same scene, within the noise of both."""
        if not self.has_size_of(fit):
            return False
        l, margin = fit["best_l"] * self.is_pair, (self._margin + _margin_of(fit))[:3]
        apart = np.maximum(np.abs([l - self.l, l + self.l]) - margin, 0) ** 2 @ AXIS_WEIGHTS
        flip = int((l * self.l < 0) @ [1, 2, 4])
        return bool(self.model.measurement.blind_flips[flip] or apart.min() < (1.5 * _SAME_SCENE) ** 2)

    def has_size_of(self, fit: np.void) -> bool:
        """The same, whatever the signs of l."""
        apart = np.maximum(np.abs(_scene_of(fit) - self._scene) - self._margin - _margin_of(fit), 0)
        return bool(apart**2 @ _SCENE_WEIGHTS < _SAME_SCENE**2 and 0.5 < fit["photons"] / self.photons < 2)

    def _slopes(self) -> _Slopes:
        response = self.model.measurement.response
        plus, minus = (taylor_terms(response, place) for place in self._places)
        (a, b), powers = self._shares, depth_powers(response)
        both = a * plus + b * minus
        still = np.vstack([both, (a * plus - b * minus)[SLOPES], a * b * (minus - plus)[VALUE]]) * (
            powers == 0
        )
        rows = self.model.values(np.vstack([still, both[VALUE] * (powers == 1)])).astype(float)
        return _Slopes(rows[VALUE], rows[SLOPES], rows[MOMENTS], rows[10:13], rows[13], rows[14])

    def _linearise(self, slopes: _Slopes) -> None:
        """The fit as weighted least squares in its free parameters."""
        measurement, scene = self.model.measurement, self.model.measurement.scene
        rows = [*slopes.l, *slopes.centroid, slopes.ratio, slopes.moments[0] + slopes.moments[1]]
        rows += [slopes.depth, slopes.signal, measurement.pixels / self._flux]
        is_free = [*(scene.l_limits > 0), *(scene.centroid_limits > 0), scene.brightness_ratio.is_free]
        is_free += [scene.size.is_free, measurement.fits_depth, True, measurement.background_value >= 0]
        priors = np.array([_LOOSE_PRIOR] * 8 + [measurement.depth_rms or 1.0, np.inf, np.inf])
        self._jacobian = np.array(rows) * np.outer(is_free, self._flux * self.weights)
        fitted = self._jacobian.copy()
        fitted[:, measurement.fitted.stop :] = 0
        covariance = np.linalg.inv(fitted @ fitted.T + np.diag(np.where(is_free, priors**-2, 1)))
        self._solver, reported = covariance @ fitted, slice(0, 3) if self.is_pair else slice(3, 6)
        scale = np.where(measurement.blind_axes, 0, is_free[reported]) * (2 * self.l if self.is_pair else 1)
        self._to_error = (self._solver[reported] * (self._flux * self.weights)).T * scale
        sigma = np.minimum(np.sqrt(np.diag(covariance)[reported]), _SAME_SCENE) * (scale != 0)
        self.sigma = sigma * np.abs(scale)
        """(3,): one frame's noise, in the errors' unit."""
        self.nonlinearity = float((sigma**2 * AXIS_WEIGHTS).max() ** 0.5 / _LINEAR_RANGE)
        """In σ: the mean residuals that a dim fit leaves, since it is not linear over its noise."""

    def _of_the_scene(self, slopes: _Slopes) -> Iterator[_Effect]:
        """Parameters that the fit holds fixed."""
        scene, is_detailed = self.model.measurement.scene, self.model.is_detailed
        if not self.is_pair:
            return
        is_tracked, is_held = scene.centroid_limits > 0, scene.l_limits == 0
        for axis in np.flatnonzero(~is_tracked[: 2 + self.model.shows_focus]):
            change = Change(
                "out_of_focus" if axis == 2 else "off_centre", "c" + "xyz"[axis], _CENTROID_STEP[axis]
            )
            yield _Effect(change, slopes.centroid[axis], slopes.moments[axis])
        for axis in np.flatnonzero(is_held):
            name, step = "l" + "xyz"[axis], _L_STEP[axis]
            change = Change("other_axis", name + "²", step**2)
            yield _Effect(change, slopes.moments[axis], unfitted=np.eye(3)[axis])
            if is_detailed:
                yield _Effect(Change("other_axis", name, step), slopes.l[axis])
        if is_detailed and not scene.brightness_ratio.is_free:
            # A tracked centroid follows the light's centre, about which the second moments then shrink.
            moved = 2 * self._shares.prod() * self.l * is_tracked
            shrinking = -moments_of(moved) @ slopes.moments
            yield _Effect(Change("ratio_changed", "ratio", _RATIO_STEP), slopes.ratio, shrinking)

    def _of_the_sources(self, slopes: _Slopes) -> Iterator[_Effect]:
        if not self.model.is_detailed:
            return
        if not self.is_pair:
            for name, step, row in zip(_MOMENT_NAMES, moments_of(_L_STEP), slopes.moments, strict=True):
                yield _Effect(Change("two_sources", name, step), row)
        if not self.model.measurement.scene.size.is_free:
            yield _Effect(Change("size_changed", "size²", _SIZE_STEP), slopes.moments[0] + slopes.moments[1])
            yield _Effect(Change("size_changed", "axial size²", _SIZE_STEP), slopes.moments[2])
            # Along an axis that is held, fast vibration is the same as a separation.
            for name, row in zip(_MOMENT_NAMES[: 4 * self.l[:2].all()], slopes.moments, strict=False):
                yield _Effect(Change("vibration", name, _SIZE_STEP), row)

    def _of_the_path(self, slopes: _Slopes) -> Iterator[_Effect]:
        if (path := self.model.path) is None:
            return
        for change, linear, bent in zip_longest(path.changes, *path.changed(self._places, self._shares)):
            yield _Effect(change, linear / change.step, None if bent is None else bent / change.step**2)
        if self.is_pair:
            # Re E(c + l) E*(c - l) is the equal pair's light, which the flux takes up, less twice this.
            crossed = -4 * np.sqrt(self._shares.prod()) * path.antiphase(self.l, self.centroid)
            yield _Effect(Change("coherent", "coherence", _COHERENCE_STEP), crossed)


def _scene_of(fit: np.void) -> Array:
    """|l| and the light's centre."""
    return np.concatenate([np.abs(fit["best_l"]), fit["light"]])


def _margin_of(fit: np.void) -> Array:
    """About 2σ of `_scene_of`."""
    return np.concatenate([fit["extent"] - np.abs(fit["best_l"]), 2 * fit["sigma_light"]])

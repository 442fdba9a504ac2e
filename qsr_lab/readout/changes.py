"""What each change of a bench does to a fit: the residuals that it leaves, and the error that it makes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.bound import sigma_bound
from qsr_lab.estimation.compression import MANY_VALUES
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.fits import FIT
from qsr_lab.estimation.scene import Scene
from qsr_lab.estimation.sight import blind_axes
from qsr_lab.estimation.systematic import AXIS_WEIGHTS


class Light(NamedTuple):
    changed: Callable[[str, float, Array], Array]
    """(places, values) for a source at each place, after `LightPath.changed` with this name and amount."""
    own_changes: tuple[tuple[str, str, float], ...]


class Change(NamedTuple):
    status: str
    name: str
    step: float
    """A size that is small, but likely enough to be expected."""
    is_one_way: bool = False
    """Whether the opposite change is another one, or none at all."""


_OF_THE_SCENE = (
    Change("off_centre", "cx", 0.015),
    Change("off_centre", "cy", 0.015),
    Change("out_of_focus", "cz", 0.04),
)
_RATIO = Change("ratio_changed", "brightness_ratio", 0.5)
_SECOND_SOURCE = {
    Change("two_sources", name, 0.03, True): np.array(direction)
    for name, direction in {
        "lx": (1, 0, 0),
        "ly": (0, 1, 0),
        "lz": (0, 0, 3),
        "lxy": (1, 1, 0),
        "lxz": (1, 0, 3),
        "lyz": (0, 1, 3),
    }.items()
}
_OF_THE_LIGHT_PATH = (
    # The hologram ends at the pupil's edge, so a shift darkens one side of it and lights no other.
    # It also turns the phase of the zero order's tail, by a radian for each per cent, hence two sizes.
    *(
        Change("pupil_moved", f"pupil_{axis}", step, True)
        for axis in "xy"
        for step in (0.006, -0.006, 0.018, -0.018)
    ),
    Change("spectrum_changed", "bandwidth", 0.005, True),
    Change("slm_changed", "depth", 0.02),
    *(Change("aberrated", f"Z{j}", 0.04) for j in range(5, 16)),
)
_LEAST_L = np.array([0.025, 0.025, 0.07])
"""Nearer zero a fit would stop at its bound, and hide an error's size."""
_SAME_SCENE = 0.06
_MOST_KEPT = 16


@dataclass(frozen=True, eq=False)
class Signatures:
    """Near one scene. Amounts are in steps; errors are in l² for a pair, and in place for one source."""

    changes: tuple[Change, ...]
    scene: Array
    """|l| and the light's centre."""
    l: Array
    photons: float
    variance: Array
    """Of each value in one frame."""
    projection: Array
    """From residuals to independent components with a variance of 1."""
    components: Array
    """(components, changes)."""
    slope: Array
    bend: Array
    """(changes, 3): the error is slope · amount + bend · amount²."""
    sigma: Array
    """One frame's noise, in the errors' units."""
    peak: float


class SignatureBook:
    """Works signatures out when a scene is first met, which takes some tenths of a second."""

    def __init__(self, estimator: Estimator, light: Light | None) -> None:
        self._estimator, self._light = estimator, light
        scene = estimator.scene
        changes = [
            change for change in _OF_THE_SCENE if scene.count == 2 and not getattr(scene, change.name).is_free
        ]
        focusing = Scene.within(centroid=(0, 0, scene.lz.high))
        if blind_axes(estimator.response, focusing, estimator.field_error)[2]:
            changes = [change for change in changes if change.name != "cz"]
        # A few values cannot tell so many changes apart.
        is_detailed = estimator.fitted.stop >= MANY_VALUES
        if is_detailed and scene.count == 2 and not scene.brightness_ratio.is_free:
            changes.append(_RATIO)
        if is_detailed and scene.count == 1:
            changes += _SECOND_SOURCE
        if is_detailed and light is not None:
            changes += [c for c in _OF_THE_LIGHT_PATH if not (c.name == "depth" and estimator.fits_depth)]
            changes += [Change(*own) for own in light.own_changes]
        self._changes, self._known = tuple(changes), list[Signatures]()
        self._weights = np.tile(AXIS_WEIGHTS, 2)

    def near(self, fit: np.void) -> Signatures:
        scene = np.concatenate([np.abs(fit["best_l"]), fit["light"]])
        doubt = np.concatenate([fit["extent"] - scene[:3], 2 * fit["sigma_light"]])
        for known in self._known:
            apart = np.maximum(np.abs(scene - known.scene) - doubt, 0)
            is_near = apart**2 @ self._weights < _SAME_SCENE**2 and 0.5 < fit["photons"] / known.photons < 2
            if is_near and _is_same_image(fit["best_l"], known.l, doubt[:3], self._estimator.blind_flips):
                return known
        self._known = [self._worked_out(fit, scene), *self._known[:_MOST_KEPT]]
        return self._known[0]

    def _worked_out(self, fit: np.void, scene: Array) -> Signatures:
        estimator, flux = self._estimator, fit["flux"]
        response, centroid, ratio = estimator.response, fit["best_centroid"], fit["best_ratio"]
        limits = estimator.scene.l_limits
        l = np.copysign(np.clip(scene[:3], np.minimum(_LEAST_L, limits), 0.9 * limits), fit["best_l"])
        l = l if estimator.scene.count == 2 else fit["best_l"]
        background = max(fit["background_e"], 0) * estimator.pixels
        signal = response.pair(l, centroid, ratio)
        places, shares = np.array([centroid + l, centroid - l]), np.array([1, ratio]) / (1 + ratio)
        unchanged: list[Array] = []

        @cache
        def changed(change: Change, amount: float) -> Array:
            if change.is_one_way and amount != change.step:
                return 2 * signal - changed(change, change.step)
            if change in _SECOND_SOURCE:
                return response.pair(amount * _SECOND_SOURCE[change], centroid)
            if change == _RATIO:
                return response.pair(l, centroid, ratio * np.exp(amount))
            if change in _OF_THE_SCENE:
                return response.pair(l, centroid + amount * np.eye(3)[_OF_THE_SCENE.index(change)], ratio)
            assert self._light is not None
            if not unchanged:
                unchanged.append(self._light.changed("depth", 0.0, places))
            return signal + shares @ (self._light.changed(change.name, amount, places) - unchanged[0])

        def fitted(signal: Array) -> Array:
            residuals = np.zeros(len(signal))
            found = estimator.fit_one(flux * signal + background, residuals=residuals).view(FIT)[0]
            number = found["best_l"] ** 2 if estimator.scene.count == 2 else found["best_centroid"]
            return np.concatenate([np.nan_to_num(number), residuals])

        level = fitted(signal)
        above, below = (
            np.reshape(
                [fitted(changed(change, side * change.step)) for change in self._changes], (-1, len(level))
            )
            for side in (1, -1)
        )
        variance = (
            estimator.excess_noise_factor**2 * (flux * np.abs(signal) + background) + estimator.read_variance
        )
        weights = 1 / np.sqrt(variance + 1e-9)
        directions, components = np.linalg.qr(((above - below)[:, 3:] / 2 * weights).T)
        sigma = sigma_bound(
            estimator, l if estimator.scene.count == 2 else centroid, flux, fit["background_e"]
        )
        is_seen = ~estimator.blind_axes
        return Signatures(
            self._changes,
            scene,
            l,
            float(fit["photons"]),
            variance,
            np.ascontiguousarray(directions.T * weights),
            components,
            slope=(above - below)[:, :3] / 2 * is_seen,
            bend=((above + below) / 2 - level)[:, :3] * is_seen,
            sigma=np.minimum(sigma, _SAME_SCENE)
            * (2 * np.abs(l) if estimator.scene.count == 2 else 1)
            * is_seen,
            peak=float(flux * signal[estimator.fitted].max()),
        )


def _is_same_image(l: Array, other: Array, doubt: Array, blind_flips: Array) -> bool:
    """Whether two pairs of about the same size also have the same signs, as far as that shows."""
    flip = int((l * other < 0) @ [1, 2, 4])
    apart = np.maximum(np.abs([l - other, l + other]) - doubt, 0) ** 2 @ AXIS_WEIGHTS
    return bool(blind_flips[flip] or apart.min() < (1.5 * _SAME_SCENE) ** 2)

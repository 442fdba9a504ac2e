"""Decides what a response can measure: whether each axis shows at all, and whether a pair's centroid does."""

from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.estimation.counts.model import (
    CENTROID,
    LARGEST_RATIO,
    NAMES,
    NO_AXES,
    RATIO,
    L,
    Model,
    gram,
    inverse,
    whitened,
)
from qsr_lab.estimation.response import Response, measured_axes
from qsr_lab.estimation.scans.inputs import axis_mask, numbers
from qsr_lab.estimation.scene import Scene
from qsr_lab.estimation.sight import blind_axes

Fittable = ArrayLike | Literal["fit"]
_PROBES, _TELLING_MOVE, _LEAST_ROOM = 48, 0.3, 0.04
_IF_POOR = "If the scan is dim or coarse, add light or places."
_FIELD_ERROR = 0.003
_COST_OF_CENTROID = 4.0
"""A centroid is fitted unless that makes σ of l this many times larger, or its own σ is."""


def choose_model(
    response: Response,
    sources: int = 2,
    centroid: Fittable | None = None,
    axes: str | None = None,
    brightness_ratio: float | str = 1.0,
    fits_background: bool = False,
) -> Model:
    """Raises an InputError with the reason if the response cannot measure this scene."""
    measured, ratio = measured_axes(response), checked_ratio(brightness_ratio)
    if sources not in (1, 2):
        raise InputError(f"sources must be 1 or 2, not {sources!r}.")
    if sources == 1 and not (centroid is None and axes is None and ratio == 1):
        raise InputError(
            "One source's place is what is estimated. Leave out the centroid, the axes and the brightness "
            "ratio, or ask for 2 sources."
        )
    alone = Model(response, response.center, response.reach, NO_AXES, measured)
    if sources == 1:
        return _measurable(replace(alone, fits_background=fits_background))
    _measurable(alone)
    fits_l = measured if axes is None else axis_mask(axes)
    if (fits_l & ~measured).any():
        raise InputError(f"The response measures only {_names(measured)}. Give axes among those.")
    if is_fit(centroid):
        model = replace(alone, fits_l=fits_l)
    else:
        model = replace(_held(response, _stated(centroid, measured)), fits_l=fits_l)
        if centroid is None:
            fitted = _seen_centroid(model)
            if ratio != 1 and model.channels > 2 * measured.sum() + 2:
                fitted |= _shows_sides(response)
            center, reach = np.where(fitted, [response.center, response.reach], [model.center, model.reach])
            model = Model(response, center, reach, fits_l, fitted)
    return _measurable(replace(model, ratio=ratio, fits_background=fits_background))


def checked_ratio(brightness_ratio: float | str) -> float | None:
    """None stands for "fit"."""
    if is_fit(brightness_ratio):
        return None
    ratio = numbers(brightness_ratio, 'The brightness ratio, unless it is "fit",')
    if ratio.ndim or not 1 / LARGEST_RATIO <= ratio <= LARGEST_RATIO:
        raise InputError(
            f'The brightness ratio must be "fit", or one number from {1 / LARGEST_RATIO:g} to '
            f"{LARGEST_RATIO:g}, not {brightness_ratio!r}."
        )
    return float(ratio)


def is_fit(option: object) -> bool:
    return isinstance(option, str) and option == "fit"


def _stated(centroid: Fittable | None, axes: Array) -> Array:
    place = numbers(0 if centroid is None else centroid, 'The centroid, unless it is "fit",').ravel()
    if len(place) not in (1, axes.sum(), 3) or not np.isfinite(place).all():
        raise InputError(f'The centroid must be "fit", or a number for each of {_names(axes)}.')
    middle = np.zeros(3)
    middle[axes] = place[axes] if len(place) == 3 else place
    return middle


def _held(response: Response, middle: Array) -> Model:
    axes = measured_axes(response)
    middle = np.where(axes, middle, response.center)
    room = response.reach - np.abs(middle - response.center)
    remedy = "Scan to both sides of the pair's midpoint, or state that as the centroid, or have it fitted."
    for axis in np.flatnonzero(room < _LEAST_ROOM * response.reach):
        low, high = response.center[axis] + response.reach[axis] * np.array([-1, 1])
        name = "xyz"[axis]
        raise InputError(
            f"The scan does not cover ±l: a pair lies on both sides of {name} = {middle[axis]:g}, and {name} "
            f"runs from {round(low, 12) + 0:g} to {round(high, 12) + 0:g}. {remedy}"
        )
    model = Model(response, middle, room, axes, NO_AXES)
    near = model.with_l(model.origins(axes.sum()), _LEAST_ROOM / 2 * np.eye(3)[axes])
    if not model.covers(near).all():
        raise InputError(
            f"The scan does not cover ±l: it has no places around {middle[axes].tolist()}. {remedy}"
        )
    return model


def _probes(model: Model) -> Array:
    """States all over the range, with more of them near the middle."""
    random, states = np.random.default_rng(0), model.origins(20 * _PROBES)
    lengths = model.free[model.free < RATIO]
    states[:, lengths] = random.uniform(-1, 1, (len(states), len(lengths)))
    states[:, lengths] *= random.uniform(0.1, 1, (len(states), 1))
    # A faint companion changes the channels little. That widens its intervals, and is no reason to refuse.
    states[:, RATIO] = states[:, RATIO].clip(-0.2, 0.2)
    return states[model.covers(states)][:_PROBES]


def _measurable(model: Model) -> Model:
    names = [NAMES[p].replace("_", " ") if model.count == 2 else "xyz"[p - 3] for p in model.free]
    remedy = "Add channels that show it, or leave that axis out of the scan."
    if model.count == 2:
        remedy = "It can place one source. For a pair, add channels, or state another centroid."
    if model.fits_background or model.ratio is None:
        remedy = "Add channels, or state what is now fitted."
    if model.channels < model.unknowns:
        levels = "flux and the background are" if model.fits_background else "flux is"
        raise InputError(
            f"The scan cannot measure {', '.join(names)}: as the {levels} unknown too, that takes "
            f"{model.unknowns} channels, and it has {model.channels}. {remedy}"
        )
    states = _probes(model)
    if len(states) < 3:
        raise InputError("The scan's places are too far apart for its detail. Scan in finer steps.")
    light = model.light(states)
    variance = model.variance(states) + (1e-6 * np.abs(light).max()) ** 2
    slopes = whitened(_TELLING_MOVE * model.slopes(states), light, variance, model.fits_background)
    # Noise alone gives each channel a slope of about its own size.
    noise = 16 + 2 * np.minimum(slopes**2, 1).sum(axis=2)
    alone, lengths = (slopes**2).sum(axis=2) / noise, (model.free < RATIO).sum()
    among_others = 1 / np.einsum("nii->ni", inverse(gram(slopes[:, :lengths]))) / noise[:, :lengths]
    for name, best in zip(names, np.sort(alone, axis=0)[-3], strict=True):
        if best < 1:
            raise InputError(
                f"The scan cannot measure {name}: the ratios of its channels change with it by no more than "
                f"they are uncertain. {remedy} {_IF_POOR}"
            )
    clearest = np.argsort(alone[:, :lengths].min(axis=1))[-max(len(states) // 4, 3) :]
    for name, typical in zip(names, np.median(among_others[clearest], axis=0), strict=False):
        if typical < 1 and lengths > 1:
            raise InputError(
                f"The scan cannot measure {name}: it changes the channels as another axis does. "
                f"{remedy} {_IF_POOR}"
            )
    return model


def _seen_centroid(held: Model) -> Array:
    """The axes on which the centroid of a close pair near the middle can be told from its l."""
    axes = measured_axes(held.response)
    states = held.origins(6)
    states[:, L] = np.outer([0.1, 0.1, 0.1, 0.2, 0.2, 0.2], [1.0, 0.8, 0.9] * axes)
    states[:, CENTROID] = np.outer([0, 0.1, -0.1, 0, 0.2, -0.2], [1.0, 0.8, 0.9] * axes)
    model, count = replace(held, fits_l=axes, fits_centroid=axes), int(axes.sum())
    light = model.light(states)
    variance = np.abs(light) + np.sqrt(model.variance(states)) + 1e-6 * light.max()
    fisher = gram(whitened(model.slopes(states), light, variance, fits_background=False))

    def variances(centroids: Array) -> Array:
        used = np.flatnonzero([*[True] * count, *centroids])
        return np.einsum("nii->ni", inverse(fisher[:, used][:, :, used]))

    def is_affordable(centroids: Array) -> bool:
        limits = _COST_OF_CENTROID**2 * variances(np.zeros(count))
        return bool((variances(centroids) <= np.hstack([limits, limits[:, centroids]])).all())

    seen = np.array([is_affordable(row) for row in np.eye(count, dtype=bool)])
    fitted = np.zeros(3, dtype=bool)
    fitted[axes] = seen & is_affordable(seen)
    return fitted


def _shows_sides(response: Response) -> Array:
    """The axes on which a source's side of 0 is plain.

    An unequal pair's midpoint is not the centre of its light, so nobody can have aligned it to 0 by eye.
    """
    measured = measured_axes(response)
    room = (response.reach - np.abs(response.center)).clip(0) * measured
    scene = Scene.within(centroid=room / 2)
    return measured & ~blind_axes(response, scene, _FIELD_ERROR)


def _names(axes: Array) -> str:
    return ", ".join(np.array(list("xyz"))[axes])

"""Decides what a response can measure: whether each axis shows at all, and whether a pair's centroid does."""

from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.estimation.response import Response, measured_axes
from qsr_lab.estimation.scans.inputs import numbers
from qsr_lab.estimation.scans.model import CENTROID, L, Model, information, inverse

Centroid = ArrayLike | Literal["fit"] | None
_PROBES, _TELLING_MOVE, _LEAST_ROOM = 48, 0.3, 0.04
_IF_POOR = "If the scan is dim or coarse, add light or places."
_COST_OF_CENTROID = 4.0
"""A centroid is fitted unless that makes σ of l this many times larger, or its own σ is."""


def choose_model(response: Response, sources: int, centroid: Centroid) -> Model:
    """Raises an InputError with the reason if the response cannot measure this scene."""
    axes = measured_axes(response)
    alone = Model(response, 1, response.center, response.reach, axes)
    if sources == 1 and centroid is not None:
        raise InputError(
            "One source's place is what is estimated. Leave the centroid out, or ask for 2 sources."
        )
    _check_measurable(alone)
    if sources == 1:
        return alone
    if isinstance(centroid, str) and centroid == "fit":
        model = replace(alone, count=2)
    else:
        model = _held(response, _stated(centroid, axes))
        if centroid is None:
            fitted = _seen_centroid(model)
            center, reach = np.where(fitted, [response.center, response.reach], [model.center, model.reach])
            model = Model(response, 2, center, reach, fitted)
    _check_measurable(model)
    return model


def _stated(centroid: Centroid, axes: Array) -> Array:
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
    model = Model(response, 2, middle, room, np.zeros(3, dtype=bool))
    near = np.hstack([_LEAST_ROOM / 2 * np.eye(3)[axes], np.zeros((axes.sum(), 3))])
    if not model.covers(near).all():
        raise InputError(
            f"The scan does not cover ±l: it has no places around {middle[axes].tolist()}. {remedy}"
        )
    return model


def _probes(model: Model) -> Array:
    """States all over the range, with more of them near the middle."""
    random, states = np.random.default_rng(0), np.zeros((20 * _PROBES, 6))
    states[:, model.free] = random.uniform(-1, 1, (len(states), len(model.free)))
    states *= random.uniform(0.1, 1, (len(states), 1))
    return states[model.covers(states)][:_PROBES]


def _check_measurable(model: Model) -> None:
    names = [
        ("lx", "ly", "lz", "cx", "cy", "cz")[p] if model.count == 2 else "xyz"[p - 3] for p in model.free
    ]
    remedy = "Add channels that show it, or leave that axis out of the scan."
    if model.count == 2:
        remedy = "It can place one source. For a pair, add channels, or state another centroid."
    if model.channels <= len(names):
        raise InputError(
            f"The scan cannot measure {', '.join(names)}: as the flux is unknown too, that takes "
            f"{len(names) + 1} channels, and it has {model.channels}. {remedy}"
        )
    states = _probes(model)
    if len(states) < 3:
        raise InputError("The scan's places are too far apart for its detail. Scan in finer steps.")
    light = model.light(states)
    variance = model.variance(states) + (1e-6 * np.abs(light).max()) ** 2
    fisher, slopes = information(_TELLING_MOVE * model.slopes(states), light, variance)
    # Noise alone gives each channel a slope of about its own size.
    noise = 16 + 2 * np.minimum(slopes**2, 1).sum(axis=2)
    alone, among_others = (
        np.einsum("nii->ni", fisher) / noise,
        1 / np.einsum("nii->ni", inverse(fisher)) / noise,
    )
    for name, best in zip(names, np.sort(alone, axis=0)[-3], strict=True):
        if best < 1:
            raise InputError(
                f"The scan cannot measure {name}: the ratios of its channels change with it by no more than "
                f"they are uncertain. {remedy} {_IF_POOR}"
            )
    clearest = np.argsort(alone.min(axis=1))[-max(len(states) // 4, 3) :]
    for name, typical in zip(names, np.median(among_others[clearest], axis=0), strict=True):
        if typical < 1 and len(names) > 1:
            raise InputError(
                f"The scan cannot measure {name}: it changes the channels as another axis does. "
                f"{remedy} {_IF_POOR}"
            )


def _seen_centroid(held: Model) -> Array:
    """The axes on which the centroid of a close pair near the middle can be told from its l."""
    axes = measured_axes(held.response)
    states = np.zeros((6, 6))
    states[:, L] = np.outer([0.1, 0.1, 0.1, 0.2, 0.2, 0.2], [1.0, 0.8, 0.9] * axes)
    states[:, CENTROID] = np.outer([0, 0.1, -0.1, 0, 0.2, -0.2], [1.0, 0.8, 0.9] * axes)
    model, count = replace(held, fits_centroid=axes), int(axes.sum())
    light = model.light(states)
    variance = np.abs(light) + np.sqrt(model.variance(states)) + 1e-6 * light.max()
    fisher = information(model.slopes(states), light, variance)[0]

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


def _names(axes: Array) -> str:
    return ", ".join(np.array(list("xyz"))[axes])

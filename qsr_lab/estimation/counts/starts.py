"""Where to start descents, so that no minimum of a row's cost is missed."""

from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from qsr_lab.arrays import Array
from qsr_lab.estimation.counts.model import (
    CENTROID,
    NO_AXES,
    RATIO,
    STATE_SIZE,
    L,
    Model,
    gram,
    imbalance,
    whitened,
)
from qsr_lab.estimation.counts.rows import Rows

_MOST_TEMPLATE_VALUES, _MOST_STATES = 2e7, 12_000
_LOG_RATIOS = (-0.7, -0.4, -0.15, 0.15, 0.4, 0.7)
"""Tried when the ratio is fitted: about 3, 15 and 130 to one."""

Starts = tuple[Array, Array]
"""The row of each start, and its state."""


class Grid:
    """States all over the box, finer than the response's detail as far as memory allows, and their light."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._grid, self._cells = _grid(model)
        self._states = self._grid.reshape(-1, STATE_SIZE)
        self._is_inside = model.in_box(self._states)
        self._roots = np.zeros((len(self._states), model.channels), np.float32)
        for part in np.array_split(np.flatnonzero(self._is_inside), len(self._states) // 500 + 1):
            self._roots[part] = _unit(np.sqrt(model.light(self._states[part]).clip(0)))

    def __len__(self) -> int:
        return len(self._states)

    def best_matches(self, rows: Rows) -> Starts:
        """The grid's local best matches, but those that lie too far off for any state in their cell."""
        shape, count = self._grid.shape[:-1], len(rows)
        likeness = self._likeness(rows).reshape(count, *shape)
        around = (1, *[3] * len(shape))
        is_peak = (likeness >= maximum_filter(likeness, around, mode="nearest")).reshape(count, -1)
        worst = minimum_filter(likeness, around, mode="nearest").reshape(count, -1)
        likeness = likeness.reshape(count, -1)
        most = min(4 + 2 ** len(shape), 12)
        order = np.argpartition(np.where(is_peak & self._is_inside, -likeness, 1), most, axis=1)[:, :most]
        row = np.arange(count)[:, None]
        angle, widest = (np.arccos(x[row, order].clip(-1, 1).astype(float)) for x in (likeness, worst))
        noise = 0.02 + np.sqrt(10 / rows.signal.sum(axis=1, keepdims=True).clip(1))
        is_near = 2 * angle - widest <= 1.5 * angle.min(axis=1, keepdims=True) + noise
        is_kept = is_peak[row, order] & self._is_inside[order] & is_near
        is_kept[row[:, 0], angle.argmin(axis=1)] = True
        return np.nonzero(is_kept)[0], self._states[order[is_kept]]

    def neighbours(self, rows: Rows, best: Array) -> Starts:
        """What the grid is too coarse for, from each row's best state so far."""
        model, local, everyone = self._model, rows.at(self._model, best), np.arange(len(best))
        states = [model.with_l(best, best[:, L] * signs) for signs in _other_signs(model)]
        if model.ratio is None:
            states += [model.with_ratio(best, log_ratio) for log_ratio in _LOG_RATIOS]
        if model.ratio != 1 and model.fits_centroid.any():
            states.append(self._with_companion(local, best))
        starts = [(everyone, state) for state in states] + self._across_folds(local, best)
        return np.concatenate([row for row, _ in starts]), np.vstack([s for _, s in starts]).clip(-1, 1)

    def _likeness(self, rows: Rows) -> Array:
        """Cosines (n, states). Shot noise is even between square roots, and a floor's between the counts."""
        signal = rows.signal
        likeness = _unit(np.sqrt(signal.clip(0))).astype(np.float32) @ self._roots.T
        is_on_floor = rows.fits_background | (rows.floor.sum(axis=1) > signal.sum(axis=1))
        if is_on_floor.any():
            likeness[is_on_floor] = self._levelled(signal[is_on_floor]).astype(np.float32) @ self._shapes.T
        return likeness

    @cached_property
    def _shapes(self) -> Array:
        return self._levelled(self._roots**2)

    def _levelled(self, values: Array) -> Array:
        return _unit(values - values.mean(axis=1, keepdims=True) * self._model.fits_background)

    def _across_folds(self, rows: Rows, best: Array) -> list[Starts]:
        """Where the light turns back on itself nearby, the far side holds a twin."""
        model, free = self._model, self._model.free[self._model.free < RATIO]
        light, cells = model.light(best), self._cells[free]
        noise = (light, rows.levels(light).means, rows.fits_background)
        fisher = gram(whitened(model.slopes(best)[:, : len(free)] * cells[:, None], *noise))
        starts = []
        for direction in np.linalg.eigh(fisher)[1].transpose(2, 0, 1):
            step = np.zeros_like(best)
            step[:, free] = 2.5 * direction * cells
            ends = (best + np.array([step, -step])).clip(-1, 1)
            ahead, behind = whitened((model.light(ends) - light).swapaxes(0, 1), *noise).swapaxes(0, 1)
            ahead_size, behind_size, across = np.linalg.norm([ahead, behind, ahead - behind], axis=2)
            bent = np.flatnonzero(across < 0.7 * (ahead_size + behind_size))
            starts += [(bent, end[bent]) for end in ends]
        return starts

    def _with_companion(self, rows: Rows, best: Array) -> Array:
        """The bright source at the centre of the light, and the faint one where most light is left over."""
        model, places = self._model, self._places
        alone = model.with_l(best, 0 * best[:, L])
        means, images = rows.levels(model.light(alone)).means, places._roots**2
        left_over = ((rows.counts / means - 1) @ images.T) / np.sqrt((1 / means) @ images.T**2 + 1e-300)
        bright, faint = alone[:, CENTROID], places._states[left_over.argmax(axis=1), CENTROID]
        if model.ratio is None:
            alone[:, RATIO] = _LOG_RATIOS[0]
        return model.with_l(alone, np.sign(imbalance(alone)) * (bright - faint) / 2 * model.fits_l)

    @cached_property
    def _places(self) -> "Grid":
        model = self._model
        return Grid(replace(model, fits_l=NO_AXES, fits_centroid=model.fits_l | model.fits_centroid, ratio=1))


def _other_signs(model: Model) -> list[Array]:
    """Unless the ratio is stated, l and -l are one pair, and the first axis keeps its sign."""
    axes, flips = np.flatnonzero(model.fits_l)[not model.is_oriented :], []
    for signs in list(product((1, -1), repeat=len(axes)))[1:]:
        flips.append(np.ones(3))
        flips[-1][axes] = signs
    return flips


def _unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30)


def _grid(model: Model) -> tuple[Array, Array]:
    """States (..., 7) and their steps (7,). A ratio that is fitted starts at 1."""
    free, low = model.free[model.free < RATIO], -np.ones(STATE_SIZE)
    low[free[0]] = 0 if model.count == 2 and not model.is_oriented else -1
    degrees = np.tile(model.response.exponents.max(axis=0), 2)[free]
    wanted = (1 - low[free]) * (2 * degrees + 10)
    most = min(_MOST_STATES, _MOST_TEMPLATE_VALUES / model.channels, 500 * 4 ** len(free))
    counts = np.maximum(wanted * min(most / wanted.prod(), 1) ** (1 / len(wanted)), 3).round().astype(int)
    cells, grid = np.zeros(STATE_SIZE), model.origins(*counts)
    cells[free] = (1 - low[free]) / counts
    lines = [low[p] + cells[p] * (np.arange(count) + 0.5) for p, count in zip(free, counts, strict=True)]
    grid[..., free] = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
    # At l = 0 the kernel would start on its bound, where terms that are odd in l mislead it.
    grid[..., L] += (np.abs(grid[..., L]) < 1e-9) * cells[L] / 4
    return grid, cells

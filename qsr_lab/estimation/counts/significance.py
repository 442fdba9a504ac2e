"""Likelihood-ratio tests: of light against the background alone, and of a pair against one source."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from qsr_lab.arrays import Array
from qsr_lab.estimation.counts.model import NO_AXES, RATIO, L, Model, orthogonal, whitened
from qsr_lab.estimation.counts.rows import Rows
from qsr_lab.estimation.counts.search import Minimiser
from qsr_lab.estimation.fits import FALSE_ALARM_RATE
from qsr_lab.estimation.pair_test import tail_of_largest

_PAIRS = 256


def shows_light(model: Model, rows: Rows, best: Array) -> Array:
    local = rows.at(model, best)
    rise = local.dark_costs() - local.costs(model.light(best))
    return 2 * rise > chdtri(len(model.free) + 1, FALSE_ALARM_RATE)


def one_source_p_value(minimise: Minimiser, row: Rows, best: Array, widening: float) -> float:
    """How often one source would give counts that a pair fits this much better. `best` is (1, 7).

    l = 0 lies on a boundary, and there the pair's direction and ratio mean nothing, so the statistic is no
    χ². Its root is the largest of the scores towards all pairs near by (Davies, Biometrika 64, 247, 1977).
    The response's error counts as noise, and `widening` divides the statistic as it does for the intervals.
    """
    model = minimise.model
    alone, single = replace(model, fits_l=NO_AXES, ratio=1.0), model.with_l(best, 0 * best[:, L])
    if len(alone.free):
        found = Minimiser(alone)(row.at(model, single), single * (np.arange(RATIO + 1) < RATIO))[0]
        single[:, :RATIO] = found[:, :RATIO]
    row, light = row.at(model, single), model.light(single)
    rise = row.costs(light) - row.costs(model.light(minimise(row, best)[0]))
    if not rise[0] > 1e-3:
        return 1.0
    flux, _, means = row.levels(light)

    def patterns(changes: Array) -> Array:
        return whitened(flux * changes, light, means, model.fits_background)

    random = np.random.default_rng(0)
    states = np.repeat(single, _PAIRS, axis=0)
    if model.ratio is None:
        states[:, RATIO] = random.uniform(-1, 1, _PAIRS)
    l = random.choice([-1, 1], (_PAIRS, 3)) * 0.03 ** random.random((_PAIRS, 3)) * model.fits_l
    slopes = patterns(alone.slopes(single))
    for _ in range(6):
        pairs = model.with_l(states, l)
        changes = orthogonal(patterns((model.light(pairs) - light)[None]), slopes)[0]
        lengths = np.linalg.norm(changes, axis=1, keepdims=True) + 1e-300
        # Only a pair that is a few σ from one source can fit its noise.
        l = l * np.minimum(np.sqrt(3 / lengths), 0.5 / np.abs(l).max(axis=1, keepdims=True))
    directions = (changes / lengths)[model.in_box(pairs) | (lengths[:, 0] == lengths.min())]
    _, strengths, axes = np.linalg.svd(directions, full_matrices=False)
    directions = directions @ axes[strengths > 0.01 * strengths[0]].T
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return tail_of_largest(directions, np.sqrt(2 * rise[0] / widening))

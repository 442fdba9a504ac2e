"""Takes out the motion between the two frames that make up a pair.

A true pair's sources shake together. Here the beam may move between the frame at +l and the frame at -l,
which changes that repeat's l. Each frame is fitted as one source, and the two fits' difference is scaled
down until it scatters only as much as their noise does. The noise itself is left whole.
"""

from dataclasses import replace

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import FIT
from qsr_lab.estimation.scene import Scene
from qsr_lab.readout.readout import Readout

_REACH = 0.12
"""How far from its set place a frame's source is sought."""
_FEWEST_REPEATS = 8
_SIGNIFICANCE = 3.0


def without_jitter(readout: Readout, values: Array, l: Array, centroid: Array) -> tuple[Array, float]:
    """`values` is (2, repeats, n), at +l and -l. Also gives the RMS by which l moved, along x and y."""
    fits = np.array(
        [_fit_alone(readout, side, centroid + r) for side, r in zip(values, (l, -l), strict=True)]
    )
    # Columns x and y of the place, and the depth of modulation, which flickers.
    found, sigma = (
        np.dstack([fits[place][..., :2], fits[depth]])
        for place, depth in (("light", "depth"), ("sigma_light", "sigma_depth"))
    )
    usable = np.isfinite(fits["flux"] + found[..., 0] + found[..., 1]).all(axis=0)
    if (count := usable.sum()) < _FEWEST_REPEATS:
        return values, 0.0
    apart = np.nan_to_num(found[0] - found[1])[usable] / 2
    apart -= apart.mean(axis=0)
    scatter, noise = apart.var(axis=0, ddof=1), (sigma[:, usable] ** 2).mean(axis=(0, 1)) / 2
    moves = (noise > 0) & (scatter > noise * (1 + _SIGNIFICANCE * np.sqrt(2 / count)))
    if not moves.any():
        return values, 0.0
    excess = np.zeros_like(apart)
    excess[:, moves] = apart[:, moves] * (1 - np.sqrt(noise[moves] / scatter[moves]))
    values, response = values.copy(), readout.estimator.response
    for side, side_fits, sign in zip(values, fits, (1, -1), strict=True):
        for row, (x, y, depth) in zip(np.flatnonzero(usable), sign * excess, strict=True):
            fit = side_fits[row]
            place, was = fit["best_centroid"], np.nan_to_num(fit["depth"])
            change = response.source(place - (x, y, 0), was - depth) - response.source(place, was)
            side[row, : len(change)] += fit["flux"] * change
    return values, float(np.sqrt(np.where(moves, scatter - noise, 0)[:2].mean()))


def _fit_alone(readout: Readout, values: Array, place: Array) -> Array:
    """An array of `FIT`: one source in each row of values, near this place."""
    estimator = readout.estimator
    room = np.clip(estimator.response.reach - np.abs(place), 0, _REACH) * (1, 1, 0)
    alone = replace(estimator, scene=Scene.within(centroid=room, about=place), systematic=None)
    single = replace(readout, estimator=alone)
    fits = np.array([single.fit(row) for row in values]).view(FIT)[:, 0]
    # Where a source's two sides look alike, its motion cannot be followed.
    fits["sigma_light"][:, alone.blind_axes] = np.nan
    return fits

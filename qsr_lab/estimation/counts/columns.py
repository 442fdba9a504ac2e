"""From verdicts in a box's coordinates to the columns that users see."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.estimation.counts.model import LARGEST_RATIO, NAMES, RATIO, Model
from qsr_lab.estimation.counts.verdict import Verdicts
from qsr_lab.estimation.estimates import Estimates
from qsr_lab.estimation.response import measured_axes

WITH_NUMBERS = ("ok", "ambiguous", "low_light", "ratio_unsure")


def tabulate(
    model: Model, found: Verdicts, is_lit: Array, with_numbers: tuple[str, ...] = WITH_NUMBERS
) -> Estimates:
    """`found` are those of the rows that are lit. An axis that is held reads 0, with no uncertainty."""
    is_kept, free = np.isin(found.status, with_numbers), model.free.tolist()

    def column(values: Array | float, where: Array | bool = is_kept) -> Array:
        whole = np.full(len(is_lit), np.nan)
        whole[is_lit] = np.where(where, values, np.nan)
        return whole

    def lengths(parameters: list[int], pattern: str, values: Array) -> dict[str, Array]:
        is_place = not pattern.startswith(("sigma", "systematic"))
        origin = np.array([0, 0, 0, *model.center]) * is_place
        return {
            pattern.format(NAMES[p]): column(
                origin[p] + model.reach[p % 3] * values[:, free.index(p)] if p in free else 0.0
            )
            for p in parameters
        }

    centroid = [p for p in free if 3 <= p < RATIO]
    axes = np.flatnonzero(measured_axes(model.response)).tolist()
    wanted, besides = (axes, centroid) if model.count == 2 else (centroid, [])
    status = np.full(len(is_lit), "no_light", dtype="U15")
    status[is_lit] = found.status
    columns = Estimates(frame=np.arange(len(is_lit)))
    columns |= lengths(wanted, "{}", found.values) | lengths(wanted, "sigma_{}", found.sigma)
    columns["status"] = status
    columns |= lengths(wanted, "{}_low", found.low) | lengths(wanted, "{}_high", found.high)
    columns |= lengths(wanted, "systematic_{}", found.systematic)
    columns |= lengths(besides, "{}", found.values) | lengths(besides, "sigma_{}", found.sigma)
    columns |= lengths(besides, "systematic_{}", found.systematic)
    if model.fits_l.sum() > 1 or model.is_oriented:
        columns["signs"] = np.full(len(is_lit), "", dtype="U3")
        marks = np.array(["?", "+", "-"])[found.signs[is_kept][:, model.free < 3].astype(int)]
        columns["signs"][np.flatnonzero(is_lit)[is_kept]] = ["".join(row) for row in marks]
    columns |= {"photons": column(found.photons), "misfit": column(found.misfit, True)}
    if model.ratio is None:
        ratio, low, high = (column(LARGEST_RATIO ** x[:, -1]) for x in (found.values, found.low, found.high))
        name, sigma = NAMES[RATIO], np.maximum(high - ratio, ratio - low) / 2
        columns |= {name: ratio, f"sigma_{name}": sigma, f"{name}_low": low, f"{name}_high": high}
    if model.fits_background:
        columns["background"] = column(found.pedestal, True)
    return columns

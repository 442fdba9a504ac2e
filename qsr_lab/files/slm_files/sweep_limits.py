"""Finds where a sweep's detector left its range. The fit would bend the phase to follow such readings."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError

_OVER_RANGE = 1e30
"""Instruments that follow SCPI answer 9.9E+37 for over range, and 9.91E+37 for no reading."""
_SHORTEST_RUN = 3
_REMEDY = "Lower the light or choose a higher range, and sweep again."


def without_overflows(levels: Array, readings: Array, notes: list[str]) -> tuple[Array, Array]:
    """Lone ones are left out; a run of them is refused."""
    is_over = np.abs(readings) >= _OVER_RANGE
    if is_over.any():
        swept = np.unique(levels)
        _refuse_run(swept, ~np.isin(swept, levels[~is_over]), readings[is_over][0])
        notes.append(f"left out {is_over.sum()} over-range reading(s) of {readings[is_over][0]:g}.")
    return levels[~is_over], readings[~is_over]


def refuse_clipping(swept: Array, power: Array) -> None:
    """`swept` are rising grey levels, with one `power` each."""
    for sign in (1, -1):
        signed = sign * power
        is_extreme = signed == signed.max()
        rest = signed[~is_extreme]
        # Some meters write a code of their own, such as 9999 or -1, far from all true readings.
        if len(rest) > len(power) / 3 and signed.max() - rest.max() > max(0.3, 12 / len(rest)) * np.ptp(rest):
            _refuse_run(swept, is_extreme, power[is_extreme][0])
        if flat := _flat_top(signed, counts_ties=sign == 1):
            first, last = swept[flat][[0, -1]]
            edges = power[max(flat.start - 1, 0) : flat.stop + 1]
            if np.abs(np.diff(edges)).max() > 0.6 * np.ptp(power):
                raise InputError(
                    f"the readings jump at level {first:g} or {last:g}, as when a meter changes its unit or "
                    "goes over range. Give the power in one unit and within range, or add a column of units."
                )
            where = f"flat at {np.median(power[flat]):.4g} from level {first:g} to {last:g}"
            if sign == 1:
                raise InputError(f"the peak is {where}: the detector's saturation has clipped it. {_REMEDY}")
            raise InputError(
                f"the least power is {where}: it is clipped, by the detector's offset or, if its signal is "
                "negative, by saturation. Keep all readings inside its range, and sweep again."
            )


def _refuse_run(swept: Array, is_over: Array, code: float) -> None:
    for run in _runs(is_over):
        if run.stop - run.start >= _SHORTEST_RUN:
            raise InputError(
                f"the readings from level {swept[run][0]:g} to {swept[run][-1]:g} are {code:g}, a meter's "
                f"code for over range. These over-range readings leave the curve unknown there. {_REMEDY}"
            )


def _flat_top(power: Array, counts_ties: bool) -> slice | None:
    """A peak that is much flatter than sin² is, for its width further down."""
    smooth = np.median(np.lib.stride_tricks.sliding_window_view(np.pad(power, 1, "reflect"), 3), axis=1)
    swing, gaps = np.ptp(smooth), np.diff(np.unique(power))
    if not swing:
        return None
    # Third differences of white noise have √20 times its RMS, and half of all are below 0.67 of that.
    is_free = power < power.max()
    noise = np.median(np.abs(np.diff(power[is_free], 3))) / 3.0 if is_free.sum() > 8 else 0.0
    resolution = gaps.min() / swing
    # Rounding makes readings equal too, but only those of a peak that is quiet and falls off gently.
    rounding = max(gaps.min(), 0.002 * swing)
    for run in _runs(~is_free) if counts_ties else ():
        half = (run.stop - run.start) // 2
        if half >= 2 and run.start > 0 and run.stop < len(power):
            fall = power.max() - power[max(run.start - half, 0) : run.stop + half].min()
            if noise > 2 * rounding or fall > 12 * rounding:
                return run
    depth, shallow, deep = (smooth.max() - smooth) / swing, max(0.005, 3 * noise / swing, resolution), 0.3
    # A panel may stall at either end of its range, so only whole peaks tell.
    peaks = [run for run in _runs(depth <= deep) if run.start > 0 and run.stop < len(power)]
    for peak in peaks if shallow < 0.06 else ():
        top = peak.start + np.flatnonzero(depth[peak] <= shallow)
        expected = np.arcsin(np.sqrt(shallow + resolution)) / np.arcsin(np.sqrt(deep))
        if len(top) >= _SHORTEST_RUN and len(top) - 1 > 1.7 * expected * (peak.stop - peak.start + 1):
            return slice(top[0], top[-1] + 1)
    return None


def _runs(is_true: Array) -> list[slice]:
    edges = np.flatnonzero(np.diff(is_true, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist()]

"""The grey-to-phase curve from the power that a two-level grating diffracts: sin²(Δφ/2)."""

import itertools

import numpy as np
from scipy.interpolate import BSpline
from scipy.signal import find_peaks

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.optics.encoding import PhaseCurve


def spline_basis(levels: int, pieces: int) -> Array:
    """(levels, pieces + 3) cubic B-splines, finer near the ends, where real curves bend most."""
    even = np.linspace(0, 1, pieces + 1)
    knots = np.pad(0.3 * even + 0.7 * np.sin(np.pi * even / 2) ** 2, 3, mode="edge")
    return BSpline.design_matrix(np.linspace(0, 1, levels), knots / knots[-1], 3).toarray()


def curve_from_sweep(swept: Array, power: Array, levels: int) -> PhaseCurve:
    """`swept` rises from the grating's fixed level. Each turning point of `power` is another π."""
    turns = _turning_points(power)
    heights = [power[0], *(_turning_height(swept, power, turn) for turn in turns)]
    # The last stretch stops short of its turning point, so it borrows the one before.
    rises = heights[-1] < heights[-2]
    heights.append((max if rises else min)(heights[-2], *power[turns[-1] :]))
    phase = np.empty(len(power))
    for index, (first, last) in enumerate(itertools.pairwise([0, *turns, len(power)])):
        share = (power[first:last] - heights[index]) / (heights[index + 1] - heights[index])
        phase[first:last] = np.pi * index + 2 * np.arcsin(np.sqrt(np.clip(share, 0, 1)))
    # Near a turning point the power says little about the phase.
    weight = np.sin(phase) ** 2 + 0.01
    weight[0] = 1
    basis = spline_basis(levels, pieces=int(np.clip(len(swept) // 3, 1, 16)))
    bending = 1e-3 * np.diff(np.eye(basis.shape[1]), 2, axis=0)
    design = np.vstack([basis[np.rint(swept).astype(int)] * weight[:, None], bending])
    fitted = basis @ np.linalg.lstsq(design, np.pad(phase * weight, (0, len(bending))))[0]
    return PhaseCurve(np.maximum.accumulate(fitted) - fitted[0])


def _turning_points(power: Array) -> list[int]:
    noise, span = 8 * np.median(np.abs(np.diff(power, 3))) / 3, np.ptp(power)
    found = (find_peaks(sign * power, prominence=0.04 * span + noise)[0] for sign in (1, -1))
    turns = sorted(int(turn) for peaks in found for turn in peaks)
    if not turns:
        raise InputError(
            "The power never turns round, so the sweep covers less than π. Sweep all grey levels."
        )
    # A sweep that ends just past a turning point comes back too little to make a prominent peak.
    swing = np.abs(power[turns[-1] :] - power[turns[-1]])
    if swing.max() > 0.9 * span and swing.max() - swing[-1] > noise:
        turns.append(turns[-1] + int(swing.argmax()))
    return turns


def _turning_height(swept: Array, power: Array, turn: int) -> float:
    """The top of the parabola through the samples round a turning point."""
    near = slice(turn - 1, turn + 2)
    bend, slope, height = np.polyfit(swept[near] - swept[turn], power[near], 2)
    return float(height - slope**2 / (4 * bend) if abs(bend) > 1e-12 * np.ptp(power) else height)

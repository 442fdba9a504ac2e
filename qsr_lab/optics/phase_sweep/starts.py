"""First guesses at a sweep's phase. The fit has a false optimum for every turn too many or too few."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import find_peaks

from qsr_lab.arrays import Array

_MOST_TURNS = 12


def despiked(values: Array) -> Array:
    """A running median, as wide as leaves the turning points standing."""
    return median_filter(values, size=2 * min((len(values) + 30) // 60, 3) + 1, mode="mirror")


def starting_phases(places: Array, power: Array) -> list[Array]:
    """`power` is scaled to about 0 to 1."""
    smooth = despiked(power)
    return [_unfolded(smooth), *_best_of_family(places, np.clip(smooth, -0.2, 1.2))]


def _unfolded(power: Array) -> Array:
    """Adds π at each turning point that is too prominent for noise. It suits a curve of any shape."""
    # Mirrored, so that a turning point near an end has the prominence of its far side.
    count, mirrored = len(power), np.pad(power, len(power) - 1, mode="reflect")
    turns = sorted(
        (int(turn) - count + 1, sign)
        for sign in (1, -1)
        for turn in find_peaks(sign * mirrored, prominence=0.5)[0]
        if count <= turn < 2 * count - 2
    )
    half_turns = np.full(count, int(turns[0][1] < 0 if turns else power[0] > power[-1]))
    for turn, sign in turns:
        half_turns[turn:] += half_turns[turn] % 2 == (sign < 0)
    within = 2 * np.arcsin(np.sqrt(np.clip(power, 0, 1)))
    return np.pi * half_turns + np.where(half_turns % 2, np.pi - within, within)


def _best_of_family(places: Array, power: Array, count: int = 3) -> list[Array]:
    """The best few of many bent and S-shaped curves, of clearly different range."""
    step = -(-len(places) // 64)
    powers = [places**exponent for exponent in (0.6, 0.8, 1, 1.25, 1.55, 2, 2.6, 3.3)]
    shapes = np.array([*powers, *(1 - (1 - places) ** exponent for exponent in (0.7, 1.4, 2, 3))])
    shapes = np.vstack([shapes, (shapes + np.sin(np.pi * shapes / 2) ** 2) / 2])
    ranges = np.pi * np.arange(0.6, min(_MOST_TURNS, len(places) / 2.5), 0.15)
    waves = np.exp(1j * ranges[:, None, None] * shapes[:, ::step])
    # Power is (1 - cos φ) / 2, so the best offset follows from one product.
    signal = 1 - 2 * power[::step]
    offsets = -np.angle(waves @ signal)
    errors = np.abs((waves * np.exp(1j * offsets[..., None])).real - signal).mean(axis=-1)
    best = []
    for _ in range(count):
        span, shape = np.unravel_index(errors.argmin(), errors.shape)
        if np.isfinite(errors[span, shape]):
            best.append(offsets[span, shape] + ranges[span] * shapes[shape])
        errors[np.abs(ranges - ranges[span]) < 0.4 * np.pi] = np.inf
    return best

"""Takes the frames with the source that show the camera's linearity and gain, and the bench's steadiness."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate1d

from qsr_calibration.probe import Probe, Window, corner, linearised, moved, part, window_around
from qsr_calibration.steps.camera.dark import Dark
from qsr_calibration.steps.camera.exposure import show_disc
from qsr_calibration.steps.camera.linearity import TOP, Linearity, fit_linearity
from qsr_calibration.steps.camera.photon_transfer import PhotonTransfer, steadied_transfer
from qsr_lab.arrays import Array

SPOT_HALF_WIDTH = 6.0
"""In λf/R."""
_SLOPE = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60
_GAIN_FRAMES = 20
_LADDER = np.array([1.4, 0.56, 0.2])
"""Exposures for the linearity, over the one that fills the spot's peak."""


@dataclass(frozen=True, eq=False)
class Ladder:
    """What one spot shows at three exposures."""

    linearity: Linearity | None
    jitter: float
    """In λ/NA, RMS from frame to frame."""
    source_noise: float


def around(probe: Probe, center: Array, half_width: float) -> Window:
    """`half_width` is in λf/R."""
    unit_px = probe.state.system.geometry.camera_px_per_unit
    return window_around(center, half_width * unit_px, probe.rig.camera.shape)


def measure_ladder(probe: Probe, spot: Window, dark: Dark, span: float, filling_ms: float) -> Ladder:
    """`span` is from the offset to saturation, in ADU, and `filling_ms` takes the spot's peak there."""
    longest_ms = min(_LADDER[0] * filling_ms, probe.longest_exposure_ms)
    wanted_ms = max(longest_ms / _LADDER[0], probe.set_shortest_exposure() / _LADDER[1]) * _LADDER
    exposures_ms, bursts, turns = np.zeros(len(_LADDER)), [], 3
    # In turns, so that a slow swing of the source reaches all exposures alike.
    for turn in range(turns):
        probe.progress("camera: linearity", 0.4 + 0.1 * turn)
        for rung, exposure_ms in enumerate(wanted_ms):
            exposures_ms[rung] = probe.set_exposure(exposure_ms)
            bursts.append(_signal(probe, 4, spot, dark, span) / span)
    ladder = np.array(bursts).reshape(turns, len(_LADDER), *bursts[0].shape)
    is_distinct = np.append(True, exposures_ms[1:] < exposures_ms[:-1] / 1.5)
    dark_noise = float(np.sqrt(np.mean(dark.variance_adu2))) / span
    images = ladder.mean(axis=(0, 2))[is_distinct]
    linearity = fit_linearity(images, exposures_ms[is_distinct], dark_noise) if len(images) > 1 else None

    source_noise, *jitter_px = _unsteadiness(ladder[:, 1:].reshape(-1, *ladder.shape[2:]))
    unit_px = probe.state.system.geometry.camera_px_per_unit
    return Ladder(linearity, float(np.sqrt(np.mean(np.square(jitter_px)))) / unit_px, source_noise)


def _unsteadiness(bursts: Array) -> list[float]:
    """The RMS change from frame to frame in power, row and column, for (bursts, frames, rows, columns).

    Each is fitted on the black and on the white squares of a chessboard. Only what the two share counts, so
    a faint spot's shot noise does not.
    """
    is_black = np.indices(bursts.shape[2:]).sum(axis=0) % 2 == 0
    changes = []
    for burst in bursts:
        mean = burst.mean(axis=0)
        effects = np.array([mean, *(correlate1d(mean, _SLOPE, axis) for axis in (0, 1))])
        is_used = np.isfinite(effects).all(axis=0) & (mean < TOP)
        fitted = [
            np.linalg.lstsq(effects[:, half].T, np.diff(burst[:, half], axis=0).T)[0]
            for half in (is_used & is_black, is_used & ~is_black)
        ]
        changes.append(fitted)
    black, white = np.concatenate(changes, axis=2) / np.sqrt(2)
    chance = np.mean((black - white) ** 2, axis=1) / np.sqrt(black.shape[1])
    return np.sqrt(np.maximum(np.mean(black * white, axis=1) - chance, 0)).tolist()


def measure_transfer(
    probe: Probe, center: Array, dark: Dark, span: float, nonlinearity: tuple[float, float], filling_ms: float
) -> PhotonTransfer:
    """Its gain is the slope of variance against signal, which includes any excess noise."""
    # The disc's defocus may cancel the bench's own, so its exposure is found from below too.
    exposure_ms = probe.set_exposure(filling_ms / 10)
    window = around(probe, center, show_disc(probe) + SPOT_HALF_WIDTH)
    for _ in range(2):
        peak = np.nanmax(_signal(probe, 1, window, dark, np.inf))
        exposure_ms = probe.set_exposure(exposure_ms * min(0.7 * span / max(peak, 1), 20))
    stacks = []
    for factor in (1.3, 5):
        probe.progress("camera: gain", 0.7 + 0.04 * factor)
        probe.set_exposure(factor * exposure_ms)
        stacks.append(linearised(_signal(probe, _GAIN_FRAMES, window, dark, span), nonlinearity))
    return steadied_transfer(
        stacks, part(dark.variance_adu2, moved(window, -corner(probe.region))), span, 1.0
    )


def _signal(probe: Probe, frames: int, window: Window, dark: Dark, span: float) -> Array:
    """In ADU above the offset, and NaN where a pixel is hot or saturated."""
    inside = moved(window, -corner(probe.region))
    signal = probe.stack(frames, window) - part(dark.offset_adu, inside)
    return np.where(dark.is_hot[inside] | (signal >= 0.99 * span), np.nan, signal)

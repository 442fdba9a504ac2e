"""Counts photons as a plain camera does: in the image behind a flat pattern.

A design's response gives the incident light only as well as the model knows the design's efficiency. An
error there would flatter one design against another, so each is compared with that plain image.
"""

import math

import numpy as np

from qsr_calibration.probe import Probe
from qsr_lab.arrays import Array
from qsr_lab.estimation.fits import FIT
from qsr_lab.instrument.run import Instrument
from qsr_lab.readout.readout import Readout

_IMAGE_RADIUS, _RING_RADIUS = 5.0, 7.0
"""In λf/R. The ring between them measures the background."""
_SHORTEST_EXACT_MS = 0.05
"""Cameras state shorter exposures only roughly."""
_FILL, _MOST_FRAMES, _LONGEST_MS = 0.6, 16, 400.0
_MOST_NOISE = 0.015
_PLAUSIBLE = (0.6, 3.0)
"""Beyond this, something such as a stop hides the plain image."""


def photon_scale(probe: Probe, instrument: Instrument, readout: Readout) -> float:
    """The photons that a plain camera detects for each that the readout infers. NaN if it cannot be told."""
    if not probe.state.system.modulator.sets_phase or math.isnan(before := _plain_rate(probe)):
        return math.nan
    inferred = _inferred_rate(probe, instrument, readout)
    # The mean of before and after cancels a drift of the source.
    scale = (before + _plain_rate(probe)) / 2 / inferred
    return scale if _PLAUSIBLE[0] < scale < _PLAUSIBLE[1] else math.nan


def _plain_rate(probe: Probe) -> float:
    system, sensor = probe.state.system, probe.state.sensor
    geometry, levels = system.geometry, system.flat_levels()
    reach = math.ceil(_RING_RADIUS * geometry.camera_px_per_unit)
    offsets = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    radii, pixels = (
        np.hypot(*offsets.T) / geometry.camera_px_per_unit,
        np.rint(geometry.origin).astype(int) + offsets,
    )
    is_read = (radii < _RING_RADIUS) & ((pixels >= 0) & (pixels < geometry.camera_shape)).all(axis=1)
    is_read &= ~sensor.is_bad(pixels)
    pixels, is_ring = pixels[is_read], radii[is_read] > _IMAGE_RADIUS
    count = _expose(probe, levels, pixels)
    if probe.rig.camera.exposure_ms < _SHORTEST_EXACT_MS or not is_ring.any():
        return math.nan
    weights = np.where(is_ring, -(~is_ring).sum() / is_ring.sum(), 1.0)
    electrons = probe.frames(count, pixels)
    if not np.isfinite(electrons).all():
        return math.nan
    # The model adds only the few per cent that fall outside the window.
    share = system.photons(levels, [pixels])[0] @ weights
    return _mean_if_sure(electrons @ weights / share) / probe.rig.camera.exposure_ms


def _inferred_rate(probe: Probe, instrument: Instrument, readout: Readout) -> float:
    camera, count = probe.rig.camera, _expose(probe, instrument.levels, readout.pixels)
    fits = np.array([readout.fit(readout.values(camera.snap(), camera.exposure_ms)) for _ in range(count)])
    return _mean_if_sure(fits.view(FIT)[:, 0]["flux"]) / camera.exposure_ms


def _expose(probe: Probe, levels: Array, pixels: Array) -> int:
    """Returns how many frames to take."""
    probe.shorten_exposure()
    probe.show(levels)
    probe.expose((pixels[:, 0], pixels[:, 1]), _FILL)
    return int(np.clip(_LONGEST_MS / probe.rig.camera.exposure_ms, 4, _MOST_FRAMES))


def _mean_if_sure(samples: Array) -> float:
    mean, error = samples.mean(), samples.std(ddof=1) / math.sqrt(len(samples))
    return float(mean) if error < _MOST_NOISE * mean else math.nan

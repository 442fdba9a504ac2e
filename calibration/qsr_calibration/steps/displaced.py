"""Measures the hologram while the SLM makes the one source seem displaced."""

from dataclasses import dataclass, replace

import numpy as np

from qsr_calibration.probe import Probe
from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError
from qsr_lab.extraction.sensor import at_pixels
from qsr_lab.instrument.run import Instrument

_WANTED_PEAK_E = 3e4
_MOST_FRAMES = 5
_MOST_TIME_MS = 200.0


@dataclass(frozen=True, eq=False)
class Displaced:
    points: Array
    """(patterns, 3): the imitated places."""
    levels: list[Array]
    electrons: Array
    """(patterns, frames, the layout's pixels); infinite where saturated."""
    exposure_ms: float


def imitating(instrument: Instrument, place: Array) -> Array:
    """The grey levels with which the + spots see the source at this place, and the - spots opposite."""
    return instrument.state.system.levels(replace(instrument.hologram, imitated=tuple(place.tolist())))


def measure_displaced(
    probe: Probe,
    instrument: Instrument,
    points: Array,
    task: str,
    effort: int = 1,
    frames: int | None = None,
    patterns: list[Array] | None = None,
) -> Displaced:
    """`effort` multiplies the number of frames of each pattern, unless `frames` states it.

    `patterns` are grey levels to show in place of the plain imitation of each point.
    """
    pixels = instrument.layout.pixels
    peak_e = _expose(probe, instrument, points)
    exposure_ms = probe.rig.camera.exposure_ms
    frames = frames or effort * int(
        np.clip(min(_WANTED_PEAK_E / peak_e, _MOST_TIME_MS / exposure_ms), 2, _MOST_FRAMES)
    )
    levels, electrons = [], []
    for done, point in enumerate(points):
        probe.progress(task, done / len(points))
        levels.append(patterns[done] if patterns else imitating(instrument, point))
        probe.show(levels[-1])
        electrons.append(probe.frames(frames, pixels))
    return Displaced(points, levels, np.array(electrons, dtype=np.float32), exposure_ms)


def _expose(probe: Probe, instrument: Instrument, points: Array) -> float:
    """Returns the photoelectrons in the brightest pixel."""
    layout, state = instrument.layout, instrument.state
    probe.show(instrument.levels)
    # A pattern can be brighter out of focus than in it.
    places = np.outer([0, -1, -0.5, 0.5, 1], (0, 0, np.abs(points[:, 2]).max()))
    peaks = state.system.photons(
        instrument.levels, [layout.pixels[window] for window in layout.windows], places
    )
    headroom = peaks[0].max() / peaks.max()
    peak_e = (
        probe.expose((layout.pixels[:, 0], layout.pixels[:, 1]), fill=0.72 * headroom) * probe.full_scale_e
    )
    if peak_e > 0.95 * probe.full_scale_e:
        raise CalibrationError("The spots saturate even at the shortest exposure. Dim the source.")
    if peak_e < 30 * (1 + at_pixels(state.sensor.read_noise_e, layout.pixels).mean()):
        raise CalibrationError(
            f"No light to speak of in the hologram's spots: {peak_e:.0f} e- at "
            f"{probe.rig.camera.exposure_ms:g} ms. Brighten the source or raise exposure_ms; "
            "if the bench has moved, run every step again."
        )
    return peak_e

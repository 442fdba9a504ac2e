"""Measures the hologram while the SLM makes the one source seem displaced."""

from dataclasses import dataclass, replace

import numpy as np

from qsr_calibration.probe import Probe
from qsr_lab.arrays import Array
from qsr_lab.errors import CalibrationError
from qsr_lab.extraction.layout import Layout
from qsr_lab.extraction.sensor import at_pixels
from qsr_lab.instrument.run import Instrument
from qsr_lab.optics.diffraction import Patch

_WANTED_PEAK_E = 4e4
_MOST_FRAMES = 6
_MOST_TIME_MS = 200.0


@dataclass(frozen=True, eq=False)
class Displaced:
    """Arrays are (displacements, the layout's pixels). Each r is followed by -r."""

    points: Array
    electrons: Array
    """The mean of `frames` frames; infinite where saturated."""
    predicted: Array
    """By diffraction from the levels shown, in which the zero order does not move."""
    frames: int
    exposure_ms: float


def by_place_seen(rows: Array, layout: Layout) -> Array:
    """From a row for each pattern to a row for each r, and back: the - spots see r in the pattern for -r."""
    minus, swapped = layout.spot_index[:, 1:].ravel(), rows.copy()
    swapped[:, minus] = rows[np.arange(len(rows)) ^ 1][:, minus]
    return swapped


class Imitation:
    """The patterns that imitate a displaced source, and what diffraction makes of them."""

    def __init__(self, instrument: Instrument) -> None:
        self._instrument, self._system, layout = instrument, instrument.state.system, instrument.layout
        self._patches = [Patch(self._system.geometry, layout.pixels[window]) for window in layout.windows]

    def levels(self, r: Array) -> Array:
        return self._system.levels(replace(self._instrument.hologram, imitated=tuple(r)))

    def photons(self, levels: Array) -> Array:
        """In each of the layout's pixels, per incident photon."""
        field = self._system.pupil_field(levels)
        return np.concatenate([patch.photons(field) for patch in self._patches])


def measure_displaced(probe: Probe, instrument: Instrument, points: Array, task: str) -> Displaced:
    imitation, layout = Imitation(instrument), instrument.layout
    where = (layout.pixels[:, 0], layout.pixels[:, 1])
    probe.show(instrument.levels)
    # A mask's pattern can be brighter out of focus than in it.
    headroom = (
        instrument.response.source((0, 0, 0)).max()
        / instrument.response.source(points.clip(-0.32, 0.32)).max()
    )
    peak_e = probe.expose(where, fill=0.75 * min(headroom, 1)) * probe.full_scale_e
    if peak_e > 0.95 * probe.full_scale_e:
        raise CalibrationError("The spots saturate even at the shortest exposure. Dim the source.")
    if peak_e < 30 * (1 + at_pixels(instrument.state.sensor.read_noise_e, layout.pixels).mean()):
        raise CalibrationError(
            f"No light to speak of in the hologram's spots: {peak_e:.0f} e- at "
            f"{probe.rig.camera.exposure_ms:g} ms. Brighten the source or raise exposure_ms; "
            "if the bench has moved, run every step again."
        )
    exposure_ms = probe.rig.camera.exposure_ms
    frames = int(np.clip(min(_WANTED_PEAK_E / peak_e, _MOST_TIME_MS / exposure_ms), 2, _MOST_FRAMES))
    electrons, predicted = [], []
    for done, point in enumerate(points):
        probe.progress(task, done / len(points))
        probe.show(levels := imitation.levels(point))
        electrons.append(probe.electrons(frames)[where])
        predicted.append(imitation.photons(levels))
    return Displaced(points, np.array(electrons, dtype=float), np.array(predicted), frames, exposure_ms)

"""Runs the estimator on measured displacements, to find the systematic error that is left."""

from dataclasses import dataclass, replace

import numpy as np

from qsr_calibration.displaced import Displaced
from qsr_lab.arrays import Array
from qsr_lab.bench.experiment_settings import ReadoutSettings
from qsr_lab.errors import InputError
from qsr_lab.estimation.response import Response
from qsr_lab.extraction.sensor import at_pixels
from qsr_lab.instrument.assembly import assemble_readout
from qsr_lab.instrument.run import Instrument
from qsr_lab.readout.readout import Readout

VALIDATED_RANGE = ((0.03, 0.03, 0.08), (0.16, 0.16, 0.28))


@dataclass(frozen=True, eq=False)
class Validation:
    table: Array
    """(pairs, 3, 3): the set |l|, the measured |l| and its σ."""

    @property
    def fitted_share(self) -> float:
        return float(np.isfinite(self.table[:, 1, 0]).mean())

    @property
    def systematic(self) -> Array:
        """The RMS error beyond shot noise, plus one standard error of that: never less than can be seen."""
        wanted, measured, sigma = self.table[np.isfinite(self.table[:, 1, 0])].transpose(1, 0, 2)
        if not len(wanted):
            return np.full(3, np.inf)
        excess = np.mean((measured - wanted) ** 2 - sigma**2, axis=0)
        return np.sqrt(np.maximum(excess, 0) + np.sqrt(2 * np.mean(sigma**4, axis=0) / len(sigma)))


def readout_name(settings: ReadoutSettings) -> str:
    return settings.pixels + "+centroid" * settings.track_centroid


def validate(instrument: Instrument, response: Response, data: Displaced) -> dict[str, Validation]:
    """For every kind of readout, so that [readout] can change without a new calibration."""
    bench, checks = instrument.bench, {}
    for pixels in ("central", "all"):
        for tracks in (False, True):
            settings = replace(bench.readout, pixels=pixels, track_centroid=tracks)
            try:
                readout = assemble_readout(
                    replace(bench, readout=settings),
                    instrument.state,
                    instrument.hologram,
                    instrument.layout,
                    response,
                )
            except InputError:
                continue
            checks[readout_name(settings)] = Validation(measure_pairs(instrument, readout, data))
    return checks


def measure_pairs(instrument: Instrument, readout: Readout, data: Displaced) -> Array:
    """Adds the frames at r and -r, which follow one another, into a pair. Rows are as in `Validation`."""
    sensor, pixels = instrument.state.sensor, instrument.layout.pixels
    raw = at_pixels(sensor.offset_adu, pixels) + sensor.gain_adu_per_e * data.electrons
    rows = []
    for point, plus, minus in zip(data.points[::2], raw[::2], raw[1::2], strict=True):
        values = data.frames * (readout.values(plus, 0.0) + readout.values(minus, 0.0))
        estimate = readout.estimate_values(values, frames=2 * data.frames)
        rows.append(np.abs([point, estimate[2:5], estimate[5:8]]))
    return np.array(rows)

"""Adds a scan's frames of one source at +l and at -l up to a pair's.

Jitter and the SLM's flicker would add up to a wider pair, so each frame is first fitted as one source.
"""

from dataclasses import replace

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.experiment_settings import SourcesSettings
from qsr_lab.estimation.fits import FIT
from qsr_lab.estimation.result import Estimate
from qsr_lab.instrument.run import Instrument
from qsr_lab.readout.motion import Motion, follows_motion, moving_fit


class SideAdder:
    def __init__(self, instrument: Instrument, by_stage: bool) -> None:
        self.readout, bench = instrument.run_setup().readout, instrument.bench
        estimator, self._single = self.readout.estimator, None
        if follows_motion(estimator):
            alone = replace(bench, sources=SourcesSettings(1), readout=replace(bench.readout, pixels="all"))
            self._single = replace(instrument, bench=alone).readout()
        # Flicker defocuses, which moves each side of a real lz. In an imitation, twin spots cancel that.
        self._undoes_flicker = by_stage and estimator.fits_depth

    def as_pair(self, sides: list[tuple[Array, Array]], exposure_ms: float, number: int) -> Estimate:
        """Each side is its set place, and its frames' gathered pixels."""
        readout, motion = self.readout, Motion()
        values = [readout.values(pixels, exposure_ms) for _, raw in sides for pixels in raw]
        total = np.sum(values, axis=0)
        if single := self._single:
            for place, raw in sides:
                fits = np.array([single.fit(single.values(pixels, exposure_ms)) for pixels in raw])
                fits = fits.view(FIT)[:, 0]
                if self._undoes_flicker:
                    total[: len(readout.estimator.pixels)] -= self._flicker(fits)
                    fits["depth"] = fits["sigma_depth"] = 0
                fits["light"] -= place
                motion.add_fits(fits, readout.estimator)
        return readout.described(moving_fit(readout, total, len(values), motion), total, number, (0.0, 0.0))

    def _flicker(self, fits: Array) -> Array:
        """What the SLM's changing depth added to these frames' values."""
        source = self.readout.estimator.response.source
        added = [fit["flux"] * (source(fit["light"], fit["depth"]) - source(fit["light"])) for fit in fits]
        return np.nansum(added, axis=0)

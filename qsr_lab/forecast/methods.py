"""The ways to measure on a bench: each design that it can show, with each readout."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from qsr_lab.arrays import Array, Progress, Vector, no_progress
from qsr_lab.bench.experiment_settings import HologramSettings
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import BenchState
from qsr_lab.designs import built_in, design_of
from qsr_lab.errors import InputError
from qsr_lab.estimation.bound import expected_signal, sigma_bound, sources_of
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.instrument.assembly import assemble_readout
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.run import Instrument
from qsr_lab.optics.hologram import Hologram

PLAIN_CAMERA = "direct"
"""The design that stands for a camera with no SLM, to which the others are compared."""
DIRECT = "direct imaging"
"""Its name in a budget."""
MOST_TUNED_PHOTONS = 3e6
"""More would saturate a tuned design's frame."""
_FILL = 0.8
"""Of full scale, that the brightest pixel may reach."""


@dataclass(frozen=True, eq=False)
class Method:
    """One way to measure on a bench."""

    design: str
    pixels: str
    estimator: Estimator
    instrument: Instrument

    def variance(self, l: Vector, photons: float, background_e: float = 0.0) -> Array:
        """The bound on lx, ly and lz for a frame of this many incident photons."""
        return sigma_bound(self.estimator, l, photons, background_e) ** 2

    def detected_share(self, l: Vector) -> float:
        return float(expected_signal(self.estimator, l).sum())

    def photon_limit(self, l: Vector) -> float:
        """The most incident photons in a frame that leave the pixels read clear of saturation."""
        return float(_FILL * self.instrument.state.sensor.full_scale_e / self.pixel_shares(l).max())

    def pixel_shares(self, l: Vector) -> Array:
        return self.instrument.response.pair(
            *sources_of(self.estimator, l), self.estimator.scene.typical_ratio
        )

    def photons_for(self, l: Vector, sigma: Array, background_per_photon: float = 0.0) -> tuple[float, float]:
        """The incident photons that bring each axis to its `sigma`, and how many frames must share them.

        An axis whose `sigma` is NaN does not count.
        """
        limit = self.photon_limit(l)

        def shortfall(photons: float) -> float:
            return float(np.nanmax(self.variance(l, photons, background_per_photon * photons) / sigma**2))

        if (frames := shortfall(limit)) >= 1:
            return limit * frames, math.ceil(frames) if math.isfinite(frames) else math.inf
        if shortfall(1.0) <= 1:
            return 1.0, 1
        return math.exp(
            brentq(lambda log: math.log(shortfall(math.exp(log))), 0, math.log(limit), xtol=1e-3)
        ), 1


def methods_for(bench: Bench, state: BenchState, hologram: Hologram | None = None) -> list[Method]:
    """One for each readout that the bench's design allows."""
    instrument, name = (
        Instrument(bench, state, hologram or plan_hologram(bench, state)),
        bench.hologram.design,
    )
    methods = []
    for pixels in ("central", "all") if design_of(bench).has_centers else ("all",):
        variant = replace(bench, readout=replace(bench.readout, pixels=pixels))  # type: ignore[arg-type]
        try:
            readout = assemble_readout(
                variant, state, instrument.hologram, instrument.layout, instrument.response
            )
        except InputError:
            if pixels in ("all", bench.readout.pixels):
                raise
            continue
        methods.append(
            Method(DIRECT if name == PLAIN_CAMERA else name, pixels, readout.estimator, instrument)
        )
    return methods


def own_method(bench: Bench, state: BenchState) -> Method:
    """The one that the bench file asks for."""
    return methods_for(bench, state)[-1 if bench.readout.pixels == "all" else 0]


def rival_methods(
    bench: Bench, state: BenchState, name: str, l: Vector, photons: float, progress: Progress = no_progress
) -> list[Method]:
    """Of another design on the same optics, if it fits them."""
    bench = replace(bench, hologram=HologramSettings(name, focus_channel=bench.hologram.focus_channel))
    tuning = built_in(name).tuning
    if name == PLAIN_CAMERA:
        state = replace(state, system=state.system.lossless())
    try:
        if tuning is None:
            return methods_for(bench, state)
        if tuning.sketch is None or not state.system.modulator.sets_phase:
            return []
        return methods_for(
            bench, state, tuning.sketch(bench, state, l, min(photons, MOST_TUNED_PHOTONS), progress)
        )
    except InputError:
        return []

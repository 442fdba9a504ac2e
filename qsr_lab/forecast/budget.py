"""Where a bench's photons go, and the precision that each design would give."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from qsr_lab.arrays import Array, Progress, Vector, no_progress
from qsr_lab.bench.experiment_settings import HologramSettings
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import BenchState
from qsr_lab.designs import built_in, design_names, design_of
from qsr_lab.errors import InputError
from qsr_lab.estimation.bound import expected_signal, sigma_bound, sources_of
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.fisher import QFI
from qsr_lab.forecast.wording import budget_text
from qsr_lab.instrument.assembly import assemble_readout
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.run import Instrument
from qsr_lab.instrument.scene import LIMITS
from qsr_lab.optics.hologram import Hologram

DIRECT = "direct imaging"
_PLAIN_CAMERA = "direct"
"""The design that stands for a camera with no SLM, to which the others are compared."""
_SKETCH_PHOTONS = 3e6
_FILL = 0.8
"""Of full scale, that the brightest pixel may reach."""


@dataclass(frozen=True, eq=False)
class Method:
    """One way to measure on a bench."""

    design: str
    pixels: str
    estimator: Estimator
    instrument: Instrument

    def variance(self, l: Vector, photons: float) -> Array:
        """The bound on lx, ly and lz for a frame of this many incident photons."""
        return sigma_bound(self.estimator, l, photons) ** 2

    def detected_share(self, l: Vector) -> float:
        return float(expected_signal(self.estimator, l).sum())

    def photon_limit(self, l: Vector) -> float:
        """The most incident photons in a frame that leave the pixels read clear of saturation."""
        return float(_FILL * self.instrument.state.sensor.full_scale_e / self.pixel_shares(l).max())

    def pixel_shares(self, l: Vector) -> Array:
        return self.instrument.response.pair(
            *sources_of(self.estimator, l), self.estimator.scene.typical_ratio
        )

    def photons_for(self, l: Vector, sigma: Array) -> tuple[float, float]:
        """The incident photons that bring every axis to its `sigma`, and how many frames must share them."""
        limit = self.photon_limit(l)

        def shortfall(photons: float) -> float:
            return float((self.variance(l, photons) / sigma**2).max())

        if (frames := shortfall(limit)) >= 1:
            return limit * frames, math.ceil(frames) if math.isfinite(frames) else math.inf
        if shortfall(1.0) <= 1:
            return 1.0, 1
        return math.exp(
            brentq(lambda log: math.log(shortfall(math.exp(log))), 0, math.log(limit), xtol=1e-3)
        ), 1


@dataclass(frozen=True)
class Option:
    """Triples are for x, y and z. They are Cramér-Rao bounds: systematic error comes on top."""

    design: str
    pixels: str
    photons_per_frame: float
    """Incident; less than the bench's where that would saturate."""
    detected_share: float
    sigma: Vector
    variance_over_qcrb_incident: Vector
    variance_over_qcrb_detected: Vector
    photons_needed: float
    """Incident, for the wanted precision."""
    frames_needed: float
    exposure_needed_ms: float
    """Of all those frames together; NaN if the photon rate is not known."""


@dataclass(frozen=True)
class Budget:
    l: Vector
    wanted_sigma: Vector
    photons_per_frame: float
    qcrb: Vector
    """Variance per photon."""
    light: dict[str, float]
    """Shares of the incident photons, for the bench's own design."""
    current: Option
    best: Option
    options: tuple[Option, ...]
    sources: int = 2
    """With one source, `l` is its place, and the precisions are of that."""

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(budget_text(self))


def check_in_range(l: Vector) -> None:
    if not (np.abs(l) <= LIMITS).all():
        raise InputError(f"l = {list(l)} is beyond what a readout covers. Keep |l| within {list(LIMITS)}.")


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
            Method(DIRECT if name == _PLAIN_CAMERA else name, pixels, readout.estimator, instrument)
        )
    return methods


def rival_methods(
    bench: Bench, state: BenchState, name: str, l: Vector, photons: float, progress: Progress = no_progress
) -> list[Method]:
    """Of another design on the same optics, if it fits them."""
    bench = replace(bench, hologram=HologramSettings(name, focus_channel=bench.hologram.focus_channel))
    tuning = built_in(name).tuning
    if name == _PLAIN_CAMERA:
        state = replace(state, system=state.system.lossless())
    try:
        if tuning is None:
            return methods_for(bench, state)
        if tuning.sketch is None or state.system.is_plate:
            return []
        return methods_for(
            bench, state, tuning.sketch(bench, state, l, min(photons, _SKETCH_PHOTONS), progress)
        )
    except InputError:
        return []


def make_budget(
    bench: Bench,
    state: BenchState,
    l: Vector,
    wanted_sigma: Vector,
    photons_per_frame: float,
    photons_per_ms: float,
    progress: Progress = no_progress,
) -> Budget:
    own, methods = methods_for(bench, state), list[Method]()
    # The paper's design comes first, and the plain camera last.
    names = sorted({*design_names(), bench.hologram.design}, reverse=True)
    for done, name in enumerate(names):
        progress("Comparing designs", done / len(names))
        is_own = name == bench.hologram.design
        methods += own if is_own else rival_methods(bench, state, name, l, photons_per_frame, progress)
    options = [_option(method, l, wanted_sigma, photons_per_frame, photons_per_ms) for method in methods]
    current = own[-1] if bench.readout.pixels == "all" else own[0]
    best, light = min(options, key=lambda option: option.photons_needed), _light(current, l)
    return Budget(
        l,
        wanted_sigma,
        photons_per_frame,
        _triple(1 / QFI),
        light,
        options[methods.index(current)],
        best,
        tuple(options),
        bench.sources.count,
    )


def _option(method: Method, l: Vector, wanted_sigma: Vector, photons: float, photons_per_ms: float) -> Option:
    photons = min(photons, method.photon_limit(l))
    variance, share = method.variance(l, photons), method.detected_share(l)
    needed, frames = method.photons_for(l, np.array(wanted_sigma))
    return Option(
        method.design,
        method.pixels,
        photons,
        share,
        sigma=_triple(np.sqrt(variance)),
        variance_over_qcrb_incident=_triple(variance * QFI * photons),
        variance_over_qcrb_detected=_triple(variance * QFI * photons * share),
        photons_needed=needed,
        frames_needed=frames,
        exposure_needed_ms=needed / photons_per_ms,
    )


def _light(method: Method, l: Vector) -> dict[str, float]:
    system, layout, levels = (
        method.instrument.state.system,
        method.instrument.layout,
        method.instrument.levels,
    )
    pixels = method.pixel_shares(l)
    zero_order = system.photons(levels, [np.rint(system.geometry.origin) + layout.offsets]).sum()
    # Without a carrier, the spot is the zero order.
    zero_order *= method.instrument.hologram.carriers.any()
    central, spots = pixels[np.concatenate(layout.central())].sum(), pixels[layout.spot_index].sum()
    absorbed = 1 - (np.abs(system.pupil_field(levels)) ** 2).sum() if system.is_plate else 0.0
    return {
        "central pixels": float(central),
        "rest of the spots": float(spots - central),
        "zero order": float(zero_order),
        "absorbed": float(absorbed),
        "mixing products and tails": float(1 - spots - zero_order - absorbed),
    }


def _triple(values: Array) -> Vector:
    x, y, z = values.tolist()
    return x, y, z

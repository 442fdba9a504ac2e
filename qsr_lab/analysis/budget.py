"""Where a bench's photons go, and the precision that each design would give."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from qsr_lab.arrays import Array, Progress, Vector, no_progress
from qsr_lab.bench.experiment_settings import HologramSettings
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import BenchState
from qsr_lab.errors import InputError
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.fisher import QFI
from qsr_lab.instrument.assembly import assemble_readout
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.instrument.response import LIMITS
from qsr_lab.instrument.run import Instrument
from qsr_lab.optics.diffraction import Patch
from qsr_lab.optics.hologram import Hologram
from qsr_lab.planning.mask_bound import Conditions

DIRECT = "direct imaging"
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
        return self.estimator.sigma_bound(l, photons) ** 2

    def detected_share(self, l: Vector) -> float:
        return float(self.estimator.response.pair(l)[self.estimator.fitted].sum())

    def photon_limit(self, l: Vector) -> float:
        """The most incident photons in a frame that leave the pixels read clear of saturation."""
        instrument = self.instrument
        return float(_FILL * instrument.state.sensor.full_scale_e / instrument.response.pair(l).max())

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


def check_in_range(l: Vector) -> None:
    if not (np.abs(l) <= LIMITS).all():
        raise InputError(f"l = {list(l)} is beyond what a readout covers. Keep |l| within {list(LIMITS)}.")


def mask_conditions(bench: Bench, state: BenchState, photons: float) -> Conditions:
    sensor = state.sensor
    variance = np.mean(np.square(sensor.read_noise_e)) + sensor.rounding_variance_e2
    return Conditions(
        photons,
        state.system.geometry.camera_px_per_unit,
        float(variance),
        sensor.excess_noise_factor,
        bench.readout.track_centroid,
    )


def methods_for(bench: Bench, state: BenchState, design: str, mask: Array | None = None) -> list[Method]:
    """One for each readout that the design allows. The bench's own design keeps its modes and carriers."""
    is_own = design == bench.hologram.design
    kind = "mask" if design == DIRECT else design
    bench = bench if is_own else replace(bench, hologram=HologramSettings(kind))  # type: ignore[arg-type]
    if design == DIRECT:
        # A plain camera has no carrier, and no SLM to lose light in.
        system = replace(state.system, aberration={}, flatness=None, unmodulated=0j, is_plate=False)
        state = replace(state, system=system)
        hologram = Hologram(carriers=np.zeros((1, 2)), tilt=np.zeros(2), mask=np.zeros((16, 16)))
    else:
        hologram = plan_hologram(bench, state, mask)
    instrument = Instrument(bench, state, hologram)
    methods = []
    for pixels in ("all",) if kind == "mask" else ("central", "all"):
        variant = replace(bench, readout=replace(bench.readout, pixels=pixels))  # type: ignore[arg-type]
        readout = assemble_readout(variant, state, hologram, instrument.layout, instrument.response)
        methods.append(Method(design, pixels, readout.estimator, instrument))
    return methods


def make_budget(
    bench: Bench,
    state: BenchState,
    l: Vector,
    mask: Array | None,
    wanted_sigma: Vector,
    photons_per_frame: float,
    photons_per_ms: float,
    progress: Progress = no_progress,
) -> Budget:
    methods: list[Method] = []
    designs = ["zernike", "signed", *["mask"] * (mask is not None), DIRECT]
    for done, design in enumerate(designs):
        progress("Comparing designs", done / len(designs))
        try:
            methods += methods_for(bench, state, design, mask if design == "mask" else None)
        except InputError:
            # Another design may not fit this sensor; the bench's own must.
            if design == bench.hologram.design:
                raise
    options = [_option(method, l, wanted_sigma, photons_per_frame, photons_per_ms) for method in methods]
    own = [index for index, method in enumerate(methods) if method.design == bench.hologram.design]
    index = own[-1] if bench.readout.pixels == "all" else own[0]
    best = min(options, key=lambda option: option.photons_needed)
    light = _light(methods[index].instrument, l)
    return Budget(
        l, wanted_sigma, photons_per_frame, _triple(1 / QFI), light, options[index], best, tuple(options)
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


def _light(instrument: Instrument, l: Vector) -> dict[str, float]:
    system, layout = instrument.state.system, instrument.layout
    pixels, field = instrument.response.pair(l), system.pupil_field(instrument.levels)
    zero_order = Patch(system.geometry, np.rint(system.geometry.origin) + layout.offsets).photons(field).sum()
    central, spots = pixels[np.concatenate(layout.central())].sum(), pixels[layout.spot_index].sum()
    absorbed = 1 - (np.abs(field) ** 2).sum() if system.is_plate else 0.0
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

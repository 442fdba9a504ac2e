"""What one way of measuring would give."""

from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array, Vector
from qsr_lab.forecast.methods import Method

CLEAR_OF_ZERO = 8
"""In σ. From here on, dim frames on simulated benches scatter within about a fifth of the bound."""


@dataclass(frozen=True)
class Exposure:
    """The light in one frame."""

    photons: float
    """That reach the SLM."""
    photons_per_ms: float
    """NaN if the rate is not known."""
    background_e: float
    """In each pixel."""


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
    """These two are NaN on an axis that is held at 0."""
    photons_needed: float
    """Incident, for the wanted precision, in frames as long as can be."""
    frames_needed: float
    exposure_needed_ms: float
    """Of all those frames together; NaN if the photon rate is not known."""
    photons_needed_as_exposed: float
    """The same in frames of `photons_per_frame`. Designs are ranked by this."""
    is_sigma_reached: bool = True
    """False if a pair's l is so few σ from 0, on an axis that counts, that frames scatter otherwise."""


def option_for(
    method: Method, l: Vector, wanted_sigma: Array, qcrb: Array, exposure: Exposure, is_pair: bool
) -> Option:
    """`wanted_sigma` is NaN on the axes that do not count."""
    photons, background = (
        min(exposure.photons, method.photon_limit(l)),
        exposure.background_e / exposure.photons,
    )
    variance, share = method.variance(l, photons, background * photons), method.detected_share(l)
    needed, frames = method.photons_for(l, wanted_sigma, background)
    over_qcrb = variance * photons / np.where(qcrb > 0, qcrb, np.nan)
    is_near_zero = np.abs(l) < CLEAR_OF_ZERO * np.sqrt(variance)
    return Option(
        method.design,
        method.pixels,
        photons,
        share,
        sigma=as_vector(np.sqrt(variance)),
        variance_over_qcrb_incident=as_vector(over_qcrb),
        variance_over_qcrb_detected=as_vector(over_qcrb * share),
        photons_needed=needed,
        frames_needed=frames,
        exposure_needed_ms=needed / exposure.photons_per_ms,
        photons_needed_as_exposed=photons * float(np.nanmax(variance / wanted_sigma**2)),
        is_sigma_reached=not (is_pair and is_near_zero[np.isfinite(wanted_sigma)].any()),
    )


def as_vector(values: Array) -> Vector:
    x, y, z = values.tolist()
    return x, y, z

"""One row of the standard figure's table."""

from typing import NamedTuple

from qsr_lab.arrays import Vector

SOUND = ("ok", "sign_unsure", "uncalibrated")
"""The statuses that leave no doubt of a repeat's |l|, beyond what the figure's caption says."""


class PrecisionPoint(NamedTuple):
    """One design, exposure and separation. l is in λ/NA or nλ/NA², and variances in its square."""

    design: str
    axis: str
    set_l: float
    exposure_ms: float
    """Of one repeat: the frames at +l and -l together."""
    photons: float
    """What a plain camera detects in that exposure: all that reach the SLM, times the quantum efficiency."""
    bias: float
    """The mean of the estimates of |l|, less `set_l`."""
    sigma_bias: float
    mse: float
    """Their mean squared error."""
    sigma_mse: float
    qcrb: float
    """The least variance for one such photon, with any measurement."""
    crb: float
    """With this design and this camera, which is read twice, if the other axes of l are known."""
    direct_crb: float
    """With a plain camera that has no noise and pixels as fine as need be."""
    repeats: int
    """How many gave an estimate."""
    jitter: float
    """The RMS change of l by motion between the two frames, which was taken out."""
    is_counted: bool
    """Whether `photons` was set by a plain image. If not, it rests on the design's modelled efficiency."""
    status: str
    """The commonest flaw, if over a tenth of the repeats have one; else their commonest status."""

    @property
    def is_doubtful(self) -> bool:
        return self.status not in SOUND


class Provenance(NamedTuple):
    by_stage: bool
    is_simulated: bool
    is_trusted: bool
    """Whether the bench is calibrated, or needs no calibration."""
    unit_nm: Vector | None
    largest_l: float
    """That the scan is to reach."""

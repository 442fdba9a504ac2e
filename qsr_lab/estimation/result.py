"""What the estimator returns."""

import math
from typing import Any, NamedTuple

from qsr_lab.estimation.wording import estimate_text

NAN = math.nan

ADVICE = {
    "no_light": "No light in the spots. Check the source, the shutter and the SLM.",
    "low_light": "Too few photons to measure every axis. The others hold. Lengthen the exposure, or state "
    "axes in [sources].",
    "saturated": "A pixel that is read is saturated. Shorten the exposure.",
    "bad_pixel": "A pixel that is read has no value. List it in camera.bad_pixels.",
    "out_of_range": "The pair is wider, or further off the axis, than the readout covers. Centre it with "
    "`qsr align`; if the bench is new or has moved, run `qsr calibrate`.",
    "poor_fit": "The frame does not fit the response. Centre the pair, or run `qsr calibrate`.",
    "sign_unsure": "The sizes hold, but a sign is not settled. Collect more light, "
    "or add channels that show it.",
    "ratio_unsure": "The data do not fix the brightness ratio, so the intervals are wide. "
    "State it in [sources].",
    "uncalibrated": "These numbers rest on nominal values. Run `qsr calibrate`.",
    "frames_disagree": "The frames differ by more than their noise, so this is their average. "
    "Analyse parts of the run.",
    "off_centre": "The sources are off the axis. Centre them, or set track_centroid = true. "
    "If they are centred, run `qsr calibrate --quick`.",
    "out_of_focus": "The sources' midpoint is out of focus. Refocus, or set track_focus and focus_channel.",
    "ratio_changed": "The sources' brightness is not as stated. Unblock the dimmer one, "
    'or set brightness_ratio = "fit".',
    "two_sources": "The light is wider than one source's. Turn the other off, or set count = 2 in [sources].",
    "pupil_moved": "The beam has moved on the SLM, or its wavefront has changed a lot. "
    "Run `qsr calibrate --quick`.",
    "realigned": "A mirror or the camera has moved. Run `qsr calibrate`.",
    "aberrated": "The wavefront has changed. Run `qsr calibrate --quick`.",
    "spectrum_changed": "The light's bandwidth differs from the calibrated one. "
    "State bandwidth_nm in [optics].",
    "slm_changed": "The SLM's phase range has changed. Let it warm up, then run `qsr calibrate`.",
    "size_changed": "Each source is wider or narrower than stated, or fast vibration blurs it. "
    'State size in [sources], set size = "fit", or give a reference run of one source.',
    "vibration": "The sources move within an exposure, which reads as separation. Damp the vibration, "
    "shorten the exposure, or give a reference run of one source with the present vibration.",
    "coherent": "The two sources interfere. Use independent sources, or make their paths differ by more than "
    "the coherence length.",
    "further_source": "There is light from a further source. Block it, or choose a pair that lies alone.",
    "other_axis": "The pair is separated along an axis that [sources] rules out. Turn the pair, or add that "
    "axis to axes. Fast vibration looks the same, unless you give a reference run.",
    "unexplained": "The frames do not fit the response, and no single cause clearly explains that. Check the "
    "sources against [sources] before you realign anything.",
    "repeated_frame": "The camera gave the same frame again, so it is no new measurement. Check its trigger "
    "and buffer settings.",
    "shifted_bits": "The camera's values are shifted to the top of their word, unlike in the calibration. "
    "Restore its pixel format, or run `qsr calibrate`.",
    "camera_changed": "The camera's noise is not as calibrated. Restore its gain and mode, "
    "or run `qsr calibrate`.",
}
"""For every status but "ok"."""


class Estimate(NamedTuple):
    """The half separation l in one frame. Lateral unit λ/NA, axial unit nλ/NA²; NaN where unknown."""

    frame: int
    status: str
    lx: float
    ly: float
    lz: float
    sigma_lx: float
    sigma_ly: float
    sigma_lz: float
    lx_low: float
    """`*_low` to `*_high` is the 95% interval."""
    ly_low: float
    lz_low: float
    lx_high: float
    ly_high: float
    lz_high: float
    cx: float
    """The lateral centroid, when tracked."""
    cy: float
    sigma_cx: float
    sigma_cy: float
    photons: float
    """Detected photons in the fitted values, without background."""
    background_e: float
    """Per pixel."""
    misfit: float
    """Disagreement between frame and response; above 1 the status is "poor_fit"."""
    signs: str = ""
    """For the signed design, one of "+", "-" or "?" (not settled) for each axis."""
    counts: tuple[float, ...] = ()
    """Photoelectrons in each channel's central pixels."""
    separation_x_nm: float = NAN
    """The full separation 2l, given a numerical aperture."""
    separation_y_nm: float = NAN
    separation_z_nm: float = NAN
    sigma_separation_x_nm: float = NAN
    sigma_separation_y_nm: float = NAN
    sigma_separation_z_nm: float = NAN
    timestamp_s: float = NAN
    """Since the start of the run."""
    lost_frames: int = 0
    """Since the start of the run."""
    power_w: float = NAN
    cz: float = NAN
    """The axial centroid, when tracked."""
    sigma_cz: float = NAN
    brightness_ratio: float = NAN
    """The source at -l over the one at +l."""
    sigma_brightness_ratio: float = NAN
    systematic_lx: float = NAN
    """The standard uncertainty at this l that is not noise. The intervals include it."""
    systematic_ly: float = NAN
    systematic_lz: float = NAN
    systematic_separation_x_nm: float = NAN
    systematic_separation_y_nm: float = NAN
    systematic_separation_z_nm: float = NAN
    size: float = NAN
    """The lateral RMS extent of each source, stated or fitted."""
    sigma_size: float = NAN
    time: str = ""
    """When the frame was taken: UTC, in ISO 8601."""

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(estimate_text(self, advice(self)))

    def as_dict(self) -> dict[str, Any]:
        """Ready for JSON: None stands for a number that does not exist."""
        record = {name: _finite(value) for name, value in zip(self._fields, self, strict=True)}
        record["counts"] = [_finite(count) for count in self.counts]
        return record


def advice(estimate: Estimate) -> str:
    """The cause and the remedy of any status but "ok"."""
    return ADVICE.get(estimate.status, "")


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value

"""What the estimator returns."""

import math
from typing import Any, NamedTuple

NAN = math.nan

STATUSES = (
    "ok",
    "no_light",
    "low_light",
    "saturated",
    "bad_pixel",
    "out_of_range",
    "poor_fit",
    "sign_unsure",
    "uncalibrated",
)
"""Numbers come with "ok", "sign_unsure" and "uncalibrated"; with any other status they are NaN."""

OK, NO_LIGHT, LOW_LIGHT, SATURATED, BAD_PIXEL, OUT_OF_RANGE, POOR_FIT, SIGN_UNSURE, UNCALIBRATED = range(9)

ADVICE = {
    "no_light": "No light in the spots. Check the source, the shutter and the SLM.",
    "low_light": "Too few photons to bound l. Lengthen the exposure.",
    "saturated": "A pixel that is read is saturated. Shorten the exposure.",
    "bad_pixel": "A pixel that is read has no value. List it in camera.bad_pixels.",
    "out_of_range": "The pair is wider, or further off the axis, than the readout covers.",
    "poor_fit": "The frame does not fit the response. Centre the pair, or run `qsr calibrate`.",
    "sign_unsure": "The sizes hold, but the data do not settle a sign. Collect more light.",
    "uncalibrated": "These numbers rest on nominal values. Run `qsr calibrate`.",
}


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

    def as_dict(self) -> dict[str, Any]:
        """Ready for JSON: None stands for a number that does not exist."""
        record = {name: _finite(value) for name, value in zip(self._fields, self, strict=True)}
        record["counts"] = [_finite(count) for count in self.counts]
        return record


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value

"""What to move, and which way."""

import math
from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.settings import Bench
from qsr_lab.live.align.patterns import Region
from qsr_lab.live.align.survey import Beam, Survey
from qsr_lab.optics.geometry import Geometry

NO_LIGHT = (
    "No light on the camera. Turn on one source, open the shutter, bring the spot onto the sensor, "
    "and set the exposure."
)
_HIDDEN = "This hologram hides the zero order. Show blank to check the spot's place."
_LEAST_SPILL = 0.015


@dataclass(frozen=True)
class Adviser:
    """The aim is what calibration can start from or, once it has run, the bench as it was calibrated."""

    bench: Bench
    geometry: Geometry
    regions: list[Region]
    is_calibrated: bool

    def on_spot(self, zero_order: Array, is_rough: bool = False) -> list[str]:
        """The place is rough if it follows from a hologram's spot, whose light may lie to one side."""
        move, camera = self.geometry.origin - zero_order, self.bench.camera
        tolerance_px = (
            0.25 if self.is_calibrated and not is_rough else 2.0
        ) * self.geometry.camera_px_per_unit
        if np.linalg.norm(move) <= tolerance_px:
            return [_HIDDEN] if is_rough and self.is_calibrated else []
        ways = _ways(move, ("up", "down"), ("left", "right"), camera.pitch_um * camera.binning)
        return [f"Move the spot {ways} in the picture: slide the camera, or tilt the SLM."]

    def on_spill(self, region: int, shares: dict[str, float]) -> list[str]:
        """`shares` is the light that the outline sends to each side's spot."""
        excess = np.array([shares["+y"] - shares["-y"], shares["+x"] - shares["-x"]])
        names = (("lower rows", "higher rows"), ("lower columns", "higher columns"))
        ways = [
            pair[int(spill < 0)]
            for spill, pair in zip(excess, names, strict=True)
            if abs(spill) > max(_LEAST_SPILL, 0.3 * abs(excess).max())
        ]
        name = self.regions[region].name
        return [f"Light spills over the outline: move the {name} to {' and '.join(ways)}."] if ways else []

    def on_survey(self, survey: Survey) -> list[str]:
        if survey.is_saturated:
            return ["The spot saturates at the shortest exposure. Dim the source, then survey again."]
        if survey.zero_order is None:
            return ["The survey saw no light. Run it again once there is a spot."]
        if not survey.beams:
            return ["The spot is too near the sensor's edge for gratings. Centre it, then survey again."]
        advice = [line for region, beam in enumerate(survey.beams) for line in self._on_beam(region, beam)]
        first, last = survey.beams[0], survey.beams[-1]
        advice += self._on_optics(last, first.radius_scale) if first and last else []
        return advice and [*advice, "Then survey again."]

    def _on_beam(self, index: int, beam: Beam | None) -> list[str]:
        name, radius_px = self.regions[index].name, self.geometry.pupil_radius_px
        how = "turn the return mirror" if index else "steer it, or slide the SLM"
        if beam is None:
            return [
                f"Gratings do not move the {name}. Focus the spot. Check that the beam lands on the panel, "
                "that the SLM shows the pattern (slm.monitor), and the polariser's axis."
            ]
        advice, tolerance_px = [], max(2.0, 0.015 * radius_px) if self.is_calibrated else 8.0
        if np.linalg.norm(beam.offset_px) > tolerance_px:
            names = ("to lower rows", "to higher rows"), ("to lower columns", "to higher columns")
            ways = _ways(-beam.offset_px, *names, self.bench.slm.pitch_um)
            advice.append(f"Move the {name} on the SLM {ways}: {how}.")
        if beam.efficiency < 0.5:
            advice.append(
                f"A grating diverts only {beam.efficiency:.0%} of the {name}. Turn the polariser to dim the "
                "grating's zero order, and check slm.level_2pi."
            )
        return advice

    def _on_optics(self, beam: Beam, radius_scale: float) -> list[str]:
        """`beam` is that of the last reflection, and `radius_scale` that of the first."""
        optics, advice = self.bench.optics, []
        scale = math.sqrt(abs(np.linalg.det(beam.matrix) / np.linalg.det(self.geometry.matrix)))
        if math.isnan(radius_scale):
            way = "towards" if beam.defocus > 0 else "away from" if beam.defocus < 0 else "to or from"
            return [f"Far from focus. Move the camera {way} the lens until the focus figure peaks."]
        if abs(beam.defocus) > (0.1 if self.is_calibrated else 0.3):
            unit_mm = optics.wavelength_nm * 1e-6 * (optics.focal_length_mm / optics.pupil_radius_mm) ** 2
            advice.append(
                f"Move the camera about {abs(beam.defocus) * unit_mm:.2g} mm "
                f"{'towards' if beam.defocus > 0 else 'away from'} the lens, until the focus figure peaks."
            )
        if not 0.72 < radius_scale < 1.28:
            advice.append(
                f"The beam's radius is about {radius_scale * optics.pupil_radius_mm:.2g} mm, not "
                f"{optics.pupil_radius_mm:g}. {'Close' if radius_scale > 1 else 'Open'} the iris, "
                "or correct pupil_radius_mm."
            )
        if abs(scale - 1) > 0.1:
            advice.append(
                f"Gratings move the spot {scale:.2f} times as far as they should. "
                "Check focal_length_mm, wavelength_nm, binning and both pitches."
            )
        return advice


def on_exposure(peak: float) -> list[str]:
    if peak >= 1:
        return ["Saturated. Shorten the exposure, or dim the source."]
    return ["Dim. Lengthen the exposure."] if peak < 0.05 else []


def _ways(move: Array, rows: tuple[str, str], columns: tuple[str, str], pitch_um: float) -> str:
    """(rows, columns) in words, without a part that is small beside the other."""
    return " and ".join(
        f"{abs(px):.0f} px ({abs(px) * pitch_um / 1e3:.2f} mm) {names[int(px > 0)]}"
        for px, names in zip(move, (rows, columns), strict=True)
        if abs(px) > 0.15 * abs(move).max()
    )

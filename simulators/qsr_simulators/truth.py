"""The bench file's [simulation] section: how the simulated bench really behaves."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from qsr_lab.bench.schema import Between, Index, NonNegative, Positive, parse_table
from qsr_lab.bench.settings import Bench
from qsr_lab.errors import InputError
from qsr_lab.optics.zernike import MAX_NOLL

Coordinate = Annotated[float, Between(-1000, 1000)]
Vector = tuple[Coordinate, Coordinate, Coordinate]
Scale = Annotated[float, Between(0.5, 2)]


@dataclass(frozen=True)
class Truth:
    """Every default is flawless, or what the rest of the bench file states."""

    seed: Annotated[int, Between(0, 2**63)] = 0
    photons_per_ms: Annotated[float, Between(0, 1e15)] = 5e7
    """Reaching the SLM, times the camera's quantum efficiency."""
    pair: Vector = (0.08, 0.05, 0.15)
    centroid: Vector = (0.0, 0.0, 0.0)
    brightness_ratio: NonNegative = 1.0
    """Of the source at -l to the one at +l."""
    swing: Vector = (0.0, 0.0, 0.0)
    """l moves as pair + swing · sin(2π t / swing_period_s)."""
    swing_period_s: Positive = 4.0
    centroid_drift_per_s: Vector = (0.0, 0.0, 0.0)

    aberration_rad: dict[str, float] = field(default_factory=dict)
    """RMS of each Noll mode, like { Z5 = 0.3 }."""
    pupil_offset_px: tuple[Coordinate, Coordinate] = (0.0, 0.0)
    pupil_radius_scale: Scale = 1.0
    edge_intensity: Annotated[float, Between(1e-3, 1)] = 1.0
    """Of a Gaussian beam at the pupil's edge, relative to its centre."""
    focal_length_scale: Scale = 1.0

    phase_range_pi: Annotated[float, Between(0, 10)] | None = None
    """The phase of the top grey level, over π."""
    phase_exponent: Annotated[float, Between(0.2, 5)] = 1.0
    unmodulated_power: Annotated[float, Between(0, 1)] = 0.0
    lag_ms: NonNegative = 0.0

    camera_shift_px: tuple[Coordinate, Coordinate] = (0.0, 0.0)
    camera_rotation_deg: Annotated[float, Between(-360, 360)] = 0.0
    camera_mirrored: bool = False
    gain_adu_per_e: Positive | None = None
    offset_adu: NonNegative | None = None
    read_noise_e: NonNegative | None = None
    saturation_adu: Annotated[float, Between(1, 65535)] | None = None
    background_e_per_ms: NonNegative = 0.2
    random_hot_pixels: Annotated[int, Between(0, 100_000)] = 0
    hot_pixels: tuple[tuple[Index, Index], ...] = ()
    hot_e_per_ms: NonNegative = 200.0
    shutter: bool = True
    paced: bool = True
    """Whether streaming waits out each exposure, or runs as fast as it can."""

    @property
    def aberration(self) -> dict[int, float]:
        names = {f"Z{j}": j for j in range(1, MAX_NOLL + 1)}
        for name in self.aberration_rad.keys() - names.keys():
            raise InputError(
                f"simulation.aberration_rad has {name!r}. Name Noll modes from Z1 to Z{MAX_NOLL}."
            )
        return {names[name]: rms for name, rms in self.aberration_rad.items()}


def read_truth(bench: Bench) -> Truth:
    return parse_table(Truth, bench.simulation, "simulation", Path())

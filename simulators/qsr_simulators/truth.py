"""The bench file's [simulation] section: how the simulated bench really behaves."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

import numpy as np

from qsr_lab.bench.experiment_settings import source_sizes
from qsr_lab.bench.schema import Between, Index, NonNegative, Positive, parse_table
from qsr_lab.bench.settings import Bench
from qsr_lab.errors import InputError
from qsr_lab.optics.zernike import MAX_NOLL

Coordinate = Annotated[float, Between(-1000, 1000)]
Vector = tuple[Coordinate, Coordinate, Coordinate]
Scale = Annotated[float, Between(0.5, 2)]
Share = Annotated[float, Between(0, 0.5)]
Blur = Annotated[float, Between(0, 5)]
Bandwidth = Annotated[float, Between(0, 100)]
Size = Annotated[float, Between(0, 0.5)]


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
    size: Size = 0.0
    """Each source's RMS extent along x and along y."""
    axial_size: Size = 0.0
    source_shape: Literal["gaussian", "sphere"] = "gaussian"
    calibration_size: Size | None = None
    """None if calibration uses one of the pair. Another source has the same proportions."""
    coherence: Annotated[float, Between(-1, 1)] = 0.0
    """The pair's degree of coherence; negative in antiphase."""
    further_source: Vector = (0.3, -0.2, 0.0)
    """Its place, from the centroid."""
    further_source_share: Annotated[float, Between(0, 1)] = 0.0
    """Of all the light. It is off while calibrating."""
    swing: Vector = (0.0, 0.0, 0.0)
    """l moves as pair + swing · sin(2π t / swing_period_s)."""
    swing_period_s: Positive = 4.0
    centroid_drift_per_s: Vector = (0.0, 0.0, 0.0)
    second_source_in_calibration: bool = False
    """Whether the pair stays on while calibrating, as if the user had forgotten."""
    bandwidth_nm: Bandwidth = 0.0
    calibration_bandwidth_nm: Bandwidth | None = None
    """None if calibration uses one of the pair."""
    spectrum: Literal["flat", "gaussian"] = "flat"
    """The bandwidth is a Gaussian's full width at half maximum."""

    wander: Annotated[float, Between(0, 10)] = 0.0
    """In λ/NA: the farthest that the pointing strays along each axis, or a walk's RMS over one period."""
    wander_period_s: Positive = 60.0
    wander_kind: Literal["sinusoids", "walk"] = "sinusoids"
    jitter: Annotated[float, Between(0, 10)] = 0.0
    """In λ/NA, RMS along each axis, new in each frame."""
    vibration: Vector = (0.0, 0.0, 0.0)
    """The sources move together by this amplitude times sin(2π vibration_hz t), also within an exposure."""
    vibration_hz: Positive = 47.0
    source_noise: Share = 0.0
    """RMS share of the power, new in each frame."""
    source_swing: Share = 0.0
    """The amplitude of a slow sinusoid in the power."""
    source_swing_period_s: Positive = 23.0

    aberration_rad: dict[str, float] = field(default_factory=dict)
    """RMS of each Noll mode, like { Z5 = 0.3 }."""
    pupil_offset_px: tuple[Coordinate, Coordinate] = (0.0, 0.0)
    pupil_radius_scale: Scale = 1.0
    edge_intensity: Annotated[float, Between(1e-3, 1)] = 1.0
    """Of a Gaussian beam at the pupil's edge, relative to its centre."""
    focal_length_scale: Scale = 1.0
    numerical_aperture: Annotated[float, Between(0, 2)] = 0.0
    """Of the objective; 0 is paraxial."""
    emitter: Literal["scalar", "isotropic"] = "scalar"
    calibration_emitter: Literal["scalar", "isotropic"] | None = None
    """None if calibration uses one of the pair."""
    polarisation_deg: Coordinate = 0.0
    panel_tilt_deg: Annotated[float, Between(-45, 45)] = 0.0
    """The angle of incidence, which stretches the beam's footprint."""
    panel_tilt_azimuth_deg: Coordinate = 0.0
    """The direction of that stretch, from x towards y."""
    obscuration: Annotated[float, Between(0, 0.9)] = 0.0
    """The radius of a central stop, in pupil radii."""
    vanes: Annotated[int, Between(0, 16)] = 0
    vane_width: Annotated[float, Between(0, 0.5)] = 0.03
    """In pupil radii."""
    dust_specks: Annotated[int, Between(0, 1000)] = 0
    dust_radius: Annotated[float, Between(0, 0.5)] = 0.04
    """The largest speck's, in pupil radii."""

    second_offset_px: tuple[Coordinate, Coordinate] = (0.0, 0.0)
    """Of the second reflection from its nominal place."""
    distance_scale: Annotated[float, Between(-2, 2)] = 1.0
    """Of the way between the reflections. Negative for an SLM whose phase falls with the grey level."""
    second_figure_rad: dict[str, float] = field(default_factory=dict)
    """RMS of each Noll mode, over two pupil radii round the second reflection."""
    second_region_px: tuple[Positive, Positive] | None = None
    """The rows and columns that pass light at the second reflection; by default its half of the panel."""

    phase_range_pi: Annotated[float, Between(0, 10)] | None = None
    """The phase of the top grey level, over π."""
    phase_exponent: Annotated[float, Between(0.2, 5)] = 1.0
    unmodulated_power: Annotated[float, Between(0, 1)] = 0.0
    unmodulated_phase_rad: Coordinate = 0.0
    unmodulated_from_cover: bool = False
    """Whether that light is the cover glass's reflection, which misses the backplane's curvature."""
    lag_ms: NonNegative = 0.0
    lag_spread_ms: NonNegative = 0.0
    """Each pattern shows after lag_ms and a random share of this, evenly spread."""
    flicker: Annotated[float, Between(0, 0.25)] = 0.0
    """RMS share of the phase."""
    flicker_hz: Positive | None = None
    """A sinusoid, which a long exposure averages. None draws a new value for each frame."""
    crosstalk_px: tuple[Blur, Blur] = (0.0, 0.0)
    """The Gaussian σ that blurs the phase from row to row, and from column to column."""
    phase_range_variation: Share = 0.0
    """The largest departure of the phase range from that at the panel's centre, as a share of it."""
    backplane_rad: Annotated[float, Between(-50, 50)] = 0.0
    """Defocus with some astigmatism, fixed to the panel. RMS over the stated pupil."""

    camera_shift_px: tuple[Coordinate, Coordinate] = (0.0, 0.0)
    camera_rotation_deg: Annotated[float, Between(-360, 360)] = 0.0
    camera_mirrored: bool = False
    gain_adu_per_e: Positive | None = None
    offset_adu: NonNegative | None = None
    read_noise_e: NonNegative | None = None
    saturation_adu: Annotated[float, Between(1, 65535)] | None = None
    background_e_per_ms: NonNegative = 0.2
    excess_noise_factor: Annotated[float, Between(1, 3)] | None = None
    """Above 1 the camera has a gain register: 1.41 for an EMCCD."""
    clock_induced_e: Annotated[float, Between(0, 10)] | None = None
    """Spurious charge in each pixel and frame."""
    dark_e_per_ms: NonNegative = 0.0
    """The median pixel's dark current."""
    dark_spread: Annotated[float, Between(0, 3)] = 0.0
    """The σ of its logarithm from pixel to pixel."""
    random_hot_pixels: Annotated[int, Between(0, 100_000)] = 0
    hot_pixels: tuple[tuple[Index, Index], ...] = ()
    hot_e_per_ms: NonNegative = 200.0
    pixel_gain_spread: Share = 0.0
    read_noise_spread: Annotated[float, Between(0, 2)] = 0.0
    """The σ of its logarithm from pixel to pixel; read_noise_e is then the median."""
    nonlinearity: Annotated[float, Between(-0.4, 0.4)] = 0.0
    """The share by which a full-scale signal reads low. It grows in proportion to the signal."""
    gamma: Annotated[float, Between(0.2, 5)] = 1.0
    glare: Share = 0.0
    """The share of the light that is scattered into a Gaussian veil."""
    glare_width: Annotated[float, Between(2, 1000)] = 10.0
    """The veil's σ, in λf/R."""
    light_reach: Annotated[float, Between(4, 400)] = 30.0
    """In λf/R from the axis, along the camera's rows and columns. Farther out no light is computed."""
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

    def random(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each purpose, so that changing one flaw redraws no other."""
        return np.random.default_rng([self.seed, *purpose.encode()])


def read_truth(bench: Bench) -> Truth:
    optics, sources = bench.optics, bench.sources
    farthest = float(np.linalg.norm(bench.hologram.carriers or [(0, 0)], axis=1).max())
    sizes = source_sizes(sources, optics.unit_nm)
    stated: dict[str, object] = {
        "pair": [
            l * (sources.count == 2 and axis in sources.axes)
            for l, axis in zip(Truth.pair, "xyz", strict=True)
        ],
        "size": sizes.lateral or 0.0,
        "axial_size": sizes.axial,
        "source_shape": "sphere" if sizes.is_sphere else "gaussian",
        "bandwidth_nm": optics.bandwidth_nm,
        "numerical_aperture": optics.numerical_aperture or 0.0,
        "emitter": sources.emitter,
        "polarisation_deg": bench.slm.polarisation_deg,
        "light_reach": min(max(Truth.light_reach, min(bench.pupil_radius_px / 5, 56), farthest + 8), 400),
    }
    if optics.calibration_bandwidth_nm is not None:
        stated["calibration_bandwidth_nm"] = optics.calibration_bandwidth_nm
    if sources.calibration_emitter is not None:
        stated["calibration_emitter"] = sources.calibration_emitter
    if sizes.calibration_lateral != sizes.lateral:
        stated["calibration_size"] = sizes.calibration_lateral
    if sources.brightness_ratio != "fit":
        stated["brightness_ratio"] = sources.brightness_ratio
    return parse_table(Truth, stated | bench.simulation, "simulation", Path())

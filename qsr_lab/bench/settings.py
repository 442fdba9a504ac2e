"""The bench file's keys, types and limits. Paths are absolute once loaded."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from qsr_lab.arrays import Shape
from qsr_lab.bench.schema import Between

BENCH_VERSION = 1

Side = Annotated[int, Between(16, 16384)]
Positive = Annotated[float, Between(1e-6, 1e9)]
NonNegative = Annotated[float, Between(0, 1e9)]
Index = Annotated[int, Between(0, 65536)]


@dataclass(frozen=True)
class OpticsSettings:
    wavelength_nm: Annotated[float, Between(100, 20000)]
    focal_length_mm: Annotated[float, Between(1, 1e5)]
    pupil_radius_mm: Annotated[float, Between(0.01, 100)]
    numerical_aperture: Annotated[float, Between(1e-9, 2)] | None = None
    refractive_index: Annotated[float, Between(1, 4)] = 1.0

    @property
    def unit_nm(self) -> tuple[float, float, float] | None:
        """One unit of l along x, y and z, in the sources' space."""
        if self.numerical_aperture is None:
            return None
        lateral = self.wavelength_nm / self.numerical_aperture
        return lateral, lateral, self.refractive_index * lateral / self.numerical_aperture


@dataclass(frozen=True)
class SlmSettings:
    driver: str
    pitch_um: Annotated[float, Between(0.5, 1000)]
    shape: tuple[Side, Side] | None = None
    bits: Annotated[int, Between(8, 16)] = 8
    modulation: Literal["phase", "plate"] = "phase"
    settle_ms: Annotated[float, Between(0, 60000)] | None = None
    level_2pi: Annotated[float, Between(2, 1e6)] | None = None
    phase_sweep: Path | None = None
    flatness: Path | None = None
    flatness_level_2pi: Annotated[float, Between(2, 1e6)] | None = None
    config: Path | None = None
    device: str | None = None
    properties: dict[str, Any] = field(default_factory=dict)
    monitor: Annotated[int, Between(0, 64)] = 1
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class CameraSettings:
    driver: str
    pitch_um: Annotated[float, Between(0.5, 1000)]
    """Of an unbinned pixel."""
    exposure_ms: Annotated[float, Between(1e-6, 6e5)]
    shape: tuple[Side, Side] | None = None
    """Of the frames delivered, after binning and ROI."""
    binning: Annotated[int, Between(1, 16)] = 1
    roi: tuple[Index, Index, Side, Side] | None = None
    """(first row, first column, rows, columns), in binned pixels."""
    bit_depth: Annotated[int, Between(8, 32)] | None = None
    gain_adu_per_e: Positive | None = None
    offset_adu: NonNegative | None = None
    read_noise_e: NonNegative | None = None
    excess_noise_factor: Annotated[float, Between(1, 3)] = 1.0
    saturation_adu: Positive | None = None
    bad_pixels: tuple[tuple[Index, Index], ...] = ()
    buffer_mb: Annotated[int, Between(1, 65536)] = 128
    config: Path | None = None
    device: str | None = None
    properties: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def frame_shape(self) -> Shape | None:
        """The frames' shape, if the bench file states it."""
        return self.roi[2:] if self.roi else self.shape


@dataclass(frozen=True)
class HologramSettings:
    design: Literal["zernike", "signed", "mask"] = "zernike"
    modes: tuple[int | dict[str, float], ...] | None = None
    carriers: tuple[tuple[float, float], ...] | None = None
    weights: tuple[Positive, ...] | None = None
    mask: Path | None = None


@dataclass(frozen=True)
class ReadoutSettings:
    pixels: Literal["central", "all"] = "central"
    track_centroid: bool = False
    steer: bool = False
    assume_nominal: bool = False


@dataclass(frozen=True)
class PowerMeterSettings:
    driver: str
    """One of "pm100", "simulated" or "module:factory"."""
    address: str | None = None
    backend: str = "@py"
    timeout_s: Annotated[float, Between(0.01, 600)] = 2.0
    interval_s: Annotated[float, Between(0.001, 3600)] = 0.1
    averages: Annotated[int, Between(1, 10000)] = 1
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class StageSettings:
    driver: str
    """One of "esp301", "gcs", "simulated" or "module:factory"."""
    limits_mm: tuple[float, float]
    address: str | None = None
    backend: str = "@py"
    axis: int | str = 1
    """The controller's name for the axis."""
    gcs_unit: Literal["mm", "um"] = "mm"
    timeout_s: Annotated[float, Between(0.01, 3600)] = 30.0
    """For a whole move."""
    mm_per_unit: float | None = None
    """Travel that moves the source by one unit of l; taken from the numerical aperture when absent."""
    options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class StagesSettings:
    x: StageSettings | None = None
    y: StageSettings | None = None
    z: StageSettings | None = None

    def by_axis(self) -> dict[str, StageSettings]:
        return {axis: stage for axis in "xyz" if (stage := getattr(self, axis))}


@dataclass(frozen=True)
class Bench:
    optics: OpticsSettings
    slm: SlmSettings
    camera: CameraSettings
    hologram: HologramSettings = HologramSettings()
    readout: ReadoutSettings = ReadoutSettings()
    power_meter: PowerMeterSettings | None = None
    stage: StagesSettings = StagesSettings()
    simulation: dict[str, Any] = field(default_factory=dict)
    """The simulator's truth. Only the simulator interprets it."""
    version: int = BENCH_VERSION
    path: Path | None = field(default=None, metadata={"key": False})
    text: str = field(default="", metadata={"key": False}, repr=False)
    """The file as written, for recordings."""

    @property
    def is_simulated(self) -> bool:
        return self.slm.driver == self.camera.driver == "simulated"

    @property
    def pupil_radius_px(self) -> float:
        return self.optics.pupil_radius_mm * 1e3 / self.slm.pitch_um

    @property
    def camera_px_per_unit(self) -> float:
        """Camera pixels in λf/R."""
        optics = self.optics
        unit_um = optics.wavelength_nm * 1e-3 * optics.focal_length_mm / optics.pupil_radius_mm
        return unit_um / (self.camera.pitch_um * self.camera.binning)

"""The bench file's sections for devices."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from qsr_lab.arrays import Shape
from qsr_lab.bench.schema import Between, Index, NonNegative, Positive, Side

_SLMSUITE_EXAMPLES = {"slm": "slms.meadowlark:Meadowlark", "camera": "cameras.thorlabs:ThorCam"}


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
    flatness_level_2pi: Annotated[float, Between(0.1, 1e6)] | None = None
    config: Path | None = None
    device: str | None = None
    properties: dict[str, Any] = field(default_factory=dict)
    monitor: str | Annotated[int, Between(0, 64)] = 1
    """The screen's name or number."""
    options: dict[str, Any] = field(default_factory=dict)
    class_name: str | None = field(default=None, metadata={"key": "class"})
    """For slmsuite, as "module:name"."""
    polarisation_deg: Annotated[float, Between(-360, 360)] = 0.0
    """The polariser's axis, from x towards y."""
    reprogram: bool = False
    """Whether slmsuite may change what the SLM stores, such as a Santec's phase table."""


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
    max_exposure_ms: Annotated[float, Between(1e-6, 6e5)] | None = None
    cooling_wait_s: Annotated[float, Between(0, 7200)] = 0.0
    """How long to wait for a cooled sensor to reach its set point."""
    class_name: str | None = field(default=None, metadata={"key": "class"})
    """For slmsuite, as "module:name"."""
    clock_induced_e: Annotated[float, Between(0, 10)] | None = None
    """An EMCCD's spurious charge in each pixel and frame."""

    @property
    def frame_shape(self) -> Shape | None:
        """The frames' shape, if the bench file states it."""
        return self.roi[2:] if self.roi else self.shape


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
    """One of "esp301", "gcs", "micromanager", "simulated" or "module:factory"."""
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
    config: Path | None = None
    device: str | None = None
    properties: dict[str, Any] = field(default_factory=dict)
    tolerance_mm: Annotated[float, Between(1e-7, 10)] = 0.001
    """How far from its target a Micro-Manager stage may come to rest."""


@dataclass(frozen=True)
class StagesSettings:
    x: StageSettings | None = None
    y: StageSettings | None = None
    z: StageSettings | None = None

    def by_axis(self) -> dict[str, StageSettings]:
        return {axis: stage for axis in "xyz" if (stage := getattr(self, axis))}


def device_mistakes(
    slm: SlmSettings, camera: CameraSettings, stages: StagesSettings
) -> list[tuple[bool, str]]:
    """Whether each mistake is made, and what to say about it."""
    mistakes = [
        (
            slm.level_2pi is not None and slm.phase_sweep is not None,
            "level_2pi and phase_sweep both state the phase curve. Keep one of them in [slm].",
        ),
        (
            slm.flatness is not None and slm.flatness_level_2pi is None,
            "A flatness file does not say which of its values means 2π. Add flatness_level_2pi to [slm]: "
            "6.2832 for radians, 1 for waves, 256 for a bitmap that uses all 8 bits, else the vendor's "
            "figure for your wavelength.",
        ),
    ]
    mistakes.append(
        (
            camera.exposure_ms > (camera.max_exposure_ms or math.inf),
            f"camera.exposure_ms = {camera.exposure_ms:g} is above max_exposure_ms. "
            "Shorten it, or raise the maximum if the sensor can take it.",
        )
    )
    for name, device in (("slm", slm), ("camera", camera)):
        mistakes += [
            (
                device.driver == "simulated" and device.shape is None,
                f"A simulated {name} has no size of its own. Add shape = [rows, columns] to [{name}].",
            ),
            _lacks_config(name, device),
            (
                device.driver == "slmsuite" and ":" not in (device.class_name or ""),
                f'The slmsuite driver needs the device\'s class. Write class = "module:Class" in [{name}], '
                f'like "slmsuite.hardware.{_SLMSUITE_EXAMPLES[name]}".',
            ),
            (
                device.class_name is not None and device.driver not in ("slmsuite", "simulated"),
                f'class in [{name}] is for driver = "slmsuite". Use that driver, or remove the key.',
            ),
        ]
    for axis, stage in stages.by_axis().items():
        low, high = stage.limits_mm
        mistakes += [
            (low >= high, f"stage.{axis}.limits_mm must be [lowest, highest]."),
            (stage.mm_per_unit == 0, f"stage.{axis}.mm_per_unit cannot be 0. State the travel for one unit."),
            _lacks_config(f"stage.{axis}", stage),
        ]
    return mistakes


def _lacks_config(section: str, device: SlmSettings | CameraSettings | StageSettings) -> tuple[bool, str]:
    return (
        device.driver == "micromanager" and device.config is None,
        f'The micromanager driver needs your configuration. Add config = "rig.cfg" to [{section}].',
    )

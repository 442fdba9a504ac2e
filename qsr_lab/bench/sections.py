"""The sections of a bench file, together, as plain data. Paths are absolute."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qsr_lab.bench.device_settings import CameraSettings, PowerMeterSettings, SlmSettings, StagesSettings
from qsr_lab.bench.experiment_settings import (
    HologramSettings,
    OpticsSettings,
    ReadoutSettings,
    SourcesSettings,
)

BENCH_VERSION = 1


@dataclass(frozen=True)
class BenchSettings:
    """What a design reads of a `Bench`. That is checked against its design, so a design cannot import it."""

    optics: OpticsSettings
    slm: SlmSettings
    camera: CameraSettings
    hologram: HologramSettings = field(default_factory=HologramSettings)
    readout: ReadoutSettings = field(default_factory=ReadoutSettings)
    power_meter: PowerMeterSettings | None = None
    stage: StagesSettings = field(default_factory=StagesSettings)
    simulation: dict[str, Any] = field(default_factory=dict)
    """The simulator's truth. Only the simulator interprets it."""
    version: int = BENCH_VERSION
    path: Path | None = field(default=None, metadata={"key": False})
    """The bench file. Its calibration lies beside it, and relative paths start from its folder."""
    text: str = field(default="", metadata={"key": False}, repr=False)
    """The settings as TOML, for recordings: the file as written, unless the bench was changed since."""
    sources: SourcesSettings = field(default_factory=SourcesSettings)

    @property
    def is_simulated(self) -> bool:
        """Whether both the SLM and the camera are the simulator's."""
        return self.slm.driver == self.camera.driver == "simulated"

    @property
    def pupil_radius_px(self) -> float:
        """The pupil's radius in SLM pixels."""
        return self.optics.pupil_radius_mm * 1e3 / self.slm.pitch_um

    @property
    def camera_px_per_unit(self) -> float:
        """Camera pixels in λf/R."""
        optics = self.optics
        unit_um = optics.wavelength_nm * 1e-3 * optics.focal_length_mm / optics.pupil_radius_mm
        return unit_um / (self.camera.pitch_um * self.camera.binning)

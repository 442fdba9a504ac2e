"""A bench: the sections of its file, together. Paths are absolute once loaded."""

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
    sources: SourcesSettings = SourcesSettings()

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

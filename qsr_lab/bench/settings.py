"""A bench: the sections of its file, together. Paths are absolute once loaded."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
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
    """The settings of a bench, with one attribute for each section of its file.

    Get one from `load_bench`, `demo_bench` or `Bench.from_dict`, and change it with `replace`.
    Each setting carries its unit in its name, as in `bench.camera.exposure_ms`.
    """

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

    @staticmethod
    def from_dict(sections: Mapping[str, Any], path: str | PathLike[str] | None = None) -> "Bench":
        """Make a bench without a file. It is checked as a file is.

        Args:
            sections: What a bench file would hold, like `{"optics": {"wavelength_nm": 633, ...}, ...}`.
            path: Where its file would be, which decides where its calibration is kept and where relative
                paths start. Without it they start in the working folder. Nothing is written.

        Returns:
            The bench.

        Raises:
            InputError: A key is unknown or missing, or a value is wrong.
        """
        from qsr_lab.bench.loading import bench_from_sections

        return bench_from_sections(sections, None if path is None else Path(path).resolve())

    def replace(self, **sections: Any) -> "Bench":
        """A copy with some settings changed, checked as a file is. It keeps the path, so the calibration.

        Args:
            **sections: For each section, the keys to change, like `camera={"exposure_ms": 3}`. Other keys
                stay, also in nested tables. `None` removes a key or a whole section.

        Returns:
            The changed bench. This one and its file stay as they are.

        Raises:
            InputError: A key is unknown, or a value is wrong.
        """
        from qsr_lab.bench.loading import changed_bench

        return changed_bench(self, sections)

    def save(self, path: str | PathLike[str]) -> "Bench":
        """Write a bench file, replacing any that is there. Comments survive only in an unchanged bench.

        Args:
            path: The TOML file to write. A calibration belongs to its bench file's name and is not copied.

        Returns:
            The bench as loaded from the new file.

        Raises:
            InputError: A setting is wrong, or the file cannot be written.
        """
        from qsr_lab.bench.loading import save_bench

        return save_bench(self, Path(path))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.text)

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

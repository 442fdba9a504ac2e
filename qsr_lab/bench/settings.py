"""A bench as users hold it: settings that are checked whenever they are made or changed."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from qsr_lab.bench import building
from qsr_lab.bench.sections import BenchSettings


@dataclass(frozen=True)
class Bench(BenchSettings):
    """The settings of a bench, with one attribute for each section of its file.

    Get one from `load_bench`, `demo_bench` or `Bench.from_dict`, and change it with `replace`.
    Each setting carries its unit in its name, as in `bench.camera.exposure_ms`.
    """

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
        return building.from_sections(Bench, sections, None if path is None else Path(path).resolve())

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
        return building.changed(self, sections)

    def save(self, path: str | PathLike[str]) -> "Bench":
        """Write a bench file, replacing any that is there. Comments survive only in an unchanged bench.

        Args:
            path: The TOML file to write. A calibration belongs to its bench file's name and is not copied.

        Returns:
            The bench as loaded from the new file.

        Raises:
            InputError: A setting is wrong, or the file cannot be written.
        """
        return building.save(self, Path(path))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.text)

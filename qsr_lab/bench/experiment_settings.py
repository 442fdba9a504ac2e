"""The bench file's sections for the experiment: optics, sources, hologram and readout."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from qsr_lab.bench.device_settings import SlmSettings
from qsr_lab.bench.schema import Between, Positive

Bandwidth = Annotated[float, Between(0, 100)]
Offset = Annotated[float, Between(-16384, 16384)]
Size = Annotated[float, Between(0, 0.3)]
Emitter = Literal["scalar", "isotropic"]


@dataclass(frozen=True)
class SecondPassSettings:
    distance_mm: Annotated[float, Between(1, 1e5)]
    offset_px: tuple[Offset, Offset]
    """(rows, columns) from the first reflection to the second."""


@dataclass(frozen=True)
class OpticsSettings:
    wavelength_nm: Annotated[float, Between(100, 20000)]
    focal_length_mm: Annotated[float, Between(1, 1e5)]
    pupil_radius_mm: Annotated[float, Between(0.01, 100)]
    numerical_aperture: Annotated[float, Between(1e-9, 2)] | None = None
    refractive_index: Annotated[float, Between(1, 4)] = 1.0
    bandwidth_nm: Bandwidth = 0.0
    """The full width of the sources' spectrum."""
    calibration_bandwidth_nm: Bandwidth | None = None
    """That of the source used in calibration, if it differs."""
    second_pass: SecondPassSettings | None = None

    @property
    def unit_nm(self) -> tuple[float, float, float] | None:
        """One unit of l along x, y and z, in the sources' space."""
        if self.numerical_aperture is None:
            return None
        lateral = self.wavelength_nm / self.numerical_aperture
        return lateral, lateral, self.refractive_index * lateral / self.numerical_aperture


@dataclass(frozen=True)
class SourcesSettings:
    count: Annotated[int, Between(1, 2)] = 2
    brightness_ratio: Literal["fit"] | Annotated[float, Between(0.001, 1000)] = 1.0
    """The source at -l over the one at +l."""
    emitter: Emitter = "scalar"
    calibration_emitter: Emitter | None = None
    """That of the source used in calibration, if it differs."""
    axes: str = "xyz"
    """Those on which the pair may be separated. The others are held at 0."""
    size: Literal["fit"] | Size = 0.0
    """The lateral RMS extent of each source, in the unit of l."""
    axial_size: Size = 0.0
    diameter_nm: Annotated[float, Between(0, 1e6)] | None = None
    """Of a sphere, in place of `size` and `axial_size`."""
    calibration_size: Size | None = None
    """Of the source used in calibration. By default `size` if that is a number, else 0."""


@dataclass(frozen=True)
class HologramSettings:
    design: str = "zernike"
    """The name of a module in `qsr_lab.designs`, or of a user's .py file."""
    modes: tuple[int | dict[str, float], ...] | None = None
    carriers: tuple[tuple[float, float], ...] | None = None
    weights: tuple[Positive, ...] | None = None
    mask: Path | None = None
    focus_channel: bool = False


@dataclass(frozen=True)
class ReadoutSettings:
    pixels: Literal["central", "all"] = "central"
    track_centroid: bool = False
    steer: bool = False
    assume_nominal: bool = False
    track_focus: bool = False


def experiment_mistakes(
    optics: OpticsSettings,
    hologram: HologramSettings,
    readout: ReadoutSettings,
    sources: SourcesSettings,
    slm: SlmSettings,
) -> list[tuple[bool, str]]:
    """Whether each mistake is made, and what to say about it."""
    return [
        (
            sources.count == 1 and sources.brightness_ratio != 1,
            "One source has no brightness_ratio. Remove it from [sources], or set count = 2.",
        ),
        (
            readout.steer and not (readout.track_centroid or sources.count == 1),
            "steer = true needs the centroid. Set track_centroid = true in [readout].",
        ),
        (
            readout.steer and slm.modulation == "plate",
            "A plate cannot tilt the beam. Set steer = false in [readout].",
        ),
        (
            (optics.numerical_aperture or 0) >= optics.refractive_index,
            "numerical_aperture must be less than refractive_index. State the immersion medium in [optics].",
        ),
    ]

"""The bench file's sections for the experiment: optics, sources, hologram and readout."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from qsr_lab.arrays import Vector
from qsr_lab.bench.device_settings import SlmSettings
from qsr_lab.bench.schema import Between, Positive

Bandwidth = Annotated[float, Between(0, 100)]
Offset = Annotated[float, Between(-16384, 16384)]
LARGEST_SIZE = 0.3
Size = Annotated[float, Between(0, LARGEST_SIZE)]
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
    reference: Path | None = None
    """A recording of one source, whose second moments are taken out of every estimate."""


class SourceSizes(NamedTuple):
    """RMS extents along one axis, in the units of l."""

    lateral: float | None
    """None if it is fitted."""
    axial: float
    calibration_lateral: float
    calibration_axial: float
    is_sphere: bool
    """Else the profile is not stated, and is taken as Gaussian."""


def source_sizes(sources: SourcesSettings, unit_nm: Vector | None) -> SourceSizes:
    """What the size keys say together. Another source in calibration has the proportions of the pair's."""
    lateral, axial = None if isinstance(sources.size, str) else sources.size, sources.axial_size
    if sources.diameter_nm and unit_nm:
        lateral, _, axial = (sources.diameter_nm / math.sqrt(20) / unit for unit in unit_nm)
    calibration = (lateral or 0.0) if sources.calibration_size is None else sources.calibration_size
    if lateral:
        scale = calibration / lateral
    else:
        scale = float(calibration > 0 or (lateral == 0 and sources.calibration_size is None))
    return SourceSizes(lateral, axial, calibration, scale * axial, bool(sources.diameter_nm))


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
        *_sources_mistakes(sources, optics.unit_nm),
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


def _sources_mistakes(sources: SourcesSettings, unit_nm: Vector | None) -> list[tuple[bool, str]]:
    has_diameter, size = sources.diameter_nm is not None, source_sizes(sources, unit_nm).lateral or 0.0
    return [
        (
            sources.count == 1 and sources.brightness_ratio != 1,
            "One source has no brightness_ratio. Remove it from [sources], or set count = 2.",
        ),
        (
            not sources.axes or sorted(sources.axes) != sorted(set(sources.axes) & set("xyz")),
            f"sources.axes = {sources.axes!r} is not known. Give one or more of the letters x, y and z, "
            'each once and in lower case, like "x" or "xz".',
        ),
        (
            has_diameter and bool(sources.size or sources.axial_size),
            "diameter_nm stands for size and axial_size. Remove it from [sources], or remove those two.",
        ),
        (
            has_diameter and unit_nm is None,
            "diameter_nm needs numerical_aperture in [optics]. State that, or give size in the unit of l.",
        ),
        (
            size > LARGEST_SIZE,
            f"diameter_nm gives an RMS size of {size:.2g} λ/NA, and the readout covers up to {LARGEST_SIZE}. "
            "Check its unit and numerical_aperture, or use smaller sources.",
        ),
        (
            "isotropic" in (sources.emitter, sources.calibration_emitter) and unit_nm is None,
            'An "isotropic" emitter needs numerical_aperture in [optics]. State it, or use "scalar".',
        ),
    ]

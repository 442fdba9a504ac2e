"""What is known about a bench: nominal values from its file, or measured ones from calibration."""

from dataclasses import dataclass, replace

import numpy as np

from qsr_lab.arrays import Shape
from qsr_lab.bench.device_settings import SlmSettings
from qsr_lab.bench.experiment_settings import OpticsSettings, source_sizes
from qsr_lab.bench.sections import BenchSettings
from qsr_lab.errors import InputError
from qsr_lab.extraction.sensor import Sensor
from qsr_lab.files.slm_files import read_flatness, read_phase_sweep
from qsr_lab.optics.encoding import PhaseCurve
from qsr_lab.optics.geometry import nominal_geometry
from qsr_lab.optics.light_path import LightPath, clear_path
from qsr_lab.optics.parts.modulator import Modulator, PhaseModulator, Plate
from qsr_lab.optics.parts.planes import two_reflections
from qsr_lab.optics.parts.source import Source
from qsr_lab.optics.train.checks import check_two_pass

DEFAULT_SETTLE_MS = 200.0
_ASSUMED_CAMERA = (1.0, 0.0, 1.5)
_SIMULATED_CAMERA = (0.25, 100.0, 1.5)
"""Gain, offset and read noise where the bench file states none."""


@dataclass(frozen=True, eq=False)
class BenchState:
    system: LightPath
    sensor: Sensor
    settle_ms: float
    stale_frames: int = 0
    """Frames that still show the old pattern, however long one waits."""
    is_measured: bool = False
    """Whether the geometry comes from calibration."""
    region: tuple[slice, slice] | None = None
    """The rows and columns of the sensor that light can reach, once calibration has found them."""


def nominal_state(
    bench: BenchSettings,
    slm_shape: Shape,
    camera_shape: Shape,
    bit_depth: int | None = None,
    *,
    calibrating: bool = False,
) -> BenchState:
    """The bench as its file describes it. `bit_depth` is what the camera reports, if it is open.

    While `calibrating`, the light is that of the calibration source.
    """
    _check_optics(bench, slm_shape)
    slm, optics = bench.slm, bench.optics
    geometry = nominal_geometry(slm_shape, camera_shape, bench.pupil_radius_px, bench.camera_px_per_unit)
    system = clear_path(geometry, _modulator(slm, slm_shape), stated_source(bench, calibrating))
    if second := optics.second_pass:
        walk_px = optics.wavelength_nm * second.distance_mm / slm.pitch_um**2
        system = replace(system, planes=two_reflections(slm_shape, second.offset_px, walk_px))
    settle_ms = DEFAULT_SETTLE_MS if slm.settle_ms is None else slm.settle_ms
    return BenchState(system, nominal_sensor(bench, camera_shape, bit_depth), settle_ms)


def stated_source(bench: BenchSettings, calibrating: bool = False) -> Source:
    """A run's is a point, as the readout adds its size."""
    optics, sources = bench.optics, bench.sources
    source = Source(
        (optics.bandwidth_nm / optics.wavelength_nm) ** 2,
        (optics.numerical_aperture or 0) / optics.refractive_index,
        sources.emitter,
        float(np.radians(bench.slm.polarisation_deg)),
    )
    if not calibrating:
        return source
    sizes = source_sizes(sources, optics.unit_nm)
    return replace(
        source,
        spectrum=(calibration_bandwidth_nm(bench) / optics.wavelength_nm) ** 2,
        emitter=sources.calibration_emitter or sources.emitter,
        size=sizes.calibration_lateral,
        axial_size=sizes.calibration_axial,
    )


def check_planes(path: LightPath, optics: OpticsSettings) -> list[str]:
    """Raises if the reflections cannot work together. Returns advice on what only costs precision."""
    second = optics.second_pass
    return check_two_pass(path, second.distance_mm, optics.focal_length_mm) if second else []


def calibration_bandwidth_nm(bench: BenchSettings) -> float:
    own = bench.optics.calibration_bandwidth_nm
    return bench.optics.bandwidth_nm if own is None else own


def calibration_dipoles(bench: BenchSettings) -> list[float] | None:
    """NA/n and the polariser's angle, if the calibration's source is such that its image depends on them."""
    source = stated_source(bench, calibrating=True)
    return None if source.emitter == "scalar" else [source.sine, bench.slm.polarisation_deg]


def nominal_sensor(bench: BenchSettings, shape: Shape, bit_depth: int | None = None) -> Sensor:
    camera = bench.camera
    bad_pixels = np.array(camera.bad_pixels, dtype=int).reshape(-1, 2)
    if (bad_pixels >= shape).any():
        raise InputError(
            f"camera.bad_pixels has a pixel outside the {shape} frame. Give each as [row, column]."
        )
    gain, offset, read_noise = _SIMULATED_CAMERA if camera.driver == "simulated" else _ASSUMED_CAMERA
    return Sensor(
        gain_adu_per_e=camera.gain_adu_per_e or gain,
        offset_adu=offset if camera.offset_adu is None else camera.offset_adu,
        read_noise_e=read_noise if camera.read_noise_e is None else camera.read_noise_e,
        saturation_adu=camera.saturation_adu or 2.0 ** (camera.bit_depth or bit_depth or 16) - 1,
        excess_noise_factor=camera.excess_noise_factor,
        bad_pixels=bad_pixels,
    )


def _modulator(slm: SlmSettings, shape: Shape) -> Modulator:
    flatness = read_flatness(slm.flatness, shape, slm.flatness_level_2pi or 256) if slm.flatness else None
    if slm.modulation == "plate":
        return Plate(shape, flatness=flatness, bits=slm.bits)
    if slm.phase_sweep:
        return PhaseModulator(shape, flatness=flatness, curve=read_phase_sweep(slm.phase_sweep, slm.bits))
    return PhaseModulator(shape, flatness=flatness, curve=PhaseCurve.linear(slm.bits, slm.level_2pi))


def _check_optics(bench: BenchSettings, slm_shape: Shape) -> None:
    radius_px, pitch_mm = bench.pupil_radius_px, bench.slm.pitch_um / 1e3
    if 2 * radius_px > min(slm_shape) + 1e-6:
        raise InputError(
            f"The pupil is larger than the panel: {2 * radius_px:.0f} pixels across on {slm_shape[0]} × "
            f"{slm_shape[1]}. Set pupil_radius_mm to at most {min(slm_shape) * pitch_mm / 2:.3g}, "
            "or check slm.pitch_um."
        )
    if radius_px < 24:
        raise InputError(
            f"The pupil's radius is only {radius_px:.1f} SLM pixels. "
            f"Set pupil_radius_mm to at least {24 * pitch_mm:.3g}, or check slm.pitch_um."
        )
    if bench.camera_px_per_unit < 2:
        raise InputError(
            f"The camera's pixels are too coarse: λf/R is {bench.camera_px_per_unit:.2f} of them, and must "
            "be at least 2 (8 or more is good). Use a longer lens (focal_length_mm), a smaller pupil or "
            "less binning."
        )

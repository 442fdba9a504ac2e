"""What is known about a bench: nominal values from its file, or measured ones from calibration."""

import warnings
from dataclasses import dataclass

import numpy as np

from qsr_lab.arrays import Shape
from qsr_lab.bench.settings import Bench
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.extraction.sensor import Sensor
from qsr_lab.files.slm_files import read_flatness, read_phase_sweep
from qsr_lab.optics.encoding import PhaseCurve
from qsr_lab.optics.geometry import nominal_geometry
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.train.path import nominal_two_pass

DEFAULT_SETTLE_MS = 200.0
_MOST_PARAXIAL_ERROR = 0.03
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
    bench: Bench,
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
    bandwidth_nm = calibration_bandwidth_nm(bench) if calibrating else optics.bandwidth_nm
    system: LightPath = LightPath(
        nominal_geometry(slm_shape, camera_shape, bench.pupil_radius_px, bench.camera_px_per_unit),
        read_phase_sweep(slm.phase_sweep, slm.bits)
        if slm.phase_sweep
        else PhaseCurve.linear(slm.bits, slm.level_2pi),
        is_plate=slm.modulation == "plate",
        flatness=read_flatness(slm.flatness, slm_shape, slm.flatness_level_2pi or 256)
        if slm.flatness
        else None,
        relative_bandwidth=bandwidth_nm / optics.wavelength_nm,
    )
    if second := optics.second_pass:
        system = nominal_two_pass(
            system, second.offset_px, optics.wavelength_nm, second.distance_mm, slm.pitch_um
        )
    settle_ms = DEFAULT_SETTLE_MS if slm.settle_ms is None else slm.settle_ms
    return BenchState(system, nominal_sensor(bench, camera_shape, bit_depth), settle_ms)


def calibration_bandwidth_nm(bench: Bench) -> float:
    own = bench.optics.calibration_bandwidth_nm
    return bench.optics.bandwidth_nm if own is None else own


def calibration_dipoles(bench: Bench) -> list[float] | None:
    """NA/n and the polariser's angle, if the calibration's source is such that its image depends on them."""
    sources, optics = bench.sources, bench.optics
    if (sources.calibration_emitter or sources.emitter) == "scalar":
        return None
    return [(optics.numerical_aperture or 0) / optics.refractive_index, bench.slm.polarisation_deg]


def warn_beyond_paraxial(bench: Bench) -> None:
    """Warns, with the size of the error, if the numerical aperture is too high for the axial unit."""
    optics = bench.optics
    if optics.numerical_aperture is None:
        return
    error = paraxial_error(optics.numerical_aperture / optics.refractive_index)
    if error > _MOST_PARAXIAL_ERROR:
        warnings.warn(
            f"numerical_aperture = {optics.numerical_aperture:g} is beyond the paraxial range: axial "
            f"distances read about {error:.0%} too large. Divide them by {1 + error:.2f}, or measure the "
            "scale with `qsr scan --stage`. Polarisation is not modelled either.",
            QsrWarning,
            stacklevel=2,
        )


def paraxial_error(sine: float) -> float:
    """The share by which an aplanatic lens turns an axial step into more defocus than nλ/NA² allows for.

    `sine` is NA/n. The true phase goes as 1 - √(1 - sine² u²), and its Z4 part is what is measured.
    """
    u2 = (np.arange(1000) + 0.5) / 1000
    return float(np.polyfit(u2, 2 * u2 / (1 + np.sqrt(1 - sine**2 * u2)), 1)[0] - 1)


def nominal_sensor(bench: Bench, shape: Shape, bit_depth: int | None = None) -> Sensor:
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


def _check_optics(bench: Bench, slm_shape: Shape) -> None:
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

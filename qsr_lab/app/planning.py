"""The photon budget, the contrast curve and mask design, for scripts. None needs a calibration."""

import math
from dataclasses import replace
from pathlib import Path

from qsr_lab.app.api import device_shapes
from qsr_lab.arrays import Progress, Shape, Vector
from qsr_lab.bench.calibration_file import calibrated_designs, stored_calibration, with_design
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.bench.settings import Bench
from qsr_lab.designs import built_in, design_of, tuned_design
from qsr_lab.display.progress import notebook_progress
from qsr_lab.errors import InputError
from qsr_lab.extraction.sensor import Sensor
from qsr_lab.forecast.advice import comparison_with_plain_camera
from qsr_lab.forecast.budget import Budget, check_in_range, free_axes, make_budget
from qsr_lab.forecast.contrast import ContrastCurve, Detection, make_contrast_curve
from qsr_lab.forecast.methods import DIRECT, PLAIN_CAMERA, Method, own_method, rival_methods
from qsr_lab.forecast.option import Exposure
from qsr_lab.instrument.run import best_known_state, current_steps, load_instrument
from qsr_lab.planning.mask_design import MaskDesign
from qsr_simulators.truth import read_truth

DEFAULT_PHOTONS = 3e5


def budget(
    bench: BenchLike,
    l: Vector,
    *,
    sigma: Vector = (0.001, 0.001, 0.003),
    photons: float | None = None,
    progress: Progress = notebook_progress,
) -> Budget:
    """Every design's precision at l, and what it takes to reach a wanted one.

    Args:
        bench: A bench, or the path of its file. Its calibration is used if it has one.
        l: (x, y, z), half the separation, in λ/NA and nλ/NA². For one source, its place.
        sigma: The precision wanted on each axis, in the same units.
        photons: How many reach the SLM in one of the bench's exposures, counted as the camera would count
            them. Without it, the rate is the simulator's, or that of the source used in calibration.
        progress: Called with the task in hand and the fraction of it that is done.

    Returns:
        Where the light goes (`light`), and the Cramér-Rao bounds of the bench's own design (`current`), of
        the one that is recommended for this l and this light (`best`) and of all (`options`).
    """
    bench = as_bench(bench)
    check_in_range(l)
    _check_positive(*sigma, DEFAULT_PHOTONS if photons is None else photons)
    state = best_known_state(bench, *device_shapes(bench))
    return make_budget(bench, state, l, sigma, _exposure(bench, state.sensor, photons), progress)


def contrast_curve(
    bench: BenchLike,
    direction: Vector = (1.0, 0.0, 0.0),
    *,
    frames: int = 1,
    photons: float | None = None,
    false_alarm: float = 0.05,
    power: float = 0.9,
    progress: Progress = notebook_progress,
) -> ContrastCurve:
    """The faintest companion that a run's p-value shows, for the bench's design and for a plain camera.

    Args:
        bench: A bench, or the path of its file. A design that is calibrated has its systematic error.
        direction: (x, y, z) of the separation, of any length.
        frames: How many of the bench's exposures a run has.
        photons: How many reach the SLM in one of them. By default as for `budget`.
        false_alarm: The p-value below which a companion is claimed, from 1e-7 to 0.2.
        power: The share of runs that must claim it, from 0.3 to 0.99.
        progress: Called with the task in hand and the fraction of it that is done.

    Returns:
        Half separations (`l`) and, by design, the companion's light over the bright source's (`ratios`).
    """
    bench = as_bench(bench)
    _check_positive(frames, DEFAULT_PHOTONS if photons is None else photons)
    if bench.sources.count == 1:
        raise InputError("A contrast curve is for the readout of a pair. Set count = 2 in [sources].")
    if len(direction) != 3 or not 0 < math.hypot(*direction) < math.inf:
        raise InputError("A contrast curve lies along l. Give a direction (x, y, z) that is not 0.")
    if not (1e-7 <= false_alarm <= 0.2 and 0.3 <= power <= 0.99):
        raise InputError("Give a false-alarm rate from 1e-7 to 0.2, and a power from 0.3 to 0.99.")
    free_axes(bench.sources, direction)
    shapes = device_shapes(bench)
    state = best_known_state(bench, *shapes)
    exposure = _exposure(bench, state.sensor, photons)
    methods = [_as_run(bench, shapes) or own_method(bench, state)]
    if bench.hologram.design != PLAIN_CAMERA:
        is_calibrated = PLAIN_CAMERA in calibrated_designs(bench)
        if is_calibrated and (plain := _as_run(showing(bench, PLAIN_CAMERA), shapes)):
            methods.append(plain)
        else:
            methods += rival_methods(bench, state, PLAIN_CAMERA, direction, 0)
    return make_contrast_curve(methods, direction, exposure, Detection(false_alarm, power, frames), progress)


def _as_run(bench: Bench, shapes: tuple[Shape, Shape]) -> Method | None:
    """With the calibrated response and its systematic error, if the bench has them."""
    if "response" not in current_steps(stored_calibration(bench), bench, *shapes):
        return None
    instrument = load_instrument(bench, *shapes)
    name = DIRECT if bench.hologram.design == PLAIN_CAMERA else bench.hologram.design
    return Method(name, bench.readout.pixels, instrument.readout().estimator, instrument)


def design_advice(bench: Bench) -> str:
    """For the end of a calibration: what the bench's design costs in light, beside a plain camera."""
    state = best_known_state(bench, *device_shapes(bench))
    own = own_method(bench, state)
    return comparison_with_plain_camera(bench, state, own, _exposure(bench, state.sensor))


def design_mask(
    bench: BenchLike,
    l: Vector,
    output: str | Path | None = None,
    *,
    photons: float = DEFAULT_PHOTONS,
    progress: Progress = notebook_progress,
) -> MaskDesign:
    """Tune a phase mask, or a two-pass bench's sorter, for separations near l.

    Args:
        bench: A bench, or the path of its file. Its calibration is used as far as it has one.
        l: (x, y, z), half the separation, in λ/NA and nλ/NA², with its signs if they are known.
        output: Where to save it: a .npy file for a mask, a .npz file for a sorter.
        photons: How many reach the SLM in one frame, counted as the camera would count them.
        progress: Called with the task in hand and the fraction of it that is done.

    Returns:
        The phases in radians, and their variance over the quantum bound per incident photon.
    """
    bench = as_bench(bench)
    check_in_range(l)
    _check_positive(photons)
    tuning = design_of(bench).tuning or built_in(tuned_design(bench)).tuning
    assert tuning is not None
    if output is not None and (
        Path(output).suffix.lower() != tuning.suffix or not Path(output).parent.is_dir()
    ):
        raise InputError(
            f"Cannot save a mask as {output}. Give a name ending in {tuning.suffix}, in a folder that exists."
        )
    state = best_known_state(bench, *device_shapes(bench))
    design: MaskDesign = tuning.tune(bench, state, l, photons, progress)
    if output is not None:
        tuning.save(Path(output), design)
    return design


def showing(bench: Bench, design: str) -> Bench:
    """The bench switched to a design. One that has no spots has no focus channel, so it follows no focus."""
    switched = with_design(bench, design)
    if switched is bench or design_of(switched).has_centers:
        return switched
    return as_bench(replace(switched, readout=replace(switched.readout, track_focus=False)))


def _check_positive(*numbers: float) -> None:
    if not all(0 < number < 1e18 for number in numbers):
        raise InputError("Photon numbers and precisions must be above 0 and below 1e18.")


def photons_per_ms(bench: Bench) -> float:
    """The simulator's, or that of the source used in calibration. NaN if neither is there."""
    if bench.is_simulated:
        return read_truth(bench).photons_per_ms or math.nan
    response = stored_calibration(bench).get("response")
    return response.values["photons_per_ms"] if response else math.nan


def _exposure(bench: Bench, sensor: Sensor, photons: float | None = None) -> Exposure:
    exposure_ms = bench.camera.exposure_ms
    if bench.is_simulated:
        sensor = replace(sensor, dark_e_per_ms=read_truth(bench).background_e_per_ms)
    rate = photons / exposure_ms if photons else photons_per_ms(bench)
    return Exposure(
        DEFAULT_PHOTONS if math.isnan(rate) else rate * exposure_ms, rate, sensor.background_e(exposure_ms)
    )

"""The photon budget and mask design, for scripts and notebooks. Neither needs a calibration."""

import math
from pathlib import Path

from qsr_lab.app.api import device_shapes
from qsr_lab.arrays import Progress, Vector
from qsr_lab.bench.calibration_file import stored_calibration
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.bench.settings import Bench
from qsr_lab.designs import built_in, design_of, tuned_design
from qsr_lab.display.progress import notebook_progress
from qsr_lab.errors import InputError
from qsr_lab.forecast.advice import comparison_with_plain_camera
from qsr_lab.forecast.budget import Budget, check_in_range, make_budget
from qsr_lab.forecast.methods import methods_for
from qsr_lab.forecast.option import Exposure
from qsr_lab.instrument.run import best_known_state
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
    return make_budget(
        bench, state, l, sigma, exposure_of(bench, bench.camera.exposure_ms, photons), progress
    )


def design_advice(bench: Bench) -> str:
    """For the end of a calibration: what the bench's design costs in light, beside a plain camera."""
    state = best_known_state(bench, *device_shapes(bench))
    methods = methods_for(bench, state)
    own = methods[-1] if bench.readout.pixels == "all" else methods[0]
    return comparison_with_plain_camera(bench, state, own, exposure_of(bench, bench.camera.exposure_ms))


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


def _check_positive(*numbers: float) -> None:
    if not all(0 < number < 1e18 for number in numbers):
        raise InputError("Photon numbers and precisions must be above 0 and below 1e18.")


def exposure_of(bench: Bench, exposure_ms: float, photons: float | None = None) -> Exposure:
    """Unless `photons` states it, the light is the simulator's, or that of the source used in calibration."""
    if bench.is_simulated:
        truth = read_truth(bench)
        rate, background = truth.photons_per_ms or math.nan, truth.background_e_per_ms
    else:
        found = {
            key: value for step in stored_calibration(bench).values() for key, value in step.values.items()
        }
        rate, background = found.get("photons_per_ms", math.nan), found.get("background_e_per_ms", 0.0)
    rate = photons / exposure_ms if photons else rate
    return Exposure(
        DEFAULT_PHOTONS if math.isnan(rate) else rate * exposure_ms, rate, background * exposure_ms
    )

"""The wavefront step of a two-pass bench: a joint fit of the whole light path to frames of random masks."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from qsr_calibration.fitting.path_fit import Fit, Shots, centred, compare, refine, registered
from qsr_calibration.fitting.pixel_errors import stray_pixels
from qsr_calibration.fitting.ripples import with_ripples
from qsr_calibration.fitting.unknowns import train_unknowns, without_faint_stop
from qsr_calibration.probe import Probe
from qsr_calibration.steps.pupil_words import describe_pupil
from qsr_calibration.steps.shooting import (
    as_shots,
    pixels_near_axis,
    show_exposed,
)
from qsr_calibration.steps.train.edges import edge_carriers, fit_edges
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.bench.stored_path import path_values
from qsr_lab.errors import CalibrationError
from qsr_lab.optics.geometry import source_phase
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.parts.planes import FIGURE_RADII
from qsr_lab.optics.waves import Axes
from qsr_lab.optics.zernike import mode_on_grid

_RANDOM_PATTERNS = 40
_FITTED, _FITTED_PER_UNIT = 5.0, 4.0
"""The radius on the camera in λf/R, and the fewest pixels that are fitted in each λf/R."""
_GOOD_MISFIT, _WORST_MISFIT = 0.06, 0.2
_GOOD_ROOM = 1.4


def calibrate_wavefront(probe: Probe) -> StepResult:
    every, shots = take_shots(probe, random_masks(probe.state.system), "wavefront: patterns")
    path = probe.state.system

    def fitted(start: Fit, some: Shots, detail: int, rounds: int, stage: int) -> Fit:
        def progress(done: float) -> None:
            probe.progress("wavefront: fit", (stage + done) / 5)

        return refine(start, some, train_unknowns(start.path, detail), rounds, some is few, progress)

    few = shots.some(range(16))
    fit = fitted(compare(path, few, is_rough=True), few, 1, 5, 0)
    shots = shots.at(~stray_pixels(fit.residuals))
    few, inner = shots.some(range(16)), shots.some(range(_RANDOM_PATTERNS))
    fit = fitted(_with_best_cover(compare(fit.path, few, fit.states, is_rough=True), few), few, 1, 4, 1)
    fit = fitted(registered(fit.path, inner), inner, 1, 3, 2)
    edges = fit_edges(fit.path, shots.some(range(_RANDOM_PATTERNS, len(shots.levels))))
    fit = fitted(
        compare(without_faint_stop(edges.path), shots, np.vstack([fit.states, edges.states])), shots, 2, 6, 3
    )
    if (rippled := with_ripples(fit, shots)) is not fit:
        fit = fitted(rippled, shots, 2, 2, 4)
    fit = centred(compare(without_faint_stop(fit.path), shots, fit.states))
    probe.state = replace(probe.state, system=fit.path)
    return _result(fit, every.pixels[stray_pixels(compare(fit.path, every, fit.states).residuals)])


def take_shots(probe: Probe, phases: Iterable[list[Array]], task: str) -> tuple[Shots, Shots]:
    """One frame for each set of the planes' phases: all the pixels near the axis, and enough for a fit."""
    path, geometry = probe.state.system, probe.state.system.geometry
    pixels = pixels_near_axis(geometry, _FITTED, per_unit=np.inf)
    levels, electrons = [path.corrected_levels(one) for one in phases], []
    for done, pattern in enumerate(levels):
        probe.progress(task, done / len(levels))
        show_exposed(probe, pattern, geometry.origin, _FITTED * geometry.camera_px_per_unit)
        electrons.append(probe.frames(1, pixels)[0])
    every = as_shots(probe, levels, pixels, np.array(electrons))
    stride = max(int(geometry.camera_px_per_unit / _FITTED_PER_UNIT), 1)
    return every, every.at((pixels % stride).sum(axis=1) == 0)


def random_masks(path: LightPath) -> Iterator[list[Array]]:
    """Masks of a sorter's kind, from flat to focused on the second reflection, then beams near its edges."""
    random, walk = np.random.default_rng(0), path.walks[0]
    first, second = path.axes(0), path.axes(1)
    for number in range(_RANDOM_PATTERNS):
        focus = (0.0, 0.5, 0.9, -0.15, 0.7)[number % 5] * min(1, 4 * abs(walk))
        tilt = random.uniform(-1, 1, 2) * min(1.5, 0.3 / abs(walk))
        roughness = 0.4 + 0.8 * number / _RANDOM_PATTERNS
        landing = tuple(u - walk * nu for u, nu in zip(second, tilt, strict=True))
        yield [
            source_phase((*-tilt, focus / walk), *first) + _waviness(first, roughness, random),
            source_phase((*tilt, -0.8 * focus / walk), *landing) + _waviness(second, roughness, random),
        ]
    for way in edge_carriers(walk):
        yield [
            source_phase((*-way, 0), *first),
            source_phase((*way, 0), *second) + _waviness(second, 1, random),
        ]


def _waviness(axes: Axes, rms: float, random: np.random.Generator) -> Array:
    """A smooth random phase on a random offset, which shows the unmodulated light and the phase curve."""
    x, y = (np.exp(2j * np.pi * u[:, None] * random.normal(0, 0.8, 12)) for u in axes)
    waves = rms / np.sqrt(6) * np.exp(2j * np.pi * random.random(12))
    return ((y * waves) @ x.T).real + random.uniform(0, 2 * np.pi)


def _with_best_cover(fit: Fit, shots: Shots) -> Fit:
    """Unmodulated light may or may not share a strong figure, and a fit cannot get from one to the other."""
    for plane in (1, 0):
        path = fit.path
        shape = path.planes[1].figure
        # The first reflection's own figure is hidden in the aberration, but may well be like the second's.
        covers = (
            [shape] if plane else [path.aperture.aberration, {j: shape.get(j, 0.0) / 4 for j in (4, 5, 6)}]
        )
        common = path.modulator.unmodulated
        size = max(abs(common + path.planes[plane].unmodulated), 0.04)
        trials = [
            path.with_plane(
                plane, cover={j: rms for j, rms in cover.items() if j <= 11}, unmodulated=size * turn - common
            )
            for cover in covers
            for turn in np.exp(2j * np.pi * np.arange(5) / 5).tolist()
        ]
        fits = (compare(trial, shots, fit.states, is_rough=True) for trial in trials)
        fit = min(fit, *fits, key=lambda one: one.cost)
    return fit


def _result(fit: Fit, hot_pixels: Array) -> StepResult:
    path, second, warnings = fit.path, fit.path.planes[1], []
    radius_px = path.geometry.pupil_radius_px
    remedy = "Check that only one source is on, that nothing clips the beam, and that the mirror is flat."
    if fit.misfit > _WORST_MISFIT:
        raise CalibrationError(f"The images differ by {fit.misfit:.0%} from the best model. {remedy}")
    if fit.misfit > _GOOD_MISFIT:
        warnings.append(
            f"The images differ from the model by {fit.misfit:.0%}, which costs precision. {remedy}"
        )
    if (room := np.abs(second.corners - second.center).min() / radius_px) < _GOOD_ROOM:
        warnings.append(
            f"The second reflection passes light only to {room:.1f} pupil radii from the beam's centre, "
            "which costs precision. Centre the beam there, clear its way, or close the iris a little."
        )
    u = np.linspace(-1, 1, 41)
    figure = mode_on_grid(second.figure, u / FIGURE_RADII, u / FIGURE_RADII)[
        np.hypot(u, u[:, None]) <= 1
    ].std()
    return StepResult(
        f"{np.linalg.norm(list(path.aperture.aberration.values())):.2f} rad RMS corrected at the "
        f"first reflection and {figure:.2f} at the second, "
        f"pupil radius {radius_px:.1f} px{describe_pupil(path.aperture)}; "
        f"the model's field is within {fit.misfit:.1%}",
        path_values(path) | {"misfit": fit.misfit},
        {"hot_pixels": hot_pixels},
        tuple(warnings),
    )

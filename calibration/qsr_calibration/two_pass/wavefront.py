"""The wavefront step of a two-pass bench: a joint fit of the whole light path to frames of random masks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qsr_calibration.probe import Probe
from qsr_calibration.two_pass.edges import edge_carriers, fit_edges
from qsr_calibration.two_pass.fit import Fit, Shots, centred, compare, refine, registered
from qsr_calibration.two_pass.pixel_errors import stray_pixels
from qsr_calibration.two_pass.ripples import with_ripples
from qsr_calibration.two_pass.shooting import (
    as_shots,
    pixels_near_axis,
    show_exposed,
    step_values,
    two_pass_path,
)
from qsr_calibration.two_pass.unknowns import unknowns, with_surface
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.errors import CalibrationError
from qsr_lab.optics.geometry import source_phase
from qsr_lab.optics.train.path import TwoPassPath
from qsr_lab.optics.train.planes import FIGURE_RADII
from qsr_lab.optics.train.waves import Axes
from qsr_lab.optics.zernike import mode_on_grid

_RANDOM_PATTERNS = 40
_FITTED, _FITTED_PER_UNIT = 5.0, 4.0
"""The radius on the camera in λf/R, and the fewest pixels that are fitted in each λf/R."""
_GOOD_MISFIT, _WORST_MISFIT = 0.06, 0.2
_GOOD_ROOM = 1.4


def calibrate_wavefront(probe: Probe) -> StepResult:
    path = two_pass_path(probe)
    geometry, pixels = path.geometry, pixels_near_axis(path.geometry, _FITTED, per_unit=np.inf)
    levels, electrons = [path.corrected_levels(phases) for phases in _patterns(path)], []
    for done, pattern in enumerate(levels):
        probe.progress("wavefront: patterns", done / len(levels))
        show_exposed(probe, pattern, geometry.origin, _FITTED * geometry.camera_px_per_unit)
        electrons.append(probe.frames(1, pixels)[0])
    every = as_shots(probe, levels, pixels, np.array(electrons))
    stride = max(int(geometry.camera_px_per_unit / _FITTED_PER_UNIT), 1)
    shots = every.at((pixels % stride).sum(axis=1) == 0)

    def fitted(start: Fit, some: Shots, detail: int, rounds: int, stage: int) -> Fit:
        def progress(done: float) -> None:
            probe.progress("wavefront: fit", (stage + done) / 5)

        return refine(start, some, unknowns(path, detail), rounds, some is few, progress)

    few = shots.some(range(16))
    fit = fitted(compare(path, few, is_rough=True), few, 1, 5, 0)
    shots = shots.at(~stray_pixels(fit.residuals))
    few, inner = shots.some(range(16)), shots.some(range(_RANDOM_PATTERNS))
    fit = fitted(_with_best_cover(compare(fit.path, few, fit.own, is_rough=True), few), few, 1, 4, 1)
    fit = fitted(registered(fit.path, inner), inner, 1, 3, 2)
    edges = fit_edges(fit.path, shots.some(range(_RANDOM_PATTERNS, len(levels))))
    fit = fitted(compare(edges.path, shots, np.vstack([fit.own, edges.own])), shots, 2, 6, 3)
    if (rippled := with_ripples(fit, shots)) is not fit:
        fit = fitted(rippled, shots, 2, 2, 4)
    fit = centred(fit)
    probe.state = replace(probe.state, system=fit.path)
    return _result(fit, pixels[stray_pixels(compare(fit.path, every, fit.own).residuals)])


def _patterns(path: TwoPassPath) -> Iterator[list[Array]]:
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
        shape = path.later[0].figure
        # The first reflection's own figure is hidden in the aberration, but may well be like the second's.
        covers = [shape] if plane else [path.aberration, {j: shape.get(j, 0.0) / 4 for j in (4, 5, 6)}]
        surface = path.surfaces[plane]
        size = max(abs(path.unmodulated + surface.unmodulated), 0.04)
        trials = [
            replace(
                surface,
                cover={j: rms for j, rms in cover.items() if j <= 11},
                unmodulated=size * turn - path.unmodulated,
            )
            for cover in covers
            for turn in np.exp(2j * np.pi * np.arange(5) / 5).tolist()
        ]
        fits = (compare(with_surface(path, plane, trial), shots, fit.own, is_rough=True) for trial in trials)
        fit = min(fit, *fits, key=lambda one: one.cost)
    return fit


def _result(fit: Fit, hot_pixels: Array) -> StepResult:
    path, second, warnings = fit.path, fit.path.later[0], []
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
        f"{np.linalg.norm(list(path.aberration.values())):.2f} rad RMS corrected at the first reflection "
        f"and {figure:.2f} at the second, pupil radius {radius_px:.1f} px; "
        f"the model's field is within {fit.misfit:.1%}",
        step_values(path) | {"misfit": fit.misfit},
        {"hot_pixels": hot_pixels},
        tuple(warnings),
    )

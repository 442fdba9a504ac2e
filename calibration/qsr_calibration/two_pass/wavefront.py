"""The wavefront step of a two-pass bench: a joint fit of the whole light path to frames of random masks."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qsr_calibration.probe import Probe
from qsr_calibration.two_pass.fit import Fit, Shots, centred, compare, refine
from qsr_calibration.two_pass.ripples import with_ripples
from qsr_calibration.two_pass.shooting import as_shots, pixels_near_axis, shoot, step_values, two_pass_path
from qsr_calibration.two_pass.unknowns import unknowns, with_reflection, with_surface
from qsr_lab.arrays import Array
from qsr_lab.bench.calibration import StepResult
from qsr_lab.errors import CalibrationError
from qsr_lab.optics.geometry import source_phase
from qsr_lab.optics.two_pass import TwoPassPath
from qsr_lab.optics.two_pass_planes import FIGURE_RADII
from qsr_lab.optics.two_pass_waves import Axes
from qsr_lab.optics.zernike import mode_on_grid

_RANDOM_PATTERNS = 40
_FITTED = 5.0
"""The radius on the camera, in λf/R."""
_EDGE_WAYS = np.array([[0, -1], [-1, 0], [0, 1], [1, 0], [0.7, 0.7], [-0.7, -0.7]])
"""(x, y) towards the second region's sides, in the order of its `corners`, then towards two corners."""
_EDGE_CARRIERS = (3.0, 6.0)
_GOOD_MISFIT, _WORST_MISFIT = 0.06, 0.2
_GOOD_ROOM = 1.4


def calibrate_wavefront(probe: Probe) -> StepResult:
    path = two_pass_path(probe)
    geometry, pixels = path.geometry, pixels_near_axis(path.geometry, _FITTED, per_unit=4.0)
    levels, electrons = [path.corrected_levels(phases) for phases in _patterns(path)], []
    for done, pattern in enumerate(levels):
        probe.progress("wavefront: patterns", done / len(levels))
        electrons.append(
            shoot(probe, pattern, geometry.origin, _FITTED * geometry.camera_px_per_unit)[tuple(pixels.T)]
        )
    shots = as_shots(probe, levels, pixels, np.array(electrons))

    def fitted(start: Fit, some: Shots, detail: int, rounds: int, stage: int) -> Fit:
        def progress(done: float) -> None:
            probe.progress("wavefront: fit", (stage + done) / 4)

        return refine(start, some, unknowns(path, detail), rounds, detail < 2, progress)

    few, outer = shots.some(range(16)), shots.some(range(_RANDOM_PATTERNS, len(levels)))
    fit = fitted(compare(path, few, is_rough=True), few, 1, 5, 0)
    fit = fitted(_with_best_cover(fit, few), few, 1, 4, 1)
    own = np.zeros((len(levels), 3))
    own[: len(fit.own)] = fit.own
    # A frame's pointing and depth must be known before its edges show clearly, and the other way round.
    edged = _with_edges(fit.path, outer, own[_RANDOM_PATTERNS:])
    fit = fitted(compare(edged, shots, own), shots, 2, 6, 2)
    if not np.array_equal(edged.later[0].corners, path.later[0].corners):
        fit = compare(_with_edges(fit.path, outer, fit.own[_RANDOM_PATTERNS:]), shots, fit.own)
    fit = centred(fitted(with_ripples(fit, shots), shots, 2, 2, 3))
    probe.state = replace(probe.state, system=fit.path)
    return _result(fit)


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
            source_phase((*-tilt, focus / walk), *first) + _ripples(first, roughness, random),
            source_phase((*tilt, -0.8 * focus / walk), *landing) + _ripples(second, roughness, random),
        ]
    for carrier in _EDGE_CARRIERS:
        for way in _EDGE_WAYS * np.sign(walk) * min(carrier, carrier / 4 / abs(walk)):
            yield [
                source_phase((*-way, 0), *first),
                source_phase((*way, 0), *second) + _ripples(second, 1, random),
            ]


def _ripples(axes: Axes, rms: float, random: np.random.Generator) -> Array:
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


def _with_edges(path: TwoPassPath, shots: Shots, own: Array) -> TwoPassPath:
    """Finds how far the second region passes light, from the beams that were sent towards its edges."""
    radius_px, ways = path.geometry.pupil_radius_px, len(_EDGE_WAYS)

    def trial(way: int, size: float) -> TwoPassPath:
        if way == 4:
            return with_reflection(path, 1, rounding_px=size)
        second = path.later[0]
        corners = second.corners.copy()
        corners.flat[way] = second.center[way % 2] + size * (1 if way > 1 else -1)
        return with_reflection(path, 1, corners=corners)

    for way in range(5):
        second = path.later[0]
        chosen = [way, way + ways] if way < 4 else [4, 5, 4 + ways, 5 + ways]
        some = shots.some(chosen)
        if way < 4:
            now = abs(second.corners.flat[way] - second.center[way % 2])
            sizes = np.arange(min(now + 0.15 * radius_px, 3 * radius_px), 0.9 * radius_px, -0.15 * radius_px)
        else:
            now, sizes = second.rounding_px, np.linspace(0, np.diff(second.corners, axis=0).min() / 2, 8)
        costs = {
            size: compare(trial(way, size), some, own[chosen], is_rough=True).cost for size in (now, *sizes)
        }
        for step in 0.075 * radius_px / 2 ** np.arange(3):
            best = min(costs, key=costs.__getitem__)
            if costs[best] > 0.9 * costs[now]:
                break
            for size in (best - step, best + step):
                costs[size] = compare(trial(way, size), some, own[chosen], is_rough=True).cost
        else:
            path = trial(way, float(min(costs, key=costs.__getitem__)))
    return path


def _result(fit: Fit) -> StepResult:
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
        warnings=tuple(warnings),
    )

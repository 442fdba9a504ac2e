"""Phase retrieval: finds the pupil and its wavefront from images taken with known extra phases."""

from __future__ import annotations

import numpy as np

from qsr_calibration.fitting.path_fit import Fit, Shots, compare, refine
from qsr_calibration.fitting.ripples import with_ripples
from qsr_calibration.fitting.unknowns import (
    outline_unknowns,
    unknowns_of,
    with_aberration,
    without_faint_stop,
)
from qsr_lab.optics.light_path import LightPath
from qsr_lab.optics.parts.parameters import Unknown

_CURVATURES = ((4, 4.2, 15), (5, 3.0, 11), (6, 3.0, 11), (4, 0.6, 5))
"""Each Noll mode that is searched, how far in radians RMS, and in how many steps."""
_CONVINCING = 0.75
"""Ripples that are not there do harm, so they must bring the misfit down to this share."""


def searched(path: LightPath, shots: Shots) -> LightPath:
    """A start for a wavefront that may be far from flat, and a pupil of another size."""

    def best(trials: list[LightPath]) -> LightPath:
        return min(trials, key=lambda trial: compare(trial, shots, is_rough=True).cost)

    for j, reach, count in _CURVATURES:
        path = best([with_aberration(path, {j: rms}) for rms in np.linspace(-reach, reach, count)])
    return best([path.moved([(Unknown("radius"), share)]) for share in np.linspace(-0.2, 0.2, 5)])


def rough_pupil(path: LightPath, shots: Shots) -> Fit:
    """From no knowledge of the wavefront."""
    fit = compare(searched(path, shots.some(range(0, len(shots.levels), 3))), shots, is_rough=True)
    for last_noll, rounds in ((10, 12), (21, 8)):
        fit = refine(fit, shots, _unknowns(fit.path, last_noll, seeks_stop=True), rounds, is_rough=True)
    return fit


def fine_pupil(path: LightPath, shots: Shots, seeks_stop: bool = True) -> Fit:
    """From a path that is nearly right, with the images' blur."""
    unknowns = _unknowns(path, 36, seeks_stop) + unknowns_of(path, "blur")
    fit = refine(compare(path, shots), shots, unknowns, 8)
    return compare(without_faint_stop(fit.path), shots, fit.states)


def detailed_pupil(fit: Fit, shots: Shots) -> Fit:
    """With vanes and dust, if the images show any."""
    best = fit
    for _ in range(3):
        if (rippled := with_ripples(best, shots)) is best or rippled.misfit >= 0.93 * best.misfit:
            break
        best = refine(rippled, shots, _unknowns(fit.path, 36, False) + unknowns_of(fit.path, "blur"), 2)
    return best if best.misfit < _CONVINCING * fit.misfit else fit


def _unknowns(path: LightPath, last_noll: int, seeks_stop: bool) -> list[Unknown]:
    return outline_unknowns(path, seeks_stop) + unknowns_of(
        path, "center", "origin", "aberration", last=last_noll
    )

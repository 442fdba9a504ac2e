"""Fits the SLM's phase curve and its unmodulated light to measured powers."""

import numpy as np
from scipy.optimize import least_squares

from qsr_lab.arrays import Array
from qsr_lab.optics.encoding import PhaseCurve
from qsr_lab.optics.phase_sweep import spline_basis


def refine_curve(first: PhaseCurve, pairs: Array, power: Array) -> tuple[PhaseCurve, float]:
    """From gratings of two levels `pairs` (n, 2). Also returns the misfit, as a share of the peak power.

    One sweep is blind near its turning points; a second, against another fixed level, is not.
    """
    basis = spline_basis(len(first.phases), pieces=12)
    basis = basis[:, 1:]  # Level 0 has phase 0.
    start = np.linalg.lstsq(basis, first.phases)[0]
    difference, share = basis[pairs[:, 1]] - basis[pairs[:, 0]], power / power.max()
    sweep = (pairs[:, 0] != pairs[0, 0]).astype(int)
    noise = np.sqrt(np.abs(share) + 0.05)

    def misfit(parameters: Array) -> Array:
        heights, floors, spline = parameters[:2], parameters[2:4], parameters[4:]
        predicted = floors[sweep] + heights[sweep] * np.sin(difference @ spline / 2) ** 2
        return np.append((predicted - share) / noise, 1e-3 * (spline - start))

    fit = least_squares(misfit, [1.0, 1.0, 0.0, 0.0, *start])
    curve = PhaseCurve(np.maximum.accumulate(basis @ fit.x[4:]))
    return curve, float(np.sqrt(np.mean((fit.fun[: len(power)] * noise) ** 2)))


def unmodulated_field(phases: Array, power: Array) -> complex:
    """A blank panel's zero order is |exp(iφ) + U|², so its ripple with φ gives U."""
    design = np.column_stack([np.ones(len(phases)), np.cos(phases), np.sin(phases)])
    mean, cosine, sine = np.linalg.lstsq(design, power)[0]
    ripple = complex(cosine, sine) / mean
    return ripple / (1 + np.sqrt(max(1 - abs(ripple) ** 2, 0)))

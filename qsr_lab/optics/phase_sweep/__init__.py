"""An SLM's phase at each grey level, from a sweep through the levels."""

from qsr_lab.optics.phase_sweep.curves import curve_from_sweep, fit_phase_sweep, fit_power_sweep, spline_basis

__all__ = ["curve_from_sweep", "fit_phase_sweep", "fit_power_sweep", "spline_basis"]

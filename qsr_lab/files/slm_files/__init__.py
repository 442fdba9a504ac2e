"""A user's phase sweep and a vendor's flatness correction."""

from qsr_lab.files.slm_files.flatness import read_flatness
from qsr_lab.files.slm_files.sweeps import read_phase_sweep

__all__ = ["read_flatness", "read_phase_sweep"]

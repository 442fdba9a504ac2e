"""What designs share in placing their spots."""

from __future__ import annotations

import warnings
from collections.abc import Sized

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.state import BenchState
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.optics import carriers as placing


def check_count(name: str, listed: Sized | None, *counts: int) -> None:
    if listed is not None and len(listed) not in counts:
        raise InputError(
            f"hologram.{name} has {len(listed)} entries, but the design has {counts[0]} channels. "
            f"Give one for each, or remove {name}."
        )


def stated_carriers(carriers: Array, state: BenchState, is_blazed: bool) -> Array:
    """A user's carriers, checked, and on pixel centres once those are known."""
    geometry = state.system.geometry
    placing.check_carriers(carriers, geometry, is_blazed, mixes=state.system.modulator.sets_phase)
    snapped = placing.snap_to_pixels(carriers, geometry)
    if state.is_measured:
        return snapped
    if np.abs(snapped - carriers).max() * geometry.camera_px_per_unit > 0.25:
        warnings.warn(
            f"The carriers put spots between pixels, which costs accuracy. "
            f"{snapped.round(3).tolist()} would not.",
            QsrWarning,
            stacklevel=4,
        )
    return carriers

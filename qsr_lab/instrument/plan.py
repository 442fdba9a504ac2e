"""From the bench file's [hologram] section to a hologram that fits the bench."""

import warnings

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.experiment_settings import HologramSettings
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import BenchState
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.masks import read_mask
from qsr_lab.optics import carriers as placing
from qsr_lab.optics.hologram import SIGNED_MODES, ZERNIKE_MODES, Hologram
from qsr_lab.optics.zernike import MAX_NOLL, Mode


def plan_hologram(
    bench: Bench, state: BenchState, mask: Array | None = None, carriers: Array | None = None
) -> Hologram:
    """`mask` and `carriers` stand in for the bench file's, and are taken as they are."""
    settings = bench.hologram
    if mask is None and settings.design == "mask" and settings.mask:
        mask = read_mask(settings.mask)
    modes = () if mask is not None else _modes(settings)
    channels = max(len(modes), 1)
    for name, listed in (("weights", settings.weights), ("carriers", settings.carriers)):
        if listed is not None and len(listed) != channels:
            raise InputError(
                f"hologram.{name} has {len(listed)} entries, but the design has {channels} channels. "
                f"Give one for each, or remove {name}."
            )
    weights = settings.weights or (1.0,) * len(modes)
    if carriers is None:
        carriers = _carriers(settings, modes, weights, state)
    return Hologram(carriers, placing.centering_tilt(state.system.geometry), modes, weights, mask)


def _carriers(
    settings: HologramSettings, modes: tuple[Mode, ...], weights: tuple[float, ...], state: BenchState
) -> Array:
    if settings.carriers is not None:
        return _stated_carriers(np.array(settings.carriers), state, is_mask=not modes)
    if not modes:
        return placing.choose_mask_carrier(state.system.geometry)
    return placing.choose_carriers(modes, weights, state.system.geometry, state.sensor.bad_pixels)


def _stated_carriers(carriers: Array, state: BenchState, is_mask: bool) -> Array:
    geometry = state.system.geometry
    placing.check_carriers(carriers, geometry, is_mask, mixes=not state.system.is_plate)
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


def _modes(settings: HologramSettings) -> tuple[Mode, ...]:
    if settings.modes is None:
        return SIGNED_MODES if settings.design == "signed" else ZERNIKE_MODES
    if not 1 <= len(settings.modes) <= placing.MAX_CHANNELS:
        raise InputError(f"hologram.modes must list from 1 to {placing.MAX_CHANNELS} modes.")
    return tuple(_mode(entry) for entry in settings.modes)


def _mode(entry: int | dict[str, float]) -> Mode:
    terms = {str(entry): 1.0} if isinstance(entry, int) else entry
    indices = [name.upper().removeprefix("Z") for name in terms]
    if not all(j.isdecimal() and 1 <= int(j) <= MAX_NOLL for j in indices) or not any(terms.values()):
        raise InputError(
            f"hologram.modes has {entry!r}. Give a Noll index from 1 to {MAX_NOLL}, "
            "or a combination like { Z2 = 1, Z3 = -1 }."
        )
    return {int(j): weight for j, weight in zip(indices, terms.values(), strict=True)}

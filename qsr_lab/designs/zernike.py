"""The paper's hologram: a pair of spots for each of a few Zernike modes."""

from __future__ import annotations

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.sections import BenchSettings
from qsr_lab.bench.state import BenchState
from qsr_lab.designs import Design
from qsr_lab.designs._placing import check_count, stated_carriers
from qsr_lab.errors import InputError
from qsr_lab.optics import carriers as placing
from qsr_lab.optics.hologram import ModeHologram, mode_name
from qsr_lab.optics.zernike import MAX_NOLL, Mode

MODES: tuple[Mode, ...] = ({1: 1.0}, {2: 1.0}, {3: 1.0}, {4: 1.0})
FOCUS_OFFSET = 0.9
"""The focus channel's spots lie this far on either side of focus, where their centres change fastest."""


def plan(
    bench: BenchSettings,
    state: BenchState,
    carriers: Array | None,
    modes: tuple[Mode, ...] = MODES,
    names: tuple[str, ...] = (),
) -> ModeHologram:
    """`modes` and their `names` serve unless the bench file lists its own."""
    settings, geometry = bench.hologram, state.system.geometry
    if settings.modes is not None:
        modes, names = _stated_modes(settings.modes), ()
    names = names or tuple(map(mode_name, modes))
    plain, defocus = len(modes), (0.0,) * len(modes)
    if settings.focus_channel:
        modes, names, defocus = (*modes, {1: 1.0}), (*names, "focus"), (*defocus, FOCUS_OFFSET)
    check_count("weights", settings.weights, len(modes), plain)
    check_count("carriers", settings.carriers, len(modes), plain)
    weights = ((settings.weights or ()) + (1.0,) * len(modes))[: len(modes)]
    if carriers is None and settings.carriers is not None:
        carriers = stated_carriers(np.array(settings.carriers), state, is_blazed=False)
    elif carriers is None:
        carriers = placing.choose_carriers(
            modes[:plain],
            weights[:plain],
            geometry,
            state.sensor.bad_pixels,
            state.system.source.relative_bandwidth,
        )
    if len(carriers) < len(modes):
        carriers = np.vstack([carriers, placing.further_carrier(carriers, geometry, state.sensor.bad_pixels)])
    return ModeHologram(
        carriers=carriers,
        tilt=placing.centering_tilt(geometry),
        modes=state.system.orthogonal_modes(modes),
        weights=weights,
        defocus=defocus,
        names=names,
    )


def _stated_modes(entries: tuple[int | dict[str, float], ...]) -> tuple[Mode, ...]:
    if not 1 <= len(entries) <= placing.MAX_CHANNELS:
        raise InputError(f"hologram.modes must list from 1 to {placing.MAX_CHANNELS} modes.")
    return tuple(_mode(entry) for entry in entries)


def _mode(entry: int | dict[str, float]) -> Mode:
    terms = {str(entry): 1.0} if isinstance(entry, int) else entry
    indices = [name.upper().removeprefix("Z") for name in terms]
    if not all(j.isdecimal() and 1 <= int(j) <= MAX_NOLL for j in indices) or not any(terms.values()):
        raise InputError(
            f"hologram.modes has {entry!r}. Give a Noll index from 1 to {MAX_NOLL}, "
            "or a combination like { Z2 = 1, Z3 = -1 }."
        )
    return {int(j): weight for j, weight in zip(indices, terms.values(), strict=True)}


DESIGN = Design(plan)

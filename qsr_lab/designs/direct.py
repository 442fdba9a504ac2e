"""A plain camera. The SLM only corrects the wavefront, and steers the image clear of unmodulated light."""

from __future__ import annotations

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.sections import BenchSettings
from qsr_lab.bench.state import BenchState
from qsr_lab.designs import Design
from qsr_lab.designs._placing import check_count, stated_carriers
from qsr_lab.optics import carriers as placing
from qsr_lab.optics.hologram import MaskHologram


def plan(bench: BenchSettings, state: BenchState, carriers: Array | None) -> MaskHologram:
    stated, geometry = bench.hologram.carriers, state.system.geometry
    check_count("carriers", stated, 1)
    if carriers is None and stated is not None:
        carriers = stated_carriers(np.array(stated), state, is_blazed=True)
    elif carriers is None:
        carriers = placing.choose_mask_carrier(geometry, state.system.source.relative_bandwidth)
    return MaskHologram(carriers=carriers, tilt=placing.centering_tilt(geometry), label="image")


def mistakes(bench: BenchSettings) -> list[tuple[bool, str]]:
    settings = bench.hologram
    return [
        (
            bool(settings.modes or settings.weights),
            f'design = "{settings.design}" has no modes or weights. Remove them from [hologram].',
        ),
        (
            bench.slm.modulation == "plate",
            f'design = "{settings.design}" sets phase, which a plate cannot. Use modulation = "phase".',
        ),
    ]


# The information lies in nearly dark pixels, so the background is needed more exactly.
DESIGN = Design(plan, placing.MASK_RADIUS, dark_radius_px=14.0, has_centers=False, mistakes=mistakes)

"""The scene that a bench file describes, and how far its response must reach."""

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.settings import Bench
from qsr_lab.estimation.scene import ANY_RATIO, Range, Scene

LIMITS = (0.32, 0.32, 0.5)
"""The largest |lx|, |ly| and |lz| that a bench's readout covers."""
REACH = np.array([0.82, 0.82, 0.8])
"""How far from the axis a source may be: the widest pair, with its centroid 0.5 off and 0.3 out of focus."""
_CENTROID_LIMITS, _PLACE_LIMITS = np.array([0.6, 0.6, 0.4]), np.array([0.6, 0.6, 0.6])


def scene_of(bench: Bench, reach: Array = REACH) -> Scene:
    """`reach` is the response's."""
    sources, readout = bench.sources, bench.readout
    if sources.count == 1:
        return Scene.within(centroid=np.minimum(_PLACE_LIMITS, reach))
    is_tracked = [readout.track_centroid, readout.track_centroid, readout.track_focus]
    stated = sources.brightness_ratio
    return Scene.within(
        np.minimum(LIMITS, reach),
        np.minimum(_CENTROID_LIMITS, 0.9 * reach) * is_tracked,
        brightness_ratio=ANY_RATIO if isinstance(stated, str) else Range(stated, stated),
    )


def needed_reach(bench: Bench) -> Array:
    scene = scene_of(bench)
    return np.minimum(scene.l_limits + scene.centroid_limits, REACH)

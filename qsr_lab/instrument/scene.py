"""The scene that a bench file describes, the response to its sources, and how far that must reach."""

from dataclasses import replace

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.bench.experiment_settings import SourceSizes, source_sizes
from qsr_lab.bench.settings import Bench
from qsr_lab.errors import InputError
from qsr_lab.estimation.broadening import SHAPE_ERROR, broadened
from qsr_lab.estimation.response import Response, within
from qsr_lab.estimation.scene import ANY_RATIO, ANY_SIZE, Range, Scene
from qsr_lab.estimation.systematic import Systematic

LIMITS = (0.32, 0.32, 0.5)
"""The largest |lx|, |ly| and |lz| that a bench's readout covers."""
REACH = np.array([0.82, 0.82, 0.8])
"""How far from the axis a source may be: the widest pair, with its centroid 0.5 off and 0.3 out of focus."""
_CENTROID_LIMITS, _PLACE_LIMITS = np.array([0.6, 0.6, 0.4]), np.array([0.6, 0.6, 0.6])
_MARGIN = 1.5
"""In RMS sizes: how far inside a response's reach an extended source must stay."""
_LARGEST_CHANGE = 0.2
"""The largest RMS size that can be added to a response, or taken out of it."""


def scene_of(bench: Bench, reach: Array = REACH) -> Scene:
    """`reach` is the response's."""
    sources, readout = bench.sources, bench.readout
    stated_size = sizes_of(bench).lateral
    size = ANY_SIZE if stated_size is None else Range(stated_size, stated_size)
    if sources.count == 1:
        return Scene.within(centroid=np.minimum(_PLACE_LIMITS, reach), size=size)
    is_tracked = [readout.track_centroid, readout.track_centroid, readout.track_focus]
    stated = sources.brightness_ratio
    return Scene.within(
        np.minimum(LIMITS, reach) * [axis in sources.axes for axis in "xyz"],
        np.minimum(_CENTROID_LIMITS, 0.9 * reach) * is_tracked,
        brightness_ratio=ANY_RATIO if isinstance(stated, str) else Range(stated, stated),
        size=size,
    )


def sizes_of(bench: Bench) -> SourceSizes:
    return source_sizes(bench.sources, bench.optics.unit_nm)


def needed_reach(bench: Bench) -> Array:
    """Along held axes too, so that a pair which leaves its axis can be recognised."""
    scene, sizes = scene_of(bench), sizes_of(bench)
    lateral = max(scene.size.high, sizes.calibration_lateral)
    extent = np.array([lateral, lateral, max(sizes.axial, sizes.calibration_axial)])
    return np.minimum(np.multiply(LIMITS, scene.count == 2) + scene.centroid_limits + _MARGIN * extent, REACH)


def sized_response(response: Response, sizes: SourceSizes, is_measured: bool) -> tuple[Response, float]:
    """The response to a source of the stated sizes, and the lateral size that it then describes.

    A measured response is that of the calibration's source, and a computed one that of a point. A lateral
    size that is fitted is left as it is.
    """
    had = np.array([sizes.calibration_lateral] * 2 + [sizes.calibration_axial]) * is_measured
    lateral = had[0] if sizes.lateral is None else sizes.lateral
    variances = np.array([lateral, lateral, sizes.axial]) ** 2 - had**2
    if not variances.any():
        return response, float(lateral)
    change = np.sqrt(np.abs(variances))
    if change[0] > _LARGEST_CHANGE:
        raise InputError(
            f"The sources' RMS size is {lateral:.2g} and the response is for {had[0]:.2g}, which is too "
            "different to allow for. Calibrate with a source like them, and state calibration_size."
        )
    # The fourth cumulants of two spheres subtract, as their variances do.
    quartic = -(lateral**2 + had[0] ** 2) / variances[0] / 7 if sizes.is_sphere and variances[0] else 0.0
    sized = broadened(response, np.diag(variances), quartic)
    reach = np.maximum(response.reach - _MARGIN * change, response.reach / 2)
    return within(sized, response.center, reach), float(lateral)


def sized_systematic(systematic: Systematic | None, sizes: SourceSizes) -> Systematic | None:
    """With the error of taking a stated size as Gaussian. That of a fitted size is added in each frame.

    Beside a fitted size, nothing says how the calibration's source compares with these axially.
    """
    if systematic is None or sizes.is_sphere:
        return systematic
    if sizes.lateral is None:
        error = np.array([0, 0, sizes.calibration_axial**2 / 2])
    else:
        error = SHAPE_ERROR * (sizes.lateral**4 - sizes.calibration_lateral**4)
    return replace(systematic, floor=tuple(np.hypot(systematic.floor, error).tolist()))

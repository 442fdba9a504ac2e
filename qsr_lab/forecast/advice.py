"""What a new user should know of the bench's design: how it compares with a plain camera."""

import math
import textwrap

from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import BenchState
from qsr_lab.forecast.methods import PLAIN_CAMERA, Method, rival_methods
from qsr_lab.forecast.option import Exposure
from qsr_lab.forecast.wording import times

_SMALL_L = {"x": 0.025, "y": 0.025, "z": 0.1}


def comparison_with_plain_camera(bench: Bench, state: BenchState, own: Method, exposure: Exposure) -> str:
    """For a close pair along the bench's first lateral axis, and along z."""
    axes = [axis for axis in "xyz" if axis in bench.sources.axes]
    axes = [axis for axis in axes if axis != "y" or "x" not in axes]
    places = [tuple(_SMALL_L[axis] * (axis == other) for other in "xyz") for axis in axes]
    command = (
        f"qsr budget {bench.path.name if bench.path else 'BENCH'} {' '.join(f'{r:g}' for r in places[0])}"
    )
    further = f"`{command}` compares every design at that l, or at yours, and recommends one."
    if bench.hologram.design == PLAIN_CAMERA or bench.sources.count == 1:
        return further
    costs = []
    for plain in rival_methods(bench, state, PLAIN_CAMERA, (0.0, 0.0, 0.0), exposure.photons):
        for axis, l in zip(axes, places, strict=True):
            ratio = _variance_per_photon(own, axis, l, exposure) / _variance_per_photon(
                plain, axis, l, exposure
            )
            costs += [f"{times(ratio)} at l{axis} = {_SMALL_L[axis]}"] if 0 < ratio < math.inf else []
    if not costs:
        return further
    first, *others = costs
    needs = " and ".join([first.replace("times", "times the photons of a plain camera"), *others])
    return textwrap.fill(f'For the same precision, design = "{own.design}" needs {needs}. {further}', 100)


def _variance_per_photon(method: Method, axis: str, l: tuple[float, ...], exposure: Exposure) -> float:
    at = (l[0], l[1], l[2])
    photons = min(exposure.photons, method.photon_limit(at))
    background_e = exposure.background_e * photons / exposure.photons
    return photons * float(method.variance(at, photons, background_e)["xyz".index(axis)])

"""The two bounds that designs are judged by, for a bench's own pupil, objective and emitter.

Both are (3,) variances of l per photon that reaches the SLM. An axis that is not among `axes` is known: 0.
"""

from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.optics.light_path import LightPath
from qsr_lab.theory.direct import SAMPLES, SampledPupil, bound_on, direct_fisher


def quantum_bound(system: LightPath, axes: str) -> Array:
    return bound_on(system.quantum_fisher(), axes)


def plain_camera_bound(system: LightPath, l: ArrayLike, axes: str) -> Array:
    """Of a camera without noise, whose pixels are as fine as need be."""
    return bound_on(direct_fisher(SampledPupil(*system.sampled_pupil(SAMPLES)), l, axes), axes)

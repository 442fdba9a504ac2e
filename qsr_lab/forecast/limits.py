"""The two bounds that designs are judged by, for a bench's own pupil, objective and emitter.

Both are (3,) variances of l per photon that reaches the SLM. An axis that is not among `axes` is known: 0.
"""

import numpy as np
from numpy.typing import ArrayLike

from qsr_lab.arrays import Array
from qsr_lab.estimation.fisher import QFI
from qsr_lab.optics.light_path import LightPath
from qsr_lab.theory.direct import SAMPLES, SampledPupil, bound_on, direct_fisher
from qsr_lab.theory.quantum import phase_gradient


def quantum_bound(system: LightPath, axes: str) -> Array:
    return bound_on(np.diag(QFI), axes)


def plain_camera_bound(system: LightPath, l: ArrayLike, axes: str) -> Array:
    """Of a camera without noise, whose pixels are as fine as need be."""
    u = (2 * np.arange(SAMPLES) + 1) / SAMPLES - 1
    x, y = np.meshgrid(u, u)
    a, b, c = system.apodization
    amplitude = (x**2 + y**2 < 1) * np.exp(a * x + b * y + c * (x**2 + y**2))
    return bound_on(direct_fisher(SampledPupil(u, amplitude[None], phase_gradient(x, y)), l, axes), axes)

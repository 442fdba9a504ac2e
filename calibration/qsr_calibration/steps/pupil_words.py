"""What the summary of a wavefront step says of a pupil that is not a clear disc."""

import numpy as np

from qsr_lab.optics.parts.aperture import Aperture

_LEAST_TILT_DEG = 4.0


def describe_pupil(aperture: Aperture) -> str:
    """Clauses, each after a comma."""
    tilt_deg = float(np.degrees(np.arccos(np.exp(-2 * np.hypot(*aperture.stretch)))))
    clauses = {
        f"oval as on a panel tilted by {tilt_deg:.0f}°": tilt_deg > _LEAST_TILT_DEG,
        f"obscured to {aperture.obscuration[0] ** 0.5:.2f} of its radius": aperture.obscuration[0] > 0,
        "with finer detail, such as vanes or dust": aperture.ripples.any(),
    }
    return "".join(f", {clause}" for clause, is_so in clauses.items() if is_so)

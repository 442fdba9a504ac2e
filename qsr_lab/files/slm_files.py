"""A user's phase sweep and a vendor's flatness bitmap."""

from pathlib import Path

import numpy as np

from qsr_lab.arrays import Array, Shape
from qsr_lab.errors import InputError
from qsr_lab.files.tables import read_numbers
from qsr_lab.optics.encoding import PhaseCurve

_LUT_EXPLANATION = (
    "is a Meadowlark look-up table. It maps grey levels to drive codes inside the SLM's controller and says "
    "nothing of phase. Load it with the vendor's software, remove phase_sweep from the bench file, and let "
    "`qsr calibrate` measure the curve (or state level_2pi)."
)


def read_phase_sweep(path: Path, bits: int) -> PhaseCurve:
    """Two columns: the grey level of one half of a grating, and the power in its first order."""
    from qsr_lab.optics.phase_sweep import curve_from_sweep

    if path.suffix.lower() == ".lut":
        raise InputError(f"{path} {_LUT_EXPLANATION}")
    table = read_numbers(path, 2, limit_mb=20)
    swept, which = np.unique(table[:, 0], return_inverse=True)
    power = np.bincount(which, table[:, 1]) / np.bincount(which)
    top = 2**bits - 1
    if (
        len(swept) < 12
        or (swept % 1).any()
        or not (0 <= swept[0] <= 0.05 * top and 0.9 * top <= swept[-1] <= top)
    ):
        raise InputError(
            f"{path} has {len(swept)} values from {swept[0]:g} to {swept[-1]:g} in its first column. "
            f"A sweep needs at least 12 grey levels spanning 0 to {top} there, and power in the second. "
            "Check slm.bits too."
        )
    if (np.diff(power) >= 0).all() and not (power % 1).any():
        raise InputError(f"{path} only ever rises, in whole numbers, so it probably {_LUT_EXPLANATION}")
    try:
        return curve_from_sweep(swept, power, top + 1)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def read_flatness(path: Path, shape: Shape, level_2pi: float) -> Array:
    """Radians to add to every pattern."""
    from PIL import Image

    try:
        with Image.open(path) as image:
            if image.size[::-1] != tuple(shape):
                raise InputError(
                    f"The flatness bitmap {path} has {image.height} rows and {image.width} columns, but "
                    f"the SLM has {shape[0]} and {shape[1]}. Use the file made for this panel."
                )
            levels = np.asarray(image.convert("RGB") if image.mode in ("P", "RGBA", "LA") else image)
    except (OSError, Image.DecompressionBombError) as error:
        raise InputError(
            f"Cannot read the flatness bitmap {path}: {error}. Use the vendor's BMP or PNG."
        ) from error
    if levels.ndim == 3:
        if (levels != levels[..., :1]).any():
            raise InputError(f"The flatness bitmap {path} is in colour. Save it as grey levels.")
        levels = levels[..., 0]
    if levels.max() > level_2pi + 1:
        raise InputError(
            f"The flatness bitmap {path} reaches level {levels.max()}, above "
            f"flatness_level_2pi = {level_2pi:g}. State the level that means 2π in the bitmap itself."
        )
    return (2 * np.pi / level_2pi * levels).astype(np.float32)

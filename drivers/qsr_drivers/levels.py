"""What happens to grey levels on their way to any SLM."""

from typing import Any

import numpy as np

from qsr_lab.arrays import Array, Shape
from qsr_lab.devices.protocols import SLM
from qsr_lab.errors import DeviceError
from qsr_lab.optics.encoding import level_dtype


def check_levels(levels: Array, shape: Shape, bits: int) -> None:
    """Display libraries cast, crop or scramble a wrong image without a word."""
    dtype = np.dtype(level_dtype(2**bits))
    if levels.shape != shape or levels.dtype != dtype:
        raise DeviceError(
            f"The SLM cannot show {levels.dtype} levels of shape {levels.shape}. "
            f"Give it {dtype} of shape {shape}, as (rows, columns)."
        )
    if bits not in (8, 16) and levels.max() >= 2**bits:
        raise DeviceError(f"Level {levels.max()} is too high for {bits} bits. Keep levels below {2**bits}.")


class CheckedSlm:
    """A user's own SLM, which is only ever given valid levels."""

    def __init__(self, slm: SLM, bits: int) -> None:
        self._slm, self._bits = slm, bits

    @property
    def shape(self) -> Shape:
        return self._slm.shape

    def show(self, levels: Array) -> None:
        check_levels(levels, self.shape, self._bits)
        self._slm.show(levels)

    def close(self) -> None:
        self._slm.close()


class MirroredSlm:
    """Shows the same levels on a second SLM, so that a simulated camera can watch a real one."""

    def __init__(self, slm: SLM, mirror: SLM) -> None:
        self._slm, self._mirror, self.shape = slm, mirror, slm.shape

    def __getattr__(self, name: str) -> Any:
        """The real one's optional members."""
        return getattr(self._slm, name)

    def show(self, levels: Array) -> None:
        self._slm.show(levels)
        self._mirror.show(levels)

    def close(self) -> None:
        self._slm.close()

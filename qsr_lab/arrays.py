"""Type names shared by all packages."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, int]
"""(rows, columns)."""
Vector = tuple[float, float, float]
"""(x, y, z)."""
Progress = Callable[[str, float], None]
"""Called with what is being done and the fraction of it that is finished."""


def no_progress(task: str, fraction: float) -> None:
    """The `Progress` of callers that show none."""

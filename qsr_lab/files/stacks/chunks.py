"""Arrays stored in chunks, as HDF5 and Zarr store them. A chunk that was never written takes no room."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.files.stacks.planes import BLOCK_BYTES, Index


def block_reader(array: Any, rank: int) -> Callable[[Index], Array]:
    """Unpacks each chunk once for all the frames in it. The last `rank` axes are the image's."""
    if len(array.shape) == rank:
        return lambda index: array[...]
    image_bytes = math.prod(array.shape[-rank:]) * array.dtype.itemsize
    step = max(1, min(array.chunks[0], BLOCK_BYTES // max(1, image_bytes)))
    if step == 1:
        return lambda index: array[index]

    @functools.lru_cache(maxsize=1)
    def block(first: int, rest: Index) -> Array:
        return array[(slice(first, first + step), *rest)]

    return lambda index: block(index[0] - index[0] % step, index[1:])[index[0] % step].copy()


def written_ranges(
    axes: dict[str, int], chunk: Sequence[int], corners: Iterable[Index]
) -> dict[str, list[range]]:
    """Along each axis, the indices that some chunk covers. `corners` are the chunks' first elements."""
    starts = np.fromiter(itertools.chain.from_iterable(corners), np.int64).reshape(-1, len(chunk))
    if not len(starts):
        return {name: [] for name in (*axes, "time")}
    written = {}
    for i, (name, size) in enumerate(axes.items()):
        if name != "colour":
            firsts = np.unique(starts[:, i])
            runs = np.split(firsts, np.flatnonzero(np.diff(firsts) > chunk[i]) + 1)
            written[name] = [range(run[0], min(run[-1] + chunk[i], size)) for run in runs]
    return written

"""A sorter's masks: a NumPy archive of plain arrays, with a version."""

import io
import zipfile
from pathlib import Path

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.atomic import atomic_write
from qsr_lab.optics.sorter import Sorter

SORTER_VERSION = 1
_FORMAT = "qsr-lab sorter"
_SIDES, _PLANES = range(16, 1025), range(2, 9)
_LARGEST_BYTES = 70_000_000
_MAKE_ONE = "Make one with `qsr calibrate BENCH --design X Y Z`, where X Y Z is the l that you expect."


def write_sorter(path: Path, sorter: Sorter) -> None:
    arrays = {f"mask_{number}": mask.astype(np.float32) for number, mask in enumerate(sorter.masks, 1)}
    with atomic_write(path) as file:
        np.savez(
            file,
            format=_FORMAT,
            version=SORTER_VERSION,
            reaches=np.array(sorter.reaches),
            walks=np.array(sorter.walks),
            **arrays,  # type: ignore[arg-type]
        )


def read_sorter(path: Path) -> Sorter:
    if not path.exists():
        raise InputError(f"The sorter {path} does not exist yet. {_MAKE_ONE}")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _LARGEST_BYTES:
                raise ValueError("it is too large")
            if str(_array(archive, "format")) != _FORMAT:
                raise ValueError("it is another kind of file")
            if (version := int(_array(archive, "version"))) == SORTER_VERSION:
                reaches, walks = (tuple(map(float, _array(archive, name))) for name in ("reaches", "walks"))
                masks = tuple(_array(archive, f"mask_{number}") for number in range(1, len(reaches) + 1))
                return _checked(Sorter(masks, reaches, walks))
    except Exception as error:
        # A damaged directory or header makes zipfile and NumPy raise errors of almost any type.
        raise InputError(f"Cannot read the sorter {path}: {str(error)[:200]}. {_MAKE_ONE}") from error
    raise InputError(
        f"{path} is a sorter of version {version}, and this release reads {SORTER_VERSION}. Upgrade qsr-lab."
    )


def _array(archive: zipfile.ZipFile, name: str) -> Array:
    # A member's checksum is tested only once all of it is read, which a damaged header could prevent.
    return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False)


def _checked(sorter: Sorter) -> Sorter:
    if len(sorter.masks) not in _PLANES or len(sorter.walks) != len(sorter.masks) - 1:
        raise ValueError(f"it needs {_PLANES[0]} to {_PLANES[-1]} masks, and a walk between each two")
    if not all(0 < size < 1e3 for size in (*sorter.reaches, *map(abs, sorter.walks))):
        raise ValueError("a reach or a walk is zero, or out of range")
    for mask in sorter.masks:
        is_square = mask.ndim == 2 and mask.shape[0] == mask.shape[1] and len(mask) in _SIDES
        if not is_square or mask.dtype.kind != "f" or not (np.abs(mask) < 1e5).all():
            raise ValueError(
                f"each mask needs finite floats in a square of {_SIDES[0]} to {_SIDES[-1]} a side"
            )
    return sorter

"""Exports a hologram."""

from pathlib import Path

import numpy as np
from PIL import Image

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.atomic import atomic_write


def write_image(path: Path, pixels: Array) -> None:
    """The format follows the file's ending, and must hold the values exactly."""
    endings = {"uint8": (".png", ".bmp", ".npy"), "uint16": (".png", ".npy")}.get(
        pixels.dtype.name, (".npy",)
    )
    ending = path.suffix.lower()
    if ending not in endings:
        raise InputError(
            f"{path} cannot hold these {pixels.dtype} values. End its name in {' or '.join(endings)}."
        )
    with atomic_write(path) as file:
        if ending == ".npy":
            np.save(file, pixels)
        else:
            Image.fromarray(pixels).save(file, format=ending[1:])

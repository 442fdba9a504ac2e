"""PNG and BMP pictures, through Pillow."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np
from PIL import Image

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.stacks.planes import Index, Planes

_PNG_GREY, _PNG_PALETTE = 0, 3


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    file = files.enter_context(path.open("rb"))
    start = file.read(26)
    if start.startswith(b"\x89PNG"):
        bits, colour_type = start[24:]
        # Pillow would stretch fewer than 8 bits, and cut 16 bits of colour down to 8.
        if bits != 8 and colour_type != _PNG_PALETTE and (bits, colour_type) != (16, _PNG_GREY):
            kind = "grey" if colour_type == _PNG_GREY else "colour or transparency"
            raise InputError(f"it has {bits} bits of {kind}. Save the raw counts as 8 or 16 bits of grey.")
    try:
        image = files.enter_context(Image.open(file, formats=("PNG", "BMP")))
    except Image.DecompressionBombError as error:
        raise InputError("it is above the limit of 178 million pixels. Is it the right file?") from error

    def layers(number: int) -> Array:
        image.seek(number)
        return np.atleast_3d(np.asarray(image.convert("RGB") if image.mode in ("P", "RGBA", "LA") else image))

    first = layers(0)
    # Much software saves grey levels as three equal colours.
    colours = first.shape[2] if (first != first[..., :1]).any() else 1

    def read(index: Index) -> Array:
        number, colour = index
        return (layers(number) if number else first)[..., colour]

    axes = {"time": getattr(image, "n_frames", 1), "colour": colours}
    return Planes(axes, (first.shape[0], first.shape[1]), first.dtype, read)

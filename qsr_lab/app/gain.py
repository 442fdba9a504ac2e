"""A camera's gain from saved frames."""

from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from PIL import Image

from qsr_calibration.steps.camera.photon_transfer import PhotonTransfer, photon_transfer
from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.stacks import open_stack

_MOST_FRAMES = 200
Frames = Sequence[str | Path | Array]


def gain_from_frames(bright: Frames, dark: Frames, excess_noise_factor: float = 1.0) -> PhotonTransfer:
    """Measure a camera's gain by photon transfer, as EMVA 1288 does.

    Args:
        bright: Frames (rows, columns) in ADU, or files of them, in pairs: two in a row show the same still
            scene at the same exposure. At most 200.
        dark: Likewise without light: a pair for each bright pair, or one pair for all.
        excess_noise_factor: 1.41 for an EMCCD at high gain.

    Returns:
        The gain with its error, the offset and the read noise.
    """
    if not 1 <= excess_noise_factor <= 3:
        raise InputError("The excess noise factor is from 1 to 3: 1.41 for an EMCCD at high gain.")
    lit, unlit = _pairs(bright, "bright"), _pairs(dark, "dark")
    if len(unlit) not in (1, len(lit)) or len({pair.shape for pair in lit + unlit}) > 1:
        raise InputError(
            "Give frames of one size, and either two dark frames or as many as there are bright ones."
        )
    for number, (first, second) in enumerate(lit):
        signal = (first.mean() + second.mean()) / 2 - unlit[number % len(unlit)].mean()
        if abs(first.mean() - second.mean()) > 0.1 * abs(signal) + 0.5 or np.array_equal(first, second):
            raise InputError(
                f"Bright frames {2 * number + 1} and {2 * number + 2} are not two exposures of the same "
                "scene. List the frames in pairs."
            )
    top = max(pair.max() for pair in lit)
    # Saturation shows as pixels piled up at one value; without that, all of the range is usable.
    is_clipped = sum((pair == top).sum() for pair in lit) > 20
    return photon_transfer(lit, unlit, top if is_clipped else 1.5 * top, excess_noise_factor)


def _pairs(sources: Frames, kind: str) -> list[Array]:
    frames = list(islice((frame for source in sources for frame in _frames(source)), _MOST_FRAMES + 1))
    if (
        not frames
        or len(frames) % 2
        or len(frames) > _MOST_FRAMES
        or len({frame.shape for frame in frames}) > 1
    ):
        raise InputError(f"Give an even number of {kind} frames of one size, from 2 to {_MOST_FRAMES}.")
    return [np.array(frames[first : first + 2], dtype=np.float32) for first in range(0, len(frames), 2)]


def _frames(source: str | Path | Array) -> list[Array]:
    if isinstance(source, np.ndarray):
        return [source]
    if not Path(source).exists():
        raise InputError(f"No file matches {source}. Check the folder and the name.")
    if Path(source).suffix.lower() not in (".png", ".bmp", ".pgm"):
        with open_stack(Path(source)) as stack:
            return [frame.pixels for frame in islice(stack.frames, _MOST_FRAMES + 1)]
    try:
        with Image.open(source) as image:
            if len(image.getbands()) > 1:
                raise InputError(f"{source} is in colour. Save the camera's raw grey values.")
            return [np.asarray(image)]
    except (OSError, Image.DecompressionBombError) as error:
        raise InputError(f"Cannot read {source}: {error}. Check the path and the file.") from error

"""FITS images and cubes, through astropy, which applies BZERO and BSCALE."""

import re
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.files.stacks.planes import Index, Planes, flatten, listing, name_axes, name_template

_RECORD_BYTES = 2880


def read_planes(path: Path, dataset: str | None, files: ExitStack) -> Planes:
    with warnings.catch_warnings():
        # Camera software rarely writes a header that astropy finds no fault with.
        warnings.simplefilter("ignore")
        units = files.enter_context(fits.open(files.enter_context(path.open("rb")), memmap=False))
        images = {i: unit for i, unit in enumerate(units) if unit.is_image and len(unit.shape) >= 2}
    chosen = _choose(images, dataset)
    shape = chosen[0].shape
    size, is_packed = path.stat().st_size, path.suffix.lower() == ".gz"
    # A run of extensions states no length, so only a ragged end betrays a cut.
    is_cut = len(chosen) > 1 and not is_packed and size % _RECORD_BYTES != 0

    def read(index: Index) -> Array:
        unit, inner = (chosen[index[0]], ()) if len(chosen) > 1 else (chosen[0], index)
        if not is_packed and not isinstance(unit, fits.CompImageHDU):
            plane_bytes = shape[-2] * shape[-1] * abs(unit.header["BITPIX"]) // 8
            if unit.fileinfo()["datLoc"] + (flatten(inner, shape[:-2]) + 1) * plane_bytes > size:
                raise EOFError
        return unit.section[(*inner, slice(None), slice(None))]

    axes = name_axes([len(chosen)] if len(chosen) > 1 else shape[:-2])
    with warnings.catch_warnings(action="ignore"):
        keys = ("BUNIT", "ROWORDER")
        header = {
            key: unit.header[key] for unit in (units[0], chosen[0]) for key in keys if key in unit.header
        }
    if re.search(
        r"(?i)/ ?m?s|s\W*-1|cps|volt|watt|\b(?:erg|m?jy|[mun]?[vw])\b", str(header.get("BUNIT", ""))
    ):
        raise InputError(f"its pixels are in {header['BUNIT']!r} (BUNIT). Save the camera's raw counts.")
    is_bottom_up = re.match(r"(?i)\s*bottom", str(header.get("ROWORDER", "")))
    damage = "Its end is missing." if is_cut else ""
    return Planes(axes, shape[-2:], np.dtype(float), read, damage, reversed_axes=(0,) if is_bottom_up else ())


def _choose(images: dict[int, Any], dataset: str | None) -> list[Any]:
    """One cube, or a run of like-named extensions that hold a frame each."""
    if not images:
        raise InputError("it holds no image. Save the frames as a FITS image or cube.")
    chosen = [
        unit
        for i, unit in images.items()
        if dataset is None or dataset.upper() in (str(i), unit.name.upper())
    ]
    names = {name_template(unit.name) for unit in chosen} - {"primary"}
    is_series = len({unit.shape for unit in chosen}) == 1 and len(chosen[0].shape) == 2
    if chosen and chosen[0].name == "PRIMARY" and not all(name == "" or "*" in name for name in names):
        is_series = False  # An image followed by a named extension, such as its mask.
    if len(chosen) == 1 or (is_series and len(names) == 1):
        return chosen
    problem = "several extensions could be the frames" if chosen else f"no image is called {dataset!r}"
    choices = listing([f"{i} {unit.name} {unit.shape}" for i, unit in images.items()])
    raise InputError(f"{problem}. Give --dataset a number or name from: {choices}.")

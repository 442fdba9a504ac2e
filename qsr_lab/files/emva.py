"""The descriptor file of an EMVA 1288 data set, which lists the frames taken at each exposure.

A line "b EXPOSURE PHOTONS" starts a bright step and "d EXPOSURE" a dark one; each "i FILE" adds a frame.
"""

from pathlib import Path, PureWindowsPath

from qsr_lab.errors import InputError
from qsr_lab.files.text import read_text


def read_emva_series(path: Path) -> tuple[list[Path], list[Path]]:
    """The bright frames in pairs, and the dark pair of the same exposure for each.

    `path` is the descriptor or its folder. Longer stacks, which measure non-uniformity, are passed over.
    """
    if path.is_dir():
        found = [one for one in path.glob("*.txt") if "emva" in one.name.lower()] or list(path.glob("*.txt"))
        if len(found) != 1:
            raise InputError(f"{path} has no one EMVA descriptor. Name it, or give --bright and --dark.")
        path = found[0]
    steps: list[tuple[str, float, list[Path]]] = []
    text = read_text(path, limit_mb=20)
    for number, line in enumerate(text.split("\n"), 1):
        key, rest = [*line.split(maxsplit=1), "", ""][:2]
        if key in ("b", "d"):
            steps.append((key, _exposure(rest, f"{path}, line {number}"), []))
        elif key == "i" and steps:
            steps[-1][2].append(path.parent / PureWindowsPath(rest.strip()).as_posix())
    darks = {exposure: frames for kind, exposure, frames in steps if kind == "d" and len(frames) == 2}
    lit = [(exposure, frames) for kind, exposure, frames in steps if kind == "b" and len(frames) == 2]
    if not lit or not darks:
        raise InputError(
            f"{path} is no EMVA 1288 descriptor with pairs of bright and of dark frames. "
            "For other files, give --bright and --dark."
        )
    if missing := [exposure for exposure, _ in lit if exposure not in darks and len(darks) > 1]:
        raise InputError(f"{path} has no dark pair for the exposure {missing[0]:g}. Is it cut short?")
    only = next(iter(darks.values()))
    dark = only if len(darks) == 1 else [frame for exposure, _ in lit for frame in darks[exposure]]
    return [frame for _, frames in lit for frame in frames], dark


def _exposure(text: str, place: str) -> float:
    try:
        return float(text.split()[0].replace(",", "."))
    except (IndexError, ValueError):
        raise InputError(f"{place}: an exposure time should follow b or d. Correct it.") from None

"""A folder of image files, read as one series in natural order."""

import fnmatch
import re
import warnings
from collections import Counter
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, ExitStack, closing
from pathlib import Path

from qsr_lab.arrays import Shape
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.stacks.planes import listing, name_template, natural_key
from qsr_lab.files.stacks.selection import NoWholeFrame, Stack, StackFrame

_SUFFIXES = (".tif", ".tiff", ".btf", ".npy", ".h5", ".hdf5", ".fits", ".fit", ".fts", ".sif")
_NOT_TIME = re.compile(r"(?<![a-z])(position|pos|xy|channel|ch|c|slice|z)[_-]?$")

Opener = Callable[[Path], AbstractContextManager[Stack]]


def folder_files(folder: Path, pattern: str | None) -> list[Path]:
    # Names that begin with a dot include the "._" files that macOS leaves on shared disks.
    entries = [entry for entry in folder.iterdir() if not entry.name.startswith(".")]
    names = [entry.name for entry in entries if entry.suffix.lower() in _SUFFIXES and entry.is_file()]
    if pattern is not None:
        names = [name for name in names if fnmatch.fnmatchcase(name.casefold(), pattern.casefold())]
    if not names:
        inner = sorted((entry.name for entry in entries if entry.is_dir()), key=natural_key)
        remedy = f"Give one of its folders: {listing(inner)}" if inner else "Check the path"
        if pattern is not None:
            raise InputError(f"No image file in {folder} matches {pattern!r}. Check --pattern.")
        raise InputError(f"{folder} holds no TIFF, NPY, HDF5, FITS or SIF file. {remedy}.")
    names.sort(key=natural_key)
    if all("_MMStack" in name for name in names):
        _check_one_acquisition(folder, names)
    elif pattern is None:
        _check_one_series(folder, names)
    return [folder / name for name in names]


def join_files(folder: Path, paths: list[Path], open_file: Opener, files: ExitStack) -> Stack:
    with open_file(paths[0]) as first:
        shape = first.shape
    frames = files.enter_context(closing(_frames(paths, shape, open_file)))
    return Stack(shape, f"{len(paths)} files, {paths[0].name} to {paths[-1].name}", frames)


def _frames(paths: list[Path], shape: Shape, open_file: Opener) -> Generator[StackFrame, None, None]:
    start = 0
    covered: set[str] = set()
    for i, path in enumerate(paths):
        if path.name in covered:
            continue  # Each file of a multi-file OME series yields the whole series.
        count = 1
        try:
            with open_file(path) as stack:
                if stack.shape != shape:
                    raise InputError(
                        f"{path} has frames of {stack.shape[0]} × {stack.shape[1]} pixels, but "
                        f"{paths[0].name} has {shape[0]} × {shape[1]}. Choose one series with --pattern."
                    )
                covered |= stack.file_names
                share = max(len(stack.file_names), 1)
                for frame in stack.frames:
                    count = frame.number + 1
                    yield StackFrame(
                        start + frame.number, frame.pixels, min((i + share * frame.done) / len(paths), 1)
                    )
        except NoWholeFrame:
            if i == 0:
                raise
            warnings.warn(f"{path} is truncated or damaged, and is left out.", QsrWarning, stacklevel=2)
        start += count


def _check_one_acquisition(folder: Path, names: list[str]) -> None:
    prefixes = list(dict.fromkeys(name.split("_MMStack")[0] for name in names))
    if len(prefixes) > 1:
        raise InputError(
            f"{folder} holds {len(prefixes)} acquisitions ({listing(prefixes)}). "
            f'Choose one, as in --pattern "{prefixes[0]}_MMStack*".'
        )


def _check_one_series(folder: Path, names: list[str]) -> None:
    # Software that splits a long series leaves the first part unnumbered: run.tif, run_1.tif or run@0001.tif.
    templates = Counter(re.sub(r"[ _@(x-]*\*\)?(?=\.[a-z.*]+$)", "", name_template(name)) for name in names)
    if 1 < len(templates) < len(names):
        commonest = Counter(map(name_template, names)).most_common()
        kinds = [f"{count} like {template}" for template, count in commonest]
        raise InputError(
            f"{folder} holds more than one series of files ({listing(kinds)}). "
            f'Choose one, as in --pattern "{commonest[0][0]}", or take them all with --pattern "*".'
        )
    pieces = [re.split(r"([0-9]+)", name.casefold()) for name in names]
    first = pieces[0]
    varying = [i for i in range(1, min(map(len, pieces)), 2) if any(p[i] != first[i] for p in pieces)]
    other_axes = [i for i in varying if _NOT_TIME.search(first[i - 1])]
    if first[0] == "img_" and len(first) > 3 and len(first[1]) == 9 and len(first) - 2 in varying:
        other_axes.append(len(first) - 2)  # Micro-Manager 1.4 writes img_<time>_<channel>_<z>.
    if other_axes and len(varying) > 1:
        starred = [i for i in varying if i not in other_axes] or varying[-1:]
        example = "".join("*" if i in starred else piece for i, piece in enumerate(first))
        raise InputError(
            f"The file names in {folder} count positions, channels or z slices as well as times. "
            f'Choose one series, as in --pattern "{example}", or take them all with --pattern "*".'
        )

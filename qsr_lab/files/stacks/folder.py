"""A folder of image files, read as one series in natural order."""

import fnmatch
import warnings
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, ExitStack, closing
from pathlib import Path

from qsr_lab.arrays import Shape
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.formats import DamagedFile, file_format
from qsr_lab.files.stacks.planes import listing, natural_key
from qsr_lab.files.stacks.selection import Stack, StackFrame
from qsr_lab.files.stacks.series import in_order, series_among

# Beside files of an earlier line, those of a later one usually hold previews, exports or settings.
_SUFFIXES = (
    (".tif", ".tiff", ".btf", ".npy", ".h5", ".hdf5", ".fits", ".fit", ".fts", ".sif", ".spe", ".nd2"),
    (".pgm", ".asc"),
    (".png", ".bmp"),
    (".mat", ".npz"),
)

Opener = Callable[[Path], AbstractContextManager[Stack]]


def folder_files(folder: Path, pattern: str | None) -> list[Path]:
    # Names that begin with a dot include the "._" files that macOS leaves on shared disks.
    entries = [entry for entry in folder.iterdir() if not entry.name.startswith(".")]
    glob = (pattern or "*").casefold()
    matching = [
        entry for entry in entries if fnmatch.fnmatchcase(entry.name.casefold(), glob) and entry.is_file()
    ]
    kinds = [[entry.name for entry in matching if entry.suffix.lower() in line] for line in _SUFFIXES]
    names = next(filter(None, kinds), [])
    if not names:
        inner = sorted((entry.name for entry in entries if entry.is_dir()), key=natural_key)
        remedy = f"Give one of its folders: {listing(inner)}" if inner else "Check the path"
        if pattern is not None:
            raise InputError(f"No image file in {folder} matches {pattern!r}. Check --pattern.")
        for entry in matching[:1]:
            file_format(entry)  # Names a format that is not read.
        raise InputError(f"{folder} holds no TIFF, PNG or other file of frames. {remedy}.")
    if len(most := max(kinds, key=len)) > len(names):
        warnings.warn(
            f"{folder}: reading {listing(names)}, and not the {len(most)} files like {most[0]}. "
            f'For those, give --pattern "*{Path(most[0]).suffix}".',
            QsrWarning,
            stacklevel=2,
        )
    names = in_order(names)
    if all("_MMStack" in name for name in names):
        _check_one_acquisition(folder, names)
    elif pattern != "*":
        _check_one_series(folder, names, pattern)
    return [folder / name for name in names]


def join_files(folder: Path, paths: list[Path], open_file: Opener, files: ExitStack) -> Stack:
    with open_file(paths[0]) as first:
        shape, fill = first.shape, first.fill
    frames = files.enter_context(closing(_frames(paths, shape, open_file)))
    return Stack(shape, f"{len(paths)} files, {paths[0].name} to {paths[-1].name}", frames, fill=fill)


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
                if stack.unwritten:
                    message = f"Left out {stack.unwritten} blank frames of {path}, which were never written."
                    warnings.warn(message, QsrWarning, stacklevel=2)
                covered |= stack.file_names
                share = max(len(stack.file_names), 1)
                for frame in stack.frames:
                    count = frame.number + 1
                    yield StackFrame(
                        start + frame.number, frame.pixels, min((i + share * frame.done) / len(paths), 1)
                    )
        except DamagedFile:
            if i == 0:
                raise
            warnings.warn(
                f"{path} is truncated, empty or damaged, and is left out.", QsrWarning, stacklevel=2
            )
        start += count


def _check_one_acquisition(folder: Path, names: list[str]) -> None:
    prefixes = list(dict.fromkeys(name.split("_MMStack")[0] for name in names))
    if len(prefixes) > 1:
        raise InputError(
            f"{folder} holds {len(prefixes)} acquisitions ({listing(prefixes)}). "
            f'Choose one, as in --pattern "{prefixes[0]}_MMStack*".'
        )


def _check_one_series(folder: Path, names: list[str], pattern: str | None) -> None:
    series, kind = series_among(names)
    if len(series) == 1:
        return
    kinds = listing([f"{count} like {one}" for one, count in series.items()])
    fault = f"{folder} holds more than one series of files ({kinds})"
    if kind:
        counted = f"count {kind}" + " as well as times" * (len(series) < len(names))
        fault = f"The file names in {folder} {counted}, so they are {len(series)} series ({kinds})"
    choose = f'Choose one, as in --pattern "{max(series, key=series.__getitem__)}"'
    if pattern is None:
        raise InputError(f'{fault}. {choose}, or take them all as one with --pattern "*".')
    warnings.warn(f"{fault}, read here as one. {choose}.", QsrWarning, stacklevel=2)

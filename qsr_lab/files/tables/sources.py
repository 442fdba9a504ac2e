"""Opens a file of any format as the lines of a text table, and picks the table if it holds several."""

import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from qsr_lab.errors import InputError
from qsr_lab.files.formats import explained, file_format
from qsr_lab.files.tables import excel, labview, variables
from qsr_lab.files.tables.from_arrays import array_sources
from qsr_lab.files.tables.layout import count_numbers, find_columns, header_cells
from qsr_lab.files.tables.rows import DELIMITERS, Source, filled_lines, is_comment, listed, shown
from qsr_lab.files.text import read_text

_WORKBOOKS = {"xlsx": excel.xlsx_sources, "xls": excel.xls_sources}
_ARRAYS = {
    "npy": variables.npy_variables,
    "npz": variables.npz_variables,
    "matlab": variables.matlab_variables,
    "hdf5": variables.hdf5_variables,
    "tdms": variables.tdms_variables,
}
_SAMPLE_LINES = 120

_ODD_SPACE = "[\u00a0\u2000-\u200a\u202f\u205f\u3000]"
_NO_DIGIT_GROUP = re.compile(
    rf"(?m)^{_ODD_SPACE}*[-+.\d][^\n]*?(?:(?<=\d){_ODD_SPACE}(?!\d{{3}}(?!\d))[-+.\d]"
    rf"|(?<=\d{{4}}){_ODD_SPACE}\d|(?<=\d)(?: +{_ODD_SPACE}|{_ODD_SPACE}[^\S\t\n])[^\S\t\n]*[-+.\d])"
)


def open_sources(path: Path, limit_mb: float, files: ExitStack) -> dict[str, Source]:
    """The tables in the file, by name."""
    # A pipe can be read only once.
    kind = file_format(path) if path.is_file() else ""
    if not kind:
        return {"": _text_source(read_text(path, limit_mb))}
    if kind not in _WORKBOOKS | _ARRAYS:
        raise InputError(f"{path} holds images, not a table. For frames, use `qsr analyze`.")
    if path.stat().st_size > limit_mb * 1e6:
        raise InputError(f"{path} is larger than the limit of {limit_mb:g} MB. Is it the right file?")
    with explained(path):
        if kind in _WORKBOOKS:
            sources = _WORKBOOKS[kind](path, files)
        else:
            sources = array_sources(dict(_ARRAYS[kind](path, files)))
        if not sources:
            raise InputError(
                "it holds no matrix of numbers, and no vectors of one length. Save an array with a row for "
                "each frame; save a MATLAB `table` with writetable. For frames, use `qsr analyze`."
            )

    def lines(source: Source) -> Iterator[tuple[int, str]]:
        with explained(path, passing=(InputError,)):
            yield from source.lines()

    return {name: source._replace(lines=partial(lines, source)) for name, source in sources.items()}


def chosen_source(
    sources: dict[str, Source], dataset: str | None, wanted: Sequence[str], notes: list[str]
) -> Source:
    """The one that `dataset` names, or else the only one that could have the `wanted` columns."""
    names = list(sources)
    if dataset is not None:
        if names == [""]:
            raise InputError("it holds a single table. Leave out --dataset.")
        if not (found := sources.get(dataset) or sources.get(dataset.strip("/").replace(".", "/"))):
            raise InputError(f"it has no table {shown(dataset)}. Give --dataset one of: {listed(names)}.")
        return found
    if len(names) == 1:
        return sources[names[0]]
    samples = {name: _sample(source) for name, source in sources.items()}
    rows = {
        name: sum(count_numbers(cells) >= max(2, len(wanted)) for cells in samples[name]) for name in names
    }
    names = [name for name in names if rows[name]] or names
    named = [name for name in names if wanted and any(all(find_columns(c, wanted)) for c in samples[name])]
    longer = [name for name in names if rows[name] > 1]
    likely = named or longer or names
    if len(likely) > 1:
        raise InputError(
            f"it holds several tables: {listed(likely)}. Save one alone, or choose with --dataset NAME."
        )
    if others := [name for name in longer if name not in likely]:
        notes.append(f"read {shown(likely[0])}, and not {listed(others)}. --dataset chooses another.")
    return sources[likely[0]]


def _sample(source: Source) -> list[list[str]]:
    lines = (line for _, line in itertools.islice(source.lines(), _SAMPLE_LINES) if not is_comment(line))
    return [max((header_cells(line[:2000], mark) for mark in DELIMITERS[:-1]), key=len) for line in lines]


def _text_source(text: str) -> Source:
    is_unfinished, decimal = text[-1:].isdigit() or text[-1:] in (".", ","), None
    if labview.is_labview(text):
        text, decimal = labview.plain_table(text)
    if _is_separated_by_odd_spaces(text[:20_000]):
        text = re.sub(_ODD_SPACE, " ", text)
    return Source(partial(filled_lines, text), text.count("\n") + 1, decimal, is_unfinished)


def _is_separated_by_odd_spaces(sample: str) -> bool:
    """Non-breaking spaces, as pasted from a web page, may also group digits: 987 218."""
    lines = [line.strip() for line in sample.split("\n") if re.search(_ODD_SPACE, line)]
    rows = "\n".join(line for line in lines if not is_comment(line))
    if not rows or _NO_DIGIT_GROUP.search(rows):
        return bool(rows)
    # Commas are decimal if a line, such as the header, does without them.
    return not re.search(r"[ \t;|]", rows) and any("," not in row for row in rows.split("\n"))

"""Each sheet of an Excel workbook, as the lines of a text table with the sheet's own row numbers."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from qsr_lab.errors import InputError
from qsr_lab.files.tables.rows import Source, is_filled

_UNPACKED_LIMIT_MB = 500


def xlsx_sources(path: Path, files: ExitStack) -> dict[str, Source]:
    import openpyxl

    file = files.enter_context(path.open("rb"))
    if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > _UNPACKED_LIMIT_MB * 1e6:
        raise InputError(
            f"unpacked, it is above the limit of {_UNPACKED_LIMIT_MB} MB. Save the table as CSV."
        )
    files.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions that it drops.
    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    files.callback(book.close)

    def lines(sheet: Any) -> Iterator[tuple[int, str]]:
        # Some writers state too small a range, beyond which openpyxl would not read.
        sheet.reset_dimensions()
        return _lines(sheet.iter_rows(values_only=True))

    return {sheet.title: Source(partial(lines, sheet), sheet.max_row or 2**20) for sheet in book.worksheets}


def xls_sources(path: Path, files: ExitStack) -> dict[str, Source]:
    import xlrd

    book = xlrd.open_workbook(file_contents=path.read_bytes(), logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        # xlrd gives an error such as #N/A as its code, and TRUE as 1.
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def lines(sheet: Any) -> Iterator[tuple[int, str]]:
        return _lines([value(cell) for cell in row] for row in sheet.get_rows())

    return {sheet.name: Source(partial(lines, sheet), sheet.nrows) for sheet in book.sheets()}


def _lines(rows: Iterable[Iterable[Any]]) -> Iterator[tuple[int, str]]:
    for number, row in enumerate(rows, 1):
        cells = [_text(value) for value in row]
        # A lone cell may be a whole line of a text table that Excel did not split.
        is_lone = sum(map(bool, cells)) == 1 and isinstance(next(iter(row)), str)
        line = "".join(cells) if is_lone else ";".join(c.replace(";", ",").replace('"', "'") for c in cells)
        if is_filled(line):
            yield number, line


def _text(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else " ".join(str(value).splitlines()).strip()
    text = repr(value).removesuffix(".0")
    # With a fourth decimal, 1.234 cannot be taken for a thousand and more.
    return text + "0" if text[-4:-3] == "." else text

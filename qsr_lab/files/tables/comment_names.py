"""Finds the columns' names where a comment lists them, as in qudi's `# column_headers='a;;b;;c'`."""

import re

from qsr_lab.errors import InputError
from qsr_lab.files.tables.layout import PROSE, Lines, count_numbers, find_grid, header_cells
from qsr_lab.files.tables.rows import is_comment, uncomment

_COLUMN = r"(?:col(?:umn)?|channel|ch|field|variable|spalte)"
_LIST = re.compile(
    rf"""(?i)(?:^L(?= )|(?<![a-z])(?:{_COLUMN}[sn]?(?:[ _]?(?:header|name|label|title|order)s?)?"""
    r"""|headers?|names|labels|legend|order|modes|detectors|format)"""
    r"""["']? *(?:[:=]|are\b|(?=[\t;,])))(?P<names>.+)"""
)
_ONE = re.compile(rf"(?i){_COLUMN}[ _.#]*(?P<place>\d+)[ _]?(?:name|label)? *[:=-] *(?P<name>.+)")
_SEPARATORS = (r";+", r"\t+", r"\|", r",(?![^(]*\))(?: and )?| and (?=\S+$)", r" {2,}", r" +(?![(\[])", "/")
_MOST_LINES = 200


def header_from_comments(head: Lines) -> tuple[int, str] | None:
    """The number of such a line and a plain header to stand in its place, if the table has none."""
    texts = [
        (number, uncomment(line).strip()) for number, line in head[:_MOST_LINES] if not line[0].isdigit()
    ]
    lists = [(number, match["names"]) for number, text in texts if (match := _LIST.search(text[:5000]))]
    parts = [(number, part) for number, text in texts for part in re.split(rf"(?i)[,;] *(?={_COLUMN})", text)]
    singles = [(number, match) for number, part in parts if (match := _ONE.fullmatch(part))]
    if not lists and not singles:
        return None
    try:
        grid = find_grid(head, 2)
    except InputError:
        return None
    listed = {number for number, _ in (*lists, *singles)}
    if any(
        number not in listed
        and not is_comment(line)
        and len(header_cells(line, grid.delimiter)) >= grid.width
        for number, line in grid.above
    ):
        return None
    found = [(number, _names(text, grid.width)) for number, text in lists]
    by_place = {int(match["place"]): match["name"] for _, match in singles}
    if len(by_place) == grid.width:
        found.append((singles[-1][0], [by_place[place] for place in sorted(by_place)]))
    for number, names in reversed(found):
        names = [name.replace('"', "") for name in names]
        if names and number < grid.rows[0][0]:
            return number, grid.delimiter.join(
                f'"{name}"' if grid.delimiter in name else name for name in names
            )
    return None


def _names(text: str, count: int) -> list[str]:
    text = text.replace("\\t", "\t").strip(" \t,;'\"")
    if bracketed := re.match(r"""[\[({]((?:[^\[\](){}]|\([^()]*\)|\[[^\[\]]*\])*)[\])}]""", text):
        text = bracketed[1]
    for separator in _SEPARATORS:
        names = [re.sub(r"^\d+ ?[:=] ?", "", name.strip(" '\"")) for name in re.split(separator, text)]
        if len(names) > 1:
            is_prose = PROSE & set(names)
            is_list = len(set(names)) == len(names) == count and all(names) and not count_numbers(names)
            return names if is_list and not is_prose else []
    return []

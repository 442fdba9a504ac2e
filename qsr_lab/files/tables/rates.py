"""Tells rates from counts, and finds the integration time. Rates taken for counts give a wrong σ."""

import math
import re
from dataclasses import dataclass

from qsr_lab.errors import InputError
from qsr_lab.files.tables.heading import Heading
from qsr_lab.files.tables.layout import Lines
from qsr_lab.files.tables.remarks import ABOUT_VALUES, clauses, has_number, has_value, is_about_another
from qsr_lab.files.tables.rows import quoted_row, shown
from qsr_lab.files.tables.units import COUNT, FREQUENCY, RATE, RATE_WORD, TIME, per_second, seconds, word

FLAG = "--integration-time SECONDS"


_RATE, _RATE_WORD, _COUNT = word(RATE), word(RATE_WORD), word(r"counts?|cts|photons|photoelectrons")
_NUMBER = r"(?P<number>(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[+-]?\d+)?)"
_DURATION = (
    r"(?:(?:integration|exposure|dwell|gate)(?:[ _-]?(?:time|period|window|width))?"
    r"|(?:int\.?|integ\.?|exp\.?|count(?:ing)?|bin)[ _-]?(?:time|width|size)|t[ _]?(?:int|exp)"
    r"|integrated (?:for|over)|(?:integrations|belichtungs|tor)zeit)"
    r"(?: (?:per|for each|of each) (?:row|point|sample|frame|bin|reading))?"
)
_DURATION_IN = rf"{_DURATION}(?: in)?[ _]*[(\[/]? ?(?P<unit>{TIME})[)\]]?"
_EACH_ROW = r"bins?|gates?|per (?:row|point|sample|bin)"
_IS = r"""(?:[\s:=,;|"]|of|is|was)*+"""
_STATED_TIMES = (
    word(rf"""{_DURATION}{_IS}{_NUMBER}[\s,;|"]*(?P<unit>{TIME})"""),
    word(rf"{_DURATION_IN}{_IS}{_NUMBER}"),
    word(rf"(?<![\d.,]){_NUMBER} ?(?P<unit>{TIME}) (?:{_DURATION}|{_EACH_ROW})(?!{_IS}[\d(\[])"),
)


@dataclass(frozen=True)
class Rates:
    per_second: tuple[float, ...]
    """Counts per second in one unit of each column."""
    evidence: str
    """Where the file says so."""


def find_rates(heading: Heading, columns: tuple[int, ...]) -> Rates | None:
    """What the file says of rates in these columns; None if nothing."""
    labels = [heading.labels[column] for column in columns]
    units = [_rate_unit(label) for label in labels]
    marked = [label for label, unit in zip(labels, units, strict=True) if unit or _RATE_WORD.search(label)]
    if marked and len(marked) < len(labels):
        other = next(label for label in labels if label not in marked)
        raise InputError(
            f"column {shown(marked[0])} holds rates, but {shown(other)} does not say so. "
            f"Give every channel its unit, and the integration time with {FLAG}."
        )
    if not marked and says_counts(heading, columns):
        return None
    remarked, evidence = _remarked_rate(heading.remarks)
    if marked:
        evidence = f"the heading {shown(marked[0])}"
    return Rates(tuple(unit or remarked or 1.0 for unit in units), evidence) if evidence else None


def says_counts(heading: Heading, columns: tuple[int, ...]) -> bool:
    """Whether every column has counts as its unit, as in "Z1 (counts)"."""
    unit = re.compile(rf"[ _(\[]{COUNT}[)\]]?$", re.IGNORECASE)
    return all(unit.search(heading.labels[column]) for column in columns)


def stated_time_s(remarks: Lines) -> float | None:
    """The integration time that titles or comments give with its unit."""
    found: dict[float, int] = {}
    for number, line in remarks:
        for clause in re.split(r"[;,] +(?=[^\W\d])", line):
            if re.search(r"(?i)total|dark|background|overall", clause):
                continue
            for match in (match for pattern in _STATED_TIMES for match in pattern.finditer(clause)):
                if re.fullmatch(r"[1-9]\d{0,2},\d{3}", match["number"]):
                    raise InputError(f"row {number}: the integration time is ambiguous. Give it with {FLAG}.")
                time_s = float(match["number"].replace(",", ".")) * seconds(match["unit"])
                found.setdefault(float(f"{time_s:.12g}"), number)
    if len(found) > 1:
        (one, first), (other, second), *_ = found.items()
        raise InputError(
            f"it holds rates, and rows {first} and {second} state different integration times, {one:g} and "
            f"{other:g} s. Split the file, or give the right one with {FLAG}."
        )
    return next((time_s for time_s in found if 0 < time_s < math.inf), None)


def time_column(heading: Heading) -> tuple[int, float] | None:
    """The column that gives each row's integration time, and its unit in seconds."""
    for column, label in enumerate(heading.labels):
        if match := re.fullmatch(_DURATION_IN, label, re.IGNORECASE):
            return column, seconds(match["unit"])
    return None


def _rate_unit(label: str) -> float | None:
    # A channel may be named for its frequency, as "50 Hz" is.
    match = _RATE.search(re.sub(rf"(?i)^[-+\d.,]+ ?{FREQUENCY}", "", label))
    return per_second(match[0]) if match else None


def _remarked_rate(remarks: Lines) -> tuple[float | None, str]:
    """The unit, if given, and the place of a remark that calls the table's values rates."""
    units: dict[float, str] = {}
    worded = ""
    for number, line in remarks:
        place = quoted_row(number, line)
        for clause in clauses(line):
            matches = [m for m in _RATE.finditer(clause) if not is_about_another(clause, m)]
            for match in matches:
                if _is_unit_of_table(clause, match):
                    units.setdefault(per_second(match[0]), place)
            named = _RATE_WORD.search(clause)
            if named and not _RATE.search(clause) and not is_about_another(clause, named):
                is_of_counts = named[0].lower() != "rate" or ABOUT_VALUES.search(clause[: named.start()])
                if is_of_counts and not has_value(clause[named.end() :]):
                    worded = worded or place
    if len(units) > 1:
        raise InputError(f"{' and '.join(units.values())} give different units of rate. Keep one.")
    return next(iter(units.items()), (None, worded))


def _is_unit_of_table(clause: str, unit: re.Match[str]) -> bool:
    before = clause[: unit.start()]
    if has_number(clause, unit):
        return False
    if re.match(rf"(?i)[kmg]?(?:cp|{COUNT})", unit[0]):
        return True
    is_alone = not re.search(r"[^\W\d]", _RATE.sub("", clause))
    return is_alone or any(words.search(before) for words in (ABOUT_VALUES, _RATE_WORD, _COUNT))

"""Tells rates from counts, and finds the integration time. Rates taken for counts give a wrong σ."""

import math
import re
from dataclasses import dataclass

from qsr_lab.errors import InputError
from qsr_lab.files.tables.heading import Heading
from qsr_lab.files.tables.layout import Lines
from qsr_lab.files.tables.rows import shown
from qsr_lab.files.tables.units import COUNT, FREQUENCY, RATE, RATE_WORD, TIME, per_second, seconds

FLAG = "--integration-time SECONDS"


def _word(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W\d_])(?:{pattern})(?![^\W_])", re.IGNORECASE)


_RATE, _RATE_WORD, _COUNT = _word(RATE), _word(RATE_WORD), _word(r"counts?|cts|photons|photoelectrons")
_OTHER_QUANTITY = _word(
    r"(?:dark|background|bg)(?![ _-]*(?:\w+ )?(?:corrected|subtracted|removed|free))|frames?|sampl\w+"
    r"|rep|repetition|pulse|refresh|baud|clock|trigger|update|chopper|modulation|bandwidth|linewidth"
    r"|freq(?:uency)?(?! counter)|(?:acquisition|data|scan)(?= rate)|max\w*|saturation|speed|drift"
    r"|not|no|(?<=ed )from"
)
_ABOUT_VALUES = _word(
    r"units?|values?|data|signals?|channels?|columns?|all|z\d|intensit\w+|flux|output|readings?|counters?"
)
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
    _word(rf"""{_DURATION}{_IS}{_NUMBER}[\s,;|"]*(?P<unit>{TIME})"""),
    _word(rf"{_DURATION_IN}{_IS}{_NUMBER}"),
    _word(rf"(?<![\d.,]){_NUMBER} ?(?P<unit>{TIME}) (?:{_DURATION}|{_EACH_ROW})(?!{_IS}[\d(\[])"),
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
        place = f"row {number}, {shown(line)},"
        for clause in re.split(r"[;,.] +(?=[^\W\d])", line):
            matches = [m for m in _RATE.finditer(clause) if not _is_about_another(clause, m)]
            for match in matches:
                if _is_unit_of_table(clause, match):
                    units.setdefault(per_second(match[0]), place)
            word = _RATE_WORD.search(clause)
            if word and not _RATE.search(clause) and not _is_about_another(clause, word):
                is_of_counts = word[0].lower() != "rate" or _ABOUT_VALUES.search(clause[: word.start()])
                if is_of_counts and not _has_value(clause[word.end() :]):
                    worded = worded or place
    if len(units) > 1:
        raise InputError(f"{' and '.join(units.values())} give different units of rate. Keep one.")
    return next(iter(units.items()), (None, worded))


def _is_about_another(clause: str, match: re.Match[str]) -> bool:
    other = _OTHER_QUANTITY.search(clause)
    return other is not None and other.start() < match.start()


def _is_unit_of_table(clause: str, unit: re.Match[str]) -> bool:
    """Not so in "80 MHz" or "Rate (Hz): 100", which state some other quantity."""
    before, after = clause[: unit.start()], clause[unit.end() :]
    if re.search(r"(?<![^\W_])[\d.,]*\d(?:e[+-]?\d+)?[\s,;]*$", before) or _has_value(after):
        return False
    if re.match(rf"(?i)[kmg]?(?:cp|{COUNT})", unit[0]):
        return True
    is_alone = not re.search(r"[^\W\d]", _RATE.sub("", clause))
    return is_alone or any(words.search(before) for words in (_ABOUT_VALUES, _RATE_WORD, _COUNT))


def _has_value(rest: str) -> bool:
    return re.match(r"""[)\]]?[\s:=,;|"~]*\.?\d[\d.,e+-]*+(?! ?[^\W\d])""", rest) is not None

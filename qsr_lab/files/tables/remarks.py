"""Tells whether a unit in a title or comment is that of the table's values, or of some other quantity."""

import re

from qsr_lab.files.tables.units import UNIT_WORD, word

ABOUT_VALUES = word(
    rf"{UNIT_WORD}|values?|data|signals?|channels?|columns?|all|z\d|intensit\w+|flux|output|readings?"
    r"|counters?"
)
_OTHER_QUANTITY = word(
    r"(?:dark|background|bg)(?![ _-]*(?:\w+ )?(?:corrected|subtracted|removed|free))|frames?|sampl\w+"
    r"|rep|repetition|pulse|refresh|baud|clock|trigger|update|chopper|modulation|bandwidth|linewidth"
    r"|freq(?:uency)?(?! counter)|(?:acquisition|data|scan)(?= rate)|max\w*|saturation|speed|drift"
    r"|not|no|(?<=ed )from"
)


def clauses(line: str) -> list[str]:
    return re.split(r"[;,.] +(?=[^\W\d])", line)


def is_about_another(clause: str, match: re.Match[str]) -> bool:
    other = _OTHER_QUANTITY.search(clause)
    return other is not None and other.start() < match.start()


def has_number(clause: str, unit: re.Match[str]) -> bool:
    """As in "80 MHz" or "Rate (Hz): 100", which state some other quantity."""
    is_after_number = re.search(r"(?<![^\W_])[\d.,]*\d(?:e[+-]?\d+)?[\s,;]*$", clause[: unit.start()])
    return bool(is_after_number) or has_value(clause[unit.end() :])


def has_value(rest: str) -> bool:
    return re.match(r"""[)\]]?[\s:=,;|"~]*-?\.?\d[\d.,e+-]*+(?! ?[^\W\d])""", rest) is not None

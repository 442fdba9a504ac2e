"""The spellings of units that a table's heading may give. Patterns are matched without regard to case."""

import re
import unicodedata

COUNT = r"(?:counts?|cts|cnts?|photons?|photoelectrons?|e-?)"
TIME = r"(?:(?:milli|micro|nano|[mµμun])?(?:seconds?|secs?|s)|min(?:utes?)?)"
_EVENTS = r"(?:counts?|cts|cnts?|photons?|photoelectrons?|events?|clicks?|pulses?|ph|c|e-?)"
FREQUENCY = r"(?:[kmg]?hz)"
RATE = (
    rf"(?:[kmg]?cp[sm]|c\.p\.s\.?|{FREQUENCY}|(?:[kmg]?{_EVENTS}[ _]?|1 ?)?(?:/ ?|per[ _]){TIME}"
    rf"|(?:[kmg]?{_EVENTS}[ ·.*]?)?{TIME} ?\^?[{{(]?[-−⁻][1¹][}})]?)"
)
RATE_WORD = r"(?:(?:(?:count|counting|photon|click)[ _-]?|zähl)?rate[sn]?)"
LENGTH = r"(?:[cmµμunp]?m|(?:micro|nano|milli)met(?:er|re)s?|microns?|px|pix(?:els?)?|[mµμun]?rad|deg|steps?)"
NO_UNIT = r"(?:[-–—]+)"
UNIT_WORD = r"(?:units?|unit[éeà]s?|unidad(?:es)?|einheit(?:en)?)"
DIGITAL = (
    r"(?:adus?|lsbs?|adc(?:[ _](?:counts?|units?|codes?))?|digital numbers?|gr[ae]y[ _]?(?:level|value)s?"
    r"|(?:raw)?intden\d*)"
)
"""A camera's or a converter's own steps. IntDen is ImageJ's sum of them."""
ANALOGUE_NAME = (
    rf"(?:{DIGITAL}|(?:milli|micro|nano|pico)?(?:watts?|volts?|amps|amp[eè]res?|joules?)|[mµμu]v|dbm|lux"
    r"|a\. ?u\.?|arb(?:itrary)?\.?(?:[ _]?u\w*\.?)?|percent|normali[sz]ed)"
)
ANALOGUE_SYMBOL = r"(?:(?!(?-i:NA))[mµμunpfk]?[vwaj](?:[ _]?(?:rms|pp|dc|ac)|/[cm]?m\^?[2²])?|dn|db|au|%)"
"""These also spell other things, like channel A, or NW on a quadrant detector."""
ANALOGUE = rf"(?:{ANALOGUE_NAME}|{ANALOGUE_SYMBOL})"
"""The units of a signal that is no count of photons."""
SIGNAL_UNIT = re.compile(rf"[(\[]?(?:{RATE}|{ANALOGUE})[)\]]?", re.IGNORECASE)
"""A whole cell or word that gives another unit than counts."""

_PREFIXES = {"k": 1e3, "m": 1e6, "g": 1e9}
_FRACTIONS = {"milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "min": 60, "m": 1e-3, "n": 1e-9, "s": 1}


def word(pattern: str) -> re.Pattern[str]:
    """Matches the pattern where it is not part of a longer word."""
    return re.compile(rf"(?<![^\W\d_])(?:{pattern})(?![^\W_])", re.IGNORECASE)


def seconds(unit: str) -> float:
    """How long one `TIME` unit is."""
    return next((size for start, size in _FRACTIONS.items() if unit.lower().startswith(start)), 1e-6)


def per_second(unit: str) -> float:
    """Counts per second in one `RATE` unit. An m is mega in any case: nobody counts in millihertz."""
    unit = unicodedata.normalize("NFKC", unit).lower()
    prefix = re.match(rf"[kmg](?=cp[sm]|hz|{_EVENTS})", unit)
    time = re.search(rf"(?:/ ?|per[ _])({TIME})$|(?<![a-z])({TIME}) ?\^?[{{(]?[-−]1", unit)
    span = seconds(time[1] or time[2]) if time else 60 if unit.endswith("cpm") else 1
    return (_PREFIXES[prefix[0]] if prefix else 1) / span

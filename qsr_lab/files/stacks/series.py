"""Works out from names which frames form one series, and in which order.

One number that varies is time. So are several that rise together, such as a counter and a clock.
"""

import glob
import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

_CLOCK = (
    r"(?:(?:19|20)\d\d[-_.]?[01]\d[-_.]?[0-3]\d[-_ t]{1,3}[0-2]\d[-_.:h]?[0-5]\d[-_.:m]?"
    r"|[0-2]\d[:h][0-5]\d[:m])[0-5]\d(?:\.\d+)?(?!\d)"
)
_DECIMALS = re.compile(rf"({_CLOCK}|\d+(?:[.,p]\d+)?(?:e[-+]\d\d?(?!\d))?)", re.ASCII)
_WHOLE = re.compile(rf"({_CLOCK}|\d+)", re.ASCII)
_LABEL = r"(?<![a-z])(?:{})[ _-]?$".format
_KINDS = {
    "positions": _LABEL("position|pos|xy|site|well|tile|stage|fov"),
    "channels": _LABEL("channel|ch"),
}
_KINDS_BESIDE_TIME = _KINDS | {
    "stage positions": _LABEL("s|p"),
    "z slices": _LABEL("z|slice"),
    "cameras or channels": _LABEL("c|w|cam|camera"),
    "runs": _LABEL("run|series|set|trial|scan"),
}
_TIME = _LABEL("t|time|frame|f")
_PART = re.compile(r"[ _@(x-]*\*\)?(?=\.[a-z.*]+$)")


@dataclass(frozen=True)
class _Name:
    text: str
    words: tuple[str, ...]
    """What stands before, between and after the numbers."""
    spellings: tuple[str, ...]
    numbers: tuple[Decimal, ...]

    @property
    def template(self) -> str:
        return "*".join(self.words)

    def pattern(self, starred: Sequence[int]) -> str:
        numbers = ["*" if i in starred else spelling for i, spelling in enumerate(self.spellings)]
        return "".join(glob.escape(a) + b for a, b in zip(self.words, [*numbers, ""], strict=True))


def in_order(names: Sequence[str]) -> list[str]:
    """f2 before f10, t0.25 before t0.5, and run.tif before run_1.tif."""

    def key(name: _Name) -> tuple[object, ...]:
        return re.sub(r"[ _@(x)*-]+(?=\.[a-z.*]+$)", "", name.template), name.numbers, name.text

    return [name.text for name in sorted(_parsed(names), key=key)]


def series_among(names: Sequence[str]) -> tuple[dict[str, int], str]:
    """The number of names in each series, by a pattern that picks it, and what tells the series apart."""
    by_template = defaultdict(list)
    for name in _parsed(in_order(names)):
        by_template[name.template].append(name)
    for template in list(by_template):
        # Software that splits a long series leaves the first part unnumbered: run.tif, run_1.tif.
        bare = _PART.sub("", template)
        if bare != template and template in by_template and len(by_template.get(bare, ())) == 1:
            first, parts = by_template[bare][0], by_template[template]
            if all(part.numbers[: len(first.numbers) - 1] == first.numbers[:-1] for part in parts):
                del by_template[bare]
    if len(by_template) == len(names) and _differ_by_a_letter(names):
        return {"*": len(names)}, ""
    series: dict[str, int] = {}
    kind = ""
    for members in sorted(by_template.values(), key=len, reverse=True):
        starred, own_kind = _time_fields(members)
        kind = kind or own_kind
        for member in members:
            pattern = member.pattern(starred)
            series[pattern] = series.get(pattern, 0) + 1
    return series, kind


def _parsed(names: Sequence[str]) -> list[_Name]:
    parsed = [_parse(name, _DECIMALS) for name in names]
    if not _are_decimals(parsed):
        parsed = [_parse(name, _WHOLE) for name in names]
    # A hyphen that only some names have before a number is its sign.
    templates = {name.template for name in parsed}
    if len(templates) > 1 and len({re.sub(r"[-+]\*", "*", template) for template in templates}) == 1:
        count = len(parsed[0].numbers)
        signed = [i for i in range(count) if len({name.words[i] for name in parsed}) > 1]
        parsed = [_with_signs(name, signed) for name in parsed]
    return parsed


def _parse(name: str, number: re.Pattern[str]) -> _Name:
    pieces = number.split(name.casefold())
    spellings = tuple(pieces[1::2])
    return _Name(name, tuple(pieces[::2]), spellings, tuple(map(_value, spellings)))


def _value(spelling: str) -> Decimal:
    if re.fullmatch(_CLOCK, spelling):
        digits, whole = re.sub(r"\D", "", spelling), 6 if spelling[2] in ":h" else 14
        return Decimal(f"{digits[:whole]}.{digits[whole:]}")
    return Decimal(re.sub("[,p]", ".", spelling))


def _with_signs(name: _Name, fields: list[int]) -> _Name:
    words, spellings, numbers = list(name.words), list(name.spellings), list(name.numbers)
    for i in fields:
        if words[i].endswith(("-", "+")):
            words[i], sign = words[i][:-1], words[i][-1]
            spellings[i], numbers[i] = sign + spellings[i], -numbers[i] if sign == "-" else numbers[i]
    return _Name(name.text, tuple(words), tuple(spellings), tuple(numbers))


def _are_decimals(names: list[_Name]) -> bool:
    """Not so if 1.1 and 1.10 both occur, or if 1.000, 1.001, 2.000, 2.001 count frames within runs."""
    fractions: dict[int, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for name in names:
        for field, spelling in enumerate(name.spellings):
            is_time = re.search(_LABEL("t|time"), name.words[field]) or re.match(
                r"[mu]?s", name.words[field + 1]
            )
            if not is_time and (match := re.fullmatch(r"(\d+)[.,p](\d+)", spelling)):
                fractions[field][match[1]].add(match[2])
    for groups in fractions.values():
        if any(len({digits.rstrip("0") for digits in group}) < len(group) for group in groups.values()):
            return False
        counters = [sorted(map(int, group)) for group in groups.values()]
        do_count = all(c[0] <= 1 and c == list(range(c[0], c[0] + len(c))) for c in counters)
        do_carry = any(set(digits) == {"9"} for group in groups.values() for digits in group)
        if len(counters) > 1 and max(map(len, counters)) > 1 and do_count and not do_carry:
            return False
    return True


def _differ_by_a_letter(names: Sequence[str]) -> bool:
    if len(set(map(len, names))) > 1:
        return False
    return sum(len(set(letters)) > 1 for letters in zip(*names, strict=True)) <= 1


def _time_fields(names: list[_Name]) -> tuple[list[int], str]:
    """Which numbers of like names make up the time, and what the others count."""
    first = names[0]
    columns = list(zip(*(name.numbers for name in names), strict=True))
    varying = [i for i, column in enumerate(columns) if len(set(column)) > 1]
    # Alone, run_1 or z1 may well number frames. Beside a time or a counter, it does not.
    has_counter = any(
        re.search(_TIME, first.words[i]) or (first.spellings[i].startswith("00") and varying[:1] < [i])
        for i in range(len(columns))
        if i not in varying
    )
    labels = _KINDS_BESIDE_TIME if has_counter or len(varying) > 1 else _KINDS
    kinds = {i: kind for i in varying for kind, label in labels.items() if re.search(label, first.words[i])}
    do_rise = len(varying) < 2 or all(_rises(columns[i]) for i in varying)
    if (do_rise and not kinds) or (len(varying) == 2 and _is_clock_and_fraction(names, *varying)):
        return varying, ""
    if first.words[0] == "img_" and len(first.spellings[0]) == 9 and 0 in varying:
        return [0], "z slices"  # Micro-Manager 1.4 writes img_<time>_<channel>_<z>.
    free = [i for i in varying if i not in kinds] or varying[1:][-1:]
    ranked = sorted(free, key=lambda i: (bool(re.search(_TIME, first.words[i])), i == free[-1]))
    time = ranked[-1:]
    time += [i for i in free if i not in time and len(set(columns[i])) == len(names)]
    return time, next((kinds[i] for i in varying if i in kinds and i not in time), "runs")


def _rises(numbers: Sequence[Decimal]) -> bool:
    return all(a < b for a, b in itertools.pairwise(numbers))


def _is_clock_and_fraction(names: list[_Name], clock: int, after: int) -> bool:
    """Milliseconds after a clock, unlike a counter after a run's start time, do not go up in ones."""
    first = names[0]
    if after != clock + 1 or not re.fullmatch(_CLOCK, first.spellings[clock]) or len(first.words[after]) > 1:
        return False
    steps = [b.numbers[after] - a.numbers[after] for a, b in itertools.pairwise(names)]
    return len(first.spellings[after]) in (3, 6) and 1 not in steps

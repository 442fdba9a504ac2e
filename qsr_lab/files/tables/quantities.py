"""Tells powers, voltages and camera units from photons. Taken for photons, they give an arbitrary σ."""

import re

from qsr_lab.errors import InputError
from qsr_lab.files.tables.heading import Heading
from qsr_lab.files.tables.rates import says_counts
from qsr_lab.files.tables.remarks import ABOUT_VALUES, clauses, has_number, is_about_another
from qsr_lab.files.tables.rows import quoted_row, shown
from qsr_lab.files.tables.units import ANALOGUE, ANALOGUE_NAME, ANALOGUE_SYMBOL, DIGITAL, UNIT_WORD, word

_NAME, _ANY, _DIGITAL = word(ANALOGUE_NAME), word(ANALOGUE), word(DIGITAL)
_QUANTITY = word(r"powers?|voltages?|(?:photo)?currents?|energ(?:y|ies)|leistung|spannung")
_LAST_SYMBOL = re.compile(rf"(?:^|[\s_(\[/])({ANALOGUE_SYMBOL})[)\]]?$", re.IGNORECASE)
_BRACKETED_SYMBOL = re.compile(rf"[(\[](?=\w\w)({ANALOGUE_SYMBOL})[)\]]", re.IGNORECASE)
_SETTING = word(
    r"laser|pump|source|incident|input|bias|supply|heater|piezo|thresholds?|discriminator|range|gain|noise"
    r"|offset(?![ _-]*(?:corrected|subtracted|removed))|error|monitor|convert\w*|divided|calibrated"
)
_SIGNALS = word(r"photo-?diodes?|detectors?|counts?|measured|amplitudes?|sums?|vertical|y|ordinate")
_NAMED_SIGNAL = word(r"(?:photo-?diode|detector) (?:powers|voltages|currents)|photocurrents|normali[sz]ed to")
_COMMON_WORDS = {"unit", "units", "channel", "time", "frame"}


def refuse_other_units(heading: Heading, columns: tuple[int, ...]) -> None:
    if evidence := other_unit(heading, columns):
        raise InputError(
            f"{evidence}, not photon counts. σ depends on the number of photons, so convert the values, or "
            "give the photons in one unit with --photons-per-unit F (photons_per_unit)."
        )


def other_unit(heading: Heading, columns: tuple[int, ...]) -> str:
    """What the file says if these columns hold something else than photons. Mixed units are refused."""
    labels = [heading.labels[column] for column in columns]
    is_counted = says_counts(heading, columns)
    units = [_labelled_unit(label) for label in labels]
    # One name may end in a V or an A for other reasons, but not all of them.
    symbols = [match[1] for label in labels if (match := _LAST_SYMBOL.search(label))]
    if len(symbols) == len(labels):
        units = symbols
    if len({unit.casefold().replace("μ", "u").rstrip("s") for unit in units}) > 1:
        stated = " and ".join(dict.fromkeys(unit or "no such unit" for unit in units))
        raise InputError(
            f"its channels are in different units, {stated}, and are not photon counts. σ depends on the "
            "number of photons, so convert every channel to photons."
        )
    if units[0]:
        return f"the heading {shown(labels[0])} says that the values are in {units[0]}"
    if not is_counted and all(map(_QUANTITY.search, labels)):
        return f"the heading {shown(labels[0])} says that the values are powers, voltages or currents"
    unused = [label for column, label in enumerate(heading.labels) if column not in columns]
    others = set(re.findall(r"[^\W\d_]{4,}", " ".join(unused).casefold())) - _COMMON_WORDS
    for number, line in heading.remarks:
        for clause in clauses(line):
            if others & set(re.findall(r"[^\W\d_]+", clause.casefold())):
                continue  # It explains another column.
            unit = _remarked_unit(clause)
            # Camera software calls its own units counts.
            if unit and (not is_counted or _DIGITAL.search(unit)):
                return f"{quoted_row(number, line)} says that the values are {unit}"
    return ""


def _labelled_unit(label: str) -> str:
    # A channel may be named for a setting, as "30 mV" or "Z1 (threshold 30 mV)" is.
    label = re.sub(rf"(?i)(?:^|[(\[][^)\]]*?)[\d.,]*\d ?{ANALOGUE}", "", label)
    if match := _BRACKETED_SYMBOL.search(label):
        return match[1]
    return match[0] if (match := _NAME.search(label)) else ""


def _remarked_unit(clause: str) -> str:
    for match in _ANY.finditer(clause):
        before, after = clause[: match.start()], clause[match.end() :]
        is_ratio = re.match(r"(?i) ?(?:/|per |to ) ?(?:e|ph|count)", after) or re.search(
            r"(?i)(?:\be-?|electrons?|photons?) ?(?:/|per) ?$", before
        )
        is_setting = _SETTING.search(before) or is_about_another(clause, match)
        if is_ratio or is_setting or has_number(clause, match):
            continue
        is_alone = not re.search(r"[^\W\d]", _ANY.sub("", clause))
        is_of_values = any(words.search(before) for words in (ABOUT_VALUES, _SIGNALS, _QUANTITY))
        if _NAME.fullmatch(match[0]):
            is_unit = is_alone or is_of_values or bool(_DIGITAL.fullmatch(match[0]))
        else:
            # A symbol may be a word or a tag: "a", "NA", "channel: A".
            lead = rf"\bin +|[(\[]|{UNIT_WORD}\W+|/ *" + r"|[:=,;/\t]\W*" * (len(match[0]) > 1)
            is_set_off = re.search(rf"(?i)(?:{lead})$", before) and not re.match(r" ?[^\W\d]", after)
            is_unit = is_alone or bool(is_of_values and is_set_off)
        if is_unit:
            return f"in {match[0]}"
    named = _NAMED_SIGNAL.search(clause)
    return named[0].lower().removesuffix(" to") if named and not _SETTING.search(clause) else ""

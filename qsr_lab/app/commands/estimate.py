"""`qsr estimate`: places and separations from a mode sorter's counts."""

import argparse
import sys
from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qsr_lab.arrays import Array
    from qsr_lab.estimation.counts.model import Model

_ROWS_PER_BLOCK = 50_000
_NEED_A_RESPONSE = ("background", "read_noise", "scan_background", "centroid", "pixel_pitch")
_NEED_AN_IMAGE, _NEED_A_TABLE = ("reach", "offset"), ("columns", "integration_time", "running_totals")
_ADVICE = {
    "low_light": "Too few photons to bound every axis. An axis that is not measured has its whole range as "
    "its interval.",
    "off_axis": "The pair is clearly separated along an axis that is held at 0. Add that axis to --axes.",
}
_RESPONSE_ADVICE = {
    "out_of_range": "A source lies at the edge of the response's range or beyond. Scan further, or give an "
    "image a larger --reach.",
    "poor_fit": "Counts do not fit the response. Check the background, the read noise, the number of "
    "sources and their brightness ratio, and that the counts are in photons.",
    "ambiguous": "Several places give these counts; the interval spans them. Add a channel, or cut the scan "
    "to the side on which the source lies.",
    "frames_disagree": "The rows differ by more than their noise, so this is their average.",
    "unequal_pair": "The counts show sources of unequal brightness. Give --brightness-ratio R, or fit.",
    "ratio_changed": "The brightness ratio is not as stated. Correct it, or give --brightness-ratio fit.",
    "ratio_unsure": "The counts do not fix the brightness ratio, so the intervals are wide. State it if it "
    "is known.",
}


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "estimate",
        help="estimate l, or one source's place, from a mode sorter's counts",
        description="Estimate l, half the separation, from each row of a table of photon counts: those of an "
        "ideal mode sorter into Z1 to Z4, or with --response those of any mode sorter or camera. Writes "
        "CSV to standard output, with an empty cell for a number that does not exist.",
    )
    add = parser.add_argument
    table = add("table", metavar="TABLE", type=Path, help="a table with a column for each channel, or images")
    # If it follows --columns, it is taken from there.
    table.required = False
    add(
        "--photons",
        type=float,
        metavar="M",
        help="photons sent into an ideal, lossless mode sorter in each frame, if known",
    )
    add(
        "--columns",
        nargs="+",
        metavar="C",
        help="where Z1 to Z4 are: four names, or four positions from 1; with --response, the channels to use",
    )
    add("--decimal", choices=("point", "comma"), help="the decimal mark, where 1,234 could mean either")
    add(
        "--integration-time",
        type=float,
        metavar="SECONDS",
        help="how long each row took, if TABLE holds rates (counts per second)",
    )
    add("--photons-per-unit", type=float, metavar="F", help="if TABLE is in another unit, such as ADU or nW")
    add(
        "--running-totals",
        action=argparse.BooleanOptionalAction,
        help="whether each row of TABLE is the total so far",
    )
    add("--dataset", metavar="NAME", help="which sheet, variable or group of TABLE")
    add("--axes", metavar="XYZ", help="those along which the pair may be separated; the others are held at 0")
    add("--joint", action="store_true", help="write one estimate, from all rows together")
    add = parser.add_argument_group("any mode sorter or camera").add_argument
    add(
        "--response",
        type=Path,
        metavar="SCAN",
        help="one source's counts at known places: any of the columns x, y and z (or x_um and the like), and "
        "the channels, named as in TABLE. Results are in its unit. With --pixel-pitch, one image "
        "of one source",
    )
    add("--sources", type=int, choices=(1, 2), default=2, help="one source, or a pair (the default)")
    add(
        "--brightness-ratio",
        type=_number_or_fit,
        default=1.0,
        metavar="R",
        help="the source at -l over the one at +l, from 0.001 to 1000, or 'fit'. By default 1",
    )
    add(
        "--background",
        type=_number_or_fit,
        metavar="B",
        help="one channel's background in one row of TABLE, or 'fit'",
    )
    add("--scan-background", type=float, metavar="B", help="that of SCAN")
    add("--read-noise", type=float, metavar="E", help="one channel's RMS read noise in one row, in photons")
    add(
        "--centroid",
        nargs="+",
        metavar="C",
        help="hold a pair's midpoint here (a number for each axis of SCAN), or 'fit'. By default it is "
        "fitted where the channels show it, and otherwise held at 0",
    )
    add = parser.add_argument_group(
        "a plain camera, with one image as SCAN and its frames as TABLE"
    ).add_argument
    add("--pixel-pitch", type=float, metavar="P", help="the distance between pixels. Results are in its unit")
    add("--reach", type=float, metavar="D", help="how far a source may be from where it is in SCAN")
    add("--offset", type=float, metavar="ADU", help="a pixel's value in the dark, which is taken off both")
    parser.set_defaults(run=partial(run, parser=parser))


def run(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    _check_usage(arguments, parser)

    import numpy as np

    from qsr_lab.app.count_files import read_inputs
    from qsr_lab.arrays import no_progress
    from qsr_lab.display.progress import progress_line
    from qsr_lab.estimation.counts import CountFit, prepare

    statuses, without = Counter[str](), Counter[str]()
    with progress_line() as progress:
        counts, response, units = read_inputs(arguments, progress)
        rows, fit = prepare(
            counts,
            arguments.photons,
            response,
            arguments.sources,
            arguments.background,
            arguments.read_noise,
            "fit" if arguments.centroid == ["fit"] else arguments.centroid,
            arguments.brightness_ratio,
            arguments.axes,
        )
        # In blocks, so that neither the results nor their text have to fit in memory.
        size = len(rows) if arguments.joint else _ROWS_PER_BLOCK
        for start in range(0, len(rows), size):
            if len(rows) > size:
                progress("Estimating", start / len(rows))
            part = rows[start : start + size]
            columns = (fit.joint if arguments.joint else fit.each)(
                part, progress if len(rows) <= size else no_progress
            )
            columns["frame"] += start
            if start == 0:
                print(",".join(columns))
            sys.stdout.write(_csv_rows(columns))
            statuses.update(columns["status"].tolist())
            without.update(columns["status"][np.isnan(list(columns.values())[1])].tolist())
    note = _described(fit.model, units) if isinstance(fit, CountFit) else ""
    for line in filter(None, [note, *_tally(statuses, without, arguments)]):
        print(line, file=sys.stderr)


def _check_usage(arguments: argparse.Namespace, parser: argparse.ArgumentParser) -> None:
    for words in (arguments.columns, arguments.centroid):
        if arguments.table is None and len(words or ()) > 1 and Path(words[-1]).suffix[1:].isalpha():
            arguments.table = Path(words.pop())
    if arguments.table is None and not arguments.response and len(arguments.columns or ()) == 5:
        arguments.table = Path(arguments.columns.pop())
    if arguments.table is None:
        parser.error("the following arguments are required: TABLE")
    is_image = arguments.pixel_pitch is not None
    for name in _NEED_A_TABLE if is_image else _NEED_AN_IMAGE:
        if getattr(arguments, name) is not None:
            parser.error(
                f"--{name.replace('_', '-')} {'does not go with' if is_image else 'needs'} --pixel-pitch"
            )
    if arguments.response:
        if arguments.photons is not None:
            parser.error("--photons is for the ideal mode sorter. With --response the flux is fitted")
        return
    if arguments.columns and len(arguments.columns) != 4:
        parser.error("argument --columns: expected 4 arguments")
    given = [name for name in _NEED_A_RESPONSE if getattr(arguments, name) is not None]
    for name in given + ["sources 1"] * (arguments.sources == 1):
        parser.error(f"--{name.replace('_', '-')} needs --response SCAN")


def _number_or_fit(text: str) -> float | str:
    try:
        return text if text == "fit" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'fit'") from None


def _described(model: "Model", units: dict[str, str]) -> str:
    """What the table cannot say: the units, and where the centroid was held."""
    stated = ", ".join(f"{axis} in {unit}" for axis, unit in units.items() if unit)
    held = ", ".join(
        f"{axis} = {model.center['xyz'.index(axis)]:g}"
        for axis in units
        if not model.fits_centroid["xyz".index(axis)]
    )
    parts = [
        f"Units: {stated}." * bool(stated),
        "l is half the separation." * (model.count == 2),
        f"The pair's midpoint is held at {held}; see --centroid." * bool(held),
    ]
    return " ".join(filter(None, parts))


def _tally(statuses: Counter[str], without: Counter[str], arguments: argparse.Namespace) -> list[str]:
    """`without` counts the statuses of the rows that have no numbers."""
    advice = _ADVICE | (_RESPONSE_ADVICE if arguments.response else {})
    lines = [f"{name}: {text}" for name, text in advice.items() if statuses[name]]
    if without and not arguments.joint:
        flagged = ", ".join(f"{count} {name}" for name, count in without.most_common())
        lines.insert(0, f"{without.total()} of {statuses.total()} frames have no estimate: {flagged}.")
    return lines


def _csv_rows(columns: Mapping[str, "Array"]) -> str:
    import numpy as np

    pattern = ",".join("%.9g" if values.dtype.kind == "f" else "%s" for values in columns.values()) + "\n"
    cells = [
        (np.where(np.isfinite(values), values, np.nan) if values.dtype.kind == "f" else values).tolist()
        for values in columns.values()
    ]
    return "".join([pattern % row for row in zip(*cells, strict=True)]).replace(",nan", ",")

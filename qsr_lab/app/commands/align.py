"""`qsr align`."""

import argparse
from typing import Any

from qsr_lab.app.commands.arguments import add_bench, count
from qsr_lab.errors import InputError


def register(commands: Any) -> None:
    align = commands.add_parser("align", help="a live view for lining up the optics; needs no calibration")
    add_bench(align)
    align.add_argument(
        "--pattern",
        default="blank",
        help="blank (default), grating, outline or hologram; for a second reflection, grating2 or outline2",
    )
    align.add_argument("--auto-exposure", action="store_true", help="set the exposure for the pattern")
    align.add_argument("--frames", type=count, metavar="N", help="stop after N frames")
    align.add_argument("--json", action="store_true", help="print one JSON line a frame")
    align.add_argument("--gui", action="store_true", help="open the window")
    align.set_defaults(run=_align)


def _align(arguments: argparse.Namespace) -> None:
    from qsr_lab.app.align import align_in_terminal, align_in_window

    if not arguments.gui:
        align_in_terminal(
            arguments.bench, arguments.pattern, arguments.auto_exposure, arguments.frames, arguments.json
        )
    elif arguments.json or arguments.frames:
        raise InputError("--json and --frames apply to the terminal. Leave them out, or leave out --gui.")
    else:
        align_in_window(arguments.bench, arguments.pattern, arguments.auto_exposure)

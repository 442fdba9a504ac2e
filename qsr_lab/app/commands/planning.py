"""`qsr budget` and `qsr design`."""

import argparse
import dataclasses
import json
import math
import sys
from pathlib import Path
from typing import Any

from qsr_lab.app.commands.arguments import add_bench, add_separation, count, positive
from qsr_lab.display.progress import progress_line
from qsr_lab.errors import InputError


def register(commands: Any) -> None:
    budget = commands.add_parser("budget", help="where the light goes, and the precision that follows")
    design = commands.add_parser("design", help="a phase mask tuned for separations near this one")
    for parser in (budget, design):
        add_bench(parser)
        add_separation(parser)
        parser.add_argument("--photons", type=positive, metavar="N", help="reaching the SLM in one frame")
        parser.add_argument("--json", action="store_true", help="print one JSON object")
    budget.add_argument(
        "--sigma",
        nargs=2,
        type=positive,
        default=(0.001, 0.003),
        metavar=("LATERAL", "AXIAL"),
        help="the precision wanted (default: 0.001 0.003)",
    )
    add = budget.add_argument_group("the faintest companion that can be detected, along l").add_argument
    add("--contrast", type=Path, metavar="FILE", help="draw that curve: PNG, PDF or SVG")
    add("--frames", type=count, metavar="N", help="in the run that seeks it (default: 1)")
    add("--false-alarm", type=positive, metavar="P", help="the p-value that claims it (default: 0.05)")
    budget.set_defaults(run=_budget)
    design.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FILE", help="mask.npy, or sorter.npz"
    )
    design.add_argument("--overwrite", action="store_true", help="replace an existing mask")
    design.set_defaults(run=_design)


def _budget(arguments: argparse.Namespace) -> None:
    from qsr_lab.app.planning import budget, contrast_curve
    from qsr_lab.display.contrast_plot import contrast_figure
    from qsr_lab.display.saving import check_figure_path, save_figure

    l, (lateral, axial) = (arguments.x, arguments.y, arguments.z), arguments.sigma
    options = {name: value for name in ("frames", "false_alarm") if (value := getattr(arguments, name))}
    if arguments.contrast:
        check_figure_path(arguments.contrast)
    elif options:
        raise InputError("--frames and --false-alarm are for the contrast curve. Add --contrast FILE.png.")
    with progress_line() as progress:
        common = {"photons": arguments.photons, "progress": progress}
        curve = contrast_curve(arguments.bench, l, **options, **common) if arguments.contrast else None
        found = budget(arguments.bench, l, sigma=(lateral, lateral, axial), **common)
    if arguments.json:
        contrast = {"contrast": dataclasses.asdict(curve)} if curve else {}
        print(json.dumps(_with_nulls(dataclasses.asdict(found) | contrast)))
    else:
        print(f"{found.text()}\n\n{curve.text()}" if curve else found.text())
    if curve:
        save_figure(contrast_figure(curve), arguments.contrast)
        print(f"The contrast curve is in {arguments.contrast}.", file=sys.stderr)


def _design(arguments: argparse.Namespace) -> None:
    from qsr_lab.app.planning import DEFAULT_PHOTONS, design_mask
    from qsr_lab.bench.loading import load_bench
    from qsr_lab.designs import tuned_design
    from qsr_lab.forecast.wording import triple

    if arguments.output.exists() and not arguments.overwrite:
        raise InputError(
            f"{arguments.output} exists, and a calibration may rest on it. Add --overwrite to replace it."
        )
    l, photons = (arguments.x, arguments.y, arguments.z), arguments.photons or DEFAULT_PHOTONS
    with progress_line() as progress:
        design = design_mask(arguments.bench, l, arguments.output, photons=photons, progress=progress)
    name = tuned_design(load_bench(arguments.bench))
    here, nearby = design.variance_over_qcrb.tolist(), design.worst_nearby.tolist()
    if arguments.json:
        figures = {
            "variance_over_qcrb": here,
            "worst_nearby": nearby,
            "steepest_rad_per_px": design.steepest_rad_per_px,
        }
        print(json.dumps({"photons_per_frame": photons} | figures))
    else:
        print(f"Modelled variance / QCRB (x, y, z) per incident photon, at {photons:.3g} a frame:")
        print(f"  at this l     {triple(here)}\n  worst nearby  {triple(nearby)}")
        print(f"Steepest slope: {design.steepest_rad_per_px:.2f} rad per SLM pixel")
    print(
        f'Wrote {arguments.output}. In [hologram], set design = "{name}" '
        f'and mask = "{arguments.output.name}", '
        "then run `qsr calibrate --resume`.",
        file=sys.stderr,
    )


def _with_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_nulls(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

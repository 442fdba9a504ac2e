"""`qsr budget` and `qsr design`."""

import argparse
import dataclasses
import json
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsr_lab.app.commands.arguments import add_bench, add_separation, positive
from qsr_lab.display.progress import progress_line
from qsr_lab.errors import InputError

if TYPE_CHECKING:
    from qsr_lab.forecast.budget import Budget, Option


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
    budget.set_defaults(run=_budget)
    design.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="the mask, as NPY")
    design.add_argument("--overwrite", action="store_true", help="replace an existing mask")
    design.set_defaults(run=_design)


def _budget(arguments: argparse.Namespace) -> None:
    from qsr_lab.app.planning import budget

    l, (lateral, axial) = (arguments.x, arguments.y, arguments.z), arguments.sigma
    with progress_line() as progress:
        found = budget(
            arguments.bench, l, sigma=(lateral, lateral, axial), photons=arguments.photons, progress=progress
        )
    print(json.dumps(_with_nulls(dataclasses.asdict(found))) if arguments.json else _budget_text(found))


def _design(arguments: argparse.Namespace) -> None:
    from qsr_lab.app.planning import DEFAULT_PHOTONS, design_mask

    if arguments.output.exists() and not arguments.overwrite:
        raise InputError(
            f"{arguments.output} exists, and a calibration may rest on it. Add --overwrite to replace it."
        )
    l, photons = (arguments.x, arguments.y, arguments.z), arguments.photons or DEFAULT_PHOTONS
    with progress_line() as progress:
        design = design_mask(arguments.bench, l, arguments.output, photons=photons, progress=progress)
    here, nearby = design.variance_over_qcrb.tolist(), design.worst_nearby.tolist()
    if arguments.json:
        figures = {
            "variance_over_qcrb": here,
            "worst_nearby": nearby,
            "steepest_rad_per_px": design.steepest_rad_per_px,
        }
        print(json.dumps({"photons_per_frame": photons} | figures))
    else:
        print(
            f"Variance / QCRB (x, y, z) per incident photon, at {photons:.3g} a frame, with a lossless SLM:"
        )
        print(f"  at this l     {_triple(here)}\n  worst nearby  {_triple(nearby)}")
        print(f"Steepest slope: {design.steepest_rad_per_px:.2f} rad per SLM pixel")
    print(
        f'Wrote {arguments.output}. In [hologram], set design = "mask" and mask = "{arguments.output.name}", '
        "then run `qsr calibrate --resume`.",
        file=sys.stderr,
    )


def _budget_text(budget: "Budget") -> str:
    def name(option: "Option") -> str:
        return (
            option.design
            if option.design in ("mask", "direct imaging")
            else f"{option.design}, {option.pixels}"
        )

    def need(option: "Option") -> str:
        if math.isinf(option.photons_needed):
            return "no bound: an axis of l is zero"
        exposure = "" if math.isnan(option.exposure_needed_ms) else f"{option.exposure_needed_ms:.3g} ms, "
        return (
            f"{exposure}{option.photons_needed:.2g} incident photons, in {option.frames_needed:.0f} frame(s)"
        )

    lines = [f"Where the photons that reach the SLM go, with design = {budget.current.design}:"]
    lines += [f"  {place:<28}{share:>9.3%}" for place, share in budget.light.items() if share]
    lines += [
        "",
        f"Variance / QCRB (x, y, z) at l = {list(budget.l)}; "
        f"the QCRB is {_triple(budget.qcrb).strip()} per photon:",
        f"  {'':18}{'detected':>9}{'per incident photon':>27}{'per detected photon':>27}",
    ]
    for option in budget.options:
        ratios = _triple(option.variance_over_qcrb_incident) + _triple(option.variance_over_qcrb_detected)
        mark = "*" if option is budget.current else " "
        lines.append(f"{mark} {name(option):<18}{option.detected_share:>9.2%}{ratios}")
    lines += [
        "",
        f"σ of one frame of {budget.photons_per_frame:.3g} incident photons (fewer where that saturates):",
    ]
    lines += [f"  {name(o):<18}{o.photons_per_frame:>9.2g}{_triple(o.sigma)}" for o in budget.options]
    lines += ["", f"Exposure for σ = {list(budget.wanted_sigma)}:"]
    lines += [f"  {name(option):<18} {need(option)}" for option in budget.options]
    if math.isnan(budget.best.exposure_needed_ms):
        lines.append("  The photon rate is not known. Give --photons, or calibrate, to see times.")
    if math.isfinite(budget.best.photons_needed):
        lines += ["", f"Best here: {name(budget.best)}. * is this bench. Systematic error is not included."]
    return "\n".join(lines)


def _triple(values: Any) -> str:
    return "".join(f"{value:>9.0f}" if 1e3 <= value < 1e7 else f"{value:>9.3g}" for value in values)


def _with_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_nulls(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_with_nulls(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

"""`qsr calibrate`."""

import argparse
import json
import sys
from typing import TYPE_CHECKING, Any

from qsr_lab.app.commands import gain
from qsr_lab.app.commands.arguments import add_bench, positive
from qsr_lab.display.progress import progress_line
from qsr_lab.errors import CalibrationError, InputError

if TYPE_CHECKING:
    from qsr_lab.bench.calibration import StepResult

_RESUME = "Go on with --resume. Any earlier calibration that is whole stays in force until then."


def register(commands: Any) -> None:
    calibrate = commands.add_parser("calibrate", help="calibrate a bench on one point source")
    add_bench(calibrate)
    calibrate.add_argument("--yes", "-y", action="store_true", help="ask nothing: one source is already on")
    calibrate.add_argument(
        "--step", nargs="+", action="extend", help="only these: camera, slm, geometry, wavefront, response"
    )
    calibrate.add_argument(
        "--resume", action="store_true", help="only the steps that are missing, out of date or interrupted"
    )
    calibrate.add_argument(
        "--designs",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="add the responses of these designs, and repeat nothing that is current",
    )
    calibrate.add_argument(
        "--quick", action="store_true", help="only trim pointing, focus, pupil and low-order aberration"
    )
    calibrate.add_argument(
        "--design",
        nargs=3,
        type=float,
        metavar=("X", "Y", "Z"),
        help="also tune the mask or sorter for this l",
    )
    calibrate.add_argument(
        "--photons", type=positive, metavar="N", help="with --design: how many reach the SLM in one frame"
    )
    calibrate.add_argument("--json", action="store_true", help="print one JSON object")
    calibrate.set_defaults(run=_calibrate)

    gain.register(commands)


def _calibrate(arguments: argparse.Namespace) -> None:
    from qsr_calibration.report import report_path
    from qsr_lab.app.calibrate import calibrate
    from qsr_lab.app.planning import design_advice
    from qsr_lab.bench.calibration import STEPS
    from qsr_lab.bench.calibration_file import calibrated_designs, calibration_path
    from qsr_lab.bench.loading import load_bench

    finished = []

    def show(step: str, result: "StepResult") -> None:
        finished.append(step)
        design = f"{result.values['files']['design']}: " if step == "response" and arguments.designs else ""
        lines = [
            f"{step:<10}{result.verdict:<8} {design}{result.summary}",
            *(f"{'':19}{w}" for w in result.warnings),
        ]
        print("\n".join(lines), file=sys.stderr if arguments.json else sys.stdout, flush=True)

    bench = load_bench(arguments.bench)
    ask = None if arguments.yes or bench.is_simulated else _ask
    if ask:
        ask("Turn on one point source, where the pair's centroid will be.")
    try:
        held = calibrated_designs(bench)
    except CalibrationError:
        held = []
    try:
        with progress_line() as progress:
            done = calibrate(
                bench,
                arguments.step,
                resume=arguments.resume,
                quick=arguments.quick,
                design=arguments.design and tuple(arguments.design),
                photons=arguments.photons,
                ask=ask,
                progress=progress,
                on_step=show,
                designs=arguments.designs,
            )
    except KeyboardInterrupt:
        print(_how_to_go_on(finished), file=sys.stderr)
        raise
    path = calibration_path(bench)
    if arguments.json:
        steps = {
            step: {"verdict": result.verdict, "summary": result.summary, "warnings": result.warnings}
            | result.values
            for step, result in done.items()
        }
        print(json.dumps({"file": str(path), "report": str(report_path(path)), "steps": steps}))
    if not finished:
        print("Every step is up to date, so none was run.", file=sys.stderr)
    if missing := [step for step in STEPS if step not in done]:
        print(f"Still to run: {', '.join(missing)}. {_RESUME}", file=sys.stderr)
        return
    print(f"The calibration is in {path}, and its report in {report_path(path).name}.", file=sys.stderr)
    if outdated := " ".join(name for name in held if name not in calibrated_designs(bench)):
        print(f"Other designs are outdated. Renew them with --designs {outdated}.", file=sys.stderr)
    is_new_design = "response" in finished and not (arguments.quick or arguments.designs)
    if is_new_design and (advice := design_advice(bench)):
        print(advice, file=sys.stderr)


def _how_to_go_on(finished: list[str]) -> str:
    if not finished:
        return "No step was finished, so nothing has changed."
    return f"Saved: {', '.join(finished)}. {_RESUME}"


def _ask(request: str) -> None:
    print(f"{request} Then press Enter.", file=sys.stderr, flush=True)
    if not sys.stdin.readline():
        raise InputError("There is no keyboard to answer from. Turn on one source and add --yes.")

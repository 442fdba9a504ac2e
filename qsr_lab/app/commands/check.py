"""`qsr check`: tries each device of a bench."""

import argparse
import json
import sys
from typing import Any

from qsr_lab.app.commands.arguments import add_bench

_STATUS_KEYS = ("ok", "errors", "warnings")


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "check",
        help="try each device and say what is wrong",
        description="Open each device of a bench, report what was found and name what is wrong. "
        "The hologram is shown and the shutter opened; no stage moves. Needs no calibration.",
    )
    add_bench(parser)
    parser.add_argument("--contract", action="store_true", help="also run the checks that drivers must pass")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.set_defaults(run=_run)


def _run(arguments: argparse.Namespace) -> int:
    from qsr_lab.app.check import check_bench

    report = check_bench(arguments.bench, contract=arguments.contract)
    parts = {name: part for name, part in report.items() if part and name not in ("ok", "stage")}
    parts |= {f"stage.{axis}": part for axis, part in report["stage"].items()}
    if arguments.json:
        print(json.dumps(report))
    else:
        for name, part in parts.items():
            print(f"{name:<12} {'ok' if part['ok'] else 'FAILED'}")
            for key, value in part.items():
                if key not in _STATUS_KEYS and value is not None:
                    print(f"  {key:<19}{_text(key, value)}")
    sys.stdout.flush()
    for kind in ("warning", "error"):
        for name, part in parts.items():
            for message in part[f"{kind}s"]:
                print(f"{kind}: {name}: {message}", file=sys.stderr)
    if not arguments.json:
        print(_next_step(report, arguments.bench))
    return 0 if report["ok"] else 1


def _next_step(report: dict[str, Any], bench: object) -> str:
    if not report["ok"]:
        return f"Not in order. Put the errors right, then run `qsr check {bench}` again."
    if report["hologram"]["calibration"] == "current":
        return f"In order. Next: `qsr run {bench}`."
    return f"The devices are in order. Next: `qsr align {bench}`, then `qsr calibrate {bench}`."


def _text(key: str, value: Any) -> str:
    if key == "shape":
        return f"{value[0]} rows × {value[1]} columns"
    if key == "contract":
        return f"{sum(value.values())} of {len(value)} checks passed"
    if key == "spot_fill":
        return f"{value:.0%} of saturation"
    if isinstance(value, dict):
        return f"\n{'':21}".join(f"{name} = {item}" for name, item in value.items())
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else str(value)

"""The `qsr` command."""

import argparse
import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from qsr_lab.errors import QsrError, QsrWarning

# Command modules import their heavy dependencies only when they run, so --help is instant.
_COMMAND_MODULES: tuple[str, ...] = (
    "live",
    "bench",
    "check",
    "calibrate",
    "analyze",
    "planning",
    "bound",
    "estimate",
    "reproduce",
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        # argparse would take -2.5e-2 for an option.
        self._negative_number_matcher = re.compile(r"^-\.?\d")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="qsr", description="Measure the 3D separation of two unresolved sources.")
    parser.add_argument("--version", action="version", version=f"qsr-lab {version('qsr-lab')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _COMMAND_MODULES:
        importlib.import_module(f"qsr_lab.app.commands.{name}").register(commands)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        # A redirected Windows console has no σ or π.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    arguments = build_parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.simplefilter("default", QsrWarning)
        warnings.showwarning = _show_warning
        try:
            status = arguments.run(arguments) or 0
            sys.stdout.flush()
            return status
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return 130
        except BrokenPipeError:
            # The reader has had enough; keep Python from complaining at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (QsrError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)

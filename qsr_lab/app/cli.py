"""The `qsr` command."""

import argparse
import importlib
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from qsr_lab.app.console import discard_output, portable_console
from qsr_lab.app.endings import Ended, orderly_ending
from qsr_lab.errors import QsrError, QsrWarning

# Command modules import their heavy dependencies only when they run, so --help is instant.
_COMMAND_MODULES: tuple[str, ...] = (
    "live",
    "bench",
    "check",
    "align",
    "calibrate",
    "scan",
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
    with portable_console(), warnings.catch_warnings():
        arguments = build_parser().parse_args(argv)
        warnings.simplefilter("default", QsrWarning)
        warnings.showwarning = _show_warning
        try:
            with orderly_ending():
                status = arguments.run(arguments) or 0
                sys.stdout.flush()
            return status
        except KeyboardInterrupt:
            print("Interrupted.", file=sys.stderr)
            return 130
        except Ended as ended:
            # The terminal may be gone, so nothing is said.
            return ended.status
        except BrokenPipeError:
            discard_output()
            return 0
        except ModuleNotFoundError as error:
            print(
                f"error: This needs the package {error.name}. Install it with: python bootstrap.py install "
                "(or pip install . in the qsr-lab folder).",
                file=sys.stderr,
            )
            return 1
        except (QsrError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)

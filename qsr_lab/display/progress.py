"""Progress of long work, on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from qsr_lab.arrays import Progress


@contextmanager
def progress_line() -> Iterator[Progress]:
    """One line that updates in place on a terminal, and a line every few seconds in a log."""
    in_place = sys.stderr.isatty()
    interval_s = 0.1 if in_place else 5.0
    last_task, last_time = "", time.monotonic()

    def report(task: str, fraction: float) -> None:
        nonlocal last_task, last_time
        if task == last_task and time.monotonic() - last_time < interval_s:
            return
        last_task, last_time = task, time.monotonic()
        line = f"{task}: {fraction:.0%}"
        print(f"{line:<70}\r" if in_place else f"{line}\n", end="", file=sys.stderr, flush=True)

    try:
        yield report
    finally:
        if in_place and last_task:
            print(f"{'':<70}\r", end="", file=sys.stderr, flush=True)

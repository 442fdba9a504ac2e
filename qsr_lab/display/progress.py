"""Progress of long work: on standard error for commands, and as a bar in a notebook."""

import html
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from qsr_lab.arrays import Progress

_COMPILING = "Compiling, which only the first run needs"
_PATIENCE_S = 1.0


@contextmanager
def progress_line() -> Iterator[Progress]:
    """One line that updates in place on a terminal, and a line every few seconds in a log."""
    line = _Line()
    try:
        with _while_compiling(lambda seconds: line.show(_COMPILING, f"{seconds:.0f} s")):
            yield lambda task, fraction: line.show(task, f"{fraction:.0%}")
    finally:
        line.clear()


@contextmanager
def compile_notice() -> Iterator[None]:
    """Counts the seconds if Numba compiles meanwhile, and otherwise shows nothing."""
    if _kernel() is None:
        with progress_line():
            yield
    else:
        with _while_compiling(lambda seconds: _BAR.show(f"{_COMPILING}: {seconds:.0f} s", None)):
            yield


def notebook_progress(task: str, fraction: float) -> None:
    """The `Progress` of callers that name none: a bar in Jupyter, and nothing anywhere else."""
    if _kernel() is not None:
        _BAR.show(f"{task}: {fraction:.0%}", fraction)


class _Line:
    def __init__(self) -> None:
        self._in_place = sys.stderr.isatty()
        self._interval_s = 0.1 if self._in_place else 5.0
        self._task, self._time_s, self._width = "", time.perf_counter(), 0

    def show(self, task: str, amount: str) -> None:
        if task == self._task and time.perf_counter() - self._time_s < self._interval_s:
            return
        self._task, self._time_s = task, time.perf_counter()
        text = f"{task}: {amount}"
        if self._in_place:
            self._width = max(self._width, len(text))
        print(text.ljust(self._width), end="\r" if self._in_place else "\n", file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._width:
            print(" " * self._width, end="\r", file=sys.stderr, flush=True)


class _Bar:
    """One for each cell. It goes when the cell ends."""

    def __init__(self) -> None:
        self._handle: Any = None
        self._time_s = 0.0

    def show(self, text: str, fraction: float | None) -> None:
        if self._handle is not None and time.perf_counter() - self._time_s < 0.2:
            return
        self._time_s = time.perf_counter()
        value = "" if fraction is None else f' value="{fraction:.3f}"'
        bundle = {"text/plain": text, "text/html": f"<progress{value}></progress> {html.escape(text)}"}
        if self._handle is None:
            self._handle = sys.modules["IPython.display"].display(bundle, raw=True, display_id=True)
            _kernel().events.register("post_run_cell", self._remove)
        else:
            self._handle.update(bundle, raw=True)

    def _remove(self, result: object) -> None:
        _kernel().events.unregister("post_run_cell", self._remove)
        self._handle.update({"text/plain": "", "text/html": ""}, raw=True)
        self._handle = None


_BAR = _Bar()


def _kernel() -> Any:
    """The shell of the Jupyter kernel that runs this code, or None."""
    shell = sys.modules["IPython"].get_ipython() if "ipykernel" in sys.modules else None
    return shell if hasattr(shell, "kernel") else None


@contextmanager
def _while_compiling(tick: Callable[[float], None]) -> Iterator[None]:
    """Calls `tick` with the time so far after each pass of Numba's compiler. Cached code takes none."""
    from numba.core import event

    class Listener(event.Listener):
        started_s: float | None = None

        def on_start(self, _: object) -> None:
            self.started_s = self.started_s or time.perf_counter()

        def on_end(self, _: object) -> None:
            if self.started_s and (seconds := time.perf_counter() - self.started_s) > _PATIENCE_S:
                tick(seconds)

    with event.install_listener("numba:run_pass", Listener()):
        yield

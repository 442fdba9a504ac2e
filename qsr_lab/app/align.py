"""`qsr align`, in a terminal and in the window."""

import json
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from itertools import islice

from qsr_lab.app.calibrate import rig_with_one_source
from qsr_lab.arrays import Progress, no_progress
from qsr_lab.bench.loading import BenchLike, as_bench
from qsr_lab.display.align_text import align_display, view_text
from qsr_lab.display.progress import progress_line
from qsr_lab.errors import InputError
from qsr_lab.live.align.aligner import Aligner, View


def align_in_terminal(
    bench: BenchLike, pattern: str, sets_exposure: bool, frames: int | None, as_json: bool
) -> None:
    """Until `frames` are taken, the user quits, or standard input ends."""
    bench = as_bench(bench)
    with ExitStack() as cleanup:
        aligner = Aligner(bench, cleanup.enter_context(rig_with_one_source(bench)), pattern)
        aligner.survey()
        if sets_exposure:
            aligner.set_exposure()
        keys = _Keys(aligner)
        views = cleanup.enter_context(closing(aligner.views(keys.report)))
        with progress_line() as keys.progress:
            view = next(views)
        keys.progress = no_progress  # The live view has the screen from here on.
        if frames is None:
            threading.Thread(target=keys.listen, daemon=True).start()
        show: Callable[[View, str], None] = _print_json
        if not as_json:
            show = cleanup.enter_context(align_display())
        with suppress(KeyboardInterrupt):
            show(view, keys.footer)
            for view in islice(views, frames and frames - 1):
                show(view, keys.footer)
    if not as_json:
        print(view_text(view))
    if aligner.run_exposure_ms is not None:
        print(f"For a run, write exposure_ms = {aligner.run_exposure_ms:.3g} in [camera].", file=sys.stderr)


def align_in_window(bench: BenchLike, pattern: str, sets_exposure: bool) -> None:
    from qsr_lab.app.window import open_job
    from qsr_lab.display import window

    bench = as_bench(bench)
    window.check_window()
    with open_job(bench) as job:
        window.show_alignment(job, pattern, sets_exposure)


class _Keys:
    """Whole lines, since no way to read single keys works in every terminal."""

    def __init__(self, aligner: Aligner) -> None:
        self._aligner, self._remark = aligner, ""
        self.progress: Progress = no_progress

    @property
    def footer(self) -> str:
        names = self._aligner.pattern_names
        patterns = ", ".join(f"{name[0]}{'2' * name.endswith('2')} ({name})" for name in names)
        return (
            f"{self._remark}Type, then Enter: {patterns}, "
            "e (set exposure), a number (ms), s (survey again), q (quit)."
        )

    def report(self, task: str, fraction: float) -> None:
        self.progress(task, fraction)

    def listen(self) -> None:
        while (line := sys.stdin.readline()) and (word := line.strip().lower()) not in ("q", "quit"):
            try:
                self._remark = ""
                self._obey(word)
            except InputError as error:
                self._remark = f"{error} "
        self._aligner.finish()

    def _obey(self, word: str) -> None:
        if word == "e":
            self._aligner.set_exposure()
        elif word == "s":
            self._aligner.survey()
        elif word.replace(".", "", 1).isdecimal():
            self._aligner.set_exposure(float(word))
        elif word:
            start, number = word.rstrip("2"), "2" * word.endswith("2")
            names = [n for n in self._aligner.pattern_names if n.startswith(start) and n.endswith(number)]
            self._aligner.show(names[0] if names else word)


def _print_json(view: View, footer: str) -> None:
    print(json.dumps(view.as_dict()), flush=True)

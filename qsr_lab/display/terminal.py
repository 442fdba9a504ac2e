"""The live readout in a terminal."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from qsr_lab.arrays import Vector
from qsr_lab.estimation.result import ADVICE, Estimate
from qsr_lab.live.summary import Summary

_AXES = ("lx", "ly", "lz")


@contextmanager
def live_display(labels: tuple[str, ...]) -> Iterator[Callable[[Summary], None]]:
    """Yields a function to call after each frame. In a log or a pipe it prints a line a second instead."""
    if not sys.stdout.isatty():
        yield _at_most_every(1.0, lambda summary: print(_log_line(summary), flush=True))
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    with Live(console=Console(), auto_refresh=False, transient=True) as live:

        def draw(summary: Summary) -> None:
            text = Text(readout_text(summary, labels))
            text.highlight_regex(r"(?<=status )ok\b", "bold green")
            text.highlight_regex(r"(?<=status )(?!ok\b).*|lost [1-9]\d*", "bold red")
            live.update(text, refresh=True)

        yield _at_most_every(0.1, draw)


def readout_text(summary: Summary, labels: tuple[str, ...]) -> str:
    estimate = summary.latest
    assert estimate is not None
    has_lengths = not math.isnan(estimate.separation_x_nm)
    lines = [
        f"{'':4}{'this frame':>19}{'running mean':>16}" + (f"{'separation 2l':>24}" if has_lengths else "")
    ]
    for axis, name in enumerate("xyz"):
        line = f"l{name}  {_measured(estimate, f'l{name}'):>19}{_number(summary.mean[axis], '.4f'):>16}"
        line += f"{_measured(estimate, f'separation_{name}_nm', '.1f'):>21} nm" if has_lengths else ""
        lines.append(line + ("  sign not settled" if estimate.signs[axis : axis + 1] == "?" else ""))
    if not math.isnan(estimate.cx):
        lines += [f"{name}  {_measured(estimate, name):>19}" for name in ("cx", "cy")]
    counts = (
        f"{label} {_number(count, '.0f')}" for label, count in zip(labels, estimate.counts, strict=True)
    )
    power = "" if math.isnan(estimate.power_w) else f"   power {estimate.power_w:.4g} W"
    return "\n".join(
        [
            *lines,
            f"counts (e-)   {'   '.join(counts)}",
            f"frame {estimate.frame}   {_number(summary.frames_per_s, '.1f')} frames/s   "
            f"lost {estimate.lost_frames}{power}",
            f"status {estimate.status}  {ADVICE.get(estimate.status, '')}".rstrip(),
        ]
    )


def summary_text(summary: Summary, systematic: Vector | None) -> str:
    if summary.latest is None:
        return "No frames were taken."
    statuses = ", ".join(f"{count} {status}" for status, count in summary.statuses.most_common())
    lines = [
        f"Summary: {summary.frames} frames at {_number(summary.frames_per_s, '.1f')} frames/s "
        f"({statuses}), {summary.latest.lost_frames} lost"
    ]
    if not math.isnan(summary.mean[0]):
        rows = {"mean": summary.mean, "scatter": summary.scatter, "stated σ": summary.stated_sigma}
        if systematic:
            rows["systematic"] = np.array(systematic)
        lines.append(f"{'':4}" + "".join(f"{title:>12}" for title in rows))
        for axis, name in enumerate(_AXES):
            lines.append(
                f"{name:<4}" + "".join(f"{_number(column[axis], '.5f'):>12}" for column in rows.values())
            )
        lines.append("l is half the separation; σ is for one frame's detected photons.")
        if (abs(summary.mean) < 4 * summary.stated_sigma).any():
            lines.append(
                "A mean is biased near zero. Record the run, and take the joint estimate of `qsr analyze`."
            )
    return "\n".join(
        lines + [f"{status}: {ADVICE[status]}" for status in summary.statuses if status in ADVICE]
    )


def _log_line(summary: Summary) -> str:
    estimate = summary.latest
    assert estimate is not None
    numbers = "  ".join(f"{name} {_measured(estimate, name)}" for name in _AXES)
    counts = " ".join(_number(count, ".0f") for count in estimate.counts)
    return (
        f"frame {estimate.frame}  {numbers}  counts {counts}  lost {estimate.lost_frames}  {estimate.status}"
    )


def _measured(estimate: Estimate, name: str, style: str = ".4f") -> str:
    value, sigma = getattr(estimate, name), getattr(estimate, f"sigma_{name}")
    if math.isnan(value):
        return "-"
    if style == ".4f" and 0 < sigma < 2e-4:
        style = ".6f"
    return f"{value:{style}} ± {sigma:{style}}"


def _number(value: float, style: str) -> str:
    return format(value, style) if math.isfinite(value) else "-"


def _at_most_every(interval_s: float, show: Callable[[Summary], None]) -> Callable[[Summary], None]:
    due = 0.0

    def maybe_show(summary: Summary) -> None:
        nonlocal due
        if time.monotonic() >= due:
            show(summary)
            due = time.monotonic() + interval_s

    return maybe_show

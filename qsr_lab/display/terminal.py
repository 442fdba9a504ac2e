"""The live readout in a terminal."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from qsr_lab.estimation import wording
from qsr_lab.estimation.result import Estimate
from qsr_lab.estimation.wording import PAIR, PLACE
from qsr_lab.live.summary import Summary

Show = Callable[[Estimate, str], None]


@contextmanager
def live_display(summary: Summary, labels: tuple[str, ...]) -> Iterator[Show]:
    """Yields a function to call with the newest estimate and any notice. A pipe gets a line a second."""

    def log(estimate: Estimate, notice: str) -> None:
        print(f"{_log_line(summary, estimate)}  {notice}".rstrip(), flush=True)

    if not sys.stdout.isatty():
        yield _at_most_every(1.0, log)
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    with Live(console=Console(), auto_refresh=False, transient=True) as live:

        def draw(estimate: Estimate, notice: str) -> None:
            text = Text(readout_text(summary, labels, estimate))
            text.highlight_regex(r"(?<=status )ok\b", "bold green")
            text.highlight_regex(r"(?<=status )(?!ok\b).*|lost [1-9]\d*", "bold red")
            live.update(text.append(f"\n{notice}", "yellow") if notice else text, refresh=True)

        yield _at_most_every(0.1, draw)


def readout_text(summary: Summary, labels: tuple[str, ...], newest: Estimate | None = None) -> str:
    estimate = newest or summary.latest
    assert estimate is not None
    rows = [["", "this frame", "mean", "95% interval", "systematic"]]
    for name, moments in summary.fitted.items():
        cells = [wording.measured(estimate, name), f"{moments.mean:.4f}"]
        rows.append(
            [_short(name), *cells, wording.interval(estimate, name), wording.systematic(estimate, name)]
        )
    lines = _table(rows) if summary.fitted else []
    lines += [f"separation {x}  {text}" for x in "xyz" if (text := wording.separation_nm(estimate, x))]
    lines += [
        f"sign of {name} not settled" for name, sign in zip(PAIR, estimate.signs, strict=False) if sign == "?"
    ]
    counts = (
        f"{label} {_number(count, '.0f')}" for label, count in zip(labels, estimate.counts, strict=True)
    )
    power = "" if math.isnan(estimate.power_w) else f"   power {estimate.power_w:.4g} W"
    return "\n".join(
        [
            *lines,
            f"counts (e-)   {'   '.join(counts)}",
            f"frame {estimate.frame}   {_number(summary.frames_per_s, '.1f')} frames/s   "
            f"lost {estimate.lost_frames}   misfit {_number(estimate.misfit, '.2f')}{power}",
            f"status {estimate.status}  {summary.remedy(estimate.status)}".rstrip(),
        ]
    )


def summary_text(summary: Summary) -> str:
    if summary.latest is None:
        return "No frames were taken."
    statuses = ", ".join(f"{count} {status}" for status, count in summary.statuses.most_common())
    sums = f" in sums of {summary.summed}" * (summary.summed > 1)
    lines = [
        f"Summary: {summary.frames} frames{sums} at {_number(summary.frames_per_s, '.1f')} frames/s "
        f"({statuses}), {summary.latest.lost_frames} lost"
        + f", {summary.skipped} more recorded but not yet estimated"
        * bool(summary.skipped)
    ]
    rows = [["", "mean", "scatter", "stated σ", "systematic"]]
    for name, moments in (summary.fitted | summary.lengths).items():
        style, error = ".2f" if name in summary.lengths else ".5f", summary.systematic.get(name)
        figures = [_number(value, style) for value in (moments.mean, moments.scatter, moments.stated_sigma)]
        rows.append([_short(name), *figures, _number(error.mean, style) if error and error.count else ""])
    if summary.fitted:
        subject = "l is half the separation" if _is_pair(summary) else "c is the source's place"
        lines += [*_table(rows), f"{subject}; σ is for one {'sum' if sums else 'frame'}'s detected photons."]
    if any(abs(m.mean) < 4 * m.stated_sigma for name, m in summary.fitted.items() if name in PAIR):
        lines.append(
            "A mean is biased near zero. Record the run, and take the joint estimate of `qsr analyze`."
        )
    remedies = {status: summary.remedy(status) for status in summary.statuses}
    return "\n".join(lines + [f"{status}: {remedy}" for status, remedy in remedies.items() if remedy])


def _table(rows: list[list[str]]) -> list[str]:
    """The first row is the heading. A column with nothing under it is left out."""
    names, *columns = (column for column in zip(*rows, strict=True) if any(column[1:]))
    padded = [[cell.rjust(max(9, *map(len, column)) + 3) for cell in column] for column in columns]
    width = max(4, *map(len, names))
    return [
        (name.ljust(width) + "".join(cells)).rstrip() for name, *cells in zip(names, *padded, strict=True)
    ]


def _short(name: str) -> str:
    return name.removeprefix("brightness_").replace("_nm", " (nm)").replace("_", " ")


def _is_pair(summary: Summary) -> bool:
    return not summary.fitted or any(name in summary.fitted for name in PAIR)


def _log_line(summary: Summary, estimate: Estimate) -> str:
    names = PAIR if _is_pair(summary) else PLACE
    numbers = "  ".join(f"{name} {wording.measured(estimate, name)}" for name in names)
    counts = " ".join(_number(count, ".0f") for count in estimate.counts)
    return (
        f"frame {estimate.frame}  {numbers}  counts {counts}  lost {estimate.lost_frames}  {estimate.status}"
    )


def _number(value: float, style: str) -> str:
    return format(value, style) if math.isfinite(value) else "-"


def _at_most_every(interval_s: float, show: Show) -> Show:
    due = 0.0

    def maybe_show(estimate: Estimate, notice: str) -> None:
        nonlocal due
        if time.perf_counter() >= due:
            show(estimate, notice)
            due = time.perf_counter() + interval_s

    return maybe_show

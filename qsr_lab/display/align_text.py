"""The alignment view in words, and in a plain terminal."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from qsr_lab.live.align.aligner import View

_SHADES = " .:-=+*#%@"
_LOG_INTERVAL_S = 2.0


def spot_line(view: View) -> str:
    """Where the first spot that has light is, against where it should be."""
    for label, aim, seen in zip(view.pattern.labels, view.expected, view.found, strict=True):
        if np.isfinite(seen).all():
            name = "zero order" if label == view.pattern.labels[0] else f"spot {label}"
            return f"{name} at row {seen[0]:.1f}, column {seen[1]:.1f}; aim {aim[0]:.1f}, {aim[1]:.1f}"
    return "no spot"


def peak_text(view: View) -> str:
    return "saturated" if view.peak >= 1 else f"{view.peak:.0%}"


def focus_text(view: View) -> str:
    return f"{view.focus:.2f}" if math.isfinite(view.focus) else "-"


def measured_lines(view: View) -> list[str]:
    lines = [spot_line(view)]
    if len(view.shares) > 1 and np.isfinite(view.shares).all():
        shares = zip(view.pattern.labels, view.shares, strict=True)
        lines.append("light in " + ", ".join(f"{label}: {share:.1%}" for label, share in shares))
    beams = view.survey.beams if view.survey else ()
    for name, beam in zip(["beam"] if len(beams) == 1 else ["first", "second"], beams, strict=False):
        if beam and np.isfinite(beam.offset_px).all():
            lines.append(
                f"survey: {name} off by {beam.offset_px[0]:+z.0f} rows, {beam.offset_px[1]:+z.0f} columns; "
                f"{beam.efficiency:.0%} diverted" + f"; defocus {beam.defocus:+z.2f}" * (beam is beams[-1])
            )
    return lines


def advice_lines(view: View) -> list[str]:
    done = "The bench is as it was calibrated." if view.is_calibrated else "Aligned. Calibrate next."
    return view.advice or [done]


def view_text(view: View) -> str:
    heading = (
        f"{view.pattern.name}   exposure {view.exposure_ms:.4g} ms   "
        f"peak {peak_text(view)}   focus {focus_text(view)}"
    )
    advice = [f"> {line}" for line in advice_lines(view)]
    return "\n".join([heading, *measured_lines(view), *advice])


def sketch(view: View, rows: int) -> str:
    """The frame in characters on a log scale, with an O where each spot should be."""
    shape = np.array(view.pixels.shape)
    cell = max(shape[0] / rows, shape[1] / 38, 2) * np.array([1, 0.5])
    starts = [np.arange(0, size, step).astype(int) for size, step in zip(shape, cell, strict=True)]
    pixels = np.nan_to_num(view.pixels)
    pixels = np.minimum(pixels, np.roll(pixels, 1, axis=1))  # Without hot pixels.
    tops = np.maximum.reduceat(np.maximum.reduceat(pixels, starts[0], 0), starts[1], 1).astype(float)
    signal = (tops - tops.min()) / max(tops.max() - tops.min(), 0.01 * view.saturation_adu)
    shade = np.clip(1 + np.log10(signal + 1e-9) / 3, 0, 0.999) * len(_SHADES)
    cells = np.array(list(_SHADES))[shade.astype(int)]
    for row, column in (view.expected // cell).astype(int):
        if 0 <= row < cells.shape[0] and 0 <= column < cells.shape[1]:
            cells[row, column] = "O"
    edge = f"+{'-' * cells.shape[1]}+"
    return "\n".join([edge, *(f"|{''.join(row)}|" for row in cells), edge])


@contextmanager
def align_display() -> Iterator[Callable[[View, str], None]]:
    """Yields a function to call with each view and a footer. Off a terminal it prints every 2 s."""
    if not sys.stdout.isatty():
        yield _logger()
        return
    from rich.live import Live
    from rich.text import Text

    with Live(auto_refresh=False, screen=True) as live:

        def draw(view: View, footer: str) -> None:
            words = Text(f"{view_text(view)}\n{footer}")
            words.highlight_regex(r"(?m)^> .*", "bold yellow" if view.advice else "bold green")
            rows = live.console.height - len(words.wrap(live.console, live.console.width)) - 3
            picture = sketch(view, rows) + "\n" if rows >= 5 else ""
            live.update(Text(picture) + words, refresh=True)

        yield draw


def _logger() -> Callable[[View, str], None]:
    due_s = time.perf_counter() + _LOG_INTERVAL_S

    def log(view: View, footer: str) -> None:
        nonlocal due_s
        if time.perf_counter() >= due_s:
            due_s = time.perf_counter() + _LOG_INTERVAL_S
            print(view_text(view), end="\n\n", flush=True)

    return log

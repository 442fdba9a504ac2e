"""An analysed run in one figure: traces, scatter against the Cramér-Rao bound, and Allan deviation."""

import math
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from qsr_lab.analysis.summary import Summary
from qsr_lab.estimation import wording

_COLOURS = ("#0072B2", "#D55E00", "#009E73")  # Okabe and Ito's
_LEGEND = {"fontsize": "x-small", "framealpha": 0.85, "edgecolor": "none"}


def summary_figure(summary: Summary, title: str = "") -> Figure:
    """It has a row for each axis that is not held at zero."""
    axes = np.flatnonzero(summary.sigma != 0).tolist()
    figure = Figure(figsize=(12, 1.5 + 2 * len(axes)), layout="constrained")
    panels = figure.subplots(len(axes), 3, width_ratios=(2.2, 1, 1.2), squeeze=False)
    for axis, (trace, scatter, allan) in zip(axes, panels, strict=True):
        scatter.sharey(trace)
        _draw_trace(trace, summary, axis)
        _draw_scatter(scatter, summary, axis)
        _draw_allan(allan, summary, axis)
    for panel, heading in zip(
        panels[0], ("Trace", f"Scatter of one {_each(summary)}", "Allan deviation"), strict=True
    ):
        panel.set_title(heading, fontsize="medium")
    panels[-1, 0].set_xlabel("time (s)" if _has_times(summary) else "frame")
    panels[-1, 1].set_xlabel("probability density")
    interval = f", {summary.interval_s * 1e3:.3g} ms apart" if math.isfinite(summary.interval_s) else ""
    panels[-1, 2].set_xlabel(f"{_each(summary)}s averaged{interval}")
    statuses = "".join(f", {count} {status}" for status, count in summary.statuses.items())
    heading = (
        f"{title}: " * bool(title)
        + f"{summary.frames} {_each(summary)}s{statuses}, {summary.lost_frames} lost"
    )
    # File names may hold dollar signs, or bytes that are no text at all.
    figure.suptitle(textwrap.fill(heading.encode(errors="replace").decode(), 130), parse_math=False)
    subject = "l is half the separation" if summary.sources == 2 else "c is the source's place"
    verdict = " The data do not show a pair." * (summary.shows_pair is False)
    figure.supxlabel(f"{subject}. σ and its bound count the photons detected.{verdict}", fontsize="small")
    return figure


def _each(summary: Summary) -> str:
    return "frame" if summary.summed == 1 else "sum"


def _has_times(summary: Summary) -> bool:
    return bool(np.isfinite(summary.traces.time_s).all())


def _draw_trace(panel: Axes, summary: Summary, axis: int) -> None:
    traces, colour, name = (
        summary.traces,
        _COLOURS[axis],
        (wording.PAIR if summary.sources == 2 else wording.PLACE)[axis],
    )
    panel.set_ylabel(f"${name[0]}_{name[1]}$ ({wording.UNITS[axis]})")
    if not len(summary.sample):
        return _say(panel, "no frame has an estimate")
    x, mean = traces.time_s if _has_times(summary) else traces.frame, traces.mean[:, axis]
    if traces.width == 1:
        low, high = mean - traces.sigma[:, axis], mean + traces.sigma[:, axis]
        line, band = f"each {_each(summary)}", "± σ"
    else:
        low, high = traces.low[:, axis], traces.high[:, axis]
        line, band = f"mean of {traces.width} {_each(summary)}s", "least to greatest"
    panel.plot(
        x, mean, color=colour, linewidth=0.6, marker=".", markersize=4 if len(x) < 100 else 1, label=line
    )
    panel.fill_between(x, low, high, color=colour, alpha=0.22, linewidth=0, label=band)
    if math.isfinite(value := getattr(summary.joint, name)):
        status = f" ({summary.joint.status})" * (summary.joint.status != "ok")
        label = f"joint: {wording.measured(summary.joint, name)}{status}"
        panel.axhline(value, color="black", linewidth=1, label=label)
    if ends := wording.interval(summary.joint, name):
        for end, label in (("low", f"95%: {ends}"), ("high", "_")):
            panel.axhline(getattr(summary.joint, f"{name}_{end}"), color="black", linestyle=":", label=label)
    for index, (frame, _) in enumerate(summary.notes):
        place_x = np.interp(frame, traces.frame, x)
        panel.axvline(place_x, color="grey", linewidth=0.8, label=None if index else "note")
    if (missing := np.isnan(mean)).any():
        place = {"transform": panel.get_xaxis_transform(), "label": "no estimate"}
        panel.plot(x[missing], np.full(missing.sum(), 0.025), "|", color="#C00000", **place)  # type: ignore[arg-type]
    panel.margins(y=0.25)
    panel.legend(loc="upper left", ncols=3, **_LEGEND)


def _draw_scatter(panel: Axes, summary: Summary, axis: int) -> None:
    panel.tick_params(labelleft=False)
    values, scatter, bound = summary.sample[:, axis], summary.scatter[axis], summary.bound[axis]
    if len(values) < 2 or not np.ptp(values) > 1e-9:
        return _say(panel, "too few frames" if len(values) < 2 else "no scatter")
    bins = int(np.clip(math.sqrt(len(values)), 5, 40))
    label = f"measured: {scatter:.2g}"
    panel.hist(
        values, bins, density=True, orientation="horizontal", color=_COLOURS[axis], alpha=0.55, label=label
    )
    if not summary.is_near_zero[axis]:
        steps = np.linspace(-3.5, 3.5, 101)
        density = np.exp(-(steps**2) / 2) / (bound * math.sqrt(2 * math.pi))
        panel.plot(density, summary.mean[axis] + bound * steps, "k--", linewidth=1, label=f"CRB: {bound:.2g}")
    else:
        panel.plot([], [], " ", label="no CRB so near 0")
    panel.xaxis.set_major_locator(MaxNLocator(4))
    panel.legend(loc="upper right", **_LEGEND)


def _draw_allan(panel: Axes, summary: Summary, axis: int) -> None:
    allan, bound = summary.allan, summary.bound[axis]
    deviation = allan.deviation[:, axis]
    if not (deviation > 0).any():
        return _say(panel, "no scatter" if len(deviation) else "too few frames")
    error = deviation / np.sqrt(allan.differences)
    panel.errorbar(
        allan.frames, deviation, error, fmt="o-", color=_COLOURS[axis], markersize=3.5, label="measured"
    )
    if not summary.is_near_zero[axis]:
        panel.plot(
            allan.frames, bound / np.sqrt(allan.frames), "k--", linewidth=1, label=f"CRB / √{_each(summary)}s"
        )
    panel.set(xscale="log", yscale="log")
    panel.grid(alpha=0.25)
    panel.legend(loc="best", **_LEGEND)


def _say(panel: Axes, text: str) -> None:
    panel.text(0.5, 0.5, text, ha="center", va="center", color="grey", transform=panel.transAxes)
    panel.set_xticks([])

"""Draws the two figures of Yu and Prasad (2018)."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qsr_lab import theory
from qsr_lab.paper.reproduce import Reproduction, Series

__all__ = ["axial_figure", "lateral_figure"]

# Okabe and Ito's colours, with a marker each for print in grey.
_STYLES = (("#0072B2", "o"), ("#D55E00", "s"), ("#009E73", "^"), ("#CC79A7", "D"))


def lateral_figure(result: Reproduction) -> Figure:
    """Figure 1: lx above and ly below, for a small and a large lz."""
    figure = Figure(figsize=(9, 6.8), layout="constrained")
    panels = figure.subplots(2, 2, sharey=True).ravel()
    for index, panel in enumerate(panels):
        pair = result.lateral[2 * index : 2 * index + 2]
        axis = pair[0].axis
        for series, style in zip(pair, _STYLES, strict=False):
            _draw(panel, series, f"$l_{'yx'[axis]}$ = {series.curve_l[0, 1 - axis]:g}", style)
        panel.set_title(f"$l_z$ = {pair[0].curve_l[0, 2]:g}", fontsize="medium")
        _finish(panel, axis)
    _caption(figure, result, result.lateral)
    return figure


def axial_figure(result: Reproduction) -> Figure:
    """Figure 2: lz, for four lateral separations."""
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    panel = figure.subplots()
    for series, style in zip(result.axial, _STYLES, strict=True):
        _draw(panel, series, rf"$l_\perp$ = {np.hypot(*series.curve_l[0, :2]):g}", style)
    panel.set_yscale("log")
    _finish(panel, 2)
    _caption(figure, result, result.axial)
    return figure


def _draw(panel: Axes, series: Series, label: str, style: tuple[str, str]) -> None:
    colour, marker = style
    panel.plot(series.curve_l[:, series.axis], series.curve_crb, color=colour)
    positions = [point.l[series.axis] for point in series.points]
    variances = [point.variance[series.axis] for point in series.points]
    panel.plot(positions, variances, marker, color=colour, markerfacecolor="white", markersize=5, label=label)


def _finish(panel: Axes, axis: int) -> None:
    name = f"$l_{'xyz'[axis]}$"
    panel.axhline(theory.qcrb()[axis], color="0.35", linestyle="--", linewidth=1, label="Quantum bound")
    panel.set_xlabel(f"{name} ({'nλ/NA²' if axis == 2 else 'λ/NA'})")
    panel.set_ylabel(f"Variance of {name} × photons")
    panel.set_xlim(left=0)
    panel.grid(alpha=0.25)
    panel.legend(loc="upper right" if axis == 2 else "upper left", frameon=False)


def _caption(figure: Figure, result: Reproduction, shown: tuple[Series, ...]) -> None:
    missing = sum(point.frames_without_estimate for series in shown for point in series.points)
    figure.suptitle(
        "Ideal sorter into Z1 to Z4. Lines: Cramér-Rao bound.\n"
        f"Markers: maximum likelihood on {result.frames:,} frames of {result.photons:,.0f} photons sent."
        + (f"\n{missing:,} frames gave no estimate and are not in the markers." if missing else ""),
        fontsize="medium",
    )

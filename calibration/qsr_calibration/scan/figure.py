"""The field's standard figure: mean squared error times photon number, against separation."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import PchipInterpolator

from qsr_calibration.scan.points import PrecisionPoint, Provenance

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
"""Okabe and Ito's, which stay distinct to the colour-blind."""
_MARKERS = "osD^vP"
_COLUMN_IN, _FONT_PT = 3.4, 8
_UNITS = {"x": r"\lambda/\mathrm{NA}", "y": r"\lambda/\mathrm{NA}", "z": r"n\lambda/\mathrm{NA}^2"}


def precision_figure(points: Sequence[PrecisionPoint], provenance: Provenance) -> Figure:
    """A panel for each axis, as wide as a journal's column."""
    axes = list(dict.fromkeys(point.axis for point in points)) or ["x"]
    series = list(dict.fromkeys((point.design, point.exposure_ms) for point in points))
    columns = len(axes)
    rows = -(-(len(series) + 3) // columns)
    figure = Figure(figsize=(_COLUMN_IN * columns, 3.1 + 0.16 * rows), layout="constrained")
    entries: dict[str, Any] = {}
    for axis, panel in zip(axes, figure.subplots(1, columns, squeeze=False).flat, strict=True):
        entries |= _draw(panel, [point for point in points if point.axis == axis], series, points)
        _label(panel, axis, provenance)
    below: dict[str, Any] = {"loc": "outside lower center", "ncols": columns, "frameon": False, "fontsize": 7}
    legend = figure.legend(entries.values(), entries, **below)
    for text in legend.get_texts():
        text.set_parse_math(False)
    figure.suptitle(_caption(provenance, points), fontsize=7)
    return figure


def _draw(
    panel: Axes,
    points: list[PrecisionPoint],
    series: list[tuple[str, float]],
    everything: Sequence[PrecisionPoint],
) -> dict[str, Any]:
    """Returns the legend's entries."""
    entries: dict[str, Any] = {}
    colours = dict(zip(dict.fromkeys(design for design, _ in series), cycle(_COLOURS)))
    for (design, exposure_ms), marker in zip(series, cycle(_MARKERS)):
        own = [p for p in points if (p.design, p.exposure_ms) == (design, exposure_ms) and p.mse > 0]
        if not own:
            continue
        l, photons, mse, error = np.array([(p.set_l, p.photons, p.mse, p.sigma_mse) for p in own]).T
        style: dict[str, Any] = {"color": colours[design], "markersize": 3.5, "zorder": 3}
        bars = panel.errorbar(l, mse * photons, error * photons, fmt=marker, elinewidth=0.8, **style)
        doubtful = np.array([point.is_doubtful for point in own])
        panel.plot(l[doubtful], (mse * photons)[doubtful], marker, markerfacecolor="white", **style)
        _curve(panel, {p.set_l: p.crb for p in own}, color=colours[design], linewidth=0.8)
        alike = [p.photons for p in everything if (p.design, p.exposure_ms) == (design, exposure_ms)]
        entries[f"{design}, N = {_rounded(np.nanmedian(alike))} photons"] = bars
    if points:
        (entries["Cramér-Rao bound of each design"],) = panel.plot([], [], color="gray", linewidth=0.8)
        entries["Bound of an ideal plain camera"] = _curve(
            panel, {p.set_l: p.direct_crb for p in points}, color="black", linestyle="--", linewidth=1
        )
        entries["Quantum bound"] = panel.axhline(points[0].qcrb, color="black", linewidth=1.2)
        # A bound that grows without limit near zero must not flatten the measurements.
        tallest = np.nanmax([points[0].qcrb, *((p.mse + p.sigma_mse) * p.photons for p in points)])
        lowest = np.nanmin([points[0].qcrb, *(p.mse * p.photons for p in points if p.mse > 0)])
        panel.set(yscale="log", ylim=(lowest / 1.6, max(2.5 * tallest, 12 * lowest)))
    return entries


def _curve(panel: Axes, bounds: dict[float, float], **style: Any) -> object:
    """Through the finite ones. Bounds go nearly as powers of l, so they are joined on log scales."""
    l, bound = np.array(sorted((l, b) for l, b in bounds.items() if l and 0 < b < np.inf)).reshape(-1, 2).T
    if len(l) > 1:
        fine = np.geomspace(l[0], l[-1], 100)
        l, bound = fine, np.exp(PchipInterpolator(np.log(l), np.log(bound))(np.log(fine)))
    return panel.plot(l, bound, **style)[0]


def _label(panel: Axes, axis: str, provenance: Provenance) -> None:
    unit = _UNITS[axis]
    panel.set_xlim(-0.03 * provenance.largest_l, 1.03 * provenance.largest_l)
    panel.locator_params(axis="x", nbins=6, steps=[1, 2, 5, 10])
    panel.set_xlabel(rf"Half separation $l_{axis}$ (${unit}$)", fontsize=_FONT_PT)
    panel.set_ylabel(rf"MSE × $N$ ($({unit})^2$)", fontsize=_FONT_PT)
    panel.tick_params(which="both", labelsize=_FONT_PT, direction="in", right=True)
    if provenance.unit_nm:
        nm = 2 * provenance.unit_nm["xyz".index(axis)]
        top = panel.secondary_xaxis(
            "top", functions=(lambda l: np.multiply(l, nm), lambda s: np.divide(s, nm))
        )
        top.set_xlabel("Separation (nm)", fontsize=_FONT_PT)
        top.tick_params(labelsize=_FONT_PT, direction="in")


def _caption(provenance: Provenance, points: Sequence[PrecisionPoint]) -> str:
    made = (
        "Pair made by moving one source with a stage"
        if provenance.by_stage
        else "Pair imitated by the SLM, which does not test the length scale"
    )
    remarks = [f"{max((point.repeats for point in points), default=0)} repeats; bars: 1σ"]
    remarks += ["simulated bench"] * provenance.is_simulated
    remarks += ["uncalibrated"] * (not provenance.is_trusted)
    remarks += ["open: not ok"] * any(point.is_doubtful and point.mse > 0 for point in points)
    return f"{made}\n{'; '.join(remarks)}"


def _rounded(photons: float) -> str:
    if photons < 1e5:
        return f"{float(f'{photons:.2g}'):,.0f}"
    mantissa, exponent = f"{photons:.1e}".split("e")
    return f"{mantissa} × 10{str(int(exponent)).translate(str.maketrans('0123456789', '⁰¹²³⁴⁵⁶⁷⁸⁹'))}"

"""The plot of a scan."""

import numpy as np
from matplotlib.figure import Figure

from qsr_calibration.scan.running import ScanPoint


def scan_figure(points: list[ScanPoint]) -> Figure:
    axes = list(dict.fromkeys(point.axis for point in points))
    figure = Figure(figsize=(0.6 + 3.4 * len(axes), 5.2), layout="constrained")
    panels = figure.subplots(2, len(axes), squeeze=False, sharex="col", height_ratios=[2, 1])
    for axis, (top, bottom) in zip(axes, panels.T, strict=True):
        rows = [_numbers(point) for point in points if point.axis == axis]
        wanted, measured, low, high = np.array(rows).T
        bars = np.maximum([measured - low, high - measured], 0)
        top.plot(wanted, wanted, color="gray", linewidth=0.8)
        top.errorbar(wanted, measured, bars, fmt="o", markersize=4)
        top.set(ylabel=f"measured |l{axis}|")
        if np.isnan(measured).any():
            top.plot(
                wanted[np.isnan(measured)],
                0 * wanted[np.isnan(measured)],
                "x",
                color="C3",
                label="no estimate",
            )
            top.legend()
        bottom.axhline(0, color="gray", linewidth=0.8)
        bottom.errorbar(wanted, measured - wanted, bars, fmt="o", markersize=4)
        bottom.set(xlabel=f"set l{axis}", ylabel="measured - set (95%)")
    return figure


def _numbers(point: ScanPoint) -> tuple[float, float, float, float]:
    """The set l, and the size of the measured one with its interval."""
    l, low, high = (getattr(point.estimate, f"l{point.axis}{end}") for end in ("", "_low", "_high"))
    return point.set_l, abs(l), max(low, -high, 0), max(high, -low)

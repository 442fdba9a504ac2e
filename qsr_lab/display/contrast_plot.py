"""The plot of a contrast curve."""

from matplotlib.figure import Figure

from qsr_lab.forecast.contrast import ContrastCurve


def contrast_figure(curve: ContrastCurve) -> Figure:
    figure = Figure(figsize=(5.2, 4.0), layout="constrained")
    panel = figure.subplots()
    for (design, ratios), style in zip(curve.ratios.items(), ("C0o-", "ks--"), strict=False):
        panel.plot(curve.l, ratios, style, markersize=3.5, label=curve.label(design))
    x, y, z = curve.direction
    unit = "nλ/NA²" if not (x or y) else "λ/NA and nλ/NA²" if z else "λ/NA"
    panel.set(
        xscale="log",
        yscale="log",
        xlim=(0.9 * curve.l[0], 1.1 * curve.l[-1]),
        xlabel=f"Half separation along ({x:.2g}, {y:.2g}, {z:.2g}), in {unit}",
        ylabel="Faintest companion / bright source",
    )
    panel.xaxis.set_major_formatter("{x:g}")
    panel.grid(alpha=0.3, which="both")
    found = curve.detection
    panel.set_title(
        f"p < {found.false_alarm:g} in {found.power:.0%} of runs of {curve.photons:.2g} incident photons",
        fontsize=10,
    )
    for text in panel.legend().get_texts():
        text.set_parse_math(False)
    return figure

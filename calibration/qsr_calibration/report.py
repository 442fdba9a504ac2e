"""A one-page report: a plot and a verdict for each calibration step."""

import textwrap
import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from qsr_lab.bench.calibration import STEPS, Calibration, StepResult
from qsr_lab.bench.stored_path import stored_aperture
from qsr_lab.errors import InputError, QsrWarning
from qsr_lab.files.atomic import atomic_write
from qsr_lab.optics.zernike import mode_on_grid

_COLOURS = {"pass": "#1a7f37", "warning": "#b35900", "failed": "#c1121f", "not run": "#666666"}


def report_path(calibration_path: Path) -> Path:
    return calibration_path.with_suffix(".pdf")


def write_report(path: Path, calibration: Calibration, title: str, failure: tuple[str, str] | None) -> None:
    figure = report_figure(calibration, title, failure)
    try:
        with atomic_write(path) as file:
            figure.savefig(file, format="pdf")
    except InputError as error:
        # Windows refuses while a viewer has the old report open; the calibration itself is saved.
        warnings.warn(f"The report was not written. {error}", QsrWarning, stacklevel=2)


def report_figure(calibration: Calibration, title: str, failure: tuple[str, str] | None = None) -> Figure:
    """`failure` is a step that has just failed, and why."""
    figure = Figure(figsize=(8.27, 11.69), layout=ConstrainedLayoutEngine(rect=(0.04, 0.03, 0.92, 0.92)))
    figure.suptitle(title, y=0.975, fontweight="bold", parse_math=False)
    upper, lower = figure.subfigures(2, height_ratios=[len(STEPS), 1.1], squeeze=False).flat
    rows, traces = upper.subplots(len(STEPS), 3, width_ratios=[1.25, 1, 1]), lower.subplots(1, 3)
    for axes in (*rows.flat, *traces):
        axes.tick_params(labelsize=7)
        axes.xaxis.label.set_fontsize(8)
        axes.yaxis.label.set_fontsize(8)
    _steadiness(calibration, *traces)
    for step, (words, left, right) in zip(STEPS, rows, strict=True):
        result = calibration.get(step)
        if failure and failure[0] == step:
            verdict, lines, result = "failed", [failure[1]], None
        elif result:
            verdict, lines = result.verdict, [result.summary, *result.warnings, result.finished]
        else:
            verdict, lines = "not run", []
        words.set_axis_off()
        words.text(0, 1, f"{step}: {verdict}", color=_COLOURS[verdict], fontweight="bold", va="top")
        body = "\n".join(textwrap.fill(line, 39) for line in lines)
        # Long warnings shrink to stay in their row.
        size = min(7.0, 80 / (body.count("\n") + 1))
        words.text(0, 0.86, body, fontsize=size, va="top", parse_math=False, in_layout=False)
        for axes in (left, right):
            axes.set_visible(result is not None)
        if result:
            STEP_PLOTS[step](result, left, right)
    return figure


def _camera(result: StepResult, left: Axes, right: Axes) -> None:
    signal, variance = result.arrays["transfer"].T
    left.plot(signal, variance, "o", markersize=3)
    excess = result.values.get("excess_noise_factor") or result.settings["camera.excess_noise_factor"]
    slope = result.values["gain_adu_per_e"] * excess**2
    left.axline((0, 0), slope=slope, color="gray", linewidth=0.8)
    left.set(xlabel="signal (ADU)", ylabel="shot variance (ADU²)")
    fill, shortfall = result.arrays.get("linearity", np.empty((0, 2))).T
    right.plot(fill, 100 * shortfall, "o", markersize=3)
    right.axhline(0, color="gray", linewidth=0.8)
    right.set(xlabel="reading / full scale", ylabel="error in a ratio of\nexposures (%)", xlim=(0, 1))


def _steadiness(calibration: Calibration, drift: Axes, power: Axes, flicker: Axes) -> None:
    """What the steps that follow each frame saw, one after the other."""
    for axes, name, label, scale in (
        (drift, "drift", "drift on two axes (λ/NA)", 1),
        (power, "flux", "source's power (%)", 100),
        (flicker, "depth", "SLM flicker (% of phase)", 100),
    ):
        first = 0
        for step, colour in (("slm", "C0"), ("response", "C1")):
            arrays = calibration[step].arrays if step in calibration else {}
            if name in arrays and len(trace := arrays[name]):
                frames = len(arrays["flux"])
                change = scale * (trace - np.mean(trace, axis=0))
                dots = axes.plot(
                    np.linspace(first, first + frames, len(trace)), change, ".", markersize=2, color=colour
                )
                dots[0].set_label(f"{step}: {np.std(change):.2g} RMS")
                for second_axis in dots[1:]:
                    second_axis.set_alpha(0.35)
                first += frames
        axes.set(xlabel="frame", ylabel=label, visible=first > 0)
        if first:
            axes.legend(
                fontsize=6,
                ncols=2,
                loc="lower center",
                bbox_to_anchor=(0.5, 1),
                frameon=False,
                handletextpad=0,
                columnspacing=0.5,
            )


def _slm(result: StepResult, left: Axes, right: Axes) -> None:
    phases = result.arrays["phases"]
    left.plot(phases / np.pi)
    left.set(xlabel="grey level", ylabel="phase / π")
    right.plot(*result.arrays["waits"].T, "o-", markersize=3)
    right.axvline(result.values["settle_ms"], color="gray", linestyle="--")
    right.set_xscale("symlog", linthresh=10, subs=(2, 5))
    right.xaxis.set_major_formatter("{x:g}")
    right.xaxis.set_minor_formatter("{x:g}")
    right.tick_params(which="minor", labelsize=6)
    right.set(xlabel="wait (ms); dashed: the wait used", ylabel="share still missing")


def _geometry(result: StepResult, left: Axes, right: Axes) -> None:
    errors = result.arrays["errors_px"]
    limit = max(0.06, 1.1 * np.abs(errors).max())
    left.plot(errors[:, 1], errors[:, 0], "o", markersize=3)
    left.set(
        xlabel="spot error: columns",
        ylabel="rows",
        xlim=(-limit, limit),
        ylim=(-limit, limit),
        aspect="equal",
    )
    left.locator_params(nbins=4)
    (row, column), angle = result.values["pupil_center"], np.linspace(0, 2 * np.pi, 100)
    radius, (rows, columns) = result.values["pupil_radius_px"], result.settings["slm.shape"]
    right.fill(column + radius * np.cos(angle), row + radius * np.sin(angle), alpha=0.5)
    right.set(
        xlabel="pupil on the SLM: column", ylabel="row", xlim=(0, columns), ylim=(rows, 0), aspect="equal"
    )


def _wavefront(result: StepResult, left: Axes, right: Axes) -> None:
    aperture, u = stored_aperture(result.values), np.linspace(-1.05, 1.05, 127)
    amplitude = aperture.magnitude(u, u, u[1] - u[0])
    extent = (u[0], u[-1], u[-1], u[0])
    image = left.imshow((amplitude / amplitude.max()) ** 2, cmap="gray", vmin=0, extent=extent)
    left.figure.colorbar(image, ax=left).ax.tick_params(labelsize=7)
    left.set(xlabel="the pupil's intensity")
    phase = np.ma.masked_where(
        aperture.amplitude(u, u[:, None]) == 0, mode_on_grid(aperture.aberration, u, u)
    )
    limit = np.abs(phase).max()
    image = right.imshow(phase, cmap="RdBu_r", vmin=-limit, vmax=limit, extent=extent)
    right.figure.colorbar(image, ax=right).ax.tick_params(labelsize=7)
    right.set(xlabel="wavefront (rad)")


def _response(result: StepResult, left: Axes, right: Axes) -> None:
    for axis, (wanted, measured, sigma) in enumerate(result.arrays["validation"].T):
        axes = right if axis == 2 else left
        axes.errorbar(wanted, measured - wanted, sigma, fmt=".", linewidth=0.6, label=f"l{'xyz'[axis]}")
    for axes in (left, right):
        axes.axhline(0, color="gray", linewidth=0.8)
        axes.set(xlabel="set |l|, not fitted", ylabel="measured - set")
        axes.legend(fontsize=7)


STEP_PLOTS = {
    "camera": _camera,
    "slm": _slm,
    "geometry": _geometry,
    "wavefront": _wavefront,
    "response": _response,
}

"""An analysed run in a few lines of text."""

import math

import numpy as np

from qsr_lab.analysis.rows import printable
from qsr_lab.analysis.summary import Summary
from qsr_lab.estimation import wording
from qsr_lab.estimation.result import ADVICE

_ENOUGH_FRAMES = 30
_LEAST_P = 1e-9
"""No model of the errors holds further into the tail."""


def summary_text(summary: Summary) -> str:
    statuses = ", ".join(f"{count} {status}" for status, count in summary.statuses.items())
    counted = "frames" if summary.summed == 1 else f"sums of {summary.summed} frames"
    lines = [f"{summary.frames} {counted}: {statuses or 'nothing to analyse'}; {summary.lost_frames} lost."]
    if not summary.frames:
        return lines[0]
    if summary.times[0]:
        lines.append(printable(f"Taken from {summary.times[0]} to {summary.times[1]} (UTC)."))
    lines += _joint_lines(summary)
    if np.isfinite(summary.scatter).all():
        lines.append(f"One {'frame' if summary.summed == 1 else 'sum'}, for the photons detected (x, y, z):")
        lines.append(f"  scatter           {_three(summary.scatter)}")
        lines.append(f"  stated σ          {_three(summary.sigma)}")
        lines.append(f"  Cramér-Rao bound  {_three(summary.bound)}")
        if summary.unit_nm:
            lengths = zip("xyz", summary.sources * summary.scatter * summary.unit_nm, strict=True)
            parts = [f"{float(f'{nm:.3g}'):g} nm in {axis}" for axis, nm in lengths if nm]
            length = "separation" if summary.sources == 2 else "place"
            lines += [f"  The {length} scatters by {', '.join(parts)}."] * bool(parts)
        if len(summary.sample) >= _ENOUGH_FRAMES and (summary.scatter > 1.5 * summary.sigma).any():
            lines.append("The scatter is well above σ: if the sources moved, the joint estimate is a mean.")
        if summary.is_near_zero.any():
            lines.append("Near zero, single frames are biased and the bound does not hold for them.")
    for status in {**summary.statuses, summary.joint.status: 0}:
        if remedy := ADVICE.get(status):
            lines.append(f"{status}: {summary.remedy if summary.remedy.startswith(remedy) else remedy}")
    return "\n".join(lines + [f"Note at frame {frame}: {printable(text)}" for frame, text in summary.notes])


def _joint_lines(summary: Summary) -> list[str]:
    joint = summary.joint
    if not (axes := wording.axis_lines(joint)):
        return [f"No joint estimate: {joint.status}."]
    subject = "l, half the separation," if summary.sources == 2 else "the source's place"
    remark = "" if joint.status == "ok" else f" ({joint.status})"
    lines = [f"Joint estimate of {subject} from {summary.pooled_frames * summary.summed} frames{remark}:"]
    lines += [f"  {line}" for line in axes + wording.besides(joint)]
    if summary.sources == 1:
        lines += _place_in_nm(summary)
        return [*lines, "  ± is noise alone. The origin is where the source was in calibration."]
    if math.isnan(joint.systematic_lx):
        lines.append("  ± is noise alone. The systematic error is unknown: these frames have no calibration.")
    else:
        lines.append("  ± is noise alone. The interval includes the systematic error: quote the interval.")
    if summary.shows_pair is None:
        return lines
    chance = f"p = {summary.p_value:.2g}" if summary.p_value > _LEAST_P else f"p < {_LEAST_P:g}"
    if summary.shows_pair:
        return [*lines, f"The data show a pair: {chance} for one source."]
    return [*lines, f"The data do not show a pair at 3σ: {chance} for one source. Quote the upper limits."]


def _place_in_nm(summary: Summary) -> list[str]:
    lines = []
    for name, unit_nm in zip(wording.PLACE, summary.unit_nm or (), strict=False):
        value, sigma = (unit_nm * getattr(summary.joint, prefix + name) for prefix in ("", "sigma_"))
        if not math.isnan(value):
            places = max(wording.decimals(sigma / 1e3) - 3, 1)
            lines.append(f"  {name} = {value:.{places}f} ± {sigma:.{places}f} nm")
    return lines


def _three(values: object) -> str:
    return "  ".join(f"{value:.5f}" if value < 10 else "unbounded" for value in np.asarray(values).tolist())

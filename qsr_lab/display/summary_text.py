"""An analysed run in a few lines of text."""

import math

import numpy as np

from qsr_lab.analysis.summary import Summary

_ENOUGH_FRAMES = 30


def summary_text(summary: Summary) -> str:
    joint = summary.joint
    statuses = ", ".join(f"{count} {status}" for status, count in summary.statuses.items())
    lines = [f"{summary.frames} frames: {statuses or 'nothing to analyse'}; {summary.lost_frames} lost."]
    if not summary.frames:
        return lines[0]
    if math.isfinite(joint.lx):
        remark = "" if joint.status == "ok" else f" ({joint.status})"
        lines.append(
            f"Joint estimate of l, half the separation, from {summary.pooled_frames} frames{remark}:"
        )
        lines += [_axis_line(summary, axis) for axis in range(3)]
        if math.isfinite(joint.cx):
            lines.append(
                f"  centroid {joint.cx:.5f} ± {joint.sigma_cx:.5f}, {joint.cy:.5f} ± {joint.sigma_cy:.5f}"
            )
        if joint.signs:
            lines.append(f"  signs {' '.join(joint.signs)}")
        if summary.systematic is not None:
            lines.append(f"  systematic error from calibration, not included: {_three(summary.systematic)}")
        else:
            lines.append("  systematic error unknown: these frames have no calibration")
    elif summary.pooled_frames:
        lines.append(f"No joint estimate: the pooled counts are {joint.status}.")
    else:
        lines.append("No joint estimate: every frame is saturated or has a bad pixel.")
    if np.isfinite(summary.scatter).all():
        lines.append("One frame, for the photons detected (x, y, z):")
        lines.append(f"  scatter           {_three(summary.scatter)}")
        lines.append(f"  stated σ          {_three(summary.sigma)}")
        lines.append(f"  Cramér-Rao bound  {_three(summary.bound)}")
        if len(summary.sample) >= _ENOUGH_FRAMES and (summary.scatter > 1.5 * summary.sigma).any():
            lines.append("The scatter is well above σ: if the pair moved, the joint estimate is an average.")
        if summary.is_near_zero.any():
            lines.append("Near zero, single frames are biased and the bound does not hold for them.")
    return "\n".join(lines)


def _axis_line(summary: Summary, axis: int) -> str:
    def field(pattern: str) -> float:
        return getattr(summary.joint, pattern.format("xyz"[axis]))

    line = f"  l{'xyz'[axis]} = {field('l{}'):9.6f} ± {field('sigma_l{}'):.6f}"
    line += f"   95%: {field('l{}_low'):.6f} to {field('l{}_high'):.6f}"
    if math.isfinite(field("separation_{}_nm")):
        line += f"   separation {field('separation_{}_nm'):.2f} ± {field('sigma_separation_{}_nm'):.2f} nm"
    return line


def _three(values: object) -> str:
    return "  ".join(f"{value:.5f}" if value < 10 else "unbounded" for value in np.asarray(values).tolist())

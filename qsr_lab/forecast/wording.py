"""A budget as text."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qsr_lab.forecast.budget import Budget, Option


def budget_text(budget: Budget) -> str:
    def name(option: Option) -> str:
        has_two = sum(other.design == option.design for other in budget.options) > 1
        return f"{option.design}, {option.pixels}" if has_two else option.design

    def need(option: Option) -> str:
        if math.isinf(option.photons_needed):
            return "no bound: an axis of l is zero"
        exposure = "" if math.isnan(option.exposure_needed_ms) else f"{option.exposure_needed_ms:.3g} ms, "
        return (
            f"{exposure}{option.photons_needed:.2g} incident photons, in {option.frames_needed:.0f} frame(s)"
        )

    lines = [f"Where the photons that reach the SLM go, with design = {budget.current.design}:"]
    lines += [f"  {place:<28}{share:>9.3%}" for place, share in budget.light.items() if share]
    lines += [
        "",
        f"Variance / QCRB (x, y, z) at {'l' if budget.sources == 2 else 'the place'} = {list(budget.l)}; "
        f"the QCRB is {triple(budget.qcrb).strip()} per photon:",
        f"  {'':18}{'detected':>9}{'per incident photon':>27}{'per detected photon':>27}",
    ]
    for option in budget.options:
        ratios = triple(option.variance_over_qcrb_incident) + triple(option.variance_over_qcrb_detected)
        mark = "*" if option is budget.current else " "
        lines.append(f"{mark} {name(option):<18}{option.detected_share:>9.2%}{ratios}")
    if min(min(option.variance_over_qcrb_detected) for option in budget.options) < 1:
        lines += [
            "A ratio below 1 does not beat the quantum limit, which counts all the light. The detected",
            "photons are a chosen few, which say more than the average one. Compare per incident photon.",
        ]
    lines += [
        "",
        f"σ of one frame of {budget.photons_per_frame:.3g} incident photons (fewer where that saturates):",
    ]
    lines += [f"  {name(o):<18}{o.photons_per_frame:>9.2g}{triple(o.sigma)}" for o in budget.options]
    lines += ["", f"Exposure for σ = {list(budget.wanted_sigma)}:"]
    lines += [f"  {name(option):<18} {need(option)}" for option in budget.options]
    if math.isnan(budget.best.exposure_needed_ms):
        lines.append("  The photon rate is not known. Give --photons, or calibrate, to see times.")
    if math.isfinite(budget.best.photons_needed):
        lines += ["", f"Best here: {name(budget.best)}. * is this bench. Systematic error is not included."]
    return "\n".join(lines)


def triple(values: Any) -> str:
    return "".join(f"{value:>9.0f}" if 1e3 <= value < 1e7 else f"{value:>9.3g}" for value in values)

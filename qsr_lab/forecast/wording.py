"""The parts of a budget as text."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence

from qsr_lab.arrays import Vector
from qsr_lab.designs import built_in, design_names
from qsr_lab.forecast.methods import DIRECT, PLAIN_CAMERA
from qsr_lab.forecast.option import CLEAR_OF_ZERO, Option

_WORTH_A_CHANGE = 1.1


def light_lines(light: Mapping[str, float], design: str) -> list[str]:
    lines = [f"Where the photons that reach the SLM go, with design = {design}:"]
    return lines + [f"  {place:<28}{share:>9.3%}" for place, share in light.items() if share]


def variance_lines(
    options: Sequence[Option], current: Option, at: str, qcrb: Vector, direct_crb: Vector | None
) -> list[str]:
    limits = [bound or math.nan for bound in qcrb]
    lines = [
        f"Variance / QCRB (x, y, z) at {at}; the QCRB is {' '.join(triple(limits).split())} per photon:",
        f"  {'':23}{'detected':>9}{'per incident photon':>27}{'per detected photon':>27}",
    ]
    for option in options:
        ratios = triple(option.variance_over_qcrb_incident) + triple(option.variance_over_qcrb_detected)
        mark = "*" if option is current else " "
        lines.append(f"{mark} {_name(option, options):<23}{option.detected_share:>9.2%}{ratios}")
    if direct_crb:
        ideal = triple(bound / limit for bound, limit in zip(direct_crb, limits, strict=True))
        lines.append(f"  {'noiseless camera':<23}{1:>9.2%}{ideal}{ideal}")
    if any(ratio < 1 for option in options for ratio in option.variance_over_qcrb_detected):
        lines += [
            "A ratio below 1 does not beat the quantum limit, which counts all the light. The detected",
            "photons are a chosen few, which say more than the average one. Compare per incident photon.",
        ]
    return lines


def sigma_lines(options: Sequence[Option], photons: float) -> list[str]:
    lines = [f"σ of one frame of {photons:.3g} incident photons (fewer where that saturates):"]
    for option in options:
        figures = f"{option.photons_per_frame:>9.2g}{triple(option.sigma)}"
        lines.append(f"  {_name(option, options):<23}{figures}{'' if option.is_sigma_reached else '  ~'}")
    if not all(option.is_sigma_reached for option in options):
        lines += [
            f"~ Only a guide: within {CLEAR_OF_ZERO}σ of l = 0, frames may scatter up to twice as much.",
            "  Add light, or use the joint estimate of many frames.",
        ]
    return lines


def exposure_lines(options: Sequence[Option], wanted_sigma: Vector, axes: str) -> list[str]:
    def need(option: Option) -> str:
        if math.isinf(option.photons_needed):
            return "no bound at this l"
        exposure = "" if math.isnan(option.exposure_needed_ms) else f"{option.exposure_needed_ms:.3g} ms, "
        return (
            f"{exposure}{option.photons_needed:.2g} incident photons, in {option.frames_needed:.0f} frame(s)"
        )

    wanted = ", ".join(f"{wanted_sigma['xyz'.index(axis)]:g} on {axis}" for axis in axes)
    lines = [f"Exposure for σ = {wanted}:"]
    lines += [f"  {_name(option, options):<23} {need(option)}" for option in options]
    if math.isnan(options[0].exposure_needed_ms):
        lines.append("  The photon rate is not known. Give --photons, or calibrate, to see times.")
    return lines


def recommendation(options: Sequence[Option], best: Option, current: Option, l: Vector) -> str:
    if math.isinf(least := best.photons_needed_as_exposed):
        return "No design has a bound at this l. Give one that is not 0."
    excess = current.photons_needed_as_exposed / least
    if excess < _WORTH_A_CHANGE:
        lines = [f"Recommended: {_name(current, options)}, as now."]
    else:
        now = f"needs {times(excess)} its photons" if math.isfinite(excess) else "has no bound"
        lines = [f"Recommended: {_name(best, options)}. The present readout {now}.", _how_to_switch(best, l)]
    plain = next((option for option in options if option.design == DIRECT), None)
    if plain and plain is not best and math.isfinite(plain.photons_needed_as_exposed):
        lines.insert(1, f"A plain camera needs {times(plain.photons_needed_as_exposed / least)} as many.")
    return textwrap.fill(" ".join(lines), 100)


def times(ratio: float) -> str:
    return f"{float(f'{ratio:.2g}'):,g} times"


def triple(values: Iterable[float]) -> str:
    return "".join(
        f"{'-':>9}" if math.isnan(value) else f"{value:>9.0f}" if 1e3 <= value < 1e7 else f"{value:>9.3g}"
        for value in values
    )


def _name(option: Option, options: Sequence[Option]) -> str:
    has_two = sum(other.design == option.design for other in options) > 1
    return f"{option.design}, {option.pixels}" if has_two else option.design


def _how_to_switch(option: Option, l: Vector) -> str:
    name = PLAIN_CAMERA if option.design == DIRECT else option.design
    design = built_in(name) if name in design_names() else None
    if design and design.tuning:
        tune = f"--design {' '.join(f'{size:g}' for size in l)} --photons {option.photons_per_frame:.2g}"
        keys = f'design = "{name}" and mask = "{name}{design.tuning.suffix}"'
        return f"Set {keys} in [hologram], then run `qsr calibrate BENCH --resume {tune}`."
    readout = f' and pixels = "{option.pixels}" in [readout]' * (design is None or design.has_centers)
    return f'Set design = "{name}" in [hologram]{readout}, then run `qsr calibrate BENCH --resume`.'

"""An estimate in words and figures, the same in a terminal, a window and a notebook."""

import math
from typing import Any, Protocol

PAIR = ("lx", "ly", "lz")
PLACE = ("cx", "cy", "cz")
UNITS = ("λ/NA", "λ/NA", "nλ/NA²")


class Fields(Protocol):
    """An `Estimate`, whose fields are read by name."""

    def __getattribute__(self, name: str, /) -> Any: ...


def is_one_source(estimate: Fields) -> bool:
    """One source has a place and no l. An estimate without numbers does not tell."""
    return math.isnan(estimate.lx) and not math.isnan(estimate.cx)


def has_numbers(estimate: Fields) -> bool:
    return not (math.isnan(estimate.lx) and math.isnan(estimate.cx))


def decimals(sigma: float) -> int:
    """Enough for a digit or two of σ."""
    return min(max(4, math.ceil(-math.log10(sigma / 3))), 7) if 0 < sigma < math.inf else 4


def measured(estimate: Fields, name: str, places: int | None = None) -> str:
    """A field with its σ, or a dash."""
    value, sigma = getattr(estimate, name), getattr(estimate, f"sigma_{name}")
    if math.isnan(value):
        return "-"
    places = decimals(sigma) if places is None else places
    return f"{value:.{places}f}" + ("" if math.isnan(sigma) else f" ± {sigma:.{places}f}")


def interval(estimate: Fields, name: str) -> str:
    """The 95% interval of lx, ly or lz, or nothing."""
    low, high = getattr(estimate, f"{name}_low", math.nan), getattr(estimate, f"{name}_high", math.nan)
    places = decimals(getattr(estimate, f"sigma_{name}"))
    return "" if math.isnan(low + high) else f"{low:.{places}f} to {high:.{places}f}"


def systematic(estimate: Fields, name: str) -> str:
    """The systematic error of lx, ly or lz, or nothing."""
    error = getattr(estimate, f"systematic_{name}", math.nan)
    return "" if math.isnan(error) else f"{error:.{decimals(error)}f}"


def separation_nm(estimate: Fields, axis: str) -> str:
    """The full separation with its σ and its systematic error, or nothing."""
    name = f"separation_{axis}_nm"
    if math.isnan(getattr(estimate, name)):
        return ""
    places, error = max(decimals(getattr(estimate, f"sigma_{name}") / 1e3) - 3, 1), f"systematic_{name}"
    rest = "" if math.isnan(getattr(estimate, error)) else f" ± {getattr(estimate, error):.{places}f} (syst.)"
    return f"{measured(estimate, name, places)}{rest} nm"


def besides(estimate: Fields) -> list[str]:
    """What was fitted along with a pair's l."""
    if math.isnan(estimate.lx):
        return []
    parts = [
        f"{name} {measured(estimate, name)}" for name in PLACE if not math.isnan(getattr(estimate, name))
    ]
    if estimate.sigma_size > 0:
        parts.append(f"size {measured(estimate, 'size')}")
    if estimate.sigma_brightness_ratio > 0:
        parts.append(f"brightness ratio {measured(estimate, 'brightness_ratio')}")
    elif abs(estimate.brightness_ratio - 1) > 0:
        parts.append(f"brightness ratio {estimate.brightness_ratio:g} (stated)")
    return parts + [f"signs {' '.join(estimate.signs)}"] * bool(estimate.signs)


def axis_lines(estimate: Fields) -> list[str]:
    """A line for each axis that has a number, and one for each length in nanometres."""
    if is_one_source(estimate):
        return [f"{n} = {measured(estimate, n)}" for n in PLACE if not math.isnan(getattr(estimate, n))]
    lines = []
    for name in PAIR:
        parts = {"systematic ": systematic(estimate, name), "95%: ": interval(estimate, name)}
        if getattr(estimate, f"sigma_{name}") == 0:
            lines.append(f"{name} = 0 (held)")
        elif not math.isnan(getattr(estimate, name)):
            rest = "".join(f"   {title}{text}" for title, text in parts.items() if text)
            lines.append(f"{name} = {measured(estimate, name)}{rest}")
    return lines + [
        f"separation {axis} = {text}" for axis in "xyz" if (text := separation_nm(estimate, axis))
    ]


def estimate_text(estimate: Fields, remedy: str = "") -> str:
    """For a notebook. `remedy` is what to do about the status."""
    lines = [*axis_lines(estimate), "   ".join(besides(estimate)), remedy]
    return "\n  ".join([f"Estimate of frame {estimate.frame}: {estimate.status}", *filter(None, lines)])

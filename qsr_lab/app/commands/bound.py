"""`qsr bound`: what an ideal mode sorter sees, and how precise it can be."""

import argparse
import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qsr_lab.errors import InputError

if TYPE_CHECKING:
    from qsr_lab.theory import Aperture, Basis

_APERTURE_OPTIONS = {
    "waist": "gaussian",
    "unclipped": "gaussian",
    "obscuration": "annular",
    "radius_px": "FILE.npy",
}
_OBJECTIVE_OPTIONS = ("refractive_index", "emitter", "polarisation_deg")
_MOST_IMAGED_L = 5
"""A wider pair's image is too large for the plain camera's bound to be computed."""
_UNBOUNDED = (
    "Unbounded: at this l, no mode tells a small change along that axis from the other unknowns. "
    "Try more --modes, or an l that is not 0 on that axis."
)


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "bound",
        help="probabilities and precision limits of an ideal mode sorter",
        description="Probabilities, Fisher matrix and variance bounds of an ideal mode sorter, per photon "
        "that passes the aperture. X Y Z is l, half the separation, in lambda/NA and n lambda/NA^2.",
    )
    for axis in "XYZ":
        parser.add_argument(axis.lower(), metavar=axis, type=float)
    add = parser.add_argument
    add("--json", action="store_true", help="print one JSON object")
    add(
        "--axes",
        type=str.lower,
        metavar="XYZ",
        help="those estimated; the others are known to be 0",
    )
    add("--basis", choices=("zernike", "sine-cosine"), default="zernike")
    add("--modes", type=int, metavar="N", help="zernike: Noll modes 1 to N (default 4)")
    add("--orders", type=int, nargs=2, metavar=("M", "N"), help="sine-cosine: largest m and n (default 5 2)")
    add("--aperture", default="clear", help="clear (default), gaussian, annular, or FILE.npy of amplitudes")
    add("--waist", type=float, help="gaussian: 1/e^2 intensity radius over pupil radius (default 1)")
    add("--unclipped", action="store_true", default=None, help="gaussian: do not cut it at the pupil's rim")
    add("--obscuration", type=float, help="annular: inner over outer radius (default 0.5)")
    add("--radius-px", type=float, help="FILE.npy: the pupil's radius (default half the shorter side)")
    add("--efficiency", type=float, default=1.0, help="chance of detecting a sorted photon (default 1)")
    add("--unknown-photons", action="store_true", help="the photon number has to be fitted too")
    add = parser.add_argument_group("an objective of high NA").add_argument
    add("--bench", type=Path, help="take these, and --axes, from a bench file")
    add("--numerical-aperture", type=float, metavar="NA", help="makes defocus and apodisation exact")
    add("--refractive-index", type=float, metavar="N", help="of the immersion (default 1)")
    add("--emitter", choices=("scalar", "isotropic"), help="isotropic: freely turning dipoles")
    add("--polarisation-deg", type=float, metavar="DEG", help="the polariser's axis, from x (default 0)")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    from qsr_lab import theory
    from qsr_lab.theory.direct import bound_on, direct_fisher, sampled_aperture

    if arguments.bench:
        _fill_from_bench(arguments)
    l, basis = (arguments.x, arguments.y, arguments.z), _basis(arguments)
    aperture = _behind_objective(_aperture(arguments), arguments)
    sorter = {"aperture": aperture, "efficiency": arguments.efficiency}
    fisher = theory.fisher(l, basis, **sorter, photons_known=not arguments.unknown_photons)
    axes, qfi = _checked_axes("xyz" if arguments.axes is None else arguments.axes, l), theory.qfi(aperture)
    result = {
        "l": l,
        "axes": axes,
        "modes": basis.names,
        "probabilities": theory.probabilities(l, basis, **sorter).tolist(),
        "unmeasured": float(theory.unmeasured_probability(l, basis, **sorter)),
        "fisher": fisher.tolist(),
        "crb": _finite(bound_on(fisher, axes)),
        "qfi": qfi.tolist(),
        "qcrb": _finite(bound_on(qfi, axes)),
        "direct_crb": _finite(bound_on(direct_fisher(sampled_aperture(aperture), l, axes), axes))
        if max(map(abs, l)) <= _MOST_IMAGED_L
        else [None] * 3,
        "efficiency": arguments.efficiency,
        "photons_known": not arguments.unknown_photons,
        "per": "photon that passes the aperture, detected or not",
    }
    print(json.dumps(result, allow_nan=False) if arguments.json else _report(result))


def _fill_from_bench(arguments: argparse.Namespace) -> None:
    """Options that are given go first."""
    from qsr_lab.bench.loading import load_bench

    bench = load_bench(arguments.bench)
    stated: dict[str, object] = {"axes": bench.sources.axes}
    if bench.optics.numerical_aperture or arguments.numerical_aperture:
        values = (bench.optics.refractive_index, bench.sources.emitter, bench.slm.polarisation_deg)
        stated |= dict(zip(_OBJECTIVE_OPTIONS, values, strict=True))
        stated["numerical_aperture"] = bench.optics.numerical_aperture
    vars(arguments).update(
        {name: value for name, value in stated.items() if getattr(arguments, name) is None}
    )


def _behind_objective(aperture: Any, arguments: argparse.Namespace) -> "Aperture":
    from qsr_lab.theory import Objective

    if arguments.numerical_aperture is None:
        if given := [name for name in _OBJECTIVE_OPTIONS if getattr(arguments, name) is not None]:
            raise InputError(
                f"--{given[0].replace('_', '-')} needs --numerical-aperture. Add that, or drop it."
            )
        return aperture
    sine = arguments.numerical_aperture / (arguments.refractive_index or 1.0)
    return Objective(sine, aperture, arguments.emitter or "scalar", arguments.polarisation_deg or 0.0)


def _checked_axes(axes: str, l: tuple[float, ...]) -> str:
    if not axes or not set(axes) <= set("xyz"):
        raise InputError(f"{axes!r} does not name axes. Use x, y, z or several of them, like xz.")
    if off := [axis for axis, size in zip("xyz", l, strict=True) if size and axis not in axes]:
        raise InputError(
            f'axes = "{axes}" holds l{off[0]} at 0. Give 0 for it, or add that axis with --axes.'
        )
    return "".join(axis for axis in "xyz" if axis in axes)


def _basis(arguments: argparse.Namespace) -> "Basis":
    from qsr_lab.theory import SineCosine, Zernikes

    if arguments.basis == "zernike":
        if arguments.orders:
            raise InputError("--orders is for --basis sine-cosine. For Zernike modes, use --modes N.")
        return Zernikes(4 if arguments.modes is None else arguments.modes)
    if arguments.modes is not None:
        raise InputError("--modes is for Zernike modes. For the sine-cosine basis, use --orders M N.")
    return SineCosine(*(arguments.orders or (5, 2)))


def _aperture(arguments: argparse.Namespace) -> "Aperture":
    from qsr_lab import theory

    kind = "FILE.npy" if arguments.aperture.lower().endswith(".npy") else arguments.aperture.lower()
    if kind not in ("clear", *_APERTURE_OPTIONS.values()):
        raise InputError(
            f"Unknown aperture {arguments.aperture!r}. Use clear, gaussian, annular or a .npy file."
        )
    for option, owner in _APERTURE_OPTIONS.items():
        if getattr(arguments, option) is not None and kind != owner:
            raise InputError(f"--{option.replace('_', '-')} needs --aperture {owner}. Add that, or drop it.")
    if kind == "gaussian":
        return theory.Gaussian(1.0 if arguments.waist is None else arguments.waist, not arguments.unclipped)
    if kind == "annular":
        return theory.Annular(0.5 if arguments.obscuration is None else arguments.obscuration)
    if kind == "clear":
        return theory.Clear()
    return theory.Sampled(_load_array(Path(arguments.aperture)), arguments.radius_px)


def _load_array(path: Path) -> Any:
    from tokenize import TokenError

    from numpy.lib.format import open_memmap

    try:
        # A memory map never unpickles, and allocates nothing before the shape has been checked.
        return open_memmap(path, mode="r")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except (ValueError, OverflowError, SyntaxError, TokenError) as error:
        raise InputError(f"{path} is not a whole array of numbers. Save one with numpy.save.") from error


def _finite(values: Iterable[float]) -> list[float | None]:
    return [float(value) if math.isfinite(value) else None for value in values]


def _report(result: dict[str, Any]) -> str:
    def row(label: str, values: Iterable[float | None]) -> str:
        return f"  {label:<14}" + "".join(f"{'unbounded' if v is None else f'{v:.6g}':>14}" for v in values)

    # Entries that symmetry makes 0 come out as rounding error.
    fisher = [
        [value if abs(value) > 1e-12 or i == j else 0 for j, value in enumerate(line)]
        for i, line in enumerate(result["fisher"])
    ]
    names = ["lx", "ly", "lz"]
    free = ["xyz".index(axis) for axis in result["axes"]]
    crb, qcrb, direct = ([result[key][index] for index in free] for key in ("crb", "qcrb", "direct_crb"))

    def over_qcrb(bounds: list[float | None]) -> list[float | None]:
        return [None if c is None or q is None else c / q for c, q in zip(bounds, qcrb, strict=True)]

    plain = [row("plain camera", direct), row("plain / QCRB", over_qcrb(direct))]
    axes, free_axes = ("".join(f"{names[index]:>14}" for index in shown) for shown in (range(3), free))
    return "\n".join(
        [
            "Ideal sorter at l = ({:g}, {:g}, {:g}), half the separation.".format(*result["l"]),
            f"All figures are per {result['per']}.",
            f"Detection efficiency {result['efficiency']:g}; "
            f"photon number {'known' if result['photons_known'] else 'fitted'}.",
            "\nProbability",
            *(row(name, [p]) for name, p in zip(result["modes"], result["probabilities"], strict=True)),
            row("unmeasured", [result["unmeasured"]]),
            f"\n{'Fisher matrix':<16}{axes}",
            *(row(axis, line) for axis, line in zip(names, fisher, strict=True)),
            f"\n{'Least variance':<16}{free_axes}",
            row("CRB", crb),
            row("QCRB", qcrb),
            row("CRB / QCRB", over_qcrb(crb)),
            *plain * (max(map(abs, result["l"])) <= _MOST_IMAGED_L),
            "\nWith M photons, the standard deviation is at least sqrt(CRB / M).",
            "The QCRB is also that of locating a single source.",
            "The plain camera is ideal: it detects every photon, with no noise and very fine pixels.",
            *[_UNBOUNDED] * (None in result["crb"]),
            "A bench loses light and has noise: `qsr budget BENCH X Y Z` gives its precision.",
        ]
    )

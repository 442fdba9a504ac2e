"""Where a bench's photons go, the precision that each design would give, and which to use."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qsr_lab.arrays import Array, Progress, Vector, no_progress
from qsr_lab.bench.experiment_settings import SourcesSettings
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import BenchState
from qsr_lab.designs import design_names
from qsr_lab.errors import InputError
from qsr_lab.forecast import wording
from qsr_lab.forecast.limits import plain_camera_bound, quantum_bound
from qsr_lab.forecast.methods import Method, methods_for, rival_methods
from qsr_lab.forecast.option import Exposure, Option, as_vector, option_for
from qsr_lab.instrument.scene import LIMITS


@dataclass(frozen=True)
class Budget:
    l: Vector
    wanted_sigma: Vector
    photons_per_frame: float
    qcrb: Vector
    """Variance per photon; 0 on an axis that is held."""
    light: dict[str, float]
    """Shares of the incident photons, for the bench's own design."""
    current: Option
    best: Option
    """The one that needs least light for the wanted precision, in frames of the stated light."""
    options: tuple[Option, ...]
    sources: int
    """With one source, `l` is its place, and the precisions are of that."""
    axes: str
    """Those that designs are judged on: all that are free, except where a pair's l is 0."""
    direct_crb: Vector | None
    """A pair's least variance per photon on a plain camera without noise."""
    recommendation: str

    def text(self) -> str:
        at = f"{'l' if self.sources == 2 else 'the place'} = {list(self.l)}"
        sections = [
            wording.light_lines(self.light, self.current.design),
            wording.variance_lines(self.options, self.current, at, self.qcrb, self.direct_crb),
            wording.sigma_lines(self.options, self.photons_per_frame),
            wording.exposure_lines(self.options, self.wanted_sigma, self.axes),
            [self.recommendation, "* is this bench. Systematic error is not included."],
        ]
        return "\n\n".join("\n".join(lines) for lines in sections)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.text())


def check_in_range(l: Vector) -> None:
    if not (np.abs(l) <= LIMITS).all():
        raise InputError(f"l = {list(l)} is beyond what a readout covers. Keep |l| within {list(LIMITS)}.")


def free_axes(sources: SourcesSettings, l: Vector) -> str:
    """Those that are estimated. A pair that lies off them is refused."""
    if sources.count == 1:
        return "xyz"
    for axis, size in zip("xyz", l, strict=True):
        if size and axis not in sources.axes:
            raise InputError(
                f'The bench holds l{axis} at 0, with axes = "{sources.axes}" in [sources]. '
                f"Give 0 for l{axis}, or add that axis there."
            )
    return sources.axes


def make_budget(
    bench: Bench,
    state: BenchState,
    l: Vector,
    wanted_sigma: Vector,
    exposure: Exposure,
    progress: Progress = no_progress,
) -> Budget:
    free, is_pair = free_axes(bench.sources, l), bench.sources.count == 2
    # At l = 0 on an axis no design has a bound there, which says nothing of the others.
    axes = "".join(a for a, size in zip("xyz", l, strict=True) if a in free and (size or not is_pair)) or free
    counted: Array = np.where([axis in axes for axis in "xyz"], wanted_sigma, np.nan)
    own, methods = methods_for(bench, state), list[Method]()
    # The paper's design comes first, and the plain camera last.
    names = sorted({*design_names(), bench.hologram.design}, reverse=True)
    for done, name in enumerate(names):
        progress("Comparing designs", done / len(names))
        is_own = name == bench.hologram.design
        methods += own if is_own else rival_methods(bench, state, name, l, exposure.photons, progress)
    qcrb = quantum_bound(state.system, free)
    options = tuple(option_for(method, l, counted, qcrb, exposure, is_pair) for method in methods)
    method = own[-1] if bench.readout.pixels == "all" else own[0]
    current = options[methods.index(method)]
    best = min(current, *options, key=lambda option: option.photons_needed_as_exposed)
    return Budget(
        l,
        wanted_sigma,
        exposure.photons,
        as_vector(qcrb),
        _light(method, l),
        current,
        best,
        options,
        bench.sources.count,
        axes,
        as_vector(plain_camera_bound(state.system, l, free)) if is_pair else None,
        wording.recommendation(options, best, current, l),
    )


def _light(method: Method, l: Vector) -> dict[str, float]:
    system, layout, levels = (
        method.instrument.state.system,
        method.instrument.layout,
        method.instrument.levels,
    )
    pixels = method.pixel_shares(l)
    zero_order = system.photons(levels, [np.rint(system.geometry.origin) + layout.offsets]).sum()
    # Without a carrier, the spot is the zero order.
    zero_order *= method.instrument.hologram.carriers.any()
    central, spots = pixels[np.concatenate(layout.central())].sum(), pixels[layout.spot_index].sum()
    absorbed = 0.0 if system.modulator.sets_phase else 1 - (np.abs(system.pupil_field(levels)) ** 2).sum()
    return {
        "central pixels": float(central),
        "rest of the spots": float(spots - central),
        "zero order": float(zero_order),
        "absorbed": float(absorbed),
        "mixing products and tails": float(1 - spots - zero_order - absorbed),
    }

"""Tunes a design's masks during calibration, for the bench as it has just been measured."""

from pathlib import Path

from qsr_calibration.probe import Probe
from qsr_calibration.procedure import Tuner
from qsr_lab.app.planning import DEFAULT_PHOTONS
from qsr_lab.arrays import Vector
from qsr_lab.bench.settings import Bench
from qsr_lab.designs import design_of
from qsr_lab.errors import InputError
from qsr_lab.forecast.budget import check_in_range


def tuner(bench: Bench, l: Vector, photons: float | None = None) -> Tuner:
    """Checks the request at once, long before calibration comes to the tuning."""
    tuning, path = design_of(bench).tuning, bench.hologram.mask
    per_frame = DEFAULT_PHOTONS if photons is None else photons
    if tuning is None or path is None:
        raise InputError(
            f'design = "{bench.hologram.design}" has nothing to tune. Drop --design, or set design = "mask" '
            'with mask = "mask.npy", or design = "sorter" with mask = "sorter.npz", in [hologram].'
        )
    if len(l) != 3:
        raise InputError(f"A design is tuned for l = (x, y, z), not {list(l)}. Give three numbers.")
    check_in_range(l)
    if not 1 <= per_frame < 1e18:
        raise InputError("The photons in a frame must be at least 1 and below 1e18.")
    if path.suffix.lower() != tuning.suffix or not path.parent.is_dir() or path.is_dir():
        raise InputError(
            f"Cannot save the masks as {path}. Set hologram.mask to a name ending in {tuning.suffix}, "
            "in a folder that exists."
        )

    def write(probe: Probe, target: Path) -> None:
        tuning.save(target, tuning.tune(bench, probe.state, l, per_frame, probe.progress))

    x, y, z = map(float, l)
    return Tuner((x, y, z), float(per_frame), path, write)

"""From the bench file's [hologram] section to a hologram that fits the bench."""

from qsr_lab.arrays import Array
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import BenchState
from qsr_lab.designs import design_of
from qsr_lab.optics.hologram import Hologram


def plan_hologram(bench: Bench, state: BenchState, carriers: Array | None = None) -> Hologram:
    """`carriers` stand in for the bench file's, and are taken as they are."""
    return design_of(bench).plan(bench, state, carriers)

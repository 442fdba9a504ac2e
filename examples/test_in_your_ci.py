"""Simulated hardware in your own CI.

Test your laboratory's scripts without the laboratory: run this file with pytest. A seeded bench gives the
same frames every time.
"""

import statistics

import pytest

import qsr_lab
from qsr_simulators import SimulatedBench


def measure_lx(bench, frames=10, **options):
    """Your code: it would be imported from your package."""
    good = [estimate.lx for estimate in qsr_lab.run(bench, frames, **options) if estimate.status == "ok"]
    if len(good) < frames / 2:
        raise RuntimeError("too few good frames")
    return statistics.mean(good)


@pytest.fixture
def bench():
    return qsr_lab.demo_bench().replace(simulation={"seed": 1, "paced": False})


def test_it_finds_the_separation(bench):
    simulated = SimulatedBench(bench)
    simulated.set_pair((0.12, 0.04, 0.2))
    assert measure_lx(bench, simulated=simulated) == pytest.approx(0.12, abs=0.002)


def test_it_notices_a_dead_source(bench):
    with pytest.raises(RuntimeError, match="too few"):
        measure_lx(bench.replace(simulation={"photons_per_ms": 0}))

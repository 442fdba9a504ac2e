"""A simulated bench behind the same protocols as a real one."""

from qsr_simulators.bench import SimulatedBench

__all__ = ["SimulatedBench"]

"""Your own frames.

Keep your acquisition code, and let qsr-lab give the hologram and the estimates. The simulator stands in for
your SLM and camera here.
"""

import numpy as np

import qsr_lab
from qsr_simulators import SimulatedBench

bench = qsr_lab.demo_bench((0.1, 0.05, 0.2))  # Or your calibrated "bench.toml".
devices = SimulatedBench(bench)

readout = qsr_lab.load_readout(bench)
devices.slm.show(readout.levels)
stack = np.array([devices.camera.snap() for _ in range(20)])

one = readout.estimate(stack[0])
print(f"One frame: lz = {one.lz:.4f}, from {one.lz_low:.4f} to {one.lz_high:.4f}, {one.status}")

each = readout.estimate(stack)  # A list, which pandas.DataFrame takes as it is.
print(f"Scatter of lz: {np.std([estimate.lz for estimate in each]):.4f}")

joint = qsr_lab.analyze(stack, bench).joint
print(f"All frames together: lz = {joint.lz:.4f} ± {joint.sigma_lz:.4f}")
assert abs(joint.lz - 0.2) < 0.005

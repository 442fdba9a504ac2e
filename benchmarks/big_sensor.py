"""Calibrates one everyday bench with a 512 × 512 and a 2048 × 2048 sensor, and compares the cost.

Each runs in a process of its own. The simulator's share of the CPU time is given apart, since a real
bench has none of it.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

from measuring import measure, verdict

import qsr_lab
from benches import FULL, write_bench
from everyday import everyday_flaws
from qsr_calibration.procedure import calibrate_rig
from qsr_lab.arrays import Array
from qsr_lab.devices.protocols import Rig
from qsr_simulators import SimulatedBench


def calibrate_once(side: int, folder: Path) -> None:
    path = write_bench(folder, FULL, camera={"shape": [side, side]}, simulation=everyday_flaws(1))
    bench = qsr_lab.load_bench(path)
    simulated, simulator_s = SimulatedBench(bench), 0.0
    simulated.use_one_source()
    snap = simulated.camera.snap

    def timed_snap() -> Array:
        nonlocal simulator_s
        before_s, frame = time.process_time(), snap()
        simulator_s += time.process_time() - before_s
        return frame

    simulated.camera.snap = timed_snap  # type: ignore[method-assign]
    started_s = time.process_time()
    calibrate_rig(bench, Rig(simulated.slm, simulated.camera, simulated.shutter, clock=simulated.clock))
    product_s = time.process_time() - started_s - simulator_s
    (folder / "times.json").write_text(json.dumps([product_s, simulator_s]), encoding="utf-8")


def main() -> int:
    next(qsr_lab.run(qsr_lab.demo_bench()))  # So that neither pays for compiling.
    costs = {}
    for side in (512, 2048):
        with tempfile.TemporaryDirectory() as folder:
            peak_mb, _ = measure(__file__, side, folder)
            product_s, simulator_s = json.loads(Path(folder, "times.json").read_text(encoding="utf-8"))
        costs[side] = (product_s, peak_mb)
        print(f"{side} × {side}: {product_s:.1f} s of CPU, {simulator_s:.1f} s to simulate, {peak_mb:.0f} MB")
    ratio, peak_mb = costs[2048][0] / costs[512][0], costs[2048][1]
    is_quick = verdict(f"The big sensor takes {ratio:.2f} times the CPU (target: 1.5)", ratio <= 1.5)
    return not (verdict(f"Its peak memory is {peak_mb:.0f} MB (target: 1000)", peak_mb < 1000) and is_quick)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        calibrate_once(int(sys.argv[1]), Path(sys.argv[2]))
    else:
        sys.exit(main())

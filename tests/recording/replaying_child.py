"""Records the frames of one recording over and over into another, printing each number, until it is killed.

It stands in for the readout with what the first recording stored, and so starts without Numba or SciPy.
"""

import itertools
import sys
import time
from types import SimpleNamespace

import h5py
import numpy as np

from qsr_lab.estimation.result import Estimate
from qsr_lab.recording.recorder import Recorder

source, target, pause_s = sys.argv[1:]
with h5py.File(source, "r") as file:
    rows, arrays = file["frames"][()], {name: array[()] for name, array in file["readout"].items()}
    readout = SimpleNamespace(
        shape=tuple(file.attrs["frame_shape"]),
        labels=list(file.attrs["channels"]),
        pixels=file["pixel_positions"][()],
        spots=file["spots"][()],
        to_arrays=lambda: arrays,
    )
setup = SimpleNamespace(readout=readout, levels=np.eye(2), bench_text="", calibration=b"", systematic=None)
recorder = Recorder(target, setup)
for number, row in enumerate(itertools.cycle(rows)):
    estimate = Estimate(*(row[name] for name in Estimate._fields))._replace(frame=number)
    frame = SimpleNamespace(pixels=row["image"])
    recorder.add(SimpleNamespace(estimate=estimate, frame=frame, exposure_ms=10.0, steering=(0.0, 0.0)))
    print(number, flush=True)
    time.sleep(float(pause_s))

"""Records the frames of one recording over and over into another, printing each number, until it is killed.

It writes what the first recording stored, and so never compiles or runs the estimator.
"""

import itertools
import sys
import time

from qsr_lab.devices.protocols import Frame
from qsr_lab.estimation.result import Estimate
from qsr_lab.instrument.run import Reading
from qsr_lab.recording.reader import open_recording
from qsr_lab.recording.recorder import Recorder

source, target, pause_s = sys.argv[1:]
with open_recording(source) as recording:
    setup, rows = recording.setup, next(recording.blocks)
recorder = Recorder(target, setup)
for number, row in enumerate(itertools.cycle(rows)):
    estimate = Estimate(*(row[name] for name in Estimate._fields))._replace(frame=number)
    recorder.add(Reading(estimate, Frame(row["image"], number, 0.0), row["counts"], 10.0, (0.0, 0.0)))
    print(number, flush=True)
    time.sleep(float(pause_s))

"""Ends recordings at random moments, in every way that a laboratory does, and reads what is left.

Each is a real `qsr run --record`, in a process forked from one whose readout is prepared, so this needs
POSIX. The camera replays simulated frames in real time. Half of the runs have their output blocked.
"""

import argparse
import errno
import multiprocessing
import os
import resource
import signal
import sys
import tempfile
import time
import warnings
from collections import Counter
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import h5py
import numpy as np
from measuring import verdict

import qsr_lab
import replay
from qsr_lab.app.cli import main as qsr
from qsr_lab.devices.protocols import Frame
from qsr_lab.instrument.run import Instrument
from qsr_lab.live import session

ENDINGS = ("SIGKILL", "SIGHUP", "device error", "full disk")
PERIOD_S, LONGEST_S, PATIENCE_S = 0.02, 2.5, 60.0
MOST_FRAMES = int(PATIENCE_S / PERIOD_S)
BENCH = replay.BENCH.replace('driver = "simulated"', 'driver = "__main__:Panel"', 1).replace(
    'driver = "simulated"', 'driver = "__main__:Camera"'
)
BENCH += "[readout]\nassume_nominal = true\n"
FORK = multiprocessing.get_context("fork")


@dataclass
class Trial:
    ending: str
    after_s: float
    is_blocked: bool
    path: Path

    def __post_init__(self):
        # In shared memory, so that neither a kill nor a full disk can spoil the witness.
        self.sent_at = FORK.RawArray("d", MOST_FRAMES)
        self.is_open = FORK.RawValue("b", False)
        self.ended_at = self.size_limit = None


class Panel:
    shape = (200, 200)

    def show(self, levels):
        pass

    def close(self):
        pass


class Camera:
    shape, bit_depth, exposure_ms = (240, 256), 16, 10.0
    trial = None

    def __init__(self):
        self.shutter = SimpleNamespace(set_open=lambda is_open: setattr(self.trial.is_open, "value", is_open))

    def start(self):
        self._number, self._started = 0, time.perf_counter()

    def read(self, timeout_s):
        number, frames = self._number, replay.frames_of()
        if self.trial.ending == "device error" and number * PERIOD_S > self.trial.after_s:
            raise OSError(errno.ENODEV, "USB cable pulled")
        time.sleep(max(self._started + number * PERIOD_S - time.perf_counter(), 0))
        self.trial.sent_at[number], self._number = time.perf_counter(), number + 1
        return Frame(frames[number % len(frames)], number, number * PERIOD_S)

    def snap(self):
        return replay.frames_of()[0]

    def set_exposure(self, exposure_ms):
        pass

    def stop(self):
        pass

    close = stop


def record(trial, bench, output):
    Camera.trial = trial
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    if trial.size_limit:
        resource.setrlimit(resource.RLIMIT_FSIZE, (trial.size_limit, trial.size_limit))
    sys.stdout, sys.stderr = (os.fdopen(os.dup(output), "w") for _ in range(2))
    sys.exit(qsr(["run", str(bench), "--json", "--record", str(trial.path)]))


def start(trial, bench):
    """The process, and the reading end of its output if that is blocked."""
    unread, output = os.pipe() if trial.is_blocked else (None, os.open(os.devnull, os.O_WRONLY))
    if trial.is_blocked:
        os.set_blocking(output, False)
        os.write(output, bytes(2**20))
        os.set_blocking(output, True)
        os.set_blocking(unread, False)
    process = FORK.Process(target=record, args=(trial, bench, output))
    process.start()
    os.close(output)
    return process, unread


def run_together(trials, bench):
    """Returns each one's exit status."""
    running, deadline = [start(trial, bench) for trial in trials], time.perf_counter() + PATIENCE_S
    while any(process.is_alive() for process, _ in running) and time.perf_counter() < deadline:
        for trial, (process, unread) in zip(trials, running, strict=True):
            first_at, is_signalled = trial.sent_at[0], trial.ending.startswith("SIG")
            if is_signalled and not trial.ended_at and 0 < first_at < time.perf_counter() - trial.after_s:
                trial.ended_at = time.perf_counter()
                os.kill(process.pid, getattr(signal, trial.ending))
            # An error waits to be read. By then the beam is shut and the recording closed.
            if not is_signalled and unread and first_at and not trial.is_open.value:
                with suppress(BlockingIOError):
                    os.read(unread, 2**20)
        time.sleep(0.01)
    for process, unread in running:
        process.kill()
        process.join()
        if unread:
            os.close(unread)
    return [process.exitcode for process, _ in running]


def judge(trial, status):
    """What is wrong with this recording, and the age at the end of the oldest frame that it lacks."""
    try:
        with h5py.File(trial.path, "r") as file:
            rows, is_closed = file["frames"][()], bool(file["closed"][()])
        analysed = qsr_lab.analyze(trial.path).estimates if len(rows) else rows
    except (OSError, qsr_lab.QsrError):
        return ["does not open"], 0.0
    sent_at = np.trim_zeros(np.array(trial.sent_at), "b")
    age_s = 0.0
    if len(sent_at) > len(rows) and trial.ending != "full disk":
        age_s = max((trial.ended_at or sent_at[-1]) - sent_at[len(rows)], 0.0)
    room = trial.size_limit - trial.path.stat().st_size if trial.size_limit else 0
    faults = {
        "has a gap": rows["frame"].tolist() != list(range(len(rows))),
        "is not analysed in full": len(analysed["frame"]) != len(rows),
        "lacks a frame over a second old": age_s > 1 or room >= rows.itemsize,
        "left the beam on": trial.is_open.value and trial.ending != "SIGKILL",
        "was not closed": not is_closed and trial.ending in ("SIGHUP", "device error"),
        "has the wrong exit status": status != {"SIGKILL": -9, "SIGHUP": 129}.get(trial.ending, 1),
    }
    return [fault for fault, is_found in faults.items() if is_found], age_s


@contextmanager
def prepared_once():
    """Every session gets the first one's instrument and readout."""
    with (
        mock.patch.object(session, "load_instrument", first_result(session.load_instrument)),
        mock.patch.object(Instrument, "run_setup", first_result(Instrument.run_setup)),
    ):
        yield


def first_result(function):
    results = []

    def remembered(*arguments, **options):
        if not results:
            results.append(function(*arguments, **options))
        return results[0]

    return remembered


def soak(count, together, folder):
    bench, random = folder / "bench.toml", np.random.default_rng(0)
    bench.write_text(BENCH, encoding="utf-8")
    Camera.trial = first = Trial("none", 0, False, folder / "first.h5")
    list(qsr_lab.run(bench, frames=2, record=first.path))
    with h5py.File(first.path, "r") as file:
        header_bytes, row_bytes = file["frames"].id.get_offset(), file["frames"].dtype.itemsize
    trials = [
        Trial(ENDINGS[n % 4], random.uniform(0, LONGEST_S), n % 8 >= 4, folder / f"{n}.h5")
        for n in range(count)
    ]
    for trial in trials[3::4]:
        trial.size_limit = header_bytes + int(trial.after_s / PERIOD_S * row_bytes)
    statuses = []
    for first_index in range(0, count, together):
        statuses += run_together(trials[first_index : first_index + together], bench)
        print(f"{len(statuses)} of {count}", end="\r", file=sys.stderr)
    return [(trial.ending, *judge(trial, status)) for trial, status in zip(trials, statuses, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--together", type=int, default=8, help="recordings that run at once")
    arguments = parser.parse_args()
    replay.frames_of()
    warnings.simplefilter("ignore", qsr_lab.QsrWarning)
    with tempfile.TemporaryDirectory() as folder, prepared_once():
        outcomes = soak(arguments.count, arguments.together, Path(folder))
    verdicts = []
    for ending in ENDINGS:
        own = [(faults, age_s) for name, faults, age_s in outcomes if name == ending]
        faults = Counter(fault for found, _ in own for fault in found)
        oldest = f"; the oldest frame lacking was {max(age_s for _, age_s in own):.2f} s old"
        text = f"{ending}: {sum(not found for found, _ in own)} of {len(own)} in order"
        text += "; each holds every frame that fitted" if ending == "full disk" and not faults else oldest
        verdicts.append(verdict(text + "".join(f"; {n} {fault}" for fault, n in faults.items()), not faults))
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()

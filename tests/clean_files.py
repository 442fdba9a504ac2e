"""Sound tables and stacks of every size and brightness, on which no check may raise an alarm."""

import warnings
from pathlib import Path

import numpy as np

from qsr_lab.errors import InputError
from qsr_lab.files.stacks import StackFrame
from qsr_lab.files.stacks.screening import CameraScale, count_restorer, without_repeats
from qsr_lab.files.tables import read_counts


def clean_counts(seed):
    """From a photon to ten million in a row; steady, jittering, drifting, bleaching or scanned."""
    random = np.random.default_rng(seed)
    rows = int(random.choice([1, 2, 3, 4, 5, 8, 20, 100, 1000]))
    time = np.linspace(0, 1, rows)[:, None]
    shares = np.array([1, *10 ** random.uniform(-3.5, -0.5, 3)]) * np.ones((rows, 1))
    kind = random.choice(["steady", "steady", "jitter", "drift", "bleach", "scan"])
    if kind == "scan":
        shares[:, 1:] *= (time if random.integers(2) else 1 - time) ** 2
    flux = {
        "jitter": random.lognormal(0, random.uniform(0.01, 0.1), (rows, 1)),
        "drift": 1 + 0.05 * np.sin(6 * time + random.uniform(0, 6)),
        "bleach": np.exp(-time),
    }.get(kind, 1)
    return random.poisson(10 ** random.uniform(0, 7) * flux * shares / shares.sum(axis=1, keepdims=True))


def clean_stack(seed):
    """Frames, and the camera that took them: from photon counting to an EMCCD, some with shifted bits."""
    random = np.random.default_rng(seed)
    gain, offset = random.choice([0.1, 0.25, 1, 2, 4, 9, 30]), random.choice([0, 10, 100, 200, 1000])
    noise, step = random.choice([0, 0.3, 1.5, 8]), random.choice([1, 1, 1, 4, 16])
    side, count = random.choice([32, 48, 64]), random.choice([1, 2, 6, 30])
    rows, columns = np.indices((side, side)) - side / 2
    light = 10 ** random.uniform(-1, 4) * np.exp(-(rows**2 + columns**2) / random.uniform(2, side))
    light += random.choice([0, 0.01, 1, 50])
    electrons = random.poisson(light, (count, side, side)) + noise * random.normal(size=(count, side, side))
    frames = np.clip(np.rint(offset + gain * electrons), 0, 65535 // step) * step
    return frames.astype(np.uint16), CameraScale(gain * step, offset * step, noise, 65535)


def table_alarms(path, seed):
    """With and without a last line end."""
    lines = [",".join(map(str, row)) for row in clean_counts(seed).tolist()]
    path.write_text("\n".join(["Z1,Z2,Z3,Z4", *lines]) + "\n" * (seed % 4 == 0))
    return _alarms(lambda: read_counts(path))


def stack_alarms(seed):
    return _alarms(lambda: screened(*clean_stack(seed)))


def screened(frames, camera):
    restored = count_restorer(Path("a.tif"), frames[0], camera, *frames[1:2])
    numbered = (StackFrame(number, frame, 0) for number, frame in enumerate(frames))
    return np.array([restored(frame.pixels) for frame in without_repeats(Path("a.tif"), numbered)])


def _alarms(read):
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            read()
        except InputError as error:
            return [str(error)]
    return [str(one.message) for one in caught]

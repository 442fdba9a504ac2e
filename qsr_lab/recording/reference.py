"""Applies a recording of one source as the reference run of a readout."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np

from qsr_lab.arrays import Array
from qsr_lab.errors import InputError
from qsr_lab.instrument.run import RunSetup
from qsr_lab.readout.reference import referenced
from qsr_lab.recording.reader import Recording, is_recording, open_recording

MOST_FRAMES = 10_000
"""Later frames are not read."""


def with_reference(setup: RunSetup, path: Path | None, exposure_ms: float | None = None) -> RunSetup:
    """The setup whose estimates are free of the second moments in the recording at `path`, if there is one.

    `exposure_ms` is that of the frames to be estimated, if it is not the readout's.
    """
    if path is None:
        return setup
    if not is_recording(path):
        raise InputError(
            f"The reference run {path} {'is not a qsr recording' if path.exists() else 'does not exist'}. "
            f"With one source on and no reference, run `qsr run BENCH --frames 500 --record {path.name}`."
        )
    with open_recording(path) as recording:
        try:
            frames = _values(recording, setup, exposure_ms or setup.readout.exposure_ms)
            return replace(setup, readout=referenced(setup.readout, islice(frames, MOST_FRAMES)))
        except InputError as error:
            raise InputError(f"{path} cannot be the reference run. {error}") from error


def _values(recording: Recording, setup: RunSetup, exposure_ms: float) -> Iterator[Array]:
    own, readout = recording.setup, setup.readout
    if not (np.array_equal(own.levels, setup.levels) and np.array_equal(own.readout.pixels, readout.pixels)):
        raise InputError("It was taken with another hologram or calibration. Record it again.")
    for block in recording.blocks:
        for pixels, taken_ms in zip(block["pixels"], block["exposure_ms"].tolist(), strict=True):
            if not math.isclose(taken_ms, exposure_ms, rel_tol=0.05):
                raise InputError(
                    f"Its exposure is {taken_ms:g} ms, not {exposure_ms:g} ms, and the motion within an "
                    "exposure depends on its length. Record it again."
                )
            yield readout.values(pixels, taken_ms)

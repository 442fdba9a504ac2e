"""Frames of a Python camera device.

The device's `start_sequence` is driven here and not by UniMMCore. Its buffer copies a frame out while an
overflow may be overwriting it, and its thread keeps a dying camera's exception to itself.
"""

import time
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from qsr_drivers.micromanager.library import SimpleCameraDevice
from qsr_drivers.micromanager.numbering import Numbering
from qsr_drivers.threaded_stream import ThreadedStream
from qsr_lab.arrays import Array
from qsr_lab.devices.protocols import Frame
from qsr_lab.errors import DeviceError

SNAP_TIMEOUT_S = 20.0
"""Allowed on top of the exposure."""


class PythonStream(ThreadedStream):
    def __init__(self, device: Any, label: str, capacity: int) -> None:
        super().__init__(
            label, self._sequence, lambda: float(device.get_exposure()) / 1e3, capacity, SNAP_TIMEOUT_S
        )
        self._device = device
        self.numbering: Numbering | None = None

    def _sequence(self, count: int | None) -> Iterator[Frame]:
        # A device may ask for several buffers ahead, and fills them in that order.
        filling: deque[Array] = deque()

        def get_buffer(shape: Sequence[int], dtype: Any) -> Array:
            filling.append(np.empty(shape, dtype))
            return filling[-1]

        runs_freely = type(self._device).start_sequence is not SimpleCameraDevice.start_sequence
        started, numbering = time.perf_counter(), None
        for arrived, metadata in enumerate(self._device.start_sequence(count, get_buffer)):
            arrival_s = time.perf_counter() - started
            if not filling:
                raise DeviceError(f"The camera {self._name!r} yielded no image. It must call get_buffer.")
            tags = _by_name(metadata)
            # No core has touched these tags, so a time among them is the device's own.
            numbering = self.numbering = numbering or Numbering(
                tags, runs_freely=runs_freely, clocks={"ElapsedTime-ms": 1e-3}
            )
            yield Frame(filling.popleft(), *numbering.place(arrived, arrival_s, tags.get))


def _by_name(metadata: object) -> dict[str, object]:
    items = metadata.items() if isinstance(metadata, Mapping) else ()
    return {str(getattr(name, "value", name)): value for name, value in items}

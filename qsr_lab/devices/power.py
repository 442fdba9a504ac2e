"""Polls a power meter in the background, so that a slow or failed one never holds up a frame."""

import math
import threading
import time
import warnings

from qsr_lab.devices.protocols import PowerMeter
from qsr_lab.errors import QsrWarning

_RETRY_S = 1.0


class PowerLog:
    def __init__(self, meter: PowerMeter, interval_s: float) -> None:
        self._meter, self._interval_s = meter, interval_s
        self._latest = (math.nan, 0.0)
        self._failure: Exception | None = None
        self._has_warned = False
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._poll, name="qsr-power", daemon=True)
        self._thread.start()

    def latest_w(self) -> float:
        """NaN rather than a reading that has gone stale."""
        if self._failure is not None and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"The power meter failed; frames go on without it. {self._failure}", QsrWarning, stacklevel=2
            )
        watts, expiry = self._latest
        return watts if time.perf_counter() < expiry else math.nan

    def close(self) -> None:
        self._closed.set()
        self._thread.join(0.5)

    def _poll(self) -> None:
        while not self._closed.is_set():
            try:
                self._latest = (self._meter.read_watts(), time.perf_counter() + 2 * self._interval_s + 1)
                self._closed.wait(self._interval_s)
            except Exception as error:
                self._latest, self._failure = (math.nan, 0.0), error
                self._closed.wait(_RETRY_S)

"""Standard output and error that never hold up the frames, when a pipe is full or a console is paused."""

import os
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from qsr_lab.app.endings import Ended, pending_ending

BACKLOG_CHARACTERS = 32_000_000
_LAST_WORDS_S = 2.0
_POLL_S = 0.01


class _Relay:
    """Writes from a thread of its own, in order."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[RelayedStream, str]] = deque()
        self._changed = threading.Condition()
        self.backlog = 0
        self.is_closed = False
        threading.Thread(target=self._write_until_closed, name="qsr-output", daemon=True).start()

    def add(self, stream: "RelayedStream", text: str) -> None:
        with self._changed:
            self._waiting.append((stream, text))
            self.backlog += len(text)
            self._changed.notify()

    def close(self) -> None:
        with self._changed:
            self.is_closed = True
            self._changed.notify()

    def _write_until_closed(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self.is_closed)
                if not self._waiting:
                    return
                stream = self._waiting[0][0]
                texts: list[str] = []
                while self._waiting and self._waiting[0][0] is stream and len(texts) < 100:
                    texts.append(self._waiting.popleft()[1])
            text = "".join(texts)
            stream.deliver(text)
            with self._changed:
                self.backlog -= len(text)


class RelayedStream:
    def __init__(self, target: TextIO, relay: _Relay) -> None:
        self._target, self._relay = target, relay
        self.failure: Exception | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._target, name)

    @property
    def is_behind(self) -> bool:
        return self._relay.backlog > 0

    @property
    def is_full(self) -> bool:
        return self._relay.backlog >= BACKLOG_CHARACTERS

    def write(self, text: str) -> int:
        if self._relay.is_closed:
            # A library may have kept this stream.
            return self._target.write(text)
        if not isinstance(text, str):
            raise TypeError(f"write() argument must be str, not {type(text).__name__}")
        # Callers watch `is_full`. This bounds a device that prints for ever, yet leaves room for last words.
        if text and self._relay.backlog < 2 * BACKLOG_CHARACTERS:
            self._relay.add(self, text)
        return len(text)

    def flush(self) -> None:
        """Everything is flushed as it is delivered."""

    def check(self) -> None:
        """Raises what writing has run into, such as a closed pipe."""
        if self.failure:
            raise self.failure

    def wait_for_room(self) -> None:
        while self.is_full:
            time.sleep(_POLL_S)

    def deliver(self, text: str) -> None:
        try:
            if self.failure is None:
                self._target.write(text)
                self._target.flush()
        except Exception as error:
            self.failure = error


@contextmanager
def relayed_output() -> Iterator[RelayedStream]:
    """Yields the new `sys.stdout`. Leaving waits for the readers, so close the devices first."""
    stdout, stderr = sys.stdout, sys.stderr
    relays = [_Relay()] if stdout.isatty() and stderr.isatty() else [_Relay(), _Relay()]
    output = RelayedStream(stdout, relays[0])
    sys.stdout, sys.stderr = output, RelayedStream(stderr, relays[-1])
    try:
        yield output
    finally:
        _drain(relays)
        sys.stdout, sys.stderr = stdout, stderr
    output.check()


def _drain(relays: list[_Relay]) -> None:
    deadline = time.perf_counter() + _LAST_WORDS_S
    try:
        while any(relay.backlog for relay in relays):
            if time.perf_counter() > deadline and (ended := pending_ending()):
                raise ended
            time.sleep(_POLL_S)
    except (KeyboardInterrupt, Ended) as ending:
        # Python's own exit would wait for the blocked stream too.
        os._exit(ending.status if isinstance(ending, Ended) else 130)
    for relay in relays:
        relay.close()

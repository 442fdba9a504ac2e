"""A window process's end of the link to the program that started it."""

import json
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any, NoReturn


class Parent:
    def __init__(self) -> None:
        # Ctrl-C is the parent's to handle: the hologram stays until the camera has stopped.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        # Whatever the toolkit prints goes to the log instead of into our answers.
        self._answers = os.fdopen(os.dup(sys.stdout.fileno()), "w")
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
        self.monitor: int | str = json.loads(sys.argv[1])
        self._lock = threading.Lock()

    def answer(self, **fields: Any) -> None:
        with self._lock:
            print(json.dumps(fields), file=self._answers, flush=True)

    def fail(self, message: str) -> NoReturn:
        try:
            self.answer(error=message)
        finally:
            os._exit(1)

    def lose_screen(self) -> NoReturn:
        """Ending takes the window away, which the desktop would otherwise move onto the user's screen."""
        self.fail(
            f"Monitor {self.monitor!r} was unplugged, moved or rescaled, so the SLM has lost its image. "
            "Restore it and retry."
        )

    def images(self, size: int) -> Iterator[bytes]:
        """Ends the process when the parent is gone, so that no window is left covering a screen."""
        while len(image := sys.stdin.buffer.read(size)) == size:
            yield image
        os._exit(0)

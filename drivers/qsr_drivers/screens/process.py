"""Runs a window in a process of its own, where a toolkit that hangs or aborts cannot take us with it.

The process answers in lines of JSON: once when its window is up, and once for each image it is sent.
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from qsr_lab.errors import DeviceError

_REMEDY = "Check that the SLM is connected as a screen, and that this program runs on that desktop."
_LAST_ANSWER_S = 2.0


class WindowProcess:
    def __init__(self, module: str, monitor: int | str) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        # Unlike multiprocessing, this does not run the user's script a second time.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", module, json.dumps(monitor)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
        )
        # Pipes have no timeout on Windows, but a thread that uses them can be given up on.
        self._worker = ThreadPoolExecutor(1, "slm-window")
        self._lock = threading.Lock()

    def exchange(self, image: bytes, timeout_s: float) -> dict[str, Any]:
        """Send `image`, which may be empty, and return the answer. Any failure ends the process."""
        with self._lock:
            return self._exchange(image, timeout_s)

    def check(self) -> None:
        """Raises if the window has gone, with the reason that it left behind."""
        if self._process.poll() is not None:
            self.exchange(b"", _LAST_ANSWER_S)

    def _exchange(self, image: bytes, timeout_s: float) -> dict[str, Any]:
        if self._log.closed:
            raise DeviceError("The SLM's window is closed. Open the bench again.")
        try:
            answer = self._worker.submit(self._converse, image).result(timeout_s)
        except TimeoutError:
            answer = {"error": f"The SLM's window did not answer within {timeout_s:g} s. {_REMEDY}"}
        except (OSError, ValueError):
            answer = {"error": f"The SLM's window ended: {self._last_words()}. {_REMEDY}"}
        if "error" in answer:
            self.close()
            raise DeviceError(answer["error"])
        return answer

    def close(self) -> None:
        # The window holds nothing that needs saving, and might not heed a request.
        self._process.kill()
        self._process.wait()
        self._worker.shutdown()
        for file in (self._process.stdin, self._process.stdout, self._log):
            if file:
                with suppress(OSError):
                    file.close()

    def _converse(self, image: bytes) -> dict[str, Any]:
        assert self._process.stdin and self._process.stdout
        # A process that has ended may still have said why.
        with suppress(OSError):
            self._process.stdin.write(image)
            self._process.stdin.flush()
        return json.loads(self._process.stdout.readline())

    def _last_words(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        self._log.seek(0)
        lines = [line.strip() for line in self._log.read().decode(errors="replace").splitlines()]
        # Python names the cause last, and Qt first.
        telling = lines[-1:] if "Traceback (most recent call last):" in lines else lines[:2]
        return " ".join(telling).rstrip(". ") or f"exit code {self._process.returncode}"

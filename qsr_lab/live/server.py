"""Answers SCPI-style queries for the estimates on a loopback port. See docs/feed.md.

Each client has a thread of its own, and the run only ever stores a reference and wakes those who wait.
"""

import json
import socket
import socketserver
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import Any

from qsr_lab.errors import InputError
from qsr_lab.estimation.result import Estimate

HOST = "127.0.0.1"
MOST_CLIENTS, LINE_BYTES, MOST_ERRORS = 16, 256, 16
_LINE_INTERVAL_S, _AFTER_ERROR_S = 0.001, 0.02
"""A client's lines are taken no faster, so that a flood of them costs the run little."""
_NOT_A_NUMBER = "9.91E37"
"""SCPI's own."""
_FIELDS = frozenset(Estimate._fields)


class Latest:
    """The newest estimate, shared between the run and the clients."""

    def __init__(self) -> None:
        self.estimate: Estimate | None = None
        self._changed, self._is_closed = threading.Condition(threading.Lock()), False

    def publish(self, estimate: Estimate) -> None:
        with self._changed:
            self.estimate = estimate
            self._changed.notify_all()

    def next(self) -> Estimate:
        """Raises EOFError if the run ends first."""
        with self._changed:
            last = self.estimate
            self._changed.wait_for(lambda: self.estimate is not last or self._is_closed)
            if self.estimate is None or self.estimate is last:
                raise EOFError
            return self.estimate

    def close(self) -> None:
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()


class Dialogue:
    """One client's commands and error queue. The codes are those of SCPI-99, chapter 21.8."""

    def __init__(self, latest: Latest) -> None:
        self._latest, self._errors = latest, deque[str]()
        self.mistakes = 0

    def answer(self, line: str) -> str | None:
        header, *fields = line.lower().replace(",", " ").split() or [""]
        match header.removeprefix(":"):
            case "":
                return None
            case "*idn?":
                return f"qsr-lab,qsr,0,{version('qsr-lab')}"
            case "*opc?":
                return "1"
            case "*cls":
                self._errors.clear()
            case "syst:err?" | "syst:error?" | "system:err?" | "system:error?" | "syst:err:next?":
                return self._errors.popleft() if self._errors else '0,"No error"'
            case "read?" | "fetc?" | "fetch?" if not _FIELDS.issuperset(fields):
                self.refuse(-224, "Illegal parameter value; name fields of an estimate, such as lx")
            case "read?":
                return self._reply(self._latest.next(), fields)
            case "fetc?" | "fetch?":
                return self._reply(self._latest.estimate, fields)
            case _:
                self.refuse(-113, "Undefined header; ask *IDN?, READ?, FETCH? or SYST:ERR?")
        return None

    def refuse(self, code: int, text: str) -> None:
        self.mistakes += 1
        self._queue(code, text)

    def _queue(self, code: int, text: str) -> None:
        if len(self._errors) < MOST_ERRORS:
            self._errors.append(f'{code},"{text}"')
        else:
            self._errors[-1] = '-350,"Queue overflow"'

    def _reply(self, estimate: Estimate | None, fields: list[str]) -> str:
        if estimate is None:
            self._queue(-230, "Data corrupt or stale; there is no estimate yet")
            return ",".join([_NOT_A_NUMBER] * len(fields)) or "null"
        record = estimate.as_dict()
        if not fields:
            return json.dumps(record)
        if estimate.status != "ok" and "status" not in fields:
            self._queue(-231, f"Data questionable; frame {estimate.frame} is {estimate.status}")
        return ",".join(_plain(record[name]) for name in fields)


def _plain(value: Any) -> str:
    if isinstance(value, list):
        return ",".join(map(_plain, value))
    return _NOT_A_NUMBER if value is None else str(value)


class _Client(socketserver.StreamRequestHandler):
    server: "_Server"
    disable_nagle_algorithm = True

    def handle(self) -> None:
        dialogue, is_overlong = Dialogue(self.server.latest), False
        with suppress(OSError, EOFError):
            while line := self.rfile.readline(LINE_BYTES):
                started_s, mistakes = time.perf_counter(), dialogue.mistakes
                if is_overlong or not line.endswith(b"\n"):
                    if not is_overlong:
                        dialogue.refuse(-363, f"Input buffer overrun; a line holds {LINE_BYTES} bytes")
                    is_overlong = not line.endswith(b"\n")
                elif (reply := dialogue.answer(line.decode("ascii", "replace"))) is not None:
                    self.wfile.write(f"{reply}\n".encode("ascii", "replace"))
                pause_s = _LINE_INTERVAL_S if dialogue.mistakes == mistakes else _AFTER_ERROR_S
                if (left_s := started_s + pause_s - time.perf_counter()) > 0:
                    time.sleep(left_s)


class _Server(socketserver.ThreadingTCPServer):
    daemon_threads, request_queue_size = True, MOST_CLIENTS
    # On Windows this option would let two runs share a port.
    allow_reuse_address = sys.platform != "win32"

    def __init__(self, port: int) -> None:
        self.latest, self._clients = Latest(), set[Any]()
        super().__init__((HOST, port), _Client)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        time.sleep(_LINE_INTERVAL_S)
        if has_room := len(self._clients) < MOST_CLIENTS:
            self._clients.add(request)
        return has_room

    def close_request(self, request: Any) -> None:
        self._clients.discard(request)
        super().close_request(request)

    def server_close(self) -> None:
        self.latest.close()
        for client in self._clients.copy():
            with suppress(OSError):
                client.shutdown(socket.SHUT_RD)  # A reply that is on its way still goes out.
        super().server_close()


@contextmanager
def serving(port: int) -> Iterator[tuple[Latest, int]]:
    """Gives the place to publish estimates in, and the port, which the system chooses if it is 0."""
    if not 0 <= port <= 65535:
        raise InputError(f"A port is a number from 0 to 65535, not {port}. Try 5025.")
    try:
        server = _Server(port)
    except OSError as error:
        raise InputError(
            f"Cannot serve on port {port} ({error.strerror}). Another run may be using it: choose another."
        ) from error
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), name="qsr-server", daemon=True).start()
        try:
            yield server.latest, server.server_address[1]
        finally:
            server.shutdown()

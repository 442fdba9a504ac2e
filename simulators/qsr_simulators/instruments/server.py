"""Serves one instrument on a loopback port, and can make it misbehave."""

import select
import socket
import threading
from collections import deque
from contextlib import suppress
from typing import Literal, Protocol, Self

Fault = Literal["late", "garbage", "disconnect"]
_POLL_S = 0.02


class Instrument(Protocol):
    command_end: str
    reply_end: str

    def respond(self, command: str) -> str | None: ...


class InstrumentServer:
    """Acts like a serial line behind a network adapter, which is the harder case for a driver:
    there is one client at a time, and a reply goes to whoever is connected when it is ready.
    """

    def __init__(self, instrument: Instrument) -> None:
        self.instrument = instrument
        self.commands: deque[str] = deque(maxlen=1000)
        """The latest commands received."""
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port: int = self._listener.getsockname()[1]
        self.address = f"TCPIP::127.0.0.1::{self.port}::SOCKET"
        self._client: socket.socket | None = None
        self._input = b""
        self._faults: dict[str, Fault] = {}
        self._held: bytes | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="simulated-instrument", daemon=True)
        self._thread.start()

    def inject(self, fault: Fault, command: str) -> None:
        """Spoil the reply to the next `command`. A late reply comes just before the one after it."""
        self._faults[command] = fault

    def close(self) -> None:
        """Switch the instrument off."""
        self._closing.set()
        self._thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self.close()

    def _serve(self) -> None:
        try:
            while not self._closing.is_set():
                sockets = [self._listener, self._client] if self._client else [self._listener]
                ready, _, _ = select.select(sockets, [], [], _POLL_S)
                # What the old client sent before it left is carried out first.
                if self._client and self._client in ready:
                    self._receive(self._client)
                elif ready:
                    self._hang_up()
                    self._client, _ = self._listener.accept()
                    self._client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        finally:
            self._hang_up()
            self._listener.close()

    def _receive(self, client: socket.socket) -> None:
        data = b""
        with suppress(OSError):
            data = client.recv(4096)
        if not data:
            self._hang_up()
            return
        *lines, self._input = (self._input + data).split(self.instrument.command_end.encode())
        for line in lines:
            self._execute(line.decode(errors="replace").strip())

    def _execute(self, command: str) -> None:
        self.commands.append(command)
        reply, fault = self.instrument.respond(command), self._faults.pop(command, None)
        if fault == "disconnect":
            self._hang_up()
        elif reply is not None:
            data = (
                b"\xff\xfe?" if fault == "garbage" else reply.encode()
            ) + self.instrument.reply_end.encode()
            data, self._held = (self._held or b"") + data, None
            if fault == "late":
                self._held = data
            elif self._client:
                with suppress(OSError):
                    self._client.sendall(data)

    def _hang_up(self) -> None:
        if self._client:
            self._client.close()
        self._client, self._input = None, b""

"""A VISA connection on which a reply always belongs to the query before it."""

import math
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import pyvisa

from qsr_drivers.foreign import describe, device_call
from qsr_lab.errors import DeviceError, InputError

_REMEDY = "Check its power, cable and address, and that no other program has it open."
_MOST_STALE_REPLIES = 20
_QUIET_MS = 50


@dataclass(frozen=True)
class Dialect:
    name: str
    termination: str
    landmark: str
    """A query whose reply never changes. Finding that reply again shows that no late one is left."""
    serial: Mapping[str, Any] = field(default_factory=dict)
    """Attributes of the resource if it is a serial port."""


class Link:
    """Thread-safe. After any failure it reconnects on next use, since `clear()` can hang."""

    def __init__(
        self,
        dialect: Dialect,
        address: str | None,
        backend: str,
        timeout_s: float,
        options: Mapping[str, Any],
    ) -> None:
        if not address:
            raise InputError(
                f"The {dialect.name} has no address. Add its VISA resource name to the bench file, "
                'like address = "ASRL3::INSTR" or "TCPIP::host::port::SOCKET".'
            )
        self.name = f"{dialect.name} at {address}"
        self._dialect, self._address, self._backend = dialect, address, backend
        self._timeout_ms = math.ceil(timeout_s * 1e3)
        self._attributes = {**(dialect.serial if address.upper().startswith("ASRL") else {}), **options}
        self._lock = threading.Lock()
        self._resource: Any = None
        self._is_closed, self._in_step = False, True
        # Opening a refused port succeeds, so only a reply shows that the instrument is there.
        self.landmark = self.query(dialect.landmark)

    def write(self, command: str) -> None:
        """Never waits for a late reply, so that a stop is not held up."""
        with self._connected(command) as resource:
            resource.write(command)

    def query(self, command: str) -> str:
        with self._connected(command) as resource:
            if not self._in_step:
                self._catch_up(resource)
            reply = resource.query(command).strip()
            if not reply:
                raise DeviceError(f"The {self.name} gave an empty reply to {command!r}. {_REMEDY}")
            return reply

    def query_number(self, command: str, prefix: str = "") -> float:
        reply = self.query(command)
        with suppress(ValueError):
            if reply.startswith(prefix):
                return float(reply.removeprefix(prefix))
        self._in_step = False
        raise DeviceError(
            f"The {self.name} answered {command!r} with {reply[:60]!r}. Check that it is that instrument."
        )

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            self._disconnect()

    @contextmanager
    def _connected(self, command: str) -> Iterator[Any]:
        with self._lock:
            if self._is_closed:
                raise DeviceError(f"The {self.name} is closed. Open the bench again.")
            try:
                self._resource = self._resource or self._connect()
                yield self._resource
            except BaseException as error:
                # Ctrl-C too can leave a reply on its way.
                self._disconnect()
                if isinstance(error, DeviceError) or not isinstance(error, Exception):
                    raise
                cause = f"no reply in {self._timeout_ms / 1e3:g} s" if _is_timeout(error) else describe(error)
                raise DeviceError(f"The {self.name} failed on {command!r}: {cause}. {_REMEDY}") from error

    def _connect(self) -> Any:
        remedy = f'{_REMEDY} USB needs the vendor\'s VISA (backend = "@ivi"), or pyusb.'
        with device_call(f"Opening the {self.name}", remedy), warnings.catch_warnings():
            # pyvisa-py warns of every optional bus whose library is missing.
            warnings.filterwarnings("ignore", module="pyvisa|gpib_ctypes")
            # The manager is shared by the whole program, so it is not ours to close.
            return pyvisa.ResourceManager(self._backend).open_resource(
                self._address,
                open_timeout=self._timeout_ms,
                timeout=self._timeout_ms,
                read_termination=self._dialect.termination,
                write_termination=self._dialect.termination,
                **self._attributes,
            )

    def _disconnect(self) -> None:
        resource, self._resource, self._in_step = self._resource, None, False
        if resource is not None:
            with suppress(Exception):
                resource.close()

    def _catch_up(self, resource: Any) -> None:
        """On a serial line, a late reply arrives even after reconnecting."""
        resource.write(self._dialect.landmark)
        replies = (resource.read_raw().decode(errors="replace").strip() for _ in range(_MOST_STALE_REPLIES))
        if self.landmark not in replies:
            raise DeviceError(f"The {self.name} sends replies that were not asked for. Restart it.")
        # That may have been the reply to an earlier attempt, with ours right behind it.
        resource.timeout = _QUIET_MS
        with suppress(pyvisa.VisaIOError):
            for _ in range(_MOST_STALE_REPLIES):
                resource.read_raw()
        resource.timeout = self._timeout_ms
        self._in_step = True


def _is_timeout(error: Exception) -> bool:
    return getattr(error, "error_code", None) == pyvisa.constants.StatusCode.error_timeout

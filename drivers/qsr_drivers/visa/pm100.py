"""A Thorlabs PM100 power meter."""

import math

from qsr_drivers.visa.link import Dialect, Link
from qsr_lab.bench.device_settings import PowerMeterSettings
from qsr_lab.errors import DeviceError

_DIALECT = Dialect("power meter", "\n", "*IDN?")
_HIDDEN_BY_DRIVER = (
    "On Windows, Thorlabs' own TLPM driver hides the meter from VISA: "
    "switch it to PM100D (NI-VISA) with Thorlabs' Driver Switcher."
)
_OVER_RANGE = 9e37
_ERROR_QUEUE_LENGTH = 30


class PM100:
    def __init__(self, settings: PowerMeterSettings, wavelength_nm: float) -> None:
        address = settings.address
        try:
            self._link = Link(_DIALECT, address, settings.backend, settings.timeout_s, settings.options)
        except DeviceError as error:
            raise DeviceError(f"{error} {_HIDDEN_BY_DRIVER}") from error
        self.identity = self._link.landmark
        try:
            self._configure(wavelength_nm, settings.averages)
        except BaseException:
            self.close()
            raise

    def read_watts(self) -> float:
        watts = self._link.query_number("MEAS:POW?")
        return watts if abs(watts) < _OVER_RANGE else math.nan

    def close(self) -> None:
        self._link.close()

    def _configure(self, wavelength_nm: float, averages: int) -> None:
        link = self._link
        if "PM" not in self.identity.upper():
            raise DeviceError(f"The {link.name} is {self.identity[:60]!r}, not a PM100. Check the address.")
        # Errors left by an earlier program are not ours.
        for _ in range(_ERROR_QUEUE_LENGTH):
            if not self._error():
                break
        link.write(f"SENS:CORR:WAV {wavelength_nm:g}")
        # The meter ignores a wavelength outside its sensor's range, and may round to whole nanometres.
        accepted = link.query_number("SENS:CORR:WAV?")
        if not abs(accepted - wavelength_nm) < 1:
            raise DeviceError(
                f"The {link.name} stays at {accepted:g} nm instead of {wavelength_nm:g} nm. "
                "Use a sensor that covers this wavelength."
            )
        for command in ("SENS:POW:UNIT W", "SENS:POW:RANG:AUTO ON", f"SENS:AVER:COUN {averages}"):
            link.write(command)
        if error := self._error():
            raise DeviceError(f"The {link.name} reports {error}. Check that a power sensor is plugged in.")

    def _error(self) -> str | None:
        reply = self._link.query("SYST:ERR?")
        return None if reply.partition(",")[0].lstrip("+") == "0" else reply

"""The SCPI commands of a Thorlabs PM100 with a silicon photodiode."""

import re
from collections import deque
from collections.abc import Callable

_NUMBER = r"\d+(\.\d*)?"


class Pm100:
    command_end = reply_end = "\n"

    def __init__(self, power_w: Callable[[], float], range_w: float = 0.05) -> None:
        self._power_w, self._range_w = power_w, range_w
        self.wavelength_nm, self.averages = 1064.0, 1
        self._errors: deque[str] = deque(maxlen=30)

    def respond(self, command: str) -> str | None:
        match command.upper().split():
            case ["*IDN?"]:
                return "Thorlabs,PM100D,SIMULATED,1.0"
            case ["MEAS:POW?"]:
                watts = self._power_w()
                return f"{watts if watts <= self._range_w else 9.9e37:.9E}"
            case ["SENS:CORR:WAV?"]:
                return f"{self.wavelength_nm:.6E}"
            case ["SYST:ERR?"]:
                return self._errors.popleft() if self._errors else '+0,"No error"'
            case ["SENS:CORR:WAV", value] if re.fullmatch(_NUMBER, value):
                if 400 <= float(value) <= 1100:
                    self.wavelength_nm = float(value)
            case ["SENS:AVER:COUN", value] if value.isdecimal():
                self.averages = int(value)
            case ["SENS:POW:UNIT", "W"] | ["SENS:POW:RANG:AUTO", "ON"]:
                pass
            case _:
                self._errors.append('-113,"Undefined header"')
        return None

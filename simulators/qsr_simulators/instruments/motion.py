"""A motor, and the commands of two controllers that drive it."""

import math
import re
import time
from collections import deque
from collections.abc import Callable, Mapping

_NUMBER = r"[-+]?\d+(?:\.\d*)?"


class Motor:
    """Moves at constant speed, in its controller's unit. With a speed of 0 it is jammed."""

    def __init__(
        self,
        travel: tuple[float, float],
        speed_per_s: float,
        position: float = 0.0,
        on_move: Callable[[float], None] | None = None,
    ) -> None:
        self.travel, self.speed_per_s, self._on_move = travel, speed_per_s, on_move
        self.position = self.target = position
        self.is_on, self.is_referenced = False, True
        self._updated = time.perf_counter()

    def advance(self) -> None:
        now = time.perf_counter()
        step, self._updated = self.speed_per_s * (now - self._updated), now
        if remaining := self.target - self.position:
            arrives = abs(remaining) <= step
            self.position = self.target if arrives else self.position + math.copysign(step, remaining)
            if self._on_move:
                self._on_move(self.position)

    def stop(self) -> None:
        self.target = self.position

    @property
    def is_moving(self) -> bool:
        return self.position != self.target


class Esp301:
    command_end, reply_end = "\r", "\r\n"

    def __init__(self, motors: Mapping[str, Motor], unit_code: int = 2) -> None:
        self.motors, self._unit_code = motors, unit_code
        self._errors: deque[int] = deque(maxlen=10)

    def respond(self, command: str) -> str | None:
        if command == "TE?":
            return str(self._errors.popleft() if self._errors else 0)
        parsed = re.fullmatch(rf"(\d)(MO|ST|MD\?|TP\?|SN\?|PA({_NUMBER}))", command)
        if not parsed or parsed[1] not in self.motors:
            self._errors.append(9 if parsed else 6)
            return None
        motor, axis_code = self.motors[parsed[1]], 100 * int(parsed[1])
        motor.advance()
        match parsed[2]:
            case "MD?":
                return "0" if motor.is_moving else "1"
            case "TP?":
                return f"{motor.position:.9f}"
            case "SN?":
                return str(self._unit_code)
            case "MO":
                motor.is_on = True
            case "ST":
                motor.stop()
            case _ if not motor.is_on:
                self._errors.append(axis_code + 13)
            case _ if float(parsed[3]) > motor.travel[1]:
                self._errors.append(axis_code + 6)
            case _ if float(parsed[3]) < motor.travel[0]:
                self._errors.append(axis_code + 7)
            case _:
                motor.target = float(parsed[3])
        return None


class Gcs:
    command_end = reply_end = "\n"

    def __init__(self, motors: Mapping[str, Motor]) -> None:
        self.motors = motors
        self._error = 0

    def respond(self, command: str) -> str | None:
        for motor in self.motors.values():
            motor.advance()
        match command.split():
            case ["ERR?"]:
                error, self._error = self._error, 0
                return str(error)
            case ["STP"]:
                for motor in self.motors.values():
                    motor.stop()
                self._error = 10
            case [_, axis, *_] if axis not in self.motors:
                self._error = 15
            case ["POS?", axis]:
                return f"{axis}={self.motors[axis].position:.9f}"
            case ["ONT?", axis]:
                return f"{axis}={0 if self.motors[axis].is_moving else 1}"
            case ["TMN?" | "TMX?" as end, axis]:
                return f"{axis}={self.motors[axis].travel[end == 'TMX?']:.9f}"
            case ["SVO", axis, "0" | "1" as state]:
                self.motors[axis].is_on = state == "1"
            case ["MOV", axis, target] if re.fullmatch(_NUMBER, target):
                self._move(self.motors[axis], float(target))
            case _:
                self._error = 2
        return None

    def _move(self, motor: Motor, target: float) -> None:
        if not (motor.is_on and motor.is_referenced):
            self._error = 5
        elif not motor.travel[0] <= target <= motor.travel[1]:
            self._error = 7
        else:
            motor.target = target

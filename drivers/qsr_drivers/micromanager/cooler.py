"""The cooler of a Micro-Manager camera."""

from contextlib import suppress

from qsr_drivers.micromanager.core import Core

# Andor's name for its SDK's mode that holds the temperature after the program ends.
_COOLER_MODE, _STAYS_ON = "CoolerMode", "Fan on at shutdown"
# Micro-Manager's standard names, then those of Andor's SDK3.
_SENSOR = ("CCDTemperature", "SensorTemperature")
_SET_POINT = ("CCDTemperatureSetPoint", "TargetSensorTemperature", "TemperatureControl")


def keep_cooling(core: Core, label: str) -> None:
    mmc = core.mmc
    if mmc.hasProperty(label, _COOLER_MODE) and _STAYS_ON in mmc.getAllowedPropertyValues(
        label, _COOLER_MODE
    ):
        core.set_property(label, _COOLER_MODE, _STAYS_ON)


def temperatures_c(core: Core, label: str) -> tuple[float, float] | None:
    """The sensor's and its set point, if the camera tells both."""
    sensor, set_point = (_first_number(core, label, names) for names in (_SENSOR, _SET_POINT))
    return None if sensor is None or set_point is None else (sensor, set_point)


def _first_number(core: Core, label: str, names: tuple[str, ...]) -> float | None:
    for name in names:
        if core.mmc.hasProperty(label, name):
            with suppress(TypeError, ValueError):
                return float(core.mmc.getProperty(label, name))
    return None

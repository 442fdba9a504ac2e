"""A camera's gain, black level and bit depth, for which slmsuite has no interface.

Its cameras keep the maker's own object as `cam`, so these are asked of that, under the maker's names.
"""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from enum import Enum
from numbers import Real
from typing import Any, NamedTuple

from qsr_drivers.foreign import device_call, warn_unless_taken
from qsr_lab.errors import DeviceError


class _Access(NamedTuple):
    read: Callable[[Any, str], Any]
    write: Callable[[Any, str, Any], object]


_WAYS = (
    # GenICam features in PySpin and pypylon, then in Vimba.
    _Access(
        lambda cam, name: getattr(cam, name).GetValue(), lambda cam, name, to: getattr(cam, name).SetValue(to)
    ),
    _Access(lambda cam, name: getattr(cam, name).get(), lambda cam, name, to: getattr(cam, name).set(to)),
    # pylablib's methods, then the SDK's attributes that it passes through.
    _Access(
        lambda cam, name: getattr(cam, f"get_{name}")(), lambda cam, name, to: getattr(cam, f"set_{name}")(to)
    ),
    _Access(
        lambda cam, name: cam.get_attribute_value(name),
        lambda cam, name, to: cam.set_attribute_value(name, to),
    ),
    # Thorlabs' SDK, Instrumental, and users' own classes.
    _Access(getattr, setattr),
)
_SIGNAL = (
    *("Gain", "GainRaw", "GainAuto", "GainConversion", "BlackLevel", "BlackLevelRaw", "Gamma", "GammaEnable"),
    *("PixelFormat", "AdcBitDepth", "SensorReadoutMode", "ReverseX", "ReverseY"),
    *("gain", "gains", "gain_boost", "master_gain", "black_level", "pixel_rate", "bit_alignment"),
    *("EMCCD_gain", "preamp", "oamp", "hsspeed", "readout_mode", "readout_speed", "temperature_setpoint"),
    *(
        "SimplePreAmpGainControl",
        "PixelEncoding",
        "SENSITIVITY",
        "GAIN_MULT_FACTOR",
        "ADC Analog Gain",
        "ADC EM Gain",
    ),
)
_DEPTHS = ("sensor_info", "channel_bitdepth", "BitDepth", "BIT PER CHANNEL", "BIT_DEPTH", "Pixel Bit Depth")
"""In pylablib, for Thorlabs, Andor's two SDKs, Hamamatsu, Photometrics and Princeton Instruments."""


def signal_properties(device: Any) -> dict[str, str]:
    """Those that decide the signal and the noise, as far as this camera has them."""
    return {name: str(value) for name in _SIGNAL if (value := _read(device, name)) is not None}


def makers_bit_depth(device: Any) -> int | None:
    for name in _DEPTHS:
        # As in ("mono", 10) or "11 Bit or 12 Bit".
        numbers = re.findall(r"\d+(?:\.\d*)?", str(_read(device, name)))
        if numbers and 8 <= float(numbers[-1]) <= 32:
            return int(float(numbers[-1]))
    return None


def set_properties(device: Any, properties: Mapping[str, Any]) -> None:
    for name, value in properties.items():
        if not (found := _find(device, name)):
            known = ", ".join(signal_properties(device)) or "none that is known here"
            raise DeviceError(
                f"{device.name} has no property {name!r}. Use the maker's name. It has: {known}."
            )
        owner, access = found
        with device_call(
            f"Setting {name} = {value!r} on {device.name}", "Check the value in the bench file."
        ):
            access.write(owner, name, value)
    # Only now, since a later property can undo an earlier one.
    for name, value in properties.items():
        now = _read(device, name)
        # pylablib gives an EM gain together with whether the high range is unlocked.
        now = now[0] if isinstance(now, tuple) and not isinstance(value, list | tuple) else now
        warn_unless_taken(str(device.name), name, value, now)


def _read(device: Any, name: str) -> Any:
    found = _find(device, name)
    return found and found[1].read(found[0], name)


def _find(device: Any, name: str) -> tuple[Any, _Access] | None:
    for owner in (getattr(device, "cam", None), device):
        for access in _WAYS:
            # Each library has its own exception for a name that it lacks.
            with suppress(Exception):
                if _is_plain(access.read(owner, name)):
                    return owner, access
    return None


def _is_plain(value: object) -> bool:
    """Whether its text is the value itself, and so the same in every run. Vimba's choices are integers."""
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return isinstance(value, Real | str | Enum) or hasattr(value, "__int__")

"""An slmsuite SLM. Integer levels pass through slmsuite as they are, without its own corrections."""

import inspect
import math
import re
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from qsr_drivers.foreign import CHECK_DEVICE, device_call
from qsr_drivers.levels import check_levels
from qsr_drivers.slmsuite.library import close_device, create_device, device_factory, logged_warnings
from qsr_drivers.slmsuite.stored import REPROGRAM, OtherPhaseTable, stored_settings_protected
from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.device_settings import SlmSettings
from qsr_lab.errors import DeviceError, QsrWarning

_NEARBY_WAVELENGTH = 0.01


class SlmsuiteSlm:
    """`bits` is the device's. Levels of the bench file's smaller depth are spread over its whole range."""

    def __init__(self, settings: SlmSettings, wavelength_nm: float, folder: Path) -> None:
        self._device = device = _open(settings, wavelength_nm, folder)
        self._bench_bits, self._is_closed = settings.bits, False
        try:
            with device_call("Setting up the SLM", CHECK_DEVICE):
                self._name, self.bits = str(device.name), int(device.bitdepth)
                self.shape: Shape = (int(device.shape[0]), int(device.shape[1]))
            self._check_depth(settings)
        except BaseException:
            self.close()
            raise

    def show(self, levels: Array) -> None:
        if self._is_closed:
            raise DeviceError(f"The SLM {self._name!r} is closed. Open the bench again.")
        bits = self.bits if self._bench_bits == 8 and levels.dtype == np.uint16 else self._bench_bits
        check_levels(levels, self.shape, bits)
        with logged_warnings() as logged, device_call(f"Showing an image on {self._name!r}", CHECK_DEVICE):
            self._device.set_phase(levels.astype(self._device.dtype) << (self.bits - bits), settle=False)
        # A Santec that fails to take an image only has that logged.
        if failures := [message for message in logged if re.search("error|fail", message, re.IGNORECASE)]:
            raise DeviceError(f"The SLM {self._name!r} did not take its image: {failures[0]}. {CHECK_DEVICE}")

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            with device_call("Closing the SLM", CHECK_DEVICE):
                close_device(self._device)

    def _check_depth(self, settings: SlmSettings) -> None:
        has = f"The SLM {self._name!r} has {self.bits} bits"
        if not 8 <= self.bits <= 16:
            raise DeviceError(f"{has}, too few or too many for a hologram. Use a panel of 8 to 16 bits.")
        if settings.bits > self.bits:
            raise DeviceError(f"{has}, not {settings.bits}. Write bits = {self.bits} in [slm].")
        if settings.bits < self.bits and (settings.level_2pi or settings.phase_sweep):
            raise DeviceError(
                f"{has}, so the levels of its stated phase curve cannot be read as {settings.bits}-bit ones. "
                f"Write bits = {self.bits} in [slm]."
            )


def _open(settings: SlmSettings, wavelength_nm: float, folder: Path) -> Any:
    """Without a wavelength slmsuite assumes 1000 nm, and passes that on to a Santec or a Holoeye."""
    name, offered = settings.class_name, {"wav_um": _in_um(wavelength_nm)}
    # This imports the class, which must come before its protection.
    device_factory(name, folder)
    with nullcontext() if settings.reprogram else stored_settings_protected():
        try:
            return _create(name, settings.options, offered, folder)
        except OtherPhaseTable as table:
            stored_nm = table.stored_nm
        device = _create(name, settings.options, offered | {"wav_design_um": _in_um(stored_nm)}, folder)
    if abs(stored_nm / wavelength_nm - 1) > _NEARBY_WAVELENGTH:
        warnings.warn(
            f"The Santec keeps its phase table for {stored_nm} nm, whose levels span about "
            f"{2 * stored_nm / wavelength_nm:.2f}π at {wavelength_nm:g} nm. Calibration measures that curve. "
            f"To store a table for your wavelength instead, {REPROGRAM}.",
            QsrWarning,
            stacklevel=2,
        )
    return device


def _in_um(wavelength_nm: float) -> float:
    """A hair above it, since slmsuite multiplies by 1000 and rounds down."""
    wavelength_um = wavelength_nm / 1e3
    return wavelength_um if 1e3 * wavelength_um >= wavelength_nm else math.nextafter(wavelength_um, math.inf)


def _create(name: str | None, options: dict[str, Any], offered: dict[str, Any], folder: Path) -> Any:
    """A user's class or function gets the `offered` options only if it has a place for them."""
    parameters = inspect.signature(device_factory(name, folder)).parameters
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    offered = {key: value for key, value in offered.items() if takes_any or key in parameters}
    try:
        return create_device("slm", name, offered | options, folder)
    except DeviceError as error:
        # It passes its options on, and adds one of these itself or calls what does not take it.
        complaint = str(error.__cause__) if isinstance(error.__cause__, TypeError) else ""
        fewer = {key: value for key, value in offered.items() if repr(key) not in complaint}
        if fewer == offered:
            raise
    return _create(name, options, fewer, folder)

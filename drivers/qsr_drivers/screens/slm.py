"""The `monitor` and `slmpy` drivers, which differ only in the window that they start."""

import warnings

from qsr_drivers.levels import check_levels
from qsr_drivers.screens.process import WindowProcess
from qsr_lab.arrays import Array, Shape
from qsr_lab.bench.device_settings import SlmSettings
from qsr_lab.errors import DeviceError, InputError, QsrWarning

OPEN_TIMEOUT_S = 20.0
SHOW_TIMEOUT_S = 10.0


class ScreenSlm:
    def __init__(self, window_module: str, settings: SlmSettings) -> None:
        if settings.bits != 8:
            raise InputError(f"The {settings.driver} driver shows 8-bit grey only. Set bits = 8 in [slm].")
        self._window = WindowProcess(window_module, settings.monitor)
        try:
            screen = self._window.exchange(b"", OPEN_TIMEOUT_S)
            self.shape: Shape = (screen["rows"], screen["columns"])
            self.screen_name: str | None = screen.get("name")
            _check_screen(settings, self.shape, screen["scale"])
            if "warning" in screen:
                warnings.warn(screen["warning"], QsrWarning, stacklevel=1)
        except BaseException:
            self.close()
            raise

    def show(self, levels: Array) -> None:
        check_levels(levels, self.shape, bits=8)
        self._window.exchange(levels.tobytes(), SHOW_TIMEOUT_S)

    def check_image(self) -> None:
        """Raises once the screen has gone. Cheap enough for every frame."""
        self._window.check()

    def close(self) -> None:
        self._window.close()


def open_monitor(settings: SlmSettings) -> ScreenSlm:
    return ScreenSlm("qsr_drivers.screens.monitor_window", settings)


def open_slmpy(settings: SlmSettings) -> ScreenSlm:
    if isinstance(settings.monitor, str):
        raise InputError('slmpy knows screens only by number. Give the number, or use driver = "monitor".')
    return ScreenSlm("qsr_drivers.screens.slmpy_window", settings)


def _check_screen(settings: SlmSettings, shape: Shape, scale: float | None) -> None:
    """`scale` is None if the toolkit cannot tell; the stated shape then gives a scaled desktop away."""
    name, stated = f"Monitor {settings.monitor!r}", settings.shape
    if scale is not None and scale != 1:
        raise DeviceError(
            f"{name} is scaled to {scale:.0%}, which would resample the hologram. "
            "Set its scaling to 100% in the display settings."
        )
    if stated and tuple(stated) != shape:
        raise DeviceError(
            f"{name} has {shape[0]} rows × {shape[1]} columns, but [slm] states {stated[0]} × {stated[1]}. "
            "Check that monitor is the SLM's number, and that it runs at its native resolution "
            "with 100% scaling."
        )
    if scale is None and not stated:
        warnings.warn(
            f"{name} has {shape[0]} rows × {shape[1]} columns, but desktop scaling cannot be ruled out. "
            "State the panel's shape = [rows, columns] in [slm].",
            QsrWarning,
            stacklevel=1,
        )

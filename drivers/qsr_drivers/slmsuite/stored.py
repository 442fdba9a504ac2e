"""Keeps slmsuite from changing what an SLM stores, which two of its classes do as they open."""

import ctypes
import inspect
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

from qsr_lab.errors import DeviceError

_PACKAGE = "slmsuite.hardware.slms"
REPROGRAM = "write reprogram = true in [slm], and calibrate again"


class OtherPhaseTable(DeviceError):
    """A Santec's phase table is for another wavelength than the one that slmsuite was given."""

    def __init__(self, stored_nm: int, wanted_nm: int) -> None:
        self.stored_nm = stored_nm
        super().__init__(
            f"slmsuite would replace the phase table stored in the Santec, for {stored_nm} nm, by one for "
            f"{wanted_nm} nm. To keep it, give Santec wav_design_um = {stored_nm / 1e3:g}. "
            f"To replace it, {REPROGRAM}."
        )


@contextmanager
def stored_settings_protected() -> Iterator[None]:
    """Makes the calls that write to a device's memory raise, in the classes that are imported by now."""
    santec = getattr(sys.modules.get(f"{_PACKAGE}.santec"), "slm_funcs", None)
    hamamatsu = getattr(sys.modules.get(f"{_PACKAGE}.hamamatsu"), "Hamamatsu", None)

    def refuse_phase_table(slm_number: int, wanted_nm: ctypes.c_uint32, phase: int) -> NoReturn:
        assert santec is not None
        stored_nm = ctypes.c_uint32()
        santec.SLM_Ctrl_ReadWL(slm_number, stored_nm, ctypes.c_ulong())
        raise OtherPhaseTable(stored_nm.value, wanted_nm.value)

    with ExitStack() as restore:
        for owner, name, refusal in (
            (santec, "SLM_Ctrl_WriteWL", refuse_phase_table),
            (hamamatsu, "_Mode_Select", staticmethod(_refuse_mode)),
        ):
            if owner is not None:
                restore.callback(
                    setattr, owner, name, inspect.getattr_static(owner, name, None) or getattr(owner, name)
                )
                setattr(owner, name, refusal)
        yield


def _refuse_mode(*arguments: Any, **options: Any) -> NoReturn:
    raise DeviceError(
        "The Hamamatsu SLM is set to work as a screen, and slmsuite would switch it to USB for good. "
        f'Use driver = "monitor", or {REPROGRAM}.'
    )

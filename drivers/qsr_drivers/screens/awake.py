"""Keeps the display from sleeping for as long as this process lives. A sleeping SLM shows nothing."""

import ctypes
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress

_CONTINUOUS, _DISPLAY_REQUIRED, _SYSTEM_REQUIRED = 0x80000000, 0x2, 0x1
_X11_INTERVAL_S = 0.5


def keep_display_awake() -> None:
    """Call it from the main thread. Where the system offers no way, nothing happens."""
    with suppress(OSError):
        if sys.platform == "win32":
            state = _CONTINUOUS | _DISPLAY_REQUIRED | _SYSTEM_REQUIRED
            ctypes.windll.kernel32.SetThreadExecutionState(ctypes.c_uint32(state))
        elif sys.platform == "darwin":
            command = ["caffeinate", "-di", "-w", str(os.getpid())]
            subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
        else:
            _keep_x11_awake()


def _keep_x11_awake() -> None:
    x11 = ctypes.CDLL("libX11.so.6")
    x11.XOpenDisplay.restype = ctypes.c_void_p
    display = ctypes.c_void_p(x11.XOpenDisplay(None))

    def reset_idle_time() -> None:
        while True:
            x11.XResetScreenSaver(display)
            x11.XFlush(display)
            time.sleep(_X11_INTERVAL_S)

    if display:
        threading.Thread(target=reset_idle_time, daemon=True).start()

"""Stands in for slmPy, with its quirks. It saves what it would show as screen.npy beside itself."""

import os
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np

QUIRK = os.environ.get("SLMPY_QUIRK")


class _Display:
    """Of wxPython. The second screen goes when a file named `unplugged` appears."""

    def __init__(self, number):
        self.GetGeometry = lambda: (400 * number, 0, 322, 200)

    @staticmethod
    def GetCount():
        return 1 if Path(__file__).with_name("unplugged").exists() else 2


if QUIRK == "on wx":
    sys.modules["wx"] = SimpleNamespace(
        Display=_Display, CallAfter=lambda call: call(), GetTopLevelWindows=list, GetMousePosition=tuple
    )


class SLMdisplay:
    def __init__(self, monitor=1, isImageLock=False):
        ready = threading.Event()

        def open_window():
            if monitor > 1:
                raise ValueError(f"no display {monitor}")
            if QUIRK != "hangs opening":
                ready.set()

        threading.Thread(target=open_window, daemon=True).start()
        ready.wait()
        print("a message from the toolkit", flush=True)

    def getSize(self):
        return (258, 160) if QUIRK == "scaled" else (322, 200)

    def updateArray(self, array, sleep=0.2):
        if QUIRK == "hangs showing":
            threading.Event().wait()
        if QUIRK == "crashes":
            os._exit(3)
        rgb = np.dstack([array] * 3) if array.ndim == 2 else array
        data = np.frombuffer(rgb.tostring(), np.uint8)
        time.sleep(sleep)
        np.save(Path(__file__).with_name("screen.npy"), np.resize(data, (*array.shape[:2], 3)))

    def close(self):
        pass

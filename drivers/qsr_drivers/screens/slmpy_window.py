"""The process that fills a screen through slmPy."""

import ctypes
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import numpy as np

from qsr_drivers.screens.awake import keep_display_awake
from qsr_drivers.screens.parent import Parent

_WATCH_S = 0.05
_INSTALL = 'Install wxPython and https://github.com/wavefrontshaping/slmPy, or use driver = "monitor".'


class _Rgb(np.ndarray):
    """slmPy calls `tostring`, which NumPy has removed. It leaves a colour image's class alone."""

    def tostring(self) -> bytes:
        return self.tobytes()


def main() -> None:
    parent = Parent()
    slmpy = _import_slmpy(parent)
    # slmPy's constructor waits for ever if its window thread dies.
    threading.excepthook = lambda failure: parent.fail(
        f"slmpy cannot open monitor {parent.monitor}: {str(failure.exc_value).rstrip('.?')}. "
        "Extend the desktop to the SLM, and set monitor in [slm] to its number (the first is 0)."
    )
    if sys.platform == "win32":
        # Otherwise Windows hides its scaling, and stretches the window.
        with suppress(OSError):
            ctypes.windll.shcore.SetProcessDpiAwareness(2)
    display = slmpy.SLMdisplay(monitor=parent.monitor, isImageLock=True)
    columns, rows = map(int, display.getSize())
    parent.answer(
        rows=rows, columns=columns, scale=_in_window_thread(lambda wx: _scale(wx, int(parent.monitor)))
    )
    keep_display_awake()
    threading.Thread(target=_watch_screens, args=(parent,), daemon=True).start()
    for image in parent.images(rows * columns):
        levels = np.frombuffer(image, np.uint8).reshape(rows, columns, 1)
        display.updateArray(np.repeat(levels, 3, axis=2).view(_Rgb), sleep=0)
        # updateArray only posts the image. The lock is released when the window has it.
        with getattr(display, "eventLock", threading.Lock()):
            _in_window_thread(_paint)
        parent.answer()


def _watch_screens(parent: Parent) -> None:
    """wxPython knows screens only by number, so any change among them counts."""
    layout = _in_window_thread(_layout)
    while _in_window_thread(_layout) == layout:
        time.sleep(_WATCH_S)
    parent.lose_screen()


def _layout(wx: Any) -> list[tuple[int, ...]]:
    return [tuple(wx.Display(number).GetGeometry()) for number in range(wx.Display.GetCount())]


def _import_slmpy(parent: Parent) -> Any:
    unrelated = "The slmpy on PyPI is an unrelated package for graphs: pip uninstall slmpy."
    try:
        import slmpy
    except Exception as error:
        parent.fail(f"Cannot import slmpy: {str(error).rstrip('.')}. {_INSTALL} {unrelated}")
    if not hasattr(slmpy, "SLMdisplay"):
        parent.fail(f"The installed slmpy ({slmpy.__file__}) has no SLMdisplay. {unrelated} {_INSTALL}")
    return slmpy


def _in_window_thread(function: Callable[[Any], Any]) -> Any:
    """`function(wx)`, or None if this slmpy does not run on wxPython."""
    wx = sys.modules.get("wx")
    if wx is None:
        return None
    result: Future[Any] = Future()
    wx.CallAfter(lambda: result.set_result(function(wx)))
    return result.result()


def _scale(wx: Any, monitor: int) -> float | None:
    screen = wx.Display(monitor)
    return screen.GetScaleFactor() if hasattr(screen, "GetScaleFactor") else None


def _paint(wx: Any) -> None:
    for frame in wx.GetTopLevelWindows():
        for window in frame.GetChildren():
            window.Update()
    # Any question to the display server makes it finish drawing first.
    wx.GetMousePosition()


if __name__ == "__main__":
    main()

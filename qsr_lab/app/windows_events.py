"""Hears when Windows is about to end the process: a closed console, logging off or shutting down."""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

WINDOW_TITLE = "qsr-lab: waiting for the session to end"
_CONSOLE_ENDINGS = (2, 5, 6)
"""CTRL_CLOSE_EVENT, CTRL_LOGOFF_EVENT and CTRL_SHUTDOWN_EVENT."""
_WM_DESTROY, _WM_CLOSE, _WM_ENDSESSION = 0x02, 0x10, 0x16
_GWLP_WNDPROC = -4

if sys.platform != "win32":

    @contextmanager
    def watch_windows(on_ending: Callable[[], None]) -> Iterator[None]:
        yield

else:
    from ctypes.wintypes import BOOL, DWORD, HWND, LPARAM, LPCWSTR, LPVOID, MSG, UINT, WPARAM

    # Our own handles, so that these signatures do not reach other libraries' calls.
    _kernel32, _user32 = ctypes.WinDLL("kernel32"), ctypes.WinDLL("user32")
    _MESSAGE = (HWND, UINT, WPARAM, LPARAM)
    _WindowProcedure = ctypes.WINFUNCTYPE(LPARAM, *_MESSAGE)
    _user32.CreateWindowExW.argtypes = (DWORD, LPCWSTR, LPCWSTR, DWORD, *[ctypes.c_int] * 4, *[LPVOID] * 4)
    _user32.CreateWindowExW.restype = HWND
    _user32.SetWindowLongPtrW.argtypes = (HWND, ctypes.c_int, _WindowProcedure)
    _user32.DefWindowProcW.argtypes = _user32.PostMessageW.argtypes = _MESSAGE
    _user32.DefWindowProcW.restype = LPARAM

    @contextmanager
    def watch_windows(on_ending: Callable[[], None]) -> Iterator[None]:
        """Calls `on_ending` in another thread. Windows waits for it to return, for up to 5 s."""
        with _console_handler(on_ending), _hidden_window(on_ending):
            yield

    @contextmanager
    def _console_handler(on_ending: Callable[[], None]) -> Iterator[None]:
        @ctypes.WINFUNCTYPE(BOOL, DWORD)
        def handler(event: int) -> bool:
            if event in _CONSOLE_ENDINGS:
                on_ending()
            return event in _CONSOLE_ENDINGS

        _kernel32.SetConsoleCtrlHandler(handler, True)
        try:
            yield
        finally:
            _kernel32.SetConsoleCtrlHandler(handler, False)

    @contextmanager
    def _hidden_window(on_ending: Callable[[], None]) -> Iterator[None]:
        """A process that has loaded user32, as Python has, hears of the session's end only in a window."""
        window, is_created = None, threading.Event()

        @_WindowProcedure
        def procedure(handle: int, message: int, first: int, second: int) -> int:
            # `first` is 0 if the user has called the shut-down off.
            if message == _WM_ENDSESSION and first:
                on_ending()
            elif message == _WM_DESTROY:
                _user32.PostQuitMessage(0)
            return _user32.DefWindowProcW(handle, message, first, second)

        def serve() -> None:
            nonlocal window
            try:
                # It has no parent, since only top-level windows are told.
                window = _user32.CreateWindowExW(0, "STATIC", WINDOW_TITLE, *[0] * 5, *[None] * 4)
                _user32.SetWindowLongPtrW(window, _GWLP_WNDPROC, procedure)
            finally:
                is_created.set()
            message = ctypes.byref(MSG())
            while window and _user32.GetMessageW(message, None, 0, 0) > 0:
                _user32.DispatchMessageW(message)

        threading.Thread(target=serve, name="session-end", daemon=True).start()
        is_created.wait()
        try:
            yield
        finally:
            if window:
                _user32.PostMessageW(window, _WM_CLOSE, 0, 0)

"""However the process ends, the beam is shut, the stages are stopped and the recording is closed."""

import ctypes
import importlib
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import nullcontext

import h5py
import pytest

from qsr_lab.app import endings, windows_events
from qsr_lab.app.rig import open_rig
from qsr_lab.errors import QsrWarning
from replay import BENCH

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
STAGE = {"x": {"driver": "lab_own:Stage", "limits_mm": [-1, 1]}}
CLOSING = ["stage stopped", "shutter closed", "stage closed", "camera closed", "slm closed"]


def events():
    return sys.modules["lab_own"].events


def while_moving(action):
    sys.modules["lab_own"].Stage.move_to = lambda stage, position_mm: action()


@pytest.mark.parametrize("name", ["SIGHUP", "SIGTERM", "SIGQUIT", "SIGBREAK"])
def test_a_signal_in_the_middle_of_a_move(write_bench, name):
    number = getattr(signal, name, None) or pytest.skip(f"this system has no {name}")
    previous = signal.signal(number, signal.SIG_DFL)
    with pytest.raises(SystemExit) as ended, open_rig(write_bench(stage=STAGE), stages=True) as rig:
        assert signal.getsignal(number) != signal.SIG_DFL
        while_moving(lambda: signal.raise_signal(number))
        rig.stages["x"].move_to(0.5)
    assert (ended.value.code, events()[1:]) == (128 + number, CLOSING)
    assert signal.signal(number, previous) == signal.SIG_DFL


def test_a_signal_that_is_ignored_stays_ignored(write_bench):
    previous = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with open_rig(write_bench()):
        signal.raise_signal(signal.SIGTERM)
    assert signal.signal(signal.SIGTERM, previous) == signal.SIG_IGN


def test_a_window_is_ended_through_its_own_handler_of_ctrl_c(write_bench):
    previous = signal.signal(signal.SIGINT, lambda *_: events().append("window told"))
    with pytest.raises(SystemExit), open_rig(write_bench()):
        signal.raise_signal(signal.SIGTERM)
        events().append("window closed")
    signal.signal(signal.SIGINT, previous)
    assert events()[1:4] == ["window told", "window closed", "shutter closed"]


def test_ctrl_c_while_the_shutter_closes_does_not_leave_it_open(write_bench):
    def interrupted_once(shutter, is_open):
        type(shutter).set_open = original
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), open_rig(write_bench()):
        original = sys.modules["lab_own"].Shutter.set_open
        sys.modules["lab_own"].Shutter.set_open = interrupted_once
    assert events()[1] == "shutter closed"


def test_a_camera_that_hangs_does_not_keep_the_rest_from_closing(write_bench, monkeypatch):
    monkeypatch.setattr(endings, "_CLOSING_S", 0.5)
    is_inside, is_released = threading.Event(), threading.Event()

    def hang(*_):
        is_inside.set()
        is_released.wait(60)

    monkeypatch.syspath_prepend(write_bench().parent)
    camera = importlib.import_module("lab_own").Camera
    camera.read = camera.close = hang
    with pytest.warns(QsrWarning, match="does not answer"), open_rig(write_bench()) as rig:
        threading.Thread(target=rig.camera.read, args=(1,)).start()
        is_inside.wait()
    is_released.set()
    assert events()[1:] == ["shutter closed", "slm closed"]


@pytest.fixture
def close_console(monkeypatch):
    """Stands in for Windows, which calls the handler in a new thread and kills the process on its return."""
    handlers = []

    def watch(handler):
        handlers.append(handler)
        return nullcontext()

    def close():
        thread = threading.Thread(target=lambda: events().append(handlers[0]() or "killed"))
        thread.start()
        return thread

    monkeypatch.setattr(endings, "watch_windows", watch)
    return close


def test_a_closed_console_waits_for_the_devices(write_bench, close_console, monkeypatch):
    monkeypatch.setattr(endings, "_ORDERLY_S", 60)
    threads = set(threading.enumerate())
    with pytest.raises(SystemExit), open_rig(write_bench()):
        close_console()
        while True:
            time.sleep(0.01)
    for thread in set(threading.enumerate()) - threads:
        thread.join()
    assert events()[1:] == ["shutter closed", "camera closed", "slm closed", "killed"]


def test_a_closed_console_shuts_the_beam_while_the_main_thread_is_stuck(
    write_bench, close_console, monkeypatch
):
    monkeypatch.setattr(endings, "_ORDERLY_S", 0)
    monkeypatch.setattr(endings, "_LAST_S", 0)
    monkeypatch.setattr(endings._thread, "interrupt_main", lambda number: None)
    with open_rig(write_bench(stage=STAGE), stages=True) as rig:
        while_moving(lambda: close_console().join())
        rig.stages["x"].move_to(0.5)
        assert events()[1:] == ["shutter closed", "stage stopped", "killed"]


def test_a_rig_in_another_thread_is_watched_too(write_bench, close_console, monkeypatch):
    monkeypatch.setattr(endings, "_ORDERLY_S", 0)
    monkeypatch.setattr(endings, "_LAST_S", 0)

    def measure():
        with open_rig(write_bench()):
            close_console().join()

    thread = threading.Thread(target=measure)
    thread.start()
    thread.join()
    assert events()[1:3] == ["shutter closed", "killed"]


@pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")
@pytest.mark.parametrize("is_ending", [True, False])
def test_logging_off_shuts_the_beam_unless_it_is_called_off(write_bench, monkeypatch, is_ending):
    """Windows sends every top-level window WM_QUERYENDSESSION and WM_ENDSESSION, and then kills."""
    monkeypatch.setattr(windows_events, "WINDOW_TITLE", title := f"test {os.getpid()}")
    user32 = ctypes.WinDLL("user32")

    def log_off():
        window = user32.FindWindowW(None, title)
        if user32.SendMessageW(window, 0x11, 0, 0) and not user32.IsWindowVisible(window):
            user32.SendMessageW(window, 0x16, is_ending, 0)
            events().append("answered")

    with pytest.raises(SystemExit) if is_ending else nullcontext(), open_rig(write_bench()):
        (thread := threading.Thread(target=log_off)).start()
        while thread.is_alive():
            time.sleep(0.01)
    thread.join()
    assert "answered" in events() and events()[1] == ("shutter closed" if is_ending else "answered")


def test_a_script_that_never_leaves_its_rig_still_shuts_the_beam(write_bench):
    script = (
        "import atexit, sys; atexit.register(lambda: print(sys.modules['lab_own'].events))\n"
        "from qsr_lab.app.rig import open_rig; held = open_rig(sys.argv[1]); held.__enter__()"
    )
    child = subprocess.run([sys.executable, "-c", script, write_bench()], capture_output=True, text=True)
    assert "shutter closed" in child.stdout + child.stderr


@posix
@pytest.mark.slow
def test_hanging_up_on_a_run_whose_output_is_blocked(tmp_path):
    bench, path = tmp_path / "bench.toml", tmp_path / "run.h5"
    bench.write_text(BENCH.replace("exposure_ms = 10", "exposure_ms = 2"), encoding="utf-8")
    unread, pipe = os.pipe()
    command = [sys.executable, "-m", "qsr_lab", "run", bench, "--json", "--record", path]
    with subprocess.Popen(
        command, stdout=pipe, stderr=pipe, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)
    ) as child:
        try:
            # The pipe holds fewer than 100 lines.
            deadline = time.perf_counter() + 300
            while recorded(path) < 200 and child.poll() is None and time.perf_counter() < deadline:
                time.sleep(0.2)
            child.send_signal(signal.SIGHUP)
            assert child.wait(60) == 128 + signal.SIGHUP
        finally:
            child.kill()
            os.close(unread)
            os.close(pipe)
    with h5py.File(path, "r") as file:
        assert file["closed"][()] == 1 and len(file["frames"]) >= 200


def recorded(path):
    try:
        with h5py.File(path, "r") as file:
            return len(file["frames"])
    except OSError:
        return 0

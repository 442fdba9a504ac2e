"""Recording never waits for a display, and Windows' consoles and pipes, on stand-ins."""

import errno
import io
import json
import sys
import threading
import warnings
from contextlib import contextmanager

import h5py
import pytest

from qsr_lab.app import api, output
from qsr_lab.app.cli import main
from qsr_lab.app.console import portable_console
from qsr_lab.errors import QsrWarning
from replay import BENCH, replay_session

FRAMES = 150


class Paused(io.StringIO):
    """Like a console with text selected, until `resumed` is set."""

    def __init__(self, resumed, is_terminal):
        super().__init__()
        self._resumed, self.isatty, self.timed_out = resumed, lambda: is_terminal, False

    def write(self, text):
        self.timed_out = self.timed_out or not self._resumed.wait(20)
        return super().write(text)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """`qsr run` on a replaying camera that prints and warns. `run.closed` is set once its session is."""

    @contextmanager
    def open_session(bench, **options):
        session, camera = replay_session(pause_s=0.001)
        read = camera.read

        def talkative_read(timeout_s):
            print("click", file=sys.stderr)
            warnings.warn("a warning", QsrWarning, stacklevel=1)
            return read(timeout_s)

        camera.read = talkative_read
        yield session
        start.closed.set()

    def start(*arguments):
        return main(["run", str(tmp_path / "bench.toml"), "--frames", str(FRAMES), *map(str, arguments)])

    start.closed = threading.Event()
    (tmp_path / "bench.toml").write_text(BENCH, encoding="utf-8")
    monkeypatch.setattr(api, "open_session", open_session)
    return start


def pause(monkeypatch, resumed, is_terminal=False):
    streams = Paused(resumed, is_terminal), Paused(resumed, is_terminal)
    monkeypatch.setattr(sys, "stdout", streams[0])
    monkeypatch.setattr(sys, "stderr", streams[1])
    return streams


def frames_in(path):
    with h5py.File(path, "r") as file:
        return file["frames"]["frame"].tolist()


@pytest.mark.parametrize("view", ["json", "log", "live"])
@pytest.mark.slow
def test_a_recording_ends_whole_before_anything_is_displayed(run, monkeypatch, tmp_path, view):
    monkeypatch.setenv("TERM", "xterm")
    out, err = pause(monkeypatch, run.closed, is_terminal=view == "live")
    assert run("--record", tmp_path / "run.h5", *["--json"] * (view == "json")) == 0
    assert not (out.timed_out or err.timed_out)
    assert frames_in(tmp_path / "run.h5") == list(range(FRAMES))
    shown = out.getvalue() + err.getvalue()
    assert f"Summary: {FRAMES} frames" in shown and "a warning" in shown and "qsr analyze" in shown
    if view == "json":
        assert [json.loads(line)["frame"] for line in out.getvalue().splitlines()] == list(range(FRAMES))


def test_beyond_the_backlog_whole_lines_are_left_out_and_counted(run, monkeypatch, tmp_path):
    monkeypatch.setattr(output, "BACKLOG_CHARACTERS", 20_000)
    out, err = pause(monkeypatch, run.closed)
    assert run("--json", "--record", tmp_path / "run.h5") == 0
    printed = [json.loads(line) for line in out.getvalue().splitlines()]
    assert f"{FRAMES - len(printed)} JSON lines were left out" in err.getvalue()
    assert len(frames_in(tmp_path / "run.h5")) == FRAMES > len(printed)


def test_without_a_recording_no_line_is_left_out(run, monkeypatch):
    monkeypatch.setattr(output, "BACKLOG_CHARACTERS", 5_000)
    resumed = threading.Event()
    out, _ = pause(monkeypatch, resumed)
    threading.Timer(0.5, resumed.set).start()
    assert run("--json") == 0
    assert len(out.getvalue().splitlines()) == FRAMES


class ClosedPipe(io.StringIO):
    def write(self, text):
        raise OSError(errno.EINVAL, "Invalid argument")


def test_a_closed_windows_pipe_ends_a_command_quietly(run, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr(sys, "stdout", ClosedPipe())
    assert run("--json") == main(["init", str(tmp_path / "new.toml")]) == 0
    assert "error" not in capsys.readouterr().err


def test_any_other_einval_is_an_error(run, monkeypatch, capsys):
    def fail(bench, **options):
        raise OSError(errno.EINVAL, "Invalid argument", "a?.h5")

    monkeypatch.setattr(api, "open_session", fail)
    assert run() == 1 and "a?.h5" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [
        ("cp1252", "sigma ± 2pi Delta e- >= 3 µm"),
        ("ascii", "sigma +/- 2pi Delta e- >= 3 um"),
        ("utf-8", None),
    ],
)
def test_letters_that_a_code_page_lacks_are_spelled_out(monkeypatch, encoding, shown):
    text, stream = "σ ± 2π Δ e⁻ ≥ 3 µm", io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    with portable_console():
        print(text, end="", flush=True)
    assert stream.buffer.getvalue().decode(encoding) == (shown or text)

"""What differs on Windows: files that are open elsewhere, the clock, paths and the code page."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from qsr_lab.app.rig import open_rig
from qsr_lab.errors import InputError
from qsr_lab.files import atomic
from released.surface import key_paths

RELEASE = Path(__file__).parents[1] / "released/e2d4ec1"


@pytest.fixture
def in_excel(tmp_path, monkeypatch):
    """A file that is held open. Where that does not stop its replacement, it is made to."""
    path, replace = tmp_path / "rows.csv", Path.replace
    path.write_bytes(b"old")

    def replace_as_on_windows(source, target):
        if target == path and not held.closed:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    if sys.platform != "win32":
        monkeypatch.setattr(Path, "replace", replace_as_on_windows)
    monkeypatch.setattr(atomic.time, "sleep", lambda seconds: None)
    with path.open() as held:
        yield path, held


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_a_result_whose_file_is_open_in_excel_is_kept_beside_it(in_excel, tmp_path):
    for number, content in ((2, b"new"), (3, b"newer")):
        told = rf"open in another program, such as Excel.*saved as rows-{number}\.csv"
        with pytest.raises(InputError, match=told), atomic.atomic_write(in_excel[0]) as file:
            file.write(content)
    assert contents(tmp_path) == {"rows.csv": b"old", "rows-2.csv": b"new", "rows-3.csv": b"newer"}


def test_a_virus_scanner_is_waited_for(in_excel, tmp_path, monkeypatch):
    path, held = in_excel
    monkeypatch.setattr(atomic.time, "sleep", lambda seconds: held.close())
    with atomic.atomic_write(path) as file:
        file.write(b"new")
    assert contents(tmp_path) == {"rows.csv": b"new"}


def test_a_folder_in_the_way_is_named(tmp_path):
    (tmp_path / "rows.csv").mkdir()
    with pytest.raises(InputError, match="it is a folder"), atomic.atomic_write(tmp_path / "rows.csv"):
        pass
    assert len(list(tmp_path.iterdir())) == 1


def test_a_rigs_clock_is_not_the_coarse_one(write_bench, monkeypatch):
    with open_rig(write_bench()) as rig:
        monkeypatch.setattr(time, "monotonic", lambda: 0.0)
        before_s = rig.clock.monotonic()
        rig.clock.sleep(0.001)
        assert rig.clock.monotonic() > before_s


@pytest.mark.slow
def test_the_demos_first_frame_compiles_nothing():
    """On a slow computer that would outlast the patience with a silent camera."""
    script = (
        "import qsr_lab; from numba.core.dispatcher import Dispatcher\n"
        "with qsr_lab.open_rig(qsr_lab.demo_bench()) as rig:\n"
        "    Dispatcher.compile = None; rig.camera.snap()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "win32", reason="other tests do this on other systems")
def test_calibrate_record_kill_and_analyze_from_the_command_line(tmp_path):
    folder, qsr = tmp_path / "Messplatz für σ", [sys.executable, "-m", "qsr_lab"]
    folder.mkdir()
    bench, recording = shutil.copy(RELEASE / "following.toml", folder), folder / "run 1.h5"

    def printed(*arguments):
        done = subprocess.run([*qsr, *arguments], capture_output=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout

    released_keys = json.loads((RELEASE / "surface.json").read_text())["keys"]["calibrate"]
    assert set(released_keys) - key_paths(json.loads(printed("calibrate", bench, "--yes", "--json"))) == set()

    # Five frames a second, so that the recording stays short however slow the computer is.
    text = Path(bench).read_text().replace("paced = false", "paced = true")
    Path(bench).write_text(
        text.replace("exposure_ms = 10", "exposure_ms = 200").replace("3000000.0", "1.5e5")
    )
    with subprocess.Popen(
        [*qsr, "run", bench, "--json", "--record", recording], stdout=subprocess.PIPE
    ) as run:
        try:
            shown = [json.loads(run.stdout.readline()) for _ in range(5)]
            # It is read while it is written, until those frames are in it.
            while len(printed("analyze", recording, "--json").splitlines()) < len(shown):
                assert run.poll() is None
        finally:
            run.kill()
    again = map(json.loads, printed("analyze", recording, "--json").splitlines())
    for live, stored in zip(shown, again, strict=False):
        found = [abs(stored[axis]) for axis in ("lx", "ly", "lz")]
        assert found == pytest.approx([abs(live[axis]) for axis in ("lx", "ly", "lz")], rel=1e-6)
        assert found == pytest.approx([0.08, 0.05, 0.15], abs=0.01)

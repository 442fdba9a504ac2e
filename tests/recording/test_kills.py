"""Real processes, killed without warning or run out of disk."""

import json
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest

from qsr_lab.app.analyze import analyze
from qsr_lab.app.cli import main
from qsr_lab.errors import QsrWarning
from replay import readings_of, record

CHILD = Path(__file__).with_name("replaying_child.py")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def readings():
    return readings_of(16)


@pytest.fixture(scope="module")
def source(readings, tmp_path_factory):
    return record(tmp_path_factory.mktemp("source") / "source.h5", readings, whole_frames=True)


def kill_after(command, delay_s):
    """The whole lines that it printed, and how many of them were over a second old at the kill."""
    with subprocess.Popen([sys.executable, *map(str, command)], stdout=subprocess.PIPE, text=True) as child:
        lines = [(child.stdout.readline(), time.perf_counter())]
        assert lines[0][0], "it ended by itself"
        reader = threading.Thread(
            target=lambda: lines.extend((line, time.perf_counter()) for line in child.stdout)
        )
        reader.start()
        time.sleep(delay_s)
        killed_at = time.perf_counter()
        child.kill()
        reader.join()
    return [line for line, _ in lines if line.endswith("\n")], sum(at < killed_at - 1 for _, at in lines)


def test_twenty_hard_kills(source, readings, tmp_path):
    random = np.random.default_rng(6)
    delays_s = [*random.uniform(0, 1, 4), *random.uniform(1, 1.8, 16)]
    # A pause of a minute is a slow camera, or a consumer that is blocked.
    pauses_s = random.permutation([0.002] * 14 + [0.3] * 3 + [60] * 3)
    paths = [tmp_path / f"{i}.h5" for i in range(20)]
    commands = [(CHILD, source, path, pause_s) for path, pause_s in zip(paths, pauses_s, strict=True)]
    with ThreadPoolExecutor(5) as pool:
        outcomes = list(pool.map(kill_after, commands, delays_s))
    assert sum(old > 0 for _, old in outcomes) >= 16
    for path, (_, old) in zip(paths, outcomes, strict=True):
        with h5py.File(path, "r") as file:
            numbers = file["frames"]["frame"].tolist()
        assert len(numbers) >= old
        assert numbers == list(range(len(numbers)))
        with pytest.warns(QsrWarning, match="not closed"):
            again = analyze(path).estimates
        for name in ("status", "lx", "ly", "lz", "sigma_lx", "sigma_ly", "sigma_lz"):
            assert again[name].tolist() == [getattr(readings[n % 16].estimate, name) for n in numbers]


def test_a_killed_demo_is_analysed_as_it_was_shown(tmp_path, capsys):
    path = tmp_path / "demo.h5"
    shown, old = kill_after(["-m", "qsr_lab", "demo", "--frames", 10**6, "--json", "--record", path], 1.3)
    assert main(["analyze", str(path), "--json"]) == 0
    output = capsys.readouterr()
    again = output.out.splitlines()
    assert len(again) >= old > 0
    for line, live in zip(again, shown, strict=False):
        found, wanted = json.loads(line), json.loads(live)
        # Two compilations of the estimator may add in different orders, which changes the last digits.
        assert found == {
            name: pytest.approx(value, rel=1e-9) if isinstance(value, float) else value
            for name, value in wanted.items()
        }
    assert "was not closed" in output.err


def test_the_system_refusing_more_bytes(source, tmp_path):
    pytest.importorskip("resource", reason="needs a limit on file size")
    limit, path = 1_000_000, tmp_path / "run.h5"
    limited = (
        f"import resource, runpy, sys; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}));"
        "del sys.argv[0]; runpy.run_path(sys.argv[0])"
    )
    command = [sys.executable, "-c", limited, CHILD, source, path, "0"]
    child = subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)
    with h5py.File(path, "r") as file:
        frames = file["frames"][()]
    assert "the disk is full" in child.stderr
    assert f"holds the first {len(frames)} frames" in child.stderr
    assert limit - frames.itemsize < path.stat().st_size <= limit
    assert frames["frame"].tolist() == list(range(len(frames)))

import json
import signal
import subprocess
import sys

import numpy as np
import pytest

import qsr_lab
from benches import columns, write_bench
from qsr_lab.app.cli import main
from qsr_lab.display.terminal import readout_text
from qsr_lab.live.summary import Summary

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("l", [(0.03, 0.03, 0.1), (0.2, 0.2, 0.1), (-0.2, 0.03, 0.3)])
def test_the_demo_is_accurate_and_its_sigma_honest(capsys, l):
    assert main(["demo", "--pair", *map(str, l), "--frames", "400", "--json"]) == 0
    rows = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert len(rows) == 400 and {row["status"] for row in rows} == {"ok"}
    found, sigma = (
        np.array([[row[f"{kind}{axis}"] for axis in "xyz"] for row in rows]) for kind in ("l", "sigma_l")
    )
    assert (np.abs(found.mean(axis=0) - np.abs(l)) < [0.001, 0.001, 0.003]).all()
    assert found.std(axis=0) == pytest.approx(sigma.mean(axis=0), rel=0.15)


def test_a_moving_pair_is_followed(tmp_path):
    truth = {"pair": [0.1, 0.1, 0.2], "swing": [0.05, -0.04, 0.1], "swing_period_s": 0.5}
    estimates = list(qsr_lab.run(write_bench(tmp_path, slm={"settle_ms": 0}, simulation=truth), frames=50))
    mid_exposure_s = 0.01 * np.arange(50)[:, None] + 0.005
    path = truth["pair"] + np.sin(2 * np.pi * mid_exposure_s / 0.5) * truth["swing"]
    assert (np.abs(columns(estimates) - path) < 5 * columns(estimates, "sigma_")).all()


def test_the_papers_plate_works_too(tmp_path):
    estimates = list(qsr_lab.run(write_bench(tmp_path, slm={"modulation": "plate"}), frames=50))
    assert columns(estimates).mean(axis=0) == pytest.approx([0.08, 0.05, 0.15], abs=0.001)


def test_init_writes_a_bench_that_runs_and_never_replaces_one(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["init"]) == 0 and main(["run", "bench.toml", "--frames", "5"]) == 0
    shown = capsys.readouterr().out
    assert "  lx 0.0" in shown and "Summary: 5 frames" in shown
    assert main(["init"]) == 1 and "already exists" in capsys.readouterr().err


def test_json_has_null_where_there_is_no_number(capsys):
    assert main(["demo", "--pair", "0.5", "0", "0", "--frames", "1", "--json"]) == 0
    row = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (row["status"], row["lx"], row["sigma_lz"]) == ("out_of_range", None, None)


def test_the_terminal_readout_shows_each_figure():
    summary, estimates = Summary(), list(qsr_lab.run(qsr_lab.demo_bench(), frames=3))
    for estimate in estimates:
        summary.add(estimate)
    scatter = [summary.fitted[name].scatter for name in ("lx", "ly", "lz")]
    assert scatter == pytest.approx(columns(estimates).std(axis=0, ddof=1))
    text = readout_text(summary, ("Z1", "Z2", "Z3", "Z4"))
    mean = columns(estimates)[:, 2].mean()
    for words in (
        f"{estimate.lz:.4f} ± {estimate.sigma_lz:.4f}",
        f"{mean:.4f}",
        f"Z4 {estimate.counts[3]:.0f}",
    ):
        assert words in text
    assert "frames/s" in text and "status ok" in text


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process")
def test_ctrl_c_ends_a_run_with_its_summary(tmp_path):
    command = [sys.executable, "-m", "qsr_lab", "run", str(write_bench(tmp_path)), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as child:
        assert json.loads(child.stdout.readline())["frame"] == 0
        child.send_signal(signal.SIGINT)
        _, messages = child.communicate(timeout=60)
    assert child.returncode == 0 and "Summary" in messages and "Traceback" not in messages

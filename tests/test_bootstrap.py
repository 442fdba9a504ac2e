"""The set-up script, without installing anything."""

import importlib.metadata
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

BOOTSTRAP = runpy.run_path(str(Path(__file__).resolve().parents[1] / "bootstrap.py"))


def packages(*options):
    return {
        re.split(r"[<>=\[]", word)[0] for call in BOOTSTRAP["pip_calls"]("demo", options) for word in call
    }


def test_qt_comes_only_with_the_window():
    assert packages("--gui") - packages("--frames", "3") == {"PySide6-Essentials", "pyqtgraph"}


@pytest.mark.slow
def test_the_demo_runs_and_records_without_what_is_left_out(tmp_path):
    left_out = BOOTSTRAP["NOT_FOR_THE_DEMO"] | {"pandas", "pyqtgraph", "pyside6-essentials"}
    modules = [
        module
        for module, owners in importlib.metadata.packages_distributions().items()
        if {owner.lower().replace("_", "-") for owner in owners} & left_out
    ]
    script = (
        f"import sys; sys.modules.update(dict.fromkeys({modules})); from qsr_lab.app.cli import main; "
        "sys.exit(main('demo --frames 3 --record a.h5'.split()) or main(['analyze', 'a.h5']))"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert "pymmcore_plus" in modules and done.returncode == 0, done.stderr


def test_output_is_shown_only_on_failure(capfd):
    BOOTSTRAP["run_quietly"]([sys.executable, "-c", "print('chatter')"], "Setting up", 0)
    assert capfd.readouterr() == ("", "")
    with pytest.raises(SystemExit, match="failed"):
        BOOTSTRAP["run_quietly"]([sys.executable, "-c", "exit('no such package')"], "Setting up", 0)
    assert "no such package" in capfd.readouterr().err

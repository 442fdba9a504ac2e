"""Sets up .venv in this folder with what a task needs, then runs the task.

python bootstrap.py demo [options of qsr demo]
python bootstrap.py figure [options of qsr scan]     the standard figure, on a simulated bench
python bootstrap.py test [options of pytest]
python bootstrap.py install     everything for a real bench: drivers, file readers and the window
"""

from __future__ import annotations

import hashlib
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

# A file's tests share slow fixtures. Reordering would leave the files of few, slow tests to the end.
IN_PARALLEL = ["-n", "auto", "--maxprocesses", "4", "--dist", "loadfile", "--no-loadscope-reorder"]
FIGURE = ["--repeats", "200", "--designs", "sorter", "direct", "--to", "0.16", "-o", "figure.png"]
COMMANDS = {
    "demo": ["qsr_lab", "demo"],
    "figure": ["qsr_lab", "scan", str(ROOT / "examples" / "figure.toml"), *FIGURE],
    "test": ["pytest", *IN_PARALLEL],
    "install": ["qsr_lab", "--version"],
}
# Drivers and readers of other programs' files. With what they bring, they would double the demo's size.
NOT_FOR_THE_DEMO = {
    *("pymmcore-plus", "pyserial", "pyvisa", "pyvisa-py"),
    *("astropy", "nptdms", "openpyxl", "sif-parser", "xlrd", "zarr"),
}


def pip_calls(task: str, options: list[str]) -> list[list[str]]:
    """The arguments of each `pip install` that the task needs."""
    if task not in ("demo", "figure"):
        return [["--editable", ".[dev]" if task == "test" else ".[gui]"]]
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    needed = [
        line for line in project["dependencies"] if re.split(r"[^\w-]", line)[0] not in NOT_FOR_THE_DEMO
    ]
    calls = [needed, ["--no-deps", "--editable", "."]]
    # argparse takes any unambiguous start of an option.
    wants_window = any(len(option) > 2 and "--gui".startswith(option) for option in options)
    return [project["optional-dependencies"]["gui"]] * wants_window + calls


def install(calls: list[list[str]]) -> None:
    """Leaves out what was installed from the same pyproject.toml."""
    project = (ROOT / "pyproject.toml").read_bytes()
    steps = []
    if not PYTHON.exists() or not any(VENV.glob("installed-*")):
        steps.append(([sys.executable, "-m", "venv", str(VENV)], None))
    is_new = bool(steps)
    for call in calls:
        stamp = VENV / f"installed-{hashlib.sha256(project + repr(call).encode()).hexdigest()[:16]}"
        if is_new or not stamp.exists():
            # Most installed modules are never imported, so compiling them all would waste time and space.
            steps.append(([str(PYTHON), "-m", "pip", "install", "--no-compile", "--no-input", *call], stamp))
    if not steps:
        return
    line, started = "Setting up .venv, which takes a minute or so, once", time.perf_counter()
    print(line, end="" if sys.stderr.isatty() else "\n", file=sys.stderr, flush=True)
    for command, stamp in steps:
        run_quietly(command, line, started)
        if stamp:
            stamp.touch()
    if sys.stderr.isatty():
        print(file=sys.stderr)


def run_quietly(command: list[str], line: str, started: float) -> None:
    """Counts the seconds on a terminal, and shows the command's output only if it fails."""
    with tempfile.TemporaryFile() as log:
        child = subprocess.Popen(command, cwd=ROOT, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        while child.poll() is None:
            if sys.stderr.isatty():
                print(f"\r{line}: {time.perf_counter() - started:.0f} s", end="", file=sys.stderr, flush=True)
            time.sleep(0.2)
        if child.returncode:
            log.seek(0)
            print(f"\n{log.read().decode(errors='replace')}", file=sys.stderr)
            sys.exit(f"error: {command[2]} failed; its message is above. Fix that and run this again.")


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0] not in COMMANDS:
        sys.exit(__doc__)
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"error: qsr-lab needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    task, *options = arguments
    try:
        install(pip_calls(task, options))
    except KeyboardInterrupt:
        print("\nInterrupted. Run this again to go on.", file=sys.stderr)
        return 130
    if task == "install":
        print(f"The qsr command is in {PYTHON.parent}. Activate that environment to use it.", file=sys.stderr)
    child = subprocess.Popen(
        [str(PYTHON), "-m", *COMMANDS[task], *options], cwd=ROOT if task == "test" else None
    )
    while True:
        try:
            return child.wait()
        except KeyboardInterrupt:
            pass  # The child gets Ctrl-C too, and needs time to close its devices.


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

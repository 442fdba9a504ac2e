"""Sets up .venv in this folder, then runs the demo or the tests.

python bootstrap.py demo [options of qsr demo]
python bootstrap.py test [options of pytest]
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")

# A file's tests share slow fixtures. Reordering would leave the files of few, slow tests to the end.
IN_PARALLEL = ["-n", "auto", "--maxprocesses", "4", "--dist", "loadfile", "--no-loadscope-reorder"]

# For each task: the extra that it needs, and its command.
TASKS = {
    "demo": ("gui", ["qsr_lab", "demo"]),
    "test": ("dev", ["pytest", *IN_PARALLEL]),
}


def install(extra: str) -> None:
    """Does nothing if this extra was installed from the same pyproject.toml."""
    stamp = VENV / f"installed-{extra}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if PYTHON.exists() and stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing qsr-lab[{extra}] into {VENV}. This takes a minute or two, once.", file=sys.stderr)
    if not PYTHON.exists() or not any(VENV.glob("installed-*")):
        venv.create(VENV, with_pip=True)
    command = [str(PYTHON), "-m", "pip", "install", "--editable", f".[{extra}]"]
    if subprocess.call(command, cwd=ROOT, stdout=sys.stderr):
        sys.exit("error: pip could not install qsr-lab; its message is above. Fix that and run this again.")
    stamp.write_text(wanted)


def main(arguments: list[str]) -> int:
    if not arguments or arguments[0] not in TASKS:
        sys.exit(__doc__)
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"error: qsr-lab needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    extra, command = TASKS[arguments[0]]
    install(extra)
    folder = ROOT if arguments[0] == "test" else None
    child = subprocess.Popen([str(PYTHON), "-m", *command, *arguments[1:]], cwd=folder)
    while True:
        try:
            return child.wait()
        except KeyboardInterrupt:
            pass  # The child gets Ctrl-C too, and needs time to close its devices.


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

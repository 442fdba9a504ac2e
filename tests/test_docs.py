"""The tutorial, the docs' Python and the examples, as a user would run them: from an installed wheel."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

import follow_page
import qsr_lab

ROOT = Path(__file__).resolve().parents[1]
TUTORIAL = ROOT / "docs/tutorial.md"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def call(command, folder, status=0):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment |= {"QT_QPA_PLATFORM": "offscreen", "PYTHONUTF8": "1"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="utf-8")
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Of a new environment with the wheel in it. It borrows this one's packages, but not the checkout."""
    folder = tmp_path_factory.mktemp("installed")
    call([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], ROOT)
    venv.create(folder / "env")
    paths = sysconfig.get_paths("venv", vars={"base": folder / "env", "platbase": folder / "env"})
    program = shutil.which("python", path=paths["scripts"])
    pip = [sys.executable, "-m", "pip", "--python", program, "install", "--no-deps", "--no-index"]
    call([*pip, *folder.glob("*.whl")], folder)
    borrowed = {sysconfig.get_path(name) for name in ("purelib", "platlib")}
    Path(paths["purelib"], "borrowed.pth").write_text("\n".join(borrowed), encoding="utf-8")
    return program


@pytest.fixture(scope="module")
def after_tutorial(python, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    call([python, "-P", follow_page.__file__, TUTORIAL, "--commands"], folder)
    # What the hardware page takes its reader to have.
    shutil.copy(folder / "bench.toml", folder / "simulated.toml")
    with (folder / "bench.toml").open("a", encoding="utf-8") as bench:
        bench.write('[stage.x]\ndriver = "simulated"\nlimits_mm = [-1, 1]\n')
    return folder


@pytest.mark.slow
def test_the_wheel_has_every_package_and_the_command(python, tmp_path):
    names = ["qsr_lab", "qsr_drivers", "qsr_calibration", "qsr_simulators"]
    files = call([python, "-c", f"for name in {names}: print(__import__(name).__file__)"], tmp_path)
    assert [Path(python).parents[1] in Path(file).parents for file in files.splitlines()] == [True] * 4
    command = shutil.which("qsr", path=Path(python).parent)
    assert call([command, "--version"], tmp_path).split() == ["qsr-lab", qsr_lab.__version__]


@pytest.mark.slow
def test_the_tutorial_leaves_the_files_that_it_names(after_tutorial):
    named = set(re.findall(r"`([\w.]+\.(?:toml|pdf|png|csv))`", TUTORIAL.read_text(encoding="utf-8")))
    assert len(named) >= 5 and named <= {path.name for path in after_tutorial.iterdir()}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if follow_page.runnable_python(p) and p != TUTORIAL], ids=lambda page: page.name
)
@pytest.mark.slow
def test_the_python_of_a_page_runs(python, after_tutorial, page):
    call([python, "-P", follow_page.__file__, page], after_tutorial)


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
@pytest.mark.slow
def test_an_example_runs(python, tmp_path, example):
    shutil.copy(example, tmp_path)
    runner = ["-m", "pytest", "-q"] if example.name.startswith("test_") else []
    assert call([python, *runner, example.name], tmp_path)


@pytest.mark.slow
def test_mypy_checks_a_users_script(python, tmp_path):
    script = """\
import numpy as np
import qsr_lab
for estimate in qsr_lab.run("bench.toml", frames=3): print(estimate.lx + 1)
print(qsr_lab.load_readout("bench.toml").estimate(np.zeros((8, 8))).lx)
print(len(qsr_lab.load_readout("bench.toml").estimate(np.zeros((2, 8, 8)))))
qsr_lab.run("bench.toml", frame=3)
qsr_lab.rum("bench.toml")
next(qsr_lab.run("bench.toml")).l_x
"""
    (tmp_path / "mine.py").write_text(script)
    said = call([sys.executable, "-m", "mypy", "--python-executable", python, "mine.py"], tmp_path, status=1)
    assert re.findall(r"mine.py:(\d+): error", said) == ["6", "7", "8"], said
    assert 'Unexpected keyword argument "frame" for "run"' in said


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_in_a_clone(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]

"""Every public name is typed, listed and documented, and importing the package stays quick."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import qsr_lab
import qsr_lab.theory
from qsr_simulators import SimulatedBench

ROOT = Path(__file__).resolve().parents[1]
NAMES = {name: getattr(qsr_lab, name) for name in qsr_lab.__all__ if name != "theory"}
NAMES |= {f"theory.{name}": getattr(qsr_lab.theory, name) for name in qsr_lab.theory.__all__}
NAMES |= {"SimulatedBench": SimulatedBench}
FOR_USERS = {"Response": ("from_scan", "from_function")}
"""Of a class that the package also uses inside. The reference lists only these methods."""


def functions():
    for name, thing in NAMES.items():
        if inspect.isfunction(thing):
            yield name, thing
        elif not name.startswith("theory."):
            for member in FOR_USERS.get(name, [member for member in vars(thing) if member[0] != "_"]):
                if inspect.isroutine(getattr(thing, member, None)):
                    yield f"{name}.{member}", getattr(thing, member)


FUNCTIONS = dict(functions())


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_its_parameters_and_result(name):
    text, signature = inspect.getdoc(FUNCTIONS[name]) or "", inspect.signature(FUNCTIONS[name])
    section = re.search(r"(?ms)^Args:\n(.*?)(?=^\S|\Z)", text)
    documented = re.findall(r"(?m)^    \**(\w+):", section[1]) if section else []
    assert text and sorted(documented) == sorted(signature.parameters.keys() - {"self"})
    if documented and signature.return_annotation not in (None, "None"):
        assert re.search(r"(?m)^(Returns|Yields):", text)


@pytest.mark.parametrize("name", [name for name, thing in NAMES.items() if inspect.isclass(thing)])
def test_a_class_says_what_it_is(name):
    assert ast.get_docstring(ast.parse(inspect.getsource(NAMES[name])).body[0])


def test_type_checkers_and_the_reference_see_the_names_that_load():
    tree = ast.parse(Path(qsr_lab.__file__).read_text(encoding="utf-8"))
    (block,) = [node for node in tree.body if isinstance(node, ast.If)]
    typed = {alias.name: node.module for node in block.body for alias in node.names}
    loaded = {name: f"qsr_lab.{home}" for home, names in qsr_lab._HOMES.items() for name in names}
    listed = re.findall(r"`(\w+)`(?:,| \|)", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    assert typed == loaded | {"theory": "qsr_lab"}
    assert sorted(typed) == sorted(listed) == sorted(qsr_lab.__all__)


def test_help_loads_no_heavy_library():
    script = "import sys; from qsr_lab.app.cli import build_parser; build_parser(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert not {"numba", "scipy", "matplotlib", "h5py", "PySide6"} & set(loaded.stdout.split())

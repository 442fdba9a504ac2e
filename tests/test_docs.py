"""The tutorial as a user would follow it, and then the other pages' Python examples."""

import re
import shlex
from pathlib import Path

import pytest

import qsr_lab
from qsr_lab.app.cli import main

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(scope="module")
def after_tutorial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for language, text in blocks(ROOT / "docs/tutorial.md"):
            if language == "toml":
                Path(text.splitlines()[0].removeprefix("# ")).write_text(text, encoding="utf-8")
            elif language == "python":
                exec(text, {})
            else:
                for program, *arguments in map(shlex.split, text.splitlines()):
                    assert (program, main(arguments)) == ("qsr", 0)
    return folder


def test_the_tutorial_leaves_the_files_that_it_names(after_tutorial):
    text = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    named = set(re.findall(r"`([\w.]+\.(?:toml|pdf|png|csv))`", text))
    assert len(named) >= 5 and named <= {path.name for path in after_tutorial.iterdir()}


@pytest.mark.parametrize("name", ["bench-file", "readout", "recording", "theory", "counts"])
def test_python_examples_run(after_tutorial, monkeypatch, name):
    monkeypatch.chdir(after_tutorial)
    examples = [text for language, text in blocks(ROOT / f"docs/{name}.md") if language == "python"]
    assert examples
    for text in examples:
        exec(text, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", path.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_every_public_name_exists_and_is_listed():
    listing = (ROOT / "docs/readout.md").read_text(encoding="utf-8")
    for name in qsr_lab.__all__:
        assert getattr(qsr_lab, name) and f"`{name}`" in listing

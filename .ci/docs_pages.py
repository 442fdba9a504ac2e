"""MkDocs hook: makes pages of the README, CONTRIBUTING and the examples, so that each is written once."""

import ast
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
_LINKS = {"](docs/": "](", "](CONTRIBUTING.md": "](contributing.md", "](examples/)": "](examples.md)"}
_MEMBERS = {
    "qsr_lab.Estimate": "as_dict",
    "qsr_lab.Response": "from_scan, from_function, from_image",
    "qsr_lab.devices.protocols": "Rig, Camera, SLM, Shutter, PowerMeter, Stage",
}


def on_files(files, config):
    pages = {"index.md": _read("README.md"), "contributing.md": _read("CONTRIBUTING.md")}
    for name, text in (pages | {"examples.md": _examples()}).items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "api.md":
        markdown += _reference(markdown)
    return re.sub(
        r"\]\(\.\./examples/[^)]*\)", "](examples.md)", markdown.replace("](../README.md", "](index.md")
    )


def _reference(page):
    """The docstring of each name in the page's table, which GitHub could not show."""
    names = [f"qsr_lab.{name}" for name in re.findall(r"`(\w+)`(?:,| \|)", page)]
    entries = [
        f"::: {name}" + (f"\n    options:\n      members: [{_MEMBERS[name]}]" if name in _MEMBERS else "")
        for name in (*names, "qsr_lab.devices.protocols", "qsr_simulators.SimulatedBench")
    ]
    return "\n\n".join(["", "## Reference", *entries])


def _read(name):
    text = (ROOT / name).read_text(encoding="utf-8")
    for in_the_clone, on_the_site in _LINKS.items():
        text = text.replace(in_the_clone, on_the_site)
    return text


def _examples():
    parts = [
        "# Examples",
        "Each runs as it is, on the simulator, and writes its files in the working folder.",
    ]
    for path in sorted((ROOT / "examples").glob("*.py")):
        source = path.read_text(encoding="utf-8")
        module = ast.parse(source)
        title, _, about = ast.get_docstring(module).partition("\n")
        code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
        parts += [f"## {title.rstrip('.')}", about, f"```python\n# examples/{path.name}\n{code}\n```"]
    return "\n\n".join(parts)

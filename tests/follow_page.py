"""Does what a docs page says, in the working folder. The tests run it in an environment of its own."""

import re
import shlex
import sys
from pathlib import Path


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def named_file(text):
    match = re.match(r"# ([\w-]+\.\w+)\n", text)
    return match and match[1]


def runnable_python(page):
    python = [text for language, text in blocks(page) if language == "python"]
    return [text for text in python if not (named_file(text) or text.startswith("# Needs"))]


def follow(page, with_commands):
    from qsr_lab.app.cli import main

    names = {}
    for language, text in blocks(page):
        if text in runnable_python(page):
            exec(compile(text, page.name, "exec"), names)
        elif with_commands and named_file(text):
            Path(named_file(text)).write_text(text, encoding="utf-8")
        elif with_commands and language == "sh":
            for program, *arguments in (shlex.split(line, comments=True) for line in text.splitlines()):
                assert (program, main(arguments)) == ("qsr", 0), arguments


if __name__ == "__main__":
    follow(Path(sys.argv[1]), "--commands" in sys.argv)

"""The code in the README, the manual and the docstrings runs, and prints what they say it does."""

import contextlib
import doctest
import importlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

from cbmframe.cli import main

ROOT = Path(__file__).parent.parent
CONTENTS = ROOT / "docs" / "index.md"  # stands for the README on the site
PAGES = [ROOT / "README.md", *sorted(set((ROOT / "docs").glob("*.md")) - {CONTENTS})]
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "cbmframe").rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$(?:\s*^```text\n(.*?)^```$)?", re.DOTALL | re.MULTILINE)


def matches(expected, printed):
    """Whether the texts agree, but for trailing spaces. A line of "..." stands for any lines."""
    pattern = "".join(
        r"(?:.*\n)*?" if line.strip() == "..." else re.escape(line.rstrip()) + "\n"
        for line in expected.strip("\n").split("\n")
    )
    lines = "".join(line.rstrip() + "\n" for line in printed.strip("\n").split("\n"))
    return re.fullmatch(pattern, lines) is not None


def commands(block):
    lines = block.replace("\\\n", " ").split("\n")
    lines = [line.rpartition(".venv/bin/")[2] for line in lines]  # past the README's install
    return [line for line in lines if line.startswith("cbmframe ")]


def run_command(line):
    """Print what a terminal would show, and return the exit status."""
    if not re.search(r"[|<>&;$*]", re.sub(r"\"[^\"]*\"|'[^']*'", "", line)):
        with contextlib.redirect_stderr(sys.stdout):
            return main(shlex.split(line, comments=True)[1:])
    line = f'"{sys.executable}" -m {line}'  # pipes and redirections need a real shell
    run = subprocess.run(line, shell=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    print(run.stdout.decode().replace(os.linesep, "\n"), end="")
    return run.returncode


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, scratch):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in FENCE.finditer(text):
        language, code, expected = block.groups()
        line = text.count("\n", 0, block.start(2))
        printed, statuses = io.StringIO(), []
        with contextlib.redirect_stdout(printed):
            if language == "python":
                exec(compile("\n" * line + code, str(page), "exec"), names)
            elif language == "sh" and commands(code):
                statuses = [run_command(command) for command in commands(code)]
            else:
                continue
        report = f"{page.name}, line {line}, printed:\n{printed.getvalue()}"
        assert expected is None or matches(expected, printed.getvalue()), report
        assert not any(statuses) or "cbmframe: error:" in (expected or ""), report


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_docstring_examples(module, scratch):
    found = doctest.testmod(importlib.import_module(module), verbose=False)
    assert found.attempted
    assert not found.failed


def links(page):
    """Each local link's file, and the anchor after its #."""
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    for name, anchor in re.findall(r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", prose):
        yield (page.parent / name if name else page), anchor


def anchors(page):
    """The headings, as GitHub spells them in a link."""
    prose = FENCE.sub("", page.read_text(encoding="utf-8"))
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in links(page):
        assert target.exists()
        assert not anchor or anchor in anchors(target), target.name


def test_the_readme_leads_to_every_page():
    assert set(PAGES[1:]) <= {target for target, _ in links(PAGES[0])}


def test_only_a_line_of_dots_is_a_wildcard():
    assert matches("a\n...\nd\n", "a  \nb\nc\nd")
    assert matches("a\n...\n", "a\n")
    assert not matches("a\nd\n", "a\nb\nd")
    assert not matches("a...\n", "abcd")

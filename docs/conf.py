"""The manual as a site: sphinx-build -W docs build/site."""

import inspect
import re
from pathlib import Path
from typing import Any

from cbmframe import __version__
from cbmframe.checks import NamedOptions

project, release = "cbmframe", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme, html_title = "furo", f"cbmframe {release}"
html_show_copyright = html_copy_source = False

myst_heading_anchors = 4  # as GitHub spells them, so that one link serves both
default_role = "literal"
autodoc_default_options = {"members": True, "inherited-members": "BaseException, str"}
autodoc_typehints = "none"  # the docstrings give types in words
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"


def _open_with_the_readme(app: Any, page: str, source: list[str]) -> None:
    """The first page is the README, and its table of pages is the navigation."""
    if page != "index":
        return
    readme = Path(app.srcdir, "../README.md").read_text(encoding="utf-8")
    source[0] = re.sub(r"\]\((?!\w+:|#)", "](path:../", readme).replace("path:../docs/", "")
    for caption, links in re.findall(r"(?m)^\| (.+?) \| (\[.+)", readme.split("## The manual")[1]):
        pages = "\n".join(re.findall(r"\(docs/(\S+)\.md\)", links))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def _true_signature(app: Any, kind: str, name: str, found: Any, *_: Any) -> tuple[str, None] | None:
    """autodoc would show that of __new__, which only checks the options' names."""
    if kind != "class":
        return None
    if not issubclass(found, NamedOptions):  # users do not construct the others
        return "", None
    given = inspect.signature(found.__init__).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given][1:]
    return str(inspect.Signature(bare)), None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _true_signature)
    app.connect("source-read", _open_with_the_readme)

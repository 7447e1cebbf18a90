"""The formats of a summary. Each is a module here, whose `render` escapes every string."""

from importlib import import_module

from cbmframe.report.render.content import Content

FORMATS = ("text", "markdown", "html", "latex")


def render(summary: Content, form: str) -> str:
    """The summary in one of `FORMATS`. Only that format's module is loaded."""
    return import_module(f"{__name__}.{form}").render(summary)

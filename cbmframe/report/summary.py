"""The one report that every result gives, and the words that they all share."""

from dataclasses import dataclass
from importlib import import_module

from cbmframe.errors import counted

FORMATS = ("text", "markdown", "html", "latex")
NOT_EQUAL = "Undecided does not mean equal"


def rows_dropped(count: int) -> str:
    """How many rows were left out."""
    return f"{counted(count, 'row')} dropped as incomplete" if count else "no rows dropped"


@dataclass(frozen=True)
class SummaryTable:
    """Formatted cells. `align` has an "l" or an "r" for each column."""

    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    align: str
    caption: str = ""


@dataclass(frozen=True, repr=False)
class Summary:
    """A report: print it, show it in a notebook, or convert it for a document.

    A result's `summary` makes one. Its parts are plain text, which each format escapes.

    Examples
    --------
    >>> from cbmframe import DirectionalTest
    >>> summary = DirectionalTest("y ~ 1").fit({"y": [2.1, 1.4, 2.8, 1.9]}).summary()
    >>> summary.to_markdown().splitlines()[0]
    '**Constrained Bayesian directional test: y ~ 1**'
    """

    title: str
    facts: tuple[str, ...]
    tables: tuple[SummaryTable, ...]
    verdict: str
    paragraphs: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return render(self, "text")

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """The report as HTML.

        Returns
        -------
        str
            A fragment that takes its colours from the page.
        """
        return render(self, "html")

    def to_markdown(self) -> str:
        """The report as Markdown.

        Returns
        -------
        str
            Paragraphs and pipe tables.
        """
        return render(self, "markdown")

    def to_latex(self) -> str:
        """The report as LaTeX.

        Returns
        -------
        str
            A `table` that needs no package, and uses booktabs if that is loaded.
        """
        return render(self, "latex")


def render(summary: Summary, form: str) -> str:
    """The summary in one of `FORMATS`. Only that format's module is loaded."""
    return import_module(f"cbmframe.report.render.{form}").render(summary)

"""The one report that every result gives, and the words that they all share."""

from dataclasses import dataclass

from cbmframe.errors import counted
from cbmframe.report.render import render
from cbmframe.report.render.content import Content

NOT_EQUAL = "Undecided does not mean equal"


def rows_dropped(count: int) -> str:
    """How many rows were left out."""
    return f"{counted(count, 'row')} dropped as incomplete" if count else "no rows dropped"


@dataclass(frozen=True, repr=False)
class Summary(Content):
    """A report: print it, show it in a notebook, or convert it for a document."""

    def __repr__(self) -> str:
        return render(self, "text")

    def _repr_html_(self) -> str:
        return self.to_html()

    def to_html(self) -> str:
        """The report as an HTML fragment that takes its colours from the page."""
        return render(self, "html")

    def to_markdown(self) -> str:
        """The report as Markdown, with pipe tables."""
        return render(self, "markdown")

    def to_latex(self) -> str:
        """The report as a LaTeX `table`. It needs no package, and uses booktabs if loaded."""
        return render(self, "latex")

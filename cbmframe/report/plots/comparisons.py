"""Choosing and arranging the plots of a fixed-sample fit."""

from typing import TYPE_CHECKING

from cbmframe.comparisons.records import Fit
from cbmframe.errors import OptionError, quoted, suggestion
from cbmframe.report.plots import differences, means, overview
from cbmframe.report.plots.canvas import axes_for, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWINGS = {"means": means, "differences": differences, "overview": overview}
_KINDS = ("auto", *_DRAWINGS)


def plot_comparisons(fit: Fit, ax: "Axes | None" = None, kind: str = "auto") -> "Axes":
    """Draw one kind of plot, and return its axes.

    "auto" is the differences, or the overview if they are too many. In a figure of its own, an
    ANOVA's differences get the means beside them.
    """
    if not isinstance(kind, str) or kind not in _KINDS:
        raise OptionError(f"kind cannot be {quoted(kind)}. {suggestion(kind, _KINDS)}")
    if kind == "auto":
        kind = "differences" if fit.layout.size <= differences.MOST_ROWS else "overview"
        if kind == "differences" and ax is None and fit.is_anova and means.suits(fit):
            return _side_by_side(fit)
    drawing = _DRAWINGS[kind]
    ax = axes_for(ax, drawing.size(fit))
    drawing.draw(fit, ax)
    return ax


def _side_by_side(fit: Fit) -> "Axes":
    widths, heights = zip(means.size(fit), differences.size(fit), strict=True)
    figure = new_figure((sum(widths) - 0.6, max(heights)))
    panels = figure.subplots(1, 2, width_ratios=(2, 3), gridspec_kw={"wspace": 0.06})
    left, right = map(plain, panels)
    if heights[1] > 1.6 * heights[0]:  # many rows of differences would stretch the means
        left.set(box_aspect=heights[0] / 2.6, anchor="N")
    means.draw(fit, left)
    differences.draw(fit, right)
    return right

"""Choosing and arranging the plots of a fixed-sample fit."""

from typing import TYPE_CHECKING, Literal, TypeAlias, get_args

import numpy as np

from cbmframe import checks
from cbmframe.comparisons.records import Fit
from cbmframe.report.plots import differences, means, overview
from cbmframe.report.plots.canvas import axes_for, new_figure, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotKind: TypeAlias = Literal["auto", "means", "differences", "overview"]


def plot_comparisons(fit: Fit, ax: "Axes | None" = None, kind: PlotKind = "auto") -> "Axes":
    """Draw one kind of plot, and return its axes, or the last of its panels.

    "auto" is the differences, or the overview if they are too many. In a figure of its own, an
    ANOVA's differences get the means beside them, and outcomes in unlike units get a panel each.
    """
    if checks.choice("kind", kind, get_args(PlotKind)) == "auto":
        kind = "differences" if fit.layout.size <= differences.MOST_ROWS else "overview"
        if kind == "differences" and ax is None and fit.is_anova and means.suits(fit):
            return _differences(fit, None, with_means=True)
    if kind == "differences":
        return _differences(fit, ax, with_means=False)
    if kind == "means":
        return _means(fit, ax)
    ax = axes_for(ax, overview.SIZE)
    overview.draw(fit, ax)
    return ax


def _means(fit: Fit, ax: "Axes | None") -> "Axes":
    parts = means.panels(fit) if ax is None else [np.arange(fit.layout.analyses)]
    width, height = means.size(fit, parts[0])
    if ax is None:
        figure = new_figure((width * len(parts), height))
        axes = list(map(plain, figure.subplots(1, len(parts), squeeze=False)[0]))
    else:
        axes = [axes_for(ax)]
    for panel, analyses in zip(axes, parts, strict=True):
        means.draw(fit, panel, analyses)
    return axes[-1]


def _differences(fit: Fit, ax: "Axes | None", with_means: bool) -> "Axes":
    if ax is not None:
        differences.draw(fit, [axes_for(ax)], [differences.shown_rows(fit)])
        return ax
    parts = differences.panels(fit)
    widths, heights = zip(*(differences.size(fit, part) for part in parts), strict=True)
    width, height = max(widths), sum(heights) - 1.1 * (len(parts) - 1)
    if with_means and len(parts) == 1:
        (analyses,) = means.panels(fit)
        left_width, left_height = means.size(fit, analyses)
        figure = new_figure((width + left_width - 0.6, max(height, left_height)))
        left, *axes = map(
            plain, figure.subplots(1, 2, width_ratios=(2, 3), gridspec_kw={"wspace": 0.06})
        )
        if height > 1.6 * left_height:  # many rows of differences would stretch the means
            left.set(box_aspect=left_height / 2.6, anchor="N")
        means.draw(fit, left, analyses)
    else:
        grid = new_figure((width, height)).subplots(
            len(parts), squeeze=False, height_ratios=list(map(len, parts))
        )
        axes = list(map(plain, grid[:, 0]))
    differences.draw(fit, axes, parts)
    return axes[-1]

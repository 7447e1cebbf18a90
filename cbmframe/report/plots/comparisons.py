"""Choosing and arranging the plots of a fixed-sample fit."""

from typing import TYPE_CHECKING, Literal, TypeAlias, get_args

import numpy as np

from cbmframe import checks
from cbmframe.arrays import Ints
from cbmframe.comparisons.records import Fit
from cbmframe.report.plots import differences, interaction, means, overview
from cbmframe.report.plots.canvas import Panel, axes_for, new_figure, new_grid, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotKind: TypeAlias = Literal["auto", "means", "interaction", "differences", "overview"]


def plot_comparisons(fit: Fit, ax: "Axes | None" = None, kind: PlotKind = "auto") -> "Axes":
    """Draw one kind of plot, and return its axes, or the last of its panels.

    "auto" is the differences, or the overview if they are too many. In a figure of its own, an
    ANOVA's differences get the means beside them, and outcomes in unlike units get a panel each.
    """
    if checks.choice("kind", kind, get_args(PlotKind)) == "auto":
        kind = "differences" if fit.layout.size <= differences.MOST_ROWS else "overview"
        suits = interaction.suits(fit) if fit.layout.terms else fit.is_anova and means.suits(fit)
        if kind == "differences" and ax is None and suits:
            return plot_differences(fit, None, _beside(fit))
    if kind == "differences":
        return plot_differences(fit, ax)
    if kind == "means":
        return _means(fit, ax)
    if kind == "interaction":
        return _interaction(fit, ax)
    ax = axes_for(ax, overview.SIZE)
    overview.draw(fit, ax)
    return ax


def _means(fit: Fit, ax: "Axes | None") -> "Axes":
    parts = means.panels(fit) if ax is None else [np.arange(fit.layout.analyses)]
    size = means.size(fit, parts[0])
    axes = new_grid([size] * len(parts), len(parts)) if ax is None else [axes_for(ax)]
    for panel, analyses in zip(axes, parts, strict=True):
        means.draw(fit, panel, analyses)
    return axes[-1]


def _interaction(fit: Fit, ax: "Axes | None") -> "Axes":
    pictures = interaction.pictures(fit, together=ax is not None)
    if ax is not None:
        interaction.draw(fit, axes_for(ax), pictures[0])
        return ax
    axes = new_grid([interaction.size(pictures[0])] * len(pictures))
    firsts: dict[int, Axes] = {}
    for place, (picture, own) in enumerate(zip(pictures, axes, strict=True)):
        first = firsts.setdefault(picture.analysis % len(fit.layout.outcomes), own)
        if first is not own:
            own.sharey(first)
        interaction.draw(fit, own, picture, legend=place == len(axes) - 1)
    return axes[-1]


def plot_differences(
    fit: Fit, ax: "Axes | None", beside: Panel | None = None, rows: Ints | None = None
) -> "Axes":
    """Some `rows`, or else as many as fit, with any picture of the means `beside` them."""
    rows = differences.shown_rows(fit) if rows is None else rows
    if ax is not None:
        differences.draw(fit, [axes_for(ax)], [rows])
        return ax
    parts = differences.panels(fit, rows)
    widths, heights = zip(*(differences.size(fit, part) for part in parts), strict=True)
    width, height = max(widths), sum(heights) - 1.1 * (len(parts) - 1)
    ratios = list(map(len, parts))
    if beside and (len(parts) == 1 or fit.layout.terms):
        (left_width, left_height), draw_means = beside
        figure = new_figure((width + left_width - 0.6, max(height, left_height)))
        grid = figure.add_gridspec(
            len(parts), 2, width_ratios=(2, 3), height_ratios=ratios, wspace=0.06
        )
        left = plain(figure.add_subplot(grid[:, 0]))
        if height > 1.6 * left_height:  # many rows of differences would stretch the means
            left.set(box_aspect=left_height / 2.6, anchor="N")
        draw_means(left)
    else:
        figure = new_figure((width, height))
        grid = figure.add_gridspec(len(parts), 1, height_ratios=ratios)
    axes = [plain(figure.add_subplot(grid[row, -1])) for row in range(len(parts))]
    differences.draw(fit, axes, parts)
    return axes[-1]


def _beside(fit: Fit) -> Panel:
    if fit.layout.terms:
        return interaction.panel(fit)
    (analyses,) = means.panels(fit)
    return Panel(means.size(fit, analyses), lambda ax: means.draw(fit, ax, analyses))

"""A factorial's cell means, with a line for each level of another factor."""

import math
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.comparisons.records import Fit
from cbmframe.errors import OptionError
from cbmframe.formula import terms
from cbmframe.reduction.cells import Cells, cells_of
from cbmframe.report.plots import wording
from cbmframe.report.plots.canvas import (
    MOST_LINES,
    MOST_PANELS,
    Panel,
    heading,
    legend_below,
    literal,
    tick_labels,
)
from cbmframe.report.plots.means import legend_names, series_style
from cbmframe.tables.labels import Factor, label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 24


class Picture(NamedTuple):
    """One set of axes. `cells` is shaped (line, point), and `names` are the lines'.

    With no factor `across`, each line is one cell's, along a numeric part.
    """

    analysis: int
    cells: Ints
    names: list[str]
    legend: str
    title: str
    across: Factor | None


def suits(fit: Fit) -> bool:
    """Whether one set of axes can hold a factorial's means, beside its differences."""
    cells = cells_of(fit.layout.group)
    if cells is None or fit.layout.analyses > 1:
        return False
    return _count(cells, _arranged(cells, together=True)[1]) <= MOST_LINES // 2


def _slope(cells: Cells) -> int | None:
    """The numeric part to draw the lines along, if there is one."""
    compared = [term.slope for term in cells.crossing.compared if term.slope is not None]
    return compared[0] if compared else 0 if len(cells.factors) == 1 else None


def _arranged(cells: Cells, together: bool) -> tuple[list[int], list[int], list[int]]:
    """The factors that make the panels, the lines, and the points along each line."""
    places, shape = range(len(cells.factors)), cells.shape
    # A line means most along an ordered factor, and few lines are easier to tell apart.
    across = [
        max(places, key=lambda at: (cells.factors[at].ordered and shape[at] > 2, shape[at], at))
    ]
    across *= _slope(cells) is None
    others = [place for place in places if place not in across]
    return ([], others, across) if together else (others[1:], others[:1], across)


def _count(cells: Cells, places: list[int]) -> int:
    return math.prod(cells.shape[at] for at in places)


def pictures(fit: Fit, together: bool) -> list[Picture]:
    """What to draw. A third factor gets a panel for each level, unless all must go `together`."""
    layout = fit.layout
    if (cells := cells_of(layout.group)) is None:
        raise OptionError(
            "An interaction plot needs a factorial, such as 'y ~ a * b'. Use kind=\"means\"."
        )
    apart, lines, across = _arranged(cells, together)
    sizes = [_count(cells, each) for each in (apart, lines, across)]
    if layout.analyses * sizes[0] > (1 if together else MOST_PANELS) or sizes[1] > MOST_LINES:
        advice = "Leave ax out, for a panel each" if together else "Plot a part of groups()"
        raise OptionError(
            f"The means of {layout.analyses * len(cells.labels):,} cells are too many for this "
            f'interaction plot. {advice}, or use kind="differences".'
        )
    grid = np.arange(len(cells.labels)).reshape(cells.shape).transpose(*apart, *lines, *across)
    legend, found = ", ".join(cells.factors[at].name for at in lines), []
    for analysis in range(layout.analyses):
        for part in grid.reshape(sizes):
            levels = [
                layout.group_names(analysis, cell)[-len(cells.shape) :] for cell in part[:, 0]
            ]
            title = [f"{cells.factors[at].name} {levels[0][at]}" for at in apart]
            if layout.by is not None:
                parts = zip(layout.headings(), layout.analysis_names(analysis), strict=False)
                title[:0] = list(map(" ".join, parts))[: len(terms.apart(layout.by.name))]
            names = [", ".join(each[at] for at in lines) for each in levels]
            along = cells.factors[across[0]] if across else None
            found.append(Picture(analysis, part, names, legend, ", ".join(title), along))
    return found


def panel(fit: Fit) -> Panel:
    """All the means on one set of axes."""
    (picture,) = pictures(fit, together=True)
    return Panel(size(picture), partial(draw, fit, picture=picture))


def size(picture: Picture) -> tuple[float, float]:
    """Inches that give every level room."""
    labels = [] if picture.across is None else list(map(label_text, picture.across.labels))
    pitch = 0.15 + 0.07 * min(max(map(len, labels), default=0), 12)
    width = 1.2 + pitch * min(len(labels), _MOST_TICKS)
    return max(3.8, width), 3.7 + 0.2 * (len(picture.names) // 4)


def draw(fit: Fit, ax: "Axes", picture: Picture, legend: bool = True) -> None:
    """Parallel lines mean no interaction. An empty cell leaves a gap."""
    mean, error = (each[picture.analysis, picture.cells] for each in fit.group_means())
    if picture.across is None:
        x, rise = _along_slope(fit, ax, picture)
        mean, error, pitch = mean + rise, np.where(x == 0, error, np.nan), 0.0
    else:
        x, pitch = _levels(ax, picture.across), 0.4
    handles, count = [], len(picture.names)
    for line, name in enumerate(legend_names(picture.names)):
        shift = min(0.06, pitch / count) * (line - (count - 1) / 2)
        style = series_style(line, joined=True)
        style["markevery"] = None if picture.across else [1]
        handles.append(ax.errorbar(x + shift, mean[line], error[line], **style))
        handles[-1].set_label(name)
    ax.set_ylabel(literal(wording.outcome_name(fit, np.array([picture.analysis])), 30))
    what = "Fitted means" if fit.adjusts_means else "Means"
    what = f"{picture.title}: {what.lower()}" if picture.title else what
    heading(ax, literal(what, 36) + " \u00b1 1 SE")
    if legend:
        columns = 4 if max(map(len, picture.names)) < 8 else 2
        legend_below(ax, handles, columns, literal(picture.legend, 40))


def _along_slope(fit: Fit, ax: "Axes", picture: Picture) -> tuple[Floats, Floats]:
    """Steps of one SD from the mean, and how far each line rises over them."""
    cells = cells_of(fit.layout.group)
    assert cells is not None
    slope = _slope(cells) or 0
    slopes, sd = fit.group_slopes(slope)
    x = np.array([-1.0, 0.0, 1.0]) * sd[picture.analysis]
    name = cells.crossing.slopes[slope].name
    ax.set_xlabel(literal(f"{name} less its mean, to 1 SD each way", 44))
    return x, slopes[picture.analysis, picture.cells] * x


def _levels(ax: "Axes", factor: Factor) -> Floats:
    x, step = np.arange(len(factor.labels), dtype=float), -(-len(factor.labels) // _MOST_TICKS)
    ax.set_xticks(x[::step], tick_labels(list(map(label_text, factor.labels)), 12)[::step])
    ax.set(xlim=(-0.4, len(x) - 0.6), xlabel=literal(factor.name, 40))
    return x

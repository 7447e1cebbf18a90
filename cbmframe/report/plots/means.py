"""Each group's mean with its standard error."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.errors import OptionError
from cbmframe.report import numbers
from cbmframe.report.plots import wording
from cbmframe.report.plots.canvas import (
    guide_style,
    heading,
    ink,
    legend_below,
    literal,
    tick_labels,
)
from cbmframe.tables.labels import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cbmframe.results.comparisons import ComparisonResult

# None is a decision's marker or colour.
_MARKERS = "oDXP*h"
_COLOURS = ("#CC79A7", "#E69F00", "#56B4E9", "#999999", "#8C6D31")
_MOST_TICKS = 50


def suits(result: "ComparisonResult") -> bool:
    """Whether the means share a unit, and are few enough to go beside the differences."""
    layout = result._layout
    return len(layout.outcomes) == 1 and layout.analyses <= len(_MARKERS)


def size(result: "ComparisonResult") -> tuple[float, float]:
    """Inches that give every group room. Refuses a result whose means cannot be drawn."""
    layout = result._layout
    if result._study.moments is None:
        raise OptionError('Ready-made estimates have no group means. Use kind="differences".')
    if layout.analyses > (_MOST_TICKS if layout.group is None else len(_MARKERS)):
        raise OptionError(
            f"The means of {layout.analyses:,} analyses are too many for one plot. "
            'Use kind="overview", or plot a part of groups().'
        )
    labels = _group_labels(result)
    if _upright(labels):
        return max(3.6, 1.4 + 0.6 * len(labels)), 3.3 + 0.5 * (_n_series(result) > 1)
    longest = min(max(map(len, labels)), 22)
    pitch = 0.24 if longest < 22 else 0.65 if len(labels) <= 6 else 0.5
    return 3.9 + 0.075 * longest, max(3.3, 1.2 + pitch * min(len(labels), _MOST_TICKS))


def draw(result: "ComparisonResult", ax: "Axes") -> None:
    """Draw the groups across the page, or down it when their labels need the room."""
    labels, layout = _group_labels(result), result._layout
    upright = _upright(labels)
    count, mean, error = _moments(result)
    if layout.group is None:
        count, mean, error = count.T, mean.T, error.T
    joined = layout.group is not None and layout.group.ordered
    names, handles = _series_names(result), []
    for series, colour in enumerate((ink(), *_COLOURS)[: len(names)]):
        place = np.arange(len(labels)) + 0.1 * (series - (len(names) - 1) / 2)
        x, y = (place, mean[series]) if upright else (mean[series], place)
        look: dict[str, Any] = {"yerr" if upright else "xerr": error[series]}
        look |= {"marker": _MARKERS[series], "color": colour, "linestyle": "-" if joined else ""}
        handles.append(ax.errorbar(x, y, linewidth=1, capsize=3, markersize=5, **look))
        handles[-1].set_label(names[series])
    if layout.group is None:
        (ax.axhline if upright else ax.axvline)(result._family.assumptions.null, **guide_style())
    _label(ax, result, labels, count)
    if len(names) > 1:
        title = None if layout.by is None else literal(layout.by.name, 40)
        legend_below(ax, handles, 3 if max(map(len, names)) < 12 else 2, title)


def _group_labels(result: "ComparisonResult") -> list[str]:
    """The groups; where there are none, each analysis's one mean takes a group's place."""
    layout = result._layout
    if layout.group is None:
        return [layout.describe(row) for row in range(layout.size)]
    return list(map(label_text, layout.group.labels))


def _upright(labels: list[str]) -> bool:
    return len(labels) <= 6 and len(labels) * max(map(len, labels)) <= 30


def _series_names(result: "ComparisonResult") -> list[str]:
    layout = result._layout
    firsts = range(0, _n_series(result) * len(layout.contrasts), len(layout.contrasts))
    names = tick_labels([", ".join(layout.names(row)[:-1]) for row in firsts], 20)
    # matplotlib leaves a label that starts with an underscore out of the legend.
    return [" " * name.startswith("_") + name for name in names]


def _n_series(result: "ComparisonResult") -> int:
    return 1 if result._layout.group is None else result._layout.analyses


def _moments(result: "ComparisonResult") -> tuple[Ints, Floats, Floats]:
    """Counts, means and standard errors, shaped (analysis, group)."""
    moments, cells = result._study.moments, result._study.cells
    assert moments is not None and cells is not None
    count = moments.count.reshape(result._layout.analyses, -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        if cells.adjustment is not None:
            spread = 1 / count + (cells.adjustment.leverage**2).sum(axis=2)
            error = np.sqrt(cells.adjustment.variance[:, None] * spread)
            return count, cells.origin + cells.offset, np.where(count > 0, error, np.nan)
        known = result._family.assumptions.variance == "known" and cells.count.shape == count.shape
        error = np.sqrt((cells if known else moments).variance.reshape(count.shape) / count)
    mean = (moments.origin + moments.offset).reshape(count.shape)
    return count, mean, np.where(count > 0, error, np.nan)


def _label(ax: "Axes", result: "ComparisonResult", labels: list[str], count: Ints) -> None:
    upright, cells = _upright(labels), result._study.cells
    factor = result._layout.group or result._layout.by
    groups, values = (ax.xaxis, ax.yaxis) if upright else (ax.yaxis, ax.xaxis)
    ticks = tick_labels(labels, 22, 3 if len(labels) <= 6 else 2)
    title = "Means" if cells is None or cells.adjustment is None else "Adjusted means"
    title += " \u00b1 1 SE"
    if count.min() == count.max():
        title += f" (n = {numbers.count(count.max())}{' each' * (count.size > 1)})"
    elif len(count) == 1:
        gap = "\n" if upright else " "
        ticks = [f"{tick}{gap}(n={n:,})" for tick, n in zip(ticks, count[0], strict=True)]
    step = -(-len(labels) // _MOST_TICKS)
    groups.set_ticks(np.arange(len(labels))[::step], ticks[::step])
    ends = (-0.5, len(labels) - 0.5)
    ax.set(**{"xlim": ends} if upright else {"ylim": ends[::-1]})
    groups.set_label_text("" if factor is None else literal(factor.name, 30))
    values.set_label_text(literal(wording.outcome_name(result), 30))
    heading(ax, title)

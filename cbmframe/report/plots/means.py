"""Each group's mean with its standard error."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe.arrays import Floats, Ints, Labels
from cbmframe.comparisons.ranking import group_ranking
from cbmframe.comparisons.records import Fit
from cbmframe.errors import OptionError
from cbmframe.means.fitters.superiority import has_mean_ranks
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

# None is a decision's marker or colour.
_MARKERS = "oDXP*h"
_COLOURS = ("#CC79A7", "#E69F00", "#56B4E9", "#999999", "#8C6D31")
_MOST_TICKS = 50
_MOST_PANELS = 4


def suits(fit: Fit) -> bool:
    """Whether the means share a unit, and are few enough to go beside the differences."""
    layout = fit.layout
    return len(layout.outcomes) == 1 and layout.analyses <= len(_MARKERS)


def panels(fit: Fit) -> list[Ints]:
    """The analyses, apart by outcome where those are few, since each has its own units."""
    analyses, outcomes = np.arange(fit.layout.analyses), len(fit.layout.outcomes)
    return [analyses] if outcomes > _MOST_PANELS else list(analyses.reshape(-1, outcomes).T)


def size(fit: Fit, analyses: Ints) -> tuple[float, float]:
    """Inches that give every group room. Refuses a result whose means cannot be drawn."""
    layout = fit.layout
    if fit.sample is None:
        raise OptionError('Ready-made estimates have no group means. Use kind="differences".')
    if len(analyses) > (_MOST_TICKS if layout.group is None else len(_MARKERS)):
        raise OptionError(
            f"The means of {layout.analyses:,} analyses are too many for one plot. "
            'Use kind="overview", or plot a part of groups().'
        )
    labels = _group_labels(fit, analyses)
    width, height = size_for(labels, upright := is_upright(labels))
    return width, height + 0.5 * (upright and len(_series_names(fit, analyses)) > 1)


def draw(fit: Fit, ax: "Axes", analyses: Ints) -> None:
    """Draw the groups across the page, or down it when their labels need the room."""
    labels, layout = _group_labels(fit, analyses), fit.layout
    upright = is_upright(labels)
    count, mean, error = (
        each[analyses] for each in (fit.group_sample().observed.count, *fit.group_means())
    )
    if layout.group is None:
        count, mean, error = count.T, mean.T, error.T
    joined = layout.group is not None and layout.group.ordered
    order = ranked(mean, joined or layout.group is None)
    labels, count, mean, error = (
        [labels[i] for i in order],
        count[:, order],
        mean[:, order],
        error[:, order],
    )
    names = _series_names(fit, analyses)
    handles = draw_bars(ax, mean, error, joined, upright)
    for handle, name in zip(handles, names, strict=True):
        handle.set_label(name)
    key = []
    if len(names) == 1 and (found := group_ranking(fit)) is not None:
        letters, others = (each[analyses[0], order] for each in (found.letters, found.not_compared))
        letters[others != ""] += "?"
        draw_letters(ax, letters, (mean + np.nan_to_num(error))[0], upright)
        if any(others):
            key = ax.plot([], [], " ", label="? could not be compared with some group")
    if layout.group is None:
        hypotheses = fit.hypotheses.take(analyses)
        if hypotheses.are_differences and not np.ptp(hypotheses.null):
            (ax.axhline if upright else ax.axvline)(hypotheses.first_null, **guide_style())
    _label(ax, fit, labels, count, wording.outcome_name(fit, analyses))
    if len(names) > 1:
        title = None if layout.by is None else literal(layout.by.name, 40)
        legend_below(ax, handles, 3 if max(map(len, names)) < 12 else 2, title)
    else:
        legend_below(ax, key)


def ranked(mean: Floats, has_order: bool) -> Ints:
    """The groups from the highest mean down, unless they have an order of their own."""
    if has_order or mean.shape[1] <= 2:
        return np.arange(mean.shape[1])
    return np.argsort(-np.nansum(mean, axis=0), kind="stable")


def draw_bars(ax: "Axes", mean: Floats, error: Floats, joined: bool, upright: bool) -> list[Any]:
    """Means and errors, shaped (series, group), with the series side by side."""
    handles = []
    for series in range(len(mean)):
        place = np.arange(mean.shape[1]) + 0.1 * (series - (len(mean) - 1) / 2)
        x, y = (place, mean[series]) if upright else (mean[series], place)
        look: dict[str, Any] = {"yerr" if upright else "xerr": error[series]}
        handles.append(ax.errorbar(x, y, **look, **series_style(series, joined)))
    return handles


def draw_letters(ax: "Axes", letters: Labels, tops: Floats, upright: bool) -> None:
    """Each group's letters, just beyond its error bar, if every group has room for them."""
    if len(letters) > _MOST_TICKS:
        return
    look: dict[str, Any] = {"ha": "center", "va": "bottom"} if upright else {"va": "center"}
    for place in np.flatnonzero(letters != ""):
        point, offset = (
            ((place, tops[place]), (0, 3)) if upright else ((tops[place], place), (5, 0))
        )
        ax.annotate(letters[place], point, offset, textcoords="offset points", **look)
    room = 0.12 if upright else 0.1 + 0.03 * max(map(len, letters))
    (ax.set_ymargin if upright else ax.set_xmargin)(room)


def series_style(series: int, joined: bool) -> dict[str, Any]:
    """Keywords for `Axes.errorbar`. Markers and colours come round again with dashed lines."""
    turn, place = divmod(series, len(_MARKERS))
    look = {"marker": _MARKERS[place], "color": (ink(), *_COLOURS)[place]}
    line = ("--" if turn else "-") * joined
    return look | {"linestyle": line, "linewidth": 1, "capsize": 3, "markersize": 5}


def legend_names(names: list[str]) -> list[str]:
    """Labels of series, short and literal."""
    # matplotlib leaves a label that starts with an underscore out of the legend.
    return [" " * name.startswith("_") + name for name in tick_labels(names, 20)]


def _group_labels(fit: Fit, analyses: Ints) -> list[str]:
    """The groups; where there are none, each analysis's one mean takes a group's place."""
    layout = fit.layout
    if layout.group is None:
        return [layout.describe(row) for row in analyses]
    return list(map(label_text, layout.group.labels))


def is_upright(labels: list[str], narrowest: int = 6) -> bool:
    """Whether the labels fit across the page. Each takes `narrowest` characters, as "(n=12)"."""
    return len(labels) * max(narrowest, *map(len, labels)) <= 36


def size_for(labels: list[str], upright: bool) -> tuple[float, float]:
    """Inches that give every label room."""
    if upright:
        return max(3.8, 1.4 + 0.6 * min(len(labels), 6)), 3.4
    longest = min(max(map(len, labels)), 22)
    pitch = 0.24 if longest < 22 else 0.65 if len(labels) <= 6 else 0.5
    return 3.9 + 0.075 * longest, max(3.4, 1.2 + pitch * min(len(labels), _MOST_TICKS))


def label_axes(ax: "Axes", ticks: list[str], upright: bool, factor: str, outcome: str) -> None:
    groups, values = (ax.xaxis, ax.yaxis) if upright else (ax.yaxis, ax.xaxis)
    step, ends = -(-len(ticks) // _MOST_TICKS), (-0.5, len(ticks) - 0.5)
    groups.set_ticks(np.arange(len(ticks))[::step], ticks[::step])
    ax.set(**{"xlim": ends} if upright else {"ylim": ends[::-1]})
    groups.set_label_text(literal(factor, 30))
    values.set_label_text(literal(outcome, 30))


def _series_names(fit: Fit, analyses: Ints) -> list[str]:
    if fit.layout.group is None:
        return [""]
    return legend_names([", ".join(fit.layout.analysis_names(each)) for each in analyses])


def _label(ax: "Axes", fit: Fit, labels: list[str], count: Floats, outcome: str) -> None:
    upright = is_upright(labels)
    factor = fit.layout.group or fit.layout.by
    ticks = tick_labels(labels, 22, 3 if len(labels) <= 6 else 2)
    title = "Adjusted means" if fit.adjusts_means else "Means"
    title = ("Mean ranks, from 0 to 1," if has_mean_ranks(fit.fitted) else title) + " \u00b1 1 SE"
    has_sizes = fit.group_sample().sums is None  # rows of totals say nothing of size
    if has_sizes and count.min() == count.max():
        title += f" (n = {numbers.count(count.max())}{' each' * (count.size > 1)})"
    elif has_sizes and len(count) == 1:
        gap = "\n" if upright else " "
        ticks = [
            f"{tick}{gap}(n={numbers.count(n)})" for tick, n in zip(ticks, count[0], strict=True)
        ]
    label_axes(ax, ticks, upright, "" if factor is None else factor.name, outcome)
    heading(ax, title)

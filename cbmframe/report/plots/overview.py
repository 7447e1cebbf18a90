"""Thousands of comparisons at once: a funnel plot of estimates against their standard errors.

Unlike a volcano plot, it sets "equal" (precise and near the null) apart from "undecided".
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.comparisons.records import Fit
from cbmframe.means.estimates import Hypotheses
from cbmframe.means.policy import DECISIONS, HIGHER, LOWER, UNDECIDED
from cbmframe.report import numbers
from cbmframe.report.plots import wording
from cbmframe.report.plots.canvas import (
    guide_style,
    heading,
    legend_below,
    literal,
    point_style,
    ratio_axis,
    tick_labels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SIZE = 6.8, 5.0  # inches
_NAMED = 3  # in each direction
_MOST_VECTOR_POINTS = 2_000


def draw(fit: Fit, ax: "Axes") -> None:
    """Draw a point for each comparison, and name the strongest claims."""
    family = fit.family
    rows = np.flatnonzero(family.computable)
    x, y = family.estimates.estimate[rows], _height(ax, family.estimates.se[rows], rows)
    hypotheses, name = fit.hypotheses, wording.estimate_name(fit, rows)
    if not hypotheses.is_uniform:
        x, name, hypotheses = family.statistic[rows], "Standard errors from the null", Hypotheses()
    elif wording.are_ratios(fit, rows):
        ratio_axis(ax)
    _widen_the_centre(ax, x, hypotheses.first_null)
    handles = _points(ax, x, y, fit.decision[rows])
    ax.axvline(hypotheses.first_null, **guide_style() | {"zorder": 3})
    if hypotheses.has_margin:
        style = guide_style(dashed=True) | {"zorder": 3}
        handles += [ax.axvline(float(end), **style) for end in (hypotheses.low, hypotheses.high)][
            :1
        ]
    ax.invert_yaxis()
    ax.margins(x=0.12)
    _name_strongest(ax, fit, rows, x, y)
    ax.set_xlabel(literal(name + wording.shared_contrast(fit), 70))
    by = "" if fit.layout.by is None else f" by {fit.layout.by.name}"
    title = numbers.counted(fit.layout.size, "comparison") + by + wording.uncomputed(fit)
    heading(ax, literal(title, 70))
    legend_below(ax, handles, 3 if len(handles) > 4 else 4)


def _height(ax: "Axes", se: Floats, rows: Ints) -> Any:
    """The standard errors, unless they are so alike that the points would form one line."""
    if se.max() < 1.2 * se.min():
        ax.set_ylabel("Row of the table")
        ax.locator_params(axis="y", integer=True)
        return rows
    ax.set_ylabel("Standard error")
    if se.max() > 20 * se.min():
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
    return se


def _widen_the_centre(ax: "Axes", x: Floats, null: float) -> None:
    """A few huge estimates must not squeeze the rest into a line."""
    typical = float(np.quantile(np.abs(x), 0.75))
    if null == 0 and 0 < typical < np.abs(x).max() / 100:
        ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(typical)), linscale=2)


def _points(ax: "Axes", x: Floats, y: Floats, decision: Ints) -> list[Any]:
    """The rarer a decision, the larger its marks and the nearer the front."""
    from matplotlib.lines import Line2D

    counts = np.bincount(decision, minlength=len(DECISIONS))
    for code in np.argsort(-counts)[: np.count_nonzero(counts)]:
        chosen, crowd = decision == code, max(counts[code] / 50, 1)
        style = point_style(DECISIONS[code])
        if code == UNDECIDED and crowd > 10:
            style["color"] = "#BBBBBB"  # a crowd hides shapes, so it must be paler than "equal"
        ax.plot(
            x[chosen],
            y[chosen],
            markersize=max(6 * crowd**-0.2, 1.2),
            markeredgewidth=0.5 if code == UNDECIDED else 0,
            alpha=max(crowd**-0.12, 0.3),
            rasterized=len(x) > _MOST_VECTOR_POINTS,
            label=DECISIONS[code],
            **style,
        )
    return [
        Line2D([], [], label=f"{name} ({count:,})", **point_style(name))
        for name, count in zip(DECISIONS, counts, strict=True)
    ]


def _name_strongest(ax: "Axes", fit: Fit, rows: Ints, x: Floats, y: Floats) -> None:
    """Name the claims with the largest statistics, skipping any that would cover another."""
    layout, t = fit.layout, fit.family.statistic[rows]
    ax.autoscale_view()
    to_axes = ax.transScale + ax.transLimits
    for code, side in ((LOWER, -1), (HIGHER, 1)):
        claims = np.flatnonzero(fit.decision[rows] == code)
        heights: list[float] = []
        strongest = claims[np.argsort(-side * t[claims])[:_NAMED]]
        names = [wording.distinguishing(fit, layout.names(row)) for row in rows[strongest]]
        for point, name in zip(strongest, tick_labels(names, 22), strict=True):
            height = to_axes.transform((x[point], y[point]))[1]
            if all(abs(height - other) > 0.04 * (1 + name.count("\n")) for other in heights):
                heights.append(height)
                ax.annotate(
                    name,
                    (x[point], y[point]),
                    (10 * side, 0),
                    textcoords="offset points",
                    ha="left" if side > 0 else "right",
                    va="center",
                    fontsize="x-small",
                    arrowprops={"arrowstyle": "-", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 1},
                )

"""Each comparison on a row of its own: its estimate and interval over its decision regions."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.comparisons.records import Fit
from cbmframe.means.laws.event_chances import has_zones
from cbmframe.means.policy import DECISIONS, HYPOTHESES, UNDECIDED
from cbmframe.report import findings
from cbmframe.report.characters import shortened
from cbmframe.report.plots import wording
from cbmframe.report.plots.canvas import (
    STYLES,
    guide_style,
    heading,
    ink,
    legend_below,
    literal,
    point_style,
    ratio_axis,
    tick_labels,
)
from cbmframe.tables.labels import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS = 66  # all pairs of twelve groups
_BAND = 0.62
_LINE = 32
_GLUE = "\u2007"  # a space that wrapping will not break at, so that lines break at "vs"
# Beyond these ratios of standard errors, one scale would cramp some rows, or shrink them to a dot.
_UNLIKE_OUTCOMES, _UNLIKE_SCALES = 3, 25
_MOST_PANELS = 8
_NARROWEST_ZONE = 0.004  # of the axis


@dataclass(frozen=True)
class _Rows:
    """The computable rows on the plot's own scale.

    `cuts` and `pieces` are as in a Partition, for the rows that are `zoned`.
    """

    y: Ints
    decision: Ints
    estimate: Floats
    ends: Floats
    zoned: Bools
    cuts: Floats
    pieces: Ints
    margins: Floats
    null: float
    standardised: bool
    logarithmic: bool


def panels(fit: Fit, shown: Ints) -> list[Ints]:
    """The rows to show, apart by outcome or by analysis where one axis would not suit them."""
    _, outcomes, contrasts = fit.layout.shape
    if not fit.from_rows:
        return [shown]
    if len(np.unique(units := wording.slope_names(fit, shown))) > 1:
        unit = np.unique(units, return_inverse=True)[1] * outcomes + shown // contrasts % outcomes
        if len(np.unique(unit)) <= _MOST_PANELS:
            return [shown[unit == each] for each in np.unique(unit)]
    for key, limit in (
        (shown // contrasts % outcomes, _UNLIKE_OUTCOMES),
        (shown // contrasts, _UNLIKE_SCALES),
    ):
        parts = [shown[key == each] for each in np.unique(key)]
        helps = len(parts) <= _MOST_PANELS and _are_unlike(fit, shown, limit)
        if helps and not any(_are_unlike(fit, part, _UNLIKE_SCALES) for part in parts):
            return parts
    return [shown]


def _are_unlike(fit: Fit, rows: Ints, limit: float) -> bool:
    rows = rows[fit.family.computable[rows]]
    if not len(rows) or not np.ptp(rows // fit.layout.shape[2]):
        return False
    hypotheses, se = fit.hypotheses.take(rows), fit.family.estimates.se[rows]
    if len(np.unique(hypotheses.scale)) > 1 or np.ptp(hypotheses.null) > 0:
        return True
    return bool(hypotheses.are_differences and se.max() > limit * se.min())


def size(fit: Fit, shown: Ints) -> tuple[float, float]:
    """Inches that give every row and label room."""
    labels = _labels(fit, shown)
    lines = [label.split("\n") for label in labels]
    longest = max(len(line) for label in lines for line in label)
    pitch = max(0.5 if len(labels) <= 6 else 0.26, 0.17 * max(map(len, lines)) + 0.08)
    return 5.2 + 0.075 * longest, 1.9 + pitch * len(labels)


def draw(fit: Fit, axes: Sequence["Axes"], parts: Sequence[Ints]) -> None:
    """Draw each part's rows on its axes, from the top down, in the order of the table."""
    handles: dict[str, Any] = {}
    for ax, shown in zip(axes, parts, strict=True):
        handles |= {handle.get_label(): handle for handle in _draw_part(fit, ax, shown)}
    count = sum(map(len, parts))
    interval = findings.interval_name(fit.interval_level).lower()
    title = f"Estimate and {interval}" if count == 1 else f"Estimates and {interval}s"
    if count < fit.layout.size:
        strongest = np.array_equal(np.sort(np.concatenate(parts)), shown_rows(fit))
        title += f": {'the ' * strongest}{count}{' strongest' * strongest} of {fit.layout.size:,}"
    heading(axes[0], title)
    zones = "Zones: the decision for an estimate that falls there"
    legend_below(axes[-1], list(handles.values()), 5, zones if handles.keys() & DECISIONS else None)


def _draw_part(fit: Fit, ax: "Axes", shown: Ints) -> list[Any]:
    """Return the entries for the legend."""
    if not fit.family.computable[shown].any():
        ax.set(ylim=(len(shown) - 0.5, -0.5), xticks=[])
        _label(ax, fit, shown, standardised=False)
        return []
    rows = _measure(fit, shown)
    limits = _limits(rows)
    if rows.logarithmic:
        ratio_axis(ax)
    handles = _regions(ax, rows, limits)
    ax.axvline(rows.null, **guide_style())
    handles += _margins(ax, rows, limits)
    ax.hlines(rows.y, *np.clip(rows.ends, *limits), color=ink(), linewidth=1.4, zorder=3)
    for code in np.unique(rows.decision):
        chosen, name = rows.decision == code, DECISIONS[code]
        style = point_style(name)
        style.update(markeredgecolor=ink(), markersize=7.5, zorder=4)
        if code == UNDECIDED:
            style["markerfacecolor"] = ax.get_facecolor()
        ax.plot(rows.estimate[chosen], rows.y[chosen], label=name, **style)
    ax.set(xlim=limits, ylim=(len(shown) - 0.5, -0.5))
    _label(ax, fit, shown, rows.standardised)
    return handles


def shown_rows(fit: Fit) -> Ints:
    """Every row, or else those with the largest statistics."""
    strength = np.nan_to_num(np.abs(fit.family.statistic), nan=-1.0)
    return np.sort(np.argsort(-strength, kind="stable")[:MOST_ROWS])


def _measure(fit: Fit, shown: Ints) -> _Rows:
    family = fit.family
    y = np.flatnonzero(family.computable[shown])
    rows = shown[y]
    hypotheses, se = fit.hypotheses.take(rows), family.estimates.se[rows]
    zones, standardised = fit.zones(rows), _are_unlike(fit, rows, _UNLIKE_SCALES)
    origin, unit = (hypotheses.null, se) if standardised else (0.0, np.ones(len(se)))
    margins = np.array([hypotheses.low + 0 * se, hypotheses.high + 0 * se])
    with np.errstate(over="ignore"):
        estimate, ends, cuts, margins = (
            (each - origin) / unit
            for each in (family.estimates.estimate[rows], fit.intervals(rows), zones.cuts, margins)
        )
    null = 0.0 if standardised else hypotheses.first_null
    logarithmic = not standardised and wording.are_ratios(fit, rows)
    zoned = has_zones(family, rows) & (not fit.is_adjusted)
    return _Rows(
        y,
        fit.decision[rows],
        estimate,
        ends,
        zoned,
        cuts,
        zones.decisions,
        margins,
        null,
        standardised,
        logarithmic,
    )


def _limits(rows: _Rows) -> tuple[float, float]:
    """A range with the null, every interval, and the margins unless they are far outside."""
    marks = np.concatenate([[rows.null], rows.estimate, rows.ends.ravel()])
    marks = marks[np.abs(marks) < 1e300]
    margins = rows.margins[~np.isnan(rows.margins)]
    if rows.standardised:
        margins = margins[np.abs(margins) < 2 * np.ptp(marks)]
    marks = np.append(marks, margins)
    if rows.logarithmic:
        marks = np.log(marks[marks > 1e-12])
    pad = 0.1 * np.ptp(marks) or 1.0
    low, high = marks.min() - pad, marks.max() + pad
    return (np.exp(low), np.exp(high)) if rows.logarithmic else (low, high)


def _regions(ax: "Axes", rows: _Rows, limits: tuple[float, float]) -> list[Any]:
    """Shade each row's regions, and return legend entries for those that can be seen."""
    from matplotlib.collections import PatchCollection
    from matplotlib.patches import Patch, Rectangle

    boxes: dict[int, list[Rectangle]] = {code: [] for code in range(len(DECISIONS))}
    for row in np.flatnonzero(rows.zoned):
        edges = np.clip([-np.inf, *rows.cuts[:, row], np.inf], *limits)
        for code, low, high in _merged(edges, rows.pieces[:, row]):
            boxes[code].append(Rectangle((low, rows.y[row] - _BAND / 2), high - low, _BAND))
    handles = []
    for code, name in enumerate(DECISIONS):
        if boxes[code]:
            look = _shading(name)
            ax.add_collection(PatchCollection(boxes[code], zorder=1, gid=name, **look))
            if max(box.get_width() for box in boxes[code]) > _NARROWEST_ZONE * np.ptp(limits):
                handles.append(Patch(label=name, **look))
    return handles


def _merged(edges: Floats, pieces: Ints) -> list[tuple[int, float, float]]:
    """The stretches of one decision, without the empty ones."""
    stretches: list[tuple[int, float, float]] = []
    for code, low, high in zip(pieces, edges[:-1], edges[1:], strict=True):
        if low < high:
            if stretches and stretches[-1][0] == code:
                low = stretches.pop()[1]
            stretches.append((int(code), low, high))
    return stretches


def _shading(decision: str) -> dict[str, Any]:
    style = STYLES[decision]
    tint = 0.13 if decision in HYPOTHESES else 0.07
    return {
        "facecolor": (style.color, tint),
        "edgecolor": (style.color, 0.4),
        "hatch": style.hatch,
        "linewidth": 0.5,
    }


def _margins(ax: "Axes", rows: _Rows, limits: tuple[float, float]) -> list[Any]:
    style = guide_style(dashed=True)
    if not ((limits[0] < rows.margins) & (rows.margins < limits[1])).any():
        return []
    if (rows.margins == rows.margins[:, :1]).all():
        return [ax.axvline(side[0], **style) for side in rows.margins][:1]
    return [ax.vlines(side, rows.y - 0.5, rows.y + 0.5, **style) for side in rows.margins][:1]


def _has_one_term(fit: Fit) -> bool:
    """Whether a model's one factor can name the axis, and not each row."""
    layout = fit.layout
    return len(layout.terms) == len(layout.factors) == 1 and not wording.shared_contrast(fit)


def _labels(fit: Fit, shown: Ints) -> list[str]:
    layout = fit.layout
    parts = [layout.names(row) for row in shown]
    if layout.group is not None and layout.contrasts.in_pairs:
        # Shortened one by one, each group reads the same in every row that it is in.
        groups = shortened(list(map(label_text, layout.group.labels)), _LINE)
        groups = [each.replace(" ", _GLUE) for each in groups]
        pairs = layout.contrasts.groups[shown % len(layout.contrasts)]
        contrasts = [f"{groups[group]} vs {groups[reference]}" for reference, group in pairs]
        parts = [(*each[:-1], name) for each, name in zip(parts, contrasts, strict=True)]
    if _has_one_term(fit):
        parts = [(*each[:-2], each[-1]) for each in parts]
    labels = tick_labels([wording.distinguishing(fit, each) for each in parts], _LINE + 3, 3)
    return [label.replace(_GLUE, " ") for label in labels]


def _label(ax: "Axes", fit: Fit, shown: Ints, standardised: bool) -> None:
    layout, positions = fit.layout, np.arange(len(shown))
    ax.set_yticks(positions, _labels(fit, shown))
    ax.tick_params(axis="y", length=0)
    if layout.by is not None or (layout.group is not None and not wording.shared_contrast(fit)):
        headings = wording.distinguishing(fit, layout.headings()[: -2 if layout.terms else None])
        if _has_one_term(fit):
            headings = ", ".join([*layout.headings()[:-2], layout.terms[0].name])
        ax.set_ylabel(literal(headings, max(20, 4 * len(shown))))
    name = wording.estimate_name(fit, shown) + wording.shared_contrast(fit)
    ax.set_xlabel(literal(name + ", in standard errors from the null" * standardised, 52))
    for y, row in zip(positions, shown, strict=True):
        word = DECISIONS[fit.decision[row]]
        ax.annotate(
            word if fit.family.computable[row] else "not computable",
            (1, y),
            (5, 0),
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            va="center",
            fontweight="bold" if word in HYPOTHESES else "normal",
        )

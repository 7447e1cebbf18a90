"""Each comparison on a row of its own: its estimate and interval over its decision regions."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.comparisons.records import Fit
from cbmframe.means.policy import DECISIONS, HYPOTHESES, UNDECIDED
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
    tick_labels,
)
from cbmframe.tables.labels import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_ROWS = 66  # all pairs of twelve groups
_BAND = 0.62
_LINE = 32
_GLUE = "\u2007"  # a space that wrapping will not break at, so that lines break at "vs"
# Beyond this ratio of standard errors, one scale would shrink some rows to a dot.
_UNLIKE_SCALES = 25


@dataclass(frozen=True)
class _Rows:
    """The computable rows on the plot's own scale. `cuts` and `pieces` are as in a Partition."""

    y: Ints
    decision: Ints
    estimate: Floats
    ends: Floats
    cuts: Floats
    pieces: Ints
    margins: Floats
    null: float
    standardised: bool


def size(fit: Fit) -> tuple[float, float]:
    """Inches that give every row and label room."""
    labels = _labels(fit, _shown(fit))
    lines = [label.split("\n") for label in labels]
    longest = max(len(line) for label in lines for line in label)
    pitch = max(0.5 if len(labels) <= 6 else 0.26, 0.17 * max(map(len, lines)) + 0.08)
    return 5.2 + 0.075 * longest, 1.9 + pitch * len(labels)


def draw(fit: Fit, ax: "Axes") -> None:
    """Draw the rows from the top down, in the order of the table."""
    shown = _shown(fit)
    rows = _measure(fit, shown)
    limits = _limits(rows)
    handles = _regions(ax, rows, limits)
    ax.axvline(rows.null, **guide_style())
    handles += _margins(ax, rows)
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
    legend_below(ax, handles, 5, "Zones: the decision for an estimate that falls there")


def _shown(fit: Fit) -> Ints:
    """Every row, or else those with the largest statistics."""
    strength = np.nan_to_num(np.abs(fit.family.statistic), nan=-1.0)
    return np.sort(np.argsort(-strength, kind="stable")[:MOST_ROWS])


def _measure(fit: Fit, shown: Ints) -> _Rows:
    family = fit.family
    y = np.flatnonzero(family.computable[shown])
    rows = shown[y]
    pieces, se = fit.zones(rows), family.estimates.se[rows]
    null, least = family.hypotheses.first_null, family.hypotheses.min_effect
    standardised = fit.layout.analyses > 1 and bool(se.max() > _UNLIKE_SCALES * se.min())
    origin, unit = (null, se) if standardised else (0.0, np.ones(len(se)))
    margins = np.empty((0, 1)) if least is None else null + np.array([[-least], [least]])
    with np.errstate(over="ignore"):
        marks = (family.estimates.estimate[rows], fit.intervals(rows))
        estimate, ends, cuts, margins = (
            (each - origin) / unit for each in (*marks, pieces.cuts, margins)
        )
    decision, centre = fit.decision[rows], null - origin
    return _Rows(y, decision, estimate, ends, cuts, pieces.decisions, margins, centre, standardised)


def _limits(rows: _Rows) -> tuple[float, float]:
    """A range with the null, every interval, and the margins unless they are far outside."""
    marks = np.concatenate([[rows.null], rows.estimate, rows.ends.ravel()])
    marks = marks[np.abs(marks) < 1e300]
    margins = rows.margins.ravel()
    if rows.standardised:
        margins = margins[np.abs(margins) < 2 * np.ptp(marks)]
    marks = np.append(marks, margins)
    pad = 0.1 * np.ptp(marks) or 1.0
    return marks.min() - pad, marks.max() + pad


def _regions(ax: "Axes", rows: _Rows, limits: tuple[float, float]) -> list[Any]:
    """Shade each row's regions, and return their legend entries."""
    from matplotlib.collections import PatchCollection
    from matplotlib.patches import Patch, Rectangle

    boxes: dict[int, list[Any]] = {code: [] for code in range(len(DECISIONS))}
    for y, cuts, pieces in zip(rows.y, rows.cuts.T, rows.pieces.T, strict=True):
        edges = np.clip([-np.inf, *cuts, np.inf], *limits)
        for code, low, high in _merged(edges, pieces):
            boxes[code].append(Rectangle((low, y - _BAND / 2), high - low, _BAND))
    handles = []
    for code, name in enumerate(DECISIONS):
        if boxes[code]:
            look = _shading(name)
            ax.add_collection(PatchCollection(boxes[code], zorder=1, gid=name, **look))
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


def _margins(ax: "Axes", rows: _Rows) -> list[Any]:
    style = guide_style(dashed=True)
    if rows.standardised:
        return [ax.vlines(side, rows.y - 0.5, rows.y + 0.5, **style) for side in rows.margins][:1]
    return [ax.axvline(side[0], **style) for side in rows.margins][:1]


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
    labels = tick_labels([wording.distinguishing(fit, each) for each in parts], _LINE + 3, 3)
    return [label.replace(_GLUE, " ") for label in labels]


def _label(ax: "Axes", fit: Fit, shown: Ints, standardised: bool) -> None:
    layout, positions = fit.layout, np.arange(len(shown))
    ax.set_yticks(positions, _labels(fit, shown))
    ax.tick_params(axis="y", length=0)
    if layout.by is not None or (layout.group is not None and not wording.shared_contrast(fit)):
        headings = wording.distinguishing(fit, layout.headings())
        ax.set_ylabel(literal(headings, max(20, 4 * len(shown))))
    name = wording.estimate_name(fit) + wording.shared_contrast(fit)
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
    title = "Estimate and interval" if len(shown) == 1 else "Estimates and intervals"
    if len(shown) < layout.size:
        title += f": the {len(shown)} strongest of {layout.size:,}"
    heading(ax, title)

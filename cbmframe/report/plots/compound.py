"""Residuals by class and category, as a grid of triangles."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.comparisons.compound import CompoundRecord
from cbmframe.counts.analysis import CompoundFindings
from cbmframe.reduction.counts import CountTable
from cbmframe.report import numbers
from cbmframe.report.plots.canvas import STYLES, axes_for, literal, tick_labels
from cbmframe.tables.labels import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CLASSES, _MOST_CATEGORIES = 25, 20
_MOST_WRITTEN = 10
_NOTABLE, _FULL_SIZE = 2.0, 4.0


def plot_residuals(record: CompoundRecord, ax: "Axes | None") -> "Axes":
    """A triangle points up for an excess and down for a shortfall, and its size is the residual."""
    table, found = record.table, record.findings
    classes = found.strongest_classes(_MOST_CLASSES)
    categories = _categories(table, found, classes)
    row = _places(classes, len(found.adjusted))[found.model.design.owners]
    column = _places(categories, len(table.categories.labels))[table.category]
    shown = (row >= 0) & (column >= 0)
    single = len(found.adjusted) == 1
    height = 4.0 if single else 2.2 + max(0.28 * len(classes), 1.0)
    ax = axes_for(ax, (max(6.4, 2.4 + 0.36 * len(categories)), height))
    ax.set_xlim(-0.5, len(categories) - 0.5)
    _label_categories(ax, table, categories)
    x, residuals = column[shown], found.standardized[shown]
    if single:
        _draw_stems(ax, x, residuals)
    else:
        _label_classes(ax, table, found, classes)
        _draw_grid(ax, x, row[shown], residuals, (len(categories), len(classes)))
    pvalue = numbers.level(found.pvalue, found.alpha)
    ax.set_title(f"Standardized residuals (p-value {pvalue})", fontsize="medium", pad=22)
    _legend(ax)
    return ax


def _categories(table: CountTable, found: CompoundFindings, classes: Ints) -> Ints:
    """The categories of these classes, or the ones among them that depart most."""
    own = np.isin(found.model.design.owners, classes)
    strength = np.full(len(table.categories.labels), -1.0)
    np.maximum.at(strength, table.category[own], found.surprise[own])
    strongest = np.argsort(-strength, kind="stable")[:_MOST_CATEGORIES]
    return np.sort(strongest[strength[strongest] >= 0])


def _places(chosen: Ints, size: int) -> Ints:
    places = np.full(size, -1)
    places[chosen] = np.arange(len(chosen))
    return places


def _axis_name(name: str, shown: int, every: int) -> str:
    part = "" if shown == every else f" (the {shown} of {numbers.count(every)} that depart most)"
    return literal(name + part, 70)


def _label_classes(ax: "Axes", table: CountTable, found: CompoundFindings, classes: Ints) -> None:
    assert table.classes is not None
    labels = tick_labels([table.class_label(owner) for owner in classes], lines=1)
    rejected = found.rejected[classes]
    marked = [f"* {text}" if fails else text for text, fails in zip(labels, rejected, strict=True)]
    ax.set_yticks(range(len(classes)), marked)
    ax.set_ylim(len(classes) - 0.5, -0.5)
    name = _axis_name(table.classes.name, len(classes), len(found.adjusted))
    ax.set_ylabel(name + ("\n* rejected by itself" if rejected.any() else ""))
    for row in range(1, len(classes), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.5", alpha=0.08, linewidth=0)


def _label_categories(ax: "Axes", table: CountTable, categories: Ints) -> None:
    factor = table.categories
    labels = tick_labels([label_text(label) for label in factor.labels[categories]], 16, 1)
    room = ax.get_window_extent().width * 72 / ax.figure.dpi / len(labels)
    crowded = 6.5 * max(map(len, labels)) > room
    ax.set_xticks(range(len(labels)), labels, rotation=90 if crowded else 0)
    ax.set_xlabel(_axis_name(factor.name, len(labels), len(factor.labels)))


def _draw_stems(ax: "Axes", x: Ints, residuals: Floats) -> None:
    """One class leaves the vertical axis free for the residuals themselves."""
    ax.axhspan(-_NOTABLE, _NOTABLE, color="0.5", alpha=0.08, linewidth=0)
    ax.axhline(0, color="0.5", linewidth=0.8)
    stems = np.column_stack([np.zeros(len(x)), residuals])
    ax.plot(np.array([x, x]), stems.T, color="0.7", linewidth=0.8, zorder=0.5)
    _triangles(ax, x, residuals, residuals, np.full(len(x), 70.0))
    ax.set_ylabel("standardized residual")


def _draw_grid(ax: "Axes", x: Ints, y: Ints, residuals: Floats, grid: tuple[int, int]) -> None:
    box = ax.get_window_extent()
    width, height = np.array([box.width, box.height]) * 72 / ax.figure.dpi / grid
    side = min(0.75 * width, 0.75 * height, 26)
    written = grid[0] <= _MOST_WRITTEN and width > side + 30 and height > 9
    centres = x - (13 / width if written else 0)
    areas = side**2 * np.clip(np.abs(residuals) / _FULL_SIZE, 0.02, 1)
    _triangles(ax, centres, y, residuals, areas)
    if written:
        beside: Any = {"xytext": (side / 2 + 3, 0), "textcoords": "offset points", "va": "center"}
        for centre, row, residual in zip(centres, y, residuals, strict=True):
            text = numbers.fixed(residual, 1) if abs(residual) < 100 else numbers.number(residual)
            ax.annotate(text, (centre, row), fontsize="small", **beside)


def _triangles(ax: "Axes", x: np.ndarray, y: np.ndarray, residuals: Floats, areas: Floats) -> None:
    for style, sign in ((STYLES["higher"], residuals > 0), (STYLES["lower"], residuals < 0)):
        for notable, face in ((True, style.color), (False, "none")):
            own = sign & ((np.abs(residuals) >= _NOTABLE) == notable)
            look: Any = {"marker": style.marker, "facecolors": face, "edgecolors": style.color}
            ax.scatter(x[own], y[own], areas[own], **look)
    ax.scatter(x[residuals == 0], y[residuals == 0], 4, marker="o", color="0.5")


def _legend(ax: "Axes") -> None:
    from matplotlib.lines import Line2D

    keys = (
        (STYLES["higher"].marker, STYLES["higher"].color, "none", "more than expected"),
        (STYLES["lower"].marker, STYLES["lower"].color, "none", "fewer than expected"),
        ("^", "0.35", "0.35", f"filled: beyond {_NOTABLE:g}"),
    )
    handles = [
        Line2D([], [], marker=marker, color=edge, markerfacecolor=face, linestyle="", label=label)
        for marker, edge, face, label in keys
    ]
    ax.legend(
        handles=handles,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=3,
        frameon=False,
        fontsize="small",
        columnspacing=0.8,
        handletextpad=0.1,
        borderaxespad=0.1,
    )

"""Residuals by class and category as a grid of triangles, and counts against their expectations."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.comparisons.compound import CompoundRecord
from cbmframe.counts.analysis import CompoundFindings
from cbmframe.reduction.counts import CountTable
from cbmframe.report import numbers
from cbmframe.report.plots.canvas import (
    STYLES,
    Style,
    axes_for,
    guide_style,
    ink,
    literal,
    tick_labels,
)
from cbmframe.tables.labels import label_text

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_CLASSES, _MOST_CATEGORIES = 25, 20
_MOST_WRITTEN, _MOST_BARS, _MOST_NAMED = 10, 40, 5
_NOTABLE, _FULL_SIZE = 2.0, 4.0


def plot_compound(record: CompoundRecord, ax: "Axes | None", kind: str) -> "Axes":
    """The "counts" or the "residuals"; for "auto", whichever reads better."""
    readable = len(record.findings.adjusted) == 1 or len(record.table.counts) <= _MOST_BARS
    counts = kind == "counts" or (kind == "auto" and readable)
    return (_plot_counts if counts else _plot_residuals)(record, ax)


def _plot_residuals(record: CompoundRecord, ax: "Axes | None") -> "Axes":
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
    _title(ax, "Standardized residuals", found)
    _legend(ax)
    return ax


def _plot_counts(record: CompoundRecord, ax: "Axes | None") -> "Axes":
    """Bars with their expected counts where the cells are few, and otherwise a point for each."""
    table, found = record.table, record.findings
    few = len(table.counts) <= (_MOST_BARS if len(found.adjusted) > 1 else 2 * _MOST_BARS)
    ax = axes_for(
        ax, (6.4 + 0.12 * min(max(len(table.counts) - 16, 0), 24), 4.2) if few else (6.0, 5.4)
    )
    (_draw_bars if few else _draw_points)(ax, table, found)
    _title(ax, "Observed and expected counts", found)
    _legend_above(ax, ax.get_legend_handles_labels()[0])
    return ax


def _title(ax: "Axes", text: str, found: CompoundFindings) -> None:
    pvalue = numbers.level(found.test.pvalue, found.alpha)
    ax.set_title(f"{text} (p-value {pvalue})", fontsize="medium", pad=22)


def _by_departure(found: CompoundFindings) -> Iterator[tuple[Bools, Style, str]]:
    """The cells within the usual range, above it and below it, where there are any."""
    residuals = found.standardized
    for own, look, label in (
        (np.abs(residuals) < _NOTABLE, "undecided", "observed"),
        (residuals >= _NOTABLE, "higher", f"over {_NOTABLE:g} SDs more"),
        (residuals <= -_NOTABLE, "lower", f"over {_NOTABLE:g} SDs fewer"),
    ):
        if own.any():
            yield own, STYLES[look], label


def _draw_bars(ax: "Axes", table: CountTable, found: CompoundFindings) -> None:
    design = found.model.design
    x = np.arange(len(table.counts)) + 0.8 * design.owners
    for own, style, label in _by_departure(found):
        look: Any = {
            "facecolor": style.color + "59",
            "edgecolor": style.color,
            "hatch": style.hatch,
        }
        ax.bar(x[own], table.counts[own], linewidth=0.6, label=label, **look)
    ax.hlines(design.expected, x - 0.46, x + 0.46, color=ink(), linewidth=2, label="expected")
    step = 1 if len(x) <= _MOST_BARS or not table.categories.ordered else 5
    _set_ticks(ax, x[::step], [table.category_label(cell) for cell in range(0, len(x), step)])
    ax.set_ylabel("count")
    ax.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if table.classes is None or len(design) == 1:
        ax.set_xlabel(literal(table.categories.name, 70))
        return
    drop = (
        max(each.get_window_extent().height for each in ax.get_xticklabels()) * 72 / ax.figure.dpi
    )
    names = tick_labels(list(map(table.class_label, range(len(design)))), max(84 // len(design), 6))
    ax.set_xticks(design.total(x) / design.widths, names, minor=True, fontweight="bold")
    ax.xaxis.remove_overlapping_locs = False
    ax.tick_params(axis="x", which="minor", length=0, pad=drop + 12)
    ax.set_xlabel(literal(f"{table.categories.name}, by {table.classes.name}", 70))


def _draw_points(ax: "Axes", table: CountTable, found: CompoundFindings) -> None:
    """On square-root axes, chance scatters a count equally far from the line at any size."""
    expected = found.model.design.expected
    top = 1.08 * max(expected.max(), table.counts.max())
    many = len(expected) > 2000
    for own, style, label in _by_departure(found):
        look: Any = {"marker": style.marker, "color": style.color, "alpha": 0.35 if many else 0.7}
        ax.plot(
            expected[own],
            table.counts[own],
            linestyle="",
            markersize=2 if many else 5,
            rasterized=many,
            label=label,
            **look,
        )
    ax.plot([0, top], [0, top], label="as expected", **guide_style())
    root = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))
    ticks = np.unique(
        [float(f"{each:.0e}") for each in np.maximum(np.linspace(0, 1, 7) ** 2 * top, 1)]
    )
    for scale, limit, mark in (
        (ax.set_xscale, ax.set_xlim, ax.set_xticks),
        (ax.set_yscale, ax.set_ylim, ax.set_yticks),
    ):
        scale("function", functions=root)
        mark([0, *ticks], list(map(numbers.count, [0, *ticks])))
        limit(-top / 2500, top)
    taken: list[Floats] = []
    for cell in found.strongest_cells(_MOST_NAMED).tolist():
        point = np.array([expected[cell], table.counts[cell]])
        place = np.sqrt(point / top)
        if abs(found.standardized[cell]) < _NOTABLE or any(
            (np.abs(place - each) < [0.25, 0.04]).all() for each in taken
        ):
            continue
        taken.append(place)
        name = ": ".join(
            filter(None, [table.class_label(table.owner(cell)), table.category_label(cell)])
        )
        left = place[0] > 0.75 or (point[1] > point[0] and place[0] > 0.25)
        beside: Any = {
            "xytext": (-6 if left else 6, 0),
            "textcoords": "offset points",
            "va": "center",
        }
        ax.annotate(
            tick_labels([name], lines=1)[0],
            tuple(point),
            fontsize="small",
            ha="right" if left else "left",
            **beside,
        )
    ax.set_xlabel("expected count (square-root scale)")
    ax.set_ylabel("observed count")


def _categories(table: CountTable, found: CompoundFindings, classes: Ints) -> Ints:
    """The categories of these classes, or the ones among them that depart most."""
    own = np.isin(found.model.design.owners, classes)
    strength = np.full(len(table.categories.labels), -1.0)
    np.maximum.at(strength, table.category[own], np.abs(found.standardized[own]))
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
    _set_ticks(ax, np.arange(len(categories)), list(map(label_text, factor.labels[categories])))
    ax.set_xlabel(_axis_name(factor.name, len(categories), len(factor.labels)))


def _set_ticks(ax: "Axes", places: Floats | Ints, texts: list[str]) -> None:
    labels = tick_labels(texts, 22, 1)
    room = (
        ax.get_window_extent().width * 72 / ax.figure.dpi / (len(labels) + np.ptp(places) + 1) * 2
    )
    ax.set_xticks(places, labels, rotation=90 if 6.5 * max(map(len, labels)) > room else 0)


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
    _legend_above(ax, handles)


def _legend_above(ax: "Axes", handles: Sequence["Artist"]) -> None:
    ax.legend(
        handles=handles,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=4,
        frameon=False,
        fontsize="small",
        columnspacing=0.8,
        handletextpad=0.3,
        borderaxespad=0.1,
    )

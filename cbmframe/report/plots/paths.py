"""The paths of a study's comparisons, whichever boundaries they run between."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.comparisons.records import Running
from cbmframe.means.policy import DECISIONS
from cbmframe.report.plots.canvas import ink, legend_below, literal, point_style, tick_labels

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

SIZE = 6.8, 4.6
# The paths that are told apart by their dashes, and the most that are drawn.
DASHES = ("-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1)), (0, (9, 3)))
_MOST_PATHS = 60


def chosen_rows(study: Running, comparison: int | None) -> Ints:
    if comparison is None:
        return np.arange(study.layout.size)
    return np.array([study.layout.checked_row(comparison)])


def drawn_rows(rows: Ints) -> Ints:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_PATHS)).astype(int)]


def draw_paths(
    ax: "Axes", study: Running, rows: Ints, path_of: Callable[[int], Any], marker: str = ""
) -> list["Artist"]:
    """Some rows' paths, each given as x and y. They have a legend if they can be told apart."""
    if len(rows) > len(DASHES):
        for row in drawn_rows(rows).tolist():
            ax.plot(*path_of(row), color=ink(), linewidth=0.5, alpha=0.25)
        return []
    names = tick_labels([study.layout.describe(row) for row in rows], 22)
    handles: list[Artist] = []
    for row, name, dashes in zip(rows.tolist(), names, DASHES, strict=False):
        marks: dict[str, Any] = {"linewidth": 1.3, "linestyle": dashes, "marker": marker}
        handles += ax.plot(*path_of(row), color=ink(), label=name, **marks)
    return handles if len(rows) > 1 else []


def draw_ends(ax: "Axes", x: Floats | Ints, y: Floats, decision: Ints) -> list["Artist"]:
    """Where each path ends, marked with its decision."""
    many = len(decision) > _MOST_PATHS
    handles: list[Artist] = []
    for code, name in enumerate(DECISIONS):
        if (mine := decision == code).any():
            label = name.capitalize() + f" ({mine.sum():,})" * (len(decision) > 1)
            marks = {"markersize": 3 if many else 8, "rasterized": many, **point_style(name)}
            handles += ax.plot(x[mine], y[mine], label=label, zorder=3, clip_on=False, **marks)
    return handles


def title(study: Running, rows: Ints, shared: bool) -> str:
    """`shared` says that the regions drawn are those of every row."""
    layout, text = study.layout, study.formula or ""
    if len(rows) == 1 and (layout.size > 1 or layout.group is not None):
        text += f": {layout.describe(rows[0])}"
    if len(rows) > _MOST_PATHS:
        text += f": {len(rows):,} comparisons, with {_MOST_PATHS} of their paths"
    return text if shared else f"{text} (typical regions; each has its own)"


def finish(
    ax: "Axes", handles: list["Artist"], end: float, top: float, labels: tuple[str, str, str]
) -> "Axes":
    """Set the limits and the legend. `labels` are those of x and y, and the title."""
    ax.axhline(0, color=ink(), linewidth=0.5, alpha=0.4)
    ax.set(xlim=(0, end), ylim=(-top, top))
    ax.set(xlabel=literal(labels[0], 70), ylabel=literal(labels[1], 50))
    ax.set_title(literal(labels[2], 75), loc="left", size=10)
    legend_below(ax, handles, columns=4)
    return ax

"""Each comparison's path between the boundaries of its planned looks."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.means.policy import DECISIONS, HYPOTHESES
from cbmframe.monitoring.interim.record import InterimLook, InterimSchedule
from cbmframe.report.plots.canvas import (
    DASHES,
    MOST_PATHS,
    STYLES,
    axes_for,
    ink,
    legend_below,
    literal,
    point_style,
    tick_labels,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def plot_looks(record: InterimLook, ax: "Axes | None", comparison: int | None) -> "Axes":
    state, layout, total = record.begun("A plot"), record.layout, record.plan.total
    rows = np.linspace(0, layout.size - 1, min(layout.size, MOST_PATHS)).astype(int)
    if comparison is not None:
        rows = np.array([layout.checked_row(comparison)])
    ax = axes_for(ax, (6.8, 4.6))
    schedules = [record.schedule(row) for row in rows.tolist()]
    longest = max(schedules, key=lambda each: each.taken)
    edges = longest.edges
    reach = [*np.abs(edges[[0, 3], -1]), *(np.abs(each.path[-1]) for each in schedules)]
    top = 1.25 * min(max([3.2, *(x for x in reach if np.isfinite(x))]), 12.0)

    handles = _regions(ax, longest.fractions * total, edges, top)
    few = len(rows) <= len(DASHES)
    names = tick_labels([layout.describe(row) for row in rows], 22)
    for place, each in enumerate(schedules):
        marks: dict[str, Any] = {"linewidth": 0.5, "alpha": 0.25}
        if few:
            marks = {"linewidth": 1.3, "linestyle": DASHES[place], "marker": "."}
        x, y = np.append(0.0, each.fractions[: each.taken] * total), np.append(0.0, each.path)
        line = ax.plot(x, y.clip(-top, top), color=ink(), label=names[place], **marks)
        handles += line if few and len(rows) > 1 else []
    for code, name in enumerate(DECISIONS):
        if mine := [
            x for x, row in zip(schedules, rows, strict=True) if record.decision[row] == code
        ]:
            x, y = np.transpose([(e.fractions[e.taken - 1] * total, e.path[-1]) for e in mine])
            marks = {"markersize": 8 if few else 4, "clip_on": False, **point_style(name)}
            handles += ax.plot(x, y.clip(-top, top), label=name.capitalize(), zorder=3, **marks)
    ax.axhline(0, color=ink(), linewidth=0.5, alpha=0.4)
    ax.set(xlim=(0, 1.03 * longest.fractions[-1] * total), ylim=(-top, top))
    ax.set_xlabel(literal(f"{state.unit[0].upper()}{state.unit[1:]} in all", 70))
    ax.set_ylabel("Evidence against the null, as a normal deviate")
    ax.set_title(literal(_title(record, rows, schedules, longest), 75), loc="left", size=10)
    legend_below(ax, handles, columns=4)
    return ax


def _regions(ax: "Axes", x: Floats, edges: Floats, top: float) -> list["Artist"]:
    """A region exists only at a look, so each has a bar there, and light shading between."""
    below, left, right, above = np.clip(edges, -2 * top, 2 * top)
    far, handles = np.full(len(x), 2 * top), []
    spans = {"lower": (-far, below), "equal": (left, right), "higher": (above, far)}
    for name in HYPOTHESES:
        (low, high), style = spans[name], STYLES[name]
        if (np.minimum(high, top) > np.maximum(low, -top)).any():
            ax.fill_between(x, low, high, color=style.color, alpha=0.1, linewidth=0)
            marks: dict[str, Any] = {
                "color": style.color,
                "linewidth": 3 if len(x) <= 20 else 1,
                "alpha": 0.7,
            }
            handles.append(ax.vlines(x, low, high, label=f'Region of "{name}"', **marks))
    return list(handles)


def _title(
    record: InterimLook, rows: Any, schedules: list[InterimSchedule], drawn: InterimSchedule
) -> str:
    layout, title = record.layout, record.formula or ""
    if len(rows) == 1:
        return f"{title}: {layout.describe(rows[0])}" if layout.group or layout.size > 1 else title
    if len(rows) < layout.size:
        title += f": {len(rows)} of {layout.size:,} comparisons"
    alike = all(
        each.edges.shape == drawn.edges.shape
        and np.allclose(each.edges, drawn.edges, atol=0.05, equal_nan=True)
        for each in schedules
    )
    return title if alike else f"{title} (typical regions; each has its own)"

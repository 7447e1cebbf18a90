"""Each comparison's path between the boundaries of its planned looks."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.means.policy import HYPOTHESES
from cbmframe.monitoring.interim.record import InterimLook
from cbmframe.report.plots import paths
from cbmframe.report.plots.canvas import STYLES, axes_for

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def plot_looks(record: InterimLook, ax: "Axes | None", comparison: int | None) -> "Axes":
    state, total = record.begun("A plot"), record.plan.total
    rows, ax = paths.chosen_rows(record, comparison), axes_for(ax, paths.SIZE)
    drawn = paths.drawn_rows(rows)
    schedules = {row: record.schedule(row) for row in drawn.tolist()}
    longest = max(schedules.values(), key=lambda each: each.taken)
    edges, x = longest.edges, longest.fractions * total
    at, ends = np.transpose([(e.fractions[e.taken - 1], e.path[-1]) for e in schedules.values()])
    reach = np.abs([*edges[[0, 3], -1], *ends])
    top = 1.25 * min(reach[np.isfinite(reach)].max(initial=3.2), 12.0)

    def path_of(row: int) -> tuple[Floats, Floats]:
        own = schedules[row]
        y = np.append(0.0, own.path).clip(-top, top)
        return np.append(0.0, own.fractions[: own.taken] * total), y

    handles = _regions(ax, x, edges, top) + paths.draw_paths(ax, record, rows, path_of, ".")
    handles += paths.draw_ends(ax, at * total, ends.clip(-top, top), record.decision[drawn])
    shared = all(
        each.edges.shape == edges.shape and np.allclose(each.edges, edges, 0, 0.05, equal_nan=True)
        for each in schedules.values()
    )
    labels = (
        f"{state.unit[0].upper()}{state.unit[1:]} in all",
        "Evidence against the null, as a normal deviate",
        paths.title(record, rows, shared),
    )
    return paths.finish(ax, handles, 1.03 * x[-1], top, labels)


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

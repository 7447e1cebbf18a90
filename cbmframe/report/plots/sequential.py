"""A monitor's path between its boundaries."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.means.policy import HYPOTHESES
from cbmframe.means.sequential.latest import boundaries_of, recorded_path
from cbmframe.means.sequential.study import RunningStudy
from cbmframe.monitoring.look import Look
from cbmframe.report.plots import paths
from cbmframe.report.plots.canvas import STYLES, axes_for
from cbmframe.tables.labels import label_text

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


def plot_paths(look: Look, ax: "Axes | None", comparison: int | None) -> "Axes":
    study, layout, latest = look.begun("A plot"), look.layout, look.latest
    rows, ax = paths.chosen_rows(look, comparison), axes_for(ax, paths.SIZE)
    # Where boundaries differ between comparisons, those of the longest runner cover the whole axis.
    typical = int(rows[latest.n_used[rows].argmax()])
    steps, edges, shared = boundaries_of(study, latest, rows, typical)
    x = study.design.observations(steps, typical % layout.shape[2])
    ends = latest.statistic[rows]
    top = _height(edges, ends[np.isfinite(ends)])

    each_own = not shared and len(rows) <= len(paths.DASHES)
    handles = _own_edges(ax, study, look, rows) if each_own else _regions(ax, x, edges, top)

    def path_of(row: int) -> tuple[Ints, Floats]:
        steps, t = recorded_path(study, latest, row)
        return study.design.observations(steps, row % layout.shape[2]), t

    handles += paths.draw_paths(ax, look, rows, path_of)
    handles += paths.draw_ends(ax, latest.n_used[rows], ends.clip(-top, top), look.decision[rows])
    title = paths.title(look, rows, shared or each_own)
    # There each margin has a standard error of its own, which one statistic cannot show.
    uneven = (study.design.is_quotient | study.design.counted) & look.hypotheses.has_margin
    if (shared or each_own) and uneven[rows].any():
        title += " (approximate regions)"
    return paths.finish(
        ax, handles, x[-1], top, (_x_label(look, study), _y_label(look, rows), title)
    )


def _height(edges: Floats, ends: Floats) -> float:
    """Room for the later boundaries and nearly every end point."""
    later = np.abs(edges[len(edges) // 3 :, [0, 3]])
    reach = np.quantile(np.abs(ends), 0.99) if len(ends) else 0.0
    return float(max(1.4 * min(later[np.isfinite(later)].max(initial=3.0), 12.0), 1.1 * reach))


def _regions(ax: "Axes", x: Ints, edges: Floats, top: float) -> list["Artist"]:
    far = 3 * top
    below, left, right, above = np.clip(edges, -far, far).T
    spans = {"lower": (-far, below), "equal": (left, right), "higher": (above, far)}
    handles: list[Artist] = []
    for name in HYPOTHESES:
        style = STYLES[name]
        ax.fill_between(x, *spans[name], color=style.color, alpha=0.08, linewidth=0)
        marks: dict[str, Any] = {"facecolor": "none", "edgecolor": style.color, "alpha": 0.6}
        label = f'Region of "{name}"'
        patch = ax.fill_between(x, *spans[name], hatch=style.hatch[:2], label=label, **marks)
        low, high = np.clip(np.broadcast_arrays(*spans[name]), -top, top)
        handles += [patch] if (high > low).any() else []
    return handles


def _own_edges(ax: "Axes", study: RunningStudy, look: Look, rows: Ints) -> list["Artist"]:
    """Where no one set of regions is right: each comparison's edges, in the dashes of its path."""
    handles: dict[str, Artist] = {}
    for dashes, row in zip(paths.DASHES, rows.tolist(), strict=False):
        steps, edges, _ = boundaries_of(study, look.latest, np.array([row]), row)
        x = study.design.observations(steps, row % look.layout.shape[2])
        edges[~(edges[:, 1] < edges[:, 2]), 1:3] = np.nan
        for name, edge in zip(("lower", "equal", "equal", "higher"), edges.T, strict=True):
            marks: dict[str, Any] = {"color": STYLES[name].color, "label": f'Edge of "{name}"'}
            if np.isfinite(edge).any():
                line = ax.plot(x, edge, linestyle=dashes, linewidth=1, **marks)[0]
                handles.setdefault(name, line)
    return [handles[name] for name in HYPOTHESES if name in handles]


def _x_label(look: Look, study: RunningStudy) -> str:
    if study.design.paired:
        return "Pairs"
    unit = "Rows" if study.design.totals else "Observations"
    if (group := look.layout.group) is None:
        return unit
    unequal = np.ptp(study.design.block) or np.ptp(study.design.pilot)
    return f"{unit} in {'the larger' if unequal else 'each'} group" + (
        f" of {group.name}" if group.name != "group" else ""
    )


def _y_label(look: Look, rows: Ints) -> str:
    layout, hypotheses = look.layout, look.hypotheses.take(rows)
    outcome = label_text(layout.outcomes[0]) if len(layout.outcomes) == 1 else "each outcome"
    effect = "Ratio of" if np.all(hypotheses.scale == "ratio") else "Difference in"
    subject = f"{'Mean of' if layout.group is None else effect} {outcome}"
    if np.ptp(hypotheses.null):
        return f"{subject}, in standard errors from its null"
    return f"{subject}, in standard errors from {hypotheses.first_null:g}"

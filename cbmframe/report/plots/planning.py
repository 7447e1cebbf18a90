"""What a planned study will decide, and how much data it will take, against the true effect."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.errors import DataError, listed
from cbmframe.report import numbers
from cbmframe.report.plots.canvas import (
    STYLES,
    axes_for,
    guide_style,
    heading,
    ink,
    legend_below,
    literal,
    new_figure,
    plain,
    point_style,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("effect", *STYLES, "expected_n")
_MOST_MARKERS = 17


def plot_characteristics(frame: Any, ax: "Axes | None" = None) -> "Axes":
    """Draw a frame of operating characteristics, and return the axes of its probabilities.

    `frame.attrs` may hold `effect_label`, `size_label`, `null` and `min_effect`. An expected
    sample size that varies gets its own panel, or a second scale on the caller's `ax`.
    """
    if missing := [name for name in _COLUMNS if name not in frame]:
        raise DataError(f"The plot needs the whole frame, but it lacks {listed(missing)}.")
    if not len(frame):
        raise DataError("The frame has no rows to plot.")
    order = np.argsort(np.asarray(frame["effect"], dtype=float))
    effect, *chances, size = (np.asarray(frame[name], dtype=float)[order] for name in _COLUMNS)
    attrs = getattr(frame, "attrs", {})
    size_label = attrs.get("size_label", "sample size")
    varies = not np.allclose(size, size[0], equal_nan=True)
    main, second, bottom = _axes(ax, varies)

    handles = [
        _curve(main, effect, chance, name) for name, chance in zip(STYLES, chances, strict=True)
    ]
    main.set(ylim=(-0.03, 1.03), ylabel="Probability of each decision")
    if second is None:
        heading(main, f"{size_label.capitalize()}: {numbers.number(size[0])}")
    else:
        line = _size_curve(second, effect, size, size_label)
        handles += [line] if bottom is main else []
    handles += _margins({main, bottom}, effect, attrs.get("null", 0.0), attrs.get("min_effect"))
    bottom.set_xlabel(literal(attrs.get("effect_label", "True effect"), 70))
    legend_below(bottom, handles, columns=3 if len(handles) > 5 else 5)
    return main


def _axes(ax: "Axes | None", varies: bool) -> tuple["Axes", Any, "Axes"]:
    """The axes of the probabilities, those of the sample size if any, and the lower of the two."""
    if ax is None and varies:
        top, bottom = new_figure((6.4, 5.4)).subplots(2, sharex=True, height_ratios=(2, 1.1))
        return plain(top), plain(bottom), bottom
    ax = axes_for(ax)
    return ax, ax.twinx() if varies else None, ax


def _curve(ax: "Axes", effect: Floats, chance: Floats, decision: str) -> Any:
    style = point_style(decision) | {"linestyle": STYLES[decision].linestyle}
    every = sorted({round(each) for each in np.linspace(0, len(effect) - 1, _MOST_MARKERS)})
    return ax.plot(effect, chance, label=decision, markevery=every, markersize=5, **style)[0]


def _size_curve(ax: "Axes", effect: Floats, size: Floats, label: str) -> Any:
    marker = "." if len(effect) <= _MOST_MARKERS else ""
    (line,) = ax.plot(effect, size, color=ink(), marker=marker, label=f"expected {label}")
    ax.set_ylabel(literal(f"Expected {label}", 22))
    ax.set_ylim(0, 1.08 * np.max(size, where=np.isfinite(size), initial=1))
    return line


def _margins(
    axes: "set[Axes]", effect: Floats, null: float, min_effect: float | tuple[float, float] | None
) -> list[Any]:
    edges = min_effect or ()
    if not isinstance(edges, tuple):
        edges = null - edges, null + edges
    lines = [
        ax.axvline(edge, **guide_style(dashed=True))
        for ax in axes
        for edge in edges
        if effect[0] <= edge <= effect[-1]
    ]
    return lines[:1]

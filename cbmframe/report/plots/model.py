"""The plots of a `Model`: its marginal means, its fitted lines and its residuals."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, get_args

import numpy as np

from cbmframe import checks
from cbmframe.arrays import Floats, Ints
from cbmframe.comparisons.model_fit import ModelFit
from cbmframe.comparisons.terms import ComparedTerm
from cbmframe.errors import OptionError
from cbmframe.report.plots import differences, interaction, means, wording
from cbmframe.report.plots.canvas import (
    MOST_LINES,
    MOST_PANELS,
    PANELS_ACROSS,
    Panel,
    axes_for,
    guide_style,
    heading,
    ink,
    legend_below,
    literal,
    new_grid,
    tick_labels,
)
from cbmframe.report.plots.comparisons import plot_comparisons, plot_differences
from cbmframe.report.plots.means import legend_names, series_style
from cbmframe.tables.labels import label_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ModelPlotKind: TypeAlias = Literal[
    "auto", "means", "interaction", "differences", "overview", "residuals"
]

_MOST_POINTS = 5_000
_SIZE = 4.0, 3.5  # inches


def plot_model(fit: ModelFit, ax: "Axes | None", kind: ModelPlotKind) -> "Axes":
    """Draw one kind of plot, and return its axes, or the last of its panels."""
    checks.choice("kind", kind, get_args(ModelPlotKind))
    factors, has_slope = len(fit.layout.factors), _slope(fit) is not None
    if fit.fitted.is_relative and kind in ("means", "interaction", "residuals"):
        raise OptionError('This model has no means and no residuals. Use kind="differences".')
    if kind == "residuals":
        return _residuals(fit, ax)
    if kind == "auto" and len(rows := fit.leading_rows()) <= differences.MOST_ROWS:
        return plot_differences(fit, ax, None if ax else _beside(fit), rows)
    if kind == "means" and (panels := _mean_panels(fit)):
        return _arranged(panels, ax)
    if kind in ("means", "interaction") and has_slope:
        return _arranged(_line_panels(fit), ax)
    if kind == "interaction" and factors < 2:
        raise OptionError(
            "An interaction plot needs compared terms that interact, as in 'y ~ a * b'. "
            'Use kind="means".'
        )
    if kind == "auto":
        kind = "overview"
    return plot_comparisons(fit, ax, "interaction" if kind == "means" else kind)


def _beside(fit: ModelFit) -> Panel | None:
    """The one picture that goes beside the differences, if there is one."""
    if fit.layout.analyses > 1 or fit.fitted.is_relative:
        return None
    if _slope(fit) is not None:
        return _line_panels(fit)[0] if fit.fitted.design.cells <= MOST_LINES // 2 else None
    if len(fit.layout.factors) == 1:
        return _mean_panels(fit)[0]
    return interaction.panel(fit) if interaction.suits(fit) else None


def _arranged(panels: Sequence[Panel], ax: "Axes | None", across: int = PANELS_ACROSS) -> "Axes":
    if len(panels) > (MOST_PANELS if ax is None else 1):
        advice = "Leave ax out" if len(panels) <= MOST_PANELS else "Fit a few analyses alone"
        raise OptionError(
            f'This plot needs {len(panels):,} panels. {advice}, or use kind="differences".'
        )
    if ax is not None:
        panels[0].draw(axes_for(ax))
        return ax
    axes = new_grid([panel.size for panel in panels], across)
    for panel, own in zip(panels, axes, strict=True):
        panel.draw(own)
    return axes[-1]


def _titled(fit: ModelFit, ax: "Axes", analysis: int, title: str) -> None:
    """Say which analysis a panel shows."""
    names = zip(fit.layout.headings(), fit.layout.analysis_names(analysis), strict=False)
    where = ", ".join(f"{key} {label}" for key, label in names if key != "Outcome")
    heading(ax, literal(f"{where}: {title.lower()}" if where else title, 36) + " \u00b1 1 SE")


def _mean_panels(fit: ModelFit) -> list[Panel]:
    """One for each compared factor in each analysis."""
    terms = [x for x in fit.layout.terms if x.factors and not (x.is_interaction or x.at)]
    return [_mean_panel(fit, term, at) for at in range(fit.layout.analyses) for term in terms]


def _mean_panel(fit: ModelFit, term: ComparedTerm, analysis: int) -> Panel:
    factor, outcomes = term.factors[0], len(fit.layout.outcomes)
    labels = list(map(label_text, factor.labels))
    upright = means.is_upright(labels, narrowest=1)

    def draw(ax: "Axes") -> None:
        every, errors = fit.marginal_means(term)
        order = means.ranked(every, factor.ordered or len(every) > 1)
        mean, error = every[[analysis]][:, order], errors[[analysis]][:, order]
        means.draw_bars(ax, mean, error, factor.ordered, upright)
        for end in (every - errors, every + errors):  # an outcome's panels share a scale
            values = end[analysis % outcomes :: outcomes].flat
            ax.update_datalim([(0, each) if upright else (each, 0) for each in values])
        if (letters := fit.letters.get(term)) is not None and len(order) > 2:
            means.draw_letters(ax, letters[analysis, order], (mean + error)[0], upright)
        _titled(fit, ax, analysis, "Fitted means" if fit.adjusts_means else "Means")
        ticks = tick_labels([labels[at] for at in order], 22)
        outcome = wording.outcome_name(fit, np.array([analysis]))
        means.label_axes(ax, ticks, upright, factor.name, outcome)

    return Panel(means.size_for(labels, upright), draw)


def _slope(fit: ModelFit) -> int | None:
    """The numeric part to draw lines along: the first that is compared, or crosses one factor."""
    crossing = fit.fitted.design.crossing
    compared = [term.slope for term in crossing.compared if term.slope is not None]
    return next(iter(compared), 0 if crossing.slopes and len(crossing.factors) < 2 else None)


def _line_panels(fit: ModelFit) -> list[Panel]:
    if (cells := fit.fitted.design.cells) > MOST_LINES:
        raise OptionError(f'{cells:,} lines are too many for one plot. Use kind="differences".')
    size = _SIZE[0], _SIZE[1] + 0.5 * (cells > 1)
    return [Panel(size, partial(_draw_lines, fit, at)) for at, _ in fit.fitted.solved()]


def _draw_lines(fit: ModelFit, analysis: int, ax: "Axes") -> None:
    slope = _slope(fit) or 0
    lines, layout, handles = fit.lines(analysis, slope), fit.layout, []
    shown, lead = _some(len(lines.cell)), len(layout.analysis_names(0))
    names = [", ".join(layout.group_names(0, at)[lead:]) for at in range(len(lines.mean))]
    for cell, name in enumerate(legend_names(names)):
        style = series_style(cell, joined=True)
        x, mean, error, colour = lines.x[cell], lines.mean[cell], lines.se[cell], style["color"]
        ax.fill_between(x, mean - error, mean + error, color=colour, alpha=0.15, linewidth=0)
        ax.plot(x, mean, color=colour, linestyle=style["linestyle"])
        if lines.points is not None:
            own = shown[lines.cell[shown] == cell]
            ax.plot(*lines.points[:, own], style["marker"], color=colour, **_dots(len(shown)))
        del style["capsize"]
        handles += ax.plot([], [], label=name, **style)
    ax.set_xlabel(literal(fit.fitted.design.crossing.slopes[slope].name, 40))
    _titled(fit, ax, analysis, "Fitted lines" if len(names) > 1 else "Fitted line")
    less = ", less the other terms" * (lines.points is not None and lines.are_adjusted)
    ax.set_ylabel(literal(wording.outcome_name(fit, np.array([analysis])), 30) + less)
    if len(names) > 1:
        title = literal(", ".join(factor.name for factor, _ in layout.factors), 40)
        legend_below(ax, handles, 4 if max(map(len, names)) < 8 else 2, title)


def _dots(count: int) -> dict[str, Any]:
    crowd = max(count / 100, 1)
    return {"markersize": max(4 * crowd**-0.2, 1.5), "alpha": 0.55, "markeredgewidth": 0}


def _some(count: int) -> Ints:
    """Evenly spaced positions, so that a large table draws quickly."""
    return np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(np.intp)


def _residuals(fit: ModelFit, ax: "Axes | None") -> "Axes":
    """A row of two panels for each outcome. One set of axes takes the first panel alone."""
    panels = []
    for outcome, label in enumerate(fit.layout.outcomes):
        rows = fit.residuals(outcome)
        name = literal(
            f"Residual of {label_text(label)}" + ", in SDs" * (fit.layout.shape[0] > 1), 30
        )
        draws = (_against_fitted, _against_normal)[: 2 if ax is None else 1]
        panels += [Panel(_SIZE, partial(draw, rows, name)) for draw in draws]
    return _arranged(panels, ax, across=2)


def _with_extremes(residuals: Floats) -> Ints:
    """Positions by rank: some from throughout, and all of both tails."""
    rank, tail = np.arange(len(residuals)), _MOST_POINTS // 10
    return np.unique(np.concatenate([_some(len(rank)), rank[:tail], rank[-tail:]]))


def _against_fitted(rows: Floats, name: str, ax: "Axes") -> None:
    predicted, residuals, copies = rows
    ax.axhline(0, **guide_style())
    dense = len(residuals) > _MOST_POINTS
    ax.plot(predicted, residuals, "o", color=ink(), rasterized=dense, **_dots(len(residuals)))
    ax.set(xlabel="Fitted value" + "; a point may be many rows" * any(copies > 1), ylabel=name)
    heading(ax, "Look for a fan or a curve")


def _against_normal(rows: Floats, name: str, ax: "Axes") -> None:
    """With Blom's positions at the midranks, and a line through the quartiles as in R's qqline."""
    from scipy.special import ndtri

    _, residuals, copies = rows[:, np.argsort(rows[1])]
    shares = (copies.cumsum() - copies / 2 + 0.125) / (copies.sum() + 0.25)
    if len(shown := _with_extremes(residuals)):
        quartiles = np.interp([0.25, 0.75], shares, residuals)
        ax.axline(*zip(ndtri([0.25, 0.75]), quartiles, strict=True), **guide_style())
    ax.plot(ndtri(shares[shown]), residuals[shown], "o", color=ink(), **_dots(len(shown)))
    ax.set(xlabel="Normal quantile", ylabel=name)
    heading(ax, "Normal residuals follow the line")

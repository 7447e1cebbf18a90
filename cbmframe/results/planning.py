"""Operating characteristics, as a pandas frame that can draw itself."""

from typing import Any

import pandas as pd
from pandas.plotting import PlotAccessor

from cbmframe.comparisons.planning import Prospects
from cbmframe.means.policy import DECISIONS

_EFFECTS = {"difference": "effect on", "ratio": "ratio of", "standardized": "effect, in SDs, on"}
_EFFECTS["superiority"] = "chance of a higher"


class _Plot(PlotAccessor):
    def __call__(self, *args: Any, **options: Any) -> Any:
        if args or set(options) - {"ax"}:
            return super().__call__(*args, **options)
        from cbmframe.report.plots.planning import plot_characteristics

        return plot_characteristics(self._parent, options.get("ax"))


class Characteristics(pd.DataFrame):
    """The probability of each decision, and the expected sample size, at each true effect.

    `attrs["method"]` says how they were computed, and `attrs["error"]` how far off they may be.
    """

    @property
    def plot(self) -> _Plot:
        """`plot()` and `plot(ax=...)` draw the curves. Any other arguments go to pandas."""
        return _Plot(self)

    def _footnote(self) -> str:
        method, error = self.attrs.get("method"), self.attrs.get("error")
        return f"Probabilities {method}, to about {max(error, 1e-9):.1g}." if error else ""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self._footnote()}".rstrip()

    def _repr_html_(self) -> str | None:
        html = super()._repr_html_()
        return html and f"{html}<p>{self._footnote()}</p>"


def characteristics_frame(prospects: Prospects) -> Characteristics:
    """The frame that planning returns."""
    chances = dict(zip(DECISIONS, prospects.chances.T, strict=True))
    columns = {"effect": prospects.effects, **chances, "expected_n": prospects.expected_n}
    frame = Characteristics(columns)
    frame.attrs.update(
        method=prospects.method,
        error=prospects.error,
        effect_label=f"True {_EFFECTS[str(prospects.hypotheses.scale)]} {prospects.outcome}",
        size_label=prospects.size_label,
        min_effect=prospects.hypotheses.min_effect,
        null=prospects.hypotheses.null,
    )
    if prospects.hypotheses.is_lopsided:
        frame.attrs["min_effect"] = prospects.hypotheses.low, prospects.hypotheses.high
    if prospects.size_error is not None:
        frame.attrs["expected_n_error"] = prospects.size_error
    return frame

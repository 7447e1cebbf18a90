"""Operating characteristics, as a pandas frame that can draw itself."""

from typing import Any

import pandas as pd
from pandas.plotting import PlotAccessor

from cbmframe.arrays import Floats
from cbmframe.means.policy import DECISIONS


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


def characteristics_frame(
    effects: Floats,
    probabilities: Floats,
    expected_n: Floats,
    *,
    error: float,
    method: str,
    outcome: str,
    min_effect: float | None,
    null: float = 0.0,
    size_label: str = "sample size",
) -> Characteristics:
    """`probabilities` is shaped (effect, decision). `method` follows the word "Probabilities"."""
    chances = dict(zip(DECISIONS, probabilities.T, strict=True))
    frame = Characteristics({"effect": effects, **chances, "expected_n": expected_n})
    frame.attrs.update(
        method=method,
        error=error,
        effect_label=f"True effect on {outcome}",
        size_label=size_label,
        min_effect=min_effect,
        null=null,
    )
    return frame

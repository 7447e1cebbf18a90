"""The result of a study with planned looks, at its latest one."""

from typing import TYPE_CHECKING, cast

import numpy as np

from cbmframe import checks
from cbmframe.arrays import Column
from cbmframe.comparisons.ranking import letter_columns
from cbmframe.monitoring.interim.record import InterimLook
from cbmframe.report.columns import pandas_frame
from cbmframe.report.interim_summary import summarise_interim
from cbmframe.report.summary import Summary
from cbmframe.results.comparisons import FamilyResult
from cbmframe.results.monitor import MonitorResult

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from cbmframe.monitoring.look import Look


class InterimResult(MonitorResult):
    """A `MonitorResult` whose `n_used` counts the whole study's units, as `total` does."""

    @classmethod
    def of(cls, record: InterimLook) -> "InterimResult":
        return cls(cast("Look", record))  # it answers all that is inherited

    @property
    def _look(self) -> InterimLook:
        return cast(InterimLook, self._record)

    def summary(self, detail: bool = False) -> Summary:
        return summarise_interim(self._look, checks.flag("detail", detail))

    def _columns(self, **last: Column) -> dict[str, Column]:
        return FamilyResult._columns(self, n_used=self._look.n_used)

    def groups(self) -> "pd.DataFrame":
        n, mean, sd, _ = (each.ravel() for each in self._look.begun("The table of groups").groups)
        columns: dict[str, Column] = {"n": n.astype(np.int64), "mean": mean, "sd": sd}
        return pandas_frame(self._look.layout.by_group(columns))

    def letters(self) -> "pd.DataFrame":
        means = self._look.begun("Letters").groups.fitted
        return pandas_frame(letter_columns(self._look, lambda: means))

    def plot(self, ax: "Axes | None" = None, comparison: int | None = None) -> "Axes":
        from cbmframe.report.plots.interim import plot_looks

        return plot_looks(self._look, ax, comparison)

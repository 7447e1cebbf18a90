"""The result of a monitor at its latest look."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe import checks
from cbmframe.arrays import Column
from cbmframe.comparisons.ranking import letter_columns
from cbmframe.means.policy import DECISIONS, UNDECIDED
from cbmframe.monitoring.look import Look
from cbmframe.report.columns import pandas_frame
from cbmframe.report.monitor_summary import summarise
from cbmframe.report.summary import Summary
from cbmframe.results.comparisons import FamilyResult, Hypothesis

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from cbmframe.monitoring.interim.record import InterimLook  # noqa: F401


class MonitorResult(FamilyResult["Look | InterimLook"]):
    """A decision, or none yet, for each comparison. Print it to see which may stop.

    Its table has the columns of a fixed-sample result, at each comparison's latest look, and
    `n_used`: the observations that the look took from each group, or from the largest that
    `every` plans. Rows of a group that ran ahead are used too, but not counted there. With planned
    looks, it counts the whole study's units, as `total` does.

    Examples
    --------
    >>> from cbmframe import DirectionalTest
    >>> monitor = DirectionalTest("y ~ 1", sigma=1, min_effect=1).sequential()
    >>> result = monitor.update({"y": [1.9, 0.8]})
    >>> result.done, result.any("higher")
    (False, None)
    """

    @property
    def done(self) -> bool:
        """Whether sampling can stop: every comparison is decided, or has reached `max_n`."""
        return self._record.done

    @property
    def verdict(self) -> str:
        """The finding so far, in a word. With `|` or several outcomes, use `verdicts()`."""
        return super().verdict if self._record.layout.size else DECISIONS[UNDECIDED]

    def any(self, decision: Hypothesis) -> bool | None:
        found = super().any(decision)
        return None if self._record.incomplete and not found else found

    def all(self, decision: Hypothesis) -> bool | None:
        found = super().all(decision)
        return None if self._record.incomplete and found else found

    def summary(self, detail: bool = False) -> Summary:
        record, detail = self._record, checks.flag("detail", detail)
        if isinstance(record, Look):
            return summarise(record, detail)
        from cbmframe.report.interim_summary import summarise_interim

        return summarise_interim(record, detail)

    def _statistics(self) -> dict[str, Column]:
        names = ("estimate", "se", "df", "n", "statistic")
        return {name: getattr(self._record.latest, name) for name in names}

    def _columns(self, **last: Column) -> dict[str, Column]:
        return super()._columns(n_used=self._record.n_used)

    def _headline(self, **more: object) -> dict[str, Any]:
        return super()._headline(done=self.done)

    def groups(self) -> "pd.DataFrame":
        """The groups, in order.

        Returns
        -------
        pandas.DataFrame
            Each one's `n`, `mean` and `sd`, over all the rows that were taken.
        """
        n, mean, sd, _ = (each.ravel() for each in self._record.groups("The table of groups"))
        columns: dict[str, Column] = {"n": n.astype(np.int64), "mean": mean, "sd": sd}
        return pandas_frame(self._record.layout.by_group(columns))

    def letters(self) -> "pd.DataFrame":
        """A compact letter display of all pairs.

        Groups that share a letter have not been found to differ so far, which is not "equal".

        Returns
        -------
        pandas.DataFrame
            Each `group` with its `mean` and `letters`, from the lowest mean up. `not_compared`
            names the groups with which a comparison has had no look yet.
        """
        means = self._record.groups("Letters").fitted
        return pandas_frame(letter_columns(self._record, lambda: means))

    def plot(self, ax: "Axes | None" = None, comparison: int | None = None) -> "Axes":
        """Draw the statistic's path between its boundaries.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        comparison : int, optional
            One row of the table. By default they are drawn together.

        Returns
        -------
        matplotlib.axes.Axes
            The axes.
        """
        from cbmframe.report.plots.sequential import plot_paths

        if isinstance(self._record, Look):
            return plot_paths(self._record, ax, comparison)
        from cbmframe.report.plots.interim import plot_looks

        return plot_looks(self._record, ax, comparison)

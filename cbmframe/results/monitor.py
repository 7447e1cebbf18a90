"""The result of a monitor at its latest look."""

from typing import TYPE_CHECKING, Any

from cbmframe import checks
from cbmframe.arrays import Column
from cbmframe.comparisons.ranking import letter_columns
from cbmframe.means.policy import DECISIONS, UNDECIDED
from cbmframe.monitoring.look import Look
from cbmframe.report.columns import pandas_frame
from cbmframe.report.monitor_summary import summarise
from cbmframe.report.summary import Summary
from cbmframe.results.comparisons import (
    FamilyResult,
    Hypothesis,
    boundary_frame,
    decision_columns,
    interval_frame,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


class MonitorResult(FamilyResult[Look]):
    """A decision, or none yet, for each comparison. Print it to see which may stop.

    Its table has the columns of a fixed-sample result, at each comparison's latest look, and
    `n_used`: the observations that the look took from each group, or from the largest that
    `every` plans. Rows of a group that ran ahead are used too, but not counted there.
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
        """Whether some comparison is `decision`; None while that is still open."""
        found = super().any(decision)
        return None if self._record.incomplete and not found else found

    def all(self, decision: Hypothesis) -> bool | None:
        """Whether every comparison is `decision`; None while that is still open."""
        found = super().all(decision)
        return None if self._record.incomplete and found else found

    def summary(self, detail: bool = False) -> Summary:
        return summarise(self._record, checks.flag("detail", detail))

    def _columns(self) -> dict[str, Column]:
        latest = self._record.latest
        names = ("estimate", "se", "df", "n", "statistic")
        columns: dict[str, Column] = {name: getattr(latest, name) for name in names}
        columns |= decision_columns(latest.made)
        return self._record.layout.by_comparison({**columns, "n_used": latest.n_used})

    def _headline(self) -> dict[str, Any]:
        return {
            "formula": self.formula,
            "verdict": self.verdict if self._record.layout.analyses <= 1 else None,
            "guaranteed": self.guaranteed,
            "done": self.done,
            "n_obs": self.n_obs,
            "n_dropped": self.n_dropped,
        }

    def multipliers(self) -> "pd.DataFrame":
        """Each region's constant `multiplier`, and its `threshold` at the latest look.

        The joint rule's "equal" has two boundaries. A threshold is missing before the first look,
        and while its region is empty. So is the multiplier of a side that is never claimed.
        """
        return boundary_frame(self._record.layout, self._record.boundaries())

    def groups(self) -> "pd.DataFrame":
        """Each group's `n`, `mean` and `sd`, over all the rows that were taken."""
        n, mean, sd = self._record.begun("The table of groups").group_statistics()
        return pandas_frame(self._record.layout.by_group({"n": n, "mean": mean, "sd": sd}))

    def letters(self) -> "pd.DataFrame":
        """For all pairs: each `group` with its `mean` and `letters`, from the lowest mean up.

        Groups that share a letter have not been found to differ so far, which is not "equal".
        A column `not_compared` names the groups with which a comparison has had no look yet.
        """
        study = self._record.begun("Letters")
        means = study.group_statistics()[1].reshape(study.counts.shape)
        return pandas_frame(letter_columns(self._record, lambda: means))

    def confint(self, level: float | None = None) -> "pd.DataFrame":
        """Intervals that hold at every look at once: `estimate`, `lower`, `upper`.

        They stay valid whenever and why ever the study stops, and so are wider than a fixed
        sample's. `level` is the chance that all of them cover, 1 − alpha by default, and is kept in
        `attrs["level"]`. With `min_effect`, a decided row's interval may still hold the null.
        Under `alternative` one end is left open, unless a `level` is given.
        """
        look, level = self._record, checks.optional(checks.probability, "level", level)
        return interval_frame(
            look.layout,
            look.latest.estimate,
            look.intervals(level=level),
            level or look.interval_level,
        )

    def plot(self, ax: "Axes | None" = None, comparison: int | None = None) -> "Axes":
        """Draw the statistic's path between its boundaries.

        `comparison` picks one row of the table; by default they are drawn together.
        """
        from cbmframe.report.plots.sequential import plot_paths

        return plot_paths(self._record, ax, comparison)

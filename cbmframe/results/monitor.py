"""The result of a monitor at its latest look."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import numpy as np

from cbmframe.arrays import Bools, CodedColumn, Column, Ints
from cbmframe.comparisons.layout import Layout
from cbmframe.errors import CbmError
from cbmframe.kernels.sequential.scan import COUNT, OFFSET, ORIGIN, SQUARES
from cbmframe.means.policy import DECISIONS, UNDECIDED
from cbmframe.means.sequential.characteristics import ErrorRates, error_rates
from cbmframe.means.sequential.standing import Standing, thresholds_of
from cbmframe.means.sequential.study import Study
from cbmframe.report.columns import pandas_frame
from cbmframe.report.summary import Summary
from cbmframe.results.comparisons import Decided, decision_columns

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Intake:
    """What became of the rows so far. `awaited` names what must come before any look."""

    n_obs: int
    n_dropped: int
    n_ignored: int
    n_unmatched: int
    max_n: int | None
    awaited: str | None
    unseen_streams: int
    notes: tuple[str, ...]


@dataclass(frozen=True, repr=False, eq=False)
class MonitorResult(Decided):
    """A decision, or none yet, for each comparison. Print it to see which may stop.

    Its table has the columns of a fixed-sample result, at each comparison's latest look, and
    `n_used`: the observations that the look took from each group, or from the largest.
    """

    formula: str
    _family: Layout
    _intake: Intake
    _study: Study | None
    _standing: Standing

    @property
    def _layout(self) -> Layout:
        return self._family

    @property
    def _decision(self) -> Ints:
        return self._standing.made.decision

    @property
    def _stopped(self) -> Bools:
        return np.zeros(self._layout.size, bool) if self._study is None else self._study.stopped

    @cached_property
    def _error_rates(self) -> ErrorRates | None:
        return None if self._study is None else error_rates(self._study)

    @property
    def done(self) -> bool:
        """Whether sampling can stop: every comparison is decided, or has reached `max_n`."""
        return not self._incomplete and bool(self._stopped.all())

    @property
    def _incomplete(self) -> bool:
        return self._study is None or self._intake.unseen_streams > 0

    @property
    def verdict(self) -> str:
        """The finding so far, in a word. With `|` or several outcomes, use `verdicts()`."""
        return super().verdict if self._layout.size else DECISIONS[UNDECIDED]

    def _verdicts(self) -> CodedColumn:
        return (
            CodedColumn(DECISIONS, self._decision) if self._study is None else super()._verdicts()
        )

    def any(self, decision: str) -> bool | None:
        """Whether some comparison is `decision`; None while that is still open."""
        found = super().any(decision)
        return None if self._incomplete and not found else found

    def all(self, decision: str) -> bool | None:
        """Whether every comparison is `decision`; None while that is still open."""
        found = super().all(decision)
        return None if self._incomplete and found else found

    @property
    def n_obs(self) -> int:
        """The rows that were taken, including any that came after their comparison stopped."""
        return self._intake.n_obs

    @property
    def n_dropped(self) -> int:
        """The rows that were left out for a missing value or label."""
        return self._intake.n_dropped

    @property
    def notes(self) -> tuple[str, ...]:
        """What was guessed or left out, and what is holding a comparison up."""
        from cbmframe.report.monitor_notes import monitor_notes

        return (*self._intake.notes, *monitor_notes(self))

    def summary(self) -> Summary:
        from cbmframe.report.monitor_summary import summarise

        return summarise(self)

    def _columns(self) -> dict[str, Column]:
        standing = self._standing
        names = ("estimate", "se", "df", "n", "statistic")
        columns: dict[str, Column] = {name: getattr(standing, name) for name in names}
        columns |= decision_columns(standing.made)
        return self._layout.by_comparison({**columns, "n_used": standing.n_used})

    def _headline(self) -> dict[str, Any]:
        return {
            "formula": self.formula,
            "verdict": self.verdict if self._layout.analyses <= 1 else None,
            "done": self.done,
            "n_obs": self.n_obs,
            "n_dropped": self.n_dropped,
        }

    def _begun(self, need: str) -> Study:
        if self._study is None:
            raise CbmError(
                f"{need} must wait for {self._intake.awaited}. Declaring the labels, with order= "
                "and streams=, fixes the design from the start."
            )
        return self._study

    def multipliers(self) -> "pd.DataFrame":
        """Each region's constant `multiplier`, and its `threshold` at the latest look.

        The joint rule's "equal" has two boundaries. A threshold is missing before the first look,
        and while its region is empty.
        """
        study = self._begun("The multipliers")
        policy, ends = study.design.policy, thresholds_of(study, self._standing)
        region = np.repeat(np.arange(len(ends)), [len(each) for each in ends.values()])
        columns: dict[str, Column] = {
            "region": CodedColumn(policy.regions, np.tile(region, self._layout.size)),
            "threshold": np.concatenate(list(ends.values())).T.ravel(),
            "multiplier": policy.loss_ratio * np.exp(study.calibration.odds[:, region]).ravel(),
        }
        return pandas_frame(self._layout.by_comparison(columns, repeats=len(region)))

    def groups(self) -> "pd.DataFrame":
        """Each group's `n`, `mean` and `sd`, over all the rows that were taken."""
        tallies = self._begun("The table of groups").tallies
        n = tallies[:, COUNT]
        columns: dict[str, Column] = {
            "n": n.astype(np.int64),
            "mean": np.where(n > 0, tallies[:, ORIGIN] + tallies[:, OFFSET], np.nan),
            "sd": np.sqrt(tallies[:, SQUARES] / np.where(n > 1, n - 1, np.nan)),
        }
        return pandas_frame(self._layout.by_group(columns))

    def confint(self) -> NoReturn:
        """Refused: fixed-sample intervals are void once the data choose when to stop."""
        raise CbmError(
            "A monitor has no confint(): the data chose when to stop, so a fixed-sample interval "
            "would cover less often than it claims. Report the decision and its level, or "
            "estimate the effect on fresh data with fit()."
        )

    def plot(self, ax: "Axes | None" = None, comparison: int | None = None) -> "Axes":
        """Draw the statistic's path between its boundaries.

        `comparison` picks one row of the table; by default they are drawn together.
        """
        from cbmframe.report.plots.sequential import plot_paths

        return plot_paths(self, ax, comparison)


@dataclass(frozen=True, repr=False, eq=False)
class AnovaMonitorResult(MonitorResult):
    """The result of monitoring an `Anova`."""

    _is_anova: ClassVar[bool] = True

"""The result of a fixed-sample `Anova` or `DirectionalTest`."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from cbmframe.arrays import CodedColumn, Column, Floats, Ints
from cbmframe.comparisons.layout import Layout
from cbmframe.errors import CbmError, OptionError, quoted, suggestion
from cbmframe.means.analysis import Family
from cbmframe.means.estimates import Cells
from cbmframe.means.policy import DECISIONS, HYPOTHESES
from cbmframe.means.rule import Decisions
from cbmframe.means.verdicts import (
    VERDICTS,
    anova_verdicts,
    holds_for_all,
    holds_for_any,
)
from cbmframe.reduction.records import GroupMoments
from cbmframe.report.columns import pandas_frame
from cbmframe.report.summary import Summary
from cbmframe.results.base import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_DECISIONS = np.array(DECISIONS, object)
_VERDICTS = np.array(VERDICTS, object)


@dataclass(frozen=True, eq=False)
class Study:
    """The data behind a result. Ready-made estimates have neither `moments` nor `cells`.

    `moments` describes the groups as observed. `cells` is what was tested: the same, or their
    paired differences, their later parts, or their adjusted means.
    """

    layout: Layout
    moments: GroupMoments | None
    cells: Cells | None
    n_obs: int
    n_dropped: int


class Decided(Result):
    """The answers that follow from a family's decisions alone, however they were reached."""

    #: Whether each analysis has an ANOVA verdict, or else just its one decision.
    _is_anova: ClassVar[bool] = False

    @property
    @abstractmethod
    def _layout(self) -> Layout: ...

    @property
    @abstractmethod
    def _decision(self) -> Ints: ...

    @property
    def _from_rows(self) -> bool:
        """Whether the outcomes are columns, rather than ready-made estimates."""
        return True

    def _verdicts(self) -> CodedColumn:
        if not self._is_anova:
            return CodedColumn(_DECISIONS, self._decision)
        table = self._decision.reshape(self._layout.analyses, -1)
        return CodedColumn(_VERDICTS, anova_verdicts(table, self._layout.contrasts.kind))

    @property
    def verdict(self) -> str:
        """The finding in a word. With `|` or several outcomes, use `verdicts()`."""
        if self._layout.analyses > 1:
            raise CbmError(
                f"This result holds {self._layout.analyses:,} analyses, each with its own verdict. "
                'Use verdicts(), or ask any("higher") or all("equal").'
            )
        verdicts = self._verdicts()
        return str(verdicts.labels[verdicts.codes[0]])

    def verdicts(self) -> "pd.DataFrame":
        """The verdict of each outcome at each `|` label."""
        return pandas_frame(self._layout.by_analysis({"verdict": self._verdicts()}))

    def any(self, decision: str) -> bool | None:
        """Whether some comparison is `decision`; None where undecided ones leave that open."""
        return holds_for_any(self._decision, _hypothesis(decision))

    def all(self, decision: str) -> bool | None:
        """Whether every comparison is `decision`; None where undecided ones leave that open."""
        return holds_for_all(self._decision, _hypothesis(decision))


def decision_columns(decisions: Decisions) -> dict[str, Column]:
    """The decision, the leaning, the levels and the posteriors."""
    columns: dict[str, Column] = {
        "decision": CodedColumn(_DECISIONS, decisions.decision),
        "leaning": CodedColumn(_DECISIONS, decisions.leaning),
    }
    for prefix, rows in (("level", decisions.levels), ("post", decisions.posteriors)):
        columns |= {f"{prefix}_{name}": row for name, row in zip(HYPOTHESES, rows, strict=True)}
    return columns


def _hypothesis(decision: Any) -> int:
    if not isinstance(decision, str) or decision not in HYPOTHESES:
        raise OptionError(
            f"There is no hypothesis {quoted(decision)}. {suggestion(decision, HYPOTHESES)}"
        )
    return HYPOTHESES.index(decision)


@dataclass(frozen=True, repr=False, eq=False)
class ComparisonResult(Decided):
    """A decision for each comparison, with its evidence. Print it for a summary."""

    formula: str | None
    _study: Study
    _family: Family
    _decisions: Decisions
    _data_notes: tuple[str, ...]

    @property
    def _layout(self) -> Layout:
        return self._study.layout

    @property
    def _decision(self) -> Ints:
        return self._decisions.decision

    @property
    def _from_rows(self) -> bool:
        return self._study.moments is not None

    @property
    def n_obs(self) -> int:
        """The rows that were used."""
        return self._study.n_obs

    @property
    def n_dropped(self) -> int:
        """The rows that were left out, for a missing value or a missing partner."""
        return self._study.n_dropped

    @property
    def notes(self) -> tuple[str, ...]:
        """What was guessed, chosen or left out on the way."""
        from cbmframe.report.advice import method_notes

        return (*self._data_notes, *method_notes(self))

    def summary(self) -> Summary:
        from cbmframe.report.comparison_summary import summarise

        return summarise(self)

    def _columns(self) -> dict[str, Column]:
        family = self._family
        columns: dict[str, Column] = {
            "estimate": family.estimates.estimate,
            "se": family.estimates.se,
            "df": family.df,
            "n": family.estimates.n,
            "statistic": family.statistic,
        }
        return self._layout.by_comparison(columns | decision_columns(self._decisions))

    def _headline(self) -> dict[str, Any]:
        verdict = self.verdict if self._layout.analyses == 1 else None
        counts = {"n_obs": self.n_obs, "n_dropped": self.n_dropped}
        return {"formula": self.formula, "verdict": verdict, **counts}

    def multipliers(self) -> "pd.DataFrame":
        """The `threshold` on the statistic and the Lagrange `multiplier` at each boundary.

        The joint rule's "equal" has two boundaries. Both values are missing where a region is
        empty, and the threshold is infinite where a region has no end.
        """
        regions, thresholds, multipliers = self._family.rule.boundaries()
        columns: dict[str, Column] = {
            "region": CodedColumn(regions, np.tile(np.arange(len(regions)), self._layout.size)),
            "threshold": self._family.spread(thresholds).T.ravel(),
            "multiplier": self._family.spread(multipliers).T.ravel(),
        }
        return pandas_frame(self._layout.by_comparison(columns, repeats=len(regions)))

    def _limits(self) -> tuple[Floats, Floats]:
        """The ends of each comparison's interval."""
        below, above = self._family.spread(self._family.rule.claim_thresholds())
        estimates = self._family.estimates
        with np.errstate(over="ignore"):
            down, up = np.maximum([above, -below], 0.0) * estimates.se
            return estimates.estimate - down, estimates.estimate + up

    def confint(self) -> "pd.DataFrame":
        """Simultaneous intervals from the rule's own thresholds: `estimate`, `lower`, `upper`.

        An interval leaves out the null exactly when the statistic is in the region of "lower" or
        of "higher".
        """
        lower, upper = self._limits()
        columns = {"estimate": self._family.estimates.estimate, "lower": lower, "upper": upper}
        return pandas_frame(self._layout.by_comparison(columns))

    def error_rates(self) -> "pd.DataFrame":
        """The probability of each decision, for each comparison and each `truth`.

        They follow from the effect model, taking the observed SDs as the true ones.
        """
        from cbmframe.means.partition import decision_rates

        rates = self._family.spread(decision_rates(self._family.rule, self._family.noise_df()))
        truth = CodedColumn(_DECISIONS, np.tile(np.arange(3), self._layout.size))
        columns = {name: rates[:, d].T.ravel() for d, name in enumerate(DECISIONS)}
        return pandas_frame(self._layout.by_comparison({"truth": truth, **columns}, repeats=3))

    def _group_columns(self) -> dict[str, Any]:
        moments, cells = self._study.moments, self._study.cells
        if moments is None or cells is None:
            raise CbmError("Ready-made estimates have no groups. See to_pandas() for their values.")
        columns = {
            "n": moments.count.ravel(),
            "mean": (moments.origin + moments.offset).ravel(),
            "sd": np.sqrt(moments.variance).ravel(),
        }
        if cells.adjustment is not None:
            columns["adjusted_mean"] = (cells.origin + cells.offset).ravel()
        return columns

    def groups(self) -> "pd.DataFrame":
        """Each group's `n`, `mean` and `sd`, in order; with covariates, also `adjusted_mean`."""
        return pandas_frame(self._layout.by_group(self._group_columns()))

    def plot(self, ax: "Axes | None" = None, kind: str = "auto") -> "Axes":
        """Draw the "means", the "differences" against the regions, or an "overview" of many."""
        from cbmframe.report.plots.comparisons import plot_comparisons

        return plot_comparisons(self, ax, kind)


@dataclass(frozen=True, repr=False, eq=False)
class DirectionalResult(ComparisonResult):
    """The result of a `DirectionalTest`."""


@dataclass(frozen=True, repr=False, eq=False)
class AnovaResult(ComparisonResult):
    """The result of an `Anova`."""

    _is_anova: ClassVar[bool] = True

    def classical(self, *, n_resamples: int = 9999, rng: Any = 0) -> "pd.DataFrame":
        """The `statistic` and `pvalue` of the classical tests that all means are the same.

        They are `F`, `Welch`, the parametric `bootstrap` and, for ordered groups, `Hayter`, which
        is one-sided and looks for a rise. With covariates there is only `F`. A test that the
        groups cannot support is NaN. `rng` seeds the `n_resamples` bootstrap draws.
        """
        from cbmframe.report.classical import classical_columns

        return pandas_frame(classical_columns(self._study, n_resamples, rng))

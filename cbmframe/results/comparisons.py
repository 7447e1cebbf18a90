"""The result of a fixed-sample `Anova` or `DirectionalTest`."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeAlias, TypeVar

import numpy as np

from cbmframe import checks
from cbmframe.arrays import CodedColumn, Column
from cbmframe.comparisons.ranking import letter_columns
from cbmframe.comparisons.records import DECISION_LABELS, Fit
from cbmframe.errors import CbmError, OptionError, quoted, suggestion
from cbmframe.means.contrasts import holds_for_all, holds_for_any
from cbmframe.means.fitters.superiority import has_mean_ranks
from cbmframe.means.laws.event_chances import family_rates
from cbmframe.means.policy import DECISIONS, HYPOTHESES
from cbmframe.report.columns import pandas_frame
from cbmframe.report.comparison_summary import summarise
from cbmframe.report.summary import Summary
from cbmframe.results.base import Result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from cbmframe.monitoring.interim.record import InterimLook
    from cbmframe.monitoring.look import Look

Hypothesis: TypeAlias = Literal["lower", "equal", "higher"]
Record = TypeVar("Record", bound="Fit | Look | InterimLook")


@dataclass(frozen=True, repr=False, eq=False)
class FamilyResult(Result, Generic[Record]):
    """What the results of fixed samples and of monitors share."""

    _record: Record

    @property
    def formula(self) -> str | None:
        """What was fitted."""
        return self._record.formula

    @property
    def n_obs(self) -> int:
        """The rows that were used."""
        return self._record.n_obs

    @property
    def n_dropped(self) -> int:
        """The rows that were left out, for a missing value, label or partner."""
        return self._record.n_dropped

    @property
    def notes(self) -> tuple[str, ...]:
        """What was guessed, chosen or left out, and what is holding a monitor's comparison up."""
        return tuple(map(self._record.layout.worded, self._record.notes))

    @property
    def guaranteed(self) -> bool:
        """Whether the error bounds are promised.

        They are not where the data visibly break an assumption that was not corrected for, or
        where the options promise nothing. The summary then names the way out.
        """
        return self._record.guaranteed

    @property
    def verdict(self) -> str:
        """The finding in a word. With `|`, several outcomes or several terms, use `verdicts()`."""
        if (terms := self._record.layout.verdicts_each) > 1:
            raise CbmError(
                f"This result compares {terms:,} terms, each with its own verdict. Use verdicts()."
            )
        if self._record.layout.analyses > 1:
            raise CbmError(
                f"This result holds {self._record.layout.analyses:,} analyses, each with its own "
                'verdict. Use verdicts(), or ask any("higher") or all("equal").'
            )
        return self._record.verdict

    def verdicts(self) -> "pd.DataFrame":
        """The finding of each analysis.

        Returns
        -------
        pandas.DataFrame
            The `verdict` of each outcome at each `|` label, and in a factorial of each term.
        """
        return pandas_frame(self._record.layout.by_term({"verdict": self._record.verdicts()}))

    def any(self, decision: Hypothesis) -> bool | None:
        """Whether some comparison came to a decision.

        Parameters
        ----------
        decision : {"lower", "equal", "higher"}
            The one to look for.

        Returns
        -------
        bool or None
            None while comparisons that are undecided, or still to come, leave that open.
        """
        return holds_for_any(self._record.decision, _hypothesis(decision))

    def all(self, decision: Hypothesis) -> bool | None:
        """Whether every comparison came to a decision.

        Parameters
        ----------
        decision : {"lower", "equal", "higher"}
            The one to look for.

        Returns
        -------
        bool or None
            None while comparisons that are undecided, or still to come, leave that open.
        """
        return holds_for_all(self._record.decision, _hypothesis(decision))

    def multipliers(self) -> "pd.DataFrame":
        """The boundaries of each comparison's regions; in a monitor, at the latest look.

        Returns
        -------
        pandas.DataFrame
            The `threshold` on the statistic and the Lagrange `multiplier` of each `region`. The
            joint rule's "equal" has two boundaries. A threshold is missing where its region is
            empty, and in a fixed sample infinite where the region has no end. The worst-case rule
            has thresholds alone, and a side that a monitor never claims has no multiplier.
        """
        layout, (regions, thresholds, multipliers) = self._record.layout, self._record.boundaries()
        columns: dict[str, Column] = {
            "region": CodedColumn(regions, np.tile(np.arange(len(regions)), layout.size)),
            "threshold": thresholds.T.ravel(),
            "multiplier": multipliers.T.ravel(),
        }
        return pandas_frame(layout.by_comparison(columns, repeats=len(regions)))

    def confint(self, level: float | None = None) -> "pd.DataFrame":
        """Simultaneous intervals, which hold for the whole family.

        A monitor's are confidence sequences. They hold at every look at once, and so are wider.
        With `min_effect`, one of those may still hold the null in a row that is decided.

        Parameters
        ----------
        level : float, optional
            The chance that all cover, as the usual two-sided intervals. By default they follow
            alpha and `alternative`. A fixed sample's then come from the rule's own thresholds, so
            one leaves out the null when the statistic is in the region of "lower" or "higher".

        Returns
        -------
        pandas.DataFrame
            `estimate`, `lower` and `upper`. ``attrs["level"]`` is the least chance that all cover.
        """
        record, level = self._record, checks.optional(checks.probability, "level", level)
        lower, upper = record.intervals(level=level)
        columns = {"estimate": self._statistics()["estimate"], "lower": lower, "upper": upper}
        frame = pandas_frame(record.layout.by_comparison(columns))
        frame.attrs["level"] = level or record.interval_level
        return frame

    def tidy(self) -> "pd.DataFrame":
        """One table to hand over, with a row for each comparison.

        Returns
        -------
        pandas.DataFrame
            The labels, `estimate`, `se`, `df`, the `lower` and `upper` ends of `confint()`, the
            `decision`, and its `level`: that of "equal" where that is decided, and otherwise that
            of the nearer claim. ``attrs["level"]`` is the least chance that all intervals cover.

        Examples
        --------
        >>> from cbmframe import Anova
        >>> table = Anova("len ~ dose").fit("examples/data/toothgrowth.csv").tidy()
        >>> table[["group", "reference", "lower", "upper", "decision"]].round(1)
           group  reference  lower  upper decision
        0    1.0        0.5    5.8   12.5   higher
        1    2.0        1.0    3.3    9.4   higher
        """
        record, statistics = self._record, self._statistics()
        columns = {name: statistics[name] for name in ("estimate", "se", "df")}
        columns["lower"], columns["upper"] = record.intervals()
        columns["decision"] = CodedColumn(DECISION_LABELS, record.decision)
        columns["level"] = record.reported_levels(slice(None))
        frame = pandas_frame(record.layout.by_comparison(columns))
        frame.attrs["level"] = record.interval_level
        return frame

    @abstractmethod
    def _statistics(self) -> dict[str, Column]:
        """The columns that lead the table."""

    def _columns(self, **last: Column) -> dict[str, Column]:
        columns, made = self._statistics(), self._record.decisions
        columns["decision"] = CodedColumn(DECISION_LABELS, made.decision)
        columns["leaning"] = CodedColumn(DECISION_LABELS, made.leaning)
        for prefix, rows in (("level", made.levels), ("post", made.posteriors)):
            columns |= {f"{prefix}_{name}": row for name, row in zip(HYPOTHESES, rows, strict=True)}
        return self._record.layout.by_comparison(columns | last)

    def _headline(self, **more: object) -> dict[str, Any]:
        verdict = self.verdict if len(self._record.verdicts().codes) <= 1 else None
        head = {"formula": self.formula, "verdict": verdict, "guaranteed": self.guaranteed}
        return {**head, **more, "n_obs": self.n_obs, "n_dropped": self.n_dropped}


def _hypothesis(decision: object) -> int:
    if not isinstance(decision, str) or decision not in HYPOTHESES:
        raise OptionError(
            f"There is no hypothesis {quoted(decision)}. {suggestion(decision, HYPOTHESES)}"
        )
    return HYPOTHESES.index(decision)


class ComparisonResult(FamilyResult[Fit]):
    """A decision for each comparison, with its evidence. Print it for a summary."""

    def summary(self, detail: bool = False) -> Summary:
        return summarise(self._record, checks.flag("detail", detail))

    def _statistics(self) -> dict[str, Column]:
        family = self._record.family
        columns = {name: getattr(family.estimates, name) for name in ("estimate", "se", "df", "n")}
        return {**columns, "statistic": family.score}

    def error_rates(self) -> "pd.DataFrame":
        """The probability of each decision, under each hypothesis.

        They follow from the effect model, taking the observed SDs as the true ones. For binomial
        and Poisson counts they are summed over tables, at the reference's observed rate.

        Returns
        -------
        pandas.DataFrame
            A row for each comparison and `truth`, and a column for each decision.
        """
        self._record.with_fixed_regions("error rates")
        rates = self._record.family.spread(family_rates(self._record.family))
        truth = CodedColumn(DECISION_LABELS, np.tile(np.arange(3), self._record.layout.size))
        columns = {name: rates[:, d].T.ravel() for d, name in enumerate(DECISIONS)}
        return pandas_frame(
            self._record.layout.by_comparison({"truth": truth, **columns}, repeats=3)
        )

    def groups(self) -> "pd.DataFrame":
        """The groups, in order.

        Returns
        -------
        pandas.DataFrame
            Each one's `n`, `mean` and `sd`; with covariates, also `adjusted_mean`. For `a / b`, `n`
            counts rows, and `mean` is the `numerator` over the `denominator`. For superiority,
            `mean_rank` runs from 0 to 1.
        """
        sample = self._record.group_sample()
        columns: dict[str, Column] = {
            "n": sample.observed.count.ravel().astype(np.int64),
            "mean": sample.observed.mean.ravel(),
            "sd": np.sqrt(sample.observed.variance).ravel(),
        }
        if sample.sums is not None:
            columns["numerator"] = sample.sums.numerator.ravel()
            columns["denominator"] = sample.sums.denominator.ravel()
        if has_mean_ranks(self._record.fitted):
            columns["mean_rank"] = self._record.group_means()[0].ravel()
        if self._record.adjusts_means:
            columns["adjusted_mean"] = self._record.group_means()[0].ravel()
        return pandas_frame(self._record.layout.by_group(columns))

    def letters(self) -> "pd.DataFrame":
        """A compact letter display of all pairs.

        Groups that share a letter were not found to differ, which is not "equal". The highest mean
        has "a". Means are adjusted if the analysis is, and a factorial has rows for each `term`.
        For superiority they are mean ranks, from 0 to 1.

        Returns
        -------
        pandas.DataFrame
            Each `group` with its `mean` and `letters`, from the lowest mean up. If some pair could
            not be compared, `not_compared` names the other group.

        References
        ----------
        .. [1] Piepho (2004), "An algorithm for a letter-based representation of all-pairwise
           comparisons".
        """
        return pandas_frame(letter_columns(self._record, lambda: self._record.group_means()[0]))

    def divergences(self) -> "pd.DataFrame":
        """How easily each comparison's hypotheses are told apart.

        Returns
        -------
        pandas.DataFrame
            The Kullback-Leibler `divergence` of H₀ from H₊, in nats.
        """
        family = self._record.family
        columns = {"divergence": family.spread(family.divergences())}
        return pandas_frame(self._record.layout.by_comparison(columns))

    def plot(
        self,
        ax: "Axes | None" = None,
        kind: Literal["auto", "means", "interaction", "differences", "overview"] = "auto",
    ) -> "Axes":
        """Draw the result.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        kind : {"auto", "means", "interaction", "differences", "overview"}
            The groups' means; a factorial's, with a line for each level of a factor; the
            differences against the regions; or an overview of very many.

        Returns
        -------
        matplotlib.axes.Axes
            The axes, or the last of their panels.
        """
        from cbmframe.report.plots.comparisons import plot_comparisons

        return plot_comparisons(self._record, ax, kind)


class DirectionalResult(ComparisonResult):
    """The result of a `DirectionalTest`: a decision for each comparison. Print it for a summary.

    Examples
    --------
    >>> from cbmframe import DirectionalTest
    >>> result = DirectionalTest("len ~ supp | dose").fit("examples/data/toothgrowth.csv")
    >>> result.any("lower"), result.confint()["estimate"].round(2).tolist()
    (True, [-5.25, -5.93, 0.08])
    """


class AnovaResult(ComparisonResult):
    """The result of an `Anova`: a decision for each comparison. Print it for a summary.

    Examples
    --------
    >>> from cbmframe import Anova
    >>> result = Anova("len ~ dose", contrasts="all").fit("examples/data/toothgrowth.csv")
    >>> result.all("higher"), result.letters()["letters"].tolist()
    (True, ['c', 'b', 'a'])
    """

    def classical(self, *, n_resamples: int = 9999, rng: checks.Seed = 0) -> "pd.DataFrame":
        """The classical tests that all means are the same.

        They are `F`, `Welch`, the parametric `bootstrap` and, for ordered groups, `Hayter`, which
        is one-sided and looks for a rise. With covariates there is only `F`, and a factorial has
        one for each `term`.

        Parameters
        ----------
        n_resamples, rng : int, default 9999 and 0
            The bootstrap's draws, and their seed.

        Returns
        -------
        pandas.DataFrame
            The `statistic` and `pvalue` of each `test`; NaN where the groups cannot support it.

        References
        ----------
        .. [1] Welch (1951), "On the comparison of several mean values: an alternative approach".
        .. [2] Hayter (1990), "A one-sided studentized range test for testing against a simple
           ordered alternative".
        """
        from cbmframe.means.classical import classical_tests, term_tests

        layout, sample, fitted = (
            self._record.layout,
            self._record.group_sample(),
            self._record.fitted,
        )
        ordered = layout.group is not None and layout.group.ordered
        draws = checks.whole("n_resamples", n_resamples)
        if sample.cells is not None:
            found = term_tests(
                fitted,
                sample.observed.count > 0,
                sample.cells,
                [each.term for each in layout.terms],
            )
            statistic, pvalue = found.reshape(2, -1)
            names = CodedColumn(["F"], np.zeros(len(pvalue), np.intp))
            by_term: dict[str, Column] = {"test": names, "statistic": statistic, "pvalue": pvalue}
            return pandas_frame(layout.by_term(by_term))
        tests = classical_tests(fitted, sample, ordered, draws, checks.seed(rng))
        statistic, pvalue = np.array(list(tests.values())).transpose(1, 2, 0).reshape(2, -1)
        names = CodedColumn(list(tests), np.tile(np.arange(len(tests)), layout.analyses))
        columns: dict[str, Column] = {"test": names, "statistic": statistic, "pvalue": pvalue}
        return pandas_frame(
            columns if layout.analyses == 1 else layout.by_analysis(columns, len(tests))
        )

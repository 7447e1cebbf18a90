"""What `Anova` and `DirectionalTest` do alike: fit, monitor and plan."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import numpy as np

from cbmframe.comparisons import matching as design
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.obstacles import explain_obstacles
from cbmframe.errors import OptionError
from cbmframe.estimators.settings import Settings
from cbmframe.limits import check_comparisons
from cbmframe.means.analysis import estimate_contrasts, prepare
from cbmframe.means.contrasts import Contrasts, single_mean
from cbmframe.means.estimates import Adjustment, Cells, Estimates
from cbmframe.reduction.groups import moments_of_rows, read_moments, read_rows, read_summary
from cbmframe.reduction.records import GroupMoments
from cbmframe.results.comparisons import ComparisonResult, Study
from cbmframe.tables.labels import Factor, objects

if TYPE_CHECKING:
    import pandas as pd

    from cbmframe.estimators.monitor import Monitor

R = TypeVar("R", bound=ComparisonResult)

_OPTIONS = """alpha, beta : float, default 0.05
        Bounds, over the whole family, on the chance of a false "lower" or "higher", and on the
        chance of a false "equal".
    min_effect : float, optional
        The smallest difference that matters, in the data's units. Without it, real differences
        are taken to be half-normal, and "equal" needs very large samples.
    order : sequence, optional
        The groups in order. Numbers, dates and ordered categories bring their own.
    variance : {"auto", "welch", "conservative", "pooled", "split", "stein"}
        How an unknown variance is estimated. ``"auto"`` is Welch's method, with conservative
        degrees of freedom where Satterthwaite's are unreliable, or pooled with covariates.
    sigma : float or mapping, optional
        A known standard deviation, or one for each group.
    multiplicity : {"equal", "divergence", "none"}, sequence or mapping
        How the comparisons share alpha and beta. ``"none"`` gives each the whole of both.
    rule : {"joint", "pairwise"}
        The ANOVA paper's three regions, or the pairs paper's six.
    priors : sequence, default (1/3, 1/3, 1/3)
        The prior probabilities of lower, equal and higher.
    omega0 : float, default 1
        The precision of the half-normal effect, in units of one observed difference's.
    as_published : bool, default False
        Follow Procedure A to the letter: overlapping regions are undecided, and "equal" is
        offered at any sample size.
    split, stein_tail : float, default 0.5 and 0.05
        The part of each group that estimates the variance under ``variance="split"``; the tail
        probability of the variance's interval under ``variance="stein"``.
    restrictions, risk, multipliers : optional
        In place of alpha and beta: the papers' r or γ by region, a bound on the averaged risk,
        or given Lagrange multipliers by region.
    losses : sequence, default (1, 1)
        The papers' K₀ and K₁."""


@dataclass(frozen=True, repr=False)
class Estimator(Settings, ABC, Generic[R]):
    """Subclasses differ only in the contrasts they choose."""

    _result: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.__doc__ = cls.__doc__ and cls.__doc__.replace("{options}", _OPTIONS)

    @abstractmethod
    def _choose_contrasts(self, group: Factor | None, analyses: int, notes: list[str]) -> Contrasts:
        """The contrasts among these groups. Anything the user should know goes in `notes`."""

    def fit(self, data: Any, **file_options: Any) -> R:
        """Decide every comparison.

        Parameters
        ----------
        data : table or path
            A pandas, polars or PyArrow table, a dict of columns, a lazy frame, or a file.
        **file_options
            For a file, the keywords of `cbmframe.read`.
        """
        reading: dict[str, Any] = {
            "order": self.order,
            "paired": self._paired,
            "file_options": file_options,
        }
        if len(self._parsed.right) > 1:
            from cbmframe.reduction.linear import adjusted_moments

            rows = read_rows(data, self._parsed, **reading)
            model = adjusted_moments(rows, self._parsed.right[1:])
            adjustment = Adjustment(model.variance, model.df, model.leverage)
            return self._fit_moments(model.observed, model.means, adjustment)
        if self.variance == "split":
            from cbmframe.reduction.split import paired_rows, split_moments

            members = rows = read_rows(data, self._parsed, **reading)
            if self._paired is not None:
                members, rows = paired_rows(rows)
            split = design.by_group("split", self.split, rows.group.factor if rows.group else None)
            return self._fit_moments(moments_of_rows(members), split_moments(rows, split))
        moments = read_moments(data, self._parsed, **reading)
        return self._fit_moments(moments, moments.differences or moments)

    def fit_summary(self, summary: Any, **file_options: Any) -> R:
        """Decide from a table with a row for each group, and the columns n, mean and sd.

        The formula names the column of groups, and any `|` column. Without a formula, the groups
        are in a column named group.
        """
        if self.formula is None:
            return replace(self, formula="mean ~ group").fit_summary(summary, **file_options)
        if self._paired is not None:
            raise OptionError(
                "Group summaries cannot show how pairs differ. Summarise the differences instead, "
                "and use the formula 'difference ~ 1' without paired."
            )
        if self.variance == "split" or len(self._parsed.right) > 1:
            need = 'variance="split"' if self.variance == "split" else "Adjusting for covariates"
            raise OptionError(f"{need} needs the rows themselves. Use fit instead of fit_summary.")
        moments = read_summary(summary, self._parsed, order=self.order, file_options=file_options)
        return self._fit_moments(moments, moments)

    @property
    def _paired(self) -> str | None:
        return getattr(self, "paired", None)

    def _fit_moments(
        self, shown: GroupMoments, tested: GroupMoments, adjustment: Adjustment | None = None
    ) -> R:
        """`shown` describes the groups; `tested` may be their differences, parts or adjustment."""
        notes = list(shown.notes)
        n_by, n_outcomes, k = tested.count.shape
        analyses = n_by * n_outcomes
        contrasts = self._choose_contrasts(shown.group, analyses, notes)
        check_comparisons(analyses * len(contrasts), "Use fewer groups, outcomes or '|' labels.")
        variance = tested.variance.reshape(analyses, k)
        if self.sigma is not None:
            sigma = design.by_group("sigma", self.sigma, tested.group)
            variance = np.broadcast_to(sigma * sigma, variance.shape)
        cells = Cells(
            tested.count.reshape(analyses, k),
            tested.origin.reshape(analyses, 1),
            tested.offset.reshape(analyses, k),
            variance,
            adjustment,
        )
        if self.variance == "split":
            first = shown.count[..., :k] - tested.count
            cells = replace(cells, variance_count=first.reshape(analyses, k))
        computed = single_mean() if tested.group is None else contrasts
        layout = Layout(shown.by, objects(shown.outcomes), shown.group, contrasts)
        study = Study(layout, shown, cells, shown.n_obs, shown.n_dropped)
        return self._decide(study, estimate_contrasts(cells, computed, self._assumptions), notes)

    def _decide(self, study: Study, estimates: Estimates, notes: list[str]) -> R:
        share = design.shares(self.multiplicity, study.layout)
        family = prepare(estimates, self._assumptions, self._policy, share)
        notes += explain_obstacles(study, family)
        notes += self._idle_options()
        return self._result(self.formula, study, family, family.decide(), tuple(notes))

    def _idle_options(self) -> list[str]:
        """Notes on options that were given, but that other options make pointless."""
        replaced = self.restrictions is not None or self.risk is not None
        idle = {
            "alpha": replaced and "restrictions or risk take its place",
            "beta": replaced and "restrictions or risk take its place",
            "omega0": self.min_effect is not None and "min_effect replaces the half-normal effect",
            "split": self.variance != "split" and 'it needs variance="split"',
            "stein_tail": self.variance != "stein" and 'it needs variance="stein"',
        }
        return [
            f"The option {name} has no effect here: {reason}."
            for name, reason in idle.items()
            if reason and getattr(self, name) != getattr(Settings, name)
        ]

    def sequential(
        self,
        max_n: int | None = None,
        every: int | Mapping[Any, int] = 1,
        stop: str = "each",
        *,
        streams: int | Iterable[Any] | None = None,
    ) -> "Monitor":
        """Start a monitor, whose error bounds hold however often it is looked at.

        Parameters
        ----------
        max_n : int, optional
            The most observations to take from each group.
        every : int or mapping, default 1
            The observations that each group adds between looks.
        stop : {"each", "all"}
            Whether each comparison stops on its own, or all run until one look decides them all.
        streams : int or sequence, optional
            The labels after ``|``, or how many there may be, where the first batch lacks some.
        """
        from cbmframe.estimators.monitor import start_monitor

        return start_monitor(self, max_n=max_n, every=every, stop=stop, streams=streams)

    def operating_characteristics(
        self, effect: Any, *, n: Any, sd: Any = None, comparisons: int = 1
    ) -> "pd.DataFrame":
        """The probability of each decision in a fixed sample, at each true difference.

        Parameters
        ----------
        effect : float or array_like
            True values of the mean or difference.
        n : int or sequence
            The size of each group, or the number of pairs.
        sd : float or sequence
            The true SD within each group, or of the paired differences. By default, `sigma`.
        comparisons : int, default 1
            How many comparisons share alpha and beta.

        Returns
        -------
        pandas.DataFrame
            ``effect, lower, equal, higher, undecided, expected_n``. Its ``attrs["error"]`` is the
            numerical error of the probabilities, and its ``plot()`` draws them.
        """
        from cbmframe.comparisons.planning import operating_characteristics

        return operating_characteristics(self, effect, n, sd, comparisons)

    def sample_size(
        self, effect: float, *, sd: Any = None, probability: float = 0.8, comparisons: int = 1
    ) -> int:
        """The smallest group size that gives the right decision with the given probability.

        The right decision is "equal" for an `effect` of no difference, or one smaller than
        `min_effect`, and otherwise its direction. Arguments are as in `operating_characteristics`.
        """
        from cbmframe.comparisons.planning import sample_size

        return sample_size(self, effect, sd, probability, comparisons)

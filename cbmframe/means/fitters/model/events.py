"""The fitter of logistic and Poisson models: which pivot judges each comparison and each term."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints, quadratic_forms
from cbmframe.errors import OptionError, quoted
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import DiscretePivot, Estimates, Pivot
from cbmframe.means.fitters.model.design import ModelDesign
from cbmframe.means.fitters.model.fit import (
    MODEL_SUPPORT,
    Asked,
    FittedModel,
    GridFitter,
    SolvedAnalysis,
)
from cbmframe.means.fitters.model.generalized import PLENTY, EventSolution, solve_events
from cbmframe.means.fitters.model.profile import Profile, ProfilePivot
from cbmframe.means.laws.base import StudentPivot
from cbmframe.means.laws.discrete import (
    INDEPENDENT,
    EventCounts,
    dispersion_notes,
    not_events,
    rejects_law,
)
from cbmframe.means.laws.events import EventLaw, EventPivot, reference_first
from cbmframe.notes import Note
from cbmframe.reduction.patterns import collapsed
from cbmframe.reduction.records import AnalysisRows, Request, Sample
from cbmframe.support import Support
from cbmframe.tables.labels import objects

_NAMES = {"binomial": "logistic model", "poisson": "Poisson model"}
_SEPARATED = (
    "The ratio has a limit on one side only in {which}, since some group has no events or the "
    "terms separate the outcomes. Its estimate moves half an event; the decision and the interval "
    "do not."
)
_STALLED = (
    "The fit did not converge for {outcomes}. Drop a term, or transform an extreme covariate."
)
_SMALLER_UNITS = "For a slope, use smaller units, as in I(x * 100)."
_EXTREME = (
    f"The ratio in {{which}} is so extreme that its interval may be too wide. {_SMALLER_UNITS}"
)
_IMPRECISE, _OVERFLOW = 15.0, 300.0  # numerical: log ratios that cost an interval digits, and all
_MORE = (
    "Add the terms or interactions that explain it. If each row is a unit of its own, such as a "
    "plot or a litter, use Anova with no distribution."
)
_FEW_FOR_SLOPES = (
    "There are too few events in {which} to compare slopes of the rate itself. Leave scale out for "
    'a Poisson model, or use scale="odds" for a logistic one.'
)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedEvents(FittedModel):
    """Comparisons are contrasts on the link, unless they are `marginal`."""

    law: EventLaw
    marginal: bool

    @property
    def has_linear_terms(self) -> bool:
        return not self.marginal

    def solutions(self) -> list[tuple[int, EventSolution]]:
        found = [(at, each.solution) for at, each in self.solved()]
        return [(at, each) for at, each in found if isinstance(each, EventSolution)]

    def totals(self) -> tuple[Floats, Floats]:
        """Each cell's events, and its trials or exposure, shaped (analysis, cell)."""
        found = np.zeros((2, len(self.analyses), self.design.cells))
        for at, each in self.solutions():
            found[:, at] = each.counts.events[0], each.counts.sizes[0]
        return found[0], found[1]

    def means_of(self, averages: Contrasts) -> tuple[Floats, Floats]:
        """Marginal rates; but a point along a slope lies on the model's own curve."""
        if averages.groups.max() < self.design.cells:
            return super().means_of(averages)
        found = np.full((2, len(self.analyses), len(averages)), np.nan)
        for at, each in self.solutions():
            rows = averages.matrix(len(each.grid)) @ each.grid
            rate, unit = each.fit.likelihood.rates(rows @ each.fit.limit.coefficients)
            found[:, at] = rate, unit * np.sqrt(quadratic_forms(rows, each.overdispersion.wide))
        return found[0], found[1]

    def term_test(self, matrix: Floats, wanted: Bools) -> Floats:
        """The likelihood ratio over its df, as an F.

        Its level is that of r* for one df. For more, few events can fool the likelihood ratio or
        the score, but seldom both, so it is the larger of their levels.
        """
        from scipy.special import chdtrc, fdtrc

        found = np.full((4, len(self.analyses)), np.nan)
        for at, each in self.solutions():
            if not wanted[at]:
                continue
            rows, df = matrix @ each.grid, each.residual_df
            ratio, score, rank = each.fit.term_test(rows)
            if not rank:
                continue
            factor = (each.misfit if self._is_of_arms(matrix) else each.overdispersion).of(rows)
            least = min(ratio, score) / factor
            level = chdtrc(rank, least) if math.isinf(df) else fdtrc(rank, df, least / rank)
            if len(rows) == 1 and (profile := each.fit.profile(rows[0])) is not None:
                pivot = ProfilePivot(objects([profile]), *np.array([[1.0], [factor], [df]]))
                level = 2 * np.exp(np.min(pivot.tails(np.zeros(1))))
            found[:, at] = ratio / rank / factor, level, rank, df
        return found

    def _is_of_arms(self, matrix: Floats) -> bool:
        """Whether a term is of marginal risks, whose tests must survive a wrong model."""
        design = self.design
        used, arms = np.abs(matrix[:, -design.width :]).sum(axis=0), set(design.crossing.factors)
        terms = (
            x.term for x, span in zip(design.terms, design.spans, strict=True) if used[span].any()
        )
        return self.marginal and all(set(x.inner) <= arms and not x.numbers for x in terms)

    def why_no_df(self, analysis: int) -> str:
        if isinstance(cause := self.analyses[analysis], str):
            return cause
        if self.marginal:
            return 'The terms separate the outcomes, so the slope has no end. Use scale="odds".'
        return (
            "The ratio has no estimate: its groups have no events, or other terms separate the "
            f'outcomes. Drop such a term, or use scale="difference". {_SMALLER_UNITS}'
        )


@dataclass(frozen=True)
class EventModel(GridFitter):
    """A logistic or Poisson model. Its effects are `marginal` rates, or else on the link."""

    support: ClassVar[Support] = MODEL_SUPPORT
    law: EventLaw
    marginal: bool

    def extend(self, request: Request) -> Request:
        return replace(super().extend(request), law=self.law)

    def fit(self, sample: Sample, contrasts: Contrasts, tail: float = 1.0) -> FittedModel:
        assert sample.rows is not None and sample.crossing is not None
        for at, rows in sample.rows.items():
            if rows.sums is None and not are_events(rows, self.law):
                outcome = sample.outcomes[at % len(sample.outcomes)]
                raise not_events(outcome, self.law, rows.sizes is not None)
        for term in sample.crossing.fixed if self.marginal else ():
            if term.is_nested and set(term.outer) & set(sample.crossing.factors):
                way = "odds" if self.law == "binomial" else "ratio"
                raise OptionError(
                    f"{quoted(term.name)} is nested in the groups, so no row can be predicted in "
                    f'another group. Use scale="{way}", or make it a random term.'
                )
        patterns = {at: collapsed(rows) for at, rows in sample.rows.items()}
        return super().fit(replace(sample, rows=patterns), contrasts, tail)

    def analysis(self, design: ModelDesign, rows: AnalysisRows, asked: Asked) -> SolvedAnalysis:
        return solve_events(design, rows, self.law, marginal=self.marginal)

    def described(self, fitted: FittedModel, sample: Sample) -> FittedModel:
        given = {each.name: getattr(fitted, each.name) for each in fields(fitted)}
        found = FittedEvents(**given, law=self.law, marginal=self.marginal)
        is_wide = any(np.isfinite(each.residual_df) for _, each in found.solutions())
        assumes = f"{INDEPENDENT[None if is_wide else self.law]}, and the formula's terms"
        basis = _NAMES[self.law]
        if self.marginal and fitted.adjusts:
            basis += ", averaged over the rows"
            assumes += " or else groups assigned at random" * (self.law == "binomial")
        return replace(found, basis=basis, assumes=assumes, residuals=None, shared_variance=False)

    def estimates(self, fitted: FittedModel, sample: Sample, contrasts: Contrasts) -> Estimates:
        assert isinstance(fitted, FittedEvents)
        base, size = fitted.estimates(contrasts), len(contrasts)
        table = np.repeat([[np.nan], [np.nan], [0.0]], len(base.se), axis=1)
        parts: dict[type, list[tuple[Ints, Pivot]]] = {}
        known, solutions = ~fitted.is_aliased(contrasts), fitted.solutions()
        separated, sparse = np.zeros((2, len(base.se)), np.bool_)
        for at, each in solutions:
            for rows, pivot, estimate, se in self._judged(fitted, each, contrasts, known[at]):
                if not len(rows := rows + at * size):
                    continue
                table[:, rows] = estimate, se, np.full(len(rows), each.residual_df)
                parts.setdefault(type(pivot), []).append((rows, pivot))
                if isinstance(pivot, StudentPivot):
                    sparse[rows] = each.counts.variance.min() < PLENTY
                elif isinstance(pivot, ProfilePivot):
                    separated[rows] = [profile.side != 0 for profile in pivot.profiles]
                elif isinstance(pivot, _OfLogarithms):
                    separated[rows] = (pivot.ratio.events == 0).any(axis=1)
        estimate, se, df = table
        size_of_log = np.abs(estimate) * (not self.marginal)
        df[size_of_log > _OVERFLOW] = 0.0
        pivots = tuple(tuple(map(_joined, zip(*each, strict=True))) for each in parts.values())
        return replace(base, estimate=estimate, se=se, df=df, pivots=pivots, of_counts=True).noting(
            Note("caution", _SEPARATED, separated),
            Note("caution", _EXTREME, size_of_log > _IMPRECISE),
            Note("breach", _FEW_FOR_SLOPES, sparse),
            *self._on_fits(fitted, size),
        )

    def _on_fits(self, fitted: FittedEvents, size: int) -> list[Note]:
        solutions = fitted.solutions()
        stalled, widened, rejected = marks = np.zeros((3, len(fitted.analyses)), np.bool_)
        places = [at for at, _ in solutions]
        counts = EventCounts(*np.concatenate([each.counts for _, each in solutions], axis=1))
        marks[:, places] = [
            [not each.converged for _, each in solutions],
            [np.isfinite(each.residual_df) for _, each in solutions],
            rejects_law(counts, np.ones(len(places), np.bool_)),
        ]
        most = max(each.factor.max() for _, each in solutions)
        return [
            Note("breach", _STALLED, stalled.repeat(size)),
            *dispersion_notes(self.law, most, widened.repeat(size), rejected.repeat(size), _MORE),
        ]

    def _judged(
        self, fitted: FittedEvents, solution: EventSolution, contrasts: Contrasts, known: Bools
    ) -> list[tuple[Ints, Pivot, Floats, Floats]]:
        """The estimable contrasts in parts, each with its pivot, estimates and errors."""
        cells, df = fitted.design.cells, solution.residual_df
        of_rates = known & (contrasts.groups < cells).all(axis=1)
        rows = np.flatnonzero(of_rates)
        groups, weights = reference_first(contrasts, paired=False)
        groups, weights = groups[rows], weights[rows]
        if self.marginal and fitted.adjusts:
            pivot = solution.cells.counts(groups, weights, df, self.law)
            slopes = _of_slopes(solution, contrasts, np.flatnonzero(known & ~of_rates))
            return [(rows, pivot, pivot.estimate, pivot.se), *slopes]
        counts = solution.counts
        events, sizes, factor = (
            x[groups] for x in (counts.events[0], counts.sizes[0], solution.factor)
        )
        exact = EventPivot.of(events, sizes, self.law, weights)
        exact = replace(exact, dispersion=factor, df=np.full(len(rows), df))
        if self.marginal:
            return [(rows, exact, *exact.point())]
        is_pair = cells == fitted.design.width == 2 and self.law == "poisson"
        if is_pair and len(rows) == len(contrasts) and exact.is_plain.all() and events.any():
            # The estimate of a ratio of 0 has half an event, as that of an infinite one does.
            ratio = replace(exact, is_ratio=True)
            value, se = replace(ratio, events=events + 0.5 * (events[:, -1:] == 0)).point()
            return [(rows, _OfLogarithms(ratio), np.log(value), se / value)]
        informed, link = _profiles(solution, contrasts, np.flatnonzero(known))
        estimate, se = np.reshape([(x.estimate, x.se) for x in link.profiles], (-1, 2)).T
        return [(informed, link, estimate, se * np.sqrt(link.dispersion))]


def _joined(parts: Sequence[Any]) -> Any:
    """Several analyses' rows, or their pivots of one kind, which are quicker to judge as one."""
    if isinstance(first := parts[0], Pivot):
        own = ([getattr(part, each.name) for part in parts] for each in fields(first))
        return type(first)(*map(_joined, own))
    return np.concatenate(parts) if isinstance(first, np.ndarray) else first


def are_events(rows: AnalysisRows, law: EventLaw) -> bool:
    """Whether each row could be a count of the law."""
    events, sizes = rows.outcome, 1.0 if rows.sizes is None else rows.sizes
    whole = [events, sizes] if law == "binomial" else [events]
    if events.min() < 0 or np.min(sizes) <= 0 or (law == "binomial" and (events > sizes).any()):
        return False
    return all(np.abs(each - np.round(each)).max() < 1e-6 for each in whole)


def _profiles(
    solution: EventSolution, contrasts: Contrasts, rows: Ints
) -> tuple[Ints, ProfilePivot]:
    """Those of the rows that the events inform, and their pivot on the link."""
    found: dict[int, tuple[Profile, float]] = {}
    for row in rows.tolist():
        contrast = contrasts.weights[row] @ solution.grid[contrasts.groups[row]]
        if contrast.any() and (profile := solution.fit.profile(contrast)) is not None:
            found[row] = profile, solution.overdispersion.of(contrast[None])
    profiles, factors = objects([x for x, _ in found.values()]), [x for _, x in found.values()]
    ones = np.ones(len(found))
    pivot = ProfilePivot(profiles, ones, ones * factors, ones * solution.residual_df)
    return np.array(list(found), np.intp), pivot


def _of_slopes(
    solution: EventSolution, contrasts: Contrasts, rows: Ints
) -> list[tuple[Ints, Pivot, Floats, Floats]]:
    """Average marginal effects. One that is no difference of slopes is 0 if the link's is."""
    rows, link = _profiles(solution, contrasts, rows)
    finite = np.array([not each.side for each in link.profiles], np.bool_)
    rows, link = rows[finite], link.take(finite)
    if not len(rows):
        return []
    matrix = contrasts.matrix(len(solution.coefficients))[rows]
    estimate = matrix @ solution.coefficients
    se = np.sqrt(quadratic_forms(matrix, solution.covariance))
    wald, weights = StudentPivot(estimate, se, link.df), contrasts.weights[rows]
    unit = (weights * solution.unit.take(contrasts.groups[rows], mode="wrap")).sum(axis=1)
    both = _Cautious(wald, replace(link, unit=unit / weights.sum(axis=1)))
    single: Bools = weights.min(axis=1) >= 0
    return [
        (rows[kept], pivot.take(kept), estimate[kept], se[kept])
        for kept, pivot in ((single, both), (~single, wald))
    ]


@dataclass(frozen=True, eq=False)
class _OfLogarithms(DiscretePivot):
    ratio: EventPivot

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        return self.ratio.tails(np.exp(effect))


@dataclass(frozen=True, eq=False)
class _Cautious(DiscretePivot):
    """It rules out only what two pivots both do."""

    first: Pivot
    second: Pivot

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        above, below = np.maximum(self.first.tails(effect), self.second.tails(effect))
        return above, below

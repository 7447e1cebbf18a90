"""The skew guard: t-tests whose tails are corrected for skewness, after a test of symmetry.

The procedure is this package's own. Its parts are the first Edgeworth term of t, which says where
skewness matters (Hall, 1992, "The Bootstrap and Edgeworth Expansion"); the bounds in `skewness`;
and the modified signed likelihood root r* of a gamma mean, in `kernels.skew`. No tail is ever
lighter than Student's. docs/methods.md gives the steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.errors import OptionError
from cbmframe.kernels.skew import skewed_tails
from cbmframe.kernels.student import LARGEST_STATISTIC, apply
from cbmframe.means.contrasts import Contrasts, single_mean
from cbmframe.means.effects import normal_quantile
from cbmframe.means.estimates import Estimates, Pivot, Question
from cbmframe.means.laws.base import Law, StudentPivot
from cbmframe.means.laws.kurtosis import with_sd_errors
from cbmframe.means.laws.skewness import (
    SampleSkewness,
    SkewnessBounds,
    TailSkewness,
    WeightSums,
)
from cbmframe.notes import Note
from cbmframe.reduction.moments import Moments
from cbmframe.support import EVERYWHERE, Support

# Fitted by simulation, on the laws of `HELD`, `BROKEN` and `POWER` in examples/skewed_outcomes.py.
MOST_SKEW = 1.25  # an estimate more skewed rests on one or two values, which fit no law
# A very skewed gamma law gives t a vast tail, and other laws do not. So skewness beyond the first
# figure is believed only up to this multiple of `gamma_skewness`.
_ALWAYS_BELIEVED, _OVER_GAMMA = 0.7, 2.0
_WILD_SKEW = 2.0  # no promise is made where the bound for the skewness is higher
_ONE_VALUE = 0.9  # nor at this plug-in skewness, which is 1 if one value is all the variation
_STRAY = 0.2  # in a family, a smaller share of those matter only if they could be decided
_MATTERS, BREAKS = 0.2, 0.5  # the rise in a log tail that is corrected, and that ends a promise
_LEAST_CRITICAL_Z = 1.5  # the Edgeworth term is that of a tail, so it is not taken nearer in
_TOO_FEW, _HIDDEN_SKEW = 25, 2.0  # fewer values too often hide an exponential law's skewness
# Fitted to normal clusters of unequal sizes: `null_sd` as a power of the nominal df over the real.
_GROUP_POWER, _TERM_POWER = 0.6, 0.25
# Conventional: positive values with a mean under this many SDs are skewed (Altman and Bland, 1996).
_NEAR_FLOOR = 2

CORRECTED = "Skew was allowed for in {which}, which takes more evidence on one side."
_CONSTANT = "A group without variation was also judged by the others' variance in {which}."
EXTREME = (
    "One or two values carry most of the variation in {which}, which is more skew than can be "
    "corrected. Check them, analyse logarithms or capped values, or collect more rows."
)
_UNSEEN = (
    "Hardly any values vary in one group in {which}, and the data are skewed, so rare values that "
    "it missed could undo the decision. Collect more rows, or compare how often such values occur."
)
_IGNORED = (
    "The data are too skewed for normal theory in {which}, so errors may exceed their bounds. "
    'The default distribution="auto" allows for skew, without sigma or the papers\' variants.'
)
_FEW_VALUES = (
    "So few values can hide skew, which would raise the error rates. If outcomes of this kind "
    'are skewed, use distribution="skewed".'
)
_NO_ROWS = "A summary cannot show skew, which would raise the error rates here. fit() checks it."


def critical_deviate(tail: float) -> float:
    """Where skew is judged, for a two-sided test at this level."""
    return max(normal_quantile(min(tail, 0.5) / 2), _LEAST_CRITICAL_Z)


def edgeworth_rise(z: float, *, fixed_sd: bool) -> float:
    """The rise in a log tail for a skewness of 1, to first order (Hall, 1992, chapter 2)."""
    return z * (z * z - 1 if fixed_sd else 2 * z * z + 1) / 6


@dataclass(frozen=True, eq=False)
class SkewedPivot(Pivot):
    """Student's pivot, corrected by r* for the skewness in its upper tail, and its lower.

    On the sides marked `recheck`, the tail is also at least that of the `shared` variance.
    """

    plain: StudentPivot
    upward: Floats
    downward: Floats
    fixed_sd: Floats
    shared: StudentPivot
    recheck_up: Bools
    recheck_down: Bools

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        t = ((self.plain.estimate - effect) / self.plain.se).clip(
            -LARGEST_STATISTIC, LARGEST_STATISTIC
        )
        above, below = apply(
            skewed_tails, 2, t, self.plain.df, self.upward, self.downward, self.fixed_sd
        )
        if self.recheck_up.any() or self.recheck_down.any():
            high, low = self.shared.tails(effect)
            np.maximum(above, high, out=above, where=self.recheck_up & (t > 0))
            np.maximum(below, low, out=below, where=self.recheck_down & (t < 0))
        return above, below

    def grown(self, factor: Floats) -> Self:
        root = np.sqrt(factor)
        plain, shared = (
            StudentPivot(each.estimate, each.se / root, each.df * factor)
            for each in (self.plain, self.shared)
        )
        upward, downward = self.upward / root, self.downward / root
        return replace(self, plain=plain, shared=shared, upward=upward, downward=downward)


@dataclass(frozen=True, eq=False)
class SkewDiagnostics:
    """Skewness diagnostics of the comparisons at `rows`, from the moments of independent units.

    Each run of analyses that are `together` is a family, tested at `critical_z`. With a `fixed_sd`,
    the standard error does not move with the estimate. `ratios` is `Question`'s, and `null_sd` is
    `SampleSkewness`'s.
    """

    cells: Moments
    contrasts: Contrasts
    rows: Ints
    together: int | None
    critical_z: float
    fixed_sd: bool
    ratios: Floats | None
    one_sided: bool
    null_sd: Floats | float

    @cached_property
    def saw_rows(self) -> bool:
        return not np.isnan(self.cells.skewness).all()

    @property
    def has_own_variances(self) -> bool:
        return self.cells.count.shape[1] > 1 and not self.fixed_sd

    @property
    def edgeworth_term(self) -> float:
        return edgeworth_rise(self.critical_z, fixed_sd=self.fixed_sd)

    def _by_family(self, values: Floats) -> Floats:
        return values.reshape(-1, self.together or len(values), values.shape[1])

    @cached_property
    def _skewness(self) -> SampleSkewness:
        shapes = SampleSkewness.of_cells(self.cells, self.null_sd)
        return shapes.in_families(self.together or len(self.cells.count))

    @cached_property
    def _sums(self) -> WeightSums:
        count = self._by_family(self.cells.count)
        return WeightSums.of_means(self.contrasts.groups, self.contrasts.weights, count)

    @cached_property
    def _variances(self) -> list[Floats]:
        """Of the terms. A ratio ρ is tested as m₁ − ρ·m₀, which scales the reference's."""
        variance = self.contrasts.terms(self.cells.variance)
        if self.ratios is None or not self.has_own_variances:
            return [variance]
        is_reference = self.contrasts.term_weights < 0
        ratios = self.ratios[:, self.rows].reshape(-1, *variance.shape[1:])
        return [variance * np.where(is_reference, ratio * ratio, 1.0) for ratio in ratios]

    def tail_skewness(self, *, always: bool) -> TailSkewness | None:
        """None where symmetry is not rejected. With `always`, whatever cannot be ruled out."""
        if (not always and self._skewness.passes_as_symmetric) or not self.saw_rows:
            return None
        bounds = SkewnessBounds(self._skewness, self._sums, self.critical_z, always, self.one_sided)
        each = (bounds.at(v.reshape(self._sums.squares.shape)) for v in self._variances)
        if not (found := [skews for skews in each if skews is not None]):
            return None
        own, shared = np.max(found, axis=0).reshape(2, 2, -1)
        return TailSkewness(*((shared[::-1], 0 * shared) if self.fixed_sd else (own, shared)))

    def sample_skewness(self) -> Floats:
        """Each estimate's, by the plug-in rule. It is near 1 if one value is all."""
        variance = self._sums.terms(self._by_family(self.cells.squares / self.cells.count))
        skewness = self._sums.terms(self._by_family(self.cells.skewness))
        return np.ravel((self._sums.coefficients(variance) * skewness).sum(axis=0))

    def has_constant_group(self) -> Bools:
        """Where the standard error takes one of several groups for a constant."""
        if not (self.has_own_variances and (self.cells.variance == 0).any()):
            return np.zeros(len(self.rows), np.bool_)
        used = self.contrasts.term_weights != 0
        return np.ravel((used & (self.contrasts.terms(self.cells.variance) == 0)).any(axis=0))

    def gamma_skewness(self) -> Floats:
        """The greatest skewness of a group's mean in each comparison, were the laws gammas.

        A gamma law's skewness is twice its coefficient of variation, measured from its floor.
        """
        shapes = self._skewness
        each = 2 * np.sqrt(shapes.squared_cv.max(axis=0))
        each = np.where(np.isnan(each), np.abs(self._by_family(self.cells.skewness)), each)
        terms = self._sums.terms(np.where(shapes.variance > 0, each / shapes.count**0.5, 1.0))
        return np.ravel((terms * (self._sums.squares > 0)).max(axis=0))

    def sensitivity(self) -> Floats:
        """How far one unseen value would move each estimate, in groups where one or none varies.

        That value is as far out as any in the analysis.
        """
        cells, terms = self.cells, self.contrasts.terms
        thin = (cells.variance == 0) | (np.abs(cells.skewness) > _ONE_VALUE * np.sqrt(cells.count))
        span = np.fmax.reduce(cells.greatest, axis=1) - np.fmin.reduce(cells.least, axis=1)
        each = terms(np.where(thin, span[:, None] / cells.count, 0.0))
        return np.ravel((np.abs(self.contrasts.term_weights) * each).max(axis=0))

    def pooled_pivot(self, plain: StudentPivot) -> StudentPivot:
        """Student's pivot, with one variance for the groups of each comparison."""
        count, variance = self.contrasts.terms(self.cells.count), np.array(self._variances)
        squares = self.contrasts.term_weights**2 / count
        df = (count - 1) * (squares > 0)
        shared = (df * variance).sum(axis=1) / df.sum(axis=0) * squares.sum(axis=0)
        growth = np.sqrt(shared / (squares * variance).sum(axis=1)).max(axis=0).ravel()
        se = plain.se * np.where(growth > 0, growth, 1.0)
        return StudentPivot(plain.estimate, se, np.fmax(df.sum(axis=0).ravel(), plain.df))

    def could_hide(self) -> bool:
        """Whether skew that would break the bounds could well pass the test of symmetry."""
        if self.saw_rows and self._by_family(self.cells.count)[0].sum() >= _TOO_FEW:
            return False
        reach = np.abs(self._sums.coefficients().sum(axis=0))
        return bool((_HIDDEN_SKEW * reach * self.edgeworth_term > BREAKS).any())

    def looks_bounded(self) -> bool:
        """Whether the values may be amounts that pile up near 0, as skewed ones do."""
        mean, sd = self.cells.mean, np.sqrt(self.cells.variance)
        return bool(
            ((mean > 0) & (mean < _NEAR_FLOOR * sd) & ~(self.cells.least < 0)).all(axis=1).any()
        )


def _null_sds(estimates: Estimates, size: int, analyses: Bools) -> tuple[Floats, Floats]:
    """For the marked analyses' groups, and each estimate's own terms, from the df they lose."""
    if estimates.df_lost is None:
        even = np.ones((np.count_nonzero(analyses), size))
        return even[:, :1], even
    of_groups, of_terms = np.fmax(estimates.df_lost[:, analyses], 1.0)
    return of_groups.max(axis=1, keepdims=True) ** _GROUP_POWER, of_terms**_TERM_POWER


def _diagnostics(
    estimates: Estimates, question: Question, analyses: Bools
) -> Iterator[SkewDiagnostics]:
    """The marked analyses' comparisons: by group, or else by each estimate's influence values."""
    if not analyses.any():
        return
    sample, contrasts = question.sample, question.contrasts
    cells = sample.compared if estimates.residuals is None else estimates.residuals
    marked = analyses.repeat(len(contrasts))
    of_groups, of_terms = _null_sds(estimates, len(contrasts), analyses)
    whole = SkewDiagnostics(
        cells if analyses.all() else cells.pick(outcomes=analyses),
        contrasts,
        marked.nonzero()[0],
        question.together,
        critical_deviate(float(question.tail.min())),
        estimates.shared_variance and (sample.is_grouped or bool(np.isinf(estimates.df).any())),
        question.ratios,
        question.one_sided,
        of_groups,
    )
    # A slope weighs a group's rows with either sign, so the group's own skew largely cancels.
    by_group = (contrasts.groups < cells.count.shape[1]).all(axis=1)
    if estimates.influence is None and by_group.all():
        yield whole
        return
    if estimates.influence is not None:
        direct = marked & ~np.isnan(estimates.influence.skewness[:, 0])
        by_group &= ~direct.reshape(len(analyses), -1).any(axis=0)
    if by_group.any():
        some = Contrasts(contrasts.kind, contrasts.groups[by_group], contrasts.weights[by_group])
        yield replace(whole, contrasts=some, rows=whole.rows[np.resize(by_group, len(whole.rows))])
    if estimates.influence is None:
        return
    # Contrasts differ in sign and size, so each is a family of its own across the analyses.
    others = np.flatnonzero(~by_group)
    batches = list(others[:, None])
    if len(others) > 2 and (question.together or len(of_terms)) == 1:
        # Families of one are checked at once. The last stays apart, for `_low_power_note`.
        whole, batches = replace(whole, together=1), [others[:-1], others[-1:]]
    for batch in batches:
        rows = whole.rows.reshape(-1, len(contrasts))[:, batch].ravel()
        terms, own = estimates.influence.pick(outcomes=rows), of_terms[:, batch].reshape(-1, 1)
        yield replace(whole, cells=terms, contrasts=single_mean(), rows=rows, null_sd=own)


@dataclass(frozen=True)
class CheckedNormal(Law):
    """Student's tails whatever the data, with no promise where skew visibly breaks them."""

    support: ClassVar[Support] = EVERYWHERE

    def apply(self, estimates: Estimates, question: Question, analyses: Bools) -> Estimates:
        return estimates.noting(
            Note("breach", _IGNORED, self.broken(estimates, question, analyses))
        )

    def broken(self, estimates: Estimates, question: Question, analyses: Bools) -> Bools:
        """The comparisons whose errors skew would raise too far."""
        broken = np.zeros(len(estimates.se), np.bool_)
        # One chance finding among many separate analyses must not withdraw all their promises.
        for checks in _diagnostics(estimates, replace(question, together=None), analyses):
            if (skewness := checks.tail_skewness(always=False)) is not None:
                worst = np.max(skewness, axis=(0, 1))
                broken[checks.rows] = worst * checks.edgeworth_term > BREAKS
        return broken & estimates.usable


@dataclass(frozen=True)
class GuardedNormal(Law):
    """Student's tails, with the guard where skew is seen and matters."""

    support: ClassVar[Support] = EVERYWHERE
    always: ClassVar[bool] = False

    def apply(self, estimates: Estimates, question: Question, analyses: Bools) -> Estimates:
        estimates = with_sd_errors(estimates, question, analyses, always=self.always)
        marks = np.zeros((3, len(estimates.se)), np.bool_)
        pivots, blind, unseen = [], None, np.zeros(len(estimates.se))
        for checks in _diagnostics(estimates, question, analyses):
            if (found := self._guard(checks, estimates)) is not None:
                pivot, marks[:, checks.rows] = found
                kept = np.flatnonzero(found[1].any(axis=0))
                pivots.append((checks.rows[kept], pivot.take(kept)))
                unseen[checks.rows] = checks.sensitivity()
            elif not self.always:
                blind = _low_power_note(checks)
        if not pivots:
            return estimates if blind is None else estimates.noting(blind)
        skewed, constant, extreme = marks
        if question.together != 1 and 0 < extreme.mean() < _STRAY:
            extreme &= _could_be_decided(question, pivots)
        fragile = skewed & ~extreme & (unseen > 0)
        if fragile.any():
            fragile &= _could_be_undone(question, pivots, unseen)
        assumes = estimates.assumes.replace("roughly normal", "roughly normal or visibly skewed")
        return replace(estimates, pivots=(*estimates.pivots, *pivots), assumes=assumes).noting(
            Note("correction", CORRECTED, skewed & ~extreme & ~fragile),
            Note("correction", _CONSTANT, constant & ~skewed),
            Note("breach", EXTREME, extreme),
            Note("breach", _UNSEEN, fragile),
        )

    def _guard(
        self, checks: SkewDiagnostics, estimates: Estimates
    ) -> tuple[SkewedPivot, Bools] | None:
        """The pivot, and where it acts on skew, on a constant group, and on too much skew."""
        skewness, constant = checks.tail_skewness(always=self.always), checks.has_constant_group()
        if skewness is None and not constant.any():
            return None
        own, alike = np.zeros((2, 2, len(constant))) if skewness is None else skewness
        skews = np.where(own * checks.edgeworth_term > _MATTERS, own, 0.0)
        recheck = alike * checks.edgeworth_term > _MATTERS
        plain = StudentPivot(estimates.estimate, estimates.se, estimates.df).take(checks.rows)
        shared, usable = checks.pooled_pivot(plain), estimates.usable[checks.rows]
        skewed = (skews.any(axis=0) | recheck.any(axis=0)) & usable
        constant &= (shared.se > plain.se * (1 + 1e-9)) & usable
        if not (skewed | constant).any():
            return None
        seen = checks.tail_skewness(always=False) if self.always else skewness
        extreme = np.abs(checks.sample_skewness()) > _ONE_VALUE
        extreme = skewed & (extreme | (seen is not None and seen.separate.max(axis=0) > _WILD_SKEW))
        most = (_OVER_GAMMA * checks.gamma_skewness()).clip(_ALWAYS_BELIEVED, MOST_SKEW)
        upward, downward = np.fmin(skews, most)
        recheck_up, recheck_down = (recheck | constant) & checks.has_own_variances
        fixed_sd = np.full(len(skewed), float(checks.fixed_sd))
        pivot = SkewedPivot(plain, upward, downward, fixed_sd, shared, recheck_up, recheck_down)
        return pivot, np.array([skewed, constant, extreme])


@dataclass(frozen=True)
class Skewed(GuardedNormal):
    """The guard against whatever skew the data cannot rule out."""

    always: ClassVar[bool] = True

    def apply(self, estimates: Estimates, question: Question, analyses: Bools) -> Estimates:
        if analyses.any() and np.isnan(question.sample.observed.skewness).all():
            raise rows_needed()
        return super().apply(estimates, question, analyses)


_Pivots = list[tuple[Ints, SkewedPivot]]


def _tested(question: Question, pivots: _Pivots) -> Iterator[tuple[Ints, SkewedPivot, Floats]]:
    """Each pivot at the null and both margins. The estimate stands in for a margin not set."""
    for rows, pivot in pivots:
        hypotheses = question.hypotheses.take(rows)
        for effect in (hypotheses.null, hypotheses.low, hypotheses.high):
            yield rows, pivot, np.where(np.isnan(effect), pivot.plain.estimate, effect)


def _could_be_decided(question: Question, pivots: _Pivots) -> Bools:
    """Where the null or a margin would be rejected on a side that skew lengthens."""
    found = np.zeros(len(question.tail), np.bool_)
    for rows, pivot, effect in _tested(question, pivots):
        above, below = pivot.tails(effect)
        tail = np.minimum(above * (pivot.upward > 0), below * (pivot.downward > 0))
        found[rows] |= tail < np.log(question.tail[rows])
    return found


def _could_be_undone(question: Question, pivots: _Pivots, reach: Floats) -> Bools:
    """Where a rejection would not survive some unseen values, each with this `reach`.

    If k of them are due, none is seen with a chance of exp(−k), as in the rule of three.
    """
    found = np.zeros(len(question.tail), np.bool_)
    for rows, pivot, effect in _tested(question, pivots):
        limit = np.log(question.tail[rows] / 2)
        most = -limit * reach[rows]
        closer = effect + (pivot.plain.estimate - effect).clip(-most, most)
        now, then = (np.minimum(*pivot.tails(each)) < limit for each in (effect, closer))
        found[rows] |= now & ~then
    return found


def _low_power_note(checks: SkewDiagnostics) -> Note | None:
    """A note if skew would matter to some comparison, but these data could hardly show it."""
    if not checks.could_hide():
        return None
    text = _FEW_VALUES if checks.saw_rows else _NO_ROWS
    return Note("advice" if checks.looks_bounded() else "background", text)


def rows_needed() -> OptionError:
    """The refusal of `distribution="skewed"` where skew cannot be measured."""
    return OptionError(
        'distribution="skewed" measures skew in the rows, which a summary, an estimate or a plan '
        'does not have. Use fit() on the rows, or distribution="auto".'
    )

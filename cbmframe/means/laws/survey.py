"""What a sample shows of its law, and how much of that reaches each comparison."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.means.contrasts import Contrasts, single_mean
from cbmframe.means.estimates import Estimates, Question
from cbmframe.means.laws.base import StudentPivot
from cbmframe.means.laws.skewness import (
    Loadings,
    Shapes,
    Skew,
    SkewEvidence,
    normal_quantile,
)
from cbmframe.reduction.moments import Moments

# Fewer values than this hide an exponential law's skewness, which is 2, too often.
_TOO_FEW, _HIDDEN_SKEW = 25, 2.0
# A mean with this skewness rests on one value.
ONE_VALUE = 0.9


class Threat(NamedTuple):
    """The skewness that threatens each comparison's tails, in a row for upper and one for lower.

    `own` is that at the groups' own variances, and `shared` that at equal ones.
    """

    own: Floats
    shared: Floats


@dataclass(frozen=True, eq=False)
class Survey:
    """The independent units behind the comparisons at `rows`, as `cells` by analysis and group.

    Each run of analyses that are `together` is a family, tested at the normal deviate `threshold`.
    With a `fixed_sd`, the standard error does not move with the estimate. `ratios` is `Question`'s.
    `unevenness` is that of `Shapes`.
    """

    cells: Moments
    contrasts: Contrasts
    rows: Ints
    together: int | None
    threshold: float
    fixed_sd: bool
    ratios: Floats | None
    one_sided: bool
    unevenness: Floats | float

    @cached_property
    def saw_rows(self) -> bool:
        return not np.isnan(self.cells.skewness).all()

    @property
    def has_own_variances(self) -> bool:
        return self.cells.count.shape[1] > 1 and not self.fixed_sd

    @property
    def harm(self) -> float:
        """The rise in a log tail for a skewness of 1, from Edgeworth's series (Hall, 1992)."""
        z = self.threshold
        return z * (z * z - 1 if self.fixed_sd else 2 * z * z + 1) / 6

    def _by_family(self, values: Floats) -> Floats:
        return values.reshape(-1, self.together or len(values), values.shape[1])

    @cached_property
    def _shapes(self) -> Shapes:
        shapes = Shapes.of_cells(self.cells, self.unevenness)
        return shapes.in_families(self.together or len(self.cells.count))

    @cached_property
    def _loadings(self) -> Loadings:
        count = self._by_family(self.cells.count)
        return Loadings.of_means(self.contrasts.groups, self.contrasts.weights, count)

    @cached_property
    def _variances(self) -> list[Floats]:
        """Of the terms. A ratio ρ is tested as m₁ − ρ·m₀, which scales the reference's."""
        variance = self.contrasts.terms(self.cells.variance)
        if self.ratios is None or not self.has_own_variances:
            return [variance]
        is_reference = self.contrasts.term_weights < 0
        ratios = self.ratios[:, self.rows].reshape(-1, *variance.shape[1:])
        return [variance * np.where(is_reference, ratio * ratio, 1.0) for ratio in ratios]

    def threat(self, *, always: bool) -> Threat | None:
        """None where no skew is seen. With `always`, it is whatever cannot be ruled out."""
        if (not always and self._shapes.is_plainly_symmetric) or not self.saw_rows:
            return None
        evidence = SkewEvidence(
            self._shapes, self._loadings, self.threshold, always, self.one_sided
        )
        each = (evidence.skews(v.reshape(self._loadings.squares.shape)) for v in self._variances)
        if not (found := [skews for skews in each if skews is not None]):
            return None
        own, shared = np.max([[_sides(skew) for skew in skews] for skews in found], axis=0)
        return Threat(shared[::-1], 0 * shared) if self.fixed_sd else Threat(own, shared)

    def sample_skewness(self) -> Floats:
        """Each estimate's, if its groups were their laws. It is near 1 if one value is all."""
        variance = self._loadings.terms(self._by_family(self.cells.squares / self.cells.count))
        skewness = self._loadings.terms(self._by_family(self.cells.skewness))
        return np.ravel((self._loadings.passed_on(variance) * skewness).sum(axis=0))

    def has_constant_group(self) -> Bools:
        """Where the standard error takes one of several groups for a constant."""
        if not (self.has_own_variances and (self.cells.variance == 0).any()):
            return np.zeros(len(self.rows), np.bool_)
        used = self.contrasts.term_weights != 0
        return np.ravel((used & (self.contrasts.terms(self.cells.variance) == 0)).any(axis=0))

    def piling(self) -> Floats:
        """The greatest skewness of a group's mean in each comparison, were the laws gammas.

        A gamma law's skewness is twice its SD over its mean's height above the floor.
        """
        shapes = self._shapes
        each = 2 * np.sqrt(np.maximum(shapes.over_floor, shapes.under_ceiling))
        each = np.where(np.isnan(each), np.abs(self._by_family(self.cells.skewness)), each)
        terms = self._loadings.terms(np.where(shapes.variance > 0, each / shapes.count**0.5, 1.0))
        return np.ravel((terms * (self._loadings.squares > 0)).max(axis=0))

    def unseen_reach(self) -> Floats:
        """How far one unseen value would move each estimate, in groups where one or none varies.

        That value is as far out as any in the analysis.
        """
        cells, terms = self.cells, self.contrasts.terms
        thin = (cells.variance == 0) | (np.abs(cells.skewness) > ONE_VALUE * np.sqrt(cells.count))
        span = np.fmax.reduce(cells.greatest, axis=1) - np.fmin.reduce(cells.least, axis=1)
        each = terms(np.where(thin, span[:, None] / cells.count, 0.0))
        return np.ravel((np.abs(self.contrasts.term_weights) * each).max(axis=0))

    def with_shared_variance(self, plain: StudentPivot) -> StudentPivot:
        """Student's pivot, with one variance for the groups of each comparison."""
        count, variance = self.contrasts.terms(self.cells.count), np.array(self._variances)
        squares = self.contrasts.term_weights**2 / count
        df = (count - 1) * (squares > 0)
        shared = (df * variance).sum(axis=1) / df.sum(axis=0) * squares.sum(axis=0)
        growth = np.sqrt(shared / (squares * variance).sum(axis=1)).max(axis=0).ravel()
        se = plain.se * np.where(growth > 0, growth, 1.0)
        return StudentPivot(plain.estimate, se, np.fmax(df.sum(axis=0).ravel(), plain.df))

    def could_hide(self, harm: float) -> bool:
        """Whether skew that does so much harm could well go unseen."""
        if self.saw_rows and self._by_family(self.cells.count)[0].sum() >= _TOO_FEW:
            return False
        reach = np.abs(self._loadings.passed_on().sum(axis=0))
        return bool((_HIDDEN_SKEW * reach * self.harm > harm).any())

    def looks_bounded(self) -> bool:
        """Whether the values may be amounts that pile up near 0, as skewed ones do."""
        mean, sd = self.cells.mean, np.sqrt(self.cells.variance)
        return bool(((mean > 0) & (mean < 2 * sd) & ~(self.cells.least < 0)).all(axis=1).any())


def _sides(skew: Skew) -> Floats:
    # A sample that misses a long upper tail has a low mean and a small SD, so t is too low.
    return np.array([-skew.least, skew.greatest]).reshape(2, -1)


def _unevenness(question: Question, cells: Moments, analyses: Bools) -> tuple[Floats, Floats]:
    """For the marked analyses' groups, and each estimate's own terms, from the df that they lose.

    The powers were fitted to normal clusters of unequal sizes.
    """
    model, contrasts = question.sample.adjustment, question.contrasts
    if model is None or (found := model.sandwich) is None:
        even = np.ones((np.count_nonzero(analyses), len(contrasts)))
        return even[:, :1], even
    of_groups = of_terms = np.ones((len(cells.count), len(contrasts)))
    if model.sampling.units is not None:
        of_terms = ((found.clusters[:, None] - 1) / found.ceiling) ** 0.25
    if model.sampling.units is not None or model.sampling.weights is not None:
        units = (cells.count - 1)[:, contrasts.of_groups(cells.count.shape[1]).groups]
        of_groups = (units * (contrasts.weights != 0)).sum(axis=2) / found.most
        of_groups = np.where(np.isnan(found.skewness) & (found.most > 0), of_groups**0.6, 1.0)
    of_groups, of_terms = np.where(found.used[:, None], [of_groups, of_terms], 1.0)[:, analyses]
    return np.fmax(of_groups, 1.0).max(axis=1, keepdims=True), np.fmax(of_terms, 1.0)


def surveys(estimates: Estimates, question: Question, analyses: Bools) -> Iterator[Survey]:
    """The marked analyses' comparisons: by group, or else by each estimate's own terms."""
    if not analyses.any():
        return
    sample, contrasts = question.sample, question.contrasts
    cells = estimates.residuals
    if cells is None:
        cells = sample.compared if sample.adjustment is None else sample.observed
    marked = analyses.repeat(len(contrasts))
    of_groups, of_terms = _unevenness(question, cells, analyses)
    whole = Survey(
        cells if analyses.all() else cells.pick(outcomes=analyses),
        contrasts,
        marked.nonzero()[0],
        question.together,
        max(normal_quantile(min(float(question.tail.min()), 0.5) / 2), 1.5),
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
    for contrast in np.flatnonzero(~by_group):
        rows = whole.rows[contrast :: len(contrasts)]
        terms = estimates.influence.pick(outcomes=rows)
        own = of_terms[:, [contrast]]
        yield replace(whole, cells=terms, contrasts=single_mean(), rows=rows, unevenness=own)

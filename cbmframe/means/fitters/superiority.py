"""The probability of superiority, θ = P(Y > X) + P(Y = X)/2, from each group's counts of values.

Brunner and Munzel's variance assumes no equal spreads, but their t is liberal in small groups and
has no value where the groups do not overlap. Here the variance is taken at the θ under test, as in
Wilson's interval for a rate. The floors under it, which vanish in large samples, are this
package's own. In pairs θ is the chance that a difference is positive, with zeros counting half.

References
----------
Brunner and Munzel (2000), "The nonparametric Behrens-Fisher problem: asymptotic theory and a
small-sample approximation".
Bross (1958), "How to use ridit analysis".
Tango (1998), "Equivalence test and confidence interval for the difference in proportions for the
paired-sample design".
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.errors import OptionError
from cbmframe.kernels import binomial
from cbmframe.kernels.student import apply
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.covariance import LowRankCovariance
from cbmframe.means.estimates import DiscretePivot, Estimates, Pivot, Question
from cbmframe.means.fitted import Fitted
from cbmframe.means.fitters.base import Fitter
from cbmframe.means.fitters.cell_means import fit_cell_means
from cbmframe.means.laws.base import StudentPivot
from cbmframe.notes import Note
from cbmframe.reduction.moments import Moments
from cbmframe.reduction.records import Request, Sample, ValueCounts
from cbmframe.support import Support

# Fitted to the cases of examples/rank_errors.py: how fast the continuity correction fades as a
# group's placements spread over more than two values.
_FADING = 8
_DEEPEST = 1e100  # numerical: a log tail at θ = 0 or 1 stays finite
_TOO_FEW = (
    "There are too few rows in {which} for any values to meet a comparison's own share of alpha: "
    "so few could all lie on one side by chance. Add rows, or make fewer comparisons."
)


@dataclass(frozen=True, eq=False)
class _Chance(DiscretePivot):
    """The pivot of a probability. Its estimate has ties, and so no density."""

    def bounds(self) -> tuple[float, float]:
        return 0.0, 1.0


def _normal_tails(gap: Floats, variance: Floats) -> tuple[Floats, Floats]:
    se = np.sqrt(np.maximum(variance, 1e-200))
    return StudentPivot(gap, se, np.full(len(gap), np.inf)).tails(np.zeros(len(gap)))


@dataclass(frozen=True, eq=False)
class GroupsPivot(_Chance):
    """`variance` is Brunner and Munzel's, and `pooled` the rank sum's, which takes the groups to
    be alike. `least` is the smaller group's size. `half_step` is half of what one pair adds to the
    estimate, and `coarse` the continuity correction.
    """

    estimate: Floats
    variance: Floats
    pooled: Floats
    least: Floats
    half_step: Floats
    coarse: Floats

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        effect = np.clip(effect, 1e-100, 1 - 1e-16)
        gap, room = np.abs(self.estimate - effect), effect * (1 - effect)
        is_above = self.estimate > effect
        side = np.where(is_above, effect, 1 - effect)
        own = self.variance * room / np.maximum(self.estimate * (1 - self.estimate), 1e-200)
        # The variance if the whole gap were due to extreme values that the small group missed.
        unseen = gap * side / self.least
        # A variance below the rank sum's is believed only as far as such values cannot explain it.
        floor = np.maximum(unseen, np.minimum(4 * room * self.pooled, own + unseen))
        each: Floats = np.array(
            [
                _normal_tails(np.maximum(gap - step, 0.0), variance)
                for step, variance in ((self.coarse, own), (self.half_step, floor))
            ]
        )
        # No result is rarer than the small group's lying wholly on one side.
        near = np.minimum(np.maximum(each[:, 0].max(axis=0), self.least * np.log(side)), -np.log(2))
        far = each[:, 1].min(axis=0)
        return np.where(is_above, near, far), np.where(is_above, far, near)

    def grown(self, factor: Floats) -> Self:
        shrunk = {name: getattr(self, name) / factor for name in ("variance", "pooled", "coarse")}
        return replace(
            self, least=self.least * factor, half_step=self.half_step / factor**2, **shrunk
        )


@dataclass(frozen=True, eq=False)
class SignPivot(_Chance):
    """Binomial tails at θ = 1/2 or with no ties, and else Tango's score, continuity corrected."""

    up: Floats
    down: Floats
    size: Floats

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        up, down, n, shift = self.up, self.down, self.size, 2 * np.clip(effect, 0, 1) - 1
        b = (2 * n - up + down) * shift - up - down
        falls = (np.sqrt(np.maximum(b * b + 8 * n * down * shift * (1 - shift), 0)) - b) / (4 * n)
        gap, variance = up - down - n * shift, n * (2 * falls + shift * (1 - shift))
        found = _normal_tails(gap - 1, variance)[0], _normal_tails(gap + 1, variance)[1]
        if (binary := (shift == 0) | (up + down == n)).any():
            exact = apply(binomial.tails, 2, up, up + down, (1 + shift) / 2 + 0 * n)
            exact = np.maximum(exact, -_DEEPEST)
            return np.where(binary, exact[0], found[0]), np.where(binary, exact[1], found[1])
        return found

    def grown(self, factor: Floats) -> Self:
        return type(self)(*(np.round(x * factor) for x in (self.up, self.down, self.size)))


class _Tally(NamedTuple):
    """Some rows' distinct values, by their rising `place` among all analyses' values."""

    analysis: Ints
    place: Ints
    rows: Floats
    size: Floats

    def total(self, each: Floats) -> Floats:
        """The sum over each analysis's rows."""
        return np.asarray(np.bincount(self.analysis, self.rows * each, len(self.size)), np.float64)

    def among(self, other: "_Tally") -> tuple[Floats, Floats]:
        """Each value's placement, or the other's share below it with ties as half; and the ties."""
        passed = np.append(0.0, other.rows.cumsum())
        below, through = (passed[other.place.searchsorted(self.place + x)] for x in (0, 1))
        earlier = (other.size.cumsum() - other.size)[self.analysis]
        return ((below + through) / 2 - earlier) / other.size[self.analysis], through - below

    def spread(self, placements: Floats) -> tuple[Floats, Floats, Floats]:
        """The placements' mean, its variance, and its continuity correction.

        That is a quarter of a step where they have two values, as in Pirie and Hamdan (1972),
        "Some revised continuity corrections for discrete distributions".
        """
        mean = self.total(placements) / self.size
        variance = self.total((placements - mean[self.analysis]) ** 2) / self.size
        ends = self.analysis.searchsorted(np.arange(len(self.size) + 1))
        low, high = np.append(placements, np.nan)[[ends[:-1], ends[1:] - 1]]
        # A variance reaches this bound just where there are two values (Bhatia and Davis, 2000).
        two_valued = np.where(high > low, variance / ((mean - low) * (high - mean)), 0.0)
        coarse = two_valued**_FADING * (high - low) / (4 * self.size)
        return mean, np.where(high > low, variance, 0.0) / np.maximum(self.size - 1, 1), coarse


def _tallies(counts: ValueCounts, size: Floats) -> tuple[list[_Tally], _Tally]:
    """Each group's tally, and that of them all together."""
    is_new = np.append(True, (np.diff(counts.analysis) != 0) | (np.diff(counts.value) != 0))
    place = is_new.cumsum() - 1
    order = counts.group.argsort(kind="stable")
    parts = np.split(order, counts.group[order].searchsorted(np.arange(1, size.shape[1])))
    groups = [
        _Tally(counts.analysis[at], place[at], counts.rows[at], n)
        for at, n in zip(parts, size.T, strict=True)
    ]
    rows = np.bincount(place, counts.rows).astype(float)
    return groups, _Tally(counts.analysis[is_new], place[is_new], rows, size.sum(axis=1))


def _pair(reference: _Tally, group: _Tally) -> list[Floats]:
    """The fields of `GroupsPivot`, by analysis."""
    (placements, tied), m, n = group.among(reference), reference.size, group.size
    estimate, variance, coarse = group.spread(placements)
    _, other_variance, other_coarse = reference.spread(reference.among(group)[0])
    cubes = reference.total(reference.rows**2) + group.total(
        group.rows**2 + 3 * tied * (group.rows + tied)
    )
    pooled = ((m + n) ** 3 - cubes) / (12 * m * n * (m + n) * (m + n - 1))
    return [
        np.where(m * n > 0, estimate, np.nan),
        variance + other_variance,
        pooled,
        np.minimum(m, n),
        0.5 / (m * n),
        np.maximum(coarse, other_coarse),
    ]


@dataclass(frozen=True, eq=False, kw_only=True)
class Ridits(Fitted):
    """The coefficients are each group's θ against all the rows of its analysis.

    They order the groups. A comparison's own θ is no difference of them, and needs the `tallies`.
    Pairs have `signs` instead.
    """

    observed: Moments
    tallies: tuple[_Tally, ...] = ()
    signs: SignPivot | None = None

    def estimates(self, contrasts: Contrasts) -> Estimates:
        pivot: Pivot
        if (signs := self.signs) is not None:
            pivot, n, lead = signs, signs.size, (signs.up - signs.down) / signs.size
            estimate = (1 + lead) / 2
            variance = ((signs.up + signs.down) / n - lead**2) / (4 * np.maximum(n - 1, 1))
        else:
            pairs = [_pair(self.tallies[a], self.tallies[b]) for a, b in contrasts.groups.tolist()]
            pivot = GroupsPivot(*np.transpose(pairs, (1, 2, 0)).reshape(len(pairs[0]), -1))
            estimate, variance = pivot.estimate, pivot.variance
            n = 2 / (1 / contrasts.terms(self.observed.count)).sum(axis=0).ravel()
        # Where the rows show no variance, the error is what one more tie would move.
        se = np.where(variance > 0, np.sqrt(variance), 0.5 / n)
        pivots = ((np.arange(len(n)), pivot),)
        df = np.full(len(n), np.inf)
        return Estimates(estimate, se, df, n, self.basis, self.assumes, pivots=pivots)

    def means(self, cells: int) -> tuple[Floats, Floats]:
        if self.signs is not None:
            return self.observed.mean, np.sqrt(self.observed.variance / self.observed.count)
        assert isinstance(self.covariance, LowRankCovariance)
        return self.coefficients, np.sqrt(self.covariance.diagonal)

    def correlation_factors(self, contrasts: Contrasts, se: Floats) -> None:
        return None

    def classical(self) -> Fitted:
        return fit_cell_means(self.observed, self.observed).pooled()


def has_mean_ranks(fitted: Fitted) -> bool:
    """Whether a fit's `means` are mean ranks, on a scale from 0 to 1."""
    return isinstance(fitted, Ridits) and fitted.signs is None


@dataclass(frozen=True)
class Superiority(Fitter[Ridits]):
    """θ for each pair of groups, or for the signs of differences."""

    support: ClassVar[Support] = Support(
        plan='A plan cannot use scale="superiority". Plan with scale="standardized": in normal '
        "data 0.36 SDs are a superiority of 0.6, and ranks need about 5% more rows.",
        monitor='A monitor cannot use scale="superiority", because each new row changes the ranks '
        "of the earlier ones. Use fit once the data are in, or monitor the share above a cut-off.",
        engine=True,
    )

    def extend(self, request: Request) -> Request:
        return replace(request, needs="value counts")

    def fit(self, sample: Sample, contrasts: Contrasts, tail: float = 1.0) -> Ridits:
        counts, size = sample.value_counts, sample.compared.count.astype(float)
        if counts is None and not sample.is_paired:
            raise OptionError(
                'scale="superiority" needs the values themselves. Use fit, with counts= for a '
                "table that says how many rows have each value."
            )
        if not sample.is_grouped:
            return Ridits(
                coefficients=sample.compared.mean,
                covariance=LowRankCovariance(sample.compared.variance / size),
                df=None,
                basis="sign test",
                assumes="independent " + ("pairs" if sample.is_paired else "rows"),
                observed=sample.observed,
                signs=_signs(sample),
            )
        if not contrasts.in_pairs:
            raise OptionError(
                'scale="superiority" compares two groups at a time. Use contrasts="all", '
                '"successive" or a control.'
            )
        assert counts is not None
        groups, whole = _tallies(counts, size)
        ridits, variances, _ = np.transpose(
            [each.spread(each.among(whole)[0]) for each in groups], (1, 2, 0)
        )
        return Ridits(
            coefficients=ridits,
            covariance=LowRankCovariance(variances),
            df=None,
            basis="ranks, with Brunner and Munzel's variance",
            assumes="independent rows",
            observed=sample.observed,
            tallies=tuple(groups),
        )

    def safeguard(self, fitted: Ridits, estimates: Estimates, question: Question) -> Estimates:
        pivot = estimates.pivots[0][1]
        least = pivot.least if isinstance(pivot, GroupsPivot) else estimates.n
        null = question.hypotheses.null
        hopeless = np.minimum(null, 1 - null) ** least > question.tail / 2
        return estimates.noting(Note("caution", _TOO_FEW, hopeless & estimates.usable))


def _signs(sample: Sample) -> SignPivot:
    """From the counts of one group's values, or from the moments of pairs' signs."""
    signs = sample.compared
    n = signs.count[:, 0].astype(float)
    if (counts := sample.value_counts) is not None:
        sides = (counts.value > 0, counts.value < 0)
        up, down = (np.bincount(counts.analysis, counts.rows * side, len(n)) for side in sides)
        return SignPivot(up.astype(float), down.astype(float), n)
    lead = np.nan_to_num(n * signs.mean[:, 0])
    untied = np.nan_to_num(signs.squares[:, 0] + lead * signs.mean[:, 0])
    return SignPivot(np.round((untied + lead) / 2), np.round((untied - lead) / 2), n)

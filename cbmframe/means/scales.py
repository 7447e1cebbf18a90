"""Ratios by Fieller's theorem, and standardized mean differences by the noncentral t.

Each is a quotient of a numerator and a denominator. At a true quotient θ, num − θ·den has mean 0
and variance Var(num) − 2θ Cov(num, den) + θ² Var(den), which is Fieller's (1954) pivot. For a
standardized effect the denominator is the SD, whose variance is Bonett's (2008).
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.student import LARGEST_STATISTIC
from cbmframe.means.contrasts import Contrasts, sides_of
from cbmframe.means.estimates import DiscretePivot, Estimates, Hypotheses, Pivot
from cbmframe.means.fitted import Fitted
from cbmframe.means.fitters.base import Fitter
from cbmframe.means.laws.base import StudentPivot, every_pivot, wrapped
from cbmframe.means.laws.rare_events import SparseRatios, sparse_ratios
from cbmframe.notes import Note
from cbmframe.reduction.records import Sample

_MOST_SD_DF = 20_000  # conventional: beyond it the SD is as good as normal
# Numerical limits of scipy's noncentral t, whose accuracy is absolute and not relative.
_LEAST_TAIL, _MOST_NCP = 1e-12, 1e4
_LEAST_SD = 0.5  # conventional: an error that is `apart` from the SD is at most doubled
_ROUNDING = 2.0**-26  # conventional, √ε: a mean within so many standard errors of 0 is 0
UNCLEAR = (
    "The reference's mean is not clearly above 0 in {which}, so the ratio could be anything and "
    'is undecided. scale="difference" needs no such mean.'
)
_ZERO_REFERENCE = (
    'The reference\'s mean is 0 in {which}, which leaves no ratio. Use scale="difference", with '
    "any min_effect in the outcome's units."
)
_NEGATIVE_RATE = (
    "An adjusted rate is clearly below 0 in {which}, so straight lines do not fit these counts. "
    "Transform the covariates, or compare the groups where their covariates overlap."
)
_NO_REFERENCE = (
    "The reference has no events in {which}, so the ratio has no upper limit. Its estimate adds "
    "half an event to each group; the decision and the interval do not."
)


@dataclass(frozen=True, eq=False)
class FiellerPivot(Pivot):
    """Fieller's statistic, judged by the pivot of the `difference` with its `se`."""

    inner: Pivot
    difference: Floats
    se: Floats
    num: Floats
    den: Floats
    num_var: Floats
    covariance: Floats
    den_var: Floats

    @property
    def continuous(self) -> bool:
        return self.inner.continuous

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        like = self.difference - self.statistic(effect) * self.se
        # Counts have tails of their own at no difference, which rounding must not lose.
        return self.inner.tails(np.where(np.abs(like) < 1e-12 * np.abs(self.difference), 0.0, like))

    def grown(self, factor: Floats) -> Self | None:
        if (inner := self.inner.grown(factor)) is None or not inner.continuous:
            return None
        variances = {name: getattr(self, name) / factor for name in Quotient._fields[2:]}
        return replace(self, inner=inner, se=self.se / np.sqrt(factor), **variances)

    def statistic(self, effect: Floats) -> Floats:
        """The t that the difference would need, to be as surprising as the data at this effect."""
        size = np.maximum(np.abs(effect), 1.0)  # so that a huge effect's square cannot overflow
        a, b = 1 / size, effect / size
        variance = a * a * self.num_var - 2 * a * b * self.covariance + b * b * self.den_var
        t = (a * self.num - b * self.den) / np.sqrt(np.maximum(variance, 1e-300))
        return t.clip(-LARGEST_STATISTIC, LARGEST_STATISTIC)


@dataclass(frozen=True, eq=False)
class NoncentralTPivot(FiellerPivot):
    """The noncentral t's tail, as a t on the difference's `df`. Exact for one sample.

    Fieller's statistic alone misses the skew of the SD, which doubles one tail in small groups.
    Where the difference's error is `apart` from the SD, as in pairs, it must not shrink with it.
    Kurtosis gives the SD's variance an `inflation`, and skewness a `correlation` with the mean.
    """

    df: Floats
    apart: Bools
    inflation: Floats
    correlation: Floats

    def statistic(self, effect: Floats) -> Floats:
        own = effect.clip(-_MOST_NCP, _MOST_NCP) * np.sqrt(self.den_var / self.num_var)
        # A rough correlation may undo the inflation, but must not narrow what normal theory gives.
        real = np.maximum(1 - 2 * own * self.correlation + own**2, 1 + own**2 / self.inflation)
        return self._if_independent(effect) * np.sqrt((1 + own**2) / real)

    def _if_independent(self, effect: Floats) -> Floats:
        t = super().statistic(effect)
        rows = np.flatnonzero((effect != 0) & (2 * _MOST_SD_DF * self.den_var > self.den**2))
        if not len(rows):
            return t
        from scipy import stats

        effect = np.broadcast_to(effect, t.shape)[rows].clip(-_MOST_NCP, _MOST_NCP)
        own = self.take(rows)
        sd_df = own.den**2 / (2 * own.den_var)
        from_sd = 1 / (1 + own.num_var / (effect**2 * own.den_var))
        implied_sd = 1 + from_sd * (own.num / (effect * own.den) - 1)  # over the SD seen
        error = np.sqrt(own.num_var) / np.where(own.apart, implied_sd.clip(_LEAST_SD, 1), 1)
        seen, ncp = own.num / error, effect * own.den / error
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            below = stats.nct.cdf(seen, sd_df, ncp.clip(-_MOST_NCP, _MOST_NCP))
        # At an effect of 0 the SD cancels, and this gives back the difference's own t.
        df = 1 / ((1 - from_sd) / sd_df + from_sd / own.df)
        exact = stats.t.ppf(below.clip(_LEAST_TAIL, 1 - _LEAST_TAIL), df)
        far = (np.minimum(below, 1 - below) < _LEAST_TAIL) & (np.abs(t[rows]) > np.abs(exact))
        t[rows] = np.where(far | np.isnan(exact) | (np.abs(ncp) > _MOST_NCP), t[rows], exact)
        return t


@dataclass(frozen=True, eq=False)
class GeometricPivot(Pivot):
    """A ratio of geometric means, judged by the pivot of the difference of logarithms."""

    inner: Pivot
    log_unit: Floats

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        return self.inner.tails(np.log(np.maximum(effect, 1e-300)) / self.log_unit)


@dataclass(frozen=True, eq=False)
class LinkPivot(GeometricPivot):
    """A model's ratio. That of counts has no density, and may have no bound but 0."""

    @property
    def continuous(self) -> bool:
        return self.inner.continuous

    def bounds(self) -> tuple[float, float]:
        return 0.0, np.inf


@dataclass(frozen=True, eq=False)
class SilentPivot(DiscretePivot):
    """Data that rule out no effect."""

    zeros: Floats

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        return self.zeros, self.zeros


@dataclass(frozen=True, eq=False)
class NonNegativePivot(Pivot):
    """A ratio of rates, which is at least 0 whatever Fieller's statistic allows."""

    inner: Pivot

    @property
    def continuous(self) -> bool:
        return self.inner.continuous

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        return self.inner.tails(effect)

    def bounds(self) -> tuple[float, float]:
        return 0.0, np.inf

    def grown(self, factor: Floats) -> Self | None:
        inner = self.inner.grown(factor)
        return None if inner is None else type(self)(inner)


class Quotient(NamedTuple):
    """For each comparison, the fields of `FiellerPivot` that follow its `se`."""

    num: Floats
    den: Floats
    num_var: Floats
    covariance: Floats
    den_var: Floats


@dataclass(frozen=True, eq=False)
class Rescaling:
    """The way between differences and each comparison's own scale.

    `se` is the difference's, as the `quotient` has it. A law may since have found another.
    """

    hypotheses: Hypotheses
    quotient: Quotient
    ratio: Bools
    geometric: Bools
    standardized: Bools
    error_apart: bool
    se: Floats
    sparse: SparseRatios | None

    def as_differences(self) -> Hypotheses:
        """The hypotheses about differences that these are, if the denominator is as estimated."""
        given, den = self.hypotheses, np.abs(self.quotient.den)
        null, low, high = (
            np.select(
                [self.geometric, self.ratio, self.standardized],
                [np.log(value) / np.asarray(given.log_unit), (value - 1) * den, value * den],
                value,
            )
            for value in (given.null, given.low, given.high)
        )
        return Hypotheses(null, null - low, high - null, given.omega0)

    def tested_ratios(self) -> Floats | None:
        """Rows of the ratios that decisions and intervals turn on, with 1 on other scales."""
        if not self.ratio.any():
            return None
        given = self.hypotheses
        ratios = [self.quotient.num / self.quotient.den, given.null]
        ratios += [given.low, given.high] if given.has_margin.any() else []
        table = np.array(np.broadcast_arrays(*ratios))
        return np.where(self.ratio & (table > 1e-6) & (table < 1e6), table, 1.0)

    def rescaled(self, differences: Estimates, tail: Floats) -> Estimates:
        """The estimates and pivots on their own scales. `tail` is as in `Question`."""
        sd_errors = differences.sd_errors
        if sd_errors is None:
            sd_errors = np.repeat([[1.0], [0.0]], len(tail), axis=1)
        # Groups of all 0 or all 1 have no spread, and only their law gives them an error.
        gap = np.where(self.se > 0, self.se, differences.se)
        quotient = self.quotient._replace(
            num_var=np.where(self.standardized, gap**2, self.quotient.num_var),
            den_var=self.quotient.den_var * sd_errors[0],
        )
        num, den, num_var, covariance, den_var = quotient
        unit = np.broadcast_to(self.hypotheses.log_unit, num.shape)
        is_quotient = self.ratio | self.standardized
        value = num / den
        spread = np.sqrt(np.maximum(num_var - 2 * value * covariance + value**2 * den_var, 0.0))
        geometric = np.exp(differences.estimate * unit)
        choices = [self.geometric, is_quotient]
        estimate = np.select(choices, [geometric, value], differences.estimate)
        # A group of zeros gives a ratio no spread of its own, but its law may still decide it.
        spread = np.where(spread > 0, spread, differences.se) / np.abs(den)
        se = np.select(choices, [geometric * unit * differences.se, spread], differences.se)
        df = np.where(differences.usable, differences.df, np.inf)
        t = np.nan_to_num(den / np.sqrt(den_var))
        positive = StudentPivot(t, np.ones(len(t)), df).tails(0 * t)[0]
        unclear = self.ratio & ~(positive < np.log(tail / 2)) & differences.usable

        pivots: list[tuple[Ints, Pivot]] = []
        unbounded = np.zeros(len(se), np.bool_)
        of_logs = LinkPivot if self.hypotheses.ratio_name else GeometricPivot
        for rows, inner in every_pivot(differences, is_quotient | self.geometric):
            own = inner.for_ratio() if (taken := self.ratio[rows]).any() else None
            if own is not None:
                unclear[rows], unbounded[rows] = False, own.unbounded & taken
                estimate[rows[taken]], se[rows[taken]] = own.estimate[taken], own.se[taken]
            fields = [each[rows] for each in (differences.estimate, gap, *quotient)]
            apart = np.full(len(rows), self.error_apart)
            more: list[Any] = [*fields, differences.df[rows], apart, *sd_errors[:, rows]]
            fieller = FiellerPivot(inner, *fields)
            ratio = self.ratio & ~unclear
            if own is None and self.sparse is not None:
                if (kept := (ratio & self.sparse.marked)[rows]).any():
                    few = rows[kept]
                    checked = self.sparse.checked(few, fieller.take(kept), estimate[few])
                    pivots.append((few, checked))
                ratio &= ~self.sparse.marked
            for marked, pivot in (
                (~(is_quotient | self.geometric), inner),
                (self.geometric, of_logs(inner, unit[rows])),
                (self.standardized, NoncentralTPivot(inner, *more)),
                (ratio, fieller if own is None else own.pivot),
                (unclear, SilentPivot(np.zeros(len(rows)))),
            ):
                if (kept := marked[rows]).any():
                    pivots.append((rows[kept], pivot.take(kept)))
        found = replace(differences, estimate=estimate, se=se, pivots=tuple(pivots))
        of_rates = self.ratio & differences.of_counts & differences.usable
        t = np.nan_to_num(num / np.sqrt(num_var))
        if (negative := of_rates & (t < 0)).any():
            negative &= StudentPivot(t, np.ones(len(t)), df).tails(0 * t)[1] < np.log(tail / 2)
        zero = unclear & (den == 0) & (den_var > 0)
        return wrapped(found, of_rates, lambda _, pivot: NonNegativePivot(pivot)).noting(
            Note("caution", UNCLEAR, unclear & ~zero),
            Note("caution", _ZERO_REFERENCE, zero),
            Note("caution", _NO_REFERENCE, unbounded),
            Note("breach", _NEGATIVE_RATE, negative),
        )


def has_zero_reference(estimates: Estimates) -> Bools:
    """The ratios whose reference's values vary but cancel. A note already says so."""
    rows = (note.rows for note in estimates.notes if note.text == _ZERO_REFERENCE)
    return np.asarray(next(rows, False))


def of_logarithms(hypotheses: Hypotheses) -> Hypotheses:
    """Hypotheses about a ratio of geometric means, as ones about a difference of logarithms."""
    null, low, high = (np.log(hypotheses.tested) / hypotheses.log_unit).tolist()
    return Hypotheses(null, null - low, high - null, hypotheses.omega0)


def rescaling_of(
    hypotheses: Hypotheses,
    fitter: Fitter,
    fitted: Fitted,
    sample: Sample,
    contrasts: Contrasts,
    differences: Estimates,
) -> Rescaling | None:
    """None where the fitter's estimates are already on their scale."""
    if hypotheses.are_differences or hypotheses.of_ranks:
        return None
    every = np.ones(len(differences.se), np.bool_)
    geometric = every & (hypotheses.log_unit != 0)
    ratio = every & (hypotheses.scale == "ratio") & ~geometric
    standardized = every & (hypotheses.scale == "standardized")
    table = np.ones((len(Quotient._fields), len(every)))
    for rows, find in ((ratio, _ratio), (standardized, _standardized)):
        if rows.any():
            table[:, rows] = np.array(find(fitter, fitted, sample, contrasts, differences))[:, rows]
    apart = not sample.has_plain_groups
    sparse = sparse_ratios(sample, contrasts, differences.se) if ratio.any() else None
    return Rescaling(
        hypotheses, Quotient(*table), ratio, geometric, standardized, apart, differences.se, sparse
    )


def _ratio(
    fitter: Fitter, fitted: Fitted, sample: Sample, contrasts: Contrasts, differences: Estimates
) -> Quotient:
    """The mean of the groups with positive weights, over that of the others."""
    if sample.is_paired:
        (den, num), gap = sample.observed.mean.T, differences.se
        den_var, num_var = (sample.observed.variance / sample.observed.count).T
    else:
        upper, lower = (
            fitted.estimates(Contrasts("mean", contrasts.groups, weights))
            for weights in sides_of(contrasts.weights)
        )
        num, den, num_var, den_var = (
            upper.estimate,
            lower.estimate,
            upper.se**2,
            lower.se**2,
        )
        gap = differences.se / np.resize(contrasts.weights.clip(0).sum(axis=1), len(num))
    # Whether values that cancel sum to exactly 0 depends on their order.
    if (zero := np.abs(den) < _ROUNDING * np.sqrt(den_var)).any():
        num = np.where(zero & (np.abs(num) < _ROUNDING * np.sqrt(num_var)), 0.0, num)
        den = np.where(zero, 0.0, den)
    return Quotient(num, den, num_var, (num_var + den_var - gap**2) / 2, den_var)


def _standardized(
    fitter: Fitter, fitted: Fitted, sample: Sample, contrasts: Contrasts, differences: Estimates
) -> Quotient:
    """The difference over the root of the groups' mean variance."""
    variance, its_var = (np.repeat(x, len(contrasts)) for x in fitter.mean_variance(fitted, sample))
    sd, sd_var = np.sqrt(variance), its_var / (4 * variance)  # the delta method
    return Quotient(differences.estimate, sd, differences.se**2, np.zeros(len(sd)), sd_var)

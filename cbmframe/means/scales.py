"""Effects as ratios or in standard deviations, from the estimates of differences.

Each is a quotient top/bottom. At a true quotient θ, top − θ·bottom has mean 0, which is Fieller's
(1954) pivot. For a standardized effect the bottom is the SD, whose variance is Bonett's (2008),
and whose skew calls for the noncentral t.
"""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import Estimates, Hypotheses, Pivot
from cbmframe.means.estimation.base import Estimation
from cbmframe.means.laws.base import StudentPivot, every_pivot, wrapped
from cbmframe.means.laws.rare_events import SparseRatios, sparse_ratios
from cbmframe.notes import Note
from cbmframe.reduction.records import Sample

_MOST_SD_DF = 20_000  # beyond it the SD is as good as normal
_LEAST_TAIL = 1e-12  # scipy's noncentral t has absolute, not relative, accuracy
UNCLEAR = (
    "The reference's mean is not clearly above 0 in {which}, so the ratio could be anything and "
    'is undecided. scale="difference" needs no such mean.'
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
class QuotientPivot(Pivot):
    """Fieller's statistic, judged by the pivot of the `difference` with its `se`.

    `slope` is the covariance of top and bottom, and `noise` the bottom's variance.
    """

    inner: Pivot
    difference: Floats
    se: Floats
    top: Floats
    bottom: Floats
    top_variance: Floats
    slope: Floats
    noise: Floats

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
        variances = {
            name: getattr(self, name) / factor for name in ("top_variance", "slope", "noise")
        }
        return replace(self, inner=inner, se=self.se / np.sqrt(factor), **variances)

    def statistic(self, effect: Floats) -> Floats:
        """The t that the difference would need, to be as surprising as the data at this effect."""
        size = np.maximum(np.abs(effect), 1.0)  # so that a huge effect's square cannot overflow
        a, b = 1 / size, effect / size
        variance = a * a * self.top_variance - 2 * a * b * self.slope + b * b * self.noise
        t = (a * self.top - b * self.bottom) / np.sqrt(np.maximum(variance, 1e-300))
        return t.clip(-1e100, 1e100)


@dataclass(frozen=True, eq=False)
class StandardizedPivot(QuotientPivot):
    """The noncentral t's tail, as a t on the difference's `df`. Exact for one sample.

    Fieller's statistic alone misses the skew of the SD, which doubles one tail in small groups.
    Where the difference's error is `apart` from the SD, as in pairs, it must not shrink with it.
    In other data than normal, `noise` has had a `growth`, and the two errors have a `correlation`.
    """

    df: Floats
    apart: Bools
    growth: Floats
    correlation: Floats

    def statistic(self, effect: Floats) -> Floats:
        own = effect.clip(-1e4, 1e4) * np.sqrt(self.noise / self.top_variance)
        # A rough correlation may undo the growth, but must not narrow what normal theory gives.
        real = np.maximum(1 - 2 * own * self.correlation + own**2, 1 + own**2 / self.growth)
        return self._if_independent(effect) * np.sqrt((1 + own**2) / real)

    def _if_independent(self, effect: Floats) -> Floats:
        t = super().statistic(effect)
        rows = np.flatnonzero((effect != 0) & (2 * _MOST_SD_DF * self.noise > self.bottom**2))
        if not len(rows):
            return t
        from scipy import stats

        effect, own = np.broadcast_to(effect, t.shape)[rows].clip(-1e4, 1e4), self.take(rows)
        sd_df = own.bottom**2 / (2 * own.noise)
        from_sd = 1 / (1 + own.top_variance / (effect**2 * own.noise))
        implied_sd = 1 + from_sd * (own.top / (effect * own.bottom) - 1)  # over the SD seen
        error = np.sqrt(own.top_variance) / np.where(own.apart, implied_sd.clip(0.5, 1), 1)
        seen, centre = own.top / error, effect * own.bottom / error
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            below = stats.nct.cdf(seen, sd_df, centre.clip(-1e4, 1e4))
        # At an effect of 0 the SD cancels, and this gives back the difference's own t.
        df = 1 / ((1 - from_sd) / sd_df + from_sd / own.df)
        exact = stats.t.ppf(below.clip(_LEAST_TAIL, 1 - _LEAST_TAIL), df)
        far = (np.minimum(below, 1 - below) < _LEAST_TAIL) & (np.abs(t[rows]) > np.abs(exact))
        t[rows] = np.where(far | np.isnan(exact) | (np.abs(centre) > 1e4), t[rows], exact)
        return t


@dataclass(frozen=True, eq=False)
class GeometricPivot(Pivot):
    """A ratio of geometric means, judged by the pivot of the difference of logarithms."""

    inner: Pivot
    log_unit: Floats

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        return self.inner.tails(np.log(np.maximum(effect, 1e-300)) / self.log_unit)


@dataclass(frozen=True, eq=False)
class SilentPivot(Pivot):
    """Data that rule out no effect."""

    zeros: Floats

    @property
    def continuous(self) -> bool:
        return False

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
    """For each comparison, the fields of `QuotientPivot` that follow its `se`."""

    top: Floats
    bottom: Floats
    top_variance: Floats
    slope: Floats
    noise: Floats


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
        """The hypotheses about differences that these are, if the bottom is as estimated."""
        given, bottom = self.hypotheses, np.abs(self.quotient.bottom)
        null, low, high = (
            np.select(
                [self.geometric, self.ratio, self.standardized],
                [np.log(value) / np.asarray(given.log_unit), (value - 1) * bottom, value * bottom],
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
        ratios = [self.quotient.top / self.quotient.bottom, given.null]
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
            top_variance=np.where(self.standardized, gap**2, self.quotient.top_variance),
            noise=self.quotient.noise * sd_errors[0],
        )
        top, bottom, top_variance, slope, noise = quotient
        unit = np.broadcast_to(self.hypotheses.log_unit, top.shape)
        is_quotient = self.ratio | self.standardized
        value = top / bottom
        spread = np.sqrt(np.maximum(top_variance - 2 * value * slope + value**2 * noise, 0.0))
        growth = np.exp(differences.estimate * unit)
        choices = [self.geometric, is_quotient]
        estimate = np.select(choices, [growth, value], differences.estimate)
        # A group of zeros gives a ratio no spread of its own, but its law may still decide it.
        spread = np.where(spread > 0, spread, differences.se) / np.abs(bottom)
        se = np.select(choices, [growth * unit * differences.se, spread], differences.se)
        df = np.where(differences.usable, differences.df, np.inf)
        t = np.nan_to_num(bottom / np.sqrt(noise))
        positive = StudentPivot(t, np.ones(len(t)), df).tails(0 * t)[0]
        unclear = self.ratio & ~(positive < np.log(tail / 2)) & differences.usable

        pivots: list[tuple[Ints, Pivot]] = []
        unbounded = np.zeros(len(se), np.bool_)
        for rows, inner in every_pivot(differences, is_quotient | self.geometric):
            own = inner.for_ratio() if (taken := self.ratio[rows]).any() else None
            if own is not None:
                unclear[rows], unbounded[rows] = False, own.unbounded & taken
                estimate[rows[taken]], se[rows[taken]] = own.estimate[taken], own.se[taken]
            fields = [each[rows] for each in (differences.estimate, gap, *quotient)]
            apart = np.full(len(rows), self.error_apart)
            more: list[Any] = [*fields, differences.df[rows], apart, *sd_errors[:, rows]]
            fieller = QuotientPivot(inner, *fields)
            ratio = self.ratio & ~unclear
            if own is None and self.sparse is not None:
                if (kept := (ratio & self.sparse.marked)[rows]).any():
                    few = rows[kept]
                    pivots.append(
                        (few, self.sparse.checked(few, fieller.take(kept), estimate[few]))
                    )
                ratio &= ~self.sparse.marked
            for marked, pivot in (
                (~(is_quotient | self.geometric), inner),
                (self.geometric, GeometricPivot(inner, unit[rows])),
                (self.standardized, StandardizedPivot(inner, *more)),
                (ratio, fieller if own is None else own.pivot),
                (unclear, SilentPivot(np.zeros(len(rows)))),
            ):
                if (kept := marked[rows]).any():
                    pivots.append((rows[kept], pivot.take(kept)))
        found = replace(differences, estimate=estimate, se=se, pivots=tuple(pivots))
        of_rates = self.ratio & differences.of_counts & differences.usable
        t = np.nan_to_num(top / np.sqrt(top_variance))
        if (negative := of_rates & (t < 0)).any():
            negative &= StudentPivot(t, np.ones(len(t)), df).tails(0 * t)[1] < np.log(tail / 2)
        return wrapped(found, of_rates, lambda _, pivot: NonNegativePivot(pivot)).noting(
            Note("caution", UNCLEAR, unclear),
            Note("caution", _NO_REFERENCE, unbounded),
            Note("breach", _NEGATIVE_RATE, negative),
        )


def of_logarithms(hypotheses: Hypotheses) -> Hypotheses:
    """Hypotheses about a ratio of geometric means, as ones about a difference of logarithms."""
    ends = np.array([hypotheses.null, hypotheses.low, hypotheses.high])
    null, low, high = (np.log(ends) / hypotheses.log_unit).tolist()
    return Hypotheses(null, null - low, high - null, hypotheses.omega0)


def rescaling_of(
    hypotheses: Hypotheses,
    estimation: Estimation,
    sample: Sample,
    contrasts: Contrasts,
    differences: Estimates,
) -> Rescaling | None:
    """None where every effect is a difference."""
    if hypotheses.are_differences:
        return None
    every = np.ones(len(differences.se), np.bool_)
    geometric = every & (hypotheses.log_unit != 0)
    ratio = every & (hypotheses.scale == "ratio") & ~geometric
    standardized = every & (hypotheses.scale == "standardized")
    table = np.ones((len(Quotient._fields), len(every)))
    for rows, find in ((ratio, _ratio), (standardized, _standardized)):
        if rows.any():
            table[:, rows] = np.array(find(estimation, sample, contrasts, differences))[:, rows]
    apart = sample.is_paired or sample.adjustment is not None
    sparse = sparse_ratios(sample, contrasts, differences.se) if ratio.any() else None
    return Rescaling(
        hypotheses, Quotient(*table), ratio, geometric, standardized, apart, differences.se, sparse
    )


def _ratio(
    estimation: Estimation, sample: Sample, contrasts: Contrasts, differences: Estimates
) -> Quotient:
    """The mean of the groups with positive weights, over that of the others."""
    if sample.is_paired:
        (bottom, top), gap = sample.observed.mean.T, differences.se
        noise, top_variance = (sample.observed.variance / sample.observed.count).T
    else:
        sides = np.maximum([contrasts.weights, -contrasts.weights], 0.0)
        totals = sides.sum(axis=2, keepdims=True)
        upper, lower = (
            estimation.estimate(sample, Contrasts("mean", contrasts.groups, weights))
            for weights in sides / totals
        )
        top, bottom, top_variance, noise = upper.estimate, lower.estimate, upper.se**2, lower.se**2
        gap = differences.se / np.tile(totals[0, :, 0], len(sample.compared.count))
    return Quotient(top, bottom, top_variance, (top_variance + noise - gap**2) / 2, noise)


def _standardized(
    estimation: Estimation, sample: Sample, contrasts: Contrasts, differences: Estimates
) -> Quotient:
    """The difference over the root of the groups' mean variance."""
    variance, noise = (np.repeat(each, len(contrasts)) for each in estimation.mean_variance(sample))
    zeros = np.zeros(len(variance))
    return Quotient(
        differences.estimate, np.sqrt(variance), differences.se**2, zeros, noise / (4 * variance)
    )

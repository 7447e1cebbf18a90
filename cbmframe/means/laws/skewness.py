"""Tests of symmetry, and confidence bounds for the skewness of a contrast of means.

A group's skewness is G₁ (Joanes and Gill, 1998, "Comparing measures of sample skewness and
kurtosis"), on the asinh scale to steady its variance. A contrast's follows from adding third
cumulants. The preliminary tests, the bounds and their shrinkage across a family are this package's
own. Cells are shaped (family, analysis, group) and comparisons (family, analysis, contrast).
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.events import excess_score
from cbmframe.means.effects import normal_quantile
from cbmframe.reduction.moments import Moments

# Fitted to the sampling laws of these statistics in simulated normal and gamma samples.
_SMALL_SAMPLE = 40  # up to this size, the extremes test symmetry better than G₁ does
_BIAS, _Z_BIAS = 6.5, 2.5  # asinh G₁ and its z are multiplied by 1 + this/n
_EXTREMES_SD, _EXTREMES_KNEE, _EXTREMES_SLOPE = 0.81, 1.5, 0.6  # make the extremes' z normal
_EXTRA_VARIANCE = 0.05  # times its square, what skewness adds to the variance of asinh G₁

# Fitted by simulation, on the laws of `HELD`, `BROKEN` and `POWER` in examples/skewed_outcomes.py.
# Thresholds are in standard errors.
_LEVEL, _GROUPED_DIVISOR = 0.0125, 1.5  # familywise level of the tests; groups are tested twice
_MARGIN_PER_Z, _FAR_Z, _MARGIN_PER_FAR_Z = 0.27, 2.0, 0.4  # the bound's margin, by critical value
_EXTRA_MARGIN = 0.5  # for distribution="skewed", and again for a one-sided test
_VARIANCES_DIFFER, _CVS_DIFFER, _HEIGHTS_DIFFER = 2.0, 1.2, 1.5
_FAMILY_DIFFERS, _WINSOR_Z = 2.5, 4.0  # the first of those tests, for a family's winsorized mean z
_MOST_IMBALANCE = 2  # times the coefficient at equal variances, unless they differ
_FAMILY_WEIGHT = 2  # of the family's mean coefficient, against 1 for a member's own
_VARIANCE_SHIFT, _MOST_LOG_SE = 0.5, 1.5  # distribution="skewed" also tries variances this far off
_LEAST_MEAN_Z = 0.3  # correlated outcomes do not average out, so a family's mean z must reach this
_LEAST_MEAN_SQUARE, _SQUARE_MARGIN, _LEAST_OWN_Z = 1.3, 0.25, 1.5
_BETWEEN_SDS, _MOST_OUTWARD, _MOST_INWARD = 1.5, 3.5, 2  # shrinkage towards the family
_SATURATION, _SATURATED_FROM, _SATURATED_SPAN = 0.3, 2.0, 0.7  # of √n, and then of asinh G₁

# Conventional: stand-ins for a cell, and an analysis, that show nothing of their skewness.
_LEAST_PRECISION, _UNKNOWN_VARIANCE = 0.05, 4.0
# Derived: a gamma law's excess kurtosis, over its squared skewness.
GAMMA_KURTOSIS = 1.5


@dataclass(frozen=True, eq=False)
class SampleSkewness:
    """Each cell's skewness, and a z-test of its symmetry.

    `skewness` is m₃/m₂^1.5. `below` and `above` are the distances from the mean to the extremes.
    Any may be NaN. `asinh`, `precision` and `z` are 0 in a cell that shows nothing.
    """

    count: Floats
    variance: Floats
    skewness: Floats
    below: Floats
    above: Floats
    #: The SD of `z` in normal data, which is over 1 where the units weigh unequally.
    null_sd: Floats | float = 1.0

    @classmethod
    def of_cells(cls, cells: Moments, null_sd: Floats | float = 1.0) -> Self:
        ends = distances_to_ends(cells)
        return cls(cells.count, cells.variance, cells.skewness, *ends, null_sd)

    def in_families(self, size: int) -> Self:
        """From (analysis, group), with this many analyses in each family."""
        values = (getattr(self, field.name) for field in fields(self))
        return type(self)(*(x.reshape(-1, size, x.shape[1]) if np.ndim(x) else x for x in values))

    @cached_property
    def _is_defined(self) -> Bools:
        return (self.count > 2) & (self.variance > 0) & np.isfinite(self.skewness)

    @cached_property
    def _size(self) -> Floats:
        return np.where(self._is_defined, self.count, 3.0)

    @cached_property
    def _g1(self) -> tuple[Floats, Floats]:
        """The asinh of G₁, and its standard error (Joanes and Gill, 1998)."""
        n, skewness = self._size, np.where(self._is_defined, self.skewness, 0.0)
        error = np.sqrt(6 * n * (n - 1) / ((n - 2) * (n + 1) * (n + 3)))
        return np.arcsinh(skewness * np.sqrt(n * (n - 1)) / (n - 2)), error

    @cached_property
    def asinh(self) -> Floats:
        """The asinh of the skewness, without a gamma sample's bias."""
        return self._g1[0] * (1 + _BIAS / self._size)

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the variance of `asinh` in normal data."""
        return self._is_defined / (self._g1[1] * (1 + _BIAS / self._size)) ** 2

    @cached_property
    def z(self) -> Floats:
        """Standard normal in normal data: √n·(s/below − s/above) if n is small, or G₁'s."""
        n, sd = self.count, np.sqrt(self.variance)
        with np.errstate(all="ignore"):
            found = (sd / self.below - sd / self.above) * np.sqrt(n)
            excess = np.maximum(np.abs(found) - _EXTREMES_KNEE, 0.0)
            found /= _EXTREMES_SD + _EXTREMES_SLOPE * excess / n
        by_edge = self._is_defined & (n <= _SMALL_SAMPLE) & np.isfinite(found)
        if np.count_nonzero(by_edge) < by_edge.size:
            skew, error = self._g1
            found = np.where(by_edge, found, skew / error * (1 + _Z_BIAS / self._size))
        return found / self.null_sd

    @cached_property
    def squared_cv(self) -> Floats:
        """The squared coefficient of variation, measured from the least value and the greatest."""
        with np.errstate(all="ignore"):
            return (np.sqrt(self.variance) / np.array([self.below, self.above])) ** 2

    @property
    def passes_as_symmetric(self) -> bool:
        """Whether this is one analysis, in which no contrast of the z could reject (Scheffé)."""
        if self.count.size != self.count.shape[-1]:
            return False
        return bool(np.vdot(self.z, self.z) < normal_quantile(_LEVEL / 2) ** 2)


def distances_to_ends(cells: Moments) -> tuple[Floats, Floats]:
    """From each mean down to the least value, and up to the greatest."""
    return (cells.centre - cells.least) + cells.shift, (cells.greatest - cells.centre) - cells.shift


class WeightSums(NamedTuple):
    """Σw² and Σw³ by group, which scale the cumulants of an estimate Σwy.

    `groups` is shaped (term, contrast), and the sums (term, ..., analysis, contrast).
    """

    groups: Ints
    squares: Floats
    cubes: Floats

    @classmethod
    def of_means(cls, groups: Ints, weights: Floats, count: Floats) -> Self:
        """For contrasts of plain means, whose groups and weights are shaped (contrast, term)."""
        n = _terms(count, groups.T)
        each = np.expand_dims(weights.T, tuple(range(1, n.ndim - 1))) / n
        return cls(groups.T, n * each * each, n * each * each * each)

    def terms(self, by_group: Floats) -> Floats:
        return _terms(by_group, self.groups)

    def coefficients(self, variance: Floats | float = 1.0) -> Floats:
        """c in: the estimate's skewness = Σ c·(a term's skewness), at the terms' variances."""
        shares = variance / (self.squares * variance).sum(axis=0)
        return self.cubes * shares * np.sqrt(shares)


def _terms(by_group: Floats, groups: Ints) -> Floats:
    return np.moveaxis(by_group[..., groups], -2, 0)


class TailSkewness(NamedTuple):
    """The skewness to allow for in each estimate, at `separate` variances and at a `pooled` one.

    Each has a row for t's upper tail, which negative skewness lengthens, and one for its lower.
    """

    separate: Floats
    pooled: Floats


@dataclass(frozen=True, eq=False)
class SkewnessBounds:
    """Confidence bounds for the skewness of estimates that are tested at `critical_z`.

    They are 0 unless a preliminary test rejects symmetry. `always` skips that test.
    """

    cells: SampleSkewness
    sums: WeightSums
    critical_z: float
    always: bool = False
    one_sided: bool = False

    def at(self, variance: Floats) -> TailSkewness | None:
        """At these variances of the terms. None where symmetry is not rejected."""
        if not self._is_grouped:
            if not self._asymmetric.any():
                return None
            alike = _span([self._homoscedastic.sum(axis=0) * end for end in self._common])
            return TailSkewness(alike, alike)
        parts = self.sums.coefficients(variance)
        own = self._by_group(parts)
        if not self._asymmetric.any():
            return TailSkewness(_span(own), _span([0 * own[0]])) if own else None
        own += [
            reach * end
            for reach in self._common_coefficients(parts, variance)
            for end in self._common
        ]
        return TailSkewness(
            _span(own), _span([self._homoscedastic.sum(axis=0) * end for end in self._common])
        )

    @property
    def _is_grouped(self) -> bool:
        return len(self.sums.groups) > 1

    @property
    def _level(self) -> float:
        return _LEVEL / (_GROUPED_DIVISOR if self._is_grouped else 1.0)

    @property
    def _margin(self) -> float:
        """In standard errors. False claims come from samples that look too symmetric.

        Of two sides, the one that skew makes too safe lends its slack to the other.
        """
        z = self.critical_z
        margin = _MARGIN_PER_Z * z + _MARGIN_PER_FAR_Z * max(z - _FAR_Z, 0.0)
        return margin + _EXTRA_MARGIN * self.always + _EXTRA_MARGIN * self.one_sided

    @cached_property
    def _homoscedastic(self) -> Floats:
        return self.sums.coefficients()

    @cached_property
    def _total(self) -> Floats:
        return _over_groups(self.cells.precision)

    @cached_property
    def _weights(self) -> Floats:
        return self.cells.precision / np.maximum(self._total, 1e-12)

    @cached_property
    def _asymmetric(self) -> Bools:
        """The analyses in which the groups' weighted z (Stouffer's method) rejects symmetry."""
        deviate = _over_groups(np.sqrt(self._weights) * self.cells.z)
        return _rejects(deviate, self._total > 0, self._level) | self.always

    @cached_property
    def _pooled(self) -> Floats:
        return _over_groups(self._weights * self.cells.asinh)

    @cached_property
    def _variance(self) -> Floats:
        """Of each cell's `asinh`. It is larger in a skewed law than in a normal one."""
        extra = _EXTRA_VARIANCE * _family_mean(self._pooled**2, self._total > 0)
        return 1 / np.maximum(self.cells.precision, _LEAST_PRECISION) + extra

    @cached_property
    def _pooled_variance(self) -> Floats:
        found = _over_groups(self._weights**2 * self._variance)
        return np.where(self._total > 0, found, _UNKNOWN_VARIANCE)

    @cached_property
    def _common(self) -> list[Floats]:
        """The bounds for a skewness that is common to the groups."""
        known, count = self._total > 0, _over_groups(self.cells.count)
        ends = _shrunk_bounds(self._pooled, self._pooled_variance, known, count, self._margin)
        return [self._asymmetric * end for end in ends]

    def _by_group(self, parts: Floats) -> list[Floats]:
        """The bounds where the groups' skewnesses differ, by a z-test of their contrast."""
        cells, terms, seen = self.cells, self.sums.terms, self._asymmetric
        parts = parts * (terms(cells.precision) > 0)
        size, contrasts = np.abs(parts).sum(axis=0), parts.shape[-1]
        known, deviate = size > 0, _contrast_z(parts, terms(cells.z), 1.0)
        differ = ~seen & _rejects(deviate, known, self._level / contrasts)
        if seen.any():
            reach = parts.sum(axis=0)
            gap = (parts * terms(cells.asinh - self._pooled)).sum(axis=0)
            cross = parts * (parts - 2 * reach * terms(self._weights)) * terms(self._variance)
            deviate = gap / np.sqrt(cross.sum(axis=0) + reach * reach * self._pooled_variance)
            differ |= seen & _rejects(deviate, known, _LEVEL / contrasts)
        if not differ.any():
            return []
        skew = (parts * terms(cells.asinh)).sum(axis=0) / size
        noise = (parts * parts * terms(self._variance)).sum(axis=0) / (size * size)
        ends = _shrunk_bounds(skew, noise, known, 1 / (size * size), self._margin)
        return [differ * size * end for end in ends]

    def _common_coefficients(self, parts: Floats, variance: Floats) -> list[Floats]:
        """The coefficient of a common skewness in each estimate's, under several variance models.

        Skewed samples have erratic variances. Unless theirs clearly differ, like groups of equal
        size are left to cancel.
        """
        sums, alike = self.sums, self._homoscedastic
        kurtosis = GAMMA_KURTOSIS * np.sinh(self._pooled) ** 2
        noise = sums.terms((2 + kurtosis) / (self.cells.count - 1))  # of log s²
        reach, even = parts.sum(axis=0), alike.sum(axis=0)
        slopes = alike - even * sums.squares / sums.squares.sum(axis=0)
        deviate = _contrast_z(slopes, np.log(np.maximum(variance, 1e-300)), noise)
        most = _MOST_IMBALANCE * even
        limited = reach.clip(np.minimum(most, 0.0), np.maximum(most, 0.0))
        own = np.where(np.abs(deviate) > _VARIANCES_DIFFER, reach, limited)
        known = np.isfinite(deviate)
        size = known.sum(axis=-2, keepdims=True)
        # In a false claim the noisy group looks quiet, which the rest of the family can reveal.
        typical = np.abs(_family_mean(deviate.clip(-_WINSOR_Z, _WINSOR_Z), known)) * np.sqrt(size)
        scale = np.abs(alike).sum(axis=0)
        usual = even + scale * _family_mean((reach - even) / scale, known)
        shrunk = (reach + _FAMILY_WEIGHT * usual) / (1 + _FAMILY_WEIGHT)
        found = [own, np.where(typical > _FAMILY_DIFFERS, shrunk, own)]
        # Amounts grow by stretching from their floor, so a group with a few large ones is the noisy
        # one under the null, however quiet it looks.
        from_least, from_greatest = self.cells.squared_cv
        relative = sums.terms(np.where(self._pooled > 0, from_least, from_greatest))
        apart = np.abs(_contrast_z(slopes, np.log(relative), noise)) > _CVS_DIFFER
        found.append(np.where(apart | self.always, sums.coefficients(relative).sum(axis=0), 0.0))
        # A mean's height over its floor shows the wider group better than an erratic variance does.
        squared, doubt = variance / relative, 4 * relative / sums.terms(self.cells.count)
        apart = np.abs(_contrast_z(slopes, np.log(squared), doubt)) > _HEIGHTS_DIFFER
        found.append(np.where(apart, sums.coefficients(squared).sum(axis=0), 0.0))
        if self.always:
            step = np.exp(
                np.sign(slopes) * np.sqrt(noise).clip(0.0, _MOST_LOG_SE) * _VARIANCE_SHIFT
            )
            found += [sums.coefficients(variance * by).sum(axis=0) for by in (step, 1 / step)]
        return found


def _over_groups(values: Floats) -> Floats:
    return np.einsum("...g->...", values)[..., None]  # `sum` is slow along a short last axis


def _contrast_z(weights: Floats, values: Floats, noise: Floats | float) -> Floats:
    return (weights * values).sum(axis=0) / np.sqrt((weights * weights * noise).sum(axis=0))


def _family_mean(values: Floats, known: Bools) -> Floats:
    total = np.where(known, values, 0.0).sum(axis=-2, keepdims=True)
    return total / np.maximum(known.sum(axis=-2, keepdims=True), 1)


def _rejects(deviates: Floats, known: Bools, level: float) -> Bools:
    """Tests that a family's z are standard normal: by their maximum, mean and mean square."""
    known = known & np.isfinite(deviates)
    deviates, analyses = np.where(known, deviates, 0.0), deviates.shape[-2]
    if analyses == 1:
        return np.abs(deviates) > normal_quantile(level / 2)
    size = np.maximum(known.sum(axis=-2, keepdims=True), 1)
    limit = normal_quantile(level / 4)
    one = np.abs(deviates).max(axis=-2, keepdims=True) > normal_quantile(level / 4 / size.max())
    mean = np.abs(_family_mean(deviates, known))
    square = _family_mean(deviates * deviates, known)
    spread = (square > _LEAST_MEAN_SQUARE) & (excess_score(square, size) > limit + _SQUARE_MARGIN)
    alike = mean > np.maximum(limit / np.sqrt(size), _LEAST_MEAN_Z)
    # Heavy tails scatter the deviates too, so without a common lean each needs a sign of its own.
    return alike | ((one | spread) & (np.abs(deviates) > _LEAST_OWN_Z))


def _shrunk_bounds(
    skew: Floats, noise: Floats, known: Bools, count: Floats, margin: float
) -> tuple[Floats, Floats]:
    """Wald bounds, shrunk towards the family's mean by a moment estimate of its variance."""
    error = np.sqrt(noise)
    low, high = skew - margin * error, skew + margin * error
    if skew.shape[-2] > 1:
        size = known.sum(axis=-2, keepdims=True)
        centre, typical = _family_mean(skew, known), _family_mean(noise, known)
        scatter = _family_mean((skew - centre) ** 2, known) * size / (size - 1)
        between = np.sqrt(np.maximum(scatter - typical, 0.0))
        reach = _BETWEEN_SDS * between + margin * np.sqrt(typical / size) / 2
        # No sample's skewness passes √n, so a whole family can understate a very large one.
        saturated = np.sinh(np.abs(centre)) / np.sqrt(_family_mean(count, known)) / _SATURATION
        beyond = (np.abs(centre) - _SATURATED_FROM).clip(0.0, _SATURATED_SPAN)
        reach += (saturated - 1).clip(0, 1) * beyond / 2
        reach = np.where(size > 1, reach, np.inf)
        # A member that clearly differs from its family keeps its own figure.
        inward, outward = _MOST_INWARD * error, _MOST_OUTWARD * error
        high = high.clip(centre, centre + reach).clip(skew - inward, skew + outward)
        low = low.clip(centre - reach, centre).clip(skew - outward, skew + inward)
    return np.sinh(low), np.sinh(high)


def _span(candidates: list[Floats]) -> Floats:
    least, most = (each.reduce(candidates, initial=0.0) for each in (np.fmin, np.fmax))
    return np.array([-least, most])

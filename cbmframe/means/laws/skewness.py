"""How skewed an estimate may be, judged from its groups and from the rest of its family.

Skewness is handled as its asinh, whose error hardly depends on the law. Cells are shaped
(family, analysis, group) and comparisons (family, analysis, contrast).
docs/assumptions.md explains each step, and examples/skewed_outcomes.py measures the result.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.means.effects import student_quantile

# How often normal data may be taken for skewed, in a whole family.
_FALSE_ALARMS = 0.0125
# Up to this size, a sample's extremes show skew better than its third moment does.
_SMALL_SAMPLE = 40
# Correlated outcomes do not average out, so a family's mean deviate must also reach this.
_LEAST_MEAN_DEVIATE = 0.3


@dataclass(frozen=True, eq=False)
class Shapes:
    """What each cell shows of its law.

    `skew` is the asinh of its skewness, without a gamma sample's bias, and `precision` the inverse
    of that figure's variance in normal data. `deviate` is standard normal in normal data. All three
    are 0 in a cell that shows nothing.
    """

    count: Floats
    variance: Floats
    skew: Floats
    precision: Floats
    deviate: Floats

    @classmethod
    def of(
        cls, count: Floats, variance: Floats, skewness: Floats, below: Floats, above: Floats
    ) -> Self:
        """From m₃/m₂^1.5, and the distances from the mean to the extremes. Any may be NaN."""
        shows = (count > 2) & (variance > 0) & np.isfinite(skewness)
        n, sd = np.where(shows, count, 3.0), np.sqrt(variance)
        # G₁ and its standard error (Joanes and Gill, 1998).
        skew = np.arcsinh(np.where(shows, skewness, 0.0) * np.sqrt(n * (n - 1)) / (n - 2))
        error = np.sqrt(6 * n * (n - 1) / ((n - 2) * (n + 1) * (n + 3)))
        # The constants below were fitted to simulated normal and gamma samples.
        with np.errstate(all="ignore"):
            edge = (sd / below - sd / above) * np.sqrt(n)
            edge /= 0.81 + 0.6 * np.maximum(np.abs(edge) - 1.5, 0.0) / n
        by_edge = shows & (n <= _SMALL_SAMPLE) & np.isfinite(edge)
        deviate = np.where(by_edge, edge, skew / error * (1 + 2.5 / n))
        stretch = 1 + 6.5 / n
        return cls(count, variance, skew * stretch, shows / (error * stretch) ** 2, deviate)


class Loadings(NamedTuple):
    """Each estimate is a weighted sum of rows. These sum the weights' squares and cubes by group.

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

    def passed_on(self, variance: Floats | float = 1.0) -> Floats:
        """The share of each term's skewness that reaches the estimate, at the terms' variances."""
        shares = variance / (self.squares * variance).sum(axis=0)
        return self.cubes * shares * np.sqrt(shares)


def _terms(by_group: Floats, groups: Ints) -> Floats:
    return np.moveaxis(by_group[..., groups], -2, 0)


class Skew(NamedTuple):
    """The least and greatest skewness to allow for in each estimate. `least` ≤ 0 ≤ `greatest`."""

    least: Floats
    greatest: Floats


class Skews(NamedTuple):
    """Each estimate's skew at the groups' `own` variances, and at one `shared` variance."""

    own: Skew
    shared: Skew


@lru_cache(maxsize=256)
def normal_quantile(tail: float) -> float:
    """The deviate with this upper tail."""
    return float(student_quantile(np.log([tail]), np.array([np.inf]))[0])


def skews_of_estimates(
    shapes: Shapes, loadings: Loadings, threshold: float, *, always: bool = False
) -> Skews:
    """The skew to allow for in tests at the normal deviate `threshold`; 0 where none is seen.

    With `always`, it need not be seen: whatever the data cannot rule out is allowed for.
    """
    # A false claim comes with a sample that looks too symmetric, and more so in a far tail.
    margin = 0.27 * threshold + 0.4 * max(threshold - 2.0, 0.0) + 0.5 * always
    grouped = len(loadings.groups) > 1
    alarms = _FALSE_ALARMS / (1.5 if grouped else 1.0)
    total = np.maximum(shapes.precision.sum(axis=-1, keepdims=True), 1e-12)
    weights = shapes.precision / total
    pooled = (weights * shapes.skew).sum(axis=-1, keepdims=True)
    shows = shapes.precision.sum(axis=-1, keepdims=True) > 0
    deviate = (np.sqrt(weights) * shapes.deviate).sum(axis=-1, keepdims=True)
    seen = _stands_out(deviate, shows, alarms) | always
    # A skewed law's own skewness is measured less well than a normal one's.
    extra = 0.05 * _family_mean(pooled * pooled, shows)
    noise = 1 / np.maximum(shapes.precision, 0.05) + extra
    pooled_noise = np.where(shows, (weights * weights * noise).sum(axis=-1, keepdims=True), 4.0)
    ends = [seen * end for end in _plausible(pooled, pooled_noise, shows, margin)]

    variance = loadings.terms(shapes.variance)
    parts, alike = loadings.passed_on(variance), loadings.passed_on()
    shared = [alike.sum(axis=0) * end for end in ends]
    if not grouped:
        return Skews(_span(shared), _span(shared))
    own = []
    if seen.any():
        # A gamma law's kurtosis is 1.5 times its squared skewness.
        variance_noise = (2 + 1.5 * np.sinh(pooled) ** 2) / (shapes.count - 1)
        reaches = _reaches(loadings, parts, alike, variance, loadings.terms(variance_noise))
        own = [reach * end for reach in reaches for end in ends]

    # Skews that differ between the groups need not cancel, so weigh each as the estimate does.
    parts = parts * (loadings.terms(shapes.precision) > 0)
    size, term_noise = np.abs(parts).sum(axis=0), loadings.terms(noise)
    known = size > 0
    deviate = _standardised(parts, loadings.terms(shapes.deviate), 1.0)
    differ = ~seen & _stands_out(deviate, known, alarms / size.shape[-1])
    if seen.any():
        term_weights, reach = loadings.terms(weights), parts.sum(axis=0)
        gap = (parts * loadings.terms(shapes.skew - pooled)).sum(axis=0)
        cross = parts * (parts - 2 * reach * term_weights) * term_noise
        deviate = gap / np.sqrt(cross.sum(axis=0) + reach * reach * pooled_noise)
        differ |= seen & _stands_out(deviate, known, _FALSE_ALARMS / size.shape[-1])
    if differ.any():
        skew = (parts * loadings.terms(shapes.skew)).sum(axis=0) / size
        skew_noise = (parts * parts * term_noise).sum(axis=0) / (size * size)
        own += [differ * size * end for end in _plausible(skew, skew_noise, known, margin)]
    return Skews(_span(own or shared), _span(shared))


def _reaches(
    loadings: Loadings, parts: Floats, alike: Floats, variance: Floats, noise: Floats
) -> list[Floats]:
    """How much of a skewness common to the groups may reach each estimate.

    Skewed samples have erratic variances. Unless theirs clearly differ, like groups of equal size
    are left to cancel.
    """
    reach, even = parts.sum(axis=0), alike.sum(axis=0)
    slopes = alike - even * loadings.squares / loadings.squares.sum(axis=0)
    deviate = _standardised(slopes, np.log(np.maximum(variance, 1e-300)), noise)
    limited = reach.clip(np.minimum(2 * even, 0.0), np.maximum(2 * even, 0.0))
    own = np.where(np.abs(deviate) > 2.0, reach, limited)
    known = np.isfinite(deviate)
    size = known.sum(axis=-2, keepdims=True)
    # In a false claim the noisy group looks quiet, which the rest of the family can reveal.
    typical = np.abs(_family_mean(deviate.clip(-4.0, 4.0), known)) * np.sqrt(size) > 2.5
    scale = np.abs(alike).sum(axis=0)
    usual = even + scale * _family_mean((reach - even) / scale, known)
    return [own, np.where(typical, (reach + 2 * usual) / 3, own)]


def _standardised(weights: Floats, values: Floats, noise: Floats | float) -> Floats:
    return (weights * values).sum(axis=0) / np.sqrt((weights * weights * noise).sum(axis=0))


def _family_mean(values: Floats, known: Bools) -> Floats:
    total = np.where(known, values, 0.0).sum(axis=-2, keepdims=True)
    return total / np.maximum(known.sum(axis=-2, keepdims=True), 1)


def _stands_out(deviates: Floats, known: Bools, alarms: float) -> Bools:
    """Whether a family's deviates are not standard normal: in one member, in mean, or in spread."""
    known = known & np.isfinite(deviates)
    deviates, analyses = np.where(known, deviates, 0.0), deviates.shape[-2]
    if analyses == 1:
        return np.abs(deviates) > normal_quantile(alarms / 2)
    size = np.maximum(known.sum(axis=-2, keepdims=True), 1)
    limit = normal_quantile(alarms / 4)
    one = np.abs(deviates).max(axis=-2, keepdims=True) > normal_quantile(alarms / 4 / size.max())
    mean = np.abs(_family_mean(deviates, known))
    cube_root = 1 - 2 / (9 * size) + (limit + 0.25) * np.sqrt(2 / (9 * size))  # Wilson and Hilferty
    spread = _family_mean(deviates * deviates, known) > np.maximum(cube_root**3, 1.3)
    alike = mean > np.maximum(limit / np.sqrt(size), _LEAST_MEAN_DEVIATE)
    # Heavy tails scatter the deviates too, so without a common lean each needs a sign of its own.
    return alike | ((one | spread) & (np.abs(deviates) > 1.5))


def _plausible(skew: Floats, noise: Floats, known: Bools, margin: float) -> tuple[Floats, Floats]:
    """The ends of each skewness's range, narrowed where the family's members look alike."""
    error = np.sqrt(noise)
    low, high = skew - margin * error, skew + margin * error
    if skew.shape[-2] > 1:
        size = known.sum(axis=-2, keepdims=True)
        centre, typical = _family_mean(skew, known), _family_mean(noise, known)
        scatter = _family_mean((skew - centre) ** 2, known) * size / (size - 1)
        reach = (
            1.5 * np.sqrt(np.maximum(scatter - typical, 0.0)) + margin * np.sqrt(typical / size) / 2
        )
        reach = np.where(size > 1, reach, np.inf)
        # A member that clearly differs from its family keeps its own figure.
        high = high.clip(centre, centre + reach).clip(skew - 2 * error, skew + _FAR * error)
        low = low.clip(centre - reach, centre).clip(skew - _FAR * error, skew + 2 * error)
    return np.sinh(low), np.sinh(high)


_FAR = 3.5


def _span(candidates: list[Floats]) -> Skew:
    return Skew(np.fmin.reduce(candidates, initial=0.0), np.fmax.reduce(candidates, initial=0.0))

"""How skewed an estimate may be, judged from its groups and from the rest of its family.

Skewness is handled as its asinh, whose error hardly depends on the law. Cells are shaped
(family, analysis, group) and comparisons (family, analysis, contrast).
docs/methods.md explains each step, and examples/skewed_outcomes.py measures the result.
"""

from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels.events import excess_score
from cbmframe.means.effects import student_quantile
from cbmframe.reduction.moments import Moments

# How often normal data may be taken for skewed, in a whole family.
_FALSE_ALARMS = 0.0125
# Up to this size, a sample's extremes show skew better than its third moment does.
_SMALL_SAMPLE = 40
# Correlated outcomes do not average out, so a family's mean deviate must also reach this.
_LEAST_MEAN_DEVIATE = 0.3
# In standard errors: how far a member's skew may be moved towards its family's; how far variances,
# relative ones and heights over the floor must differ to be believed; how far "skewed" doubts them.
_FAR, _SPREADS_DIFFER, _SHAPES_DIFFER, _HEIGHTS_DIFFER, _DOUBT = 3.5, 2.0, 1.2, 1.5, 0.5


@dataclass(frozen=True, eq=False)
class Shapes:
    """What each cell shows of its law. Constants were fitted to simulated normal and gamma samples.

    `skewness` is m₃/m₂^1.5. `below` and `above` are the distances from the mean to the extremes.
    Any may be NaN. `skew`, `precision` and `deviate` are 0 in a cell that shows nothing.
    """

    count: Floats
    variance: Floats
    skewness: Floats
    below: Floats
    above: Floats
    #: Units that weigh unequally look skewed by chance: this many times as much as like ones.
    unevenness: Floats | float = 1.0

    @classmethod
    def of_cells(cls, cells: Moments, unevenness: Floats | float = 1.0) -> Self:
        ends = distances_to_ends(cells)
        return cls(cells.count, cells.variance, cells.skewness, *ends, unevenness)

    def in_families(self, size: int) -> Self:
        """From (analysis, group), with this many analyses in each family."""
        values = (getattr(self, field.name) for field in fields(self))
        return type(self)(*(x.reshape(-1, size, x.shape[1]) if np.ndim(x) else x for x in values))

    @cached_property
    def _shows(self) -> Bools:
        return (self.count > 2) & (self.variance > 0) & np.isfinite(self.skewness)

    @cached_property
    def _size(self) -> Floats:
        return np.where(self._shows, self.count, 3.0)

    @cached_property
    def _plain(self) -> tuple[Floats, Floats]:
        """The asinh of G₁, and its standard error (Joanes and Gill, 1998)."""
        n, skewness = self._size, np.where(self._shows, self.skewness, 0.0)
        error = np.sqrt(6 * n * (n - 1) / ((n - 2) * (n + 1) * (n + 3)))
        return np.arcsinh(skewness * np.sqrt(n * (n - 1)) / (n - 2)), error

    @cached_property
    def skew(self) -> Floats:
        """The asinh of the skewness, without a gamma sample's bias."""
        return self._plain[0] * (1 + 6.5 / self._size)

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the variance of `skew` in normal data."""
        return self._shows / (self._plain[1] * (1 + 6.5 / self._size)) ** 2

    @cached_property
    def deviate(self) -> Floats:
        """Standard normal in normal data."""
        n, sd = self.count, np.sqrt(self.variance)
        with np.errstate(all="ignore"):
            found = (sd / self.below - sd / self.above) * np.sqrt(n)
            found /= 0.81 + 0.6 * np.maximum(np.abs(found) - 1.5, 0.0) / n
        by_edge = self._shows & (n <= _SMALL_SAMPLE) & np.isfinite(found)
        if np.count_nonzero(by_edge) < by_edge.size:
            skew, error = self._plain
            found = np.where(by_edge, found, skew / error * (1 + 2.5 / self._size))
        return found / self.unevenness

    @cached_property
    def over_floor(self) -> Floats:
        """The variance over the squared distance from the mean to the least value."""
        return self._relative(self.below)

    @cached_property
    def under_ceiling(self) -> Floats:
        """The same for the greatest."""
        return self._relative(self.above)

    def _relative(self, distance: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return (np.sqrt(self.variance) / distance) ** 2

    @property
    def is_plainly_symmetric(self) -> bool:
        """Whether this is one analysis, in which no weighting of the groups could show skew."""
        if self.count.size != self.count.shape[-1]:
            return False
        return bool(np.vdot(self.deviate, self.deviate) < normal_quantile(_FALSE_ALARMS / 2) ** 2)


def distances_to_ends(cells: Moments) -> tuple[Floats, Floats]:
    """From each mean down to the least value, and up to the greatest."""
    return (cells.centre - cells.least) + cells.shift, (cells.greatest - cells.centre) - cells.shift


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


@dataclass(frozen=True, eq=False)
class SkewEvidence:
    """The skew to allow for in tests at the normal deviate `threshold`.

    It must first be seen, unless `always`: then whatever the data cannot rule out is allowed for.
    """

    shapes: Shapes
    loadings: Loadings
    threshold: float
    always: bool = False
    one_sided: bool = False

    def skews(self, variance: Floats) -> Skews | None:
        """At these variances of the terms. None where no skew is seen."""
        if not self._is_grouped:
            if not self._seen.any():
                return None
            alike = _span([self._alike.sum(axis=0) * end for end in self._common])
            return Skews(alike, alike)
        parts = self.loadings.passed_on(variance)
        own = self._by_group(parts)
        if not self._seen.any():
            return Skews(_span(own), _span([0 * own[0]])) if own else None
        own += [reach * end for reach in self._reaches(parts, variance) for end in self._common]
        return Skews(_span(own), _span([self._alike.sum(axis=0) * end for end in self._common]))

    @property
    def _is_grouped(self) -> bool:
        return len(self.loadings.groups) > 1

    @property
    def _alarms(self) -> float:
        return _FALSE_ALARMS / (1.5 if self._is_grouped else 1.0)

    @property
    def _margin(self) -> float:
        """A false claim comes with a sample that looks too symmetric, and more so in a far tail.

        Of two sides, the one that skew makes too safe lends its slack to the other.
        """
        z = self.threshold
        return 0.27 * z + 0.4 * max(z - 2.0, 0.0) + 0.5 * self.always + 0.5 * self.one_sided

    @cached_property
    def _alike(self) -> Floats:
        return self.loadings.passed_on()

    @cached_property
    def _total(self) -> Floats:
        return _over_groups(self.shapes.precision)

    @cached_property
    def _weights(self) -> Floats:
        return self.shapes.precision / np.maximum(self._total, 1e-12)

    @cached_property
    def _seen(self) -> Bools:
        """The analyses whose groups show a skew in common."""
        deviate = _over_groups(np.sqrt(self._weights) * self.shapes.deviate)
        return stands_out(deviate, self._total > 0, self._alarms) | self.always

    @cached_property
    def _pooled(self) -> Floats:
        return _over_groups(self._weights * self.shapes.skew)

    @cached_property
    def _noise(self) -> Floats:
        """Of each cell's skew, which is measured less well in a skewed law than in a normal one."""
        extra = 0.05 * _family_mean(self._pooled**2, self._total > 0)
        return 1 / np.maximum(self.shapes.precision, 0.05) + extra

    @cached_property
    def _pooled_noise(self) -> Floats:
        return np.where(self._total > 0, _over_groups(self._weights**2 * self._noise), 4.0)

    @cached_property
    def _common(self) -> list[Floats]:
        """The ends of the range of the skewness that the groups share."""
        known, count = self._total > 0, _over_groups(self.shapes.count)
        ends = _plausible(self._pooled, self._pooled_noise, known, count, self._margin)
        return [self._seen * end for end in ends]

    def _by_group(self, parts: Floats) -> list[Floats]:
        """Skews that differ between groups need not cancel, so weigh each as the estimate does."""
        shapes, terms, seen = self.shapes, self.loadings.terms, self._seen
        parts = parts * (terms(shapes.precision) > 0)
        size, contrasts = np.abs(parts).sum(axis=0), parts.shape[-1]
        known, deviate = size > 0, _standardised(parts, terms(shapes.deviate), 1.0)
        differ = ~seen & stands_out(deviate, known, self._alarms / contrasts)
        if seen.any():
            reach = parts.sum(axis=0)
            gap = (parts * terms(shapes.skew - self._pooled)).sum(axis=0)
            cross = parts * (parts - 2 * reach * terms(self._weights)) * terms(self._noise)
            deviate = gap / np.sqrt(cross.sum(axis=0) + reach * reach * self._pooled_noise)
            differ |= seen & stands_out(deviate, known, _FALSE_ALARMS / contrasts)
        if not differ.any():
            return []
        skew = (parts * terms(shapes.skew)).sum(axis=0) / size
        noise = (parts * parts * terms(self._noise)).sum(axis=0) / (size * size)
        ends = _plausible(skew, noise, known, 1 / (size * size), self._margin)
        return [differ * size * end for end in ends]

    def _reaches(self, parts: Floats, variance: Floats) -> list[Floats]:
        """How much of a skewness common to the groups may reach each estimate.

        Skewed samples have erratic variances. Unless theirs clearly differ, like groups of equal
        size are left to cancel.
        """
        loadings, alike = self.loadings, self._alike
        # A gamma law's excess kurtosis is 1.5 times its squared skewness.
        noise = loadings.terms((2 + 1.5 * np.sinh(self._pooled) ** 2) / (self.shapes.count - 1))
        reach, even = parts.sum(axis=0), alike.sum(axis=0)
        slopes = alike - even * loadings.squares / loadings.squares.sum(axis=0)
        deviate = _standardised(slopes, np.log(np.maximum(variance, 1e-300)), noise)
        limited = reach.clip(np.minimum(2 * even, 0.0), np.maximum(2 * even, 0.0))
        own = np.where(np.abs(deviate) > _SPREADS_DIFFER, reach, limited)
        known = np.isfinite(deviate)
        size = known.sum(axis=-2, keepdims=True)
        # In a false claim the noisy group looks quiet, which the rest of the family can reveal.
        typical = np.abs(_family_mean(deviate.clip(-4.0, 4.0), known)) * np.sqrt(size) > 2.5
        scale = np.abs(alike).sum(axis=0)
        usual = even + scale * _family_mean((reach - even) / scale, known)
        found = [own, np.where(typical, (reach + 2 * usual) / 3, own)]
        # Amounts grow by stretching from their floor, so a group with a few large ones is the noisy
        # one under the null, however quiet it looks.
        shapes = self.shapes
        relative = loadings.terms(
            np.where(self._pooled > 0, shapes.over_floor, shapes.under_ceiling)
        )
        apart = np.abs(_standardised(slopes, np.log(relative), noise)) > _SHAPES_DIFFER
        found.append(np.where(apart | self.always, loadings.passed_on(relative).sum(axis=0), 0.0))
        # A mean's height over its floor shows the wider group better than an erratic variance does.
        squared, doubt = variance / relative, 4 * relative / loadings.terms(shapes.count)
        apart = np.abs(_standardised(slopes, np.log(squared), doubt)) > _HEIGHTS_DIFFER
        found.append(np.where(apart, loadings.passed_on(squared).sum(axis=0), 0.0))
        if self.always:
            step = np.exp(np.sign(slopes) * np.sqrt(noise).clip(0.0, 1.5) * _DOUBT)
            found += [loadings.passed_on(variance * by).sum(axis=0) for by in (step, 1 / step)]
        return found


def skews_of_estimates(shapes: Shapes, loadings: Loadings, threshold: float) -> Skews:
    """The skew that is seen at the groups' own variances, or else 0."""
    found = SkewEvidence(shapes, loadings, threshold).skews(loadings.terms(shapes.variance))
    none = Skew(*np.zeros((2, *loadings.squares.shape[1:])))
    return found or Skews(none, none)


def _over_groups(values: Floats) -> Floats:
    return np.einsum("...g->...", values)[..., None]  # `sum` is slow along a short last axis


def _standardised(weights: Floats, values: Floats, noise: Floats | float) -> Floats:
    return (weights * values).sum(axis=0) / np.sqrt((weights * weights * noise).sum(axis=0))


def _family_mean(values: Floats, known: Bools) -> Floats:
    total = np.where(known, values, 0.0).sum(axis=-2, keepdims=True)
    return total / np.maximum(known.sum(axis=-2, keepdims=True), 1)


def stands_out(deviates: Floats, known: Bools, alarms: float) -> Bools:
    """Whether a family's deviates are not standard normal: in one member, in mean, or in spread."""
    known = known & np.isfinite(deviates)
    deviates, analyses = np.where(known, deviates, 0.0), deviates.shape[-2]
    if analyses == 1:
        return np.abs(deviates) > normal_quantile(alarms / 2)
    size = np.maximum(known.sum(axis=-2, keepdims=True), 1)
    limit = normal_quantile(alarms / 4)
    one = np.abs(deviates).max(axis=-2, keepdims=True) > normal_quantile(alarms / 4 / size.max())
    mean = np.abs(_family_mean(deviates, known))
    square = _family_mean(deviates * deviates, known)
    spread = (square > 1.3) & (excess_score(square, size) > limit + 0.25)
    alike = mean > np.maximum(limit / np.sqrt(size), _LEAST_MEAN_DEVIATE)
    # Heavy tails scatter the deviates too, so without a common lean each needs a sign of its own.
    return alike | ((one | spread) & (np.abs(deviates) > 1.5))


def _plausible(
    skew: Floats, noise: Floats, known: Bools, count: Floats, margin: float
) -> tuple[Floats, Floats]:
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
        # No sample's skewness passes √n, so a whole family can understate a very large one.
        capped = (np.sinh(np.abs(centre)) / np.sqrt(_family_mean(count, known)) / 0.3 - 1).clip(
            0, 1
        )
        reach += capped * (np.abs(centre) - 2.0).clip(0.0, 0.7) / 2
        reach = np.where(size > 1, reach, np.inf)
        # A member that clearly differs from its family keeps its own figure.
        high = high.clip(centre, centre + reach).clip(skew - 2 * error, skew + _FAR * error)
        low = low.clip(centre - reach, centre).clip(skew - _FAR * error, skew + 2 * error)
    return np.sinh(low), np.sinh(high)


def _span(candidates: list[Floats]) -> Skew:
    return Skew(np.fmin.reduce(candidates, initial=0.0), np.fmax.reduce(candidates, initial=0.0))

"""Exact and likelihood-ratio tests of binomial proportions and Poisson rates, as one pivot.

One rate has exact tails (Clopper and Pearson, 1934; Garwood, 1936). So have two Poisson counts
given their sum (Przyborowski and Wilenski, 1940), and discordant pairs (McNemar, 1947). Other pairs
of counts have the unconditional test in `kernels.two_rates`. Any other contrast takes the signed
root of the likelihood ratio, corrected for skewness and continuity.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.kernels import binomial, student, two_rates
from cbmframe.kernels.compiler import Kernel
from cbmframe.kernels.student import apply
from cbmframe.kernels.threads import map_blocks, slices
from cbmframe.means.contrasts import Contrasts, sides_of, successive
from cbmframe.means.estimates import DiscretePivot, Ratio
from cbmframe.means.numerics import crossing

EventLaw: TypeAlias = Literal["binomial", "poisson"]

# Conventional: Poisson's law is the binomial's with this many trials for each event.
_TRIALS_PER_EVENT = 1e8
_MOST_SKEWNESS = 3.0  # conventional: keeps the correction, a sixth of it, within half a unit
_LARGEST_RATIO, _LARGEST_SCORE, _LOG_IMPOSSIBLE = 1e9, 1e50, -1e12  # stand-ins for infinity
# Fitted to timings. A table's work is about its count's SD, or the first figure in closed form.
# Under the second in all, loading numba would take longer.
_CLOSED_FORM, _COMPILE_FROM = 0.2, 300
_BLOCK = 2048


def unit_variance(rates: Floats, law: EventLaw) -> Floats:
    """The law's variance function."""
    return rates * (1 - rates) if law == "binomial" else rates


def reference_first(contrasts: Contrasts, *, paired: bool) -> tuple[Ints, Floats]:
    """Each contrast's groups and weights, in the order that `EventPivot` takes them."""
    contrasts = successive(2) if paired else contrasts
    order = contrasts.weights.argsort(axis=1, kind="stable")
    groups = np.take_along_axis(contrasts.groups, order, 1)
    return groups, np.take_along_axis(contrasts.weights, order, 1)


@dataclass(frozen=True, eq=False)
class EventPivot(DiscretePivot):
    """`events` in `sizes`, which are trials or exposures, shaped (comparison, group).

    The `weights` rise along each row, so the reference comes first. `both` counts the binomial
    pairs with two events, and is NaN for independent groups. Where rows vary `dispersion` times
    as much as the law allows, as estimated on `df`, the tails also allow for that.
    """

    events: Floats
    sizes: Floats
    weights: Floats
    both: Floats
    dispersion: Floats
    df: Floats
    law: EventLaw
    is_ratio: bool = False

    @classmethod
    def of(
        cls, events: Floats, sizes: Floats, law: EventLaw, weights: Floats | None = None
    ) -> Self:
        """With no more than the law's spread. By default: one rate, or the second of two."""
        if weights is None:
            weights = np.broadcast_to([-1.0, 1.0][-events.shape[1] :], events.shape)
        blank, ones = np.full(len(events), np.nan), np.ones(events.shape)
        return cls(events, sizes, weights, blank, ones, np.full_like(blank, np.inf), law)

    def grown(self, factor: Floats) -> Self:
        sizes = self.sizes * factor[:, None]
        if self.law == "binomial":
            sizes = sizes.round()
        events = (self.events / self.sizes * sizes).round()
        least = events[:, 0] + events[:, -1] - sizes[:, 0]
        both = np.clip((self.both * factor).round(), least, events.min(axis=1))
        return replace(self, events=events, sizes=sizes, both=both, df=self.df * factor)

    @cached_property
    def is_plain(self) -> Bools:
        """Where one rate is tested, or one group against another."""
        ends = (self.weights[:, 0] == -1) & (self.weights[:, -1] == 1)
        return (ends & ((self.weights != 0).sum(axis=1) == 2)) | (self.weights.shape[1] == 1)

    @cached_property
    def _is_paired(self) -> bool:
        return not np.isnan(self.both).all()

    def bounds(self) -> tuple[Floats, Floats]:
        if self.is_ratio:
            return np.zeros(len(self.df)), np.full(len(self.df), np.inf)
        low, high = np.minimum(self.weights, 0).sum(axis=1), np.maximum(self.weights, 0).sum(axis=1)
        if self.law == "binomial":
            return low, high
        return np.where(low < 0, -np.inf, 0.0), np.where(high > 0, np.inf, 0.0)

    def for_ratio(self) -> Ratio:
        pivot = replace(self, is_ratio=True)
        return Ratio(pivot, *pivot.point(), self.side_rates(self.events)[1] == 0)

    def side_rates(self, events: Floats) -> Floats:
        """The mean rate of the groups with positive weights, and that of the others."""
        return (self._sides * (events / self.sizes)).sum(axis=2)

    @cached_property
    def _sides(self) -> Floats:
        return sides_of(self.weights)

    def point(self) -> tuple[Floats, Floats]:
        """The estimate and its Wald standard error, which no tail depends on.

        Where the counts show no spread, or a ratio has no reference, each gains half an event
        (Haldane's correction).
        """
        rest = 1.0 if self.law == "binomial" else 0.0
        corrected = (self.events + 0.5) * self.sizes / (self.sizes + rest)
        with np.errstate(all="ignore"):
            estimate, se = self._point(self.events, self.both, self.sizes - rest)
            corrected_estimate, corrected_se = self._point(corrected, self.both, self.sizes)
        return (
            np.where(np.isfinite(estimate), estimate, corrected_estimate),
            np.where((se > 0) & (se < np.inf), se, corrected_se),
        )

    def _point(self, events: Floats, both: Floats, divisor: Floats) -> tuple[Floats, Floats]:
        rates, weights, scale = events / self.sizes, self.weights, 1.0
        estimate = (weights * rates).sum(axis=1)
        if self.is_ratio:
            top, scale = self.side_rates(events)
            estimate = top / scale
            weights = self._sides[0] - estimate[:, None] * self._sides[1]
        unit = unit_variance(rates, self.law)
        variance = (weights**2 * self.dispersion * unit / divisor).sum(axis=1)
        if self._is_paired:
            shared = np.minimum(
                both / (self.sizes[:, 0] + (divisor == self.sizes)[:, 0]), rates.min(axis=1)
            )
            variance += 2 * weights.prod(axis=1) * (shared - rates.prod(axis=1)) / divisor[:, 0]
            variance[variance * divisor[:, 0] ** 2 < 1e-6] = 0.0  # mere rounding
        return estimate, np.sqrt(variance) / scale

    def effective_size(self) -> Floats:
        """The groups' harmonic mean size. An exposure's unit is that which holds one event."""
        squares = self.weights**2
        size = squares.sum(axis=1) / (squares / self.sizes).sum(axis=1)
        if self.law == "binomial":
            return size
        used = self.weights != 0
        rate = (used * self.events).sum(axis=1) / (used * self.sizes).sum(axis=1)
        return np.maximum(size * rate, 1.0)

    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        least, most = self.bounds()
        inside = np.clip(effect, least, most)
        if self.is_ratio:
            inside = inside.clip(1 / _LARGEST_RATIO, _LARGEST_RATIO)
        found = np.full((2, len(effect)), _LOG_IMPOSSIBLE)
        for rows, find in (
            (self.is_plain, EventPivot._exact_tails),
            (~self.is_plain | np.isfinite(self.df), EventPivot._signed_root_tails),
        ):
            if rows.any():
                part = self if rows.all() else self.take(rows)
                found[:, rows] = np.maximum(found[:, rows], find(part, inside[rows]))
        found[:, effect < least] = [[_LOG_IMPOSSIBLE], [0.0]]
        found[:, effect > most] = [[0.0], [_LOG_IMPOSSIBLE]]
        return found[0], found[1]

    def _trials_per_unit(self, effect: Floats) -> Floats:
        if self.law == "binomial":
            return np.ones(len(effect))
        highest = ((self.events + 1) / self.sizes.min(axis=1, keepdims=True)).sum(axis=1)
        return _TRIALS_PER_EVENT * (highest + (0.0 if self.is_ratio else np.abs(effect)))

    def _exact_tails(self, effect: Floats) -> Floats:
        x, y, unit = self.events[:, -1], self.events[:, 0], self._trials_per_unit(effect)
        m, n = (self.sizes[:, -1] * unit).round(), (self.sizes[:, 0] * unit).round()
        least_work = np.full(len(x), _CLOSED_FORM)
        if self.events.shape[1] == 1:
            return _each_distinct(binomial.tails, least_work, x, m, effect / unit)
        slope, shift = (effect, 0 * effect) if self.is_ratio else (1 + 0 * effect, effect / unit)
        given_sum = shift == 0 if self.law == "poisson" else np.zeros(len(x), np.bool_)
        if self._is_paired:
            x, y = x - self.both, y - self.both
            if self.is_ratio:  # pairs with no event say nothing about a ratio
                m = n = np.maximum(x + y + self.both, 1.0)
                slope, shift = 1 / effect, 1 - 1 / effect
            given_sum = shift == 0
        found, rest = np.empty((2, len(x))), ~given_sum
        share = slope * m / (slope * m + n)
        columns = (least_work, x, x + y, share)
        found[:, given_sum] = _each_distinct(binomial.tails, *(c[given_sum] for c in columns))
        spread = np.minimum(x * (1 - x / m), y * (1 - y / n))
        work = np.where(spread < 2 * two_rates.MANY_EVENTS, 2 + np.sqrt(spread), _CLOSED_FORM)
        table = (work, x, m, y, n, slope, shift, x * 0 + self._is_paired)
        found[:, rest] = _each_distinct(two_rates.tails, *(c[rest] for c in table))
        if self._is_paired and self.is_ratio:
            found[:, self.events.sum(axis=1) == 0] = 0.0
        return found

    def _signed_root_tails(self, effect: Floats) -> Floats:
        """Counts that vary φ times too much are worth 1/φ as many (Rao and Scott, 1992)."""
        unit, weights, target = self._trials_per_unit(effect), self.weights, 0 * effect
        if self.is_ratio:
            weights = self._sides[0] - effect[:, None] * self._sides[1]
        else:
            target = effect / unit
        events, trials = self.events / self.dispersion, self.sizes * unit[:, None] / self.dispersion
        gap = (weights * events / trials).sum(axis=1) - target
        rates = _restricted_rates(events, trials, weights, target)
        half = apply(binomial.half_deviances, 1, events.ravel(), trials.ravel(), rates.ravel())
        root = np.sign(gap) * np.sqrt(2 * np.maximum(half.reshape(rates.shape).sum(axis=1), 0.0))
        parts = weights**2 * rates * (1 - rates) / trials
        variance = np.maximum(parts.sum(axis=1), 1e-200)
        skewness = (parts * weights * (1 - 2 * rates) / trials).sum(axis=1) / variance**1.5
        step = (np.abs(weights) / (trials * self.dispersion)).max(axis=1) / np.sqrt(variance)
        score = root + np.clip(skewness, -_MOST_SKEWNESS, _MOST_SKEWNESS) / 6
        # The skewness of what the rows add is unknown, so the plain score must agree.
        plain = np.where(np.isinf(self.df), score, gap / np.sqrt(variance))
        plain = plain.clip(-_LARGEST_SCORE, _LARGEST_SCORE)
        ends = np.minimum(score, plain) - step / 2, -np.maximum(score, plain) - step / 2
        clipped = np.clip(ends, -_LARGEST_SCORE, _LARGEST_SCORE)
        return np.array([apply(student.both_tails, 2, end, self.df)[0] for end in clipped])


def _restricted_rates(events: Floats, trials: Floats, weights: Floats, target: Floats) -> Floats:
    """The restricted maximum-likelihood rates whose contrast is `target`, by Lagrange's method."""
    reach = 1 / (np.abs(weights) / trials).max(axis=1, keepdims=True)

    def rates(multiplier: Floats) -> Floats:
        pull = multiplier[:, None] * reach * weights  # events − trials·p = pull·p·(1 − p)
        linear = trials + pull
        spread = np.sqrt(np.maximum(linear * linear - 4 * pull * events, 0.0))
        return np.where(linear > 0, 2 * events / (linear + spread), (linear - spread) / (2 * pull))

    with np.errstate(all="ignore"):
        solved = crossing(lambda s: target - (weights * rates(s)).sum(axis=1), 0 * target)
        return rates(solved.clip(-_LARGEST_SCORE, _LARGEST_SCORE)).clip(0.0, 1.0)


def _each_distinct(kernel: Kernel[..., Any], work: Floats, *columns: Floats) -> Floats:
    """A kernel's two tails, found once for each distinct table."""
    if work.sum() < _COMPILE_FROM:
        out = np.empty((2, len(work)))
        kernel.source(*[column.tolist() for column in columns], out)
        return out
    order = np.lexsort(columns)
    table = np.array(columns)[:, order]
    is_new = np.append(True, (table[:, 1:] != table[:, :-1]).any(axis=0))
    table = table[:, is_new]

    def block(rows: slice) -> Floats:
        out = np.empty((2, rows.stop - rows.start))
        kernel(*np.ascontiguousarray(table[:, rows]), out)
        return out

    found = np.concatenate(map_blocks(block, slices(table.shape[1], _BLOCK), "Exact tails"), axis=1)
    out = np.empty((2, len(work)))
    out[:, order] = found[:, is_new.cumsum() - 1]
    return out

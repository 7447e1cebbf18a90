"""What a look needs of a fixed-sample family: its tails as normal deviates, and its intervals.

References
----------
Jennison and Turnbull (1989), "Interim analyses: the repeated confidence interval approach".
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy.special import ndtr, ndtri_exp

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.means.family import Family
from cbmframe.means.guarantee import Scope
from cbmframe.means.interim.spending import CLAIMS, LARGEST_DEVIATE, MARGINS, Spending
from cbmframe.means.laws.base import every_pivot
from cbmframe.means.multiplicity.shares import Multiplicity

# Conventional: guards are not asked to reach tails under this part of a test's whole error, which
# could be several times too large and still add next to nothing to it.
_NEGLIGIBLE = 1e-3


@dataclass(frozen=True, eq=False)
class SharesAtLook(Multiplicity):
    """The shares at which a fixed sample's thresholds lie as far out as a look's."""

    given: Floats

    def shares(self, size: int) -> Floats:
        return self.given


class UnsharedAtLook(SharesAtLook):
    """The same, where each comparison is a family by itself."""

    scope: ClassVar[Scope] = "comparison"


def shares_at_look(spending: Spending, share: Floats, thresholds: Floats) -> Floats:
    """The shares for which estimated df and the guards against skew must be made safe."""
    parts = ndtr(-thresholds) / np.outer(spending.unit_errors, share)
    least = np.where(parts >= _NEGLIGIBLE, parts, np.inf).min(axis=0)
    return share * np.where(np.isinf(least), _NEGLIGIBLE, np.minimum(least, 1.0))


def deviates_of(family: Family) -> Floats:
    """The four tests of each comparison, as normal deviates. NaN where a test is not possible."""
    log_tails = np.full((4, len(family.share)), np.nan)
    for rows, pivot in every_pivot(family.estimates, family.computable):
        known = family.computable[rows]
        if not (rows := rows[known]).size:
            continue
        pivot, given = pivot.take(known), family.hypotheses.take(rows)
        null = given.null + np.zeros(len(rows))
        log_tails[CLAIMS, rows] = pivot.tails(null)[::-1]
        if given.has_margin.any():
            low, high = (np.where(given.has_margin, end, null) for end in (given.low, given.high))
            least, most = pivot.bounds()
            # Margins that hold every possible effect would make "equal" say nothing.
            tested = given.has_margin & ((low > least) | (high < most))
            both = pivot.tails(low)[0], pivot.tails(high)[1]
            log_tails[MARGINS, rows] = np.where(tested, both, np.nan)
    return np.asarray(-ndtri_exp(np.minimum(log_tails, 0.0))).clip(
        -LARGEST_DEVIATE, LARGEST_DEVIATE
    )


def margins_in_errors(family: Family) -> Floats:
    """The distance to each margin in standard errors. A ratio's are on the log scale, where the
    standard error does not move with the estimate."""
    given, found = family.hypotheses, family.estimates
    with np.errstate(all="ignore"):
        plain = np.array([given.below / found.se, given.above / found.se])
        relative = found.se / found.estimate
        logs = [np.log(np.divide(end, given.null)) / relative for end in (given.low, given.high)]
        distances = np.where(given.scale == "ratio", np.abs(logs), plain)
    return np.where(family.computable & np.isfinite(distances), distances, np.nan)


@dataclass(frozen=True, eq=False)
class RepeatedIntervals:
    """Each comparison's, at its latest look. Inverting a pivot is slow, so that waits until asked.

    `pending` has a look's family, the rows whose latest look that was, and its thresholds.
    """

    known: Floats
    pending: tuple[tuple[Family, Bools, Floats], ...] = ()

    def after(self, family: Family, going: Bools, thresholds: Floats) -> "RepeatedIntervals":
        """With those of a new look for the comparisons that were still `going`."""
        kept = [(f, rows & ~going, t) for f, rows, t in self.pending if (rows & ~going).any()]
        return RepeatedIntervals(self.known, (*kept, (family, going, thresholds)))

    def of(self, rows: Ints) -> Floats:
        """The lower and upper ends."""
        ends = self.known[:, rows]
        for family, own, thresholds in self.pending:
            ends[:, own[rows]] = _inverted(family, rows[own[rows]], thresholds)
        return ends

    @cached_property
    def ends(self) -> Floats:
        return self.of(np.arange(self.known.shape[1]))

    def __reduce__(self) -> tuple[Any, ...]:
        return RepeatedIntervals, (self.ends,)


def _inverted(family: Family, rows: Ints, thresholds: Floats) -> Floats:
    """The effects that a look's thresholds for "lower" and "higher" would not reject."""
    tails = ndtr(-thresholds[CLAIMS])[::-1]
    spends = tails > ndtr(-LARGEST_DEVIATE)
    tails = np.where(spends, tails, np.where(spends[::-1], tails[::-1], 0.25))
    ends = family.intervals(rows, tails[0])
    if (uneven := (tails[0] != tails[1])[rows]).any():
        ends[1, uneven] = family.intervals(rows[uneven], tails[1])[1]
    limits = np.repeat([[-np.inf], [np.inf]], len(family.share), axis=1)
    for own, pivot in family.estimates.pivots:
        limits[0, own], limits[1, own] = pivot.bounds()
    return np.where(spends[:, rows] | np.isnan(ends), ends, limits[:, rows])

"""How much of each error is due at any point of a study, and the decisions at a look.

Each comparison is four one-sided tests, in this order: "lower" and "higher" at the null, and then
the tests that the effect is above the lower margin and below the upper one.

References
----------
Lan and DeMets (1983), "Discrete sequential boundaries for clinical trials".
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.means.interim.design import optimal_spending
from cbmframe.means.interim.recursion import thresholds_for
from cbmframe.means.policy import LOWER, UNDECIDED, Policy
from cbmframe.means.rule import leaning_of

BoundaryName: TypeAlias = Literal["optimal", "obrien-fleming", "pocock"]

CLAIMS, MARGINS = slice(0, 2), slice(2, 4)
LARGEST_DEVIATE = 37.0  # numerical: tails beyond it underflow

# Conventional: with no margin, a design is for the effect that total / 1.2 finds with 90% power.
_INFLATION, _POWER = 1.2, 0.9
# Conventional: the least part of an error that is held for the rest of a study, per unit of time.
# A design that expects to stop at once would otherwise leave nothing if it did not.
_HELD = 0.1
# For speed. Designs lie on a grid of drifts, up to a multiple of the one that always decides, and
# have looks at least so far apart. Any spending is valid, so these cost only a little efficiency.
_DRIFT_STEP, _MOST_DRIFT, _LEAST_GAP = np.log(_INFLATION) / 4, 4.0, 0.03
# Conventional: the df at which a standard error is half trusted, as under a prior SD of 5%.
_DF_TO_TRUST = 200.0
_DESIGNED_TAILS = 1e-12, 0.25


@dataclass(frozen=True)
class Spending:
    """The plan for spending. With `revised`, nothing is assumed of how looks are correlated."""

    policy: Policy
    fractions: tuple[float, ...]
    boundary: BoundaryName = "optimal"
    revised: bool = False

    @property
    def uses_drift(self) -> bool:
        """Outcomes that are still changing say little at first about the last standard error."""
        return self.boundary == "optimal" and not self.revised

    @cached_property
    def unit_errors(self) -> Floats:
        """Each test's whole error, at a share of 1."""
        return np.repeat([self.policy.claim_tails(), self.policy.equal_tails()], 2) / 2

    def errors(self, share: Floats, has_margin: Bools) -> Floats:
        """Each test's whole error, shaped (test, comparison)."""
        errors = np.outer(self.unit_errors, share)
        errors[MARGINS] *= has_margin
        if (barred := self.policy.barred) is not None:
            errors[int(barred != LOWER)] = 0.0
        return errors

    def design_drift(self, drift: Floats, df: Floats, share: Floats) -> Floats:
        """A first look's drift, shrunk towards that of a total 1.2 times what always decides.

        A design for a noisy drift needs more rows. And an SD that is small by chance would draw
        alpha to the very look whose t it inflates.
        """
        errors = np.outer(self.unit_errors[::2], share).clip(*_DESIGNED_TAILS)
        usual = -np.sqrt(_INFLATION) * ndtri(errors).sum(axis=0)
        trust = 1 - _DF_TO_TRUST / (df + _DF_TO_TRUST)
        return np.where(np.isnan(drift), np.nan, usual * (drift / usual) ** trust)

    def parts(self, fraction: float, share: Floats, drift: Floats) -> Floats:
        """The part of each error that is due by a fraction of the total.

        `drift` is each margin in the standard errors of the total, or NaN where there is none.
        """
        errors = np.outer(self.unit_errors, share)
        if fraction >= 1:
            return np.ones(errors.shape)
        if self.boundary == "pocock":
            return np.full(errors.shape, np.log1p(np.expm1(1) * fraction))
        if self.boundary == "obrien-fleming":
            return np.asarray(2 * ndtr(ndtri(errors / 2) / np.sqrt(fraction)) / errors)
        designs, place = np.unique(self._designs(share, drift), axis=1, return_inverse=True)
        times = (0.0, *self._times)
        found = [
            np.interp(fraction, times, (0.0, *spent))
            for design in designs.T.tolist()
            for spent in optimal_spending(self._times, *design, not self.policy.is_worst_case)
        ]
        parts = np.reshape(found, (-1, 2))[place.ravel()].T.reshape(4, -1)
        return np.minimum(parts, 1 - _HELD * (1 - fraction))

    @cached_property
    def _times(self) -> tuple[float, ...]:
        kept = [1.0]
        for fraction in self.fractions[::-1]:
            if _LEAST_GAP <= fraction <= kept[-1] - _LEAST_GAP:
                kept.append(fraction)
        return tuple(kept[::-1] if kept[1:] or len(self.fractions) == 1 else (0.5, 1.0))

    def _designs(self, share: Floats, drift: Floats) -> Floats:
        """The drift and the two errors of a symmetric design, for each side of each comparison."""
        rounded = np.tile(2 ** np.log2(share).round(), 2)
        claim, margin = np.outer(self.unit_errors[::2], rounded).clip(*_DESIGNED_TAILS)
        decisive = -ndtri(claim) - ndtri(margin)
        # A narrower margin is out of reach, and a design for it would stop at once, by luck.
        least = np.sqrt(_INFLATION) * (ndtri(_POWER) - ndtri(claim))
        most = decisive * min(_MOST_DRIFT, np.exp(-_DRIFT_STEP) / np.sqrt(self._times[0]))
        given = drift.ravel() if self.uses_drift else np.nan
        steps = (np.log(np.maximum(given, 1e-9) / decisive) / _DRIFT_STEP).round()
        on_grid = np.minimum(decisive * np.exp(steps * _DRIFT_STEP), most)
        return np.array([np.fmax(on_grid, np.minimum(least, most)), claim, margin])

    def due(
        self,
        fraction: float,
        is_final: bool,
        errors: Floats,
        share: Floats,
        drift: Floats,
        spent: Floats,
    ) -> Floats:
        """The cumulative errors after a look, given what was `spent` before it."""
        due = errors * self.parts(fraction, share, drift)
        if self.revised and not is_final:
            # The total does not end such a study, so half of the last step waits for its end.
            before = self.parts(self.fractions[-2], share, drift) if self.fractions[1:] else 0.0
            most = errors * (1 + before) / 2
            due = np.where(due > most, (spent + most) / 2, due)
            due[MARGINS] = 0.0
        return np.maximum(due, spent)

    def thresholds(self, information: Floats, spent: Floats) -> Floats:
        """The normal deviates for cumulative errors, both shaped (look, test, comparison)."""
        if self.revised:
            return np.asarray(-ndtri(np.diff(spent, axis=0, prepend=0.0)))
        found = thresholds_for(np.tile(information, 4), spent.reshape(len(spent), -1))
        return found.reshape(spent.shape)


def shortfalls(deviates: Floats, thresholds: Floats) -> Floats:
    """How far "lower", "equal" and "higher" each fall short. "Equal" must pass both margins."""
    short = np.minimum(thresholds, 3 * LARGEST_DEVIATE) - deviates.clip(max=LARGEST_DEVIATE)
    short[np.isnan(short)] = np.inf
    return np.array([short[0], np.maximum(short[2], short[3]), short[1]])


def decisions_at(deviates: Floats, thresholds: Floats) -> tuple[Ints, Ints, Bools]:
    """The decision, the leaning, and whether regions overlap, where the clearer one wins."""
    short = shortfalls(deviates, thresholds)
    leaning = leaning_of(short)
    accepted = np.take_along_axis(short, leaning[None], 0)[0] <= 0
    return np.where(accepted, leaning, UNDECIDED), leaning, (short <= 0).sum(axis=0) > 1

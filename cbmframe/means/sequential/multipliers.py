"""Stopping thresholds: constant Lagrange multipliers that meet the restrictions over all looks.

Anytime ones are Wald's likelihood ratio bound, which is Ville's inequality. Exact ones are solved
from the boundary-crossing probabilities. All are handled as log posterior odds, in the order of
`Policy.regions`. The losses only rescale them.

References
----------
Wald (1947), "Sequential Analysis".
Ville (1939), "Étude critique de la notion de collectif".
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.kernels.sequential.columns import NEVER, StoppingRule, is_symmetric
from cbmframe.means.policy import EQUAL, REGIONS, Policy, accepts, mirror, rivals
from cbmframe.means.sequential.walk import LookTiming, RandomWalk, schedule_of
from cbmframe.progress import track

# Fitted. The profile likelihood ratio, with an unknown variance or base rate, is not quite a
# martingale: in simulation its errors reach 1.05 of their bounds, at a min_effect near 0.6 SD.
MARGIN_FOR_PROFILES = 1.25
# Derived: that margin leaves 1 − 1.05/1.25 of alpha unspent. Early claims take this much of it.
SPARE_ALPHA = 0.1

_TOLERANCES = (3e-2, 1e-3, *[2e-6] * 12)  # conventional: of each sweep, on the log of an error


def anytime_odds(policy: Policy, share: Floats) -> Floats:
    """Prior over restriction, by comparison and region. A change of measure gives the bound."""
    odds = [policy.priors[accepts(name)] / policy.restriction(name) for name in policy.regions]
    barred = [accepts(name) == policy.barred for name in policy.regions]
    return np.where(barred, NEVER, np.log(odds) - np.log(share)[:, None])


def given_odds(policy: Policy, size: int) -> Floats:
    assert policy.multipliers is not None
    multipliers = [policy.multipliers[name] for name in policy.regions]
    return np.tile(np.log(multipliers) - math.log(policy.loss_ratio), (size, 1))


def by_pair(odds: Floats) -> Floats:
    """Odds along the last axis, as the six that a `StoppingRule` holds."""
    return odds if odds.shape[-1] == 6 else np.repeat(odds, 2, axis=-1)


def with_odds(rule: StoppingRule, odds: Floats) -> StoppingRule:
    return StoppingRule(*rule[:-6], *by_pair(odds).tolist())


@functools.lru_cache(maxsize=512)
def exact_odds(
    rule: StoppingRule, timing: LookTiming, anytime: tuple[float, ...]
) -> tuple[float, ...]:
    """The least odds, not below 1, that meet the restrictions behind the `anytime` odds.

    `rule` is for steps of unit variance. Each region's error depends mostly on its own multiplier,
    so they are solved in turn until all of them hold.
    """
    for guarded in (False, True):
        search = _Search(rule, timing, np.array(anytime), guarded)
        for _ in track(search.run(), "Solving multipliers"):
            pass
        if (search.excess() <= 0).all() and (guarded or _worst_at_min_effect(search.rule, timing)):
            return tuple(search.odds.tolist())
    return anytime


def _worst_at_min_effect(rule: StoppingRule, timing: LookTiming) -> bool:
    """Whether no larger effect is called "equal" more often than the minimum effect is.

    In a short study with lopsided priors or margins, its region can lie to one side of ±δ.
    """
    if is_symmetric(rule) or not rule.min_effect:
        return True
    walk = RandomWalk(rule, schedule_of(timing))
    beyond = np.append(0, 2.0 ** np.arange(-5, 3)) / math.sqrt(timing.first_step)
    sides = -rule.min_effect * rule.reach_below - beyond, rule.min_effect + beyond
    equal = np.array([[walk.chances(effect)[0][EQUAL] for effect in side] for side in sides])
    return bool((equal <= equal[:, :1] + 1e-12).all())


class _Search:
    """A `guarded` search lets "equal" be accepted only where it is likelier than each rival."""

    def __init__(
        self, rule: StoppingRule, timing: LookTiming, anytime: Floats, guarded: bool
    ) -> None:
        regions = REGIONS["pairwise" if rule.pairwise else "joint"]
        priors = np.exp([rule.prior_lower, rule.prior_equal, rule.prior_higher])
        self._rule, self._floor = rule, np.zeros(len(regions))
        for place, name in enumerate(regions):
            if guarded and accepts(name) == EQUAL:
                least = priors[list(rivals(name))].min()
                self._floor[place] = max(math.log(priors[EQUAL] / least), 0.0)
        self._ceiling = np.maximum(anytime, self._floor)
        self.odds = self._ceiling.copy()
        mirrored = rule.prior_lower == rule.prior_higher and rule.reach_below == 1
        twins = _twins(regions, anytime, mirrored)
        self._twins = [each for each in twins if anytime[each[0]] < NEVER]
        self._slopes = np.full(len(regions), -1.0)
        restrictions = priors[[accepts(name) for name in regions]] / np.exp(
            np.where(anytime < NEVER, anytime, 0.0)
        )
        schedule = schedule_of(timing)

        @functools.cache
        def excess(odds: tuple[float, ...]) -> Floats:
            walk = RandomWalk(with_odds(rule, np.array(odds)), schedule)
            weighted = priors[:, None] * walk.errors(1e-9 * restrictions.min())
            errors = [weighted[rivals(name), accepts(name)].sum() for name in regions]
            return np.log(np.maximum(errors / restrictions, 1e-30))

        self._excess = excess

    @property
    def rule(self) -> StoppingRule:
        return with_odds(self._rule, self.odds)

    def excess(self) -> Floats:
        """Each region's log ratio of error to restriction."""
        return self._excess(tuple(self.odds.tolist()))

    def run(self) -> Iterator[None]:
        """Solve, pausing after each pass of the recursion."""
        # Where two multipliers compete for one boundary, the sweeps may never settle. Those after
        # the last tolerance only raise multipliers, which must end within the restrictions.
        for tolerance in itertools.chain(_TOLERANCES, [None] * 10):
            before = self.odds.copy()
            for twins in self._twins:
                if tolerance is not None or self.excess()[twins].max() > 0:
                    yield from self._solve(twins, tolerance or 1e-3)
            if tolerance in (_TOLERANCES[-1], None) and (self.odds == before).all():
                return

    def _solve(self, twins: list[int], tolerance: float) -> Iterator[None]:
        """Bring one excess within [−tolerance, 0] by the secant method, inside a bracket."""
        first, floor = twins[0], self._floor[twins[0]]
        low, high = floor - 1e-12, self._ceiling[first]
        x, excess = self.odds[first], self.excess()[twins].max()
        for attempt in range(60):
            if excess <= 0 and (excess >= -tolerance or x == floor):
                return
            low, high = (x, high) if excess > 0 else (low, x)
            if high - low < 1e-10:
                break
            step = -(excess + tolerance / 2) / self._slopes[first]
            guess = max(x + step, floor)
            if not low < guess < high or (attempt > 5 and attempt % 2):
                guess = (max(low, floor) + high) / 2
            self.odds[twins] = guess
            found = self.excess()[twins].max()
            yield
            slope = (found - excess) / (guess - x)
            self._slopes[first] = min(slope, -1e-3) if min(found, excess) > -60 else -1.0
            x, excess = guess, found
        self.odds[twins] = high


def _twins(regions: Sequence[str], anytime: Floats, mirrored: bool) -> list[list[int]]:
    """The regions in the order of solving, mirror images together where the design is symmetric."""
    image = [regions.index(mirror(name)) for name in regions]
    symmetric = mirrored and (anytime == anytime[image]).all()
    twins = {tuple(sorted({i, image[i] if symmetric else i})) for i in range(len(regions))}
    # Lower against higher seldom binds, so it drops to its floor before the rest are solved.
    return sorted(map(list, twins), key=lambda each: ("equal" in regions[each[0]], each))

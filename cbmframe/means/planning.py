"""The probability of each decision in a fixed sample, and the sample size that a study needs.

Given the estimated variances, the estimate is normal and the decision regions are intervals, so
their probabilities are exact. What remains is an average over the variances, by quadrature.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import special

from cbmframe.arrays import Floats, Ints
from cbmframe.means.analysis import Assumptions, estimate_contrasts, prepare
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import Cells, first_part
from cbmframe.means.partition import partition
from cbmframe.means.policy import Policy

LARGEST_SAMPLE = 10**12

_SOBOL_POINTS = 2048


@dataclass(frozen=True, eq=False)
class Plan:
    """One comparison of a future study.

    `sd` holds each group's true SD and `sigma` the one assumed, if any. `split` is each group's
    fraction or count of rows that estimate the variance, under that method.
    """

    contrast: Contrasts
    assumptions: Assumptions
    policy: Policy
    share: float
    sd: Floats
    sigma: Floats | None
    split: Floats

    def parts(self, n: Ints) -> tuple[Ints, Ints]:
        """How many rows of each group estimate its variance, and how many its mean."""
        if self.assumptions.variance != "split":
            return n, n
        first = first_part(self.split, n).astype(int)
        return first, n - first

    def is_large_enough(self, n: Ints) -> bool:
        """Whether groups of these sizes yield a standard error."""
        for_variance, for_mean = self.parts(n)
        spare = for_variance >= 2
        estimable = spare.any() if self.assumptions.variance == "pooled" else spare.all()
        return bool((for_mean >= 1).all() and (self.sigma is not None or estimable))


def characteristics(plan: Plan, n: Ints, effects: Floats) -> tuple[Floats, float]:
    """P(decision) shaped (effect, decision), and an estimate of its numerical error."""
    for_variance, count = plan.parts(n)
    if plan.sigma is not None:
        variance, weights = plan.sigma[None, :] ** 2, np.ones((2, 1))
    else:
        spare = for_variance >= 2
        nodes, weights = _variance_ratios(for_variance[spare].astype(np.float64) - 1)
        ratios = np.ones((len(nodes), len(n)))
        ratios[:, spare] = nodes
        variance = ratios * plan.sd**2
    zeros = np.zeros(variance.shape)
    cells = Cells(np.broadcast_to(count, variance.shape), zeros[:, :1], zeros, variance)
    estimates = estimate_contrasts(cells, plan.contrast, plan.assumptions)
    family = prepare(estimates, plan.assumptions, plan.policy, np.full(len(zeros), plan.share))
    pieces = partition(family.rule)
    groups, contrast = plan.contrast.groups[0], plan.contrast.weights[0]
    true_se = np.sqrt((contrast**2 * plan.sd[groups] ** 2 / count[groups]).sum())
    with np.errstate(over="ignore"):
        cuts = pieces.cuts * (estimates.se / true_se)
        shifts = (effects - plan.assumptions.null) / true_se
    both = np.array([pieces.probabilities(special.ndtr(cuts - s)) @ weights.T for s in shifts])
    return both[..., 0], float(np.abs(both[..., 0] - both[..., 1]).max())


def _variance_ratios(df: Floats) -> tuple[Floats, Floats]:
    """Nodes for each group's s²/σ², with their weights and those of a rule half as fine."""
    if len(df) > 2:
        from scipy.stats import qmc

        points = qmc.Sobol(len(df), seed=0).random(_SOBOL_POINTS).clip(1e-12, 1 - 1e-12)
        weights = np.ones((2, _SOBOL_POINTS))
        weights[1, _SOBOL_POINTS // 2 :] = 0.0
        return special.chdtri(df, points) / df, weights / weights.sum(axis=1, keepdims=True)
    # Nodes are normal scores. In tiny groups, most hangs on how the two variances compare.
    tiny = len(df) == 2 and df.min() < 10
    total, split = np.linspace(-6, 6, 81 if tiny else 161), np.linspace(-5, 5, 81 if tiny else 17)
    squares = special.chdtri(df.sum(), special.ndtr(total))[:, None]
    weights = _score_weights(total)
    if len(df) == 2:
        # The sum of two chi-squares is independent of the part that each contributes.
        parts = [
            special.betaincinv(df[i] / 2, df[1 - i] / 2, special.ndtr(sign * split))
            for i, sign in ((0, 1), (1, -1))
        ]
        squares = (squares[:, None, :] * np.transpose(parts)).reshape(-1, 2)
        weights = (weights[:, :, None] * _score_weights(split)[:, None, :]).reshape(2, -1)
    return squares / df, weights


def _score_weights(scores: Floats) -> Floats:
    weights = np.tile(np.exp(-(scores**2) / 2), (2, 1))
    weights[1, 1::2] = 0.0
    return weights / weights.sum(axis=1, keepdims=True)


def smallest_sample(plan: Plan, effect: float, decision: int, target: float) -> tuple[int, float]:
    """The first size at which the decision is as likely as the target, or else is likeliest.

    It comes with the decision's probability at that size.
    """

    def chance(plan: Plan, n: int) -> float:
        sizes = np.full(len(plan.sd), n)
        if not plan.is_large_enough(sizes):
            return 0.0
        return float(characteristics(plan, sizes, np.array([effect]))[0][0, decision])

    if plan.sigma is not None:
        return _first_to_reach(cache(partial(chance, plan)), target, 1)
    # A known variance is far quicker to plan for, and needs nearly the same size.
    method = "split" if plan.assumptions.variance == "split" else "known"
    known = replace(plan, sigma=plan.sd, assumptions=replace(plan.assumptions, variance=method))
    guess, reached = _first_to_reach(cache(partial(chance, known)), target, 1)
    if reached < target:
        return guess, reached
    return _first_to_reach(cache(partial(chance, plan)), target, guess)


def _first_to_reach(chance: Callable[[int], float], target: float, guess: int) -> tuple[int, float]:
    """Gallop from a guess, and then bisect. The chance rises with the size, up to one peak."""
    tried, step = [guess - 1, guess], 1
    while chance(tried[-1]) < target and tried[-1] < LARGEST_SAMPLE:
        tried.append(min(tried[-1] + step, LARGEST_SAMPLE))
        step *= 2
    low, high = tried[-2:]
    if chance(high) < target:
        best = max(range(1, len(tried)), key=lambda i: chance(tried[i]))
        low, high = tried[best - 1], _peak(chance, tried[best - 1] + 1, tried[: best + 2][-1])
        if chance(high) < target:
            return high, chance(high)
    while high <= guess and low > 0 and chance(low) >= target:
        low, high, step = max(low - step, 0), low, 2 * step
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if chance(middle) >= target else (middle, high)
    return high, chance(high)


def _peak(chance: Callable[[int], float], low: int, high: int) -> int:
    while high - low > max(2, low // 1000):
        third = (high - low) // 3
        rises = chance(low + third) <= chance(high - third)
        low, high = (low + third, high) if rises else (low, high - third)
    return max(low, (low + high) // 2, high, key=chance)

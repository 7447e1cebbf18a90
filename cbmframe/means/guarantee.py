"""What a result promises: familywise, per-comparison or false discovery rates, and when."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.means.estimates import Hypotheses
from cbmframe.means.family import Family
from cbmframe.means.laws.event_chances import family_rates
from cbmframe.means.partition import decision_rates
from cbmframe.means.policy import EQUAL, HIGHER, LOWER, Policy
from cbmframe.notes import Note

# What alpha and beta bound: any error in the family, an error in each comparison alone, or the
# expected share of errors among the decisions of one kind.
Scope: TypeAlias = Literal["family", "comparison", "discoveries"]

_MOST_AVERAGED = 128  # conventional, for speed
_TOLERANCE, _STANDARD_ERRORS = 1.001, 2  # conventional allowances for rounding and simulation


@dataclass(frozen=True, eq=False)
class ErrorRates:
    """P(wrong decision | hypothesis) by [hypothesis, decision], summed over a family.

    `given` says what was assumed of an unknown SD. `error` is the standard error of simulated
    totals. `sampled` says that a few typical comparisons stood for the rest, `horizon` that only
    so many looks were followed, and `ceiling` that the real rates may be lower.
    """

    table: Floats
    given: Literal["estimate", "interval"] | None = None
    error: float = 0.0
    sampled: bool = False
    horizon: int | None = None
    ceiling: bool = False

    @property
    def type_one(self) -> float:
        return float(self.table[EQUAL].sum())

    @property
    def false_claims(self) -> float:
        """The papers' mdFDR: Type I errors and wrong signs."""
        return float(self.table[:, [LOWER, HIGHER]].sum())

    @property
    def false_equals(self) -> float:
        """The papers' FAR, summed over both directions."""
        return float(self.table[:, EQUAL].sum())

    def risk(self, policy: Policy) -> float:
        return policy.losses[1] * float(self.table.sum(axis=1) @ policy.priors)

    def exceeded(self, policy: Policy) -> dict[str, float]:
        """Those of alpha and beta that the rates clearly exceed."""
        alpha, beta = policy.bounds()
        limits = ("alpha", self.false_claims, alpha), ("beta", self.false_equals, beta)
        slack = _STANDARD_ERRORS * self.error
        return {name: most for name, real, most in limits if real > most * _TOLERANCE + slack}


@dataclass(frozen=True, eq=False)
class Guarantee:
    """The bounds of `policy`, over `scope`, if what it `assumes` is true.

    Without a minimum effect, beta is an average over differences of `typical` size: the least,
    median and greatest in the family. `rates` are given where the policy is not in alpha and beta.
    """

    policy: Policy
    hypotheses: Hypotheses
    scope: Scope
    share: Floats
    assumes: str
    holds: bool
    typical: tuple[float, float, float] | None
    rates: ErrorRates | None
    sequential: bool = False


def promise_holds(policy: Policy, notes: Iterable[Note]) -> bool:
    """Whether the options promise anything, and nothing was seen to break that promise."""
    return policy.multipliers is None and all(note.kind != "breach" for note in notes)


def typical_differences(
    se: Floats, n: Floats, hypotheses: Hypotheses
) -> tuple[float, float, float] | None:
    """The least, median and greatest scale of the half-normal effect, where one is known."""
    with np.errstate(all="ignore"):  # an empty group, or an omega0 of 0, has an infinite scale
        scales = se * np.sqrt(n / hypotheses.omega0)
    scales = np.sort(scales[(scales > 0) & (scales < np.inf) & ~hypotheses.has_margin])
    if not len(scales):
        return None
    return scales[0], (scales[len(scales) // 2] + scales[(len(scales) - 1) // 2]) / 2, scales[-1]


def guarantee_of(family: Family, scope: Scope) -> Guarantee:
    """The guarantee of a fixed sample."""
    estimates, policy = family.estimates, family.policy
    return Guarantee(
        policy,
        family.hypotheses,
        scope,
        family.rule.share,
        estimates.assumes,
        promise_holds(policy, estimates.notes),
        typical_differences(
            np.where(family.counted, np.nan, estimates.se), estimates.n, family.hypotheses
        ),
        None if policy.in_alpha_and_beta else _total_rates(family),
    )


def _total_rates(family: Family) -> ErrorRates:
    rule, variance_df = family.rule, family.variance_df()
    if variance_df is None or len(variance_df) <= _MOST_AVERAGED:
        rates = family_rates(family).sum(axis=2)
    else:
        # Averaging over each variance is slow, so a spread of standard errors stands for them all.
        order = np.lexsort((family.among_computable(family.estimates.se), rule.share))
        rows = order[((np.arange(_MOST_AVERAGED) + 0.5) * len(order) / _MOST_AVERAGED).astype(int)]
        rates = decision_rates(rule.take(rows), variance_df[rows]).mean(axis=2) * len(order)
    table = rates[:, :3] * (1 - np.eye(3))
    if family.estimates.interval is not None:
        return ErrorRates(table, "interval")
    return ErrorRates(table, None if variance_df is None else "estimate")

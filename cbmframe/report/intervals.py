"""The intervals that a summary prints, and why one may seem to contradict its decision."""

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.comparisons.records import Decided, Fit
from cbmframe.means.policy import EQUAL, UNDECIDED
from cbmframe.report import numbers


def level_of_equivalence(fit: Fit) -> float | None:
    """For a lone "equal" by two one-sided tests, the level of the interval that decided it."""
    policy = fit.procedure.policy
    is_lone = fit.layout.size == 1 and fit.decision[0] == EQUAL
    return 1 - 2 * policy.beta if is_lone and policy.is_worst_case and policy.beta < 0.5 else None


def about_intervals(decided: Decided, rows: Ints, ends: Floats) -> list[str]:
    """A sentence on the printed rows whose interval says less than their decision, and one on
    those where it says more.
    """
    (low, high), given, decision = ends, decided.hypotheses.take(rows), decided.decision[rows]
    null = numbers.number(given.first_null, 8) if np.ptp(given.null) == 0 else "the null"
    covers = decided.decisions.claims[rows] & (low <= given.null) & (given.null <= high)
    passes = (decision == EQUAL) & ((low <= given.low) | (high >= given.high))
    # An overlap of two regions has a note of its own.
    is_open = (decision == UNDECIDED) & ~decided.decisions.overlap[rows]
    clears = is_open & ((low > given.null) | (high < given.null))
    fits = is_open & (low > given.low) & (high < given.high)
    sentences = []
    for signs, verdict in (
        (
            {f"includes {null}": covers, "passes a margin": passes},
            f"the decision stands: {_why_wider(decided, bool(covers.any()))}",
        ),
        (
            {f"leaves out {null}": clears, "lies within the margins": fits},
            "that is no decision: the test has its own thresholds, which ask more here",
        ),
    ):
        if seen := [text for text, where in signs.items() if where.any()]:
            marked = rows[np.any(list(signs.values()), axis=0)]
            sentences.append(f"{_subject(decided, marked)} {' or '.join(seen)}, but {verdict}.")
    return sentences


def _subject(decided: Decided, rows: Ints) -> str:
    if decided.layout.size == 1:
        return "The interval"
    if len(rows) > 2:
        return f"In {len(rows)} rows the interval"
    return f"For {' and for '.join(map(decided.layout.describe, rows))}, the interval"


def _why_wider(decided: Decided, of_claims: bool) -> str:
    multiplicity = decided.procedure.multiplicity
    if not isinstance(decided, Fit):
        return "an interval must hold at every look and for effects of any size, which asks more"
    if of_claims and decided.is_adjusted and multiplicity.scope != "discoveries":
        return "step-down is sharper than intervals, which must all hold at once"
    if of_claims:
        return "an interval must hold for effects of any size, which asks more"
    return '"equal" is tested at each margin by itself, which asks less than the interval does'

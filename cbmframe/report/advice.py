"""Notes on how the method behaved, and on what the user might do next."""

from typing import TYPE_CHECKING

import numpy as np

from cbmframe.means.policy import EQUAL, UNDECIDED
from cbmframe.report import numbers

if TYPE_CHECKING:
    from cbmframe.results.comparisons import ComparisonResult


def method_notes(result: "ComparisonResult") -> list[str]:
    """Each note that applies."""
    makers = (_variance, _constant_group, _overlap, _withheld, _gradual)
    return [note for make in makers if (note := make(result))]


def _which(result: "ComparisonResult", rows: np.ndarray) -> str:
    """The comparisons that a mask marks, for the middle of a sentence."""
    layout, count = result._layout, int(rows.sum())
    if count == layout.size:
        return "this comparison" if count == 1 else "every comparison"
    if count <= 2:
        return " and ".join(layout.describe(row) for row in np.flatnonzero(rows))
    return f"{count:,} of the {layout.size:,} comparisons"


def _variance(result: "ComparisonResult") -> str | None:
    family = result._family
    method, fragile = family.assumptions.variance, family.fragile
    if method == "split":
        return (
            "The bounds are nominal: the variance comes from the first rows of each group and is "
            "then treated as known, so in small groups the real error rates are higher."
        )
    if method == "stein":
        return (
            "The bounds are nominal: they hold on average over a variance spread evenly across "
            "its confidence interval, not for each true variance."
        )
    if method == "conservative" or not fragile.any():
        return None
    assert family.estimates.uneven is not None
    cause = "the groups are tiny and unbalanced"
    if not family.estimates.uneven[fragile].all():
        cause = "each comparison's share of the error rates is very small"
    if method == "welch":
        return (
            f"Satterthwaite's degrees of freedom are unreliable for {_which(result, fragile)}, "
            f"because {cause}. Errors may well exceed their bounds. "
            'variance="auto" keeps the bound.'
        )
    return (
        f"Conservative degrees of freedom are used for {_which(result, fragile)}, because "
        f'{cause}. If the groups share one variance, variance="pooled" has more power.'
    )


def _constant_group(result: "ComparisonResult") -> str | None:
    family, cells = result._family, result._study.cells
    if cells is None or cells.count.shape[1] == 1 or family.estimates.least_df is None:
        return None
    constant = (cells.variance == 0)[:, result._layout.contrasts.groups].any(axis=2).ravel()
    if not (rows := constant & family.computable).any():
        return None
    return (
        f"One group has no variation at all in {_which(result, rows)}. The standard error rests "
        "on the other values alone, and may be too small."
    )


def _overlap(result: "ComparisonResult") -> str | None:
    overlap = result._decisions.overlap
    if not overlap.any():
        return None
    outcome = "The better supported one is reported, which adds to neither error rate."
    if result._family.rule.policy.as_published:
        outcome = "Procedure A leaves that undecided; without as_published the stronger one wins."
    policy = result._family.rule.policy
    meaning = ': the difference is clear, yet small enough to count as "equal"'
    if policy.multipliers or policy.restrictions:
        meaning = ""
    return f"Two regions overlap in {_which(result, overlap)}{meaning}. {outcome}"


def _withheld(result: "ComparisonResult") -> str | None:
    family, decisions = result._family, result._decisions
    withheld = family.rule.withheld()
    if withheld is None:
        return None
    rows = family.spread(withheld, False) & (decisions.leaning == EQUAL)
    if not rows.any():
        return None
    least = numbers.number(8 * family.assumptions.omega0)
    return (
        f'"Equal" is not on offer in {_which(result, rows)}: with an effective size under '
        f"{least}, no data could favour it even 3 to 1."
    )


def _gradual(result: "ComparisonResult") -> str | None:
    contrasts = result._layout.contrasts
    if contrasts.kind != "successive" or len(contrasts) < 2:
        return None
    if not (result._decision == UNDECIDED).any():
        return None
    return (
        'Successive differences are weak against a gradual change. contrasts="trend" is stronger '
        "there, but choose it before seeing the data."
    )

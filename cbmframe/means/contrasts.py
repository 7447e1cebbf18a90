"""Which combinations of group means are compared, and what their decisions say as a whole."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.means.policy import EQUAL, HIGHER, LOWER, UNDECIDED

ContrastKind: TypeAlias = Literal[
    "successive", "all", "control", "trend", "monotone", "custom", "mean"
]


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Row c is Σⱼ weights[c, j]·mean[groups[c, j]].

    Pairs hold (reference, group) in each row. Trend and custom rows have `names`; where one uses
    fewer groups than another, it repeats its first group with a weight of zero. Positions
    past the last group are the groups' slopes. In a factorial, each mean that a row compares is an
    average of `breadth` groups.
    """

    kind: ContrastKind
    groups: Ints
    weights: Floats
    names: tuple[str, ...] = ()
    breadth: Floats | None = None

    def __len__(self) -> int:
        return len(self.groups)

    def are_all_pairs(self, groups: int) -> bool:
        """Whether each of so many groups is compared with every other."""
        return self.in_pairs and 2 * len(self) == groups * (groups - 1)

    @property
    def in_pairs(self) -> bool:
        return self.kind in ("successive", "all", "control")

    @property
    def term_weights(self) -> Floats:
        """The weights, shaped to multiply `terms`."""
        return self.weights.T[:, None, :]

    def of_groups(self, count: int) -> Self:
        """The contrasts with each slope replaced by its group, of which there are `count`."""
        return replace(self, groups=self.groups % count)

    def matrix(self, columns: int | None = None) -> Floats:
        """The weights with a column for each position, by default up to the last that is used."""
        matrix = np.zeros((len(self), columns or self.groups.max() + 1))
        np.add.at(matrix, (np.arange(len(self))[:, None], self.groups), self.weights)
        return matrix

    def terms(self, by_group: Floats) -> Floats:
        """From (analysis, group) to (term, analysis, contrast), so sums are whole-array steps.

        A slope that has no column takes its group's.
        """
        return by_group.T.take(self.groups.T, axis=0, mode="wrap").transpose(0, 2, 1)


def sides_of(weights: Floats) -> Floats:
    """The two means that each row of weights compares: its positive terms, then the others."""
    sides = np.maximum([weights, -weights], 0.0)
    return sides / sides.sum(axis=2, keepdims=True)


def _pairs(kind: ContrastKind, reference: Ints, group: Ints) -> Contrasts:
    weights = np.ones((len(group), 2))
    weights[:, 0] = -1.0
    return Contrasts(kind, np.array([reference, group]).T, weights)


def single_mean() -> Contrasts:
    """The mean of the only group."""
    return Contrasts("mean", np.zeros((1, 1), np.intp), np.ones((1, 1)))


def each_mean(k: int) -> Contrasts:
    """The mean of each group by itself."""
    return Contrasts("mean", np.arange(k)[:, None], np.ones((k, 1)))


def successive(k: int) -> Contrasts:
    """Each group minus the one before (ANOVA paper, eq. 6)."""
    return _pairs("successive", np.arange(k - 1), np.arange(1, k))


def all_pairs(k: int) -> Contrasts:
    """Each group minus every earlier one."""
    return _pairs("all", *np.triu_indices(k, 1))


def versus_control(k: int, control: int) -> Contrasts:
    """Each other group minus the control."""
    return _pairs("control", np.full(k - 1, control), np.delete(np.arange(k), control))


def trend(k: int) -> Contrasts:
    """The least-squares slope of the means on their ranks, times k − 1: the fitted total rise."""
    ranks = np.arange(k) - (k - 1) / 2
    return weighted("trend", ("trend",), (ranks * (k - 1) / (ranks @ ranks))[None, :])


def monotone(labels: Sequence[str], sizes: Floats) -> Contrasts:
    """For each i < j, groups j and above minus groups i and below, by size (Marcus, 1976)."""
    last, first = np.triu_indices(len(labels), 1)
    places = np.arange(len(labels))
    early, late = (places <= last[:, None]) * sizes, (places >= first[:, None]) * sizes
    matrix = late / late.sum(axis=1, keepdims=True) - early / early.sum(axis=1, keepdims=True)

    def run(start: Any, end: Any) -> str:
        return labels[start] if start == end else f"{labels[start]} to {labels[end]}"

    names = (f"{run(j, len(labels) - 1)} vs {run(0, i)}" for i, j in zip(last, first, strict=True))
    return weighted("monotone", tuple(names), matrix)


def weighted(kind: ContrastKind, names: tuple[str, ...], matrix: Floats) -> Contrasts:
    """Named contrasts, from a matrix with a column for each group."""
    used = matrix != 0
    groups = np.argsort(~used, axis=1, kind="stable")[:, : used.sum(axis=1).max()]
    weights = np.take_along_axis(matrix, groups, axis=1)
    return Contrasts(kind, np.where(weights != 0, groups, groups[:, :1]), weights, names)


VERDICTS = (
    "equal",
    "increasing",
    "decreasing",
    "non-monotone",
    "rising trend",
    "falling trend",
    "higher",
    "lower",
    "differ",
    "undecided",
)


def anova_verdicts(decisions: Ints, kind: ContrastKind, moved: Bools) -> Ints:
    """A position in VERDICTS for each row of decisions, shaped (analysis, contrast).

    Where the null is `moved` from no difference, decisions say nothing of a rise or a fall.
    """
    lower, higher = (decisions == LOWER).any(axis=1), (decisions == HIGHER).any(axis=1)
    settled = (decisions != UNDECIDED).all(axis=1)
    steps, trend = ~moved & (kind == "successive"), ~moved & (kind in ("trend", "monotone"))
    holds = [
        (decisions == EQUAL).all(axis=1) & (moved | (kind not in ("trend", "monotone", "custom"))),
        settled & higher & ~lower & steps,
        settled & lower & ~higher & steps,
        lower & higher & (steps | trend),
        higher & trend,
        lower & trend,
        moved & (decisions == HIGHER).all(axis=1),
        moved & (decisions == LOWER).all(axis=1),
        lower | higher,
        np.ones(len(decisions), np.bool_),
    ]
    return np.argmax(holds, axis=0)


def holds_for_any(decisions: Ints, hypothesis: int) -> bool | None:
    """The union-intersection answer; None while it hangs on an undecided comparison."""
    if (decisions == hypothesis).any():
        return True
    return None if (decisions == UNDECIDED).any() else False


def holds_for_all(decisions: Ints, hypothesis: int) -> bool | None:
    """The intersection-union answer; None while it hangs on an undecided comparison."""
    if ((decisions != hypothesis) & (decisions != UNDECIDED)).any():
        return False
    return None if (decisions == UNDECIDED).any() else True

"""The false discovery rate, of claims and of "equal" (Benjamini and Hochberg, 1995)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.means.family import Family
from cbmframe.means.guarantee import Scope
from cbmframe.means.multiplicity.adjusted import Adjusted
from cbmframe.means.policy import EQUAL
from cbmframe.means.rule import Decisions


@dataclass(frozen=True)
class FalseDiscoveryRate(Adjusted):
    """Alpha and beta bound the expected shares of claims and of "equal" that are false."""

    name: ClassVar[str] = "fdr"
    scope: ClassVar[Scope] = "discoveries"

    def _adjust(self, family: Family, claim: Floats, equal: Floats, alone: Decisions) -> Floats:
        # A row counted among the claims, but reported as "equal", would let false claims in.
        leans_equal = alone.leaning[family.computable] == EQUAL
        levels = np.ones((2, len(claim)))
        for row, given, tested in zip(
            levels, (claim, equal), (~leans_equal, leans_equal), strict=True
        ):
            row[tested] = _step_up(given[tested], len(claim))
        return levels

    def interval_shares(self, family: Family, decisions: Decisions, alpha: float) -> Floats:
        """Benjamini and Yekutieli's (2005): at most alpha of the claims' intervals should miss."""
        claims = decisions.claims.sum()
        return np.full(len(family.share), max(claims, 1) / family.computable.sum())


def _step_up(levels: Floats, size: int) -> Floats:
    """Some levels of a family of `size`, whose others are 1."""
    order, adjusted = np.argsort(-levels), np.empty(len(levels))
    adjusted[order] = np.minimum.accumulate(levels[order] * size / np.arange(len(levels), 0, -1))
    return adjusted

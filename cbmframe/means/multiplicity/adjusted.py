"""Methods that adjust each comparison's level by how the others came out."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.errors import OptionError
from cbmframe.means.family import Family
from cbmframe.means.multiplicity.shares import Multiplicity
from cbmframe.means.policy import EQUAL, HIGHER, LOWER, UNDECIDED
from cbmframe.means.rule import Decisions


@dataclass(frozen=True)
class Adjusted(Multiplicity, ABC):
    """It starts from equal shares, which are the furthest out that its thresholds can lie.

    Comparisons that cannot be computed can make no error, and are not counted.
    """

    adjusts: ClassVar[bool] = True
    name: ClassVar[str]

    @abstractmethod
    def _adjust(self, family: Family, claim: Floats, equal: Floats, alone: Decisions) -> Floats:
        """The levels of a claim and of "equal", from those that computable comparisons have
        `alone`.
        """

    def decide(self, family: Family) -> Decisions:
        alone = family.decide(alone=True)
        lower, equal, higher = alone.levels
        kept, policy = family.among_computable, family.policy
        adjusted = self._adjust(family, kept(np.minimum(lower, higher)), kept(equal), alone)
        claim, equal = family.spread(np.minimum(adjusted, 1.0))
        # Only the nearer direction is tested. Where both are at 1, it makes no odds which.
        direction = np.where(lower < higher, LOWER, HIGHER)
        other = family.spread(np.ones(adjusted.shape[1]))
        levels = np.array([np.where(direction == LOWER, claim, other), equal, other])
        np.copyto(levels[HIGHER], claim, where=direction == HIGHER)

        claimed, equated = claim <= policy.alpha, equal <= policy.beta
        # Where both hold the unadjusted levels choose, as they do under equal shares.
        settled = (claimed & equated) | ~(np.minimum(claim, equal) < 1)
        leans_equal = (equal / policy.beta <= claim / policy.alpha) | (lower == higher)
        leaning = np.where(settled, alone.leaning, np.where(leans_equal, EQUAL, direction))
        decision = np.where(np.where(leaning == EQUAL, equated, claimed), leaning, UNDECIDED)
        overlap = claimed & equated
        return Decisions(decision, leaning, overlap, levels, alone.posteriors, alone.too_coarse)

    def planned_share(self, comparisons: float) -> float:
        if comparisons == 1:
            return 1.0
        raise OptionError(
            f'A plan cannot foresee multiplicity="{self.name}", where each decision depends on the '
            'others. Plan with multiplicity="equal": its sample size is enough for this too.'
        )

    def check_sequential(self) -> None:
        raise OptionError(
            f'A monitor cannot use multiplicity="{self.name}", whose thresholds would move at each '
            'look. Use multiplicity="equal", or fixed weights.'
        )

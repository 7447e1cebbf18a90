"""The probability of each decision in a future study of binomial or Poisson counts."""

from dataclasses import dataclass, replace

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.means.estimates import Hypotheses
from cbmframe.means.laws.event_chances import Tables
from cbmframe.means.laws.events import EventLaw, EventPivot
from cbmframe.means.policy import DECISIONS
from cbmframe.means.procedure import Procedure


@dataclass(frozen=True, eq=False)
class PlannedCounts:
    """One rate, or two, in a future study. `base` is the reference's true rate.

    `groups` are the positions of the reference and of the other group, among all that have a size.
    Binomial pairs have the `sd` of their differences instead, which fixes how many disagree.
    """

    law: EventLaw
    procedure: Procedure
    share: float
    groups: Ints
    base: float
    sd: float | None = None

    @property
    def hypotheses(self) -> Hypotheses:
        return self.procedure.hypotheses

    @property
    def is_ratio(self) -> bool:
        return bool(self.hypotheses.scale == "ratio")

    def rates(self, effects: Floats) -> tuple[Floats, Floats]:
        """The reference's rate and the group's at each effect; for pairs, those of each alone."""
        if self.sd is not None:
            discordant = self.sd**2 + effects**2
            return (discordant - effects) / 2, (discordant + effects) / 2
        return (
            self.base + 0 * effects,
            self.base * effects if self.is_ratio else self.base + effects,
        )

    def is_possible(self, effects: Floats) -> Bools:
        reference, rate = self.rates(effects)
        total = rate + reference * (self.sd is not None)
        return (np.minimum(reference, rate) >= 0) & ((total <= 1) | (self.law == "poisson"))

    def characteristics(self, n: Floats, effects: Floats) -> tuple[Floats, float]:
        """P(decision) shaped (effect, decision), and an estimate of its numerical error."""
        pivot = EventPivot.of(np.zeros((1, len(self.groups))), n[None, self.groups], self.law)
        pivot = replace(pivot, is_ratio=self.is_ratio)
        if self.sd is not None:
            pivot = replace(pivot, both=np.zeros(1))
        tables = Tables(pivot, self.hypotheses, self.procedure.policy, np.array([self.share]))
        references, rates = self.rates(effects)
        chances, error = np.empty((len(effects), len(DECISIONS))), 0.0
        for reference in np.unique(references):
            rows = references == reference
            chances[rows], each = tables.chances(reference, rates[rows])
            error = max(error, each)
        return chances, error

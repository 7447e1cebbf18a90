"""The papers' model: under H±, |θ| is half-normal with variance ϑ²/ω₀."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.kernels import half_normal, student
from cbmframe.kernels.elementwise import apply
from cbmframe.means.effects.base import EffectModel, Tails

# The odds for H₀ never pass √(1 + τ²), and must be able to reach 3. Groups of 8 sit exactly on 9.
LEAST_SPREAD_FOR_EQUAL = 9 - 1e-9


@dataclass(frozen=True, eq=False)
class HalfNormal(EffectModel):
    """`tau` is √(n/ω₀), the prior's scale in standard errors.

    Too few degrees of freedom are safe in the tails, but understate the mass near zero, where
    "equal" is accepted. So "equal" uses `equal_df`, which must not be too few.
    """

    tau: Floats
    df: Floats
    equal_df: Floats

    def tails(self, size: Floats) -> Tails:
        return Tails(*apply(half_normal.tails, 4, size, self.tau, self.df))

    def log_ratios(self, t: Floats) -> tuple[Floats, Floats]:
        lower, higher = apply(half_normal.density_ratios, 2, t, self.tau, self.df)
        return lower, higher

    def log_null_density(self, t: Floats) -> Floats:
        return apply(student.log_densities, 1, t, self.df)[0]

    def grown(self, factor: Floats) -> Self:
        return type(self)(self.tau * np.sqrt(factor), self.df * factor, self.equal_df * factor)

    def misjudged(self, factor: Floats) -> tuple[Self, Self]:
        known = np.full(len(factor), np.inf)
        return self, type(self)(self.tau, known, known)

    def for_equal(self) -> Self:
        if self.equal_df is self.df or (self.equal_df == self.df).all():
            return self
        return type(self)(self.tau, self.equal_df, self.equal_df)

    def too_weak_for_equal(self) -> Bools:
        return 1 + self.tau * self.tau < LEAST_SPREAD_FOR_EQUAL

    def null_quantile(self, log_p: Floats) -> Floats:
        return student_quantile(log_p, self.df)

    def far_quantile(self, log_p: Floats) -> Floats:
        return _quantile(log_p, self.tau, self.df)


def student_quantile(log_p: Floats, df: Floats) -> Floats:
    """The t with S(t) = p."""
    return _quantile(log_p, np.zeros(len(df)), df)


def _quantile(log_p: Floats, tau: Floats, df: Floats) -> Floats:
    solved = apply(half_normal.far_quantiles, 1, np.minimum(log_p, -1e-12), tau, df)[0]
    return np.where(log_p < 0, solved, -np.inf)

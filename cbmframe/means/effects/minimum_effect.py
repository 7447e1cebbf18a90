"""H± sit at θ = ±δ. That is the least favourable case, so the bounds hold for every |θ| ≥ δ."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.kernels import student
from cbmframe.kernels.elementwise import apply
from cbmframe.means.effects.base import EffectModel, Tails
from cbmframe.means.effects.half_normal import student_quantile


@dataclass(frozen=True, eq=False)
class MinimumEffect(EffectModel):
    """`margin` is δ/se. Under H±, T ∓ margin follows Student's law."""

    margin: Floats
    df: Floats

    equal_follows_odds: ClassVar[bool] = False

    def tails(self, size: Floats) -> Tails:
        null, far, short = apply(student.shifted_tails, 3, size, self.margin, self.df)
        return Tails(null, far, short, within=short)  # as in two one-sided tests

    def log_ratios(self, t: Floats) -> tuple[Floats, Floats]:
        return self._log_ratio(-t), self._log_ratio(t)

    def _log_ratio(self, t: Floats) -> Floats:
        known = np.isinf(self.df)
        df = np.where(known, 1.0, self.df)
        gain = self.margin * (2 * t - self.margin)  # t² − (t − d)²
        smaller = np.minimum(np.abs(t), np.abs(t - self.margin))
        heavy = np.sign(gain) * (df + 1) * np.log1p(np.abs(gain) / (df + smaller * smaller))
        return np.where(known, gain, heavy) / 2

    def log_null_density(self, t: Floats) -> Floats:
        return apply(student.log_densities, 1, t, self.df)[0]

    def grown(self, factor: Floats) -> Self:
        return type(self)(self.margin * np.sqrt(factor), self.df * factor)

    def misjudged(self, factor: Floats) -> tuple[Self, Self]:
        known = np.full(len(factor), np.inf)
        return type(self)(self.margin / factor, self.df), type(self)(self.margin, known)

    def rising_range(self, rival_is_null: bool) -> tuple[Floats, Floats]:
        # With finite df, Student's density ratios turn back towards 1 far out.
        half_gap = self.margin / 2 if rival_is_null else self.margin
        middle = self.margin - half_gap
        reach = np.sqrt(half_gap * half_gap + self.df)
        return middle - reach, middle + reach

    def null_quantile(self, log_p: Floats) -> Floats:
        return student_quantile(log_p, self.df)

    def far_quantile(self, log_p: Floats) -> Floats:
        return student_quantile(log_p, self.df) - self.margin

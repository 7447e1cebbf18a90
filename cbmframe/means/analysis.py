"""A family of comparisons, from its estimates to its decisions."""

from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.kernels.elementwise import LARGEST_STATISTIC
from cbmframe.kernels.threads import map_blocks, slices
from cbmframe.means import estimates as estimators
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.effects.base import EffectModel
from cbmframe.means.effects.half_normal import HalfNormal
from cbmframe.means.effects.minimum_effect import MinimumEffect
from cbmframe.means.estimates import Cells, Estimates
from cbmframe.means.policy import UNDECIDED, Policy
from cbmframe.means.rule import Decisions, Rule

# Below this share of a bound, the threshold is too far out for Satterthwaite's approximation.
_FAR_TAIL = 0.005 * (1 - 1e-9)


@dataclass(frozen=True)
class Assumptions:
    """What is taken as given about effects and variances.

    `variance` is one of the option's values, or "known".
    """

    min_effect: float | None = None
    omega0: float = 1.0
    null: float = 0.0
    variance: str = "auto"
    stein_tail: float = 0.05


@dataclass(frozen=True, eq=False)
class Family:
    """Comparisons that are ready to be decided.

    `rule` covers only those that are `computable`. `fragile` marks those on which Satterthwaite's
    degrees of freedom cannot be trusted; `df` holds the ones in use.
    """

    assumptions: Assumptions
    estimates: Estimates
    df: Floats
    computable: Bools
    fragile: Bools
    rule: Rule

    @property
    def statistic(self) -> Floats:
        with np.errstate(all="ignore"):
            t = (self.estimates.estimate - self.assumptions.null) / self.estimates.se
        return t if self.computable.all() else np.where(self.computable, t, np.nan)

    def noise_df(self) -> Floats | None:
        """The df of each standard error in `rule`, where its model leaves out how that varies."""
        df = self.estimates.true_df
        if df is None and self.assumptions.min_effect is not None:
            df = self.estimates.df
        return None if df is None or np.isinf(df).all() else self.among_computable(df)

    def among_computable(self, values: Floats) -> Floats:
        """Keep the elements that `rule` covers."""
        return values if len(self.rule.share) == len(values) else values[self.computable]

    def spread(self, values: np.ndarray, blank: float = np.nan) -> np.ndarray:
        """Lay values from `rule` out over the whole family, along their last axis."""
        if values.shape[-1] == len(self.computable):
            return values
        whole = np.full((*values.shape[:-1], len(self.computable)), blank, values.dtype)
        whole[..., self.computable] = values
        return whole

    def decide(self) -> Decisions:
        """Decide the family. What cannot be computed is undecided, with a leaning of -1."""
        made = self.rule.decide(self.among_computable(self.statistic))
        return Decisions(
            self.spread(made.decision, UNDECIDED),
            self.spread(made.leaning, -1),
            self.spread(made.overlap, False),
            self.spread(made.levels),
            self.spread(made.posteriors),
        )


def estimate_contrasts(cells: Cells, contrasts: Contrasts, assumptions: Assumptions) -> Estimates:
    """Estimate every contrast in every analysis. A known or split variance is in the cells."""
    with np.errstate(all="ignore"):
        if assumptions.variance == "known":
            return estimators.with_known_variances(cells, contrasts, cells.variance)
        if assumptions.variance == "split":
            return estimators.with_split_variances(cells, contrasts)
        if assumptions.variance == "pooled":
            return estimators.with_pooled_variance(cells, contrasts)
        if assumptions.variance == "stein":
            return estimators.with_variance_interval(cells, contrasts, assumptions.stein_tail)
        return estimators.with_separate_variances(cells, contrasts)


def prepare(
    estimates: Estimates, assumptions: Assumptions, policy: Policy, share: Floats | None
) -> Family:
    """Give each comparison its laws and its share. No `share` means sharing by divergence."""
    computable = np.isfinite(estimates.estimate) & np.isfinite(estimates.se)
    computable &= (estimates.se > 0) & (estimates.df > 0)
    if assumptions.min_effect is None:
        computable &= estimates.n > 0
    rows = slice(None) if computable.all() else computable
    if share is None:
        share = _share_by_divergence(_model(estimates, estimates.df, assumptions, rows), computable)
    df, fragile = estimates.df, np.zeros(len(share), np.bool_)
    if estimates.least_df is not None:
        assert estimates.most_df is not None and estimates.uneven is not None
        # With a minimum effect, a false "equal" is a tail event too.
        alpha, beta = policy.bounds()
        strictest = alpha if assumptions.min_effect is None else min(alpha, beta)
        fragile = (share * strictest < _FAR_TAIL) | estimates.uneven
        fragile &= computable & (estimates.least_df < estimates.most_df)
        if assumptions.variance != "welch":
            cautious = fragile | (assumptions.variance == "conservative")
            df = np.where(cautious & computable, estimates.least_df, df)
    rule = Rule(_model(estimates, df, assumptions, rows), policy, share[rows])
    return Family(assumptions, estimates, df, computable, fragile, rule)


def _model(
    estimates: Estimates, df: Floats, assumptions: Assumptions, rows: slice | Bools
) -> EffectModel:
    with np.errstate(over="ignore"):
        if assumptions.min_effect is None:
            scale = np.sqrt(estimates.n[rows] / assumptions.omega0)
        else:
            scale = assumptions.min_effect / estimates.se[rows]
    np.clip(scale, 1 / LARGEST_STATISTIC, LARGEST_STATISTIC, out=scale)
    if estimates.interval is not None:
        from cbmframe.means.effects import stein

        kind = stein.SteinHalfNormal if assumptions.min_effect is None else stein.SteinMinimumEffect
        return kind(scale, estimates.interval[0][rows], estimates.interval[1][rows])
    if assumptions.min_effect is not None:
        return MinimumEffect(scale, df[rows])
    equal_df = used_df = df[rows]
    if estimates.most_df is not None and (cautious := df < estimates.df).any():
        equal_df = np.where(cautious, estimates.most_df, df)[rows]
    return HalfNormal(scale, used_df, equal_df)


def _share_by_divergence(model: EffectModel, computable: Bools) -> Floats:
    """Shares inversely proportional to the divergence, so hard comparisons get more."""
    blocks = slices(int(computable.sum()), model.block // 64)
    if not blocks:
        return np.full(len(computable), 1 / len(computable))
    parts = map_blocks(
        lambda rows: model.take(rows).divergence(rows.stop - rows.start), blocks, "Divergences"
    )
    inverse = 1 / np.maximum(np.concatenate(parts), 1e-12)
    weights = np.full(len(computable), inverse.mean())
    weights[computable] = inverse
    return weights / weights.sum()

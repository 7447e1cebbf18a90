"""Standard errors of the linear model that need neither one variance nor independent rows."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from cbmframe import limits
from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.errors import DataError, quoted
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import Estimates, Question
from cbmframe.means.estimation import linear
from cbmframe.means.estimation.balance import noise_grows, sizes_differ, weighs_unevenly
from cbmframe.means.estimation.base import NORMAL_ROWS, Estimation
from cbmframe.means.estimation.calibration import TOLERATED, calibrated_df, trust_in_satterthwaite
from cbmframe.means.estimation.least_squares import Solution
from cbmframe.means.estimation.pooled import Pooled
from cbmframe.means.estimation.sandwich import Freedom, Sandwich
from cbmframe.means.estimation.spreads import FALSE_ALARMS, real_size, spreads_differ
from cbmframe.means.estimation.summed import SummedSandwich, SummedSolution
from cbmframe.notes import Note
from cbmframe.reduction.moments import Moments
from cbmframe.reduction.records import Adjustment, Sample, Sandwiches
from cbmframe.support import Support

_MOST_QUANTITIES = 500
_UNEQUAL_CLUSTERS = 2.0
_FEW_DF = 4.0
_ROUNDING = 1e-7  # of the pooled error: where the units agree exactly, and the rows do not
# Groups of like size leave pooling where Bartlett's test finds this much evidence against it, and
# their estimated spreads would multiply some comparison's error by more than this.
_EVIDENCE, _MATTERS = 0.1, 1.08
_WEAK_EVIDENCE, _SMALL_GROUP_DF = 0.2, 4.5  # small groups hide a larger gap, so less must do
_HC3_TAKEN = "are of the more cautious kind, HC3."
_HC3_ADVISED = "are too small. Leave variance out, for the more cautious HC3."


@dataclass(frozen=True)
class Robust(Estimation):
    """CR2 errors, on Bell and McCaffrey's df or as many fewer as the bounds need."""

    support: ClassVar[Support] = Support(engine=True)
    #: Whether HC3 may take the place of HC2 where that is too small.
    takes_hc3: ClassVar[bool] = False

    def solve(self, sample: Sample, contrasts: Contrasts, tail: float) -> Sample:
        assert sample.regressors is not None
        shape = len(sample.observed.count), sample.regressors.coding.quantities
        if not _fits(*shape, len(contrasts)):
            raise DataError(
                f"Robust errors take at most {_MOST_QUANTITIES} groups, and fewer where there are "
                f"many analyses, but there are {shape[1]:,} groups in each of {shape[0]:,}. "
                "Compare fewer at once."
            )
        found = _unfilled(*shape, contrasts)

        def inspect(solution: Solution, adjustment: Adjustment) -> None:
            at = solution.model.analyses
            used, doubtful = self._needs(at, sample, adjustment, contrasts)
            if not used and not doubtful.any():
                return
            sandwich = _sandwich_of(solution)
            found.covariance[at] = sandwich.covariance() * ~solution.is_exact[:, None, None]
            found.used[at] = used
            if len(some := at[doubtful]):
                found.used[some] = _matters(
                    some, adjustment, found.covariance[some], contrasts, tail
                )
            if found.used[at].any():
                freedom = sandwich.freedom((found.contrasts @ solution.loadings).T)
                _fill_df(found, at, freedom, sandwich.parts, contrasts)
                if adjustment.adjusts and adjustment.sampling.units is None:
                    some, hc3 = _needing_hc3(found, at, sandwich, contrasts, tail)
                    found.needs_hc3[some] = True
                    if self.takes_hc3:
                        found.covariance[some] = hc3
                found.spread_df[at] = max(sandwich.effective_units - sandwich.parts.max() - 1, 1)
                sizes = sandwich.cluster_sizes
                if sizes is not None:
                    found.clusters[at], found.imbalance[at] = len(sizes), sizes.max() / sizes.min()

        solved = linear.adjusted(sample, inspect)
        assert solved.adjustment is not None
        return replace(solved, adjustment=replace(solved.adjustment, sandwich=found))

    def _needs(
        self, at: Ints, sample: Sample, adjustment: Adjustment, contrasts: Contrasts
    ) -> tuple[bool, Bools]:
        """Whether one design calls for robust errors; and if not, which of its outcomes may."""
        return True, np.zeros(len(at), np.bool_)

    def estimate(self, sample: Sample, contrasts: Contrasts) -> Estimates:
        pooled, adjustment = Pooled().estimate(sample, contrasts), sample.adjustment
        assert adjustment is not None
        if (found := adjustment.sandwich) is None or not found.used.any():
            return pooled
        square = linear.contrast_variances(found.covariance, contrasts).ravel()
        square = np.where(square > (_ROUNDING * pooled.se) ** 2, square, 0.0)
        spreads = np.where(
            np.isnan(adjustment.spreads), adjustment.variance[:, None], adjustment.spreads
        )
        units = contrasts.terms(spreads) * contrasts.terms(adjustment.unit)
        n = (contrasts.term_weights**2 * units).sum(axis=0).ravel() / square
        used, sampling = found.used.repeat(len(contrasts)), adjustment.sampling
        assumes = NORMAL_ROWS
        basis = "robust errors" if found.used.all() else "robust or pooled errors"
        if sampling.units is not None:
            clusters = int(found.clusters.max())
            assumes = f"independent clusters of {quoted(sampling.units)}, roughly normal in total"
            basis = f"errors clustered by {sampling.units} ({clusters:,} clusters)"
        return replace(
            pooled,
            se=np.where(used, np.sqrt(square) + 0 * pooled.estimate, pooled.se),
            n=np.where(used, n, pooled.n),
            basis=basis if sampling.weights is None else f"weights {sampling.weights}, {basis}",
            assumes=assumes,
            shared_variance=False,
            clustered=sampling.units is not None,
        )

    def safeguard(self, estimates: Estimates, question: Question) -> Estimates:
        adjustment, size = question.sample.adjustment, len(question.contrasts)
        assert adjustment is not None
        if (found := adjustment.sandwich) is None or not found.used.any():
            return estimates
        used, usual = found.used.repeat(size), found.independent.ravel()
        rows = used & estimates.usable & (usual > 0)
        df = np.where(used, 0.0, estimates.df)
        ceiling, satterthwaite, least, most = (
            each.ravel()[rows]
            for each in (found.ceiling, found.satterthwaite, found.least, found.most)
        )
        df[rows] = self._df(ceiling, satterthwaite, least, most, question.tail[rows])
        alike = self._are_alike(adjustment)[:, None] & (found.ceiling >= _FEW_DF)
        df = np.where(rows & alike.ravel(), found.ceiling.ravel(), df)
        estimates = replace(
            estimates,
            se=np.where(used & ~(usual > 0), np.nan, estimates.se),
            df=df,
            # Too few df are safe in the tails, but understate the mass near zero.
            equal_df=np.where(rows, np.maximum(usual, df), df),
            influence=_influence(found, estimates),
        )
        fragile = (usual < _FEW_DF - 1e-6) & (found.imbalance > _UNEQUAL_CLUSTERS).repeat(size)
        name = quoted(adjustment.sampling.units).replace("{", "(")
        return estimates.noting(
            Note(
                "breach",
                f"The clusters of {name} are too few and too unequal for {{which}}: under "
                f"{_FEW_DF:g} degrees of freedom. Add clusters, or analyse one mean for each.",
                rows & fragile,
            ),
            Note(
                "correction" if self.takes_hc3 else "breach",
                "The rows that weigh most are also the noisiest, so the robust errors of {which} "
                + (_HC3_TAKEN if self.takes_hc3 else _HC3_ADVISED),
                rows & found.needs_hc3.repeat(size),
            ),
            Note(
                "background",
                "The degrees of freedom are below Bell and McCaffrey's in {which}, in case a small "
                "group is the noisy one or a few clusters outweigh the rest.",
                rows & (df < usual * (1 - 1e-6)),
            ),
        )

    def _df(
        self, ceiling: Floats, satterthwaite: Floats, least: Floats, most: Floats, tail: Floats
    ) -> Floats:
        risky = least < ceiling * (1 - 1e-9)
        risky[risky] = (
            real_size(tail[risky], ceiling[risky], least[risky]) > TOLERATED * tail[risky]
        )
        satterthwaite, least = satterthwaite[risky], least[risky]
        trust = trust_in_satterthwaite(least, most[risky], tail[risky])
        df = ceiling.copy()
        df[risky] = np.fmin(ceiling[risky], calibrated_df(satterthwaite, least, trust))
        return df

    def _are_alike(self, adjustment: Adjustment) -> Bools:
        """The analyses whose df need not allow for one group being the noisy one."""
        return np.zeros(len(adjustment.df), np.bool_)

    def lacks_variance(self, sample: Sample) -> Bools:
        assert sample.adjustment is not None
        found, units = sample.adjustment.sandwich, sample.adjustment.residuals.count
        return units < (1 if found is None else 1 + found.used[:, None])

    def too_few(self, name: str, sample: Sample) -> str:
        assert sample.adjustment is not None
        if (units := sample.adjustment.sampling.units) is None:
            return super().too_few(name, sample)
        return (
            f"{name} lies in only one cluster of {quoted(units)}, so its effect cannot be told "
            "from that cluster's. Each group needs at least two clusters, and better five."
        )

    def mean_variance(self, sample: Sample) -> tuple[Floats, Floats]:
        assert sample.adjustment is not None
        variance, noise = super().mean_variance(sample)
        if (found := sample.adjustment.sandwich) is None or not _must_be_robust(sample.adjustment):
            return variance, noise
        # At worst, a cluster says no more about the variance than one row does.
        rows = np.maximum(sample.observed.count - 1, 0).sum(axis=1)
        return variance, noise * np.maximum(rows / found.spread_df, 1.0)

    def errors_of_means(self, sample: Sample) -> Floats:
        errors = super().errors_of_means(sample)
        assert sample.adjustment is not None
        if (found := sample.adjustment.sandwich) is None:
            return errors
        robust = np.sqrt(np.diagonal(found.covariance, axis1=1, axis2=2))[:, : errors.shape[1]]
        robust = np.where(self.lacks_variance(sample), np.nan, robust + 0 * errors)
        return np.where(found.used[:, None], robust, errors)


@dataclass(frozen=True)
class ConservativeRobust(Robust):
    """The df of the smallest group throughout."""

    def _df(
        self, ceiling: Floats, satterthwaite: Floats, least: Floats, most: Floats, tail: Floats
    ) -> Floats:
        return np.minimum(ceiling, least)


@dataclass(frozen=True)
class RobustWhereNeeded(Robust):
    """One variance where the design protects it, and robust errors elsewhere."""

    takes_hc3: ClassVar[bool] = True

    def solve(self, sample: Sample, contrasts: Contrasts, tail: float) -> Sample:
        assert sample.regressors is not None
        shape = len(sample.observed.count), sample.regressors.coding.quantities
        if not sample.regressors.sampling.needs_model and not _fits(*shape, len(contrasts)):
            return linear.adjusted(sample)
        return super().solve(sample, contrasts, tail)

    def _needs(
        self, at: Ints, sample: Sample, adjustment: Adjustment, contrasts: Contrasts
    ) -> tuple[bool, Bools]:
        none = np.zeros(len(at), np.bool_)
        if _must_be_robust(adjustment):
            return True, none
        if _hides_a_spread(at[:1], adjustment)[0]:
            return False, none
        if sizes_differ(at, adjustment).all():
            return True, none
        if weighs_unevenly(at[0], sample, adjustment, contrasts).any():
            return True, none
        return False, _is_suspect(at, adjustment)

    def _are_alike(self, adjustment: Adjustment) -> Bools:
        # Groups that could have been pooled but for their rows' weights.
        every = np.arange(len(adjustment.df))
        if _must_be_robust(adjustment) or (unlike := sizes_differ(every, adjustment)).all():
            return super()._are_alike(adjustment)
        return ~unlike & ~_is_suspect(every, adjustment)

    def safeguard(self, estimates: Estimates, question: Question) -> Estimates:
        estimates, adjustment = super().safeguard(estimates, question), question.sample.adjustment
        assert adjustment is not None
        if _must_be_robust(adjustment):
            return estimates
        size, every = len(question.contrasts), np.arange(len(adjustment.df))
        if adjustment.sandwich is None:
            lead = "One variance was pooled, because the groups are too many for robust errors."
            text = f"{lead} Their spreads differ in {{which}}: compare fewer groups at once."
            differ = _spreads_differ(every, adjustment, FALSE_ALARMS)
            estimates = estimates.noting(Note("breach", text, differ.repeat(size)))
            return _noting_uneven(estimates, question, every, lead, "Compare fewer groups at once")
        lead = "One variance was pooled, because some group has too few rows to show its own."
        forced = every[_hides_a_spread(every, adjustment)]
        estimates = _noting_uneven(estimates, question, forced, lead, "Leave that group out")
        if not (used := adjustment.sandwich.used).any():
            return estimates
        cause = "the groups' sizes differ"
        if not sizes_differ(every[used], adjustment).all():
            cause = "the groups' sizes or spreads differ"
            if weighs_unevenly(
                every[used][0], question.sample, adjustment, question.contrasts
            ).any():
                cause = "some rows weigh more than others, as in a slope or with unlike covariates"
        text = (
            f"Robust standard errors are used for {{which}}, because {cause}. "
            'If they share one variance, variance="pooled" has more power.'
        )
        return estimates.noting(Note("correction", text, used.repeat(size) & estimates.usable))


def _noting_uneven(
    estimates: Estimates, question: Question, at: Ints, lead: str, way: str
) -> Estimates:
    """Withdraw the promise where the analyses `at` had to pool rows of unequal weight."""
    sample, contrasts = question.sample, question.contrasts
    assert sample.adjustment is not None
    uneven = np.zeros((len(sample.adjustment.df), len(contrasts)), np.bool_)
    for each in at[sample.adjustment.df[at] > 0].tolist():
        uneven[each] = weighs_unevenly(each, sample, sample.adjustment, contrasts)
    text = (
        f"{lead} Some rows weigh more than others in {{which}}, which is safe only if all are as "
        f'noisy. {way}, or give variance="pooled" if they are.'
    )
    return estimates.noting(Note("breach", text, uneven.ravel() & estimates.usable))


def _matters(
    at: Ints, adjustment: Adjustment, covariance: Floats, contrasts: Contrasts, tail: float
) -> Bools:
    """The outcomes of one design in which pooling would err too often, at the spreads seen."""
    spread = linear.pooled_spread(adjustment, contrasts, at[:1])
    ratio = linear.contrast_variances(covariance, contrasts) / spread
    ratio = np.fmax.reduce(ratio, axis=1) / adjustment.variance[at]
    spreads, df = adjustment.spreads[at] / adjustment.variance[at, None], adjustment.spread_df[at]
    real_df = adjustment.df[at] ** 2 / np.nansum(df * spreads**2, axis=1)
    size = real_size(np.full(len(at), tail), adjustment.df[at], real_df, np.nan_to_num(ratio))
    return size > _MATTERS * tail


def _sandwich_of(solution: Solution) -> Sandwich | SummedSandwich:
    return SummedSandwich(solution) if isinstance(solution, SummedSolution) else Sandwich(solution)


def _must_be_robust(adjustment: Adjustment) -> bool:
    return adjustment.sampling.needs_model


def _fits(analyses: int, quantities: int, contrasts: int) -> bool:
    cells = quantities * max(analyses * quantities, contrasts)
    return quantities <= _MOST_QUANTITIES and cells <= limits.MAX_CELLS


def _hides_a_spread(at: Ints, adjustment: Adjustment) -> Bools:
    """A group that is fitted exactly shows no variance of its own."""
    exact = (adjustment.spread_df[at] <= 1e-6) & (adjustment.residuals.count[at] > 0)
    return np.asarray(exact.any(axis=1))


def _spreads_differ(at: Ints, adjustment: Adjustment, level: Floats | float) -> Bools:
    return spreads_differ(adjustment.spreads[at], adjustment.spread_df[at], level)


def _is_suspect(at: Ints, adjustment: Adjustment) -> Bools:
    is_small = adjustment.spread_df[at].max(axis=1) < _SMALL_GROUP_DF
    return _spreads_differ(at, adjustment, np.where(is_small, _WEAK_EVIDENCE, _EVIDENCE))


def _unfilled(analyses: int, quantities: int, contrasts: Contrasts) -> Sandwiches:
    matrix = contrasts.matrix(quantities)
    by_contrast = np.zeros((6, analyses, len(contrasts)))
    by_contrast[-1] = np.nan
    used, covariance = np.zeros(analyses, np.bool_), np.zeros((analyses, quantities, quantities))
    return Sandwiches(matrix, used, used.copy(), covariance, *np.zeros((3, analyses)), *by_contrast)


def _needing_hc3(
    found: Sandwiches,
    at: Ints,
    sandwich: Sandwich | SummedSandwich,
    contrasts: Contrasts,
    tail: float,
) -> tuple[Ints, Floats]:
    """Those of the analyses `at` for which HC2 is too small, and their HC3 covariances.

    It is where the rows of high leverage are the noisy ones (Chesher and Jewitt, 1987). The gap to
    HC3 (MacKinnon and White, 1985) must matter, beyond that of rows of average leverage.
    """
    sums = sandwich.leverages()
    grows = noise_grows(sums) & found.used[at]
    at, hc2 = at[grows], found.covariance[at[grows]]
    if not len(at):
        return at, hc2
    hc3 = sandwich.covariance(hc3=True)[grows]
    wide, usual = (linear.contrast_variances(each, contrasts) for each in (hc3, hc2))
    ratio = np.where(usual > 0, wide / usual, 1.0) * (1 - sums.total.sum() / sums.rows.sum())
    df = found.ceiling[at].ravel()
    size = real_size(np.full(len(df), tail), df, df, ratio.ravel()).reshape(ratio.shape)
    matters = (size > _MATTERS * tail).any(axis=1)
    return at[matters], hc3[matters]


def _fill_df(
    found: Sandwiches, at: Ints, freedom: Freedom, parts: Ints, contrasts: Contrasts
) -> None:
    independent, dependent = freedom.independent, freedom.dependent
    # A unit that the model fits exactly leaves no trace of its variance.
    supported = independent.trace.sum(axis=0) > 0.99 * freedom.expected
    found.independent[at] = np.where(supported, np.maximum(independent.df, 1.0), 0.0)
    found.ceiling[at] = np.maximum(np.fmin(independent.df, dependent.df), 1.0)
    df = np.maximum(np.fmin(independent.df_by_part, dependent.df_by_part), 1.0)
    compared = np.zeros(df.shape, np.bool_)
    compared[parts[contrasts.of_groups(len(parts)).groups].T, np.arange(len(contrasts))] = True
    compared &= independent.trace > 1e-9 * freedom.expected
    least = np.where(compared, df, np.inf).min(axis=0)
    found.least[at], found.most[at] = least, np.where(compared, df, 0.0).sum(axis=0)
    shares = freedom.variances / freedom.variances.sum(axis=0)
    found.satterthwaite[at] = np.maximum(1 / np.nansum(shares**2 / df[:, None], axis=0), least)
    # A cluster that spans groups, or a row in a slope, adds to an estimate with either sign.
    is_crossed = (contrasts.groups >= len(parts)).any(axis=1) | (parts.max() + 1 < len(parts))
    skewness = freedom.cubes / freedom.variances.sum(axis=0) ** 1.5
    found.skewness[at] = np.where(is_crossed, skewness, np.nan)


def _influence(found: Sandwiches, estimates: Estimates) -> Moments | None:
    """The moments of the units' terms in each estimate, as if the units weighed alike."""
    if np.isnan(found.skewness).all():
        return None
    count = found.independent.reshape(-1, 1) + 1
    terms = Moments.of(count, 0 * count, estimates.se[:, None] * np.sqrt(count))
    skewness = found.skewness.reshape(-1, 1) * np.sqrt(count)
    is_crossed = np.resize(~np.isnan(found.skewness).all(axis=0), len(count))[:, None]
    return replace(terms, skewness=np.where(is_crossed, np.nan_to_num(skewness), np.nan))

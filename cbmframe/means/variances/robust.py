"""Heteroskedasticity- and cluster-robust standard errors: HC2 and HC3 (MacKinnon and White, 1985),
and CR2 with Bell and McCaffrey's (2002) degrees of freedom.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from cbmframe import limits
from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.errors import DataError, quoted
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.covariance import DenseCovariance
from cbmframe.means.estimates import Estimates, Question
from cbmframe.means.fitters.base import Fitter
from cbmframe.means.fitters.least_squares.fit import LeastSquares, fit_least_squares
from cbmframe.means.fitters.least_squares.robust_fit import RobustFit, Sandwiches, with_sandwich
from cbmframe.means.fitters.least_squares.sandwich import Sandwich, SatterthwaiteComponents
from cbmframe.means.fitters.least_squares.solution import Solution
from cbmframe.means.fitters.least_squares.summed import SummedSandwich, SummedSolution
from cbmframe.means.variances.balance import noise_grows, sizes_differ, weighs_unevenly
from cbmframe.means.variances.calibration import TOLERATED, calibrated_df, satterthwaite_weight
from cbmframe.means.variances.homogeneity import FALSE_ALARMS, bartlett_rejects, real_size
from cbmframe.notes import Note
from cbmframe.reduction.moments import Moments
from cbmframe.reduction.records import Sample
from cbmframe.support import Support

_MOST_COEFFICIENTS = 500  # a limit on time and memory
# Conventional (Tipton, 2015): with fewer df than this, CR2 tests may exceed their size.
_FEW_DF = 4.0
# The rest are fitted by simulation, in tests/simulations/test_model_error_rates.py. So few df
# withdraw the promise where the largest cluster is this many times the smallest.
_UNEQUAL_CLUSTERS = 2.0
# Groups of like size leave pooling where Bartlett's test finds this much evidence against it, and
# their estimated variances would multiply some comparison's error by more than this.
_EVIDENCE, _MATTERS = 0.1, 1.08
_WEAK_EVIDENCE, _SMALL_GROUP_DF = 0.2, 4.5  # small groups hide a larger gap, so less must do
_HC3_TAKEN = "are of the more cautious kind, HC3."
_HC3_ADVISED = "are too small. Leave variance out, for the more cautious HC3."


@dataclass(frozen=True)
class Robust(Fitter[RobustFit]):
    """CR2 errors, on Bell and McCaffrey's df or as many fewer as the bounds need."""

    support: ClassVar[Support] = Support(engine=True)
    #: Whether HC3 may take the place of HC2 where that is too small.
    takes_hc3: ClassVar[bool] = False

    def fit(self, sample: Sample, contrasts: Contrasts, tail: float = 1.0) -> RobustFit:
        assert sample.regressors is not None
        shape = len(sample.observed.count), sample.regressors.coding.quantities
        if not _fits(*shape, len(contrasts)):
            raise DataError(
                f"Robust errors take at most {_MOST_COEFFICIENTS} groups, and fewer where there "
                f"are many analyses, but there are {shape[1]:,} groups in each of {shape[0]:,}. "
                "Compare fewer at once."
            )
        found = Sandwiches.unfilled(*shape, contrasts)

        def inspect(solution: Solution, fitted: LeastSquares) -> None:
            at = solution.model.analyses
            used, doubtful = self._needs(at, sample, fitted, contrasts)
            if not used and not doubtful.any():
                return
            sandwich = _sandwich_of(solution)
            found.covariance[at] = sandwich.covariance() * ~solution.is_exact[:, None, None]
            found.used[at] = used
            if len(some := at[doubtful]):
                found.used[some] = _matters(some, fitted, found.covariance[some], contrasts, tail)
            if found.used[at].any():
                components = sandwich.satterthwaite(found.contrasts)
                _fill_df(found, at, components, sandwich.parts, contrasts)
                if fitted.adjusts and fitted.sampling.units is None:
                    some, hc3 = _needing_hc3(found, at, sandwich, contrasts, tail)
                    found.needs_hc3[some] = True
                    if self.takes_hc3:
                        found.covariance[some] = hc3
                found.variance_df[at] = max(sandwich.effective_units - sandwich.parts.max() - 1, 1)
                sizes = sandwich.cluster_sizes
                if sizes is not None:
                    found.clusters[at], found.imbalance[at] = len(sizes), sizes.max() / sizes.min()

        return with_sandwich(fit_least_squares(sample, inspect), found)

    def _needs(
        self, at: Ints, sample: Sample, fitted: LeastSquares, contrasts: Contrasts
    ) -> tuple[bool, Bools]:
        """Whether one design calls for robust errors; and if not, which of its outcomes may."""
        return True, np.zeros(len(at), np.bool_)

    def safeguard(self, fitted: RobustFit, estimates: Estimates, question: Question) -> Estimates:
        size = len(question.contrasts)
        if (found := fitted.sandwich) is None or not found.used.any():
            return estimates
        used, usual = found.used.repeat(size), found.independent.ravel()
        rows = used & estimates.usable & (usual > 0)
        df = np.where(used, 0.0, estimates.df)
        ceiling, satterthwaite, least, most = (
            each.ravel()[rows]
            for each in (found.ceiling, found.satterthwaite, found.least, found.most)
        )
        df[rows] = self._df(ceiling, satterthwaite, least, most, question.tail[rows])
        alike = self._are_alike(fitted)[:, None] & (found.ceiling >= _FEW_DF)
        df = np.where(rows & alike.ravel(), found.ceiling.ravel(), df)
        estimates = replace(
            estimates,
            se=np.where(used & ~(usual > 0), np.nan, estimates.se),
            df=df,
            # Too few df are safe in the tails, but understate the mass near zero.
            equal_df=np.where(rows, np.maximum(usual, df), df),
            influence=_influence(found, estimates),
            df_lost=_df_lost(fitted, found, question.contrasts),
        )
        fragile = (usual < _FEW_DF - 1e-6) & (found.imbalance > _UNEQUAL_CLUSTERS).repeat(size)
        name = quoted(fitted.sampling.units).replace("{", "(")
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
        trust = satterthwaite_weight(least, most[risky], tail[risky])
        df = ceiling.copy()
        df[risky] = np.fmin(ceiling[risky], calibrated_df(satterthwaite, least, trust))
        return df

    def _are_alike(self, fitted: LeastSquares) -> Bools:
        """The analyses whose df need not allow for one group being the noisy one."""
        return np.zeros(len(fitted.residual_df), np.bool_)

    def lacks_variance(self, fitted: RobustFit, sample: Sample) -> Bools:
        return fitted.lacks_variance()

    def too_few(self, fitted: RobustFit, name: str, sample: Sample) -> str:
        if (units := fitted.cluster) is None:
            return super().too_few(fitted, name, sample)
        return (
            f"{name} lies in only one cluster of {quoted(units)}, so its effect cannot be told "
            "from that cluster's. Each group needs at least two clusters, and better five."
        )

    def mean_variance(self, fitted: RobustFit, sample: Sample) -> tuple[Floats, Floats]:
        variance, noise = super().mean_variance(fitted, sample)
        if (found := fitted.sandwich) is None or not _must_be_robust(fitted):
            return variance, noise
        # At worst, a cluster says no more about the variance than one row does.
        rows = np.maximum(sample.observed.count - 1, 0).sum(axis=1)
        return variance, noise * np.maximum(rows / found.variance_df, 1.0)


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

    def fit(self, sample: Sample, contrasts: Contrasts, tail: float = 1.0) -> RobustFit:
        assert sample.regressors is not None
        shape = len(sample.observed.count), sample.regressors.coding.quantities
        if not sample.regressors.sampling.needs_model and not _fits(*shape, len(contrasts)):
            return with_sandwich(fit_least_squares(sample), None)
        return super().fit(sample, contrasts, tail)

    def _needs(
        self, at: Ints, sample: Sample, fitted: LeastSquares, contrasts: Contrasts
    ) -> tuple[bool, Bools]:
        none = np.zeros(len(at), np.bool_)
        if _must_be_robust(fitted):
            return True, none
        if _hides_a_spread(at[:1], fitted)[0]:
            return False, none
        if sizes_differ(at, fitted).all():
            return True, none
        if weighs_unevenly(at[0], sample, fitted, contrasts).any():
            return True, none
        return False, _is_suspect(at, fitted)

    def _are_alike(self, fitted: LeastSquares) -> Bools:
        # Groups that could have been pooled but for their rows' weights.
        every = np.arange(len(fitted.residual_df))
        if _must_be_robust(fitted) or (unlike := sizes_differ(every, fitted)).all():
            return super()._are_alike(fitted)
        return ~unlike & ~_is_suspect(every, fitted)

    def safeguard(self, fitted: RobustFit, estimates: Estimates, question: Question) -> Estimates:
        estimates = super().safeguard(fitted, estimates, question)
        if _must_be_robust(fitted):
            return estimates
        size, every = len(question.contrasts), np.arange(len(fitted.residual_df))
        if fitted.sandwich is None:
            lead = "One variance was pooled, because the groups are too many for robust errors."
            text = f"{lead} Their spreads differ in {{which}}: compare fewer groups at once."
            differ = _bartlett_rejects(every, fitted, FALSE_ALARMS)
            estimates = estimates.noting(Note("breach", text, differ.repeat(size)))
            return _noting_uneven(
                fitted, estimates, question, every, lead, "Compare fewer groups at once"
            )
        lead = "One variance was pooled, because some group has too few rows to show its own."
        forced = every[_hides_a_spread(every, fitted)]
        estimates = _noting_uneven(
            fitted, estimates, question, forced, lead, "Leave that group out"
        )
        if not (used := fitted.sandwich.used).any():
            return estimates
        cause = "the groups' sizes differ"
        if not sizes_differ(every[used], fitted).all():
            cause = "the groups' sizes or spreads differ"
            if weighs_unevenly(every[used][0], question.sample, fitted, question.contrasts).any():
                cause = "some rows weigh more than others, as in a slope or with unlike covariates"
        text = (
            f"Robust standard errors are used for {{which}}, because {cause}. "
            'If they share one variance, variance="pooled" has more power.'
        )
        return estimates.noting(Note("correction", text, used.repeat(size) & estimates.usable))


def _noting_uneven(
    fitted: RobustFit, estimates: Estimates, question: Question, at: Ints, lead: str, way: str
) -> Estimates:
    """Withdraw the promise where the analyses `at` had to pool rows of unequal weight."""
    sample, contrasts = question.sample, question.contrasts
    uneven = np.zeros((len(fitted.residual_df), len(contrasts)), np.bool_)
    for each in at[fitted.residual_df[at] > 0].tolist():
        uneven[each] = weighs_unevenly(each, sample, fitted, contrasts)
    text = (
        f"{lead} Some rows weigh more than others in {{which}}, which is safe only if all are as "
        f'noisy. {way}, or give variance="pooled" if they are.'
    )
    return estimates.noting(Note("breach", text, uneven.ravel() & estimates.usable))


def _matters(
    at: Ints, fitted: LeastSquares, covariance: Floats, contrasts: Contrasts, tail: float
) -> Bools:
    """The outcomes of one design in which pooling would err too often, at the spreads seen."""
    spread = fitted.unscaled.variances(contrasts, at[:1])
    ratio = DenseCovariance(covariance).variances(contrasts) / spread
    ratio = np.fmax.reduce(ratio, axis=1) / fitted.variance[at]
    spreads, df = fitted.group_variances[at] / fitted.variance[at, None], fitted.group_df[at]
    real_df = fitted.residual_df[at] ** 2 / np.nansum(df * spreads**2, axis=1)
    size = real_size(np.full(len(at), tail), fitted.residual_df[at], real_df, np.nan_to_num(ratio))
    return size > _MATTERS * tail


def _sandwich_of(solution: Solution) -> Sandwich | SummedSandwich:
    return SummedSandwich(solution) if isinstance(solution, SummedSolution) else Sandwich(solution)


def _must_be_robust(fitted: LeastSquares) -> bool:
    return fitted.sampling.needs_model


def _fits(analyses: int, coefficients: int, contrasts: int) -> bool:
    cells = coefficients * max(analyses * coefficients, contrasts)
    return coefficients <= _MOST_COEFFICIENTS and cells <= limits.MAX_CELLS


def _hides_a_spread(at: Ints, fitted: LeastSquares) -> Bools:
    """A group that is fitted exactly shows no variance of its own."""
    exact = (fitted.group_df[at] <= 1e-6) & (fitted.residuals.count[at] > 0)
    return np.asarray(exact.any(axis=1))


def _bartlett_rejects(at: Ints, fitted: LeastSquares, level: Floats | float) -> Bools:
    return bartlett_rejects(fitted.group_variances[at], fitted.group_df[at], level)


def _is_suspect(at: Ints, fitted: LeastSquares) -> Bools:
    is_small = fitted.group_df[at].max(axis=1) < _SMALL_GROUP_DF
    return _bartlett_rejects(at, fitted, np.where(is_small, _WEAK_EVIDENCE, _EVIDENCE))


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
    wide, usual = (DenseCovariance(each).variances(contrasts) for each in (hc3, hc2))
    ratio = np.where(usual > 0, wide / usual, 1.0) * (1 - sums.total.sum() / sums.rows.sum())
    df = found.ceiling[at].ravel()
    size = real_size(np.full(len(df), tail), df, df, ratio.ravel()).reshape(ratio.shape)
    matters = (size > _MATTERS * tail).any(axis=1)
    return at[matters], hc3[matters]


def _fill_df(
    found: Sandwiches,
    at: Ints,
    components: SatterthwaiteComponents,
    parts: Ints,
    contrasts: Contrasts,
) -> None:
    independent, dependent = components.independent, components.dependent
    # A unit that the model fits exactly leaves no trace of its variance.
    supported = independent.trace.sum(axis=0) > 0.99 * components.expected
    found.independent[at] = np.where(supported, np.maximum(independent.df, 1.0), 0.0)
    found.ceiling[at] = np.maximum(np.fmin(independent.df, dependent.df), 1.0)
    df = np.maximum(np.fmin(independent.df_by_part, dependent.df_by_part), 1.0)
    compared = np.zeros(df.shape, np.bool_)
    compared[parts[contrasts.of_groups(len(parts)).groups].T, np.arange(len(contrasts))] = True
    compared &= independent.trace > 1e-9 * components.expected
    least = np.where(compared, df, np.inf).min(axis=0)
    found.least[at], found.most[at] = least, np.where(compared, df, 0.0).sum(axis=0)
    shares = components.variances / components.variances.sum(axis=0)
    found.satterthwaite[at] = np.maximum(1 / np.nansum(shares**2 / df[:, None], axis=0), least)
    # A cluster that spans groups, or a row in a slope, adds to an estimate with either sign.
    is_crossed = (contrasts.groups >= len(parts)).any(axis=1) | (parts.max() + 1 < len(parts))
    skewness = components.cubes / components.variances.sum(axis=0) ** 1.5
    found.skewness[at] = np.where(is_crossed, skewness, np.nan)


def _df_lost(fitted: RobustFit, found: Sandwiches, contrasts: Contrasts) -> Floats:
    """The df of even units over the real ones: for the groups, and for each estimate's terms."""
    lost, count = np.ones((2, *found.most.shape)), fitted.residuals.count
    if fitted.cluster is not None:
        lost[1] = (found.clusters[:, None] - 1) / found.ceiling
    if fitted.cluster is not None or fitted.sampling.weights is not None:
        units = (count - 1)[:, contrasts.of_groups(count.shape[1]).groups]
        even = (units * (contrasts.weights != 0)).sum(axis=2) / found.most
        lost[0] = np.where(np.isnan(found.skewness) & (found.most > 0), even, 1.0)
    return np.where(found.used[:, None], lost, 1.0)


def _influence(found: Sandwiches, estimates: Estimates) -> Moments | None:
    """The moments of the units' terms in each estimate, as if the units weighed alike."""
    if np.isnan(found.skewness).all():
        return None
    count = found.independent.reshape(-1, 1) + 1
    terms = Moments.of(count, 0 * count, estimates.se[:, None] * np.sqrt(count))
    skewness = found.skewness.reshape(-1, 1) * np.sqrt(count)
    is_crossed = np.resize(~np.isnan(found.skewness).all(axis=0), len(count))[:, None]
    return replace(terms, skewness=np.where(is_crossed, np.nan_to_num(skewness), np.nan))

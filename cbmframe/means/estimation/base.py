"""What every estimation method does, and the arithmetic of contrasts that they share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from cbmframe.arrays import Bools, ByGroup, Floats, Ints
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import Estimates, Question
from cbmframe.means.estimation import linear
from cbmframe.reduction.records import Request, Sample
from cbmframe.support import Support

NORMAL_ROWS = "independent, roughly normal observations"
OWN_VARIANCE = (
    "a monitor uses the variance of the differences themselves, which suits any group variances"
)

# Turns a named option into a number for each group.
GroupValues = Callable[[str, ByGroup], Floats]


@dataclass(frozen=True)
class Estimation(ABC):
    """A way to find each comparison's standard error and degrees of freedom."""

    support: ClassVar[Support] = Support()

    def extend(self, request: Request) -> Request:
        """The request, with whatever this method needs beyond each group's moments."""
        return request

    def for_groups(self, values: GroupValues) -> Self:
        """The method once the groups are known, with any option by label in their order."""
        return self

    def solve(self, sample: Sample, contrasts: Contrasts, tail: float) -> Sample:
        """Fit a sample's regressors, for thresholds that lie about as far out as `tail`."""
        return linear.adjusted(sample)

    @abstractmethod
    def estimate(self, sample: Sample, contrasts: Contrasts) -> Estimates:
        """Every contrast in every analysis; NaN where the sample cannot support one."""

    def safeguard(self, estimates: Estimates, question: Question) -> Estimates:
        """Make the estimates safe as far out as the question's thresholds, or note why not."""
        return estimates

    def lacks_variance(self, sample: Sample) -> Bools:
        """The cells that are too small to take part in a comparison."""
        return sample.compared.count < 2

    def too_few(self, name: str, sample: Sample) -> str:
        """What to tell the user about such a cell."""
        pooled = 'Use variance="pooled" if the groups share one, or give'
        pooled = pooled if sample.is_grouped else "Give"
        return (
            f"{name} has only one value, so its variance is unknown. {pooled} a known SD with "
            "sigma=."
        )

    def parts(self, n: Ints) -> tuple[Ints, Ints]:
        """How many rows of each group estimate its variance, and how many its mean."""
        return n, n

    def mean_variance(self, sample: Sample) -> tuple[Floats, Floats]:
        """Each analysis's mean variance within a group, and the sampling variance of that mean."""
        variance, df = sample.observed.variance, sample.observed.count - 1
        groups = (df > 0).sum(axis=1)
        noise = 2 * np.nansum(variance**2 / df, axis=1)
        if sample.is_paired:
            covariance = (variance.sum(axis=1) - sample.compared.variance[:, 0]) / 2
            noise += 4 * covariance**2 / df[:, 0]
        return np.nansum(variance, axis=1) / groups, noise / groups**2

    def errors_of_means(self, sample: Sample) -> Floats:
        """The standard error of each group's mean as it is shown, adjusted if it is."""
        count, adjustment = sample.observed.count, sample.adjustment
        if adjustment is None:
            return np.sqrt(sample.observed.variance / count)
        spread = (adjustment.own + (adjustment.leverage**2).sum(axis=2))[:, : count.shape[1]]
        return np.sqrt(adjustment.variance[:, None] * spread)


def at_variances(sample: Sample, contrasts: Contrasts, variance: Floats, basis: str) -> Estimates:
    """The estimates if `variance`, shaped (analysis, group), were exact."""
    moments, weights = sample.compared, contrasts.term_weights
    terms = weights**2 * contrasts.terms(variance)
    if (adjustment := sample.adjustment) is None:
        estimate = (weights * contrasts.terms(moments.offset)).sum(axis=0)
        if contrasts.kind == "mean":
            estimate += moments.origin
        square = (terms / contrasts.terms(moments.count)).sum(axis=0)
    else:
        estimate = linear.contrast_estimates(sample, contrasts)
        square = variance[:, :1] * linear.pooled_spread(adjustment, contrasts) + 0 * estimate
        terms = terms * contrasts.terms(adjustment.unit)
    n = (terms.sum(axis=0) / square).ravel()
    se = np.sqrt(square).ravel()
    found = Estimates(estimate.ravel(), se, n * 0 + np.inf, n, basis, NORMAL_ROWS)
    return found if adjustment is None else replace(found, residuals=adjustment.residuals)


def satterthwaite(contrasts: Contrasts, squared_errors: Floats, count: Floats) -> Floats:
    """Each contrast's df, where each group's squared error is estimated from `count` values."""
    parts = contrasts.term_weights**2 * contrasts.terms(squared_errors)
    shares = parts / parts.sum(axis=0)
    return 1 / (shares**2 / (contrasts.terms(count) - 1)).sum(axis=0).ravel()

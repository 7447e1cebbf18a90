"""What a fitter does: it says what it needs from a table, and turns that into a `Fitted`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Generic, Self, TypeVar

import numpy as np

from cbmframe.arrays import Bools, ByGroup, Floats, Ints
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import Estimates, Question
from cbmframe.means.fitted import Fitted
from cbmframe.reduction.records import Request, Sample
from cbmframe.support import Support

F = TypeVar("F", bound=Fitted)

# Turns a named option into a number for each group.
GroupValues = Callable[[str, ByGroup], Floats]


@dataclass(frozen=True)
class Fitter(ABC, Generic[F]):
    """A model, with the way that it is estimated. Only `fit` must be written."""

    support: ClassVar[Support] = Support()

    def extend(self, request: Request) -> Request:
        """The request, with whatever this fitter needs beyond each group's moments."""
        return request

    def for_groups(self, values: GroupValues) -> Self:
        """The fitter once the groups are known, with any option by label in their order."""
        return self

    @abstractmethod
    def fit(self, sample: Sample, contrasts: Contrasts, tail: float = 1.0) -> F:
        """Fit every analysis, for contrasts whose thresholds lie about as far out as `tail`."""

    def estimates(self, fitted: F, sample: Sample, contrasts: Contrasts) -> Estimates:
        """The contrasts, with anything that the rule needs beyond their errors and df."""
        return fitted.estimates(contrasts)

    def safeguard(self, fitted: F, estimates: Estimates, question: Question) -> Estimates:
        """Make the estimates safe as far out as the question's thresholds, or note why not."""
        return estimates

    def lacks_variance(self, fitted: F, sample: Sample) -> Bools:
        """The cells that are too small to take part in a comparison."""
        return sample.compared.count < 1

    def too_few(self, fitted: F, name: str, sample: Sample) -> str:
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

    def mean_variance(self, fitted: F, sample: Sample) -> tuple[Floats, Floats]:
        """The square of a standardized effect's unit, and the sampling variance of that square.

        By default it is the mean of the groups' own variances, as in Cohen's d_av.
        """
        variance, df = sample.observed.variance, sample.observed.count - 1
        groups = (df > 0).sum(axis=1)
        noise = 2 * np.nansum(variance**2 / df, axis=1)
        if sample.is_paired:
            covariance = (variance.sum(axis=1) - sample.compared.variance[:, 0]) / 2
            noise += 4 * covariance**2 / df[:, 0]
        return np.nansum(variance, axis=1) / groups, noise / groups**2

    def means(self, fitted: F, sample: Sample) -> tuple[Floats, Floats]:
        """The groups' means as they are shown, with their standard errors."""
        return fitted.means(sample.observed.count.shape[1])

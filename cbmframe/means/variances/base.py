"""What the estimators of a linear model's variances share."""

from abc import abstractmethod
from dataclasses import dataclass

from cbmframe.arrays import Bools, Floats
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.fitters.base import Fitter
from cbmframe.means.fitters.cell_means import fit_cell_means
from cbmframe.means.fitters.least_squares.fit import fit_least_squares
from cbmframe.means.fitters.linear import LinearFit
from cbmframe.reduction.records import Sample

OWN_VARIANCE = (
    "a monitor uses the variance of the differences themselves, which suits any group variances"
)


def fit_linear(sample: Sample) -> LinearFit:
    """Cell means where the groups' moments are all there is, and otherwise least squares."""
    if sample.regressors is None:
        return fit_cell_means(sample.compared, sample.observed)
    return fit_least_squares(sample)


@dataclass(frozen=True)
class LinearFitter(Fitter[LinearFit]):
    """A linear model, with one way to estimate its covariance."""

    def fit(self, sample: Sample, contrasts: Contrasts, tail: float = 1.0) -> LinearFit:
        return self.with_covariance(fit_linear(sample), sample)

    @abstractmethod
    def with_covariance(self, model: LinearFit, sample: Sample) -> LinearFit:
        """The model, with this method's covariance and df."""

    def lacks_variance(self, fitted: LinearFit, sample: Sample) -> Bools:
        return sample.compared.count < 2


def satterthwaite(squared_errors: Floats, count: Floats, contrasts: Contrasts) -> Floats:
    """Satterthwaite's (1946) df, where each group's squared error is from `count` values."""
    parts = contrasts.term_weights**2 * contrasts.terms(squared_errors)
    shares = parts / parts.sum(axis=0)
    return 1 / (shares**2 / (contrasts.terms(count) - 1)).sum(axis=0).ravel()

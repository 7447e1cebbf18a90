"""The papers' own ways with an unknown variance, whose bounds are nominal: a split sample, and
what they call Stein's method, which averages over the variance's confidence interval.

That average is the ANOVA paper's (see `means.rule`), not Stein's (1945) two-stage procedure.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from cbmframe.arrays import Bools, ByGroup, Floats, Ints
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import Estimates
from cbmframe.means.fitters.base import GroupValues
from cbmframe.means.fitters.linear import LinearFit
from cbmframe.means.variances.base import LinearFitter, satterthwaite
from cbmframe.notes import Note
from cbmframe.reduction.records import Request, Sample
from cbmframe.reduction.rows import first_part
from cbmframe.support import EVERYWHERE, Support

_SPLIT = Note(
    "breach",
    "The bounds are nominal: the variance comes from the first rows of each group and is then "
    "treated as known, so in small groups the real error rates are higher.",
)
_STEIN = Note(
    "breach",
    "The bounds are nominal: they hold on average over a variance spread evenly across its "
    "confidence interval, not for each true variance.",
)


@dataclass(frozen=True, eq=False)
class SplitSample(LinearFitter):
    """Each group's first rows give a variance, which is then treated as exact."""

    support: ClassVar[Support] = Support(plan=True, monitor=True, engine="Splitting the groups")
    split: ByGroup | Floats

    def extend(self, request: Request) -> Request:
        assert not isinstance(self.split, np.ndarray)
        return replace(request, split=self.split)

    def for_groups(self, values: GroupValues) -> Self:
        if isinstance(self.split, np.ndarray):
            return self
        return type(self)(values("split", self.split))

    def with_covariance(self, model: LinearFit, sample: Sample) -> LinearFit:
        assert sample.pilot is not None
        found = model.with_variances(sample.pilot.variance, None, "split-sample variances")
        return replace(found, notes=(_SPLIT,))

    def estimates(self, fitted: LinearFit, sample: Sample, contrasts: Contrasts) -> Estimates:
        assert sample.pilot is not None
        squares = sample.pilot.variance / sample.compared.count
        df = satterthwaite(squares, sample.pilot.count, contrasts)
        return replace(fitted.estimates(contrasts), variance_df=df)

    def lacks_variance(self, fitted: LinearFit, sample: Sample) -> Bools:
        assert sample.pilot is not None
        return (sample.compared.count < 1) | (sample.pilot.count < 2)

    def too_few(self, fitted: LinearFit, name: str, sample: Sample) -> str:
        return (
            f'{name} is too small for variance="split", which needs 2 values for the variance '
            "and 1 for the mean. Change split, or choose another variance."
        )

    def parts(self, n: Ints) -> tuple[Ints, Ints]:
        first = first_part(np.asarray(self.split), n).astype(int)
        return first, n - first


@dataclass(frozen=True)
class Stein(LinearFitter):
    """The sample variances, with the ANOVA paper's interval for them (eq. 22-23)."""

    support: ClassVar[Support] = EVERYWHERE
    tail: float

    def with_covariance(self, model: LinearFit, sample: Sample) -> LinearFit:
        found = model.with_variances(model.group_variances, None, "Stein's method")
        return replace(found, notes=(_STEIN,))

    def estimates(self, fitted: LinearFit, sample: Sample, contrasts: Contrasts) -> Estimates:
        interval = self.interval(sample.compared.count, fitted.group_variances, contrasts)
        return replace(fitted.estimates(contrasts), interval=interval)

    def interval(
        self, count: Floats, variance: Floats, contrasts: Contrasts
    ) -> tuple[Floats, Floats]:
        """The ends of each comparison's interval, over its estimated variance."""
        from scipy.special import chdtri

        terms = contrasts.term_weights**2 * contrasts.terms(variance)
        sizes, position = np.unique(count, return_inverse=True)

        def end(upper_tail: float) -> Floats:
            stretch = ((sizes - 1) / chdtri(sizes - 1, upper_tail))[position].reshape(count.shape)
            return ((terms * contrasts.terms(stretch)).sum(axis=0) / terms.sum(axis=0)).ravel()

        return end(self.tail), end(1 - self.tail)

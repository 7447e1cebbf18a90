"""What every estimator of means does alike: start a study with planned looks."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Literal

from cbmframe.comparisons.specification import Specification
from cbmframe.estimators.settings import FormulaOptions
from cbmframe.reduction.records import Sample

if TYPE_CHECKING:
    from cbmframe.estimators.interim import InterimMonitor
    from cbmframe.monitoring.interim.plan import InterimPlan


class PlannedLooks(FormulaOptions):
    """A look is the estimator's own `fit`, so this needs nothing more of it."""

    @property
    def _specification(self) -> Specification:
        raise NotImplementedError

    def _for_sample(self, sample: Sample) -> tuple[Specification, Sample]:
        """What is fitted, where that depends on what the sample holds."""
        return self._specification, sample

    def interim(
        self,
        total: int,
        looks: int | Iterable[float] = 5,
        *,
        boundary: Literal["optimal", "obrien-fleming", "pocock"] = "optimal",
        revised: bool = False,
    ) -> "InterimMonitor":
        """Start a study that is refitted on all its rows at a few looks, and may stop at any.

        Parameters
        ----------
        total : int
            The independent units planned, in all groups and ``|`` labels together: rows, trials,
            pairs, clusters, or the values of the outermost random term.
        looks : int or sequence, default 5
            A number of evenly spaced looks, or their fractions of `total`. The real looks may fall
            anywhere, and be more or fewer.
        boundary : {"optimal", "obrien-fleming", "pocock"}
            How alpha and beta are spent: for the least mean size, or by Lan and DeMets' functions.
        revised : bool, default False
            Whether the outcomes of earlier rows may still change, as a visitor's revenue does, or
            clusters still grow. `total` then counts rows, and "equal" waits for a final look.

        Returns
        -------
        InterimMonitor
            A study that has had no look.

        References
        ----------
        .. [1] Lan and DeMets (1983), "Discrete sequential boundaries for clinical trials".

        Examples
        --------
        >>> from cbmframe import DirectionalTest
        >>> study = DirectionalTest("y ~ arm + before").interim(400, 3, boundary="obrien-fleming")
        >>> study.boundaries()["claim"].round(2).tolist()
        [3.71, 2.51, 1.99]
        """
        from cbmframe.estimators.interim import InterimMonitor

        return InterimMonitor(interim_plan(self, total, looks, boundary, revised))


def interim_plan(
    estimator: PlannedLooks, total: object, looks: object, boundary: object, revised: object
) -> "InterimPlan":
    """An estimator with its checked plan for looks."""
    from cbmframe.monitoring.interim.plan import checked_interim

    own = estimator._specification, estimator.__getstate__(), estimator._for_sample
    return checked_interim(*own, total, looks, boundary, revised)

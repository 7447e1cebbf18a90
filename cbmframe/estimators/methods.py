"""The method that each word of `variance`, `distribution` and `multiplicity` names."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

from cbmframe.arrays import ByGroup
from cbmframe.means.fitters.base import Fitter
from cbmframe.means.laws.base import Law
from cbmframe.means.laws.discrete import Binomial, Detected, Poisson
from cbmframe.means.laws.skewed import CheckedNormal, GuardedNormal, Skewed
from cbmframe.means.multiplicity.shares import (
    Multiplicity,
    SharesByDivergence,
    Unshared,
)
from cbmframe.means.multiplicity.stepwise import FalseDiscoveryRate, StepDown
from cbmframe.means.variances.familywise import FamilywiseWelch
from cbmframe.means.variances.moderated import Moderated
from cbmframe.means.variances.pooled import Pooled
from cbmframe.means.variances.published import SplitSample, Stein
from cbmframe.means.variances.robust import ConservativeRobust, Robust, RobustWhereNeeded
from cbmframe.means.variances.welch import CalibratedWelch, ConservativeWelch, GuardedWelch, Welch

VarianceName: TypeAlias = Literal[
    "auto", "welch", "calibrated", "conservative", "pooled", "moderated", "split", "stein"
]
DistributionName: TypeAlias = Literal["auto", "normal", "binomial", "poisson", "skewed"]
MultiplicityName: TypeAlias = Literal["equal", "stepdown", "fdr", "divergence", "none"]


class VarianceOptions(NamedTuple):
    """What else bears on the way to a variance."""

    has_covariates: bool
    multiplicity: object
    alternative: str
    split: ByGroup
    stein_tail: float


FITTERS: dict[VarianceName, Callable[[VarianceOptions], Fitter]] = {
    "auto": lambda given: Pooled() if given.has_covariates else _automatic_welch(given),
    "welch": lambda _: Welch(),
    "calibrated": lambda given: _calibrated_welch(given),
    "conservative": lambda _: ConservativeWelch(),
    "pooled": lambda _: Pooled(),
    "moderated": lambda _: Moderated(),
    "split": lambda given: SplitSample(given.split),
    "stein": lambda given: Stein(given.stein_tail),
}
# Their counterparts where covariates, clusters or weights call for a linear model.
IN_MODELS: dict[str, Fitter] = {
    "auto": RobustWhereNeeded(),
    "welch": Robust(),
    "calibrated": Robust(),
    "conservative": ConservativeRobust(),
    "pooled": Pooled(),
    "moderated": Moderated(),
}
LAWS: dict[DistributionName, Law] = {
    "auto": Detected(GuardedNormal()),
    "normal": CheckedNormal(),
    "binomial": Binomial(GuardedNormal()),
    "poisson": Poisson(GuardedNormal()),
    "skewed": Skewed(),
}
MULTIPLICITIES: dict[MultiplicityName, Multiplicity] = {
    "equal": Multiplicity(),
    "stepdown": StepDown(),
    "fdr": FalseDiscoveryRate(),
    "divergence": SharesByDivergence(),
    "none": Unshared(),
}


def adjusts_levels(multiplicity: object) -> bool:
    """Whether each comparison's thresholds depend on how the others come out."""
    return any(name == multiplicity and how.adjusts for name, how in MULTIPLICITIES.items())


def _automatic_welch(given: VarianceOptions) -> Welch:
    return _calibrated_welch(given) if adjusts_levels(given.multiplicity) else GuardedWelch()


def _calibrated_welch(given: VarianceOptions) -> Welch:
    if given.multiplicity != "stepdown":
        return CalibratedWelch()
    return FamilywiseWelch(2 if given.alternative == "two-sided" else 1)

"""One analysis as a solver sees it, and what the solver gives back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Floats, Ints


class RandomEffects(NamedTuple):
    """One term such as `(Days | Subject)`: effects with a free covariance, at each level.

    `level` is each row's, from 0 with none unused. `columns` is shaped (row, effect), and
    `effects` names them, with "intercept" for a column of ones.
    """

    name: str
    level: Ints
    columns: Floats
    effects: tuple[str, ...]


class Visits(NamedTuple):
    """`us(visit | subject)`: each row's subject and visit, which no other row has."""

    name: str
    subject: Ints
    visit: Ints
    labels: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class ModelMatrices:
    """The `fixed` effects' matrix X has full column rank, and spans a constant.

    There are `random` terms, or `visits`, or neither. Only then may rows have `copies`.
    """

    outcome: Floats
    fixed: Floats
    random: tuple[RandomEffects, ...] = ()
    visits: Visits | None = None
    copies: Floats | None = None

    @property
    def counts(self) -> Floats:
        """How many rows each stands for."""
        return np.ones(len(self.outcome)) if self.copies is None else self.copies


class VarianceComponent(NamedTuple):
    """The `covariance` of one source's `effects`. The residual has one effect, with no name."""

    source: str
    effects: tuple[str, ...]
    covariance: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelSolution(ABC):
    """Estimates of X's coefficients, and their covariance, with any small-sample correction.

    `residuals` are conditional on the predicted random effects. `method` says how the df are
    found, as in "Satterthwaite's df". `singular` names the sources whose covariance lies on its
    boundary. Results are pickled, so a solution holds nothing larger than the residuals.
    """

    coefficients: Floats
    covariance: Floats
    components: tuple[VarianceComponent, ...]
    residuals: Floats
    deviance: float  # −2 times the restricted log likelihood
    method: str = ""
    converged: bool = True
    singular: tuple[str, ...] = ()

    @abstractmethod
    def df(self, contrasts: Floats) -> Floats:
        """The df of each row of a matrix of contrasts among the coefficients."""

    @abstractmethod
    def denominator_df(self, hypothesis: Floats) -> tuple[float, float]:
        """For the Wald F test of independent rows: its df, and what F must be divided by."""


@dataclass(frozen=True, eq=False, kw_only=True)
class OrdinarySolution(ModelSolution):
    """All its tests have the same df, as in least squares."""

    residual_df: float

    def df(self, contrasts: Floats) -> Floats:
        return np.full(len(contrasts), self.residual_df)

    def denominator_df(self, hypothesis: Floats) -> tuple[float, float]:
        return self.residual_df, 1.0

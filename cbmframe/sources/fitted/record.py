"""What is taken from a fitted model, whichever library made it."""

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from cbmframe.arrays import Floats, Ints
from cbmframe.errors import DataError

#: A source of variance, its effects and their covariance.
Component: TypeAlias = tuple[str, tuple[str, ...], Floats]
Correction: TypeAlias = Literal["none", "df", "leverage"]
NO_ERRORS = "This fit has no standard errors. Mend it, or simplify its formula."


class Effect(NamedTuple):
    """What a contrast is: a difference, or the logarithm of a `ratio`.

    The link is None where the model's means are not the outcome's, as in Cox's.
    """

    link: Literal["identity", "log", "logit"] | None
    ratio: str = ""
    reading: str = ""


class Variable(NamedTuple):
    """An expression's labels, as a pandas Categorical; or its numbers, shaped (row, column)."""

    code: str
    values: Any

    @property
    def is_factor(self) -> bool:
        return hasattr(self.values, "categories")

    @property
    def name(self) -> str:
        """Its column, if it only marks or quotes one."""
        match node := _parsed(self.code):
            case ast.Call(ast.Name("C"), [inner, *_]):
                node = inner
        match node:
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]):
                return name
        return self.code.replace("`", "")

    @property
    def reads(self) -> set[str]:
        """The columns in it."""
        nodes = list(ast.walk(_parsed(self.code)))
        others = {node.func for node in nodes if isinstance(node, ast.Call)}
        others |= {node.value for node in nodes if isinstance(node, ast.Attribute)}
        names = {node.id for node in nodes if isinstance(node, ast.Name) and node not in others}
        return names | {name for _, name in re.findall(r"Q\((['\"])(.*?)\1\)", self.code)}


def _parsed(code: str) -> ast.expr:
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        return ast.Name(code)


class RobustErrors(NamedTuple):
    """A robust covariance, with its `correction` for the residuals' shrinkage.

    The fit gave its rows these `weights` and, within a cluster, this `correlation`. `sds` are the
    rows' relative errors, on the scale of the link.
    """

    correction: Correction = "none"
    weights: Floats | float = 1.0
    sds: Floats | float = 1.0
    correlation: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class ForeignModel:
    """`matrix` is the library's own design, for rows that have these `variables` and `outcome`.

    `terms` are the formula's, each as the codes of its variables. Where the library keeps no rows,
    they are `made_up`, with the real means of the numeric variables. `clusters` are the independent
    units behind a covariance that needs many. `pearson` is that statistic with its df, where the
    covariance rests on the variance that a law of counts gives. `sizes` are each row's trials or
    exposure, and `skewness` is that of the outcome of one, if no term had any effect.
    """

    formula: str
    method: str
    effect: Effect
    outcome_name: str
    outcome: Floats
    terms: tuple[tuple[str, ...], ...]
    variables: Mapping[str, Variable]
    matrix: Floats
    coefficients: Floats
    covariance: Floats
    df: float
    n_obs: int
    n_dropped: int = 0
    residuals: Floats | None = None
    components: tuple[Component, ...] = ()
    clusters: Ints | None = None
    sandwich: RobustErrors | None = None
    is_serial: bool = False  # its errors are for a time series
    events: float | None = None
    sizes: Floats | float = 1.0
    skewness: float = 0.0
    converged: bool = True
    pearson: tuple[float, float] | None = None
    made_up: bool = False


def not_understood(what: str) -> DataError:
    """The refusal of a fitted model, with the way that is open to any."""
    return DataError(
        f"Model cannot use {what}. To decide single coefficients, pass them with their covariance "
        "to DirectionalTest.fit_estimates."
    )

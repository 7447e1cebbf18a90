"""Constrained Bayesian ANOVA."""

import math
from dataclasses import dataclass
from typing import Any, get_args

from cbmframe import checks
from cbmframe.comparisons.specification import (
    AnovaContrasts,
    ContrastChoice,
    ContrastName,
    NamedContrasts,
)
from cbmframe.errors import FormulaError, OptionError, quoted
from cbmframe.estimators.base import Estimator
from cbmframe.formula.parser import Formula
from cbmframe.results.comparisons import AnovaResult


@dataclass(frozen=True, repr=False, kw_only=True)
class Anova(Estimator[AnovaResult]):
    """Decide whether group means are lower, equal or higher, with both error rates bounded.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ group"``, ``"y ~ group + block"`` or ``"y ~ group | gene"``.
    contrasts : str or mapping, default "auto"
        ``"successive"``, ``"all"``, ``"control"``, ``"trend"``, or named weights such as
        ``{"drugs": {"a": 0.5, "b": 0.5, "placebo": -1}}``. ``"auto"`` is control where one is
        named, successive where the groups have an order, and otherwise all pairs.
    {options}

    Examples
    --------
    >>> data = {"dose": [1, 1, 1, 2, 2, 2], "y": [3.1, 2.8, 3.0, 5.2, 4.9, 5.1]}
    >>> Anova("y ~ dose").fit(data).verdict
    'increasing'
    """

    contrasts: ContrastName | NamedContrasts = "auto"

    _result = AnovaResult

    def _checked(self) -> dict[str, Any]:
        return super()._checked() | {"contrasts": _contrasts(self.contrasts)}

    def _check_combination(self) -> None:
        super()._check_combination()
        if self.control is None and self.contrasts == "control":
            raise OptionError('contrasts="control" needs control= to name the control group.')
        if self.control is not None and self.contrasts not in ("auto", "control"):
            raise OptionError(
                "control compares each group with one, so it cannot be combined with other "
                "contrasts. Leave one of the two options out."
            )

    def _check_formula(self, formula: Formula) -> None:
        if not formula.right:
            raise FormulaError(
                f"{quoted(formula.text)} has no groups to compare. Write 'y ~ group', or test one "
                "mean with DirectionalTest (the directional command)."
            )
        super()._check_formula(formula)

    def _contrast_choice(self) -> ContrastChoice:
        return AnovaContrasts(self.control, self.contrasts)


def _contrasts(value: Any) -> str | dict[str, dict[Any, float]]:
    if not hasattr(value, "items"):
        return checks.choice("contrasts", value, get_args(ContrastName))
    return {str(key): row for key, row in checks.mapping(_weights, "contrasts", value).items()}


def _weights(name: str, value: Any) -> dict[Any, float]:
    if not hasattr(value, "items"):
        raise OptionError(
            f"{name} must map groups to weights, as in "
            '{"drugs": {"a": 0.5, "b": 0.5, "placebo": -1}}.'
        )
    weights = checks.mapping(checks.number, f"The weight in {name}", value)
    size, total = math.fsum(map(abs, weights.values())), math.fsum(weights.values())
    if not 1e-50 < size < 1e50:
        raise OptionError(f"{name} needs weights that differ from 0, such as -1 and 1.")
    if abs(total) > 1e-9 * size:
        raise OptionError(
            f"The weights of {name} must sum to 0, to compare groups, but sum to {total:.6g}. "
            "Write a third as 1/3."
        )
    return weights

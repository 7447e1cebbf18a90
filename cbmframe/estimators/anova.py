"""Constrained Bayesian ANOVA."""

import math
from collections.abc import Mapping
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
        Such as ``"y ~ group"``, ``"y ~ group + block"``, ``"y ~ a * b"`` or ``"y ~ group | gene"``.
    contrasts : str or mapping, default "auto"
        ``"successive"``, ``"all"``, ``"control"``, ``"trend"``, ``"monotone"`` (the later groups
        together against the earlier ones, at every cut), or named weights such as
        ``{"drugs": {"a": 0.5, "b": 0.5, "placebo": -1}}``. ``"auto"`` is control where one is
        named, successive where the groups have an order, and otherwise all pairs. In a
        factorial, a word covers every factor, and ``{"dose": "trend"}`` chooses by column.
    {options}

    Examples
    --------
    >>> data = {"dose": [1, 1, 1, 2, 2, 2], "y": [3.1, 2.8, 3.0, 5.2, 4.9, 5.1]}
    >>> Anova("y ~ dose").fit(data).verdict
    'increasing'
    """

    contrasts: ContrastName | NamedContrasts | Mapping[str, ContrastName | NamedContrasts] = "auto"

    _result = AnovaResult

    def _checked(self) -> dict[str, Any]:
        return super()._checked() | {"contrasts": _contrasts("contrasts", self.contrasts)}

    def _is_by_column(self, name: str) -> bool:
        if name != "contrasts":
            return super()._is_by_column(name)
        return not isinstance(self.contrasts, str) and _names_columns(self.contrasts)

    def _check_combination(self) -> None:
        super()._check_combination()
        if self.control is None and self.contrasts == "control":
            raise _no_control()

    def _check_formula(self, formula: Formula) -> None:
        if not formula.right:
            raise FormulaError(
                f"{quoted(formula.text)} has no groups to compare. Write 'y ~ group', or test one "
                "mean with DirectionalTest (the directional command)."
            )
        super()._check_formula(formula)

    def _contrast_choice(self, given: Mapping[str, Any]) -> ContrastChoice:
        control, kind = given.get("control"), given.get("contrasts")
        if kind == "control" and control is None:
            raise _no_control()
        if kind is None:
            # One word covers every factor, but for those whose control is named by column.
            own = self.contrasts == "control" or (
                control is not None and self._is_by_column("control")
            )
            kind = self.contrasts if isinstance(self.contrasts, str) and not own else "auto"
        if control is not None and kind not in ("auto", "control"):
            raise OptionError(
                "control compares each group with one, so it cannot be combined with other "
                "contrasts. Leave one of the two options out."
            )
        return AnovaContrasts(control, kind)


def _no_control() -> OptionError:
    return OptionError('contrasts="control" needs control= to name the control group.')


def _names_columns(contrasts: Any) -> bool:
    """Whether a mapping gives each column's contrasts, rather than each contrast's weights."""
    return any(
        isinstance(value, str)
        or (hasattr(value, "items") and any(hasattr(each, "items") for _, each in value.items()))
        for _, value in contrasts.items()
    )


def _contrasts(name: str, value: Any) -> str | dict[str, Any]:
    if not hasattr(value, "items"):
        return checks.choice(name, value, get_args(ContrastName))
    each = _contrasts if name == "contrasts" and _names_columns(value) else _weights
    return {str(key): row for key, row in checks.mapping(each, name, value).items()}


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

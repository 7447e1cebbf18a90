"""Constrained Bayesian ANOVA."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cbmframe import checks
from cbmframe.comparisons import matching as design
from cbmframe.errors import FormulaError, OptionError, listed, quoted
from cbmframe.estimators.base import Estimator
from cbmframe.formula.parser import Formula
from cbmframe.limits import check_comparisons
from cbmframe.means import contrasts as make
from cbmframe.means.contrasts import Contrasts
from cbmframe.results.comparisons import AnovaResult
from cbmframe.tables.labels import Factor, label_text, match_label

_KINDS = ("auto", "successive", "all", "control", "trend")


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
    control : label, optional
        The group that every other is compared with.
    {options}

    Examples
    --------
    >>> data = {"dose": [1, 1, 1, 2, 2, 2], "y": [3.1, 2.8, 3.0, 5.2, 4.9, 5.1]}
    >>> Anova("y ~ dose").fit(data).verdict
    'increasing'
    """

    contrasts: str | Mapping[str, Mapping[Any, float]] = "auto"
    control: Any = None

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

    def _choose_contrasts(self, group: Factor | None, analyses: int, notes: list[str]) -> Contrasts:
        assert group is not None
        k, kind = len(group.labels), self.contrasts
        if not isinstance(kind, str):
            return _custom(kind, group)
        if self.control is not None:
            return make.versus_control(k, match_label(group, self.control, "control"))
        if kind == "all" or (kind == "auto" and not group.ordered):
            check_comparisons(
                analyses * k * (k - 1) // 2,
                f"{quoted(group.name)} has {k:,} groups, and all pairs are compared. Check that "
                "it is not an id column, or name a reference group with control=.",
            )
            if kind == "auto" and k > 2:
                notes.append(
                    f"The groups of {quoted(group.name)} have no order, so all pairs are compared. "
                    "If they have one, give it with order= to compare successive groups."
                )
            return make.all_pairs(k)
        if not group.ordered:
            raise OptionError(
                f'contrasts="{kind}" needs ordered groups, and alphabetical order is no guide for '
                f"{quoted(group.name)} ({listed(map(label_text, group.labels))}). List them from "
                "first to last with order=."
            )
        return make.trend(k) if kind == "trend" else make.successive(k)


def _contrasts(value: Any) -> str | dict[str, dict[Any, float]]:
    if not hasattr(value, "items"):
        return checks.choice("contrasts", value, _KINDS)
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


def _custom(contrasts: Mapping[str, Mapping[Any, float]], group: Factor) -> Contrasts:
    matrix = np.zeros((len(contrasts), len(group.labels)))
    for row, (name, weights) in zip(matrix, contrasts.items(), strict=True):
        row[design.positions(f"The contrast {quoted(name)}", weights, group)] = [*weights.values()]
    return make.weighted("custom", tuple(contrasts), matrix)

"""The options that `Anova` and `DirectionalTest` share, checked when the estimator is made."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from typing import Any, Self

from cbmframe import checks
from cbmframe.errors import FormulaError, OptionError, listed, quoted, suggestion
from cbmframe.formula.parser import Formula, parse_formula
from cbmframe.means.analysis import Assumptions
from cbmframe.means.policy import REGIONS, Policy
from cbmframe.tables.labels import label_text

_VARIANCES = ("auto", "welch", "conservative", "pooled", "split", "stein")
_SHARINGS = ("equal", "divergence", "none")


@dataclass(frozen=True, repr=False)
class Settings:
    """Checked options. Lists are kept as tuples, and mappings as dicts of their own."""

    formula: str | None = None
    _: KW_ONLY
    alpha: float = 0.05
    beta: float = 0.05
    min_effect: float | None = None
    omega0: float = 1.0
    priors: Sequence[float] | Mapping[str, float] = (1 / 3, 1 / 3, 1 / 3)
    rule: str = "joint"
    sigma: float | Mapping[Any, float] | None = None
    variance: str = "auto"
    split: float | Mapping[Any, int] = 0.5
    stein_tail: float = 0.05
    multiplicity: str | Sequence[float] | Mapping[Any, float] = "equal"
    order: Sequence[Any] | None = None
    as_published: bool = False
    restrictions: float | Mapping[str, float] | None = None
    risk: float | None = None
    losses: Sequence[float] = (1.0, 1.0)
    multipliers: Mapping[str, float] | None = None

    def __new__(cls, *args: Any, **options: Any) -> Self:
        for name in options:
            if name not in cls.__dataclass_fields__:
                valid = [field.name for field in fields(cls)]
                raise OptionError(
                    f"{cls.__name__} has no option {quoted(name)}. {suggestion(name, valid)}"
                )
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for name, value in self._checked().items():
            object.__setattr__(self, name, value)
        self._check_combination()

    def _checked(self) -> dict[str, Any]:
        """Each option in its plain form."""
        rule = checks.choice("rule", self.rule, REGIONS)
        return {
            "alpha": checks.probability("alpha", self.alpha),
            "beta": checks.probability("beta", self.beta),
            "min_effect": checks.optional(checks.positive, "min_effect", self.min_effect),
            "omega0": checks.positive("omega0", self.omega0),
            "priors": _priors(self.priors),
            "sigma": checks.optional(_sigma, "sigma", self.sigma),
            "variance": checks.choice("variance", self.variance, _VARIANCES),
            "split": _split(self.split),
            "stein_tail": _stein_tail(self.stein_tail),
            "multiplicity": _multiplicity(self.multiplicity),
            "order": checks.optional(_order, "order", self.order),
            "as_published": checks.flag("as_published", self.as_published),
            "restrictions": _restrictions(self.restrictions, rule),
            "risk": checks.optional(checks.probability, "risk", self.risk),
            "losses": checks.several(checks.scale, "losses", self.losses, "(K0, K1)", 2),
            "multipliers": _by_region(checks.positive, "multipliers", self.multipliers, rule),
        }

    def _check_combination(self) -> None:
        if len(self._replacements) > 1:
            raise OptionError(
                f"{' and '.join(self._replacements)} each set the regions. Give only one of them."
            )
        if self.sigma is not None and self.variance != "auto":
            raise OptionError(
                f'sigma gives a known SD, but variance="{self.variance}" estimates it. '
                "Leave one of them out."
            )
        if self.formula is not None:
            self._check_formula(self._parsed)

    def _check_formula(self, formula: Formula) -> None:
        if not formula.left:
            raise FormulaError(
                f"{quoted(formula.text)} has no outcome. Put one before '~', as in 'y ~ group'."
            )
        by_group = [name for name in ("sigma", "split") if isinstance(getattr(self, name), dict)]
        if not formula.right and (by_group or self.order is not None):
            raise OptionError(
                f"{[*by_group, 'order'][0]} names groups, but {quoted(formula.text)} has none."
            )
        if len(formula.right) > 1 and (by_group or self.variance not in ("auto", "pooled")):
            option = f"{by_group[0]} by group" if by_group else f'variance="{self.variance}"'
            raise OptionError(
                f"Adjusting for {quoted(formula.right[1].name)} fits one linear model with one "
                f"variance, so {option} cannot be used. Leave it out, or drop the extra terms."
            )

    @cached_property
    def _parsed(self) -> Formula:
        """The formula's terms."""
        if self.formula is None:
            raise FormulaError(f"This needs a formula, as in {type(self).__name__}('y ~ group').")
        return parse_formula(self.formula)

    @property
    def _replacements(self) -> list[str]:
        """The options given in place of alpha and beta."""
        names = ("restrictions", "risk", "multipliers")
        return [name for name in names if getattr(self, name) is not None]

    @cached_property
    def _policy(self) -> Policy:
        """The options that decide."""
        return Policy(**{field.name: getattr(self, field.name) for field in fields(Policy)})

    @cached_property
    def _assumptions(self) -> Assumptions:
        """The options that describe effects and variances."""
        variance = self.variance
        if self.sigma is not None:
            variance = "known"
        elif self.formula is not None and len(self._parsed.right) > 1:
            variance = "pooled"
        null = getattr(self, "null", 0.0)
        return Assumptions(self.min_effect, self.omega0, null, variance, self.stein_tail)

    def _changed_options(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        options = {field.name: field.default for field in fields(self) if field.kw_only}
        return {name: value for name in options if (value := getattr(self, name)) != options[name]}

    def _to_options(self) -> dict[str, Any]:
        """Every constructor argument, in types that JSON holds. Labels may become text."""
        return {field.name: _plain(getattr(self, field.name)) for field in fields(self)}

    def __repr__(self) -> str:
        arguments = [] if self.formula is None else [repr(self.formula)]
        arguments += [f"{name}={value!r}" for name, value in self._changed_options().items()]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __getstate__(self) -> dict[str, Any]:
        # Pickles hold the options alone, so that they outlive changes to what is derived from them.
        return {field.name: getattr(self, field.name) for field in fields(self)}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {label_text(key): _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value if value is None or type(value) in (str, bool, int, float) else label_text(value)


def _priors(value: Any) -> tuple[float, ...]:
    if hasattr(value, "items") and set(dict(value.items())) == set(REGIONS["joint"]):
        value = [value[hypothesis] for hypothesis in REGIONS["joint"]]
    priors = checks.several(checks.probability, "priors", value, "(lower, equal, higher)", 3)
    total = math.fsum(priors)
    if abs(total - 1) > 1e-5:
        raise OptionError(
            f"priors must sum to 1, but {listed(priors)} sum to {total:.6g}. "
            "They are the probabilities of lower, equal and higher."
        )
    return priors if abs(total - 1) < 1e-15 else tuple(prior / total for prior in priors)


def _sigma(name: str, value: Any) -> float | dict[Any, float]:
    sd = checks.scale
    return checks.mapping(sd, name, value) if hasattr(value, "items") else sd(name, value)


def _split(value: Any) -> float | dict[Any, int]:
    if hasattr(value, "items"):
        return checks.mapping(lambda name, size: checks.whole(name, size, 2), "split", value)
    if 0 < checks.number("split", value) < 1:
        return float(value)
    if value >= 2 and value == int(value):
        return int(value)
    raise OptionError(
        f"split must be a fraction between 0 and 1, or a count of at least 2, not {quoted(value)}."
    )


def _stein_tail(value: Any) -> float:
    if not 1e-12 <= checks.number("stein_tail", value) < 0.5:
        raise OptionError(f"stein_tail must lie between 0 and 0.5, not {quoted(value)}.")
    return float(value)


def _multiplicity(value: Any) -> str | tuple[float, ...] | dict[Any, float]:
    if isinstance(value, str):
        return checks.choice("multiplicity", value, _SHARINGS)
    if hasattr(value, "items") and type(getattr(value, "index", None)).__name__ != "RangeIndex":
        return checks.mapping(checks.positive, "multiplicity", value)
    meaning = f"{listed(_SHARINGS)}, or a weight for each comparison"
    return checks.several(checks.positive, "multiplicity", value, meaning)


def _order(name: str, value: Any) -> tuple[Any, ...]:
    order = checks.several(lambda _, label: label, name, value, "a list of the groups in order")
    seen: set[str] = set()
    for text in map(label_text, order):
        if text in seen:
            raise OptionError(f"order names {quoted(text)} twice. List each group once.")
        seen.add(text)
    if len(order) < 2:
        raise OptionError("order must list every group, so at least two.")
    return order


def _restrictions(value: Any, rule: str) -> dict[str, float] | None:
    if value is not None and not hasattr(value, "items"):
        value = dict.fromkeys(REGIONS[rule], checks.probability("restrictions", value))
    return _by_region(checks.probability, "restrictions", value, rule)


def _by_region(check: Any, name: str, value: Any, rule: str) -> dict[str, float] | None:
    if value is None:
        return None
    regions = REGIONS[rule]
    if not hasattr(value, "items"):
        raise OptionError(f"{name} must map each region to a number: {listed(regions)}.")
    given = checks.mapping(check, name, value)
    for region in given:
        if region not in regions:
            other = [each for each, names in REGIONS.items() if region in names]
            advice = f'It needs rule="{other[0]}".' if other else suggestion(region, regions)
            raise OptionError(
                f"{name} names {quoted(region)}, which is no region of the {rule} rule. {advice}"
            )
    if missing := [region for region in regions if region not in given]:
        raise OptionError(f"{name} needs a value for every region. Add {listed(missing)}.")
    return {region: given[region] for region in regions}

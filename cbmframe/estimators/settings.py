"""The options that `Anova` and `DirectionalTest` share, checked when the estimator is made."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Literal, get_args

from cbmframe import checks
from cbmframe.arrays import ByGroup
from cbmframe.comparisons.outcomes import ByOutcome, Margin, OutcomeOptions, by_outcome, margin
from cbmframe.comparisons.specification import ContrastChoice, Specification
from cbmframe.errors import FormulaError, OptionError, quoted
from cbmframe.estimators import plain_options as plain
from cbmframe.estimators.methods import (
    FITTERS,
    IN_MODELS,
    LAWS,
    MULTIPLICITIES,
    DistributionName,
    MultiplicityName,
    VarianceName,
    VarianceOptions,
    adjusts_levels,
)
from cbmframe.formula.crossing import column_named, comparing
from cbmframe.formula.parser import Formula, parse_formula
from cbmframe.formula.roles import Sampling
from cbmframe.formula.wide import lengthened
from cbmframe.guesses.outcomes import BY_RANKS
from cbmframe.means.estimates import ScaleName
from cbmframe.means.fitters.base import Fitter
from cbmframe.means.fitters.superiority import Superiority
from cbmframe.means.laws.base import Law, OwnTails
from cbmframe.means.multiplicity.shares import (
    WeightedShares,
    Weights,
)
from cbmframe.means.policy import REGIONS, Policy, RuleName, Side
from cbmframe.means.procedure import Procedure
from cbmframe.means.variances.pooled import KnownSd
from cbmframe.tables.labels import label_text

_OF_THE_PAPERS = (
    *("priors", "omega0", "as_published", "restrictions", "risk", "losses", "multipliers"),
    *("split", "stein_tail"),
)
_SIDES = {side: side for side in get_args(Side)} | {"greater": "higher", "less": "lower"}


@dataclass(frozen=True, repr=False)
class FormulaOptions(checks.NamedOptions):
    """A formula, and then options by keyword."""

    formula: str | None = None

    def _changed_options(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        options = {field.name: field.default for field in fields(self) if field.kw_only}
        return {name: value for name in options if (value := getattr(self, name)) != options[name]}

    def __repr__(self) -> str:
        arguments = [] if self.formula is None else [repr(self.formula)]
        arguments += [f"{name}={value!r}" for name, value in self._changed_options().items()]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __getstate__(self) -> dict[str, Any]:
        # Pickles hold the options alone, so that they outlive changes to what is derived from them.
        return {field.name: getattr(self, field.name) for field in fields(self)}


@dataclass(frozen=True, repr=False)
class Settings(FormulaOptions):
    """Checked options. Lists are kept as tuples, and mappings as dicts of their own."""

    _: KW_ONLY
    alpha: float = 0.05
    beta: float = 0.05
    min_effect: ByOutcome[Margin | None] = None
    omega0: float = 1.0
    priors: Sequence[float] | Mapping[str, float] = (1 / 3, 1 / 3, 1 / 3)
    rule: RuleName = "joint"
    sigma: ByGroup | None = None
    variance: VarianceName = "auto"
    split: ByGroup = 0.5
    stein_tail: float = 0.05
    multiplicity: MultiplicityName | Weights = "equal"
    order: Sequence[object] | Mapping[str, Sequence[object]] | None = None
    as_published: bool = False
    restrictions: float | Mapping[str, float] | None = None
    risk: float | None = None
    losses: Sequence[float] = (1.0, 1.0)
    multipliers: Mapping[str, float] | Literal["least-divergent"] | None = None
    null: ByOutcome[float] = 0.0
    control: object = None
    scale: ByOutcome[ScaleName] = "difference"
    distribution: ByOutcome[DistributionName] = "auto"
    success: object = None
    compare: str | Sequence[str] | None = None
    paired: str | None = None
    cluster: str | Sequence[str] | None = None
    weights: str | None = None
    counts: str | None = None
    alternative: Side | Literal["greater", "less"] = "two-sided"
    wide: bool = False

    def __post_init__(self) -> None:
        for name, value in self._checked().items():
            object.__setattr__(self, name, value)
        self._check_combination()
        specification_of(self)  # checks the hypotheses

    def _checked(self) -> dict[str, Any]:
        """Each option in its plain form."""
        rule = checks.choice("rule", self.rule, REGIONS)
        return {
            "alpha": checks.probability("alpha", self.alpha),
            "beta": checks.probability("beta", self.beta),
            "min_effect": by_outcome(margin, "min_effect", self.min_effect),
            "null": by_outcome(checks.number, "null", self.null),
            "scale": by_outcome(
                partial(checks.choice, valid=get_args(ScaleName)), "scale", self.scale
            ),
            "distribution": by_outcome(
                partial(checks.choice, valid=LAWS), "distribution", self.distribution
            ),
            "alternative": _SIDES[checks.choice("alternative", self.alternative, _SIDES)],
            "success": by_outcome(plain.label, "success", self.success),
            "omega0": checks.positive("omega0", self.omega0),
            "priors": plain.priors(self.priors),
            "sigma": checks.optional(plain.sigma, "sigma", self.sigma),
            "variance": checks.choice("variance", self.variance, FITTERS),
            "split": plain.split(self.split),
            "stein_tail": plain.stein_tail(self.stein_tail),
            "multiplicity": plain.multiplicity(self.multiplicity, MULTIPLICITIES),
            "order": checks.optional(plain.orders, "order", self.order),
            "control": by_outcome(lambda _, label: label, "control", self.control),
            "compare": checks.optional(plain.compare, "compare", self.compare),
            "wide": checks.flag("wide", self.wide),
            "paired": checks.optional(plain.column, "paired", self.paired),
            "cluster": checks.optional(plain.columns, "cluster", self.cluster),
            "weights": checks.optional(plain.column, "weights", self.weights),
            "counts": checks.optional(plain.column, "counts", self.counts),
            "as_published": checks.flag("as_published", self.as_published),
            "restrictions": plain.restrictions(self.restrictions, rule),
            "risk": checks.optional(checks.probability, "risk", self.risk),
            "losses": checks.several(checks.scale, "losses", self.losses, "(K0, K1)", 2),
            "multipliers": plain.multipliers(self.multipliers, rule),
        }

    def _check_combination(self) -> None:
        if self.rule == "worst-case":
            given = [name for name in self._changed_options() if name in _OF_THE_PAPERS]
            given += [f'variance="{self.variance}"'] * (self.variance not in IN_MODELS)
            if given:
                raise OptionError(
                    f'{given[0]} belongs to the papers\' rules, and rule="worst-case" has no use '
                    "for it. Leave one of them out."
                )
        if len(self._replacements) > 1 + isinstance(self.multipliers, str):
            raise OptionError(
                f"{' and '.join(self._replacements)} each set the regions. Give only one of them."
            )
        if self._replacements and self.alternative != "two-sided":
            raise OptionError(
                f"alternative gives all of alpha to one direction, but {self._replacements[0]} "
                "sets the regions without alpha. Leave one of them out."
            )
        fixed = [*self._replacements, *["as_published"] * self.as_published]
        if fixed and adjusts_levels(self.multiplicity):
            raise OptionError(
                f'multiplicity="{self.multiplicity}" moves the regions, which {fixed[0]} takes '
                "from the papers. Leave one of them out."
            )
        if self.sigma is not None and self.variance != "auto":
            raise OptionError(
                f'sigma gives a known SD, but variance="{self.variance}" estimates it. '
                "Leave one of them out."
            )
        if isinstance(self.scale, dict) and "superiority" in self.scale.values():
            raise OptionError(
                'scale="superiority" is for all the outcomes or for none. Fit the others apart.'
            )
        if self.scale == "superiority":
            self._check_ranks()
        if self._parsed is not None:
            self._check_formula(self._parsed)

    def _check_ranks(self) -> None:
        changed, formula = self._changed_options(), self._parsed
        for name in ("sigma", "variance", "distribution", "weights"):
            if name in changed:
                raise OptionError(f'scale="superiority" uses ranks alone, so leave {name} out.')
        if self._sampling.units is not None:
            raise OptionError(
                'scale="superiority" needs independent rows or pairs. Give one value for each '
                "cluster, or compare two conditions by DirectionalTest with paired=."
            )
        if formula is not None and len(formula.right) > 1:
            raise OptionError(
                'scale="superiority" compares the groups of one column, and adjusts for nothing. '
                "Write 'y ~ group | other' to compare them at each level of another, or give "
                "Model a fitted ordinal regression."
            )
        if formula is not None and any(term.quotient for term in formula.left):
            raise OptionError("A ratio of sums has no ranks. Write I(a / b) for each row's own.")

    def _check_formula(self, formula: Formula) -> None:
        if not formula.left:
            raise FormulaError(
                f"{quoted(formula.text)} has no outcome. Put one before '~', as in 'y ~ group'."
            )
        if self.scale == "standardized" and any(term.quotient for term in formula.left):
            raise OptionError(
                'A ratio of sums has no SD of its own, so scale="standardized" cannot be used. '
                'Use scale="ratio", or write I(a / b) for the mean of the rows\' ratios.'
            )
        by_group = self._options_by_group(formula)
        if not formula.right and self.control is not None:
            by_group.append("control")
        if not formula.right and (by_group or self.order is not None):
            raise OptionError(
                f"{[*by_group, 'order'][0]} names groups, but {quoted(formula.text)} has none."
            )
        if formula.compared and formula.right[0] not in formula.compared:
            for name, value in self._plain_choices().items():
                raise OptionError(
                    f"Only interactions are compared, so {name} must say which column it is "
                    f"for, as in {name}={ {formula.compared[0].parts[0].name: value}!r}."
                )
        self._check_model(formula, by_group)

    def _check_model(self, formula: Formula, by_group: list[str]) -> None:
        """Refuse the ways to a variance that the design rules out."""
        sampling, variance = self._sampling, f'variance="{self.variance}"'
        pools = self.variance in ("pooled", "moderated") or self.sigma is not None
        if pools and not sampling.allows_pooling:
            design = "cluster" if sampling.cluster else "weights"
            raise OptionError(
                f"{variance if self.sigma is None else 'sigma'} is for independent rows that count "
                f"alike, so it cannot be combined with {design}. Leave it out."
            )
        if sampling.counts is not None and self.variance == "split":
            raise OptionError(f"{variance} needs the rows in their order, so leave counts out.")
        if by_group or self.variance not in IN_MODELS:
            option = f"{by_group[0]} by group" if by_group else variance
            if sampling.needs_model:
                raise OptionError(
                    f"{option} cannot be combined with {sampling.options[0]}. Leave it out."
                )
            if _adjusts(self):
                raise OptionError(
                    f"Adjusting for {quoted(formula.right[1].name)} fits one linear model, so "
                    f"{option} cannot be used. Leave it out, or drop the extra terms."
                )

    @cached_property
    def _sampling(self) -> Sampling:
        given = (self.cluster,) if isinstance(self.cluster, str) else tuple(self.cluster or ())
        written = () if self._parsed is None else self._parsed.cluster
        if given and written and set(given) != set(written):
            raise OptionError("cluster and the formula name different clusters. Leave one out.")
        subject = self.paired if self._pair_column() is None else None
        names = (
            None if name is None else str(name) for name in (subject, self.weights, self.counts)
        )
        return Sampling(given or written, *names)

    def _options_by_group(self, formula: Formula) -> list[str]:
        """The mappings that can only be by group."""
        outcomes = {term.name for term in formula.left}
        names = [name for name in ("sigma", "split") if isinstance(getattr(self, name), dict)]
        if isinstance(self.sigma, dict) and (outcomes == {"."} or outcomes & self.sigma.keys()):
            names.remove("sigma")
        return names

    def _law(self, name: DistributionName) -> Law:
        """A known SD and the papers' variants imply normal outcomes."""
        if self.scale == "superiority":
            return OwnTails()
        published = self.as_published or self.multipliers or self.variance in ("split", "stein")
        if self.sigma is None and not published:
            return LAWS[name]
        if name not in ("auto", "normal"):
            raise OptionError(
                f'distribution="{name}" cannot be combined with sigma, as_published, multipliers '
                "or the papers' variances, which assume normal outcomes. Leave one of them out."
            )
        return LAWS["normal"]

    @cached_property
    def _parsed(self) -> Formula | None:
        if self.formula is None:
            return None
        formula = self._read(self.formula)
        if self.wide:
            columns = [self.paired, self.cluster, self.weights, self.counts]
            formula = lengthened(formula, _named_in(columns))
        named = _named_in([self.order, self.control, _weighted(getattr(self, "contrasts", None))])
        may_swap = formula.may_swap and self.success is None and self.scale != "superiority"
        formula = replace(formula, known=tuple(named), may_swap=may_swap)
        levels: dict[str, Any] = self._outcome_orders(formula)
        for name in ("control", "contrasts", "order"):
            for column, value in self._by_column(formula, name).items():
                levels[column] = value if name == "order" else None
        compare = [self.compare] if isinstance(self.compare, str) else self.compare or ()
        return comparing(formula, compare, levels)

    def _read(self, text: str) -> Formula:
        return parse_formula(text)

    def _outcome_orders(self, formula: Formula) -> dict[str, Any]:
        """The labels of outcomes, from the lowest up."""
        if not isinstance(self.order, dict):
            return {}
        names = {term.name for term in formula.left}
        found = {str(name): labels for name, labels in self.order.items() if str(name) in names}
        if found and self.scale != "superiority":
            name = next(iter(found))
            raise OptionError(f"order names the outcome {quoted(name)}. {BY_RANKS.format(name)}")
        return found

    def _fitter(self) -> Fitter:
        if self.scale == "superiority":
            return Superiority()
        if self.sigma is not None:
            return KnownSd(self.sigma)
        given = self.multiplicity, self.alternative, self.split, self.stein_tail
        return FITTERS[self.variance](VarianceOptions(_adjusts(self), *given))

    def _is_by_column(self, name: str) -> bool:
        return isinstance(getattr(self, name, None), dict)

    def _by_column(self, formula: Formula, name: str) -> dict[str, Any]:
        """The value of order, control or contrasts for each column that it names."""
        given = getattr(self, name) if self._is_by_column(name) else {}
        outcomes = self._outcome_orders(formula) if name == "order" else {}
        return {column_named(formula, name, k): v for k, v in given.items() if k not in outcomes}

    def _plain_choices(self) -> dict[str, Any]:
        """The options that list labels, but name no column. They are for the first factor."""
        given = {name: getattr(self, name, None) for name in ("order", "control", "contrasts")}
        if isinstance(given["contrasts"], str):
            del given["contrasts"]
        if self.order is None and self._parsed is not None and len(self._parsed.stacked) > 1:
            given["order"] = tuple(term.name for term in self._parsed.stacked)
        return {
            name: value
            for name, value in given.items()
            if value is not None and not self._is_by_column(name)
        }

    def _by_factor(self) -> dict[str, dict[str, Any]]:
        """The order, control and contrasts that were given for each column on the right."""
        if (formula := self._parsed) is None or not formula.right:
            return {}
        found: dict[str, Any] = {part.name: {} for term in formula.right for part in term.parts}
        found[formula.right[0].name] = self._plain_choices()
        for name in ("order", "control", "contrasts"):
            for column, value in self._by_column(formula, name).items():
                found[column][name] = value
        return found

    @property
    def _replacements(self) -> list[str]:
        """The options given in place of alpha and beta."""
        names = ("restrictions", "risk", "multipliers")
        return [name for name in names if getattr(self, name) is not None]

    def _policy(self) -> Policy:
        names = {field.name for field in fields(Policy)} - {"least_divergent"}
        options = {name: getattr(self, name) for name in names}
        if isinstance(self.multipliers, str):
            unsolved = dict.fromkeys(REGIONS[self.rule], math.nan)
            options |= {"multipliers": unsolved, "least_divergent": True}
        return Policy(**options)

    def _contrast_choice(self, given: Mapping[str, Any]) -> ContrastChoice:
        return ContrastChoice(given.get("control"))

    def _pair_column(self) -> str | None:
        return None

    @cached_property
    def _specification(self) -> Specification:
        """The one place where the options' words become objects."""
        how, given = self.multiplicity, self.distribution
        laws: ByOutcome[Law] = (
            {outcome: self._law(name) for outcome, name in given.items()}
            if isinstance(given, Mapping)
            else self._law(given)
        )
        omega0 = 0.0 if self.rule == "worst-case" else self.omega0  # 0 is no half-normal effect
        outcomes = OutcomeOptions(
            self.null, self.min_effect, self.scale, omega0, laws, self._law("auto")
        )
        hypotheses, law = outcomes.common(self._parsed)
        procedure = Procedure(
            hypotheses,
            self._policy(),
            self._fitter(),
            law,
            MULTIPLICITIES[how] if isinstance(how, str) else WeightedShares(how),
        )
        factors = self._by_factor()
        first = next(iter(factors.values()), self._plain_choices())
        return Specification(
            type(self).__name__,
            self._parsed,
            first.get("order"),
            self._pair_column(),
            self._contrast_choice(first),
            outcomes,
            procedure,
            self._idle_options(),
            self.__getstate__(),
            {name: self._contrast_choice(given) for name, given in factors.items()},
            tuple(name for name, given in factors.items() if given.keys() - {"order"}),
            self._sampling,
            IN_MODELS.get(self.variance),
        )

    def _idle_options(self) -> dict[str, str]:
        """Why each option that others make pointless has no effect."""
        replaced = self.restrictions is not None or self.risk is not None
        idle = {
            "alpha": replaced and "restrictions or risk take its place",
            "beta": replaced and "restrictions or risk take its place",
            "omega0": self.min_effect is not None
            and not isinstance(self.min_effect, dict)
            and "min_effect replaces the half-normal effect",
            "multiplicity": (self.rule, self.multiplicity) == ("worst-case", "divergence")
            and self.min_effect is None
            and "this rule has no divergences without min_effect",
            "split": self.variance != "split" and 'it needs variance="split"',
            "variance": self.distribution in ("binomial", "poisson")
            and self._parsed is not None
            and len(self._parsed.right) < 2
            and not (self._parsed.cluster or self.cluster or self.weights)
            and self.paired is None
            and "the variance follows from the rate",
            "stein_tail": self.variance != "stein" and 'it needs variance="stein"',
        }
        changed = self._changed_options()
        return {name: reason for name, reason in idle.items() if reason and name in changed}


def specification_of(settings: Settings) -> Specification:
    """What an estimator's options say."""
    return settings._specification


def _named_in(value: Any) -> list[str]:
    """The labels or columns in options, however they are listed."""
    if isinstance(value, dict | list | tuple):
        items = value.values() if isinstance(value, dict) else value
        return [name for item in items for name in _named_in(item)]
    return [] if value is None else [label_text(value)]


def _weighted(contrasts: Any) -> list[Any]:
    """The groups that named contrasts give weights to."""
    items = contrasts.items() if isinstance(contrasts, dict) else ()
    return [key if isinstance(each, float) else _weighted(each) for key, each in items]


def _adjusts(settings: Settings) -> bool:
    formula = settings._parsed
    return formula is not None and len(formula.right) > 1 and not formula.is_factorial

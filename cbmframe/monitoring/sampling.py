"""An estimator with its sampling options, and the design that they give once labels are known."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from cbmframe import checks
from cbmframe.arrays import ByGroup, Ints
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.specification import Specification, idle_notes
from cbmframe.errors import DataError, FormulaError, OptionError, counted, listed, quoted
from cbmframe.formula.terms import Combination, Term, apart
from cbmframe.kernels.sequential.columns import BINOMIAL, NORMAL, SKEWED, SKEWED_IF_SEEN
from cbmframe.kernels.sequential.looks import STEPS_TO_SEE_SKEW
from cbmframe.limits import MAX_STUDY_SIZE, check_cells
from cbmframe.means.estimates import Hypotheses
from cbmframe.means.fitters.base import Fitter
from cbmframe.means.laws.base import Law
from cbmframe.means.laws.discrete import Counted, Detected
from cbmframe.means.laws.skewed import GuardedNormal, Skewed
from cbmframe.means.multiplicity.shares import WeightedShares, Weights
from cbmframe.means.sequential.design import LAW_CODES, StudyDesign
from cbmframe.means.sequential.walk import LookTiming
from cbmframe.means.variances.base import OWN_VARIANCE
from cbmframe.means.variances.pooled import KnownSd
from cbmframe.means.variances.published import SplitSample, Stein
from cbmframe.means.variances.welch import GuardedWelch
from cbmframe.notes import Note
from cbmframe.support import require
from cbmframe.tables.factors import by_group
from cbmframe.tables.labels import Factor, find_labels, is_missing, label_array, label_text, objects

StopName: TypeAlias = Literal["each", "all"]

MOST_COMPARISONS = 2_000_000  # conventional, for memory
# Derived: fourth powers of the data must neither overflow nor vanish.
LARGEST_VALUE = 1e60
_FEW_LOOKS = 20  # conventional, and for advice alone


@dataclass(frozen=True, eq=False)
class SamplingPlan:
    """Checked options. `streams` holds the labels after "|", or how many there may be.

    `always_matched` is the rule of a monitor that was begun in format 1 or 2.
    """

    specification: Specification
    max_n: int | None
    every: int | dict[Any, int]
    stop: StopName
    streams: int | tuple[object, ...] | None
    min_n: int | None
    early_claims: bool
    always_matched: bool

    @property
    def paired(self) -> str | None:
        return self.specification.paired

    @property
    def is_anova(self) -> bool:
        return self.specification.contrasts.is_anova

    @property
    def reserved(self) -> int | None:
        return self.streams if isinstance(self.streams, int) else None

    @property
    def fitter(self) -> Fitter:
        return self.specification.procedure.fitter

    @property
    def variance_option(self) -> str:
        """As the user wrote it, for messages."""
        return f'variance="{self.specification.options["variance"]}"'

    @property
    def has_pilot(self) -> bool:
        return isinstance(self.fitter, SplitSample | Stein)

    @property
    def split(self) -> ByGroup:
        return self.specification.options["split"]

    @property
    def sigma(self) -> ByGroup | None:
        known = isinstance(self.fitter, KnownSd)
        return self.specification.options["sigma"] if known else None

    @property
    def weights(self) -> Weights | None:
        weighted = isinstance(self.specification.procedure.multiplicity, WeightedShares)
        return self.specification.options["multiplicity"] if weighted else None

    @property
    def idle(self) -> tuple[Note, ...]:
        """Notes on the options that a monitor does not use, or that suit planned looks."""
        idle = dict(self.specification.idle)
        if self.has_pilot:
            idle.pop("split", None)
        elif not isinstance(self.fitter, GuardedWelch | KnownSd):
            idle[self.variance_option] = OWN_VARIANCE
        if self.early_claims and self.specification.options["min_effect"] is None:
            idle["early_claims"] = "without min_effect, a large effect already stops the study"
        return (*idle_notes(idle), *self._on_few_looks())

    def _on_few_looks(self) -> Iterator[Note]:
        every = max(self.every.values()) if isinstance(self.every, dict) else self.every
        looks = 1 - ((self.min_n or every) - (self.max_n or 0)) // every
        is_few = self.max_n is not None and self.max_n > _FEW_LOOKS >= looks
        if is_few and _planned_looks(self.specification):
            yield Note(
                "advice",
                f"With only {counted(looks, 'look')}, planned looks decide sooner and more often. "
                "See interim().",
            )

    @property
    def _sigma_is_by_outcome(self) -> bool:
        """Whether its keys are outcomes. Under "." only declared groups can say otherwise."""
        if not isinstance(self.sigma, Mapping):
            return False
        keys, order = set(map(label_text, self.sigma)), self.specification.order or ()
        named = {
            name for term in self.specification.formula.left for name in (term.name, *term.columns)
        }
        return not keys <= set(map(label_text, order)) and bool("." in named or keys & named)

    @property
    def names_outcomes(self) -> bool:
        """Whether some option is given by outcome."""
        return self.specification.outcomes.differ or self._sigma_is_by_outcome

    def group_mappings(self) -> dict[str, Mapping[Any, Any]]:
        """The options that give a value for every group, and so name them all."""
        split = self.split if self.has_pilot else None
        sigma = None if self._sigma_is_by_outcome else self.sigma
        options = {"sigma": sigma, "every": self.every, "split": split}
        return {name: value for name, value in options.items() if isinstance(value, Mapping)}

    def named_groups(self) -> list[Any]:
        """The groups that options mention."""
        named = [label for mapping in self.group_mappings().values() for label in mapping]
        named += self.specification.contrasts.named_groups()
        return list({label_text(label): label for label in named}.values())

    def awaited_groups(self, group: Factor) -> str | None:
        """What must still arrive before undeclared groups can be compared, if anything."""
        for name, mapping in self.group_mappings().items():
            if len(set(find_labels(group.labels, list(mapping))) - {-1}) < len(group.labels):
                raise OptionError(
                    f"{name} gives values for {listed(map(label_text, mapping))}, but the groups "
                    f"of {quoted(group.name)} include {listed(map(label_text, group.labels))}. "
                    "It needs a value for every group."
                )
        named = self.named_groups()
        places = find_labels(group.labels, named)
        if missing := [label for label, place in zip(named, places, strict=True) if place < 0]:
            labels = listed(map(label_text, missing))
            return f"rows where {group.name} is {labels}, as named in the options"
        return f"rows of two groups of {group.name}" if len(group.labels) < 2 else None

    def awaited_weights(self, layout: Layout) -> str | None:
        """Weights for more comparisons than there are show that labels are still to come."""
        if (weights := self.weights) is None:
            return None
        there = max(layout.shape) if isinstance(weights, Mapping) else layout.size
        if len(weights) <= there:
            return None
        return f"more labels, since multiplicity has {len(weights):,} weights"

    def design(self, layout: Layout) -> StudyDesign:
        group = layout.group
        _check_size(layout.size)
        check_cells(layout.analyses * (len(group.labels) if group else 1), "Use fewer groups.")
        procedure = self.specification.procedure_for(layout)
        block, stride = by_group("every", self.every, group).astype(np.int64), 1
        if (block == block[0]).all():
            block, stride = np.ones_like(block), int(block[0])
        pilot = self._pilot(group) if self.has_pilot else np.zeros_like(block)
        sigma = None
        if isinstance(procedure.fitter, KnownSd):
            sigma = np.atleast_2d(np.asarray(procedure.fitter.sigma)) * np.ones(len(block))
        laws = self._laws(layout)
        _check_hypotheses(self, procedure.hypotheses, laws)
        return StudyDesign(
            procedure.hypotheses,
            procedure.policy,
            layout.contrasts,
            procedure.multiplicity.shares(layout.size),
            self._timing(block, pilot, stride, laws),
            block,
            pilot,
            together=self.stop == "all" and layout.size > 1,
            paired=self.paired is not None,
            sigma=sigma,
            stein=procedure.fitter if isinstance(procedure.fitter, Stein) else None,
            laws=laws,
            totals=self.totals,
            early_claims=self.early_claims,
            always_matched=self.always_matched,
        )

    @property
    def totals(self) -> bool:
        """Whether the outcomes are written as events / trials."""
        return any(term.quotient for term in self.specification.formula.left)

    @property
    def success(self) -> object:
        return self.specification.request.success

    def laws_of(self, outcomes: Sequence[str]) -> list[Law]:
        """The law that the options give each outcome."""
        return self.specification.outcomes.laws_of(objects(outcomes), self.specification.formula)

    def _laws(self, layout: Layout) -> Ints:
        """How the kernels treat each analysis, or all of them."""
        given = self.laws_of(list(layout.outcomes))
        if self.totals and not all(isinstance(law, Counted) for law in given):
            raise _no_ratio_of_sums()
        laws = np.array(list(map(self._treatment, given)))
        return laws[:1] if (laws == laws[0]).all() else np.tile(laws, layout.shape[0])

    def _treatment(self, law: Law) -> int:
        # The likelihood of counts takes their groups to be independent, which pairs are not.
        if isinstance(law, Counted) and self.paired is None:
            return LAW_CODES[law.name]
        if isinstance(law, Skewed):
            return SKEWED
        return SKEWED_IF_SEEN if isinstance(law, GuardedNormal | Detected | Counted) else NORMAL

    def _pilot(self, group: Factor | None) -> Ints:
        split = self.split
        if isinstance(split, float):
            split = int(split * (self.max_n or 0) + 1e-9)
        return np.minimum(by_group("split", split, group), MAX_STUDY_SIZE).astype(np.int64)

    def _timing(self, block: Ints, pilot: Ints, stride: int, laws: Ints) -> LookTiming:
        first = stride
        if self.min_n is not None:
            first = max(int(-((pilot - self.min_n) // block).min()), 1)
        if self.max_n is None:
            return LookTiming(first, stride)
        last = int(((self.max_n - pilot) // block).min())
        if last < first:
            needed = int((pilot + block * first).max())
            pilots = ", with the pilot that split sets aside" if pilot.any() else ""
            raise OptionError(
                f"max_n is {self.max_n:,}, but the first look needs {needed:,} observations in a "
                f"group{pilots}. Raise max_n, or lower {'min_n' if self.min_n else 'every'}."
            )
        if last < STEPS_TO_SEE_SKEW and (laws == SKEWED).any():
            raise OptionError(
                f'distribution="skewed" needs {STEPS_TO_SEE_SKEW} differences to measure skew, and '
                f"max_n leaves room for {last}. Raise max_n, or use fit() once the rows are in."
            )
        if last == 1 and self.sigma is None and not self.has_pilot and laws.min() < BINOMIAL:
            raise OptionError(
                "max_n leaves room for one difference, and a variance needs two. Raise max_n, or "
                "give sigma."
            )
        return LookTiming(first, stride, last)


def checked_plan(
    specification: Specification,
    max_n: object,
    every: object,
    stop: object,
    streams: object,
    min_n: object,
    early_claims: object,
    always_matched: object = False,
) -> SamplingPlan:
    """Refuse what no monitor can do, before any data arrive."""
    plan = SamplingPlan(
        specification,
        checks.optional(_count, "max_n", max_n),
        checks.mapping(_count, "every", every)
        if hasattr(every, "items")
        else _count("every", every),
        checks.choice("stop", stop, get_args(StopName)),
        checks.optional(partial(_streams, specification.formula.by), "streams", streams),
        checks.optional(_count, "min_n", min_n),
        checks.flag("early_claims", early_claims),
        checks.flag("always_matched", always_matched),
    )
    try:
        _check_specification(plan)
    except (FormulaError, OptionError) as error:
        if not (advice := _planned_looks(specification)):
            raise
        raise type(error)(f"{error} {advice}") from None
    _check_sampling(plan)
    return plan


def _count(name: str, value: object) -> int:
    return checks.whole(name, value, 1, MAX_STUDY_SIZE)


def _streams(by: Term | None, name: str, value: object) -> int | tuple[object, ...]:
    if isinstance(value, Real):
        _check_size(checks.whole(name, value))
        return checks.whole(name, value)
    meaning = "a list of the labels after '|', or how many there may be"
    labels = checks.several(lambda _, label: label, name, value, meaning)
    if by is not None and by.interaction_of:
        labels = tuple(_combination(by, label) for label in labels)
    seen: set[str] = set()
    for label in labels:
        if any(is_missing(part) or not label_text(part).strip() for part in apart(label)):
            raise OptionError("streams holds a missing label. Remove it.")
        if (text := label_text(label).strip()) in seen:
            raise OptionError(f"streams names {quoted(text)} twice. List each label once.")
        seen.add(text)
    return labels


def _combination(by: Term, label: object) -> Combination:
    parts = label if isinstance(label, tuple | list) else apart(label)
    if len(parts) != len(by.parts):
        raise OptionError(
            f"Each of streams needs a label for each of {listed(apart(by.name))}, as in "
            f'[["north", "web"], ["north", "app"]], and {quoted(label)} has {len(parts)}.'
        )
    if any(map(is_missing, parts)):
        raise OptionError("streams holds a missing label. Remove it.")
    return Combination.of([label_array([part])[0] for part in parts], label_text)


def _check_size(comparisons: int) -> None:
    if comparisons > MOST_COMPARISONS:
        raise DataError(
            f"This makes {comparisons:,} comparisons, and a monitor's limit is "
            f"{MOST_COMPARISONS:,}. Use fewer groups, outcomes or '|' labels."
        )


def _check_specification(plan: SamplingPlan) -> None:
    specification = plan.specification
    formula = specification.formula
    if formula.is_factorial or any(term.interaction_of for term in formula.right):
        raise FormulaError(
            "A monitor compares the groups of one column. Put the other factor after '|', as in "
            "'y ~ a | b', or join the factors into one column and name its contrasts."
        )
    if len(right := formula.right) > 1:
        raise FormulaError(
            f"A monitor cannot adjust for {quoted(right[1].name)}: refitting the adjustment at "
            "each look would void the bounds. Drop the extra terms, or monitor an outcome that is "
            "already adjusted, as in 'I(after - before) ~ group'."
        )
    require("monitor", specification.supports)
    if plan.totals and (plan.paired or not all(t.quotient for t in specification.formula.left)):
        raise _no_ratio_of_sums()


def _no_ratio_of_sums() -> OptionError:
    return OptionError(
        "A monitor takes 'a / b' as totals of events, with distribution=\"binomial\" or "
        '"poisson", without pairs, and with every outcome written so. For the mean of each '
        "row's own ratio write I(a / b), or for a ratio of sums use fit() or interim()."
    )


def _check_hypotheses(plan: SamplingPlan, hypotheses: Hypotheses, laws: Ints) -> None:
    is_quotient = hypotheses.is_ratio_of_means.any()
    if is_quotient and plan.sigma is not None:
        raise OptionError(
            "A monitor estimates the variances behind a ratio. Leave sigma out, or monitor the "
            "outcome's logarithm, as in 'log(y) ~ group', with the SD of that."
        )
    policy = plan.specification.procedure.policy
    if (is_quotient or laws.max() >= BINOMIAL) and not policy.in_alpha_and_beta:
        raise OptionError(
            "A monitor takes restrictions and risk only for differences of measurements. For "
            "ratios and counts, give alpha and beta."
        )
    if laws.max() >= BINOMIAL and not plan.specification.formula.right:
        null, law = np.broadcast_arrays(hypotheses.null, laws)
        if ((law >= BINOMIAL) & (null <= 0) | (law == BINOMIAL) & (null >= 1)).any():
            raise OptionError(
                "One rate needs a rate to be tested against, as in null=0.1. It must be above 0, "
                "and for a binomial outcome below 1."
            )
    sigma = plan.sigma
    scales: dict[str, Any] = {
        "min_effect": np.nan_to_num(
            [*np.ravel(hypotheses.below), *np.ravel(hypotheses.above)], nan=1.0
        ),
        "omega0": hypotheses.omega0,
        "sigma": [*sigma.values()] if isinstance(sigma, Mapping) else sigma or 1.0,
        "null": np.maximum(np.abs(hypotheses.null), 1.0),
    }
    for name, values in scales.items():
        if not 1 / LARGEST_VALUE <= np.min(values) <= np.max(values) <= LARGEST_VALUE:
            raise OptionError(f"{name} is too extreme for a monitor. Rescale it, and the data.")


def _check_sampling(plan: SamplingPlan) -> None:
    formula, split = plan.specification.formula, plan.split
    if plan.streams is not None and formula.by is None:
        raise OptionError(
            f"streams lists the labels after '|', but {quoted(formula.text)} has no '|'."
        )
    if plan.early_claims and not plan.specification.procedure.policy.in_alpha_and_beta:
        raise OptionError(
            "early_claims spends a tenth of alpha, so it needs alpha and beta in place of "
            "restrictions, risk or multipliers."
        )
    if plan.reserved and plan.weights is not None:
        raise OptionError(
            "Weights in multiplicity need to know the whole family. List the labels in streams=, "
            "instead of their number."
        )
    if isinstance(plan.every, dict) and (plan.paired is not None or not formula.right):
        which = "one mean has no groups" if plan.paired is None else "pairs come two by two"
        raise OptionError(f"every cannot differ by group here, because {which}. Give one number.")
    if plan.has_pilot and isinstance(split, float) and split * (plan.max_n or 0) + 1e-9 < 2:
        raise OptionError(
            f"{plan.variance_option} estimates the variance from the first "
            "observations of each group, and needs at least 2. Give their number, as in split=20, "
            "or a max_n for split to be a fraction of."
        )


def _planned_looks(specification: Specification) -> str:
    """The advice to use them, or nothing if they refuse this analysis too."""
    from cbmframe.monitoring.interim.plan import PLANNED_LOOKS, interim_obstacle  # loads scipy

    return "" if interim_obstacle(specification) else PLANNED_LOOKS

"""An estimator with its sampling options, and the design that they give once labels are known."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from cbmframe import checks
from cbmframe.arrays import ByGroup, Ints
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.specification import Specification, idle_notes
from cbmframe.errors import DataError, FormulaError, OptionError, listed, quoted
from cbmframe.limits import check_cells
from cbmframe.means.estimation.base import Estimation
from cbmframe.means.estimation.pooled import KnownSd
from cbmframe.means.estimation.published import SplitSample, Stein
from cbmframe.means.estimation.welch import GuardedWelch
from cbmframe.means.multiplicity.shares import WeightedShares, Weights
from cbmframe.means.sequential.design import StudyDesign
from cbmframe.means.sequential.walk import LookTiming
from cbmframe.notes import Note
from cbmframe.tables.by_group import by_group
from cbmframe.tables.labels import Factor, find_labels, is_missing, label_text

StopName: TypeAlias = Literal["each", "all"]

MOST_COMPARISONS = 2_000_000
# Fourth powers of the data must neither overflow nor vanish.
LARGEST_VALUE = 1e60
_LARGEST_COUNT = 10**15


@dataclass(frozen=True, eq=False)
class SamplingPlan:
    """Checked options. `streams` holds the labels after "|", or how many there may be."""

    specification: Specification
    max_n: int | None
    every: int | dict[Any, int]
    stop: StopName
    streams: int | tuple[object, ...] | None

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
    def estimation(self) -> Estimation:
        return self.specification.procedure.estimation

    @property
    def variance_option(self) -> str:
        """As the user wrote it, for messages."""
        return f'variance="{self.specification.options["variance"]}"'

    @property
    def has_pilot(self) -> bool:
        return isinstance(self.estimation, SplitSample | Stein)

    @property
    def split(self) -> ByGroup:
        return self.specification.options["split"]

    @property
    def sigma(self) -> ByGroup | None:
        known = isinstance(self.estimation, KnownSd)
        return self.specification.options["sigma"] if known else None

    @property
    def weights(self) -> Weights | None:
        weighted = isinstance(self.specification.procedure.multiplicity, WeightedShares)
        return self.specification.options["multiplicity"] if weighted else None

    @property
    def idle(self) -> tuple[Note, ...]:
        """Notes on the options that a monitor does not use."""
        idle = dict(self.specification.idle)
        if self.has_pilot:
            idle.pop("split", None)
        elif not isinstance(self.estimation, GuardedWelch | KnownSd):
            idle[self.variance_option] = (
                "a monitor uses the variance of the differences themselves, which suits any group "
                "variances"
            )
        return idle_notes(idle)

    def group_mappings(self) -> dict[str, Mapping[Any, Any]]:
        """The options that give a value for every group, and so name them all."""
        split = self.split if self.has_pilot else None
        options = {"sigma": self.sigma, "every": self.every, "split": split}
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
        sigma = None if self.sigma is None else by_group("sigma", self.sigma, group)
        return StudyDesign(
            procedure.hypotheses,
            procedure.policy,
            layout.contrasts,
            procedure.multiplicity.shares(layout.size),
            LookTiming(stride, self._last_step(block, pilot, stride)),
            block,
            pilot,
            together=self.stop == "all" and layout.size > 1,
            paired=self.paired is not None,
            sigma=sigma,
            stein=procedure.estimation if isinstance(procedure.estimation, Stein) else None,
        )

    def _pilot(self, group: Factor | None) -> Ints:
        split = self.split
        if isinstance(split, float):
            split = int(split * (self.max_n or 0) + 1e-9)
        return np.minimum(by_group("split", split, group), _LARGEST_COUNT).astype(np.int64)

    def _last_step(self, block: Ints, pilot: Ints, stride: int) -> int | None:
        if self.max_n is None:
            return None
        last = int(((self.max_n - pilot) // block).min())
        if last < stride:
            needed = int((pilot + block * stride).max())
            pilots = ", with the pilot that split sets aside" if pilot.any() else ""
            raise OptionError(
                f"max_n is {self.max_n:,}, but the first look needs {needed:,} observations in a "
                f"group{pilots}. Raise max_n, or lower every."
            )
        if last == 1 and self.sigma is None and not self.has_pilot:
            raise OptionError(
                "max_n leaves room for one difference, and a variance needs two. Raise max_n, or "
                "give sigma."
            )
        return last


def checked_plan(
    specification: Specification, max_n: object, every: object, stop: object, streams: object
) -> SamplingPlan:
    """Refuse what no monitor can do, before any data arrive."""
    plan = SamplingPlan(
        specification,
        checks.optional(_count, "max_n", max_n),
        checks.mapping(_count, "every", every)
        if hasattr(every, "items")
        else _count("every", every),
        checks.choice("stop", stop, get_args(StopName)),
        checks.optional(_streams, "streams", streams),
    )
    _check_specification(plan)
    _check_sampling(plan)
    return plan


def _count(name: str, value: object) -> int:
    if (count := checks.whole(name, value)) > _LARGEST_COUNT:
        raise OptionError(f"{name} is {quoted(value)}, which no study will reach. Lower it.")
    return count


def _streams(name: str, value: object) -> int | tuple[object, ...]:
    if isinstance(value, Real):
        _check_size(checks.whole(name, value))
        return checks.whole(name, value)
    meaning = "a list of the labels after '|', or how many there may be"
    labels = checks.several(lambda _, label: label, name, value, meaning)
    seen: set[str] = set()
    for label in labels:
        if is_missing(label) or not (text := label_text(label).strip()):
            raise OptionError("streams holds a missing label. Remove it.")
        if text in seen:
            raise OptionError(f"streams names {quoted(text)} twice. List each label once.")
        seen.add(text)
    return labels


def _check_size(comparisons: int) -> None:
    if comparisons > MOST_COMPARISONS:
        raise DataError(
            f"This makes {comparisons:,} comparisons, and a monitor's limit is "
            f"{MOST_COMPARISONS:,}. Use fewer groups, outcomes or '|' labels."
        )


def _check_specification(plan: SamplingPlan) -> None:
    specification, hypotheses = plan.specification, plan.specification.procedure.hypotheses
    if len(right := specification.formula.right) > 1:
        raise FormulaError(
            f"A monitor cannot adjust for {quoted(right[1].name)}: refitting the adjustment at "
            "each look would void the bounds. Drop the extra terms, or monitor an outcome that is "
            "already adjusted, as in 'I(after - before) ~ group'."
        )
    specification.procedure.multiplicity.check_sequential()
    if hypotheses.scale != "difference" or hypotheses.is_lopsided or specification.outcomes.differ:
        raise OptionError(
            "A monitor takes differences, with one null and one min_effect for all its outcomes."
        )
    sigma = plan.sigma
    scales = {
        "min_effect": [hypotheses.min_effect or 1.0],
        "omega0": [hypotheses.omega0],
        "sigma": sigma.values() if isinstance(sigma, Mapping) else [sigma or 1.0],
        "null": [max(abs(float(hypotheses.null)), 1.0)],
    }
    for name, values in scales.items():
        if not all(1 / LARGEST_VALUE <= value <= LARGEST_VALUE for value in values):
            raise OptionError(f"{name} is too extreme for a monitor. Rescale it, and the data.")


def _check_sampling(plan: SamplingPlan) -> None:
    formula, split = plan.specification.formula, plan.split
    if plan.streams is not None and formula.by is None:
        raise OptionError(
            f"streams lists the labels after '|', but {quoted(formula.text)} has no '|'."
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

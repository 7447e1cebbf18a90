"""The frozen records behind results. Reports read these, and compute nothing themselves."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Bools, CodedColumn, Floats, Index, Ints
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.model_advice import model_note
from cbmframe.comparisons.specification import Specification
from cbmframe.comparisons.terms import ComparedTerm
from cbmframe.errors import CbmError, listed
from cbmframe.formula.crossing import CrossedTerm
from cbmframe.means.contrasts import VERDICTS, anova_verdicts
from cbmframe.means.estimates import Hypotheses
from cbmframe.means.family import Family
from cbmframe.means.fitted import Fitted
from cbmframe.means.guarantee import Guarantee, guarantee_of, promise_holds
from cbmframe.means.laws.discrete import NEVER_EQUAL, event_totals
from cbmframe.means.laws.event_chances import with_event_zones
from cbmframe.means.laws.events import EventLaw
from cbmframe.means.multiplicity.shares import Multiplicity
from cbmframe.means.partition import Partition, partition
from cbmframe.means.policy import (
    DECISIONS,
    EQUAL,
    EQUAL_NEEDS_MARGIN,
    UNDECIDED,
    Side,
    accepts,
)
from cbmframe.means.procedure import Procedure
from cbmframe.means.rule import Decisions
from cbmframe.notes import Note
from cbmframe.reduction.cells import cells_of
from cbmframe.reduction.records import Sample

STRONGER_WINS = "The better supported one is reported, which adds to neither error rate."
CLEAR_YET_SMALL = ': the difference is clear, yet small enough to count as "equal"'
OVERSTATED = Note(
    "advice", "A study that stops on a clear result tends to overstate the size of the effect."
)
DECISION_LABELS = np.array(DECISIONS, object)
_VERDICT_LABELS = np.array(VERDICTS, object)


def among(where: Bools) -> str:
    """How many analyses a finding holds in, unless it holds in all."""
    return f"(in {where.sum():,} of {len(where):,} analyses) " * (not where.all())


class Boundaries(NamedTuple):
    """Each boundary's region, and its values, shaped (boundary, comparison)."""

    regions: list[str]
    thresholds: Floats
    multipliers: Floats


class LookGroups(NamedTuple):
    """The latest table's groups, shaped (analysis, group). `fitted` means are adjusted."""

    n: Floats
    mean: Floats
    sd: Floats
    fitted: Floats


@dataclass(frozen=True, eq=False)
class Decided(ABC):
    """A family's decisions, however they were reached."""

    formula: str | None
    is_anova: bool
    layout: Layout
    hypotheses: Hypotheses
    decisions: Decisions
    n_obs: int
    n_dropped: int
    procedure: Procedure

    @property
    def decision(self) -> Ints:
        return self.decisions.decision

    @property
    def from_rows(self) -> bool:
        """Whether the outcomes are columns, rather than ready-made estimates."""
        return True

    @property
    def alternative(self) -> Side:
        return self.procedure.policy.alternative

    @property
    def loosely_equal(self) -> Bools:
        """Where "equal" was decided with no minimum effect."""
        return (self.decision == EQUAL) & ~self.hypotheses.has_margin

    @property
    def asks_any_difference(self) -> bool:
        """Whether every comparison is against no difference, on either side."""
        return self.alternative == "two-sided" and bool(self.hypotheses.is_of_no_difference.all())

    @property
    def interval_level(self) -> float | None:
        """What the rule's own intervals cover at least."""
        return max(1 - self.procedure.policy.bounds()[0], 0.0)

    def reported_levels(self, rows: Index) -> Floats:
        """The level of "equal" where that is decided, and otherwise that of the nearer claim."""
        lower, equal, higher = self.decisions.levels[:, rows]
        return np.where(self.decision[rows] == EQUAL, equal, np.minimum(lower, higher))

    @cached_property
    @abstractmethod
    def notes(self) -> tuple[Note, ...]:
        """Those that apply to some comparison."""

    @property
    @abstractmethod
    def guaranteed(self) -> bool:
        """Whether the error bounds are promised."""

    def verdicts(self) -> CodedColumn:
        """One for each analysis, or for each of its terms."""
        if not self.is_anova:
            return CodedColumn(DECISION_LABELS, self.decision)
        table = self.decision.reshape(self.layout.analyses, -1)
        moved = ~np.broadcast_to(self.hypotheses.is_of_no_difference, table.size)[:: table.shape[1]]
        if not self.layout.terms:
            kind = self.layout.contrasts.kind
            return CodedColumn(_VERDICT_LABELS, anova_verdicts(table, kind, moved))
        codes = [
            anova_verdicts(table[:, term.rows], term.kind, moved) for term in self.layout.terms
        ]
        return CodedColumn(_VERDICT_LABELS, np.transpose(codes).ravel())

    def claims_in(self, term: ComparedTerm) -> Bools:
        """The analyses in which some comparison of a term is "lower" or "higher"."""
        table = self.decisions.claims.reshape(self.layout.analyses, -1)
        return np.asarray(table[:, term.rows].any(axis=1))

    def differs(self, term: CrossedTerm) -> Bools:
        """The same for a term of the formula, which need not be compared."""
        found = [self.claims_in(each) for each in self.layout.terms if each.term == term]
        return np.any([np.zeros(self.layout.analyses, np.bool_), *found], axis=0)

    @property
    def verdict(self) -> str:
        """That of the first analysis."""
        verdicts = self.verdicts()
        return str(verdicts.labels[verdicts.codes[0]])


@dataclass(frozen=True, eq=False)
class Running(Decided):
    """A study's decisions so far. Its layout is empty until the comparisons are known."""

    @property
    @abstractmethod
    def incomplete(self) -> bool:
        """Whether some of the family is still to come."""

    @property
    @abstractmethod
    def done(self) -> bool:
        """Whether sampling can stop."""

    @property
    @abstractmethod
    def n_used(self) -> Ints:
        """The size of the study at each comparison's latest look."""

    @abstractmethod
    def groups(self, need: str) -> LookGroups:
        """Those of the rows so far; or a refusal, which says that `need` must wait."""

    @property
    def guaranteed(self) -> bool:
        return promise_holds(self.procedure.policy, self.notes)

    def verdicts(self) -> CodedColumn:
        if self.layout.group is None:
            return CodedColumn(DECISION_LABELS, self.decision)
        return super().verdicts()


@dataclass(frozen=True, eq=False)
class Fit(Decided):
    """A fixed sample's comparisons. Ready-made estimates have no `sample`."""

    sample: Sample | None
    fitted: Fitted
    family: Family
    first_notes: tuple[Note, ...]
    specification: Specification

    @property
    def from_rows(self) -> bool:
        return self.sample is not None

    @property
    def is_adjusted(self) -> bool:
        """Whether each comparison's thresholds depend on how the others came out."""
        return self.procedure.multiplicity.adjusts and self.layout.size > 1

    @property
    def is_open(self) -> Bools:
        """Where a comparison is undecided, though it could be computed."""
        return (self.decision == UNDECIDED) & self.family.computable

    @cached_property
    def _bounding(self) -> Family:
        """The family, with the shares of alpha that its intervals have."""
        alpha = self.procedure.policy.alpha
        share = self.procedure.interval_shares(self.family, self.decisions, alpha)
        return self.family if share is self.family.share else replace(self.family, share=share)

    @cached_property
    def guarantee(self) -> Guarantee:
        return guarantee_of(self.family, self.procedure.multiplicity.scope)

    @property
    def guaranteed(self) -> bool:
        return promise_holds(self.procedure.policy, self.family.estimates.notes)

    def intervals(self, rows: Ints | None = None, level: float | None = None) -> Floats:
        """The lower and upper ends, at the rule's own thresholds or at the family's `level`."""
        rows = np.arange(self.layout.size) if rows is None else rows
        if level is None:
            return self._bounding.intervals(rows)
        # The usual interval has two ends, whichever directions are claimed.
        policy = replace(self.procedure.policy, alternative="two-sided")
        share = self.procedure.interval_shares(
            replace(self.family, policy=policy), self.decisions, 1 - level
        )
        return self.family.intervals(rows, share * (1 - level) / 2)

    @property
    def interval_level(self) -> float | None:
        """Given multipliers promise nothing."""
        return None if self.procedure.policy.multipliers is not None else super().interval_level

    def with_fixed_regions(self, wanted: str) -> Family:
        """The family, or a refusal where no comparison has regions of its own."""
        if self.is_adjusted:
            raise CbmError(
                'Under "stepdown" and "fdr" the thresholds depend on all the comparisons, so '
                f'there are no {wanted} for each one. Fit with multiplicity="equal" to see those.'
            )
        return self.family

    def boundaries(self) -> Boundaries:
        """Both values are NaN where a region is empty, as "equal" is for counts with no margin."""
        family = self.with_fixed_regions("multipliers")
        regions, thresholds, multipliers = family.rule.boundaries()
        is_equal = [accepts(region) == EQUAL for region in regions]
        empty = np.outer(is_equal, family.never_equal[family.computable])
        thresholds[empty] = multipliers[empty] = np.nan
        return Boundaries(regions, family.spread(thresholds), family.spread(multipliers))

    def zones(self, rows: Ints) -> Partition:
        """The decision at every estimate that some computable comparisons might have had."""
        pieces, se = partition(self.family.rule_of(rows)), self.family.estimates.se[rows]
        with np.errstate(over="ignore"):
            cuts = self.hypotheses.take(rows).null + se * pieces.cuts
        return with_event_zones(self.family, rows, Partition(cuts, pieces.decisions))

    def group_sample(self) -> Sample:
        """The sample, or a refusal where there is none."""
        if self.sample is None:
            raise CbmError("Ready-made estimates have no groups. See to_pandas() for their values.")
        return self.sample

    @cached_property
    def event_totals(self) -> tuple[EventLaw, Floats, Floats] | None:
        """The law, events and sizes of the groups, where every outcome counts events."""
        return None if self.sample is None else event_totals(self.sample, self.family.estimates)

    def group_means(self) -> tuple[Floats, Floats]:
        """Means, adjusted if the analysis is, and their SEs, shaped (analysis, group)."""
        sample = self.group_sample()
        with np.errstate(divide="ignore", invalid="ignore"):
            means, errors = self.procedure.fitter.means(self.fitted, sample)
            errors = self.procedure.law.errors_of_means(sample, errors)
        present = sample.observed.count > 0
        return np.where(present, means, np.nan), np.where(present, errors, np.nan)

    def overall_tests(self) -> tuple[str, Floats] | None:
        """The name of the usual test that means differ, and its p-value for each verdict.

        There is one for a single analysis of measurements, against no difference on either side.
        """
        from cbmframe.means.classical import equal_means_test, term_tests, welch_test

        sample, layout = self.sample, self.layout
        if sample is None or layout.analyses > 1 or not sample.is_grouped or not self.guaranteed:
            return None
        if not self.asks_any_difference or self.family.counted.any() or sample.sums is not None:
            return None
        present = sample.observed.count > 0
        if sample.cells is not None:
            terms = [each.term for each in layout.terms]
            return "F", term_tests(self.fitted, present, sample.cells, terms)[1, 0]
        if sample.modelled or self.family.estimates.shared_variance:
            return "F", equal_means_test(self.fitted, present)[1]
        return "Welch's", welch_test(sample.observed)[1]

    def group_slopes(self, part: int) -> tuple[Floats, Floats]:
        return self.fitted.slopes(part, self.group_sample().observed.count.shape[1])

    @property
    def adjusts_means(self) -> bool:
        return self.fitted.adjusts

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """Those on the data and the options, then the method's, then those on the decisions."""
        found = [self._overlap(), self._withheld(), self._never_equal(), self._gradual()]
        found += [self._too_coarse(), *self._averaged(), self._per_unit(), self._other_way()]
        found += [self._on_intervals(), self._could_model() or self._could_step_down()]
        later = [note for note in found if note and note.applies]
        return (*self.first_notes, *self.family.estimates.notes, *later)

    def _overlap(self) -> Note:
        policy = self.procedure.policy
        outcome = STRONGER_WINS
        if policy.as_published:
            outcome = (
                "Procedure A leaves that undecided; without as_published the stronger one wins."
            )
        meaning = "" if policy.multipliers or policy.restrictions else CLEAR_YET_SMALL
        text = f"Two decisions overlap in {{which}}{meaning}. {outcome}"
        return Note("advice", text, self.decisions.overlap)

    def _other_way(self) -> Note | None:
        if (barred := self.procedure.policy.barred) is None:
            return None
        return Note(
            "advice",
            f'The estimate points the other way in {{which}}. alternative="{self.alternative}" '
            "never claims that, however large it is.",
            (self.family.score * (barred - EQUAL) > 2) & (self.decision == UNDECIDED),
        )

    def _on_intervals(self) -> Note | None:
        if not self.is_adjusted:
            return None
        claims = self.decisions.claims
        if self.procedure.multiplicity.scope == "discoveries":
            return Note(
                "advice" if claims.any() else "background",
                "The intervals' level is the expected share of the claims' intervals that cover "
                "the truth, not the chance that all do.",
            )
        text = "Intervals come from the first step, so a decided row's may include the null."
        return Note("background", text)

    def _could_model(self) -> Note | None:
        if self.sample is None:
            return None
        return model_note(self.specification, self.sample, self.layout, self.family, self.is_open)

    def _could_step_down(self) -> Note | None:
        policy, size = self.procedure.policy, self.layout.size
        is_default = type(self.procedure.multiplicity) is Multiplicity and policy.in_alpha_and_beta
        if not is_default or policy.as_published or size == 1 or not self.guaranteed:
            return None
        if not self.is_open.any():
            return None
        return Note(
            "advice",
            'multiplicity="stepdown" keeps the same promise and never decides fewer.',
        )

    def _withheld(self) -> Note | None:
        if (withheld := self.family.rule.withheld()) is None:
            return None
        return Note(
            "advice",
            '"Equal" is not on offer in {which}: with an effective size under '
            f"{8 * self.hypotheses.omega0:.3g}, no data could favour it even 3 to 1.",
            self.family.spread(withheld, False)
            & (self.decisions.leaning == EQUAL)
            & ~self.family.never_equal,
        )

    def _too_coarse(self) -> Note | None:
        if (rows := self.decisions.too_coarse) is None:
            return None
        return Note(
            "advice",
            'The estimate is near the null in {which}, but that is not enough for "equal": values '
            "this few or this coarse could come as near under a real difference. Add rows, or set "
            "min_effect.",
            rows & (self.decision == UNDECIDED),
        )

    def _never_equal(self) -> Note | None:
        rows = self.family.never_equal & (self.decision == UNDECIDED)
        if self.procedure.policy.is_worst_case:
            return Note("advice", EQUAL_NEEDS_MARGIN) if rows.any() else None
        if self.hypotheses.of_ranks:
            text = 'Ranks are never "equal" without min_effect. Set it to 0.1, say, for 0.4 to 0.6.'
            return Note("advice", text) if rows.any() else None
        return Note("caution", NEVER_EQUAL) if rows.any() else None

    def _gradual(self) -> Note | None:
        if self.layout.contrasts.kind != "successive" or len(self.layout.contrasts) < 2:
            return None
        return Note(
            "advice" if (self.decision == UNDECIDED).mean() > 0.5 else "background",
            'Successive differences are weak against a gradual change. contrasts="trend" is '
            "stronger there, but choose it before seeing the data.",
            self.decision == UNDECIDED,
        )

    def _averaged(self) -> Iterator[Note]:
        """A warning for each decided interaction, against reading the terms within it alone."""
        if not self.layout.terms or (cells := cells_of(self.layout.group)) is None:
            return
        crossing = cells.crossing
        found = {term: self.differs(term) for term in crossing.terms}
        for outer, where in found.items():
            inner = [each.term.name for each in self.layout.terms if each.term.lies_within(outer)]
            wider = [found[each] for each in found if outer.lies_within(each)]
            if not inner or not (where & ~np.any(wider, axis=0)).any():
                continue
            *others, last = (crossing.factors[place] for place in outer.factors)
            caveat = "may hold at no single level"
            if outer.slope is not None:
                others.append(crossing.slopes[outer.slope])
                caveat += f", or only at the mean of {others[-1].name}"
            advice = 'See plot(kind="interaction")'
            if outer.slope is None or self.specification.estimator == "Model":
                *effect, at = (each.written(as_levels=False) for each in (*others, last))
                advice += f', or give compare="{":".join(effect)} | {at}" to test at each {at}'
            yield Note(
                "caution",
                f"The data show the interaction {outer.name} {among(where)}".rstrip()
                + f", so the averages for {listed(dict.fromkeys(inner), 4)} {caveat}. {advice}.",
            )

    def _per_unit(self) -> Note | None:
        slopes = dict.fromkeys(term.slope for term in self.layout.terms if term.slope)
        if not slopes or not self.hypotheses.has_margin.any():
            return None
        name = next(iter(slopes))
        return Note(
            "caution",
            f"For slopes, min_effect is per unit of {' or '.join(slopes)}, and so adds up over "
            f"many units. To judge the change over 10 units, write I({name} / 10).",
        )

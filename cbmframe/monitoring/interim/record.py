"""The record of a study with planned looks, as its reports read it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.records import (
    CLEAR_YET_SMALL,
    OVERSTATED,
    STRONGER_WINS,
    Boundaries,
    LookGroups,
    Running,
)
from cbmframe.errors import CbmError, OptionError
from cbmframe.means.contrasts import single_mean
from cbmframe.means.guarantee import Guarantee
from cbmframe.means.interim.spending import CLAIMS, MARGINS
from cbmframe.means.policy import EQUAL_NEEDS_MARGIN, HYPOTHESES, UNDECIDED
from cbmframe.means.rule import Decisions
from cbmframe.monitoring.interim.plan import InterimPlan
from cbmframe.monitoring.interim.state import InterimState, LookEstimates
from cbmframe.notes import Note
from cbmframe.tables.labels import objects

# Conventional: a look this near a planned one, as a part of the gap to it, stands for that one.
_NEAR = 0.25


class InterimSchedule(NamedTuple):
    """One comparison's looks, of which the first few are `taken`, and the rest planned.

    `thresholds` are shaped (look, test). `margins` are their distances from the null, and `path`
    the statistic, all as normal deviates.
    """

    fractions: Floats
    taken: int
    thresholds: Floats
    margins: Floats
    path: Floats

    @property
    def edges(self) -> Floats:
        """On the statistic's scale: the end of "lower", those of "equal", and that of "higher"."""
        lower, higher, above_low, below_high = self.thresholds.T
        equal = np.array([above_low - self.margins[:, 0], self.margins[:, 1] - below_high])
        return np.array([-lower, *np.where(equal[0] < equal[1], equal, np.nan), higher])


@dataclass(frozen=True, eq=False)
class InterimLook(Running):
    """There is no `state` before the first look."""

    plan: InterimPlan
    state: InterimState | None

    @property
    def incomplete(self) -> bool:
        return self.state is None

    @property
    def done(self) -> bool:
        return self.state is not None and self.state.done

    @property
    def latest(self) -> LookEstimates:
        if self.state is None:
            return LookEstimates(*np.empty((len(LookEstimates._fields), 0)))
        return self.state.latest

    @property
    def n_used(self) -> Ints:
        if self.state is None:
            return np.empty(0, np.int64)
        return np.round(self.state.units).astype(np.int64)[self.state.last_looks]

    def groups(self, need: str) -> LookGroups:
        return self.begun(need).groups

    def begun(self, need: str) -> InterimState:
        if self.state is None:
            raise CbmError(f"{need} must wait for the first look.")
        return self.state

    @property
    def planned(self) -> list[float]:
        """The fractions of the total at which looks are still to come."""
        now = self.state.units[-1] / self.plan.total if self.state else 0.0
        fractions = np.array(self.plan.spending.fractions)
        later = fractions - _NEAR * np.diff(fractions, prepend=0.0) > now
        return [*fractions[:-1][later[:-1]].tolist(), max(now, 1.0)]

    def schedule(self, row: int) -> InterimSchedule:
        """The study's looks, and unless one was final, those that were planned to follow them.

        Past the comparison's last look, its own units are taken to grow in step with the study's.
        """
        spending, state = self.plan.spending, self.state
        share, drift, has_margin = np.ones(1), np.full((2, 1), np.nan), self.hypotheses.has_margin
        fractions, information, spent = [], [], [np.zeros((4, 1))]
        seen = known = np.empty((0, 4))
        if state is not None:
            taken, one = slice(state.last_looks[row] + 1), slice(row, row + 1)
            share, drift = state.share[one], state.drift[:, one]
            has_margin = state.hypotheses.take(row).has_margin
            fractions = [units / self.plan.total for units in state.units[taken]]
            information = state.history.information[taken, row].tolist()
            spent += list(state.history.spent[taken, :, one])
            known = state.history.thresholds[taken, :, row]
            seen = state.history.deviates[taken, :, row]
        errors, pace = spending.errors(share, np.asarray(has_margin.any())), 1.0
        if fractions:
            pace = information[-1] / fractions[-1] or 1.0
        later = [x / self.plan.total for x in state.units[len(fractions) :]] if state else []
        later += [] if state and state.is_final else self.planned
        for left, fraction in zip(range(len(later), 0, -1), later, strict=True):
            spent.append(spending.due(fraction, left == 1, errors, share, drift, spent[-1]))
            fractions.append(fraction)
            information.append(pace * fraction)
        thresholds = spending.thresholds(np.array(information)[:, None], np.array(spent[1:]))[
            ..., 0
        ]
        thresholds[: len(known)] = known
        lower, higher = seen[:, CLAIMS].T
        path = np.where(higher > lower, np.maximum(higher, 0.0), -np.maximum(lower, 0.0))
        margins = seen[:, MARGINS] + path[:, None] * [-1, 1]
        times = np.array(fractions)
        last = margins[-1] / np.sqrt(times[len(seen) - 1]) if len(seen) else drift[:, 0]
        margins = np.vstack([margins, np.outer(np.sqrt(times[len(seen) :]), last)])
        return InterimSchedule(times, len(seen), thresholds, margins, path)

    def intervals(self, rows: Ints | None = None, level: float | None = None) -> Floats:
        """The repeated intervals. A saved study has no fit from which to find others."""
        alpha = self.procedure.policy.alpha
        is_usual = self.alternative == "two-sided" and np.isclose(level or 0, 1 - alpha)
        if level is not None and not is_usual:
            raise OptionError(
                "Repeated intervals follow the alpha and the alternative that the looks spent. "
                "Leave level out."
            )
        if self.state is None:
            return np.empty((2, 0))
        return self.state.intervals.ends if rows is None else self.state.intervals.of(rows)

    def boundaries(self) -> Boundaries:
        """The edges of the regions at each comparison's latest look, as normal deviates."""
        state = self.begun("The thresholds")
        deviates, thresholds = state.last_tests
        margins = deviates[MARGINS] + deviates[CLAIMS]
        edges = InterimSchedule(np.empty(0), 0, thresholds.T, margins.T, np.empty(0)).edges
        edges[np.isinf(edges)] = np.nan
        lower, equal, higher = HYPOTHESES
        return Boundaries([lower, equal, equal, higher], edges, np.full(edges.shape, np.nan))

    @cached_property
    def guarantee(self) -> Guarantee:
        state = self.begun("The guarantee")
        rests = "" if self.plan.revised else "; a steady spread; units that are complete on entry"
        return Guarantee(
            self.procedure.policy,
            self.hypotheses,
            self.procedure.multiplicity.scope,
            state.share,
            f"{state.assumes}{rests}; and looks whose timing does not depend on the results",
            self.guaranteed,
            None,
            None,
            sequential=True,
        )

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        given = self.plan.notes
        if self.plan.on_family is not None and self.layout.size != 1:
            given += (self.plan.on_family,)
        if self.state is None:
            return given
        later = (x for x in self._advice(self.state) if x.applies)
        return (*self.state.notes, *given, *later)

    def _advice(self, state: InterimState) -> Iterator[Note]:
        is_open, total = self.decision == UNDECIDED, self.plan.total
        if state.units[0] > total and self.layout.by is not None:
            yield Note(
                "caution",
                f"The first look already had more than the total of {total:,} {state.unit}. "
                "total counts those of all groups and all '|' labels together.",
            )
        if self.plan.revised:
            yield Note(
                "caution", "Outcomes may still change, so claims concern the outcome so far."
            )
        if not (state.done or np.isfinite(state.history.thresholds[-1]).any()):
            yield Note(
                "advice",
                "No alpha was due at this look, so it could decide nothing, and its intervals are "
                "unbounded.",
            )
        if (is_open & ~self.hypotheses.has_margin).any():
            yield Note("advice", EQUAL_NEEDS_MARGIN)
        text = f"Two decisions overlap in {{which}}{CLEAR_YET_SMALL}. {STRONGER_WINS}"
        yield Note("advice", text, self.decisions.overlap)
        if (self.decisions.claims & (self.n_used < total)).any():
            yield OVERSTATED


def record_of(plan: InterimPlan, state: InterimState | None) -> InterimLook:
    """Where a study stands."""
    specification = plan.specification
    procedure, none = specification.procedure, np.empty(0, np.int64)
    decided: tuple[Ints, Ints, Bools]
    if state is None:
        layout, hypotheses = Layout(None, objects([]), None, single_mean()), procedure.hypotheses
        decided, levels = (none, none, none > 0), np.empty((3, 0))
    else:
        layout, hypotheses = state.layout, state.hypotheses
        decided, levels = state.decided, state.levels(plan)
    decision, leaning, overlap = decided
    return InterimLook(
        specification.formula.text,
        specification.contrasts.is_anova,
        layout,
        hypotheses,
        Decisions(decision, leaning, overlap, levels, np.full(levels.shape, np.nan)),
        state.n_obs if state else 0,
        state.n_dropped if state else 0,
        procedure,
        plan,
        state,
    )

"""All that a study with planned looks remembers, and the step from one look to the next."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.comparisons.fit import fit_sample
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.records import Fit, LookGroups
from cbmframe.errors import DataError, listed, quoted
from cbmframe.means.estimates import Hypotheses
from cbmframe.means.interim import evidence
from cbmframe.means.interim.spending import decisions_at
from cbmframe.means.policy import UNDECIDED
from cbmframe.monitoring.interim.plan import InterimPlan
from cbmframe.monitoring.interim.units import UnitCount, count_units
from cbmframe.notes import Note
from cbmframe.reduction.pipeline import read_sample
from cbmframe.reduction.records import Sample
from cbmframe.tables.labels import Factor, label_text

_ROUNDING = 1e-9  # engines add in different orders
_ALL_ROWS = "A look takes every row so far, not only the new ones."
_LATE_ROWS = 1.1  # conventional: allows for a last cluster that a look cut short
_REVISED = (
    "Planned looks take each unit to be complete when it enters. If outcomes or clusters go on "
    "changing, start the study with revised=True."
)


class LookHistory(NamedTuple):
    """Shaped (look, comparison), or (look, test, comparison). `spent` is cumulative.

    Once a comparison has stopped, its thresholds and deviates are NaN.
    """

    information: Floats
    spent: Floats
    thresholds: Floats
    deviates: Floats


class LookEstimates(NamedTuple):
    """Each comparison at its latest look."""

    estimate: Floats
    se: Floats
    df: Floats
    n: Floats
    statistic: Floats


@dataclass(frozen=True, eq=False)
class InterimState:
    """A study that has had a look. `units` counts them at each, and `drift` fixes the design.

    `notes` are the latest fit's, and the breaches of the first that had any.
    """

    layout: Layout
    hypotheses: Hypotheses
    share: Floats
    drift: Floats
    unit: str
    units: tuple[float, ...]
    history: LookHistory
    latest: LookEstimates
    intervals: evidence.RepeatedIntervals
    groups: LookGroups
    is_final: bool = False
    n_obs: int = 0
    n_dropped: int = 0
    basis: str = ""
    assumes: str = ""
    notes: tuple[Note, ...] = ()

    @property
    def last_looks(self) -> Ints:
        """Each comparison's latest look."""
        return np.asarray((~np.isnan(self.history.thresholds[:, 0])).sum(axis=0) - 1)

    @property
    def last_tests(self) -> tuple[Floats, Floats]:
        """The deviates and the thresholds at those looks, shaped (test, comparison)."""
        looks, rows = self.last_looks, np.arange(self.layout.size)
        return self.history.deviates[looks, :, rows].T, self.history.thresholds[looks, :, rows].T

    @property
    def decided(self) -> tuple[Ints, Ints, Bools]:
        """The decisions, the leanings, and the overlaps."""
        deviates, thresholds = self.last_tests
        decision, leaning, overlap = decisions_at(deviates, thresholds)
        return decision, np.where(np.isnan(deviates[0]), -1, leaning), overlap

    @property
    def going(self) -> Bools:
        if not self.units:
            return np.ones(self.layout.size, np.bool_)
        return np.asarray(self.decided[0] == UNDECIDED)

    @property
    def done(self) -> bool:
        return self.is_final or not self.going.any()

    def levels(self, plan: InterimPlan) -> Floats:
        """Each tail, times the ratio of alpha or beta to the tail at the look's threshold."""
        deviates, thresholds = self.last_tests
        lower, higher, *margins = np.exp(
            np.minimum(log_ndtr(-deviates) - log_ndtr(-thresholds), 99)
        )
        alpha, beta = plan.spending.policy.bounds()
        levels = np.fmin([alpha * lower, beta * np.max(margins, axis=0), alpha * higher], 1.0)
        return np.where(np.isnan(deviates[0]), np.nan, levels)


def looked(
    plan: InterimPlan,
    state: InterimState | None,
    data: object,
    final: bool,
    file_options: Mapping[str, Any],
) -> InterimState:
    """The state after a look at all the rows so far. The one that was given is not changed."""
    if state is not None and state.done:
        return state
    plan, sample = plan.fitted_to(read_sample(data, plan.specification.request, file_options))
    specification = plan.specification
    units, ordered = count_units(specification, sample, plan.revised), sample
    if state is not None and units.total < state.units[-1] * (1 - _ROUNDING):
        raise DataError(
            f"The table has {units.total:,.0f} {units.name}, and the last look had "
            f"{state.units[-1]:,.0f}. {_ALL_ROWS}"
        )
    if state is None or _labels(sample) != _labels(state.layout):
        fit = fit_sample(specification, sample)
        state = _first_state(plan, fit, units) if state is None else _rearranged(state, fit)
        ordered = fit.group_sample()
    going = state.going
    if state.units and _is_repeat(plan, state, ordered, units):
        if not (final and plan.revised):
            return replace(state, is_final=final) if final else state
        # The final look takes the place of the last one, with what that had spent.
        return _step(plan, state, sample, units, going, final, again=True)
    is_final = final or (units.total >= plan.total and not plan.revised)
    return _step(plan, state, sample, units, going, is_final, again=False)


def _labels(of: Sample | Layout) -> list[list[str]]:
    factors: list[Factor | None] = [of.by, of.group]
    # A plain slope has no groups in its sample, and one without a name in its layout.
    labels = [each.labels if each and each.name else () for each in factors]
    return [list(map(label_text, each)) for each in (of.outcomes, *labels)]


def _first_state(plan: InterimPlan, fit: Fit, units: UnitCount) -> InterimState:
    size = fit.layout.size
    return InterimState(
        fit.layout,
        fit.hypotheses,
        fit.family.share,
        _drift(plan, fit, units, fit.family.share),
        units.name,
        (),
        LookHistory(np.empty((0, size)), *np.empty((3, 0, 4, size))),
        LookEstimates(*np.full((len(LookEstimates._fields), size), np.nan)),
        evidence.RepeatedIntervals(np.full((2, size), np.nan)),
        _groups(fit),
    )


def _drift(plan: InterimPlan, fit: Fit, units: UnitCount, share: Floats) -> Floats:
    drift = evidence.margins_in_errors(fit.family) * np.sqrt(plan.total / units.total)
    return plan.spending.design_drift(drift, fit.family.estimates.df, share)


def _groups(fit: Fit) -> LookGroups:
    observed = fit.group_sample().observed
    found = observed.count, observed.mean, np.sqrt(observed.variance), fit.group_means()[0]
    return LookGroups(*(np.asarray(each, float) for each in found))


def _rearranged(state: InterimState, fit: Fit) -> InterimState:
    """The state in the order of a new table's labels, if those make the same comparisons."""
    layouts, shape = (state.layout, fit.layout), state.groups.n.shape
    for old, new in zip(*map(_labels, layouts), strict=True):
        present = set(new)
        if lost := [label for label in old if label not in present]:
            raise DataError(
                f"The last look had {listed(lost)}, and this table has not. {_ALL_ROWS}"
            )
        if added := sorted(present.difference(old)):
            raise DataError(
                f"This table brings {listed(added)}, but the first look fixed the comparisons and "
                "their shares of alpha and beta. Leave those rows out, or give them a study of "
                "their own."
            )
    rows = _places(*([each.names(row) for row in range(each.size)] for each in layouts))
    cells = _places(*([each.group_names(*at) for at in np.ndindex(shape)] for each in layouts))
    return replace(
        state,
        layout=fit.layout,
        hypotheses=state.hypotheses.take(rows),
        share=state.share[rows],
        drift=state.drift[:, rows],
        history=LookHistory(*(each[..., rows] for each in state.history)),
        latest=LookEstimates(*(each[rows] for each in state.latest)),
        intervals=evidence.RepeatedIntervals(state.intervals.ends[:, rows]),
        groups=LookGroups(*(each.ravel()[cells].reshape(shape) for each in state.groups)),
    )


def _places(old: Sequence[tuple[str, ...]], new: Sequence[tuple[str, ...]]) -> Ints:
    places = {names: place for place, names in enumerate(old)}
    if changed := [names for names in new if names not in places] or len(old) != len(new):
        what = quoted(", ".join(changed[0])) if isinstance(changed, list) else "other groups"
        raise DataError(
            f"This table would compare {what}, which the first look did not. Give the columns the "
            "types, and the groups the order, that they had then."
        )
    return np.array([places[names] for names in new])


def _is_repeat(plan: InterimPlan, state: InterimState, sample: Sample, units: UnitCount) -> bool:
    """Whether this is the last look's table. One that cannot have grown from that is refused."""
    old, now = state.groups, sample.observed
    if (shrunk := now.count < old.n).any():
        at = tuple(np.argwhere(shrunk)[0].tolist())
        raise DataError(
            f"{quoted(', '.join(state.layout.group_names(*at)))} has {now.count[at]:,.0f} rows, "
            f"and had {old.n[at]:,.0f} at the last look. {_ALL_ROWS}"
        )
    fewer = units.information(state.layout) < state.history.information[-1] * (1 - _ROUNDING)
    if fewer.any():
        which = state.layout.which(fewer)
        raise DataError(
            f"There are fewer {units.name} in {which} than at the last look. {_ALL_ROWS}"
        )
    if units.sizes is not None:
        least = np.sort(units.sizes[units.sizes > 0])[: int(state.units[-1])].sum()
        if least > _LATE_ROWS * old.n.sum():
            raise DataError(
                f"The {state.units[-1]:,.0f} {units.name} of the last look had {old.n.sum():,.0f} "
                f"rows, and now have at least {least:,.0f}. {_REVISED}"
            )
    if units.total > state.units[-1] * (1 + _ROUNDING):
        return False
    slack = _ROUNDING * (np.abs(old.mean) + np.nan_to_num(old.sd))
    moved = (np.abs(now.mean - old.mean) > slack) | (np.abs(np.sqrt(now.variance) - old.sd) > slack)
    if not (moved | (now.count != old.n)).any():
        return True
    if not plan.revised:
        raise DataError(
            f"The table has the {units.total:,.0f} {units.name} of the last look, but their "
            f"outcomes have changed. {_REVISED}"
        )
    return False


def _step(
    plan: InterimPlan,
    state: InterimState,
    sample: Sample,
    units: UnitCount,
    going: Bools,
    is_final: bool,
    *,
    again: bool,
) -> InterimState:
    spending, old, share = plan.spending, state.history, state.share
    errors = spending.errors(share, state.hypotheses.has_margin)
    spent = old.spent[-1] if state.units else 0 * errors
    due = spending.due(units.total / plan.total, is_final, errors, share, state.drift, spent)
    kept = slice(-1 if again else None)
    information = np.vstack([old.information[kept], units.information(state.layout)])
    cumulative = np.concatenate([old.spent[kept], [np.where(going, due, spent)]])
    thresholds = np.full(errors.shape, np.nan)
    thresholds[:, going] = spending.thresholds(information[:, going], cumulative[..., going])[-1]

    fit = _fit_at(
        plan, sample, np.where(going, evidence.shares_at_look(spending, share, thresholds), share)
    )
    if not _are_alike(fit.hypotheses, state.hypotheses):
        raise DataError(
            "This table is read on another scale than the first look's was. Start the study again, "
            "and name its distribution and scale."
        )
    family, found = fit.family, fit.family.estimates
    latest = (found.estimate, found.se, found.df, found.n, family.score)
    deviates = np.where(going, evidence.deviates_of(family), np.nan)
    history = LookHistory(
        information,
        cumulative,
        np.concatenate([old.thresholds[kept], [thresholds]]),
        np.concatenate([old.deviates[kept], [deviates]]),
    )
    if again:  # those that stopped at the look that is replaced keep its record
        history.thresholds[-1][:, ~going] = old.thresholds[-1][:, ~going]
        history.deviates[-1][:, ~going] = old.deviates[-1][:, ~going]
    return replace(
        state,
        drift=np.where(np.isnan(state.drift), _drift(plan, fit, units, share), state.drift),
        units=(*state.units[kept], units.total),
        history=history,
        latest=LookEstimates(*np.where(going, latest, state.latest)),
        intervals=state.intervals.after(family, going, thresholds),
        groups=_groups(fit),
        is_final=is_final,
        n_obs=fit.n_obs,
        n_dropped=fit.n_dropped,
        basis=found.basis,
        assumes=found.assumes,
        notes=_notes(state, fit, going, len(information)),
    )


def _fit_at(plan: InterimPlan, sample: Sample, shares: Floats) -> Fit:
    """The ordinary fit, made safe as far out as the look's thresholds."""
    specification = plan.specification
    is_alone = specification.procedure.multiplicity.scope == "comparison"
    multiplicity = (evidence.UnsharedAtLook if is_alone else evidence.SharesAtLook)(shares)
    procedure = replace(specification.procedure, multiplicity=multiplicity)
    return fit_sample(replace(specification, procedure=procedure, by_term=False), sample)


def _are_alike(one: Hypotheses, other: Hypotheses) -> bool:
    return one.ratio_name == other.ratio_name and bool(np.all(one.scale == other.scale))


def _notes(state: InterimState, fit: Fit, going: Bools, look: int) -> tuple[Note, ...]:
    """A breach at any look stays. Later rows say nothing of a comparison that has stopped."""
    earlier, notes = [note for note in state.notes if note.kind == "breach"], []
    for note in (*fit.first_notes, *fit.family.estimates.notes):
        own = note if note.rows is None else replace(note, rows=note.rows & going)
        if not own.applies:
            continue
        if own.kind != "breach":
            notes.append(Note(own.kind, fit.layout.worded(own)))
        elif not earlier:
            notes.append(Note(own.kind, f"At look {look}: {fit.layout.worded(own)}"))
    return (*earlier, *notes)

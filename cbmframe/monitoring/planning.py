"""A monitor's operating characteristics, which may be wanted before any label is known."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe import checks
from cbmframe.arrays import Floats
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.matching import by_group
from cbmframe.errors import OptionError, quoted
from cbmframe.means.sequential.characteristics import (
    Subject,
    characteristics,
    sd_so_far,
)
from cbmframe.means.sequential.design import calibrate
from cbmframe.means.sequential.study import Study, begin
from cbmframe.monitoring.plan import LARGEST_VALUE, Plan
from cbmframe.monitoring.roster import label_array
from cbmframe.monitoring.state import State, may_grow
from cbmframe.tables.labels import Factor

if TYPE_CHECKING:
    import pandas as pd


def _least_layout(plan: Plan, state: State) -> Layout:
    """The smallest family that the options allow."""
    group = by = None
    if state.groups is not None:
        labels = [*state.groups.labels] if state.groups.declared else plan.named_groups()
        labels += [f"(group {place + 1})" for place in range(len(labels), 2)]
        group = Factor(state.groups.name, label_array(labels), True)
    if state.streams is not None:
        streams = state.streams.labels if len(state.streams) and not plan.reserved else None
        labels_by = np.arange(plan.reserved or 1) if streams is None else streams
        by = Factor(state.streams.name, labels_by, True)
    return plan.layout(state.outcomes, group, by, [])


def check_design(plan: Plan, state: State) -> None:
    """Refuse options that conflict now, and not when the rows have begun to come."""
    if state.study is None:
        unweighted = replace(plan, estimator=replace(plan.estimator, multiplicity="equal"))
        unweighted.design(_least_layout(unweighted, state))


def operating_characteristics(
    plan: Plan, state: State, effect: Any, sd: Any, comparison: int, trials: int, seed: int
) -> "pd.DataFrame":
    from cbmframe.results.planning import characteristics_frame

    effects = _effects(effect)
    layout, study = _layout_and_study(plan, state)
    design = study.design
    if comparison >= layout.size:
        raise OptionError(
            f"comparison must be a row of the result, from 0 to {layout.size - 1:,}, not "
            f"{comparison:,}."
        )
    if plan.reserved and state.streams is not None:
        stream, rest = divmod(comparison, layout.size // plan.reserved)
        if stream < len(state.streams):
            comparison = state.streams.arranged()[1][stream] * (layout.size // plan.reserved) + rest
    rule = design.rules(study.calibration.odds)[comparison]
    true_sd = _true_sd(plan, sd, layout, study, comparison)
    subject = Subject(design, rule, comparison % len(design.contrasts), true_sd)
    found = characteristics(subject, effects - design.assumptions.null, trials, seed)
    unit = "pairs" if design.paired else "sample size" if layout.group is None else "group size"
    frame = characteristics_frame(
        effects,
        found.chances,
        found.expected_n,
        error=found.chance_error,
        method="from the recursion" if subject.is_exact else f"from {trials:,} simulated studies",
        outcome=str(layout.outcomes[comparison // layout.shape[2] % layout.shape[1]]),
        min_effect=design.assumptions.min_effect,
        null=design.assumptions.null,
        size_label=unit,
    )
    frame.attrs["expected_n_error"] = found.size_error
    if design.together:
        frame.attrs["method"] += ", for a comparison that stops on its own"
    return frame


def _layout_and_study(plan: Plan, state: State) -> tuple[Layout, Study]:
    if state.family is not None and state.study is not None:
        return state.family.layout, state.study
    layout = _least_layout(plan, state)
    if may_grow(plan, state) or state.outcomes == (".",):
        warnings.warn(
            f"The size of the family is not known yet, so these figures are for {layout.size:,} "
            "comparison(s) sharing alpha and beta. Declare the groups in order=, and the labels "
            "after '|' in streams=, to plan the real one.",
            stacklevel=4,
        )
    design = plan.design(layout)
    return layout, begin(design, calibrate(design))


def _effects(effect: Any) -> Floats:
    if isinstance(effect, str) or not np.iterable(effect):
        effect = [effect.item() if isinstance(effect, np.ndarray) else effect]
    effects = np.array(
        checks.several(checks.number, "effect", effect, "a number or a list of them")
    )
    if np.abs(effects).max() > LARGEST_VALUE:
        raise OptionError(f"effect holds {quoted(np.abs(effects).max())}, which is too extreme.")
    return effects


def _true_sd(plan: Plan, sd: Any, layout: Layout, study: Study, comparison: int) -> Floats:
    groups = len(study.design.block)
    if sd is None:
        if (found := sd_so_far(study, comparison)) is None:
            what = "of the paired differences" if plan.paired is not None else "within a group"
            raise OptionError(
                f"The variance is not known, so give sd=, the SD {what} that you expect."
            )
        return found
    if hasattr(sd, "items") and (plan.paired is not None or layout.group is None):
        raise OptionError("sd must be one number here: that of the values, or of the differences.")
    if hasattr(sd, "items"):
        found = by_group("sd", checks.mapping(checks.positive, "sd", sd), layout.group)
    elif np.iterable(sd) and not isinstance(sd, str):
        meaning = f"a number, or {groups} of them: one for each group"
        found = np.array(checks.several(checks.positive, "sd", sd, meaning, groups))
    else:
        found = np.full(groups, checks.positive("sd", sd))
    if not 1 / LARGEST_VALUE <= found.min() <= found.max() <= LARGEST_VALUE:
        raise OptionError("sd is too extreme for a monitor. Rescale it, and the effects with it.")
    return found

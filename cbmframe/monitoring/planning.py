"""A monitor's operating characteristics, which may be wanted before any label is known."""

import warnings

import numpy as np

from cbmframe import checks
from cbmframe.arrays import Floats
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.plan_checks import (
    IDLE_BASE,
    check_rate_guesses,
    check_ratios,
    checked_effects,
    each_group,
)
from cbmframe.comparisons.planning import Prospects
from cbmframe.errors import OptionError, quoted
from cbmframe.kernels.sequential.columns import BINOMIAL, SKEWED_IF_SEEN, StoppingRule
from cbmframe.means.sequential.characteristics import (
    MonitoredComparison,
    characteristics,
    sd_so_far,
)
from cbmframe.means.sequential.design import multipliers_of
from cbmframe.means.sequential.study import RunningStudy, begin
from cbmframe.monitoring.sampling import LARGEST_VALUE, SamplingPlan
from cbmframe.monitoring.state import MonitorState, least_layout, may_grow


def sequential_prospects(
    plan: SamplingPlan,
    state: MonitorState,
    effect: object,
    sd: object,
    base: object,
    comparison: object,
    trials: int,
    seed: int,
) -> Prospects:
    layout, study = _layout_and_study(plan, state)
    design = study.design
    row = layout.checked_row(comparison)
    if plan.reserved and state.streams is not None:
        stream, rest = divmod(row, layout.size // plan.reserved)
        if stream < len(state.streams):
            row = state.streams.arranged()[1][stream] * (layout.size // plan.reserved) + rest
    effects = checked_effects(effect, design.hypotheses.take(row))
    if np.abs(effects).max() > LARGEST_VALUE:
        raise OptionError(f"effect holds {quoted(np.abs(effects).max())}, which is too extreme.")
    monitored = _monitored(plan, sd, base, layout, study, row)
    offsets = design.offsets(effects, row)
    if not np.isfinite(offsets).all():
        check_ratios(effects)
        raise OptionError("effect is too far from the null. Bring it nearer.")
    _check_rates(monitored, offsets)
    found = characteristics(monitored, offsets, trials, seed)
    unit = "pairs" if design.paired else "sample size" if layout.group is None else "group size"
    method = "from the recursion" if monitored.is_exact else f"from {trials:,} simulated studies"
    return Prospects(
        effects,
        found.chances,
        found.expected_n,
        found.chance_error,
        method + ", for a comparison that stops on its own" * design.together,
        str(layout.outcome_of(row)),
        design.hypotheses.take(row),
        unit,
        found.size_error,
    )


def _monitored(
    plan: SamplingPlan, sd: object, base: object, layout: Layout, study: RunningStudy, row: int
) -> MonitoredComparison:
    """A comparison, with what is given or else what the rows so far say of its groups."""
    design = study.design
    rule = StoppingRule(*design.rules(study.multipliers.odds)[row])
    counted, grouped = rule.law >= BINOMIAL, layout.group is not None
    implied = sd is None and rule.law == SKEWED_IF_SEEN and not design.paired
    implied &= base is not None or bool(study.binary[row] and not grouped)
    if not (counted or implied or rule.is_ratio):
        if base is not None:
            raise OptionError(IDLE_BASE)
        true_sd = _true_sd(plan, sd, layout, study, row)
        return MonitoredComparison(design, np.array(rule), row, true_sd)
    weights = design.contrasts.weights[row % len(design.contrasts)]
    if (
        design.totals
        or design.paired
        or not (rule.is_ratio or np.isclose(weights.clip(0).sum(), 1))
    ):
        raise OptionError(
            "A monitor of rates or ratios is planned for independent groups, with one row for each "
            "unit and no trend. Plan that, or plan a difference with sd."
        )
    if rates := counted or implied:
        check_rate_guesses(sd, base, None if grouped else rule.null)
    if base is None and grouped:
        series, contrast = divmod(row, len(design.contrasts))
        reference = design.contrasts.groups[contrast, weights.argmin()]
        if not (base := study.cell_moments()[0].reshape(design.series, -1)[series, reference]) > 0:
            raise OptionError("Give base=, the reference group's mean or rate that you expect.")
    if implied and not rule.min_effect:
        rule = rule._replace(least_spread=np.inf)
    return MonitoredComparison(
        design,
        np.array(rule),
        row,
        np.ones(len(design.block)) if rates else _true_sd(plan, sd, layout, study, row),
        checks.scale("base", base) if grouped else np.nan,
        of_rates=implied or rule.law == BINOMIAL,
    )


def _check_rates(monitored: MonitoredComparison, offsets: Floats) -> None:
    if monitored.of_rates or monitored.design.counted[monitored.row]:
        rates = np.array([monitored.means_at(each) for each in offsets])
        if rates.min() <= 0 or rates.max() >= (1 if monitored.of_rates else 1e6):
            raise OptionError(
                f"These effects give rates from {rates.min():.3g} to {rates.max():.3g}, which "
                "cannot be planned for. For a measurement, give sd as well."
            )


def _layout_and_study(plan: SamplingPlan, state: MonitorState) -> tuple[Layout, RunningStudy]:
    if state.arrangement is not None and state.study is not None:
        return state.arrangement.layout, state.study
    layout = least_layout(plan, state)
    if may_grow(plan, state) or state.outcomes == (".",):
        warnings.warn(
            f"The size of the family is not known yet, so these figures are for {layout.size:,} "
            "comparison(s) sharing alpha and beta. Declare the groups in order=, and the labels "
            "after '|' in streams=, to plan the real one.",
            stacklevel=4,
        )
    design = plan.design(layout)
    return layout, begin(design, multipliers_of(design))


def _true_sd(
    plan: SamplingPlan, sd: object, layout: Layout, study: RunningStudy, comparison: int
) -> Floats:
    if sd is None:
        if (found := sd_so_far(study, comparison)) is None:
            what = "of the paired differences" if plan.paired is not None else "within a group"
            raise OptionError(
                f"The variance is not known, so give sd=, the SD {what} that you expect."
            )
        return found
    found = each_group(checks.scale, "sd", sd, layout.group if plan.paired is None else None)
    found = np.broadcast_to(found, len(study.design.block))
    if not 1 / LARGEST_VALUE <= found.min() <= found.max() <= LARGEST_VALUE:
        raise OptionError("sd is too extreme for a monitor. Rescale it, and the effects with it.")
    return found

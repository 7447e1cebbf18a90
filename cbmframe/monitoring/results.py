"""From a monitor's state to the result that users see."""

import numpy as np

from cbmframe.comparisons.layout import Layout
from cbmframe.means.contrasts import single_mean
from cbmframe.means.sequential.standing import before_any_look, standing_of
from cbmframe.means.sequential.study import snapshot
from cbmframe.monitoring.plan import Plan
from cbmframe.monitoring.state import State
from cbmframe.results.monitor import AnovaMonitorResult, Intake, MonitorResult
from cbmframe.tables.labels import objects


def result_of(plan: Plan, state: State) -> MonitorResult:
    by, slots = state.streams.arranged() if state.streams is not None else (None, np.zeros(1, int))
    family, study, outcomes = state.family, state.study, objects(state.outcomes)
    intake = Intake(
        n_obs=state.n_obs,
        n_dropped=state.n_dropped,
        n_ignored=state.n_ignored,
        n_unmatched=len(state.pairing.halves),
        max_n=plan.max_n,
        awaited=state.awaited or (None if len(slots) else "the first rows"),
        unseen_streams=plan.reserved - len(slots) if plan.reserved else 0,
        notes=(*state.notes, *(family.notes if family else ()), *_idle_options(plan)),
    )
    kind, formula = AnovaMonitorResult if plan.is_anova else MonitorResult, plan.estimator._parsed
    if family is None or study is None or not len(slots):
        layout = Layout(by, outcomes, None, single_mean())
        return kind(formula.text, layout, intake, None, before_any_look(layout.size))
    # Reserved streams take their places as they arrive, and are shown in their natural order.
    slots = slots if plan.reserved else np.arange(len(slots))
    shown = snapshot(study, (slots[:, None] * len(outcomes) + np.arange(len(outcomes))).ravel())
    layout = Layout(by, outcomes, family.layout.group, family.layout.contrasts)
    return kind(formula.text, layout, intake, shown, standing_of(shown))


def _idle_options(plan: Plan) -> list[str]:
    estimator = plan.estimator
    notes = [
        note for note in estimator._idle_options() if not (plan.has_pilot and " split " in note)
    ]
    if estimator.variance in ("pooled", "welch", "conservative"):
        notes.append(
            f'The option variance="{estimator.variance}" has no effect here: a monitor uses the '
            "variance of the differences themselves, which suits any group variances."
        )
    return notes

"""The total to choose for planned looks, and a study's chances at any effect."""

from dataclasses import replace

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.comparisons.plan_checks import check_ratios, checked_effects
from cbmframe.comparisons.planning import (
    FixedSize,
    Prospects,
    check_effects,
    planned_comparison,
)
from cbmframe.comparisons.specification import Specification
from cbmframe.errors import OptionError, quoted
from cbmframe.formula.roles import PLAIN
from cbmframe.means.interim.characteristics import (
    Outlook,
    SimulatedStudies,
    outlook_of,
    smallest_interim_sample,
)
from cbmframe.means.interim.spending import Spending
from cbmframe.means.laws.base import Law
from cbmframe.means.laws.discrete import Binomial, Poisson
from cbmframe.means.multiplicity.shares import Multiplicity
from cbmframe.means.planning import PlannedComparison, PlannedCounts
from cbmframe.means.policy import DECISIONS, EQUAL, EQUAL_NEEDS_MARGIN
from cbmframe.means.variances.pooled import KnownSd, Pooled
from cbmframe.monitoring.interim.plan import InterimPlan, checked_looks, checked_policy
from cbmframe.monitoring.interim.record import InterimLook
from cbmframe.monitoring.interim.state import InterimState
from cbmframe.tables.labels import label_text

_COUNTED = {"binomial": Binomial(Law()), "poisson": Poisson(Law())}


def interim_size(specification: Specification, looks: object, fixed: FixedSize) -> int:
    """See `Estimator.sample_size`."""
    spending = Spending(checked_policy(specification), checked_looks(looks))
    least, plan, effect, right, probability = fixed
    if right == EQUAL and plan.procedure.hypotheses.min_effect is None:
        raise OptionError(EQUAL_NEEDS_MARGIN)
    size = smallest_interim_sample(plan, spending, effect, right, probability, least)
    if size is None:
        raise OptionError(
            f'No study with these looks is decided "{DECISIONS[right]}" with probability '
            f"{probability:g}. Lower the probability."
        )
    return size


def interim_prospects(
    record: InterimLook,
    effect: object,
    sd: object,
    base: float | None,
    comparison: object,
    count: int,
    seed: int,
) -> Prospects:
    """See `InterimMonitor.operating_characteristics`."""
    plan, state = record.plan, record.state
    formula, supposed = plan.specification.formula, ""
    if state is None and (comparison != 0 or formula.by or formula.left[0].name == "."):
        raise OptionError(
            "Until the first look the family is unknown. Plan one comparison of it, with alpha, "
            "beta and total divided by its size."
        )
    row = 0 if state is None else state.layout.checked_row(comparison)
    outcome = formula.left[0].name if state is None else label_text(state.layout.outcome_of(row))
    if state is not None and sd is None and base is None:
        outlook = _as_so_far(record, state, row)
        effects = checked_effects(effect, outlook.hypotheses)
        if outlook.hypotheses.scale == "ratio":
            check_ratios(effects)
    else:
        planned, sizes = _as_guessed(plan, state, row, outcome, sd, base)
        outlook = outlook_of(planned, sizes)
        effects = checked_effects(effect, outlook.hypotheses)
        check_effects(effects, planned)
        supposed = f" of {len(sizes)} equal groups" * (state is None and len(sizes) > 1)
    studies = SimulatedStudies(plan.spending, count, seed)
    chances, used = map(np.array, zip(*(studies.run(outlook, x) for x in effects), strict=True))
    return Prospects(
        effects,
        chances,
        used.mean(axis=1) * plan.total,
        float(np.sqrt((chances * (1 - chances)).max() / count)) or 1 / count,
        f"simulated in {count:,} studies{supposed}",
        outcome,
        outlook.hypotheses,
        f"{'units' if state is None else state.unit} in all",
        float(used.std(axis=1).max() * plan.total / np.sqrt(count)),
    )


def _as_so_far(record: InterimLook, state: InterimState, row: int) -> Outlook:
    """The latest standard error, grown to the total. That serves any design."""
    hypotheses, latest = state.hypotheses.take(row), state.latest
    growth = record.plan.total / state.units[state.last_looks[row]]
    tested, se = hypotheses.tested, latest.se[row] / np.sqrt(growth)
    is_ratio = hypotheses.scale == "ratio"
    if not 0 < se < np.inf or (is_ratio and not latest.estimate[row] > 0):
        raise OptionError(
            "The rows so far give this comparison no standard error. Give sd or base."
        )

    def distances(effect: float) -> Floats:
        gaps = np.log(effect / tested) * latest.estimate[row] if is_ratio else effect - tested
        return np.asarray(gaps / se)

    return Outlook(distances, hypotheses, float(state.share[row]), latest.df[row] * growth)


def _as_guessed(
    plan: InterimPlan,
    state: InterimState | None,
    row: int,
    outcome: str,
    sd: object,
    base: float | None,
) -> tuple[PlannedComparison | PlannedCounts, Floats]:
    """A plan for the units themselves, without covariates, and the size of each of its groups."""
    specification = plan.specification
    formula, procedure = specification.formula, specification.procedure
    _check_plain_groups(specification, state, row)
    left = [term for term in formula.left if term.name == outcome] or formula.left[:1]
    fitter = procedure.fitter if isinstance(procedure.fitter, KnownSd) else Pooled()
    outcomes = specification.outcomes
    if law := _COUNTED.get(str(specification.options["distribution"])):
        # A model's rates are planned as two plain groups', whose ratio needs no link.
        outcomes = replace(outcomes, law=law, on_link=outcomes.ratio_name == "odds ratio")
    plain = replace(
        specification,
        outcomes=outcomes,
        given_formula=replace(formula, left=tuple(left), right=formula.right[:1]),
        sampling=PLAIN,
        procedure=replace(procedure, fitter=fitter, multiplicity=Multiplicity()),
        by_term=False,
    )
    planned, group, contrasts = planned_comparison(plain, sd, base, 1, None)
    groups = 1 if group is None else len(group.labels)
    if state is None:
        is_alone = procedure.multiplicity.scope == "comparison"
        share = 1.0 if is_alone else 1 / (contrasts * len(formula.left))
        return replace(planned, share=share), np.full(groups, plan.total / groups)
    layout, counts = state.layout, state.groups.n
    analysis, contrast = divmod(row, layout.shape[2])
    in_all = counts[analysis % layout.shape[1] :: layout.shape[1]].sum()
    sizes = plan.total * counts[analysis] / in_all
    if groups == 1:
        sizes = sizes.sum(keepdims=True)
    elif len(sizes) != groups or contrast:
        own = layout.contrasts.of_groups(len(sizes))
        sizes = np.full(groups, 1 / np.mean(1 / sizes[own.groups[contrast]]))
    return replace(planned, share=float(state.share[row])), sizes


def _check_plain_groups(specification: Specification, state: InterimState | None, row: int) -> None:
    """Refuse any other design; and before the first look, a formula that may prove to be one."""
    formula, options = specification.formula, specification.options
    terms = () if state is None else state.layout.terms
    slope, shared = "a slope", "units that are in several groups"
    is_slope = any(term.slope is not None for term in terms)
    if state is not None:
        is_shared = bool(terms) and state.history.information[-1, row] > state.units[-1] + 0.5
    else:
        is_shared = bool(specification.sampling.subject or (formula.as_model and formula.random))
        shared += (
            ", which this design allows. Plan one value for each unit with DirectionalTest; for a "
            "crossover, with paired= and the SD of a difference"
        )
        if formula.as_model and options["order"] is None and options["control"] is None:
            first = formula.right[0]
            is_slope, levels = not first.categorical, first.written(as_levels=True)
            slope += f", which {quoted(first.name)} may be. If it is groups, write {levels}"
    for what, found in {
        "a factorial": formula.is_factorial or len(terms) > 1,
        shared: is_shared,
        slope: is_slope,
        "ranks": options["scale"] == "superiority",
    }.items():
        if found:
            raise OptionError(
                f"sd and base cannot describe {what}. After a look, leave them out to use its "
                "standard errors."
            )

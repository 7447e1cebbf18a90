"""Plans for a fixed sample."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cbmframe import checks
from cbmframe.arrays import Floats
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.plan_checks import (
    IDLE_BASE,
    RATE_NOT_SD,
    check_rate_guesses,
    check_ratios,
    checked_effect,
    checked_effects,
    each_group,
)
from cbmframe.comparisons.specification import AnovaContrasts, Specification
from cbmframe.errors import OptionError, quoted
from cbmframe.means import contrasts as make
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.estimates import Hypotheses
from cbmframe.means.laws.discrete import NEVER_EQUAL, Counted, Detected
from cbmframe.means.multiplicity.shares import Multiplicity
from cbmframe.means.planning import (
    LARGEST_SAMPLE,
    PlannedComparison,
    PlannedCounts,
    characteristics,
    smallest_count_sample,
    smallest_sample,
)
from cbmframe.means.policy import DECISIONS, EQUAL, EQUAL_NEEDS_MARGIN, HIGHER, LOWER
from cbmframe.means.procedure import Procedure
from cbmframe.means.variances.pooled import KnownSd
from cbmframe.support import require
from cbmframe.tables.labels import Factor, label_text, objects


@dataclass(frozen=True, eq=False)
class Prospects:
    """The chance of each decision, shaped (effect, decision), and the expected size.

    `method` follows the word "Probabilities", and `error` says how far off they may be.
    """

    effects: Floats
    chances: Floats
    expected_n: Floats
    error: float
    method: str
    outcome: str
    hypotheses: Hypotheses
    size_label: str = "sample size"
    size_error: float | None = None


class FixedSize(NamedTuple):
    """The size of each group at which an effect has its `right` decision with `probability`."""

    size: int
    plan: PlannedComparison | PlannedCounts
    effect: float
    right: int
    probability: float


def fixed_prospects(
    specification: Specification,
    effect: object,
    n: object,
    sd: object,
    base: float | None,
    comparisons: float,
) -> Prospects:
    """See `Estimator.operating_characteristics`."""
    plan, group, contrasts = planned_comparison(specification, sd, base, comparisons, n)
    effects = checked_effects(effect, plan.procedure.hypotheses)
    check_effects(effects, plan)
    _warn_of_family(specification, contrasts, comparisons)
    outcome = specification.formula.left[0].name
    if isinstance(plan, PlannedCounts):
        given = each_group(_size if plan.law == "binomial" else checks.scale, "n", n, group)
        chances, error = plan.characteristics(given, effects)
        mean = np.full(len(effects), given.mean())
        method = "summed over tables"
        return Prospects(effects, chances, mean, error, method, outcome, plan.hypotheses)
    sizes = each_group(_size, "n", n, group).astype(np.int64)
    if not plan.is_large_enough(sizes):
        raise OptionError(f"n of {quoted(n)} is too small to estimate the variance. Raise it.")
    chances, error = characteristics(plan, sizes, effects)
    return Prospects(
        effects,
        chances,
        np.full(len(effects), sizes.mean()),
        error,
        "integrated over the estimated variance" if plan.variances_vary else "exact",
        outcome,
        plan.procedure.hypotheses,
    )


def sample_size(
    specification: Specification,
    given: float | str,
    sd: object,
    base: float | None,
    probability: float,
    comparisons: float,
) -> FixedSize:
    """See `Estimator.sample_size`."""
    target = checks.probability("probability", probability)
    plan, _, contrasts = planned_comparison(specification, sd, base, comparisons, None)
    hypotheses = plan.procedure.hypotheses
    effect = checked_effect(hypotheses, "effect", given)
    check_effects(np.array([effect]), plan)
    in_percent = isinstance(specification.outcomes.min_effect, str)
    if in_percent and effect <= 0.5 and not isinstance(given, str):
        raise OptionError(
            f"effect is a ratio here, so {effect:g} is a fall of {100 - 100 * effect:g}%. If that "
            f'is meant, write "{100 * effect - 100:g}%". For a rise, write "{100 * effect:g}%".'
        )
    right = _right_decision(effect, hypotheses)
    if right == EQUAL and hypotheses.min_effect is None and plan.procedure.policy.is_worst_case:
        raise OptionError(EQUAL_NEEDS_MARGIN)
    if not isinstance(plan, PlannedCounts):
        size, chance = smallest_sample(plan, effect, right, target)
    elif right == EQUAL and hypotheses.min_effect is None:
        raise OptionError(NEVER_EQUAL)
    else:
        size, chance = smallest_count_sample(plan, effect, right, target)
    if chance < target:
        raise OptionError(
            f'No sample of up to {LARGEST_SAMPLE:,} in a group is decided "{DECISIONS[right]}" '
            f"with probability {target:g}; the best is about {chance:.2g}. "
            + _obstacle(plan.procedure, right, abs(effect - hypotheses.first_null))
        )
    _warn_of_family(specification, contrasts, comparisons)
    return FixedSize(size, plan, effect, right, target)


def _right_decision(effect: float, hypotheses: Hypotheses) -> int:
    """ "Equal" for no difference, or for one inside the margins; otherwise its direction."""
    difference = effect - hypotheses.first_null
    margin = hypotheses.above if difference > 0 else hypotheses.below
    if difference == 0 or abs(difference) < margin * (1 - 1e-12):
        return EQUAL
    return HIGHER if difference > 0 else LOWER


def _warn_of_family(specification: Specification, contrasts: int, comparisons: float) -> None:
    """Say so if the plan is for a lone comparison, while the fit will share its error rates."""
    formula, multiplicity = specification.formula, specification.procedure.multiplicity
    size = contrasts * len(formula.left)
    unknown = [f"the number of labels of {quoted(each.name)}" for each in [formula.by] if each]
    unknown += ["the number of outcomes" for each in formula.left if each.name == "."]
    if comparisons != 1 or multiplicity.scope == "comparison" or (size == 1 and not unknown):
        return
    way = " times ".join([f"comparisons={size}", *unknown])
    if multiplicity.adjusts:
        way += ', with multiplicity="equal"'
    warnings.warn(
        "This plan is for one comparison with the whole of alpha and beta, but the fit will share "
        f"them among {'several' if unknown else size}, and so decide less often. Pass {way}.",
        stacklevel=4,
    )


def _obstacle(procedure: Procedure, right: int, difference: float) -> str:
    policy, min_effect = procedure.policy, procedure.hypotheses.min_effect
    if policy.multipliers is not None:
        return "The given multipliers do not allow it. Try operating_characteristics."
    if right == policy.barred:
        return f'alternative="{policy.alternative}" never claims that. Check the sign of effect.'
    if right != EQUAL:
        return "The effect is too small next to sd."
    if policy.as_published:
        return "Procedure A is undecided where regions overlap. Leave as_published out."
    if min_effect is None:
        return 'Without min_effect, "equal" is slow to reach. Set it, or lower the probability.'
    if difference == 0:
        return "min_effect is too small next to sd."
    return (
        f"An effect of {difference:g} is real but under min_effect ({min_effect:g}), so "
        'large samples report its direction instead of "equal". Plan for an effect of 0, or of '
        "min_effect or more."
    )


def planned_comparison(
    specification: Specification, sd: object, base: float | None, comparisons: float, n: object
) -> tuple[PlannedComparison | PlannedCounts, Factor | None, int]:
    """The plan of the first contrast, its groups, and how many contrasts a fit would have."""
    if checks.number("comparisons", comparisons) < 1:
        raise OptionError(f"comparisons must be at least 1, not {quoted(comparisons)}.")
    lone = specification.procedure
    if comparisons == 1 and lone.multiplicity.adjusts:  # there are no others to depend on
        lone = replace(lone, multiplicity=Multiplicity())
    require("plan", replace(specification, procedure=lone).supports)
    if specification.formula.is_factorial:
        raise OptionError(
            "A plan covers one contrast among known groups, not a factorial. Plan 'y ~ cell' with "
            'that contrast, as in contrasts={"a:b": {"11": 1, "12": -1, "21": -1, "22": 1}}, and '
            "pass the size of the family as comparisons."
        )
    if len(specification.formula.right) > 1:
        raise OptionError(
            "A plan cannot foresee what covariates will explain. Leave them out of the formula, "
            'set variance="pooled", and give the residual SD as sd.'
        )
    share = specification.procedure.multiplicity.planned_share(comparisons)
    fitter = specification.procedure.fitter
    sigma = fitter.sigma if isinstance(fitter, KnownSd) else None
    group, every = _contrasts(specification, (n, sd, sigma))
    contrast = Contrasts(every.kind, every.groups[:1], every.weights[:1], every.names[:1])
    if specification.outcomes.differ and len(specification.formula.left) > 1:
        raise OptionError(
            "A plan is for one outcome, but some options differ by outcome. Keep one in the "
            "formula, and pass the size of the family as comparisons."
        )
    compared = group or (specification.paired and Factor("", np.arange(2), True)) or None
    layout = Layout(None, objects([specification.formula.left[0].name]), compared, contrast)
    procedure = specification.procedure_for(layout)
    hypotheses = procedure.hypotheses
    if counts := _planned_counts(specification, procedure, contrast, share, sd, base):
        return counts, group, len(every)
    if sd is None and sigma is None:
        if hypotheses.scale != "standardized":
            raise OptionError(
                "A plan needs sd, the standard deviation that you expect in each group. "
                "For a 0/1 outcome, give base, the reference group's rate."
            )
        sd = 1.0
    if (
        specification.paired is not None
        and hypotheses.scale != "difference"
        and not hypotheses.log_unit
    ):
        raise OptionError(
            "With pairs, a ratio or an effect in SDs depends on their correlation. Plan for the "
            "difference that it comes to, or for a ratio of the outcome's logarithm."
        )
    if (hypotheses.scale == "ratio" and not hypotheses.log_unit) != (base is not None):
        raise OptionError(
            "A plan for a ratio needs base, the mean that you expect in the reference group."
            if base is None
            else IDLE_BASE
        )
    base = checks.optional(checks.scale, "base", base)
    true_sd = each_group(checks.scale, "sd", sigma if sd is None else sd, group)
    plan = PlannedComparison(procedure, contrast, share, true_sd, sigma is None, base)
    return plan, group, len(every)


def _planned_counts(
    specification: Specification,
    procedure: Procedure,
    contrast: Contrasts,
    share: float,
    sd: object,
    base: object,
) -> PlannedCounts | None:
    """The plan for a binomial or Poisson outcome, which `base` without `sd` implies."""
    law, hypotheses = procedure.law, procedure.hypotheses
    implied = isinstance(law, Detected) and sd is None and base is not None
    if not (implied or isinstance(law, Counted)):
        return None
    name = law.name if isinstance(law, Counted) else "binomial"
    if (
        contrast.kind in ("trend", "custom")
        or hypotheses.log_unit
        or (hypotheses.scale == "standardized")
    ):
        raise OptionError(
            "A plan from a base rate is for the difference or the ratio of two rates. For anything "
            'else, set distribution="normal" and give sd, which is √(p(1 − p)) for a rate p.'
        )
    if implied and specification.formula.left[0].quotient:
        raise OptionError(
            'For totals of events, add distribution="binomial" or distribution="poisson". For a '
            "ratio of sums, give sd: that of (a − ratio × b) over the mean of b."
        )
    if specification.paired is not None and name == "binomial":
        if sd is None or base is not None or hypotheses.scale == "ratio":
            raise OptionError(
                'A plan for 0/1 pairs needs distribution="binomial", a difference and, in place of '
                "base, the sd of the differences: about the root of the share that disagree."
            )
        return PlannedCounts(name, procedure, share, np.zeros(2, int), 0.0, checks.scale("sd", sd))
    grouped = bool(specification.formula.right)
    check_rate_guesses(sd, base, None if grouped else hypotheses.first_null)
    if grouped and base is None:
        raise OptionError(RATE_NOT_SD)
    check = checks.probability if name == "binomial" else checks.scale
    if not grouped:
        check("null", hypotheses.first_null)
        return PlannedCounts(name, procedure, share, np.zeros(1, int), 0.0)
    groups = contrast.groups[0][contrast.weights[0].argsort()]
    return PlannedCounts(name, procedure, share, np.resize(groups, 2), check("base", base))


def check_effects(effects: Floats, plan: PlannedComparison | PlannedCounts) -> None:
    if plan.procedure.hypotheses.scale == "ratio":
        check_ratios(effects)
    if isinstance(plan, PlannedCounts) and (wrong := ~plan.is_possible(effects)).any():
        raise OptionError(
            f"An effect of {effects[wrong.argmax()]:g} is impossible here: it needs a rate under 0"
            f"{' or over 1' * (plan.law == 'binomial')}. Write 2 points in 100 as 0.02."
        )


def _contrasts(
    specification: Specification, guesses: tuple[object, ...]
) -> tuple[Factor | None, Contrasts]:
    """The groups that the options name, or else two, and the contrasts among them."""
    if not specification.formula.right or specification.paired is not None:
        return None, make.single_mean()
    choice = specification.contrasts
    kind = choice.kind if isinstance(choice, AnovaContrasts) else "auto"
    named = [*guesses, *(kind.values() if isinstance(kind, Mapping) else ())]
    labels = specification.order or list(
        {label_text(key): key for each in named if isinstance(each, Mapping) for key in each}
    )
    if kind == "monotone":
        raise OptionError(
            'A plan covers one contrast, and contrasts="monotone" makes several. Plan the one that '
            'you expect to be largest, as in contrasts={"rise": {"low": -1, "high": 1}}, and pass '
            "the size of the family as comparisons."
        )
    if kind == "trend" and specification.order is None:
        raise OptionError("A plan for a trend needs the groups. List them with order=.")
    name = specification.formula.right[0].name
    if len(labels) < 2:
        return Factor(name, np.arange(2), True), make.successive(2)
    group = Factor(name, objects(list(map(label_text, labels))), True)
    chosen = choice.among(group, 1, [])
    if chosen.kind == "custom" and len(chosen) > 1:
        raise OptionError(
            "A plan covers one contrast. Keep one in contrasts, and pass the size of the family "
            "as comparisons."
        )
    return group, chosen


def _size(name: str, value: Any) -> float:
    return float(checks.whole(name, value, 1, LARGEST_SAMPLE))

"""Turn an estimator and a planner's guesses into a plan for a fixed sample."""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from cbmframe import checks
from cbmframe.arrays import Floats
from cbmframe.comparisons import matching as design
from cbmframe.errors import OptionError, quoted
from cbmframe.means import contrasts as make
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.planning import (
    LARGEST_SAMPLE,
    Plan,
    characteristics,
    smallest_sample,
)
from cbmframe.means.policy import DECISIONS, EQUAL, HIGHER, LOWER
from cbmframe.results.planning import characteristics_frame
from cbmframe.tables.labels import Factor, label_text, objects

if TYPE_CHECKING:
    import pandas as pd

    from cbmframe.estimators.base import Estimator


def checked_effects(effect: Any) -> Floats:
    """One true difference or several, as an array."""
    if isinstance(effect, Real):
        return np.array([checks.number("effect", effect)])
    return np.array(checks.several(checks.number, "effect", effect, "a number, or a list of them"))


def operating_characteristics(
    estimator: "Estimator[Any]", effect: Any, n: Any, sd: Any, comparisons: Any
) -> "pd.DataFrame":
    """See `Estimator.operating_characteristics`."""
    effects = checked_effects(effect)
    plan, group = _plan(estimator, sd, comparisons, n)
    sizes = _each_group(_size, "n", n, group).astype(np.int64)
    if not plan.is_large_enough(sizes):
        raise OptionError(f"n of {quoted(n)} is too small to estimate the variance. Raise it.")
    probabilities, error = characteristics(plan, sizes, effects)
    return characteristics_frame(
        effects,
        probabilities,
        np.full(len(effects), sizes.mean()),
        error=error,
        method="exact" if plan.sigma is not None else "integrated over the estimated variance",
        outcome=estimator._parsed.left[0].name,
        min_effect=estimator.min_effect,
        null=estimator._assumptions.null,
    )


def sample_size(
    estimator: "Estimator[Any]", effect: Any, sd: Any, probability: Any, comparisons: Any
) -> int:
    """See `Estimator.sample_size`."""
    effect = checks.number("effect", effect)
    target = checks.probability("probability", probability)
    plan, _ = _plan(estimator, sd, comparisons, None)
    difference = effect - plan.assumptions.null
    right = HIGHER if difference > 0 else LOWER
    if difference == 0 or abs(difference) < (estimator.min_effect or 0.0) * (1 - 1e-12):
        right = EQUAL
    size, chance = smallest_sample(plan, effect, right, target)
    if chance < target:
        raise OptionError(
            f'No sample of up to {LARGEST_SAMPLE:,} in a group is decided "{DECISIONS[right]}" '
            f"with probability {target:g}; the best is about {chance:.2g}. "
            + _obstacle(estimator, right, abs(difference))
        )
    return size


def _obstacle(estimator: "Estimator[Any]", right: int, difference: float) -> str:
    if estimator.multipliers is not None:
        return "The given multipliers do not allow it. Try operating_characteristics."
    if right != EQUAL:
        return "The effect is too small next to sd."
    if estimator.as_published:
        return "Procedure A is undecided where regions overlap. Leave as_published out."
    if estimator.min_effect is None:
        return 'Without min_effect, "equal" is slow to reach. Set it, or lower the probability.'
    if difference == 0:
        return "min_effect is too small next to sd."
    return (
        f"An effect of {difference:g} is real but under min_effect ({estimator.min_effect:g}), so "
        'large samples report its direction instead of "equal". Plan for an effect of 0, or of '
        "min_effect or more."
    )


def _plan(
    estimator: "Estimator[Any]", sd: Any, comparisons: Any, n: Any
) -> tuple[Plan, Factor | None]:
    if len(estimator._parsed.right) > 1:
        raise OptionError(
            "A plan cannot foresee what covariates will explain. Leave them out of the formula, "
            'set variance="pooled", and give the residual SD as sd.'
        )
    if not isinstance(estimator.multiplicity, str) or estimator.multiplicity == "divergence":
        raise OptionError(
            'A plan shares alpha and beta equally. Use multiplicity="equal", and for a '
            "comparison with a share w, pass comparisons=1/w."
        )
    if checks.number("comparisons", comparisons) < 1:
        raise OptionError(f"comparisons must be at least 1, not {quoted(comparisons)}.")
    if sd is None and estimator.sigma is None:
        raise OptionError("A plan needs sd, the standard deviation that you expect in each group.")
    group, contrast = _design(estimator, (n, sd))
    sigma = None if estimator.sigma is None else design.by_group("sigma", estimator.sigma, group)
    true_sd = sigma if sd is None else _each_group(checks.scale, "sd", sd, group)
    assert true_sd is not None
    share = 1.0 if estimator.multiplicity == "none" else 1 / comparisons
    split = design.by_group("split", estimator.split, group)
    plan = Plan(contrast, estimator._assumptions, estimator._policy, share, true_sd, sigma, split)
    return plan, group


def _design(
    estimator: "Estimator[Any]", guesses: tuple[Any, ...]
) -> tuple[Factor | None, Contrasts]:
    """The groups that the options name, or else two, and the first contrast among them."""
    if not estimator._parsed.right or estimator._paired is not None:
        return None, make.single_mean()
    kind = getattr(estimator, "contrasts", "auto")
    named = [*guesses, estimator.sigma, *(kind.values() if isinstance(kind, Mapping) else ())]
    labels = estimator.order or list(
        {label_text(key): key for each in named if isinstance(each, Mapping) for key in each}
    )
    if kind == "trend" and estimator.order is None:
        raise OptionError("A plan for a trend needs the groups. List them with order=.")
    name = estimator._parsed.right[0].name
    if len(labels) < 2:
        return Factor(name, np.arange(2), True), make.successive(2)
    group = Factor(name, objects(list(map(label_text, labels))), True)
    chosen = estimator._choose_contrasts(group, 1, [])
    if chosen.kind == "custom" and len(chosen) > 1:
        raise OptionError(
            "A plan covers one contrast. Keep one in contrasts, and pass the size of the family "
            "as comparisons."
        )
    return group, Contrasts(chosen.kind, chosen.groups[:1], chosen.weights[:1], chosen.names[:1])


def _size(name: str, value: Any) -> float:
    if checks.whole(name, value) > LARGEST_SAMPLE:
        raise OptionError(f"{name} must be at most {LARGEST_SAMPLE:,}.")
    return float(value)


def _each_group(check: Any, name: str, value: Any, group: Factor | None) -> Floats:
    """One number for all groups, a list in their order, or a mapping by group."""
    if isinstance(value, Real) or group is None:
        return design.by_group(name, check(name, value), group)
    if hasattr(value, "items"):
        return design.by_group(name, checks.mapping(check, name, value), group)
    meaning = f"a number, or one for each of the {len(group.labels)} groups"
    return np.array(checks.several(check, name, value, meaning, len(group.labels)))

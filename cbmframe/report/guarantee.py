"""The guarantee that a fixed-sample result really carries, in words."""

import numpy as np

from cbmframe.arrays import Floats
from cbmframe.means.analysis import Family
from cbmframe.means.partition import decision_rates
from cbmframe.means.policy import EQUAL, HIGHER, LOWER
from cbmframe.report import numbers

_LARGE_FAMILY = 20
_MOST_AVERAGED = 128
_SMALL_DF = 14  # from 15 in a group, Satterthwaite's df pass the bound by under a tenth of it


def guarantee(family: Family) -> list[str]:
    """A paragraph on each kind of error, and one on what they assume."""
    policy, size = family.rule.policy, len(family.computable)
    unshared = size > 1 and bool((family.rule.share == 1).all())
    if policy.multipliers is not None:
        return [_real_rates(family, "The multipliers were given, so no bound is promised.")]
    alpha, beta = (numbers.percent(min(bound, 1.0)) for bound in policy.bounds())
    held = "is nominally" if _is_nominal(family) else "is held to"
    chance = "In each comparison alone, the chance of a" if unshared else "The chance of any"
    paragraphs = [
        f'{chance} false "lower" or "higher" {held} {alpha}.',
        f'{chance} false "equal" {held} {beta}, {_scope(family)}',
    ]
    if unshared:
        paragraphs.append(
            f"Nothing corrects for making {size:,} comparisons, so the chance of some error among "
            "them is higher."
        )
    if policy.risk is not None:
        lead = f"The averaged risk {held} {numbers.number(policy.risk)}."
        paragraphs.append(_real_rates(family, lead))
    elif policy.restrictions is not None:
        paragraphs.append(_real_rates(family, "These bounds follow from the restrictions."))
    return [*paragraphs, _assumptions(family)]


def _is_nominal(family: Family) -> bool:
    method = family.assumptions.variance
    return method in ("split", "stein") or (method == "welch" and bool(family.fragile.any()))


def _scope(family: Family) -> str:
    assumptions, estimates = family.assumptions, family.estimates
    if assumptions.min_effect is not None:
        return f"for every real difference of {numbers.number(assumptions.min_effect, 6)} or more."
    se, n = map(family.among_computable, (estimates.se, estimates.n))
    scales = se * np.sqrt(n / assumptions.omega0)
    least, most = scales.min(), scales.max()
    size = numbers.number(np.median(scales), 2)
    if most > 2 * least:
        size = f"{numbers.number(least, 2)} to {numbers.number(most, 2)}"
    return (
        f"averaged over real differences of typical size {size}. Set min_effect to name the "
        "smallest one that matters."
    )


def _assumptions(family: Family) -> str:
    method, estimates = family.assumptions.variance, family.estimates
    extra = {"pooled": " with one variance", "known": " with the given SD"}.get(method, "")
    if estimates.least_df is None and method == "auto":
        return "This assumes normal estimates with correct standard errors."
    text = f"This assumes independent, roughly normal observations{extra}."
    if family.rule.share.max() <= 1 / _LARGE_FAMILY:
        text += " In a family this large, skew can break the bounds badly: take logs if need be."
    if estimates.least_df is None or _is_nominal(family):
        return text
    if ((family.df > estimates.least_df) & (estimates.least_df < _SMALL_DF)).any():
        text += (
            " In groups this small Welch's method is approximate: at worst, false "
            'claims reach about twice their bound. variance="conservative" always keeps it.'
        )
    return text


def _rate(total: float) -> str:
    return numbers.percent(total) if total <= 1 else f"{numbers.number(total)} expected errors"


def _total_rates(family: Family) -> Floats:
    rule, noise_df = family.rule, family.noise_df()
    if noise_df is None or len(noise_df) <= _MOST_AVERAGED:
        return decision_rates(rule, noise_df).sum(axis=2)
    # Averaging over each variance is slow, so a spread of standard errors stands for them all.
    order = np.lexsort((family.among_computable(family.estimates.se), rule.share))
    rows = order[((np.arange(_MOST_AVERAGED) + 0.5) * len(order) / _MOST_AVERAGED).astype(int)]
    return decision_rates(rule.take(rows), noise_df[rows]).mean(axis=2) * len(order)


def _real_rates(family: Family, lead: str) -> str:
    rates = _total_rates(family)
    type_one = rates[EQUAL, LOWER] + rates[EQUAL, HIGHER]
    wrong_sign = rates[LOWER, HIGHER] + rates[HIGHER, LOWER]
    missed = rates[LOWER, EQUAL] + rates[HIGHER, EQUAL]
    policy, size = family.rule.policy, len(family.rule.share)
    wrong = rates[:, :3].sum(axis=1) - np.diag(rates)
    risk = policy.losses[1] * float(wrong @ policy.priors)
    summed = f", summed over {size:,} comparisons," if size > 1 else ""
    which = "The real error rates"
    if family.assumptions.variance == "stein":
        which = "Averaged over the variance's interval, the error rates"
    elif family.noise_df() is not None:
        which = "If the SDs are as estimated, the real error rates"
    text = (
        f"{lead} {which}{summed} are: Type I {_rate(type_one)}; mdFDR, "
        f'which adds wrong signs, {_rate(type_one + wrong_sign)}; false "equal" (FAR, '
        f"summed over both directions) {_rate(missed)}; averaged risk "
        f"{numbers.number(risk)}."
    )
    if policy.multipliers is None:
        return text
    limits = (("alpha", type_one + wrong_sign, policy.alpha), ("beta", missed, policy.beta))
    passed = [
        f"{name} ({numbers.percent(most)})" for name, real, most in limits if real > most * 1.001
    ]
    return f"{text} That exceeds {' and '.join(passed)}." if passed else text

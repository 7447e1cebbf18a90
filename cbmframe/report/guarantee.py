"""The guarantee that a result really carries, in words."""

from cbmframe.means.guarantee import ErrorRates, Guarantee
from cbmframe.report import numbers

_LARGE_FAMILY = 20
_GIVEN = {
    None: "the real error rates",
    "estimate": "if the SDs are as estimated, the real error rates",
    "interval": "averaged over the variance's interval, the error rates",
}


def promise(guarantee: Guarantee) -> list[str]:
    """A paragraph on each kind of error, and one on what they assume."""
    policy, size = guarantee.policy, len(guarantee.share)
    if policy.multipliers is not None:
        return [f"The multipliers were given, so no bound is promised. {_real_rates(guarantee)}"]
    unshared = size > 1 and guarantee.scope == "comparison"
    alpha, beta = (numbers.percent(min(bound, 1.0)) for bound in policy.bounds())
    held = "is held to" if guarantee.holds else "is nominally"
    chance = "in each comparison alone, the chance of a" if unshared else "the chance of any"
    first = f"Over all looks together, {chance}" if guarantee.sequential else chance.capitalize()
    paragraphs = [
        f'{first} false "lower" or "higher" {held} {alpha}.',
        f'{chance.capitalize()} false "equal" {held} {beta}, {_reach(guarantee)}',
    ]
    if unshared:
        paragraphs.append(
            f"Nothing corrects for making {size:,} comparisons, so the chance of some error among "
            "them is higher."
        )
    if policy.risk is not None:
        lead = f"The averaged risk {held} {numbers.number(policy.risk)}."
        paragraphs.append(f"{lead} {_real_rates(guarantee)}")
    elif policy.restrictions is not None:
        paragraphs.append(f"These bounds follow from the restrictions. {_real_rates(guarantee)}")
    assumptions = f"This assumes {guarantee.assumes}."
    if guarantee.share.max() <= 1 / _LARGE_FAMILY:
        assumptions += (
            " In a family this large, skew can break the bounds badly: take logs if need be."
        )
    return [*paragraphs, assumptions]


def _reach(guarantee: Guarantee) -> str:
    """The real differences that beta covers."""
    if (min_effect := guarantee.hypotheses.min_effect) is not None:
        return f"for every real difference of {numbers.number(min_effect, 6)} or more."
    size = "about as large as the data's spread"
    if guarantee.typical is not None:
        least, median, most = (numbers.number(each, 2) for each in guarantee.typical)
        varies = guarantee.typical[2] > 2 * guarantee.typical[0]
        size = f"of typical size {least} to {most}" if varies else f"of typical size {median}"
    return (
        f"averaged over real differences {size}. Set min_effect to name the smallest one that "
        "matters."
    )


def _rate(total: float) -> str:
    return numbers.percent(total) if total <= 1 else f"{numbers.number(total)} expected errors"


def _real_rates(guarantee: Guarantee) -> str:
    rates, policy, size = guarantee.rates, guarantee.policy, len(guarantee.share)
    if rates is None:
        return "The real error rates depend on the SD, and will be shown once the rows give one."
    subject = _GIVEN[rates.given]
    if guarantee.sequential:
        looks = "all" if rates.horizon is None else f"the first {rates.horizon:,}"
        subject = f"over {looks} looks, {subject}"
    summed = f", summed over {size:,} comparisons," if size > 1 else ""
    text = (
        f"{subject[0].upper()}{subject[1:]}{summed} are{' at most' * rates.ceiling}: Type I "
        f"{_rate(rates.type_one)}; mdFDR, which adds wrong signs, {_rate(rates.false_claims)}; "
        f'false "equal" (FAR, summed over both directions) {_rate(rates.false_equals)}; averaged '
        f"risk {numbers.number(rates.risk(policy))}.{_accuracy(rates)}"
    )
    exceeded = [
        f"{name} ({numbers.percent(most)})" for name, most in rates.exceeded(policy).items()
    ]
    if policy.multipliers is None or not exceeded:
        return text
    return f"{text} That {'may exceed' if rates.ceiling else 'exceeds'} {' and '.join(exceeded)}."


def _accuracy(rates: ErrorRates) -> str:
    text = ""
    if rates.error:
        text = f" They were simulated, with a standard error of {numbers.percent(rates.error, 1)}."
    return text + " A few typical comparisons stood for the rest." * rates.sampled

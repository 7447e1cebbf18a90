"""The guarantee that a result really carries, in words."""

from collections.abc import Sequence

from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.records import Decided, Fit
from cbmframe.means.guarantee import ErrorRates, Guarantee
from cbmframe.means.policy import DECISIONS, EQUAL, HIGHER, LOWER
from cbmframe.notes import Note
from cbmframe.report import numbers
from cbmframe.report.findings import beyond_margins

_GIVEN = {
    None: "the real error rates",
    "estimate": "if the SDs are as estimated, the real error rates",
    "interval": "averaged over the variance's interval, the error rates",
}
_UNCORRECTED = (
    " Nothing corrects for making {:,} comparisons, so the chance of some error among them is "
    "higher."
)


def promise(
    decided: Decided, guarantee: Guarantee, notes: Sequence[Note], detail: bool
) -> list[str]:
    """The bounds and what they assume; or, in their place, why there are none."""
    policy = guarantee.policy
    if policy.multipliers is not None:
        origin = "The multipliers were given"
        if policy.least_divergent:
            origin = "All comparisons use the multipliers of the least divergent one"
        return [f"{origin}, so no bound is promised. {_real_rates(guarantee)}"]
    if not guarantee.holds:
        paragraphs = [_withdrawn(decided.layout, notes)]
    else:
        paragraphs = [_bounds(guarantee, detail or bool((decided.decision == EQUAL).any()))]
    if policy.risk is not None:
        lead = f"The averaged risk is held to {numbers.number(policy.risk)}. " * guarantee.holds
        paragraphs.append(lead + _real_rates(guarantee))
    elif policy.restrictions is not None:
        lead = "These bounds follow from the restrictions. " * guarantee.holds
        paragraphs.append(lead + _real_rates(guarantee))
    return paragraphs


def model_promise(fit: Fit) -> str:
    """A model's bounds hold for its tests of terms, and again for its comparisons."""
    guarantee, analyses = fit.guarantee, fit.layout.analyses
    if not guarantee.holds:
        return _withdrawn(fit.layout, fit.notes)
    alpha, beta = map(numbers.percent, guarantee.policy.bounds())
    claims, by_term = _claims(guarantee), fit.procedure.terms is not None
    lead = "For each term" if by_term else "For all terms together"
    lead += f", over the {analyses:,} analyses" * (analyses > 1)
    whose = "its" if by_term else "their"
    if guarantee.scope == "comparison":
        text = f'In each test alone, the chance of a false "differ", {claims} is held to {alpha}'
    elif guarantee.scope == "discoveries":
        text = (
            f'{lead}, the expected share of "differ" that is false is held to {alpha}, and so is '
            f"that of {claims} among {whose} comparisons"
        )
    else:
        text = (
            f'{lead}, the chance of a false "differ" is held to {alpha}, and so is that of any '
            f"false {claims} among {whose} comparisons"
        )
    if guarantee.hypotheses.has_margin.any():
        text += f'. A false "equal" is likewise held to {beta} ({_reach(guarantee)})'
    return text + _conditions(guarantee, guarantee.scope == "discoveries")


def _withdrawn(layout: Layout, notes: Sequence[Note]) -> str:
    breaches = (layout.worded(note) for note in notes if note.kind == "breach")
    return " ".join(["No error bound is promised.", *breaches])


def _claims(guarantee: Guarantee) -> str:
    allowed = (each for each in (LOWER, HIGHER) if each != guarantee.policy.barred)
    return " or ".join(f'"{DECISIONS[each]}"' for each in allowed)


def shown_notes(layout: Layout, notes: Sequence[Note], detail: bool) -> tuple[str, ...]:
    """The notes that bear on these data. Breaches stand in the place of the promise."""
    hidden = ("breach",) if detail else ("breach", "background")
    return tuple(layout.worded(note) for note in notes if note.kind not in hidden)


def _bounds(guarantee: Guarantee, equal_matters: bool) -> str:
    size = len(guarantee.share)
    unshared = size > 1 and guarantee.scope == "comparison"
    alpha, beta = (numbers.percent(min(bound, 1.0)) for bound in guarantee.policy.bounds())
    chance = "in each comparison alone, the chance of a" if unshared else "the chance of any"
    first = f"Over all looks together, {chance}" if guarantee.sequential else chance.capitalize()
    claims, is_rate = _claims(guarantee), size > 1 and guarantee.scope == "discoveries"
    text, equal = f"{first} false {claims}", 'of a false "equal"'
    if is_rate:
        text = f"Of the rows called {claims}, the expected share that are false"
        equal = 'of those called "equal"'
    text += f" is held to {alpha}"
    equal_matters &= not guarantee.policy.is_worst_case
    if equal_matters or guarantee.hypotheses.has_margin.any():
        text += f", and {equal} to {beta} ({_reach(guarantee)})"
    return text + _conditions(guarantee, is_rate)


def _conditions(guarantee: Guarantee, is_rate: bool) -> str:
    """The end of a promise: the side that it leaves out, and what it assumes."""
    barred, size = guarantee.policy.barred, len(guarantee.share)
    text = "" if barred is None else f'; "{DECISIONS[barred]}" is never claimed'
    text += f". This assumes {guarantee.assumes}"
    text += ", and comparisons that are unrelated or tend to move together." if is_rate else "."
    return text + _UNCORRECTED.format(size) * (size > 1 and guarantee.scope == "comparison")


def _reach(guarantee: Guarantee) -> str:
    """The real differences that beta covers."""
    hypotheses, reaches = guarantee.hypotheses, []
    if hypotheses.has_margin.any():
        reaches.append(f"for every {beyond_margins(hypotheses)}")
    if not (hypotheses.has_margin.all() or guarantee.policy.is_worst_case):
        size = "about as large as the data's spread"
        if guarantee.typical is not None:
            least, median, most = (numbers.number(each, 2) for each in guarantee.typical)
            varies = guarantee.typical[2] > 2 * guarantee.typical[0]
            size = f"of typical size {least} to {most}" if varies else f"of typical size {median}"
        reaches.append(f"averaged over real differences {size}")
    return ", or without one ".join(reaches)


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

"""A family's verdict, effects and margins, in words that a non-statistician can act on."""

import math

import numpy as np

from cbmframe.arrays import Bools, Floats
from cbmframe.comparisons.records import Decided
from cbmframe.comparisons.terms import ComparedTerm
from cbmframe.means.estimates import Hypotheses
from cbmframe.means.policy import DECISIONS, EQUAL, HIGHER, LOWER, UNDECIDED
from cbmframe.reduction.cells import cells_of
from cbmframe.report import numbers
from cbmframe.tables.labels import label_text

_HEADINGS = {"standardized": "In SDs"}
_NAMED = 3
_PREDICATES = {
    "increasing": "increases with",
    "decreasing": "decreases with",
    "non-monotone": "both rises and falls with",
    "differ": "differs by",
}


def verdict_sentence(decided: Decided, size: str = "", means: Floats | None = None) -> str:
    """What the decisions say, and no more than they say.

    `size` words a single comparison's estimate, and `means` rank the groups of one analysis.
    """
    layout = decided.layout
    if layout.terms:
        return _by_term(decided)
    if layout.analyses > 1:
        return _tally(decided)
    outcome = label_text(layout.outcomes[0])
    if decided.is_anova and not (layout.size == 1 and layout.contrasts.kind in ("all", "control")):
        return _anova(decided, outcome, means)
    return f"{_single(decided, outcome)}{size and ': '}{size}."


def _tally(decided: Decided) -> str:
    """Each analysis's verdict by name if they are few, and otherwise their counts."""
    layout = decided.layout
    if layout.analyses > _NAMED + 1:
        noun = "analyses" if decided.is_anova else "comparisons"
        return f"of {layout.analyses:,} {noun}, {_counted(decided, slice(None))}."
    clauses = _named(decided, slice(None))
    if layout.group is None or decided.is_anova:
        return f"{clauses}."
    return f"{layout.group.name} {layout.contrast_name(0)} is {clauses}."


def analyses_by_verdict(decided: Decided, rows: slice) -> str:
    """One term's verdicts, with their analyses by name if they are few."""
    if decided.layout.analyses > _NAMED + 1:
        return f"of {decided.layout.analyses:,} analyses, {_counted(decided, rows)}"
    return _named(decided, rows)


def _named(decided: Decided, rows: slice) -> str:
    layout, verdicts = decided.layout, decided.verdicts()
    named: dict[str, list[str]] = {}
    for analysis, code in enumerate(verdicts.codes[rows]):
        parts = zip(layout.headings(), layout.analysis_names(analysis), strict=False)
        name = ", ".join(label if key == "Outcome" else f"{key} {label}" for key, label in parts)
        named.setdefault(verdicts.labels[code], []).append(name)
    words = sorted(named, key=lambda word: word == "undecided")
    return "; ".join(f"{word} for {numbers.joined(named[word])}" for word in words)


def _counted(decided: Decided, rows: slice) -> str:
    verdicts = decided.verdicts()
    counts = np.bincount(verdicts.codes[rows], minlength=len(verdicts.labels))
    pairs = zip(verdicts.labels, counts, strict=True)
    return numbers.joined([f"{count:,} {word}" for word, count in pairs if count])


def _by_term(decided: Decided) -> str:
    """A clause for each decided term of a factorial, interactions first, and then the others."""
    layout = decided.layout
    if layout.analyses > 1:
        tallies = (
            f"{term.name}: {_counted(decided, slice(place, None, len(layout.terms)))}"
            for place, term in enumerate(layout.terms)
        )
        return f"of {layout.analyses:,} analyses, {'; '.join(tallies)}."
    words = term_verdicts(decided)
    open_terms = [term for term in words if is_open(decided, term, words[term])]
    clauses = [term_clause(decided, term, words[term]) for term in words if term not in open_terms]
    if names := [term.name for term in layout.terms if term in open_terms]:
        which = terms_named(names, bool(clauses))
        if all(len(decided.decision[term.rows]) == 1 for term in open_terms):
            clauses.append(f"{which} {'is' if len(names) == 1 else 'are'} undecided")
        else:  # an F test may still find such a term
            clauses.append(f"for {which}, no single comparison is shown to differ")
    return "; ".join(clauses) + "."


def term_verdicts(decided: Decided) -> dict[ComparedTerm, str]:
    """Those of a lone analysis, interactions first."""
    verdicts = decided.verdicts()
    pairs = zip(decided.layout.terms, np.asarray(verdicts.labels)[verdicts.codes], strict=True)
    return dict(sorted(pairs, key=lambda pair: -len(pair[0].factors) - bool(pair[0].slope)))


def is_open(decided: Decided, term: ComparedTerm, verdict: str) -> bool:
    """A trend or a named contrast that is "equal" is a finding, though it settles no verdict."""
    return verdict == "undecided" and bool((decided.decision[term.rows] != EQUAL).any())


def terms_named(names: list[str], are_others: bool) -> str:
    """By name if they are few. `are_others` says that some terms were named before them."""
    if len(names) > _NAMED + 1:
        return f"{'the other' if are_others else 'all'} {len(names)} terms"
    return numbers.joined(names)


def term_clause(decided: Decided, term: ComparedTerm, verdict: str) -> str:
    """What one term's verdict means, in the first analysis."""
    outcome = label_text(decided.layout.outcomes[0])
    names = [each.name for each in term.factors] or [str(term.slope)]
    if not decided.hypotheses.is_of_no_difference.all():
        return f'{term.name} is "{verdict}" against the null'
    lead = f"{term.where}, " * bool(term.at) + _averaged_over(decided, term)
    if verdict in ("equal", "undecided"):
        what = (
            f"the interaction {term.name}" if term.is_interaction else f"the effect of {names[0]}"
        )
        if verdict == "undecided":
            is_trend = any(own.kind in ("trend", "monotone") for own in term.own)
            what = f"{'the trend in' if is_trend else 'each named contrast of'} {term.name}"
        steps = any(len(own) > 1 and own.kind == "successive" for own in term.own)
        near = closeness(decided.hypotheses)
        if term.slope and decided.hypotheses.has_margin.all():
            near += f" per unit of {term.slope}"
        return f"{lead}{what} is negligible{' at each step' * steps}, {near}"
    if term.is_interaction:
        what = f"slope on {term.slope}" if term.slope else f"effect of {names.pop(0)}"
        others = numbers.joined(names) + " jointly" * (len(names) > 1)
        return f"{lead * bool(term.at)}the {what} depends on {others}"
    (group, reference), decision = term.sides[0], decided.decision[term.rows][0]
    if len(term.sides) == 1 and reference is not None and decision in (LOWER, HIGHER):
        return (
            f"{lead}{outcome} is {DECISIONS[decision]} for {names[0]} {group} than for {reference}"
        )
    return f"{lead}{outcome} {_PREDICATES.get(verdict, f'has a {verdict} across')} {names[0]}"


def _averaged_over(decided: Decided, term: ComparedTerm) -> str:
    """Such as "on average, ", unless what the term interacts with was shown to be negligible."""
    cells = cells_of(decided.layout.group)
    assert cells is not None
    terms = decided.layout.terms
    absent = [each.term for each in terms if (decided.decision[each.rows] == EQUAL).all()]
    outer = [
        each for each in cells.crossing.terms if term.term.lies_within(each) and each not in absent
    ]
    slopes = [each.slope for each in outer if each.slope != term.term.slope]
    if slopes and slopes[0] is not None:
        return f"at the mean of {cells.crossing.slopes[slopes[0]].name}, "
    return "on average, " * bool(outer)


def _single(decided: Decided, outcome: str) -> str:
    layout, decision, hypotheses = decided.layout, decided.decision[0], decided.hypotheses
    other = against = numbers.number(hypotheses.first_null, 8)
    if layout.group is None:
        subject = f"the mean of {outcome}" if decided.from_rows else "the true value"
        if hypotheses.scale == "ratio":
            subject = f"the geometric mean behind {outcome}"
        elif hypotheses.of_ranks:
            subject = f"the chance that {outcome} is positive"
    else:
        reference, group = map(label_text, layout.group.labels[layout.contrasts.groups[0]])
        name = layout.group.name
        if hypotheses.is_of_no_difference.all():
            subject, against = f"{outcome} for {name} {group}", f"for {name} {reference}"
            other = f"that {against}"
        elif hypotheses.scale == "ratio":
            subject = f"the {_effect(hypotheses)} of {outcome} ({name} {group} over {reference})"
        elif hypotheses.of_ranks:
            subject = f"the superiority in {outcome} of {name} {group} over {reference}"
        else:
            subject = f"the difference in {outcome} ({name} {group} minus {reference})"
    if decision == UNDECIDED:
        claim = f"is {decided.alternative} than {against}"
        claim = f"differs from {other}" if decided.alternative == "two-sided" else claim
        return f"undecided. The data do not show whether {subject} {claim}"
    if decision == EQUAL:
        return f"{subject} is equal to {other}, {closeness(hypotheses)}"
    return f"{subject} is {DECISIONS[decision]} than {against}"


def _anova(decided: Decided, outcome: str, means: Floats | None) -> str:
    layout, decisions, verdict = decided.layout, decided.decision, decided.verdict
    assert layout.group is not None
    name, kind = layout.group.name, layout.contrasts.kind
    if not decided.hypotheses.is_of_no_difference.all():
        return _against_null(decided, outcome)
    if verdict in ("increasing", "decreasing"):
        flat = int((decisions == EQUAL).sum())
        rest = f', with {numbers.counted(flat, "step")} counted as "equal"' if flat else ""
        return f"{outcome} {verdict[:-3]}es with {name}{rest}."
    if verdict == "non-monotone":
        return f"{outcome} is non-monotone in {name}: it both rises and falls."
    if kind in ("trend", "monotone") and verdict != "undecided":
        return f"{outcome} has a {verdict} across {name}. Single steps may still go the other way."
    if verdict == "equal":
        return _all_equal(decided, outcome)
    if verdict == "differ":
        if kind == "all" and means is not None and decided.alternative == "two-sided":
            return f"{outcome} differs by {name}. {_extremes(decided, means)}"
        return f"{outcome} differs by {name}: {_claims(decided)}."
    if (decisions == EQUAL).all():
        what = "the trend" if kind == "trend" else "every contrast"
        return (
            f"{what} of {outcome} across {name} is zero, {closeness(decided.hypotheses)}. The "
            "groups may still differ in other ways, so the overall verdict is undecided."
        )
    if kind in ("trend", "monotone"):
        trend = {"higher": "rising trend", "lower": "falling trend"}.get(
            decided.alternative, "trend"
        )
        return f"undecided. The data do not show whether {outcome} has a {trend} across {name}."
    what = {"successive": "step", "all": "pair"}.get(kind, "comparison")
    found = "shown to differ" if (decisions == EQUAL).any() else "decided"
    return (
        f"undecided. No single {what} of {name} is {found}, though {outcome} may still differ "
        "across them as a whole."
    )


def _against_null(decided: Decided, outcome: str) -> str:
    """Against another null than no difference, "higher" and "lower" are no rise and no fall."""
    null, verdict = numbers.number(decided.hypotheses.first_null, 8), decided.verdict
    every = f"every comparison of {outcome}"
    if decided.layout.size == 1:
        every = f"the comparison of {outcome} ({decided.layout.describe(0)})"
    if verdict == "equal":
        return f"{every} is equal to the null of {null}, {closeness(decided.hypotheses)}."
    if verdict == "differ":
        return f"against a null of {null}, {_claims(decided)}."
    if verdict == "undecided":
        return f"undecided. No comparison of {outcome} is shown to differ from the null of {null}."
    return f"{every} is {verdict} than the null of {null}."


def _all_equal(decided: Decided, outcome: str) -> str:
    layout = decided.layout
    assert layout.group is not None
    name, kind, near = layout.group.name, layout.contrasts.kind, closeness(decided.hypotheses)
    if kind == "all" or layout.size == 1:
        return f"{outcome} is equal in all groups of {name}, {near}."
    if kind == "control":
        control = label_text(layout.group.labels[layout.contrasts.groups[0, 0]])
        return (
            f"{outcome} in each group is equal to that for {name} {control}, {near}. The "
            "other groups were not compared with each other."
        )
    return (
        f'each step in {outcome} from one {name} to the next is "equal", {near}. Small steps can '
        'add up: contrasts="all" also compares the ends.'
    )


def _extremes(decided: Decided, means: Floats) -> str:
    """The groups with the highest and the lowest mean, and which others they were told from."""
    layout = decided.layout
    assert layout.group is not None
    labels, pairs = layout.group.labels, layout.contrasts.groups
    sentences = []
    for word, side, ranking in (("Highest", "above", -means), ("Lowest", "below", means)):
        order = np.argsort(ranking)
        rivals = np.setdiff1d(
            pairs[(pairs == order[0]).any(axis=1) & ~decided.decisions.claims], order[0]
        )
        names = [label_text(labels[each]) for each in order[np.isin(order, rivals)]]
        standing = f"{side} all the others"
        if names:
            few = numbers.joined(names, "or")
            standing = (
                f"not clearly {side} {few if len(names) <= _NAMED else f'{len(names)} others'}"
            )
        sentences.append(f"{word}: {label_text(labels[order[0]])}, {standing}.")
    return " ".join(sentences)


def _claims(decided: Decided) -> str:
    decisions, parts = decided.decision, []
    for decision, word in ((HIGHER, "higher"), (LOWER, "lower")):
        rows = np.flatnonzero(decisions == decision)
        if 0 < len(rows) <= 2:
            parts += [f"{decided.layout.describe(row)} is {word}" for row in rows]
        elif len(rows):
            parts.append(f"{len(rows):,} comparisons are {word}")
    if open_rows := int((decisions == UNDECIDED).sum()):
        verb = "is" if open_rows == 1 else "are"
        parts.append(f"{numbers.counted(open_rows, 'comparison')} {verb} undecided")
    return numbers.joined(parts)


def heading(hypotheses: Hypotheses, grouped: bool) -> str:
    """What a column of estimates is called."""
    if not isinstance(hypotheses.scale, str) or (hypotheses.scale == "difference" and not grouped):
        return "Estimate"
    if hypotheses.scale == "ratio" and hypotheses.ratio_name:
        return hypotheses.ratio_name.capitalize()
    if hypotheses.scale == "ratio" and not reads_as_change(hypotheses, grouped).any():
        return "Geometric mean"
    return _HEADINGS.get(hypotheses.scale, hypotheses.scale.capitalize())


def reads_as_change(hypotheses: Hypotheses, grouped: bool) -> Bools:
    """Where an estimate is a ratio of two things. One geometric mean is so only against 1."""
    return np.asarray((hypotheses.scale == "ratio") & (grouped | hypotheses.is_of_no_difference))


def interval_name(level: float | None) -> str:
    """Such as "95% interval"."""
    return f"{numbers.percent(level)} interval" if level else "Interval"


def lift(ratio: float) -> str:
    """A ratio as a change, such as +39%."""
    if not math.isfinite(ratio):
        return "no limit" if ratio == ratio else numbers.MISSING
    change = 100 * (float(ratio) - 1)
    return f"{'+' * (change > 0)}{numbers.number(change, 2 if abs(change) < 99.5 else 3)}%"


def between(low: str, high: str) -> str:
    """An interval, from its formatted ends."""
    if low == numbers.MISSING:
        return low
    if low in ("-inf", "no limit"):
        return "any" if high in ("inf", "no limit") else f"up to {high}"
    return f"{low} or more" if high in ("inf", "no limit") else f"{low} to {high}"


def with_interval(
    estimate: float, se: float, ends: Floats, hypotheses: Hypotheses, grouped: bool
) -> tuple[str, str]:
    """One estimate and its interval for a sentence. Ratios with no name read as changes."""
    if hypotheses.scale == "ratio" and hypotheses.ratio_name:
        middle, low, high = (numbers.number(float(each), 3) for each in (estimate, *ends))
        return f"{hypotheses.ratio_name} {middle}", between(low, high)
    if reads_as_change(hypotheses, grouped):
        middle, low, high = map(lift, (estimate, *ends))
        return middle, between(low, high)
    middle, low, high = (numbers.measured(each, 10 * se) for each in (estimate, *ends))
    unit = " SDs" * (hypotheses.scale == "standardized")
    return "superiority " * hypotheses.of_ranks + middle + unit, between(low, high)


def _effect(hypotheses: Hypotheses) -> str:
    if hypotheses.of_ranks:
        return "superiority"
    return (hypotheses.ratio_name or "ratio") if hypotheses.scale == "ratio" else "difference"


def _margins(hypotheses: Hypotheses) -> tuple[str, str]:
    low, high = (numbers.number(float(end), 6) for end in (hypotheses.low, hypotheses.high))
    return low, high


def _distance(hypotheses: Hypotheses) -> str | None:
    """The one number that says how far both margins lie from the null, if there is one."""
    if hypotheses.is_lopsided or hypotheses.scale == "ratio" or hypotheses.of_ranks:
        return None
    unit = (" SD" if hypotheses.above == 1 else " SDs") * (hypotheses.scale == "standardized")
    return numbers.number(float(hypotheses.above), 6) + unit


def closeness(hypotheses: Hypotheses) -> str:
    """How near "equal" means."""
    if not hypotheses.has_margin.all():
        return "in a loose sense only"
    if not hypotheses.is_uniform:
        return "to within its min_effect"
    if distance := _distance(hypotheses):
        return f"to within {distance}"
    return "in that the {} is between {} and {}".format(_effect(hypotheses), *_margins(hypotheses))


def beyond_margins(hypotheses: Hypotheses) -> str:
    """The effects that matter, after the word "every"."""
    if not hypotheses.is_uniform:
        return "effect beyond its outcome's min_effect"
    if distance := _distance(hypotheses):
        return f"real difference of {distance} or more" + " from the null" * (
            not hypotheses.is_of_no_difference.all()
        )
    return "real {} outside {} to {}".format(_effect(hypotheses), *_margins(hypotheses))

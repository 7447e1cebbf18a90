"""A family's verdict, in words that a non-statistician can act on."""

import numpy as np

from cbmframe.comparisons.records import Decided
from cbmframe.means.policy import EQUAL, HIGHER, LOWER, UNDECIDED
from cbmframe.report import numbers
from cbmframe.tables.labels import label_text


def verdict_sentence(decided: Decided) -> str:
    """What the decisions say, and no more than they say."""
    layout, min_effect = decided.layout, decided.hypotheses.min_effect
    if layout.analyses > 1:
        return _tally(decided)
    outcome = label_text(layout.outcomes[0])
    if decided.is_anova and not (layout.size == 1 and layout.contrasts.kind in ("all", "control")):
        return _anova(decided, outcome, min_effect)
    return _single(decided, outcome, min_effect, decided.hypotheses.first_null)


def _tally(decided: Decided) -> str:
    verdicts = decided.verdicts()
    counts = np.bincount(verdicts.codes, minlength=len(verdicts.labels))
    parts = [
        f"{count:,} {word}" for word, count in zip(verdicts.labels, counts, strict=True) if count
    ]
    noun = "analyses" if decided.is_anova else "comparisons"
    return f"of {decided.layout.analyses:,} {noun}, {numbers.joined(parts)}."


def _single(decided: Decided, outcome: str, min_effect: float | None, null: float) -> str:
    layout, decision, value = decided.layout, decided.decision[0], numbers.number(null, 8)
    word = "lower" if decision == LOWER else "higher"
    if layout.group is None:
        subject = f"the mean of {outcome}" if decided.from_rows else "the true value"
        claim, other = f"is {word} than {value}", value
    else:
        reference, group = map(label_text, layout.group.labels[layout.contrasts.groups[0]])
        name = layout.group.name
        subject, other = f"{outcome} for {name} {group}", f"{name} {reference}"
        claim = f"is {word} than for {other}"
        if null != 0:
            subject, other = (
                f"the difference in {outcome} ({name} {group} minus {reference})",
                value,
            )
            claim = f"is {word} than {value}"
        else:
            other = f"that for {other}"
    if decision == UNDECIDED:
        return f"undecided. The data do not show whether {subject} differs from {other}."
    if decision == EQUAL:
        return f"{subject} is equal to {other}, {_closeness(min_effect)}."
    return f"{subject} {claim}."


def _closeness(min_effect: float | None) -> str:
    if min_effect is None:
        return "apart from a difference far below the typical size of a real one"
    return f"to within {numbers.number(min_effect, 6)}"


def _anova(decided: Decided, outcome: str, min_effect: float | None) -> str:
    layout, decisions, verdict = decided.layout, decided.decision, decided.verdict
    assert layout.group is not None
    name, kind = layout.group.name, layout.contrasts.kind
    if verdict in ("increasing", "decreasing"):
        flat = int((decisions == EQUAL).sum())
        rest = f', with {numbers.counted(flat, "step")} counted as "equal"' if flat else ""
        return f"{outcome} {verdict[:-3]}es with {name}{rest}."
    if verdict == "non-monotone":
        return f"{outcome} is non-monotone in {name}: it both rises and falls."
    if kind == "trend" and verdict != "undecided":
        return f"{outcome} has a {verdict} across {name}. Single steps may still go the other way."
    if verdict == "equal":
        return _all_equal(decided, outcome, min_effect)
    if verdict == "differ":
        return f"{outcome} differs by {name}: {_claims(decided)}."
    if (decisions == EQUAL).all():
        what = "the trend" if kind == "trend" else "every contrast"
        return (
            f"{what} of {outcome} across {name} is zero, {_closeness(min_effect)}. The groups may "
            "still differ in other ways, so the overall verdict is undecided."
        )
    what = "has a trend across" if kind == "trend" else "differs by"
    return f"undecided. The data do not show whether {outcome} {what} {name}."


def _all_equal(decided: Decided, outcome: str, min_effect: float | None) -> str:
    layout = decided.layout
    assert layout.group is not None
    name, kind, closeness = layout.group.name, layout.contrasts.kind, _closeness(min_effect)
    if kind == "all" or layout.size == 1:
        return f"{outcome} is equal in all groups of {name}, {closeness}."
    if kind == "control":
        control = label_text(layout.group.labels[layout.contrasts.groups[0, 0]])
        return (
            f"{outcome} in each group is equal to that for {name} {control}, {closeness}. The "
            "other groups were not compared with each other."
        )
    size = "is large" if min_effect is None else f"reaches {numbers.number(min_effect, 6)}"
    return (
        f'no step in {outcome} from one {name} to the next {size}, so each is "equal". Small '
        'steps can add up: contrasts="all" also compares the ends.'
    )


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

"""A family's verdict, in words that a non-statistician can act on."""

from typing import TYPE_CHECKING

import numpy as np

from cbmframe.means.policy import EQUAL, HIGHER, LOWER, UNDECIDED
from cbmframe.report import numbers
from cbmframe.tables.labels import label_text

if TYPE_CHECKING:
    from cbmframe.results.comparisons import Decided


def verdict_sentence(result: "Decided", min_effect: float | None, null: float) -> str:
    """What the decisions say, and no more than they say."""
    layout = result._layout
    if layout.analyses > 1:
        return _tally(result)
    outcome = label_text(layout.outcomes[0])
    if result._is_anova and not (layout.size == 1 and layout.contrasts.kind in ("all", "control")):
        return _anova(result, outcome, min_effect)
    return _single(result, outcome, min_effect, null)


def _tally(result: "Decided") -> str:
    verdicts = result._verdicts()
    counts = np.bincount(verdicts.codes, minlength=len(verdicts.labels))
    parts = [
        f"{count:,} {word}" for word, count in zip(verdicts.labels, counts, strict=True) if count
    ]
    noun = "analyses" if result._is_anova else "comparisons"
    return f"of {result._layout.analyses:,} {noun}, {numbers.joined(parts)}."


def _single(result: "Decided", outcome: str, min_effect: float | None, null: float) -> str:
    layout, decision, value = result._layout, result._decision[0], numbers.number(null, 8)
    word = "lower" if decision == LOWER else "higher"
    if layout.group is None:
        subject = f"the mean of {outcome}" if result._from_rows else "the true value"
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


def _anova(result: "Decided", outcome: str, min_effect: float | None) -> str:
    layout, decisions, verdict = result._layout, result._decision, result.verdict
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
        return _all_equal(result, outcome, min_effect)
    if verdict == "differ":
        return f"{outcome} differs by {name}: {_claims(result)}."
    if (decisions == EQUAL).all():
        what = "the trend" if kind == "trend" else "every contrast"
        return (
            f"{what} of {outcome} across {name} is zero, {_closeness(min_effect)}. The groups may "
            "still differ in other ways, so the overall verdict is undecided."
        )
    what = "has a trend across" if kind == "trend" else "differs by"
    return f"undecided. The data do not show whether {outcome} {what} {name}."


def _all_equal(result: "Decided", outcome: str, min_effect: float | None) -> str:
    layout = result._layout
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


def _claims(result: "Decided") -> str:
    decisions, parts = result._decision, []
    for decision, word in ((HIGHER, "higher"), (LOWER, "lower")):
        rows = np.flatnonzero(decisions == decision)
        if 0 < len(rows) <= 2:
            parts += [f"{result._layout.describe(row)} is {word}" for row in rows]
        elif len(rows):
            parts.append(f"{len(rows):,} comparisons are {word}")
    if open_rows := int((decisions == UNDECIDED).sum()):
        verb = "is" if open_rows == 1 else "are"
        parts.append(f"{numbers.counted(open_rows, 'comparison')} {verb} undecided")
    return numbers.joined(parts)

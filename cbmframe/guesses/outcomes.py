"""Which side of a formula is its outcome, and which of two labels, such as yes and no, is 1."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import compress
from operator import attrgetter

import numpy as np

from cbmframe.arrays import Labels
from cbmframe.errors import DataError, OptionError, listed, quoted, suggestion
from cbmframe.formula.parser import Formula
from cbmframe.formula.roles import Roles
from cbmframe.formula.terms import Term, columns_of, spelt
from cbmframe.tables.columns import NUMERIC
from cbmframe.tables.factors import TWO_COLUMNS, nearly_all_distinct
from cbmframe.tables.labels import find_labels, label_text, objects
from cbmframe.tables.spelling import YES_NO, content_of, means_missing, number_in
from cbmframe.tables.table import BaseTable, Table

_FEW_ARMS, _FEW_SCORES, _FEW_COLUMNS, _FEW_ROWS = 8, 12, 6, 1000  # conventional: a small study
_CONDITION = re.compile(
    r"(?i)(\b|_)(control|ctrl|placebo|vehicle|sham|treated|wt|before|after|pre|post|baseline)(\b|_)"
)
_NODE = attrgetter("node")
_ALIKE = 2.5  # conventional: means and ranges within this factor may be of one measurement
_FEW_ANSWERS = 12  # conventional: more words than these are no set of answers
_MANY_OUTCOMES = 64  # from here, one look at each type of column beats a look at each column
BY_RANKS = (
    'Ordered labels are compared by their ranks under scale="superiority", once they are listed '
    'from the lowest up, as in order={{"{0}": ["low", "mid", "high"]}} '
    '(--order "{0}: low,mid,high").'
)


def are_swapped(table: BaseTable, left: Term, right: Term) -> bool:
    """Whether the left side holds the groups. The table gets a note on any guess."""
    if not _seem_swapped(table, left, right):
        return False
    a, b = quoted(left.name), quoted(right.name)
    swapped = quoted(f"{right.written()} ~ {left.written(as_levels=False)}")
    note = f"{a} holds labels and {b} numbers, so the formula was read as {swapped}."
    texts = [] if left.categorical else list(map(label_text, table.label_counts(left)[0][:4]))
    texts = [text for text in texts if not means_missing(text)]
    if 0 < len(texts) <= 2 and not any(map(table.rule.is_data, texts)):
        values, rows = table.label_counts(right)
        repeats = 2 * len(values) < rows.sum()
        is_answer = all(text.lower() in YES_NO for text in texts)
        if is_answer and repeats and len(values) <= _FEW_ARMS:
            if len(values) > 2:
                table.notes.append(
                    f"{a} was taken as the outcome, and the numbers of {b} as groups. For the "
                    f"reverse, write {swapped}."
                )
            return False
        if repeats and len(values) <= _FEW_SCORES:
            grouped = quoted(f"{left.written()} ~ {right.written(as_levels=True)}")
            way = f"write {grouped}" if is_answer else f'give success="{texts[-1]}"'
            note += f" If {a} is the outcome, {way}."
    table.notes.append(note)
    return True


def _seem_swapped(table: BaseTable, left: Term, right: Term) -> bool:
    """Numbers held as text are no reason to think so."""
    if right.categorical or not _holds_numbers(table, right):
        return False
    if left.categorical or table.kind(left) == "time":
        return True
    if table.kind(left) not in ("text", "category"):
        return False
    labels, rows = table.label_counts(left)
    if content_of(labels, rows) == "words":
        return bool(len(labels))
    values, repeats = table.label_counts(right)
    if len(values) <= len(labels):
        return False
    return table.kind(left) == "category" or nearly_all_distinct(len(values), repeats.sum())


def _holds_numbers(table: BaseTable, term: Term) -> bool:
    if table.kind(term) == "text":
        return content_of(*table.label_counts(term)) != "words"
    return table.kind(term) in NUMERIC


def check_not_slope(table: BaseTable, left: Term, right: Term) -> None:
    """Refuse `y ~ 1 + x` where it asks for a regression on x."""
    if right.categorical or table.kind(right) != "number" or left.quotient:
        return
    y, x = left.written(), right.written()
    rows = table.label_counts(right)[1]
    if nearly_all_distinct(values := int(np.count_nonzero(rows)), int(rows.sum())):
        raise DataError(
            f"The first term after '1 +' names the groups, and {quoted(right.name)} has "
            f"{values:,} values in {int(rows.sum()):,} rows. To test its slope, use Model. Write "
            f"'{y} ~ group + {x}' to compare groups adjusted for it, '{y} ~ group * {x}' to "
            f"compare their slopes, or '{y} ~ 1' with DirectionalTest to test one mean."
        )


def two_columns_note(table: BaseTable, left: Term, right: Term, width: int) -> list[str]:
    """The note on `Control ~ Drug`, whose "groups" are scores like the outcome's own.

    `width` is the number of columns in the user's table.
    """
    named = bool(_CONDITION.search(left.name))
    if (
        not (left.column and right.column)
        or right.categorical
        or (width > _FEW_COLUMNS and not named)
    ):
        return []
    if {table.kind(left), table.kind(right)} != {"number"}:
        return []
    head = table.head()
    if head.rows > _FEW_ROWS or not all(
        head.header.has(each.column or "") for each in (left, right)
    ):
        return []
    columns = [head.values([term])[0] for term in (left, right)]
    outcomes, scores = (set(filter(math.isfinite, each.tolist())) for each in columns)
    if len(scores) < 2 or not 2 <= len(outcomes) <= 2 * len(scores) or scores == {0, 1}:
        return []
    y, x = (each[np.isfinite(each)].astype(float) for each in columns)
    size = len(scores)
    in_turn = np.count_nonzero(np.diff(x)) < size or np.array_equal(x[size:], x[:-size])
    designed = in_turn and 2 * size <= len(x)
    sizes = np.abs([[y.mean(), np.ptp(y)], [x.mean(), np.ptp(x)]])
    alike = (sizes.max(axis=0) <= _ALIKE * sizes.min(axis=0)).all()
    whole = [not (each % 1).any() for each in (y, x)]
    if not (alike and whole[0] == whole[1] and (named or not designed)):
        return []
    if size == len(x) and (named or not whole[1]):
        raise DataError(f"{quoted(right.name)} has another value in every row. {TWO_COLUMNS}")
    return [
        f"Each value of {quoted(right.name)} was taken as a group, although they look like those "
        f"of {quoted(left.name)}. {TWO_COLUMNS}"
    ]


def first_term_note(table: BaseTable, formula: Formula, roles: Roles) -> list[str]:
    """The note or refusal for `after ~ before + arm`, whose first term was meant as a slope."""
    first, others = roles.group, [*roles.factors[1:], *roles.covariates]
    if first is None or not others or roles.order is not None or table.kind(first) != "number":
        return []
    if (
        len(formula.right) < 2
        or formula.as_model
        or formula.compared
        or first.name in formula.levels
        or first.categorical
    ):
        return []
    labelled = [term for term in others if term.categorical or table.kind(term) != "number"]
    if isinstance(table, Table) and (step := table.rows // _FEW_ROWS) > 100:
        some = table.of_rows(slice(None, None, step))  # counting them all would slow a long fit
        if len(some.label_counts(first)[1]) <= _FEW_ARMS:
            return []
    rows = table.label_counts(first)[1]
    values = int(np.count_nonzero(rows))
    is_measured = nearly_all_distinct(values, int(rows.sum()))
    if not (is_measured or (labelled and values > _FEW_SCORES)):
        return []
    other = (labelled or others)[0]
    way = (
        f"To compare {quoted(other.name)} with {quoted(first.name)} as a slope, give "
        f"compare={other.name!r}."
    )
    if formula.is_factorial:
        rewritten = quoted(f"{formula.left[0].written()} ~ {other.written()} * {first.written()}")
        way = f"For a slope in each group, put the groups first, as in {rewritten}."
    fact = f"The first term is the one compared, but {quoted(first.name)} has {values:,} values"
    if is_measured:
        raise DataError(
            f"{fact} in {int(rows.sum()):,} rows, so it does not look like groups. {way} To take "
            f"each value as a group, write {first.written(as_levels=True)}."
        )
    return [f"{fact}. {way}"]


def with_answers(table: BaseTable, roles: Roles, success: object, *, whole: bool) -> Sequence[Term]:
    """The outcomes, once the table knows which of their labels count as 1 and as 0.

    `success` is one label, or one for each of some outcomes. Rows that are not the `whole` of the
    data may lack it.
    """
    outcomes = roles.outcomes
    if success is None and len(outcomes) > _MANY_OUTCOMES:
        is_worded = map({"text", "category"}.__contains__, table.kinds)
        if set(compress(table.header.names, is_worded)).isdisjoint(map(_NODE, outcomes)):
            return outcomes
    kinds = {at: table.kind(term) for at, term in enumerate(outcomes) if term.column is not None}
    texts = [at for at, kind in kinds.items() if kind in ("text", "category")]
    texts = [at for at in texts if outcomes[at].column not in table.answers]
    if success is None and not texts:
        return outcomes
    terms, named = list(outcomes), _named(outcomes, success)
    used = success is None or bool(named)
    for at in dict.fromkeys([*named, *texts]):
        term = terms[at]
        if at not in named and content_of(*table.label_counts(term)) != "words":
            continue
        labels = _labels(table, term)
        label = named.get(at, None if isinstance(success, Mapping) else success)
        place = -1 if label is None else find_labels(labels, [label])[0]
        is_yes_no = all(label_text(each).lower() in YES_NO for each in labels)
        few_words = len(labels) <= _FEW_ANSWERS and all(number_in(x) is None for x in labels)
        if place < 0 and at not in named and is_yes_no:
            ones = [YES_NO[label_text(each).lower()] for each in labels]
        elif label is not None:
            _check_two(term, labels, label, place, whole)
            ones, used = [float(i == place) for i in range(len(labels))], True
        elif len(labels) == 2 and few_words:
            first, second = map(label_text, labels)
            raise DataError(
                f"{quoted(term.name)} must hold numbers, but holds {quoted(first)} and "
                f'{quoted(second)}. Name the one that counts as 1, as in success="{second}". A '
                "column of groups belongs on the right of '~'."
            )
        elif len(labels) > 2 and few_words:
            held = listed(map(label_text, labels))
            shares = " | ".join(map(spelt, [term.name, *columns_of(roles.factors)[:1]]))
            raise DataError(
                f"{quoted(term.name)} must hold numbers, but holds {held}. "
                f"{BY_RANKS.format(term.name)} To compare "
                "their shares between groups, use "
                f'CompoundTest("~ {shares}", expected="independence"). A column of '
                "groups belongs on the right of '~'."
            )
        else:
            continue
        if kinds.get(at) in NUMERIC or term.column is None:
            terms[at] = _indicator(term, labels, ones)
        else:
            table.answers[term.column] = dict(zip(map(label_text, labels), ones, strict=True))
    if whole and not used:
        raise OptionError(
            f"success={quoted(success)} is a label of no outcome. Leave it out, or name its "
            'outcome, as in success={"status": "won"}.'
        )
    return terms


def _named(outcomes: Sequence[Term], success: object) -> dict[int, object]:
    """The labels that are meant for particular outcomes, by position."""
    if not isinstance(success, Mapping):
        return {0: success} if success is not None and len(outcomes) == 1 else {}
    names = [term.name for term in outcomes]
    places = find_labels(objects(names), list(success))
    for key, place in zip(success, places, strict=True):
        if place < 0:
            raise OptionError(
                f"success names {quoted(key)}, which is not an outcome. {suggestion(key, names)}"
            )
    return dict(zip(places, success.values(), strict=True))


def _labels(table: BaseTable, term: Term) -> Labels:
    """Those of all the rows, but for any that mean missing."""
    if term.quotient is not None:
        raise OptionError(f"{quoted(term.name)} holds totals, which have no label for success.")
    labels, _ = table.label_counts(term, whole=True)
    known = [not means_missing(each) for each in labels]
    # "None" is an answer where it is one of only two.
    return (
        labels
        if len(labels) == 2 and sum(known) == 1 and _has_none(labels)
        else labels[np.array(known, bool)]
    )


def _has_none(labels: Labels) -> bool:
    texts = {label_text(each).lower() for each in labels}
    return "none" in texts and texts.isdisjoint(YES_NO)


def _check_two(term: Term, labels: Labels, success: object, place: int, whole: bool) -> None:
    texts = list(map(label_text, labels))
    if len(labels) > 2:
        raise DataError(
            f"success needs an outcome with two values, but {quoted(term.name)} has "
            f"{len(labels):,}: {listed(texts)}. Merge them, or make the others missing."
        )
    if place < 0 and (whole or len(labels) == 2):
        raise OptionError(
            f"success is {quoted(success)}, which {quoted(term.name)} never is. "
            f"{suggestion(success, texts)}"
        )


def _indicator(term: Term, labels: Labels, ones: list[float]) -> Term:
    """The straight line through a numeric outcome's two values and their 0 and 1."""
    if len(labels) < 2:
        return Term(term.name, ("+", ("*", term.node, 0.0), sum(ones, 0.0)))
    failure, success = (float(labels[ones.index(each)]) for each in (0.0, 1.0))
    return Term(term.name, ("/", ("-", term.node, failure), success - failure))

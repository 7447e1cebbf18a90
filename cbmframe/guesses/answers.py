"""Outcomes that are one of two labels, such as yes and no, read as 1 and 0."""

from collections.abc import Mapping, Sequence
from itertools import compress
from operator import attrgetter

import numpy as np

from cbmframe.arrays import Labels
from cbmframe.errors import DataError, OptionError, listed, quoted, suggestion
from cbmframe.formula.terms import Term
from cbmframe.tables.columns import NUMERIC
from cbmframe.tables.labels import find_labels, label_text, objects
from cbmframe.tables.spelling import YES_NO, content_of, number_in
from cbmframe.tables.table import BaseTable

_NODE = attrgetter("node")
_FEW_ANSWERS = 12
_MANY_OUTCOMES = 64  # from here, one look at each type of column beats a look at each column


def with_answers(
    table: BaseTable, outcomes: Sequence[Term], success: object, *, whole: bool
) -> Sequence[Term]:
    """The outcomes, once the table knows which of their labels count as 1 and as 0.

    `success` is one label, or one for each of some outcomes. Rows that are not the `whole` of the
    data may lack it.
    """
    if success is None and len(outcomes) > _MANY_OUTCOMES:
        is_worded = map({"text", "category"}.__contains__, table.kinds)
        if set(compress(table.header.names, is_worded)).isdisjoint(map(_NODE, outcomes)):
            return outcomes
    kinds = {at: table.kind(term) for at, term in enumerate(outcomes) if term.column is not None}
    texts = [at for at, kind in kinds.items() if kind in ("text", "category")]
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
            raise DataError(
                f"{quoted(term.name)} must hold numbers, but holds {held}. To compare their "
                "shares between groups, use "
                f'CompoundTest("~ {term.name} | group", expected="independence"). A column of '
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
    known = [(number := number_in(each)) is None or number == number for each in labels]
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

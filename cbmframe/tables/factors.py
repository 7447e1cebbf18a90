"""Choose which labels an analysis uses, put them in order, and match options with them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cbmframe.arrays import Bools, ByGroup, CodedColumn, Floats, Ints, Labels
from cbmframe.errors import DataError, OptionError, listed, quoted, suggestion
from cbmframe.formula.terms import Term
from cbmframe.tables.codes import renumbered, representatives
from cbmframe.tables.labels import (
    Coded,
    Encoded,
    Factor,
    are_combined,
    combined_labels,
    find_labels,
    label_array,
    label_parts,
    label_text,
    match_label,
    recoded,
)
from cbmframe.tables.spelling import meanings

# Case carries the meaning in alleles and genotypes: A and a, Aa, AaBb.
_GENOTYPE = re.compile(r"[a-z]|(?:([a-z])/?\1)+")

_FEW_LABELS, _MANY_ITEMS = 6, 100  # for speed; and conventional, for a hint on genes
# Conventional: so many labels, in such a share of the rows, are no groups.
_SOME_LABELS, _NEARLY_ALL, _MANY_LABELS, _MOST = 5, 0.8, 10, 0.6
TWO_COLUMNS = (
    "If each group has a column of its own, write 'a + b ~ 1' with wide=True; if each row is a "
    "pair, write 'I(after - before) ~ 1'."
)


def coded(name: str, encoded: Encoded, notes: list[str]) -> Coded:
    """The labels that occur, in their natural order, and each row's position among them."""
    factor, picks = natural_factor(name, encoded, labels_present(encoded), notes)
    notes += case_note(factor)
    return Coded(factor, recoded(encoded.codes, picks, len(encoded.labels)))


def coded_split(by: Term, columns: Sequence[Encoded], notes: list[str]) -> Coded:
    """The labels after `|`, from the first of some columns."""
    parts = [coded(term.name, each, notes) for term, each in zip(by.parts, columns, strict=False)]
    return combined(by.name, parts)


def combined(name: str, parts: Sequence[Coded]) -> Coded:
    """The combinations of labels that occur, in the order of the first column and then the next."""
    if len(parts) == 1:
        return parts[0]
    codes = np.full(len(parts[0].codes), -1)
    rows = np.flatnonzero(np.all([part.codes >= 0 for part in parts], axis=0))
    if len(rows):
        codes[rows] = renumbered(*(part.codes[rows] for part in parts))
        rows = rows[representatives(codes[rows])]
    labels = combined_labels([CodedColumn(part.factor.labels, part.codes[rows]) for part in parts])
    return Coded(Factor(name, labels, False), codes)


def labels_present(encoded: Encoded) -> Bools:
    """Whether some row has each label."""
    present = np.zeros(len(encoded.labels) + 1, np.bool_)
    present[encoded.codes] = True
    return present[:-1]


def rows_by_label(encoded: Encoded, sizes: Floats | None = None) -> Ints:
    """How many rows have each label, where each entry stands for one row or for its `sizes`."""
    if sizes is None and len(encoded.labels) <= _FEW_LABELS:  # quicker than counting in place
        counts = [np.count_nonzero(encoded.codes == code) for code in range(len(encoded.labels))]
        return np.array(counts, np.intp)
    codes = np.add(encoded.codes, 1, dtype=np.intp)
    return np.bincount(codes, sizes, len(encoded.labels) + 1)[1:].astype(np.int64, copy=False)


def natural_factor(
    name: str, encoded: Encoded, present: Bools, notes: list[str]
) -> tuple[Factor, Ints]:
    """The labels that are present, and where each stands in `encoded.labels`."""
    notes += encoded.notes
    picks = present.nonzero()[0]
    if encoded.declared and len(picks) < len(present):
        unused = listed(map(label_text, encoded.labels[~present]))
        notes.append(f"Levels of {quoted(name)} with no rows were left out: {unused}.")
    ordered = encoded.ordered
    if not (ordered or encoded.arranged):
        ranking, ordered = _ranking(encoded.labels[picks])
        picks = picks[ranking]
    return Factor(name, encoded.labels[picks], ordered), picks


def _ranking(labels: Labels) -> tuple[Ints, bool]:
    """The positions that sort the labels, and whether that order means anything."""
    if labels.dtype.kind != "O":
        return labels.argsort(), True
    if are_combined(labels):
        ranks = [_ranking(np.asarray(x.labels))[0].argsort()[x.codes] for x in label_parts(labels)]
        return np.lexsort(ranks[::-1]), False
    texts = labels.tolist()
    keys = meanings(texts)
    ordered = keys is not None and len(set(keys)) == len(keys)
    sorted_by = keys if keys is not None and ordered else texts
    return np.array(sorted(range(len(texts)), key=sorted_by.__getitem__), dtype=np.intp), ordered


def compared_factor(
    term: Term,
    encoded: Encoded,
    rows: Ints,
    usable: Bools,
    order: Sequence[Any] | None,
    notes: list[str],
    *,
    summed: bool = False,
) -> tuple[Factor, Ints]:
    """The groups to compare, and where each stands in `encoded.labels`.

    `rows` counts the rows with each label, and `usable` says whether any of them has an outcome.
    Where rows are `summed` from many observations, one is enough for a group.
    """
    if order is None and not (term.categorical or summed):
        check_not_distinct(term.name, int(np.count_nonzero(rows)), int(rows.sum()))
    factor, picks = natural_factor(term.name, encoded, rows > 0, notes)
    if order is not None:
        picks = picks[_ranking_by_order(factor, order)]
    elif term.categorical:
        notes += case_note(factor)
    else:
        _check_case(factor, notes)
    if not usable[picks].all():
        empty = listed(map(label_text, encoded.labels[picks[~usable[picks]]]))
        picks = picks[usable[picks]]
        notes.append(
            f"Groups of {quoted(term.name)} with only missing values were left out: {empty}."
        )
    if len(picks) < 2:
        found = f"only {quoted(label_text(encoded.labels[picks[0]]))}" if len(picks) else "none"
        raise DataError(
            f"A comparison needs at least two groups with values, and {quoted(term.name)} has "
            f"{found}. To test one mean, use DirectionalTest with a formula such as 'y ~ 1'."
        )
    return Factor(term.name, encoded.labels[picks], factor.ordered or order is not None), picks


def batch_groups(
    term: Term, encoded: Encoded, order: Sequence[Any] | None, notes: list[str]
) -> Coded:
    """The groups of a monitor's batch: all those of `order`, or else those that it holds."""
    notes += encoded.notes
    factor, picks = natural_factor(term.name, encoded, labels_present(encoded), [])
    codes = recoded(encoded.codes, picks, len(encoded.labels))
    if order is None:
        if not term.categorical:
            _check_case(factor, notes)
        return Coded(factor, codes)
    places = find_labels(factor.labels, order)
    _check_order_covers(factor, order, places)
    ranks = np.array([*map(places.index, range(len(picks))), -1])
    return Coded(Factor(term.name, label_array(order), True), ranks[codes])


def _ranking_by_order(factor: Factor, order: Sequence[Any]) -> list[int]:
    places = find_labels(factor.labels, order)
    if -1 in places:
        match_label(factor, list(order)[places.index(-1)], "order")
    _check_order_covers(factor, order, places)
    return places


def _check_order_covers(factor: Factor, order: Sequence[Any], places: list[int]) -> None:
    seen: set[int] = set()
    for place in places:
        if place in seen and place >= 0:
            raise OptionError(f"order names {quoted(label_text(factor.labels[place]))} twice.")
        seen.add(place)
    omitted = [label_text(label) for place, label in enumerate(factor.labels) if place not in seen]
    if omitted:
        hint = suggestion(omitted[0], map(label_text, order)) if -1 in places else ""
        raise OptionError(
            f"order leaves out {listed(omitted)}, which {quoted(factor.name)} holds. List every "
            f"group, or remove those rows first. {hint}".strip()
        )


def nearly_all_distinct(labels: int, rows: int) -> bool:
    """Whether a column looks like a measurement or an id, and not like groups."""
    is_nearly_all = labels >= _SOME_LABELS and labels >= _NEARLY_ALL * rows
    return is_nearly_all or (labels >= _MANY_LABELS and labels > _MOST * rows)


def check_not_distinct(name: str, labels: int, rows: int) -> None:
    """Refuse to take a measurement for groups."""
    if nearly_all_distinct(labels, rows):
        text = (
            f"{quoted(name)} has {labels:,} distinct values in {rows:,} rows, so it does not look "
            f"like groups. If it is the outcome, swap the sides of the formula. {TWO_COLUMNS} "
            "Otherwise bin it into a few groups, or put C() around it to take each value as one."
        )
        if labels == rows and rows >= _MANY_ITEMS:
            text += (
                " If it names genes or other items, each with a row of its own, melt the table and "
                f"write 'y ~ group | {name}'."
            )
        elif labels == rows:
            text += (
                f" If each row holds a group's totals, write 'events / n ~ {name}' with "
                'distribution="binomial" or "poisson".'
            )
        raise DataError(text)


def _case_twins(labels: Labels) -> list[tuple[str, str]]:
    if labels.dtype.kind != "O":
        return []
    texts = labels.tolist()
    joined = "".join(texts)
    if joined in (joined.lower(), joined.upper()):
        return []
    folded = list(map(str.casefold, texts))
    if len(set(folded)) == len(texts):
        return []
    firsts: dict[str, str] = {}
    pairs = [(firsts.setdefault(key, text), text) for key, text in zip(folded, texts, strict=True)]
    return [pair for pair in pairs if pair[0] != pair[1]]


def case_note(factor: Factor) -> list[str]:
    """The note on labels that differ only by case, if there are any."""
    return [
        f"{quoted(factor.name)} has labels that differ only by case, such as {quoted(first)} and "
        f"{quoted(second)}. They were kept apart."
        for first, second in _case_twins(factor.labels)[:1]
    ]


def _check_case(factor: Factor, notes: list[str]) -> None:
    twins = _case_twins(factor.labels)
    for first, second in twins:
        if not _GENOTYPE.fullmatch(first.lower()):
            raise DataError(
                f"{quoted(factor.name)} has the labels {quoted(first)} and {quoted(second)}, which "
                "differ only by case. Spell them alike if they are one group. If they are two, "
                "put C() around the column in the formula, or list both in order=."
            )
    if twins:
        notes += case_note(factor)


def by_group(name: str, value: ByGroup, group: Factor | None) -> Floats:
    """A number for each group, from one number or a mapping that covers them all."""
    if not isinstance(value, Mapping) or group is None:
        return np.full(1 if group is None else len(group.labels), value, np.float64)
    values = np.full(len(group.labels), np.nan)
    values[positions(name, value, group)] = list(value.values())
    if np.isnan(values).any():
        missing = map(label_text, group.labels[np.isnan(values)])
        raise OptionError(f"{name} needs a value for every group. Add {listed(missing)}.")
    return values


def positions(name: str, labels: Mapping[Any, Any], group: Factor) -> list[int]:
    """The group that each key of an option names."""
    found = find_labels(group.labels, list(labels))
    for position, label in zip(found, labels, strict=True):
        if position < 0:
            match_label(group, label, name)
    if len(set(found)) < len(found):
        raise OptionError(f"{name} names one group twice, in {listed(labels)}. Keep one of them.")
    return found

"""A table with a column for each group, stacked into one of values and one of groups."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cbmframe.arrays import Labels
from cbmframe.errors import FormulaError, quoted
from cbmframe.formula.parser import Formula
from cbmframe.formula.terms import Term, column_term, columns_of
from cbmframe.guesses.extra_columns import left_out_note, names_rows
from cbmframe.sources.source import Source
from cbmframe.tables.columns import NUMERIC, ArrayColumn, Column, EncodedColumn, PickedColumn
from cbmframe.tables.frames import WrappedFrame
from cbmframe.tables.labels import DeclaredLevels, Encoded, label_text, objects
from cbmframe.tables.spelling import content_of
from cbmframe.tables.table import Table

if TYPE_CHECKING:
    from cbmframe.tables.lazy.table import LazyTable


class WideSource(Source):
    """A table with a column for each group, seen as the long table that its formula describes."""

    def __init__(self, wide: Source, formula: Formula) -> None:
        self._wide = wide
        self._value, self._group = formula.left[0].columns[0], formula.right[0].columns[0]
        self._stacked = formula.stacked
        self.columns, self.notes = (self._value, self._group, *wide.columns), wide.notes

    def glimpse(self, names: Sequence[str], rows: int) -> Table | None:
        return None

    def _is_own(self, term: Term) -> bool:
        return term.columns in ((self._value,), (self._group,))

    def resolve(self, terms: Sequence[Term]) -> Sequence[Term]:
        return [term if self._is_own(term) else self._wide.resolve([term])[0] for term in terms]

    def is_numeric(self, term: Term) -> bool:
        return self._value in term.columns if self._is_own(term) else self._wide.is_numeric(term)

    def expand(
        self, formula: Formula, reserved: Sequence[Term] = (), *, margins: bool = True
    ) -> Formula:
        listed = replace(formula, left=formula.stacked, right=())
        terms = self._wide.expand(listed, reserved, margins=False).left
        if terms != listed.left and terms[0].column == self._wide.columns[0]:
            first = self._wide.load([], terms[:1])
            if names_rows(terms[0].name, *first.label_counts(terms[0])):
                self.notes.append(left_out_note(terms[0].name, "the rows' name"))
                terms = terms[1:]
        if not terms:
            raise FormulaError("With wide=True, '.' needs a numeric column for each group.")
        self._stacked = terms
        return formula

    def load(
        self, numbers: Sequence[Term], labels: Sequence[Term], unsure: Sequence[Term] = ()
    ) -> "Table | LazyTable":
        columns = [column_term(term.column) for term in self._wide.resolve(self._stacked)]
        numbers, labels, unsure = (
            [term for term in terms if not self._is_own(term)]
            for terms in (numbers, labels, unsure)
        )
        others = columns_of([*numbers, *labels, *unsure])
        for at, name in enumerate(names := [term.name for term in columns]):
            if name in others or name in names[:at]:
                raise FormulaError(f"{quoted(name)} is used twice. Give each column one role.")
        table = self._wide.load([*columns, *numbers], labels, unsure)
        groups = [term.name for term in self._stacked]  # as the formula spells them
        return _stacked(table, columns, groups, [self._value, self._group, *others])


def _stacked(
    table: "Table | LazyTable", terms: Sequence[Term], groups: Sequence[str], names: Sequence[str]
) -> "Table | LazyTable":
    """`names` are those of the values, the groups, and the columns to repeat beside them."""
    worded = any(
        table.kind(term) not in NUMERIC and content_of(*table.label_counts(term)) == "words"
        for term in terms
        if table.kind(term) not in ("time", "other")
    )
    if not isinstance(table, Table):
        return _in_engine(table, terms, groups, names, worded)
    cells = _words(table, terms) if worded else _numbers(table, terms)
    # Row by row, which for a monitor is the order of arrival.
    row, group = np.asarray(cells == cells).T.nonzero()
    columns: list[Column] = [
        ArrayColumn(cells[group, row]),
        EncodedColumn(Encoded(group, objects(groups), declared=True, ordered=True)),
        *(PickedColumn(table.column(name), row) for name in names[2:]),
    ]
    return Table(
        WrappedFrame(names, columns, len(row)),
        table.notes,
        lambda at: f"{table.row_name(int(row[at]))}, under {quoted(groups[group[at]])}",
        table.rule,
    )


def _numbers(table: Table, terms: Sequence[Term]) -> Labels:
    values = table.finite_values(terms)
    single = table.single_precision.issuperset(term.column for term in terms)
    return values.astype(np.float32) if single else values


def _words(table: Table, terms: Sequence[Term]) -> Labels:
    """Such as yes and no."""
    found = list(map(table.encode, terms))
    table.notes += [note for each in found for note in each.notes]
    return np.array([objects([*map(label_text, x.labels), np.nan])[x.codes] for x in found])


def _in_engine(
    table: "LazyTable",
    terms: Sequence[Term],
    groups: Sequence[str],
    names: Sequence[str],
    worded: bool,
) -> "LazyTable":
    import narwhals.stable.v2 as nw

    from cbmframe.tables.lazy.engines import select_by_position, settled

    for term in terms:
        if table.kind(term) in ("time", "other"):
            table.head().floats(term)  # raises
    texts = worded or any(table.kind(term) not in NUMERIC for term in terms)
    others = {table.header.position(name): f"c{at}" for at, name in enumerate(names[2:])}
    parts = []
    for term, group in zip(terms, groups, strict=True):
        position = table.header.position(term.columns[0])
        part, value = select_by_position(table.native, {position: "v", **others}), nw.col("v")
        part = part.filter(~value.is_null())
        given = table.rule.texts(term.columns[0]) if texts else table.rule.numbers(term.columns[0])
        if table.types[position].is_float():
            part = part.filter(~value.is_nan())
        part = part.with_columns(value.cast(nw.String if texts else nw.Float64), g=nw.lit(group))
        part = part.filter(~value.is_in(list(given))) if given else part
        parts.append(part.select("v", "g", *others.values()))
    frame = nw.concat(parts).rename(dict(zip(["v", "g", *others.values()], names, strict=True)))
    levels = DeclaredLevels(groups, ordered=True)
    return table.rearranged(settled(frame).to_native(), {names[1]: levels})

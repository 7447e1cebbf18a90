"""Open whatever a user passes as data: a frame, a dict, a lazy frame or a path."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from cbmframe.arrays import Labels
from cbmframe.errors import DataError, FormulaError, OptionError, quoted
from cbmframe.formula.parser import Formula
from cbmframe.formula.terms import OTHER_COLUMNS, Node, Term, column_term, column_terms, columns_in
from cbmframe.reduction.many_labels import (
    EARLY_FROM,
    check_for_counts,
    check_for_means,
    labels_in_memory,
)
from cbmframe.reduction.records import Totals
from cbmframe.reduction.totals import totals_of_table
from cbmframe.tables.columns import NUMERIC
from cbmframe.tables.extra_columns import is_row_index, margin_columns, may_have_margins, names_rows
from cbmframe.tables.extra_rows import SIGNS, extra_rows, without_extra_rows
from cbmframe.tables.frames import Frame, PandasFrame, PolarsFrame, frame_of_arrow, frame_of_mapping
from cbmframe.tables.header import Header
from cbmframe.tables.label_counts import LabelCheck
from cbmframe.tables.missing import MissingRule
from cbmframe.tables.number_text import content_of
from cbmframe.tables.read_options import split_options
from cbmframe.tables.table import HEAD_ROWS, Table

if TYPE_CHECKING:
    from cbmframe.files import FileTable
    from cbmframe.reduction.lazy.table import LazyTable


class Source:
    """A table in memory or in a lazy engine."""

    #: Is shown the number of labels in columns that have very many, before they are read.
    check: LabelCheck | None = None
    #: The terms that split the table, whose labels are worth counting whatever their type.
    _splits: Sequence[Term] = ()

    def __init__(self, table: "Table | LazyTable") -> None:
        self._table = table
        self.columns: tuple[str, ...] = table.header.names
        self.notes = table.notes

    def resolve(self, terms: Sequence[Term]) -> Sequence[Term]:
        """The terms, with their columns spelt as the table spells them."""
        return terms

    def load(
        self, numbers: Sequence[Term], labels: Sequence[Term], unsure: Sequence[Term] = ()
    ) -> "Table | LazyTable":
        """A table that holds resolved terms. Those in `unsure` are numbers if they look so."""
        table = self._table
        splits = [term.column for term in self._splits if term.column and term in labels]
        if self.check is not None and isinstance(table, Table) and table.rows >= EARLY_FROM:
            names = [term.column for term in [*labels, *unsure] if term.column is not None]
            texts = [name for name in names if table.column(name).kind == "text"]
            self.check(labels_in_memory(table, texts, splits), table.rows)
        elif self.check is not None and not isinstance(table, Table) and table.library == "polars":
            for name in splits:  # polars groups in this process, and aborts it if memory runs out
                count, rows = table.count_labels(name)
                self.check({name: count}, rows)
        return table

    def glimpse(self, names: Sequence[str], rows: int) -> Table | None:
        """The top of some columns, unchecked, unless they are in an engine."""
        if not isinstance(self._table, Table):
            return None
        return self._table.of_rows(slice(rows)) if self._table.rows > rows else self._table

    def expect(self, formula: Formula) -> None:
        """Refuse early the labels that are too many for their roles in a comparison of means."""

        def check(counts: Mapping[str, int], rows: int) -> None:
            if max(counts.values(), default=0) >= EARLY_FROM:
                left, right, by = (
                    tuple(self.resolve(terms))
                    for terms in (formula.left[:1], formula.right, [*filter(None, [formula.by])])
                )
                spelt = replace(formula, left=left, right=right, by=by[0] if by else None)
                check_for_means(spelt, counts, rows)

        self.check, self._splits = check, [*filter(None, [formula.by])]

    def is_numeric(self, term: Term) -> bool:
        """Whether a resolved term is stored as numbers."""
        return self._table.kind(term) == "number"

    def row_name(self, position: int) -> str:
        """Where a user finds a row."""
        return self._table.row_name(position)

    def expand(
        self, formula: Formula, reserved: Sequence[Term] = (), *, margins: bool = True
    ) -> Formula:
        """Replace the dot of `. ~ group` with every numeric column that has no other role.

        Without `margins`, it leaves out a column that sums up the others.
        """
        if formula.left != (OTHER_COLUMNS,):
            if not margins and may_have_margins(formula.left, unnamed=False):
                self.notes += [
                    f"{quoted(name)} is {what}, and was analysed as one of them. If it is no "
                    "data, leave it out of the formula."
                    for name, what in self._margins(self.resolve(formula.left)).items()
                ]
            return formula
        roles = self.resolve([*formula.right, *filter(None, [formula.by]), *reserved])
        names = self._numeric_columns({name for term in roles for name in term.columns})
        left_out = self._not_data(names)
        if not margins:
            terms = column_terms([name for name in names if name not in left_out])
            left_out |= self._margins(terms) if may_have_margins(terms, unnamed=True) else {}
        self.notes += [_left_out(name, what) for name, what in left_out.items()]
        if not (names := [name for name in names if name not in left_out]):
            raise FormulaError("A '.' stands for every other numeric column, but there is none.")
        return replace(formula, left=tuple(column_terms(names)))

    def _margins(self, terms: Sequence[Term]) -> dict[str, str]:
        return margin_columns(self.load(terms, []).head(), terms)

    def _not_data(self, names: list[str]) -> dict[str, str]:
        """Those of the columns that are no data, and what each is."""

        def values(name: str) -> Labels:
            return self.load([], [column_term(name)]).label_counts(column_term(name))[0]

        ends = dict.fromkeys([*names[:2], *names[-4:]])
        found = [name for name in ends if is_row_index(name, self.columns, partial(values, name))]
        aside = {name: what for name, what in self._aside().items() if name in names}
        return dict.fromkeys(found, "the row index") | aside

    def _aside(self) -> Mapping[str, str]:
        indexes = self._table.frame.indexes if isinstance(self._table, Table) else ()
        return dict.fromkeys(indexes, "the row index")

    def _numeric_columns(self, taken: set[str]) -> list[str]:
        """A column that a stray word has made text counts, so that it is refused and not lost."""

        def holds_numbers(name: str) -> bool:
            return content_of(*self._table.label_counts(column_term(name))) != "words"

        return [
            name
            for name, kind in zip(self.columns, self._table.kinds, strict=False)
            if name not in taken and (kind in NUMERIC or (kind == "text" and holds_numbers(name)))
        ]

    def totals(
        self,
        keys: Sequence[Term],
        counts: Sequence[Term] = (),
        constants: Sequence[Term] = (),
        *,
        amounts: bool = False,
    ) -> Totals:
        """Sum `counts`, or count rows, for each combination of the labels in `keys`.

        A row is dropped where a key is missing, or every count is. With `amounts`, the last key
        may have any number of values.
        """
        keys, counts, constants = map(self.resolve, (keys, counts, constants))
        self.check = partial(check_for_counts, keys, not (counts or constants), amounts)
        self._splits = keys
        table = self.load([*counts, *constants], keys)
        if isinstance(table, Table):
            return totals_of_table(table, keys, counts, constants)
        from cbmframe.reduction.lazy.totals import totals_in_engine

        return totals_in_engine(table, keys, counts, constants)


class FileSource(Source):
    """A file, of which only the columns in use are converted."""

    def __init__(self, file: "FileTable") -> None:
        self._file = file
        self.columns, self.notes = file.columns, []
        self._header, self._known = Header(file.columns, forgiving=True), set(file.columns)

    def resolve(self, terms: Sequence[Term]) -> Sequence[Term]:
        return [term if term.node in self._known else self._respelt(term) for term in terms]

    def _respelt(self, term: Term) -> Term:
        parts = tuple(self.resolve(term.interaction_of))
        return term._replace(node=self._respelt_node(term.node), interaction_of=parts)

    def _respelt_node(self, node: Node) -> Node:
        if isinstance(node, tuple):
            return (node[0], *map(self._respelt_node, node[1:]))
        if not isinstance(node, str):
            return node
        try:
            return self.columns[self._header.position(node)]
        except FormulaError as error:
            raise FormulaError(f"{error} {self._file.header_advice}".strip()) from None

    def _aside(self) -> Mapping[str, str]:
        return self._file.aside

    def glimpse(self, names: Sequence[str], rows: int) -> Table | None:
        return Table(PolarsFrame(self._file.first_rows(names, rows)))

    def is_numeric(self, term: Term) -> bool:
        return term.column is None or self._file.is_numeric(term.column)

    def row_name(self, position: int) -> str:
        return self._file.row_name(position)

    def _numeric_columns(self, taken: set[str]) -> list[str]:
        file = self._file
        return [name for name in self.columns if name not in taken and file.is_measurement(name)]

    def load(
        self, numbers: Sequence[Term], labels: Sequence[Term], unsure: Sequence[Term] = ()
    ) -> "Table | LazyTable":
        computed = [term for term in labels if term.column is None]
        file = self._file
        numeric = dict.fromkeys(filter(file.is_numeric, _names([*numbers, *computed])))
        numeric |= dict.fromkeys(filter(file.is_measurement, _names(unsure)))
        others = [name for name in _names([*numbers, *labels, *unsure]) if name not in numeric]
        frame: Any = file.select(list(numeric), others, self.check)
        if hasattr(frame, "height"):
            for name in set(_names(labels)) & set(_names(unsure)) & set(numeric):
                whole = frame[name].cast(int, strict=False)  # they may yet be the groups
                frame = frame.with_columns(whole) if whole.eq_missing(frame[name]).all() else frame
            notes = [*file.notes, *self.notes]
            return Table(PolarsFrame(frame), notes, file.row_name, file.rule, file.levels)
        from cbmframe.reduction.lazy.table import LazyTable

        table = LazyTable(frame, file)
        table.notes += self.notes
        return table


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
                self.notes.append(_left_out(terms[0].name, "the rows' name"))
                terms = terms[1:]
        if not terms:
            raise FormulaError("With wide=True, '.' needs a numeric column for each group.")
        self._stacked = terms
        return formula

    def load(
        self, numbers: Sequence[Term], labels: Sequence[Term], unsure: Sequence[Term] = ()
    ) -> "Table | LazyTable":
        from cbmframe.reduction.stacking import stacked

        columns = [column_term(term.column) for term in self._wide.resolve(self._stacked)]
        numbers, labels, unsure = (
            [term for term in terms if not self._is_own(term)]
            for terms in (numbers, labels, unsure)
        )
        others = _names([*numbers, *labels, *unsure])
        for at, name in enumerate(names := [term.name for term in columns]):
            if name in others or name in names[:at]:
                raise FormulaError(f"{quoted(name)} is used twice. Give each column one role.")
        table = self._wide.load([*columns, *numbers], labels, unsure)
        groups = [term.name for term in self._stacked]  # as the formula spells them
        return stacked(table, columns, groups, [self._value, self._group, *others])


def _left_out(name: str, what: str) -> str:
    return f"{quoted(name)} is {what}, and was left out of '.'. To use it, name the columns."


def _names(terms: Sequence[Term]) -> list[str]:
    return list(dict.fromkeys(name for term in terms for name in columns_in(term.node)))


def open_source(
    data: Any,
    file_options: Mapping[str, Any],
    formula: Formula | None = None,
    known: Iterable[object] = (),
) -> Source:
    """Open a user's data, without the rows that are not data.

    `file_options` are the keywords of `read`. The formula's names help to find a file's header,
    and the `known` labels are data whatever they look like.
    """
    known = [*known, *(formula.known if formula else ())]
    wide = formula is not None and bool(formula.stacked)
    if isinstance(data, str | os.PathLike):
        from cbmframe.files import ReadingHints, open_file

        hints = ReadingHints(names_in(formula), known, wide)
        source: Source = FileSource(open_file(data, file_options, hints))
    else:
        source = _open_table(data, file_options, known, wide)
    if formula is None:
        return source
    if wide:
        return WideSource(source, formula)
    source.expect(formula)
    return source


def _open_table(
    data: Any, file_options: Mapping[str, Any], known: Sequence[object], wide: bool
) -> Source:
    rule, for_file = split_options(file_options, known)
    for name in for_file:
        raise OptionError(f"{name} says how to read a file, but the data are not a path.")
    notes: Sequence[str] = ()
    if _is(data, "cbmframe.files", "FileFrame"):
        if file := data.open_file(rule):
            return FileSource(file)
        notes = data.notes
    frame = (
        frame_of_mapping(data, padded=True)
        if wide and isinstance(data, Mapping)
        else _frame_of(data)
    )
    if not isinstance(frame, Frame):
        return Source(_lazy_table(frame, rule))
    table = Table(frame, notes)
    table.rule = rule.for_header(table.header)
    return Source(without_extra_rows(table))


def names_in(formula: Formula | None) -> list[str]:
    """The first few columns that a formula names."""
    if formula is None:
        return []
    left, right = (formula.stacked, ()) if formula.stacked else (formula.left, formula.right)
    return _names([*left[:20], *right[:20], *filter(None, [formula.by])])


def _is(data: Any, library: str, *path: str) -> bool:
    """An `isinstance` that imports nothing: no table can come from a library not yet loaded."""
    kind: Any = sys.modules.get(library)
    for name in path:
        kind = getattr(kind, name, None)
    return kind is not None and isinstance(data, kind)


def _frame_of(data: Any) -> object:
    """A Frame, or else an engine's own lazy frame."""
    if _is(data, "pandas", "DataFrame"):
        return PandasFrame(data)
    if _is(data, "polars", "DataFrame"):
        return PolarsFrame(data)
    if _is(data, "pyarrow", "Table") or _is(data, "pyarrow", "RecordBatch"):
        return frame_of_arrow(data)
    if isinstance(data, Mapping):
        return frame_of_mapping(data)
    if _is(data, "numpy", "ndarray") and data.dtype.names:
        return frame_of_mapping({name: data[name] for name in data.dtype.names})
    import narwhals.stable.v2 as nw

    from cbmframe.reduction.lazy.engines import wrap

    frame = wrap(data)
    if isinstance(frame, nw.LazyFrame):
        return frame.to_native()
    if isinstance(frame, nw.DataFrame):
        return _frame_of(frame.to_native() if data is frame else frame.to_pandas())
    raise DataError(
        "The data must be a pandas, polars or PyArrow table, a dict of columns, a lazy frame or "
        f"a file's path, not a {type(data).__name__}."
    )


def _lazy_table(native: object, rule: MissingRule) -> "Table | LazyTable":
    """No engine can skip a row by its place, so a short table with such rows is taken whole."""
    from cbmframe.reduction.lazy.table import HEAD_COLUMNS, LazyTable

    table = LazyTable(native, rule=rule)
    summaries, headings = table.count_in_head(SIGNS)
    if not ((summaries > 0).any() or ((headings > 0) & (headings <= 3)).any()):
        return table
    head = table.head()
    if head.rows < HEAD_ROWS and len(table.types) <= HEAD_COLUMNS:
        tidied = without_extra_rows(head)
        return table if tidied is head else tidied
    rows, notes = extra_rows(head)
    table.notes += notes
    if rows:
        raise DataError(
            f"In the lazy table, {head.row_name(rows[0])} seems to hold units, questions or a "
            "summary of other rows. Filter such rows out, or list their labels in keep=."
        )
    return table

"""An open table or file, whose columns are found by name and loaded as they are needed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from cbmframe.arrays import Ints, Labels
from cbmframe.errors import CbmError, FormulaError, quoted
from cbmframe.formula.parser import Formula
from cbmframe.formula.terms import (
    OTHER_COLUMNS,
    Term,
    column_term,
    column_terms,
    columns_of,
    renamed,
)
from cbmframe.guesses.extra_columns import (
    is_row_index,
    left_out_note,
    margin_columns,
    may_have_margins,
)
from cbmframe.guesses.many_labels import EARLY_FROM, LabelCheck, check_for_means, labels_in_memory
from cbmframe.tables.columns import NUMERIC
from cbmframe.tables.frames import Header, PolarsFrame
from cbmframe.tables.spelling import content_of
from cbmframe.tables.table import Table

if TYPE_CHECKING:
    from cbmframe.files import FileTable
    from cbmframe.tables.lazy.table import LazyTable


class Source:
    """A table in memory or in a lazy engine."""

    #: Is shown the number of labels in columns that have very many, before they are read.
    check: LabelCheck | None = None
    #: The terms that split the table, whose labels are worth counting whatever their type.
    splits: Sequence[Term] = ()

    def __init__(self, table: "Table | LazyTable") -> None:
        self._table = table
        self._header = table.header
        self.columns: tuple[str, ...] = table.header.names
        self.notes = table.notes

    def has(self, name: str) -> bool:
        """Whether a column answers to a name."""
        return name in self.columns or self._header.has(name)

    def resolve(self, terms: Sequence[Term]) -> Sequence[Term]:
        """The terms, with their columns spelt as the table spells them."""
        return terms

    def load(
        self, numbers: Sequence[Term], labels: Sequence[Term], unsure: Sequence[Term] = ()
    ) -> "Table | LazyTable":
        """A table that holds resolved terms. Those in `unsure` are numbers if they look so."""
        table = self._table
        splits = [term.column for term in self.splits if term.column and term in labels]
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
        """The top of some columns, unchecked."""
        if not isinstance(self._table, Table):
            return self._table.first(names, rows)
        return self._table.of_rows(slice(rows)) if self._table.rows > rows else self._table

    def ids(self, name: str, table: Table) -> Ints | None:
        """A column with no role, as codes for the rows of a table that was loaded from here."""
        term = column_term(name)
        try:
            other = table if name in table.header.names else self.load([], [term])
            other = other if isinstance(other, Table) else other.first([name], table.rows)
            return other.encode(term).codes if other.rows == table.rows else None
        except CbmError:  # a fault outside the formula's columns must not stop the analysis
            return None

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

        self.check, self.splits = check, formula.by.parts if formula.by else ()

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
        names = self._numeric_columns(set(columns_of(roles)))
        left_out = self._not_data(names)
        if not margins:
            terms = column_terms([name for name in names if name not in left_out])
            left_out |= self._margins(terms) if may_have_margins(terms, unnamed=True) else {}
        self.notes += [left_out_note(name, what) for name, what in left_out.items()]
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
        return term._replace(node=renamed(term.node, self._spelling), interaction_of=parts)

    def _spelling(self, name: str) -> str:
        try:
            return self.columns[self._header.position(name)]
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
        numeric = dict.fromkeys(filter(file.is_numeric, columns_of([*numbers, *computed])))
        numeric |= dict.fromkeys(filter(file.is_measurement, columns_of(unsure)))
        others = [name for name in columns_of([*numbers, *labels, *unsure]) if name not in numeric]
        frame: Any = file.select(list(numeric), others, self.check)
        notes = [*file.notes, *self.notes]
        if not hasattr(frame, "height"):
            from cbmframe.tables.lazy.table import LazyTable

            return LazyTable(frame, notes, file.row_name, file.rule, file.levels, file.explain)
        for name in set(columns_of(labels)) & set(columns_of(unsure)) & set(numeric):
            whole = frame[name].cast(int, strict=False)  # they may yet be the groups
            frame = frame.with_columns(whole) if whole.eq_missing(frame[name]).all() else frame
        return Table(PolarsFrame(frame), notes, file.row_name, file.rule, file.levels)

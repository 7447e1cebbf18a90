"""Evaluate a formula's terms on a table in memory."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cbmframe.arrays import Floats, Ints, Labels
from cbmframe.errors import DataError, quoted
from cbmframe.formula.terms import FUNCTIONS, Term, evaluate
from cbmframe.tables.cleaning import cleaned
from cbmframe.tables.columns import NUMERIC, ArrayColumn, Column, Kind, LevelledColumn
from cbmframe.tables.factors import coded, nearly_all_distinct, rows_by_label
from cbmframe.tables.frames import Frame, Header
from cbmframe.tables.labels import Coded, DeclaredLevels, Encoded, label_text
from cbmframe.tables.missing import MissingRule
from cbmframe.tables.spelling import content_of, read_numbers, tidy, time_in

HEAD_ROWS = 10_000  # conventional: the rows of a look in passing
_BLOCK_FROM_COLUMNS = 8  # for speed: so many are fetched at once
# Beyond these, sums of squares overflow or lose their digits to underflow.
LARGEST, SMALLEST = 1e140, 1e-140


def _strict(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep a fault from vanishing in a later step, as in exp(log(0)) or 1 / inf."""

    def apply(*operands: Any) -> Any:
        result = function(*operands)
        for operand in operands:
            if not (finite := np.isfinite(operand)).all():
                result = np.where(finite, result, np.nan)
        return result

    return apply


OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "/": _strict(np.divide),
    "**": _strict(np.power),
    **{name: _strict(getattr(np, name)) for name in FUNCTIONS},
}


class BaseTable(ABC):
    """What can be asked of a table, whether it is in memory or in a lazy engine."""

    header: Header
    rule: MissingRule
    notes: list[str]
    row_name: Callable[[int], str]
    #: For outcomes that hold labels, the number that each stands for.
    answers: dict[str, dict[str, float]]

    @abstractmethod
    def kind(self, term: Term) -> Kind:
        """What type a term's values have."""

    @property
    @abstractmethod
    def kinds(self) -> list[Kind]:
        """The kind of every column but an index."""

    @property
    @abstractmethod
    def single_precision(self) -> set[str]:
        """The columns stored as 32-bit floats."""

    @abstractmethod
    def label_counts(self, term: Term, *, whole: bool = False) -> tuple[Labels, Ints]:
        """The labels that occur and their rows. Unless `whole`, an engine reads only the first."""

    @abstractmethod
    def is_ordered(self, term: Term) -> bool:
        """Whether a column's type gives its labels an order."""

    @abstractmethod
    def head(self) -> "Table":
        """The rows that are few enough to look at in passing."""

    @abstractmethod
    def in_memory(self, need: str) -> "Table":
        """The rows themselves. A user's lazy frame refuses, saying that `need` takes them."""


class Table(BaseTable):
    """A frame whose columns are converted, and checked, as terms ask for them."""

    def __init__(
        self,
        frame: Frame,
        notes: Sequence[str] = (),
        row_name: Callable[[int], str] | None = None,
        rule: MissingRule | None = None,
        levels: Mapping[str, DeclaredLevels] | None = None,
    ) -> None:
        self.header = Header(frame.names)
        self.rows = frame.rows
        self.notes = list(notes)
        self.row_name = row_name or frame.row_name
        self.frame, self.rule, self.levels = frame, rule or MissingRule(), levels or {}
        self._columns: dict[int, Column] = {}
        self._distinct: dict[int, Encoded | None] = {}
        self._encoded: dict[Term, Encoded] = {}
        self._computed: dict[str, Floats] = {}
        self.answers = {}

    def with_values(self, name: str, values: Floats) -> Term:
        """A term that stands for the given number in each row."""
        term = Term(name, ("*", f"\0{name}", 1.0))  # under a name that no column has
        self._computed[term.columns[0]] = values
        return term

    def of_rows(self, rows: Ints | slice) -> "Table":
        """Some of the rows, which keep their names."""
        places = range(self.rows)[rows] if isinstance(rows, slice) else rows
        table = Table(
            self.frame.of_rows(rows),
            self.notes,
            lambda position: self.row_name(int(places[position])),
            self.rule,
            self.levels,
        )
        table.answers = self.answers
        return table

    def head(self) -> "Table":
        return self if self.rows <= 10 * HEAD_ROWS else self.of_rows(slice(HEAD_ROWS))

    def in_memory(self, need: str) -> "Table":
        return self

    def column(self, name: str) -> Column:
        """A column by name."""
        return self.column_at(self.header.position(name))

    def column_at(self, position: int) -> Column:
        """A column by position."""
        if position not in self._columns:
            column, levels = (
                self.frame.column(position),
                self.levels.get(self.header.names[position]),
            )
            self._columns[position] = LevelledColumn(column, levels) if levels else column
        return self._columns[position]

    def text_positions(self, most: int) -> list[int]:
        """Where some columns of text stand, the first and the last. An index counts as such."""
        types = self.frame.types()
        texts = [
            at
            for at in (*range(len(types))[: 4 * most], *range(len(types))[4 * most :][-2:])
            if getattr(types[at], "kind", "O") not in "fiubmM"
            and self._kind_at(at) in ("text", "category")
        ]
        texts += range(
            len(self.header.names), len(self.header.names) + len(self.frame.row_labels())
        )
        return [*texts[: most - 2], *texts[most - 2 :][-2:]]

    def distinct(self, position: int) -> Encoded | None:
        """A column's values before they are cleaned; None where they cannot be labels."""
        if position >= len(self.header.names) and position not in self._columns:
            self._columns[position] = self.frame.row_labels()[position - len(self.header.names)]
        if position not in self._distinct:
            column = self.column_at(position)
            try:
                self._distinct[position] = None if column.kind == "other" else column.encode()
            except TypeError:  # an object that cannot be hashed
                self._distinct[position] = None
        return self._distinct[position]

    def kind(self, term: Term) -> Kind:
        return "number" if term.column is None else self.column(term.column).kind

    @cached_property
    def kinds(self) -> list[Kind]:
        """From a look at one column of each type."""
        types = self.frame.types()
        examples = dict(zip(types, range(len(types)), strict=True))
        known = {
            dtype: self._kind_at(position)
            for dtype, position in examples.items()
            if dtype is not None and getattr(dtype, "kind", "") != "O"
        }
        kinds = enumerate(map(known.get, types))
        return [kind or self._kind_at(position) for position, kind in kinds]

    def first_kinds(self, most: int) -> list[Kind]:
        """The same for the first columns alone."""
        return list(map(self._kind_at, range(len(self.frame.types()))[:most]))

    def _kind_at(self, position: int) -> Kind:
        return self.frame.declared_kind(position) or self.column_at(position).kind

    @cached_property
    def single_precision(self) -> set[str]:
        types = self.frame.types()
        names = ("float32", "float", "float[pyarrow]")
        single = {dtype for dtype in set(types) if str(dtype).lower() in names}
        return {
            name for name, dtype in zip(self.header.names, types, strict=False) if dtype in single
        }

    def encode(self, term: Term) -> Encoded:
        """A term's labels."""
        if term not in self._encoded:
            if term.column is None:
                encoded = cleaned(term.name, ArrayColumn(self.floats(term)).encode(), MissingRule())
            elif (found := self.distinct(self.header.position(term.column))) is None:
                raise not_labels(term.name)
            else:
                rule = self.rule.of_column(term.column)
                encoded = cleaned(term.name, found, rule, self.kind(term) == "category")
            if encoded.labels.dtype.kind == "f" and np.isinf(encoded.labels).any():
                rows = np.isin(encoded.codes, np.isinf(encoded.labels).nonzero()[0])
                self._refuse_first(term.name, {term.name: rows}, rows)
            self._encoded[term] = encoded
        return self._encoded[term]

    def label_counts(self, term: Term, *, whole: bool = False) -> tuple[Labels, Ints]:
        encoded = self.encode(term)
        rows = rows_by_label(encoded)
        return encoded.labels[rows > 0], rows[rows > 0]

    def is_ordered(self, term: Term) -> bool:
        return self.encode(term).ordered

    def values(self, terms: Sequence[Term]) -> Labels:
        """Numbers shaped (term, row), in their own type. A bare column may still be infinite."""
        if len(terms) == 1:
            return self._numbers(terms[0])[None]
        names: list[Any] = [term.node for term in terms]
        given = self.rule.everywhere or self.rule.by_column
        if len(terms) >= _BLOCK_FROM_COLUMNS and set(map(type, names)) == {str} and not given:
            block = self.frame.block(self.header.positions(names))
            if block is not None:
                return block
        values = np.empty((len(terms), self.rows))
        for position, term in enumerate(terms):
            values[position] = self._numbers(term)
        return values

    def finite_values(self, terms: Sequence[Term]) -> Floats:
        """Floats shaped (term, row), each finite or missing."""
        values = np.asarray(self.values(terms), dtype=float)
        if (infinite := np.isinf(values)).any():
            position = int(infinite.any(axis=1).argmax())
            name = terms[position].name
            self._refuse_first(name, {name: values[position]}, infinite[position])
        return values

    def floats(self, term: Term) -> Floats:
        """One term's numbers, each finite or missing."""
        return self.finite_values([term])[0]

    def covariate(self, term: Term) -> Floats | Coded:
        """An adjusting term: numbers for a slope, and anything else as labels."""
        kind = self.kind(term)
        if kind == "number" and not term.categorical:
            return self.floats(term)
        if kind == "text" and not term.categorical:
            labels, rows = self.label_counts(term)
            content = content_of(labels, rows)
            if content == "mostly numbers":
                self.floats(term)  # raises, naming the row
            if content == "numbers" and nearly_all_distinct(len(labels), rows.sum()):
                raise DataError(
                    f"{quoted(term.name)} holds numbers as text. Convert it to numbers to adjust "
                    "for a slope, or put C() around it to take each value as a level."
                )
        levels = coded(term.name, self.encode(term), self.notes)
        labels = levels.factor.labels
        dated = len(labels) > 2 and (kind == "time" or time_in(str(labels[0])) is not None)
        if dated and kind != "category" and not term.categorical:
            self.notes.append(
                f"Each of the {len(labels):,} times in {quoted(term.name)} was taken as a level. "
                f"For a slope, convert them to numbers; to mean levels, write "
                f"{term.written(as_levels=True)}."
            )
        return levels

    def _numbers(self, term: Term) -> Labels:
        if term.column is not None:
            return self._column_numbers(term.column)
        inputs = {name: np.asarray(self._column_numbers(name), float) for name in term.columns}
        with np.errstate(all="ignore"):
            values = evaluate(term.node, lambda leaf: inputs.get(leaf, leaf), OPERATIONS)  # type: ignore[arg-type]
        faulty = ~np.isfinite(values)
        if faulty.any():
            for column in inputs.values():
                faulty &= ~np.isnan(column)
            self._refuse_first(term.name, inputs, faulty)
        return values

    def _refuse_first(self, name: str, inputs: dict[str, Any], faulty: Any) -> None:
        if faulty.any():
            row = int(faulty.argmax())
            values = {column: values[row] for column, values in inputs.items()}
            raise not_finite(name, values, self.row_name(row))

    def _column_numbers(self, name: str) -> Labels:
        if name in self._computed:
            return self._computed[name]
        if name in self.answers:
            answers = self.encode(Term(name, name))
            ones = [self.answers[name].get(label_text(each), np.nan) for each in answers.labels]
            return np.append(ones, np.nan)[answers.codes]
        column = self.column(name)
        if column.kind in NUMERIC:
            values = column.numbers()
            if self.rule.numbers(name):
                return np.where(self.rule.matches(name, values), np.float32("nan"), values)
            return values
        if column.kind in ("time", "other"):
            raise not_numbers(name, column.kind)
        if (encoded := self.distinct(self.header.position(name))) is None:
            raise not_labels(name)
        numbers, words = read_numbers(encoded.labels)
        if self.rule.texts(name):
            given = self.rule.matches(name, encoded.labels)
            numbers[given], words = np.nan, words[~given[words]]
        if len(words) and (stray := np.isin(encoded.codes, words)).any():
            row = int(stray.argmax())
            word = tidy(str(encoded.labels[encoded.codes[row]]))
            raise stray_word(name, word, self.row_name(row))
        return np.append(numbers, np.nan)[encoded.codes]


def scale_error(name: str, *, large: bool) -> DataError:
    """The refusal of values whose squares floating point cannot hold."""
    fault = f"has values beyond {LARGEST:g}" if large else f"varies by less than {SMALLEST:g}"
    return DataError(
        f"{quoted(name)} {fault}, too {'large' if large else 'little'} for a variance to be "
        "computed. Rescale it to other units; that changes no decision."
    )


def stray_word(column: str, word: Any, where: str) -> DataError:
    """The refusal of a word where a number should be."""
    return DataError(
        f"{quoted(column)} must hold numbers, but has {quoted(word)} in {where}. Correct that "
        "value or list it in missing=, and code yes and no as 1 and 0. A column of labels belongs "
        "on the right of '~', inside C()."
    )


def not_numbers(column: str, kind: str) -> DataError:
    """The refusal of a column whose type has no numeric meaning."""
    held = "dates or durations" if kind == "time" else "nested or unusual values"
    return DataError(f"{quoted(column)} must hold numbers, but holds {held}. Convert it first.")


def not_labels(column: str) -> DataError:
    """The refusal of a column whose values cannot name groups."""
    return DataError(
        f"{quoted(column)} holds nested or unusual values, which cannot be labels. "
        "Convert it to text or numbers first."
    )


def not_finite(name: str, inputs: dict[str, Any], where: str) -> DataError:
    """The refusal of an infinite value, or of a term that is undefined for a row's `inputs`."""
    if list(inputs) == [name]:
        return DataError(
            f"{quoted(name)} is infinite in {where}. Correct that value or make it missing."
        )
    values = " and ".join(
        f"{quoted(column)} is {value:g}" for column, value in list(inputs.items())[:4]
    )
    return DataError(
        f"{quoted(name)} is infinite or undefined in {where}, where {values}. Correct or remove "
        "such rows, or choose another transform."
    )

"""Evaluate a formula's terms inside an engine, in a way that every engine agrees on."""

import math
import operator
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

import narwhals.stable.v2 as nw
import numpy as np

from cbmframe.arrays import Floats, Index
from cbmframe.errors import DataError, quoted
from cbmframe.formula.terms import Term, column_term, columns_of, evaluate
from cbmframe.kernels.threads import slices
from cbmframe.tables.columns import NUMERIC
from cbmframe.tables.labels import Encoded, label_text
from cbmframe.tables.lazy import engines
from cbmframe.tables.lazy.table import LazyTable
from cbmframe.tables.spelling import (
    MISSING_LABELS,
    MISSING_WORDS,
    NO_BREAK,
    NUMBER,
    SPACE,
    TRUTH_WORDS,
    tidy,
)
from cbmframe.tables.table import LARGEST, OPERATIONS, Table, not_numbers, scale_error

_ANY = sys.float_info.max
_CHAIN = 32  # conventional: well within every engine's limit on nesting
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "neg": lambda x: x * -1.0,
    "abs": lambda x: x.abs(),
}
# Outside these ranges one engine raises, another gives null and a third gives NaN.
_FUNCTIONS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "log": (lambda x: x > 0, lambda x: x.log()),
    "log2": (lambda x: x > 0, lambda x: x.log(2)),
    "log10": (lambda x: x > 0, lambda x: x.log(10)),
    "sqrt": (lambda x: x >= 0, lambda x: x.sqrt()),
    "exp": (lambda x: x < math.log(_ANY), lambda x: x.exp()),
}
_MOST_RESPELT = 100  # conventional: each costs a step of the query
# Accents, Hangul letters, kana marks and signs for units, which Unicode also writes in another way.
_UNTIDY = "[\u0300-\u036f\u1100-\u11ff\u3099\u309a\u2126\u212a\u212b]"


def any_of(conditions: Sequence[Any]) -> Any:
    """True where any condition is; null counts as false."""
    if len(conditions) > _CHAIN:  # engines nest a chain, and refuse one that is too deep
        return any_of([any_of(conditions[some]) for some in slices(len(conditions), _CHAIN)])
    return nw.any_horizontal(*conditions, ignore_nulls=True)


def count_of(condition: Any) -> Any:
    """1 where a condition holds, to be summed."""
    return condition.cast(nw.Int64)


def present(name: str) -> Any:
    """Where a column has a value."""
    return ~nw.col(name).is_null()


class Query:
    """`frame` has a column for each term, named in `values` and `keys`.

    Values are finite doubles or null. `faults` holds conditions that mark the rows to refuse.
    """

    def __init__(self, table: LazyTable, numbers: Sequence[Term], labels: Sequence[Term]) -> None:
        self.table, self._numbers, self._labels = table, numbers, labels
        self.faults: list[Any] = []
        self._steps = 0
        names = columns_of([*numbers, *labels])
        self._sources = {name: f"c{table.header.position(name)}" for name in names}
        plain = {table.header.position(name): source for name, source in self._sources.items()}
        self.frame = engines.select_by_position(table.native, plain)
        computed = [term for term in labels if term.column is None]
        self._convert(columns_of([*numbers, *computed]))
        self.values = self._compute(numbers, "v")
        computed_keys = dict(zip(computed, self._compute(computed, "w"), strict=True))
        self.keys = [computed_keys.get(term) or self._key(term) for term in labels]

    def _convert(self, names: list[str]) -> None:
        """Give each column of numbers a copy as doubles, named with an n."""
        copies = {}
        for name in names:
            kind, source = self.table.kind(column_term(name)), self._sources[name]
            if kind in ("time", "other"):
                raise not_numbers(name, kind)
            copies[f"n{source}"] = nw.col(source) if kind in NUMERIC else self._digits(source, name)
        if copies:
            self.frame = engines.as_floats(self.frame.with_columns(**copies), list(copies))
        for name in names:
            if given := self.table.rule.numbers(name):
                if name in self.table.single_precision:
                    given = np.array(given, np.float32).tolist()
                column = nw.col(copy := f"n{self._sources[name]}")
                self.frame = self.frame.with_columns(
                    nw.when(~column.is_in(given)).then(column).alias(copy)
                )

    def _digits(self, source: str, name: str) -> Any:
        given = [text.lower() for text in self.table.rule.texts(name)]
        text = nw.col(source).cast(nw.String).str.strip_chars(SPACE)
        if answers := self.table.answers.get(name):
            label = self._staged(text)
            for word, number in answers.items():
                text = nw.when(label == word).then(nw.lit(label_text(number))).otherwise(text)
            text = self._staged(text)
        text = text.str.to_lowercase()
        text = text.str.replace_all("−", "-", literal=True)
        for word, number in TRUTH_WORDS.items():
            text = text.str.replace_all(f"^{word}$", label_text(number))
        text = self._staged(text)
        readable = text.str.contains(f"^{NUMBER.pattern}$")
        self.faults.append(present(source) & ~readable & ~text.is_in([*MISSING_WORDS, *given]))
        return nw.when(readable).then(text)

    def _compute(self, terms: Sequence[Term], prefix: str) -> list[str]:
        operations = {name: partial(self._apply, name) for name in OPERATIONS}
        columns = {}
        for position, term in enumerate(terms):
            try:
                value = evaluate(term.node, self._leaf, operations)
            except ArithmeticError:
                raise DataError(
                    f"{quoted(term.name)} is infinite or undefined in every row."
                ) from None
            name = f"{prefix}{position}"
            inputs = [present(f"n{self._sources[column]}") for column in term.columns]
            given = nw.all_horizontal(*inputs, ignore_nulls=True)
            # NaN fails this test in every engine, whether it sorts last or compares false.
            sound = value.abs() <= LARGEST
            columns[name] = nw.when(sound if term.column else sound & given).then(value)
            self.faults.append(given & nw.col(name).is_null())
        if columns:
            self.frame = engines.settled(self.frame.with_columns(**columns))
        return list(columns)

    def _leaf(self, leaf: str | float) -> Any:
        return nw.col(f"n{self._sources[leaf]}") if isinstance(leaf, str) else leaf

    def _apply(self, operation: str, *operands: Any) -> Any:
        if all(isinstance(operand, float) for operand in operands):
            with np.errstate(all="raise", under="ignore"):
                return float(OPERATIONS[operation](*operands))
        if operation in _ARITHMETIC:
            return _ARITHMETIC[operation](*operands)
        if operation in _FUNCTIONS:
            domain, function = _FUNCTIONS[operation]
            return function(self._within(operands[0], domain))
        if operation == "/":
            return operands[0] / self._within(operands[1], lambda x: x != 0)
        base, power = map(self._within, operands)
        known = [~each.is_null() for each in (base, power) if not isinstance(each, float)]
        return nw.when(*known).then(base**power)  # pandas takes NaN ** 0 as 1

    def _within(self, value: Any, domain: Callable[[Any], Any] | None = None) -> Any:
        """The value where it is finite and in the domain, and null elsewhere."""
        if isinstance(value, float):
            if domain is not None and not domain(value):
                raise ZeroDivisionError
            return value
        value = self._staged(value)
        finite = value.abs() <= _ANY
        return self._staged(nw.when(finite & domain(value) if domain else finite).then(value))

    def _staged(self, value: Any) -> Any:
        """Make a value a column, so that using it twice does not double the query."""
        self._steps += 1
        self.frame = engines.settled(self.frame.with_columns(value.alias(f"s{self._steps}")))
        return nw.col(f"s{self._steps}")

    def _key(self, term: Term) -> str:
        source = self._sources[term.columns[0]]
        self.frame = self.table.groupable(self.frame, term, source)
        return source

    def labels(self, summary: Table, key: int) -> Encoded:
        """The labels of a summary that was grouped by one of the keys."""
        term = self._labels[key]
        if term.column is None:
            return summary.encode(Term(term.name, self.keys[key]))
        position = summary.header.position(self.keys[key])
        return self.table.renamed(summary.frame, [term.column], position).encode(term)

    def faulty(self) -> Any:
        """Whether a row has any fault."""
        return any_of(self.faults) if self.faults else nw.lit(False)

    def refuse_any(
        self, conditions: Callable[[list[Any]], list[Any]], check: Callable[[Table], object]
    ) -> None:
        """Look for a row whose values meet one of the conditions, and let `check` refuse it."""
        self.faults = conditions([*map(nw.col, self.values)])
        if self.table.fetch(self.frame.filter(self.faulty()).select(self.values[0]).head(1)).rows:
            self.refuse_fault(check)

    def refuse_fault(self, check: Callable[[Table], object] | None = None) -> NoReturn:
        """Fetch one faulty row, and let the checks for rows in memory say what is wrong with it."""
        frame, numbered = self.frame, self.table.library == "polars"
        if numbered:
            frame = nw.from_native(frame.to_native().with_row_index("row"))
        columns = [*self._sources.values(), *(["row"] if numbered else [])]
        fetched = self.table.fetch_frame(frame.filter(self.faulty()).select(*columns).head(1))
        row = self.table.renamed(fetched, list(self._sources))
        if numbered:
            where = self.table.row_name(int(fetched.column(len(columns) - 1).numbers()[0]))
        else:
            where = _described(row, self._labels)
        row.row_name, row.answers = lambda _: where, self.table.answers
        computed = [term for term in self._labels if term.column is None]
        terms = [*self._numbers, *computed]
        large = (np.abs(row.finite_values(terms)) > LARGEST).any(axis=1)
        if check is not None:
            check(row)
        raise scale_error(terms[int(large.argmax())].name, large=True)


def _described(row: Table, labels: Sequence[Term]) -> str:
    """Rows have no numbers in SQL or on a cluster, so a row is known by its labels."""
    clauses = []
    for term in labels:
        encoded = row.column(term.columns[0]).encode()
        if len(encoded.codes) and encoded.codes[0] >= 0:
            label = label_text(encoded.labels[encoded.codes[0]])
            clauses.append(f"{quoted(term.columns[0])} = {quoted(label)}")
    return f"a row with {' and '.join(clauses)}" if clauses else "a row"


def with_clean_ids(table: LazyTable, frame: Any, key: str, term: Term) -> Any:
    """The rows that have a label in `key`, in the spelling that it would have in memory.

    These are the rules of `cleaning`, for ids that are too many to bring back.
    """
    name, value = term.column or "", nw.col(key)
    frame, dtype = frame.filter(~value.is_null()), frame.collect_schema()[key]
    if dtype.is_numeric():
        frame = frame.filter(~value.is_nan()) if dtype.is_float() else frame
        given = table.rule.numbers(name) if name else []
        return frame.filter(~value.cast(nw.Float64).is_in(given)) if given else frame
    if not name or dtype not in (nw.String, nw.Categorical, nw.Enum):
        return frame
    stripped = value.cast(nw.String).str.strip_chars(SPACE)
    frame = frame.with_columns(stripped.str.replace_all(f"[{NO_BREAK}]", " "))
    words = value.is_in(sorted(MISSING_LABELS))
    odd = frame.filter(words | value.str.contains(_UNTIDY)).select(key).unique()
    odd = odd.with_columns(later=~words).sort("later")  # Dask fails if that column is then dropped
    found = table.fetch(odd.head(_MOST_RESPELT)).column(key).encode().labels
    gone: set[str] = set()
    if not MISSING_LABELS.isdisjoint(found):
        company = [*map(label_text, table.label_counts(term)[0]), *found]
        gone, notes = table.rule.markers(name, company, table.kind(term) == "category")
        table.notes += [note for note in notes if note not in table.notes]
    frame = frame.filter(~value.is_in(["", *gone, *table.rule.texts(name)]))
    untidy = [text for text in found if tidy(text) != text]
    if untidy and table.library == "polars":
        import polars as pl

        return nw.from_native(frame.to_native().with_columns(pl.col(key).str.normalize("NFC")))
    if len(found) == _MOST_RESPELT:  # so many are spelt in one way throughout
        return frame
    for text in untidy:
        frame = frame.with_columns(
            nw.when(value == text).then(nw.lit(tidy(text))).otherwise(value).alias(key)
        )
    return frame


def numbers(summary: Table, *names: str) -> Floats:
    """Columns of a summary, shaped (name, row)."""
    values = summary.values([column_term(name) for name in names])
    return np.asarray(values, dtype=float)


def tally(summary: Table, name: str, rows: Index = slice(None)) -> int:
    """The total of a column of counts."""
    return int(np.nansum(numbers(summary, name)[0][rows]))


def grouped(frame: Any, keys: Sequence[str], aggregates: Mapping[str, Any]) -> Any:
    """Aggregate by the keys, or over the whole frame where there are none."""
    if not keys:
        frame, keys = frame.with_columns(whole=nw.lit(0)), ["whole"]
    return frame.group_by(*keys).agg(**aggregates)

"""Refuse ids and measurements in place of labels, before any work that grows with their number."""

from collections.abc import Callable, Mapping, Sequence

from cbmframe.errors import DataError, quoted
from cbmframe.formula.parser import Formula
from cbmframe.formula.terms import Term
from cbmframe.limits import MAX_CATEGORIES, MAX_GROUPS
from cbmframe.tables.columns import PolarsColumn
from cbmframe.tables.factors import check_not_distinct, labels_present, nearly_all_distinct
from cbmframe.tables.polars_guards import count_distinct
from cbmframe.tables.table import Table

EARLY_FROM = 200_000  # fewer labels are quick to reach the checks that know more
_MANY_IN_HEAD = 5_000  # conventional: half the rows of a look in passing
#: Is shown the number of labels in each column that has very many, and of rows. It may refuse them.
LabelCheck = Callable[[Mapping[str, int], int], None]


def labels_in_memory(table: Table, texts: Sequence[str], others: Sequence[str]) -> dict[str, int]:
    """The number of labels in columns of text, and in those others whose first rows have many."""
    counts, head = {}, table.head()
    for name in dict.fromkeys([*texts, *others]):
        at = table.header.position(name)
        first = head.distinct(at)
        if not first or labels_present(first).sum() < _MANY_IN_HEAD:
            if name not in texts:
                continue
        elif isinstance(column := table.column(name), PolarsColumn):
            counts[name] = count_distinct([column.series.drop_nulls().hash()])
            continue
        if found := table.distinct(at):
            few = len(found.labels) < EARLY_FROM
            counts[name] = len(found.labels) if few else int(labels_present(found).sum())
    return counts


def check_for_means(formula: Formula, counts: Mapping[str, int], rows: int) -> None:
    """`counts` has the number of labels in some of the columns that are read as labels."""
    right = [part for term in formula.right for part in term.parts]
    for term in [*right, *formula.left[: bool(right)]]:
        if (count := counts.get(term.column or "", 0)) < EARLY_FROM:
            continue
        is_group = term == right[0] or term not in right
        if is_group and not term.categorical:
            check_not_distinct(term.name, count, rows)
        if nearly_all_distinct(count, rows) or (is_group and count > MAX_GROUPS):
            raise _too_many(term, count, rows, "take as levels. Merge them, or leave the term out.")
    for term in formula.by.parts if right and formula.by else ():
        _check_split(term, counts, rows)


def check_for_counts(
    keys: Sequence[Term], single: bool, amounts: bool, counts: Mapping[str, int], rows: int
) -> None:
    """The keys are any class and then the category. With `single`, a row is one observation.

    `amounts` are no categories themselves, and may be any number.
    """
    for term in keys[:-1] if single else ():
        _check_split(term, counts, rows)
    if (
        not amounts
        and (single or len(keys) > 1)
        and (count := counts.get(keys[-1].column or "", 0)) > MAX_CATEGORIES
    ):
        limit = f"count, as the limit is {MAX_CATEGORIES:,} categories."
        raise _too_many(keys[-1], count, rows, f"{limit} Check that it is no id or measurement.")


def _check_split(term: Term, counts: Mapping[str, int], rows: int) -> None:
    count = counts.get(term.column or "", 0)
    if count >= EARLY_FROM and nearly_all_distinct(count, rows):
        advice = "split the table by: most would have one row. Remove it from after the '|'."
        raise _too_many(term, count, rows, advice)


def _too_many(term: Term, count: int, rows: int, advice: str) -> DataError:
    return DataError(
        f"{quoted(term.name)} has {count:,} distinct values in {rows:,} rows, too many to {advice}"
    )

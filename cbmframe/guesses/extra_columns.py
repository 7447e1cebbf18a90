"""Find the columns of a table that are not data: saved indexes, names of rows, and margins."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from cbmframe.arrays import Floats, Ints, Labels
from cbmframe.errors import quoted
from cbmframe.formula.terms import Term
from cbmframe.guesses.summary_statistics import LEADING, decimals_of, is_statistic, statistic_named
from cbmframe.tables.labels import label_text
from cbmframe.tables.table import Table

_SHARE = re.compile(r"(?i)%|(\b|_)(pct|percent(age)?|prop(ortion)?|rate|share|fraction)(\b|_)")
_INDEX = re.compile(
    r"|Unnamed: 0(\.\d+)?|__index_level_\d+__|__null_dask_index__|\.\.\.1|row[._]?names"
)
# What readers call a first column without a name, and what they would call a second.
_FIRST_UNNAMED = {
    "column_1": "column_2",
    "column0": "column1",
    "column00": "column01",
    "_c0": "_c1",
    "v0": "v1",
    "C0": "C1",
}
_ROW_NAMES = re.compile(
    r"(?i)(.*[ _])?(id|#|no\.?|nr\.?|number)|row|subject|participant|patient|mouse|animal|sample|"
    r"rep(licate)?|block|pair"
)
_COUNTERS = ("X", "index", "level_0")


def is_row_index(name: str, names: Sequence[str], values: Callable[[], Labels]) -> bool:
    """Whether a column is the row numbers that pandas or R saved along with a table."""
    if name in _FIRST_UNNAMED:
        return name == names[0] and _FIRST_UNNAMED[name] not in names
    if name in _COUNTERS and name in names[:2]:
        found = set(map(label_text, values()))
        runs = (set(map(str, range(start, start + len(found)))) for start in (0, 1))
        return len(found) > 1 and found in runs
    return _INDEX.fullmatch(name) is not None


def names_rows(name: str, values: Labels, rows: Ints) -> bool:
    """Whether the first column of a wide table says whose row it is, and so is no group."""
    if _ROW_NAMES.fullmatch(name):
        return True
    return len(rows) >= 5 and rows.max() == 1 and is_row_index("index", ["index"], lambda: values)


def may_have_margins(terms: Sequence[Term], *, unnamed: bool) -> bool:
    """Whether it is worth loading these columns to see if one sums up the others."""
    named = any(statistic_named(term.name) for term in [*terms[:1], *terms[-6:]])
    return len(terms) > 2 and (named or (unnamed and len(terms) <= 50))


def margin_columns(table: Table, terms: Sequence[Term]) -> dict[str, str]:
    """The columns that are a statistic of the others in every row, and what each is."""
    if not {term.name for term in terms} <= set(table.header.names):
        return {}
    values = np.asarray(table.of_rows(slice(200)).values(terms), float)
    kinds = [
        None if table.rule.is_data(term.name) else statistic_named(term.name) for term in terms
    ]
    shares = np.array([_SHARE.search(term.name) is not None for term in terms])
    if not any(kinds) and table.rows > 2 and not table.rule.is_data(terms[-1].name):
        kinds[-1] = "total"  # under any name, as pandas' margins_name allows
    plain = np.array([each is None for each in kinds]) & ~shares
    found: dict[str, str] = {}
    for at, kind in enumerate(kinds):
        if not statistic_named(terms[at].name) and np.ptp(values[at]) == 0:
            continue
        parts = (plain, np.arange(len(terms)) != at)
        for each in ["total", kind] if kind == "n" else [kind]:
            may_be = each in LEADING or (found and each)
            if each and may_be and any(_is_margin(values[at], values[x], each) for x in parts):
                found[terms[at].name] = f"the {each} of the other columns"
    for at in shares.nonzero()[0][:20]:
        if plain.sum() > 1 and _is_share(values[at], values[plain]):
            found[terms[at].name] = "another column's share of its row"
    return found


def _is_share(column: Floats, counts: Floats) -> bool:
    slack = 0.501 * 10.0 ** -np.array(list(map(decimals_of, column)))
    with np.errstate(all="ignore"):
        shares = counts / counts.sum(axis=0)
    return any((abs(column - scale * shares) <= slack).all(axis=1).any() for scale in (1, 100))


def _is_margin(column: Floats, others: Floats, kind: str) -> bool:
    rows = [(value, row[np.isfinite(row)]) for value, row in zip(column, others.T, strict=True)]
    rows = [
        (value, row) for value, row in rows if np.isfinite(value) and len(row) > 1 and row.any()
    ]
    with np.errstate(all="ignore"):
        return bool(rows) and all(is_statistic(value, row, kind) for value, row in rows)


def left_out_note(name: str, what: str) -> str:
    """The note on a column that a dot does not stand for."""
    return f"{quoted(name)} is {what}, and was left out of '.'. To use it, name the columns."

"""The rules for labels, applied inside an engine to ids that are too many to bring back."""

from typing import Any

import narwhals.stable.v2 as nw

from cbmframe.formula.terms import Term
from cbmframe.reduction.lazy.table import LazyTable
from cbmframe.tables.labels import label_text
from cbmframe.tables.spelling import MISSING_LABELS, NO_BREAK, SPACE, tidy

_MOST_RESPELT = 100
# Accents, Hangul letters, kana marks and signs for units, which Unicode also writes in another way.
_UNTIDY = "[\u0300-\u036f\u1100-\u11ff\u3099\u309a\u2126\u212a\u212b]"


def with_clean_ids(table: LazyTable, frame: Any, key: str, term: Term) -> Any:
    """The rows that have a label in `key`, in the spelling that it would have in memory."""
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
        gone, *notes = table.rule.markers(name, company, table.kind(term) == "category")
        table.notes += [note for note in (*notes[0], *notes[1]) if note not in table.notes]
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

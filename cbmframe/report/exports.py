"""A result's full table as CSV or JSON, for other programs. Neither loads pandas."""

import json
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from cbmframe.arrays import CodedColumn, Column
from cbmframe.report.characters import escape_of
from cbmframe.report.columns import coded, polars_frame
from cbmframe.report.summary import Summary
from cbmframe.tables.labels import is_missing, label_text
from cbmframe.tables.spelling import NUMBER

# Everything that could drive a terminal or reorder its text. CSV quotes tabs and line feeds.
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
# Some spreadsheets split on semicolons or tabs whatever the quoting, so a cell may start there.
_FORMULA = re.compile(r'(?:^|(?<=[;\t\n]))(?=[\s"]*[-=+@－＝＋＠])')


def as_csv(columns: Mapping[str, Column]) -> str:
    """The table of `to_pandas()`. Text that a spreadsheet would run starts with an apostrophe."""
    frame = polars_frame({name: _csv_column(column) for name, column in columns.items()})
    header = ",".join(_csv_quoted(_inert(name)) for name in columns)
    return f"{header}\n{frame.write_csv(include_header=False)}".removesuffix("\n")


def _csv_column(column: Column) -> Column:
    labels, codes = coded(column)
    if labels.dtype.kind in ("biuf" if isinstance(column, np.ndarray) else "iu"):
        return column
    texts = [None if is_missing(label) else _inert(label_text(label)) for label in labels]
    return CodedColumn(texts, codes)


def _csv_quoted(text: str) -> str:
    return '"{}"'.format(text.replace('"', '""')) if re.search('[,"\n]', text) else text


def _inert(text: str) -> str:
    text = _CONTROLS.sub(lambda match: escape_of(match[0]), text)
    return text if NUMBER.fullmatch(text) else _FORMULA.sub("'", text)


def as_json(
    headline: Mapping[str, object], summary: Summary, tables: Mapping[str, Mapping[str, Column]]
) -> str:
    """The headline, the summary's words, the notes and every row, as strict JSON in ASCII.

    JSON has no NaN or infinity: a missing value is null, and the others are "inf" and "-inf".
    """
    words = (summary.title, *summary.facts, summary.verdict, *summary.paragraphs)
    head = {**headline, "summary": list(filter(None, words)), "notes": summary.notes}
    fields = [f"  {_encode(name)}: {_encode(value)}," for name, value in head.items()]
    arrays = (f"  {_encode(name)}: [\n{_json_rows(each)}\n  ]" for name, each in tables.items())
    return "\n".join(["{", *fields, ",\n".join(arrays), "}"])


def _json_rows(columns: Mapping[str, Column]) -> str:
    """An object a line. polars joins them several times as fast as `json` encodes them."""
    import polars as pl

    frame = polars_frame({str(i): _json_column(each) for i, each in enumerate(columns.values())})
    members = []
    for name, series in zip(columns, frame, strict=True):
        text = pl.col(series.name).cast(pl.String).fill_null("null")
        if series.dtype.is_float() and series.is_infinite().any():
            text = text.replace({"inf": '"inf"', "-inf": '"-inf"'})
        members.append(pl.lit(f"{_encode(name)}: ") + text)
    line = pl.lit("    {") + pl.concat_str(members, separator=", ") + pl.lit("}")
    return frame.select(line.str.join(",\n")).item()


def _json_column(column: Column) -> Column:
    """Numbers as they are, and other labels as their JSON text."""
    labels, codes = coded(column)
    if labels.dtype.kind in "biuf":
        return column
    return CodedColumn(list(map(_encode, labels)), codes)


def _encode(value: Any) -> str:
    return json.dumps(_json_value(value))


def _json_value(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {label_text(key): _json_value(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_json_value(each) for each in value]
    if is_missing(value):
        return None
    if isinstance(value, float | np.floating):
        return float(value) if math.isfinite(value) else str(value)
    if isinstance(value, np.generic) and value.dtype.kind in "biu":
        return value.item()
    return value if isinstance(value, int) else label_text(value)

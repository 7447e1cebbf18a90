"""Open the files of SPSS, Stata and SAS, through pyreadstat."""

import io
from collections import Counter
from collections.abc import Mapping
from typing import Any, Literal

import polars as pl

from cbmframe.files.content import FileBytes
from cbmframe.files.options import FileOptions
from cbmframe.files.processes import isolated, require
from cbmframe.files.table import FileTable
from cbmframe.files.typed import Declaration, TypedTable
from cbmframe.tables.labels import DeclaredLevels, label_text

ReadstatFormat = Literal["sav", "por", "dta", "sas7bdat", "xport"]
_PROGRAMS = {"sav": "SPSS", "por": "SPSS", "dta": "Stata", "sas7bdat": "SAS", "xport": "SAS"}


def open_readstat(kind: ReadstatFormat, content: FileBytes, options: FileOptions) -> FileTable:
    """Declared missing values are missing, and value labels follow the order of their codes."""
    program = _PROGRAMS[kind]
    options.refuse(f"a file of {program}", "separator", "header_row", "sheet")
    name = f"the {program} file {content.name}"
    require("pyreadstat", "formats", name)
    frame, declared = isolated(name, _read, kind, content.start(-1), options.encoding)
    return TypedTable(content.name, frame.lazy(), options, declared)


def _read(
    kind: ReadstatFormat, data: bytes, encoding: str | None
) -> tuple[pl.DataFrame, dict[str, Declaration]]:
    import pyreadstat

    reader = getattr(pyreadstat, f"read_{kind}")
    given = {"encoding": encoding} if encoding and kind != "por" else {}
    frame, meta = reader(io.BytesIO(data), output_format="polars", **given)
    ranges = {}
    if kind == "sav":  # which codes were declared missing is told only to those who keep them
        ranges = reader(
            io.BytesIO(data), metadataonly=True, user_missing=True, output_format="polars", **given
        )[1].missing_ranges
    single = [name for name, stored in meta.readstat_variable_types.items() if stored == "float"]
    frame = frame.with_columns(
        frame[name].cast(pl.Float32) for name in single if frame[name].dtype.is_float()
    )
    declared = {
        name: _declaration(
            frame[name], labels, ranges.get(name, []), meta.variable_measure.get(name) == "ordinal"
        )
        for name, labels in meta.variable_value_labels.items()
        if name in frame.columns
        and (frame[name].dtype.is_numeric() or frame[name].dtype == pl.String)
    }
    return frame, declared


def _declaration(
    column: pl.Series, labels: Mapping[Any, str], missing: list[dict[str, Any]], ordered: bool
) -> Declaration:
    is_text = column.dtype == pl.String
    labels = {
        code: label.strip() or label_text(code)
        for code, label in labels.items()
        # Stata's .a to .z are letters among numbers.
        if isinstance(code, str) == is_text and code == code and code != ""
        if not any(each["lo"] <= code <= each["hi"] for each in missing)
    }
    if not labels:
        return Declaration()
    seen = {code for code in column.drop_nulls().unique() if code == code and code != ""}
    names = {code: labels.get(code, label_text(code)) for code in sorted(seen | labels.keys())}
    uses = Counter(names.values())
    names = {
        code: name if uses[name] == 1 else f"{name} ({label_text(code)})"
        for code, name in names.items()
    }
    levels = DeclaredLevels(list(names.values()), ordered, arranged=True)
    return Declaration(levels, names, complete=seen <= labels.keys())

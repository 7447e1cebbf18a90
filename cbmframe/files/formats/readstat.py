"""Open the files of SPSS, Stata and SAS, through pyreadstat."""

import io
import re
from contextlib import suppress
from datetime import date
from functools import partial
from typing import Any, Literal, NamedTuple

import polars as pl

from cbmframe.files.content import FileBytes
from cbmframe.files.options import FileOptions
from cbmframe.files.processes import isolated, require
from cbmframe.files.table import FileTable
from cbmframe.files.typed import (
    DAY_SECONDS,
    Declaration,
    TypedTable,
    assembled,
    times_of,
    undecodable,
    value_labels,
)

ReadstatFormat = Literal["sav", "por", "dta", "sas7bdat", "xport"]
_PROGRAMS = {"sav": "SPSS", "por": "SPSS", "dta": "Stata", "sas7bdat": "SAS", "xport": "SAS"}
_BYTES = "ISO-8859-1"  # gives each byte as it is


class _Calendar(NamedTuple):
    """A program's first day, the display formats that mark times, and their units in seconds."""

    origin: date
    dates: str
    instants: str
    durations: str
    date_unit: float
    time_unit: float = 1


_CALENDARS = {
    "SPSS": _Calendar(date(1582, 10, 14), "[AEJS]?DATE", "DATETIME|YMDHMS", "D?TIME", 1),
    "SAS": _Calendar(
        date(1960, 1, 1),
        "DATE|WEEKDAT[EX]|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|(IS|E|B)8601DA",
        "DATETIME|DTDATE|(DATE|MDY)AMPM|(IS|E|B)8601DT|B8601DN",
        "TIME(AMPM)?|HHMM|TOD|(IS|E|B)8601TM",
        DAY_SECONDS,
    ),
    "Stata": _Calendar(
        date(1960, 1, 1),
        "%t?d|%tdD_m_Y|%tdCCYY-NN-DD",
        "%t[cC]",
        "%tcHH:MM(:SS)?",
        DAY_SECONDS,
        1e-3,
    ),
}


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

    def load(encoding: str | None, **more: bool) -> tuple[pl.DataFrame, Any]:
        given = {"encoding": encoding} if encoding and kind != "por" else {}
        return getattr(pyreadstat, f"read_{kind}")(
            io.BytesIO(data),
            output_format="polars",
            disable_datetime_conversion=True,  # it wraps times at 24 hours, and fails on far dates
            **given,
            **more,
        )

    codec = None
    try:
        frame, meta = load(encoding)
    except (UnicodeError, pyreadstat.ReadstatError):
        # ReadStat knows only iconv's codecs, and gives up a whole file for one bad text.
        with suppress(UnicodeError, pyreadstat.ReadstatError):
            encoding = encoding or load(None, metadataonly=True)[1].file_encoding
        codec, encoding = encoding or "utf-8", _BYTES
        frame, meta = load(encoding)
    if kind == "sav":  # which codes were declared missing is told only to those who keep them
        meta.missing_ranges = load(encoding, metadataonly=True, user_missing=True)[1].missing_ranges
    names, columns = [], []
    for column in frame:
        names.append(_decoded(codec, column.name, "replace"))
        try:
            columns.append(_column(column, meta, _PROGRAMS[kind], codec))
        except (UnicodeError, LookupError):
            columns.append(undecodable(len(column), str(codec)))
    return assembled(names, columns)


def _decoded(codec: str | None, value: Any, errors: str = "strict") -> Any:
    return value.encode(_BYTES).decode(codec, errors) if codec and isinstance(value, str) else value


def _column(column: pl.Series, meta: Any, program: str, codec: str | None) -> Declaration:
    name, decoded = column.name, partial(_decoded, codec)
    if column.dtype != pl.String:
        shown = (meta.original_variable_types[name] or "").rstrip("0123456789.")
        if times := _times(column, shown, _CALENDARS[program]):
            return times
    elif codec:
        column = pl.Series(map(decoded, column), dtype=pl.String)
    if meta.readstat_variable_types[name] == "float" and column.dtype.is_float():
        column = column.cast(pl.Float32)
    labels = meta.variable_value_labels.get(name, {})
    return value_labels(
        column,
        {decoded(code): decoded(label) for code, label in labels.items()},
        [(decoded(each["lo"]), decoded(each["hi"])) for each in meta.missing_ranges.get(name, [])],
        meta.variable_measure.get(name) == "ordinal",
    )


def _times(column: pl.Series, shown: str, calendar: _Calendar) -> Declaration | None:
    origin = (calendar.origin - date(1970, 1, 1)).days * DAY_SECONDS
    if re.fullmatch(calendar.dates, shown):
        return times_of(column.cast(float) * calendar.date_unit, pl.Date(), origin)
    if not re.fullmatch(f"{calendar.instants}|{calendar.durations}", shown):
        return None
    seconds = column.cast(float).fill_nan(None) * calendar.time_unit
    if re.fullmatch(calendar.instants, shown):
        return times_of(seconds, pl.Datetime("us"), origin)
    if seconds.is_between(0, DAY_SECONDS - 1e-6).all():  # a clock shows these without loss
        return Declaration(series=((seconds * 1e6).round().cast(int) * 1000).cast(pl.Time))
    return times_of(seconds, pl.Duration("us"))

"""Open a data frame that R saved with saveRDS or save.

rdata parses the file. Its own conversion is not used, since that takes an unknown class for its
storage, and gives up a whole file for one object or column.
"""

import codecs
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from cbmframe.errors import FileError, listed, quoted
from cbmframe.files.content import FileBytes
from cbmframe.files.options import FileOptions
from cbmframe.files.processes import explaining_damage, require
from cbmframe.files.table import FileTable
from cbmframe.files.typed import (
    DAY_SECONDS,
    Declaration,
    TypedTable,
    assembled,
    declaration_of,
    times_of,
    undecodable,
    unreadable,
    value_labels,
)
from cbmframe.tables.columns import column_of
from cbmframe.tables.labels import label_text

# The classes whose values are what they store.
_PLAIN = {"numeric", "double", "integer", "logical", "character", "matrix", "array", "table"}
_PLAIN |= {"ts", "difftime", "units", "noquote", "labelled", "haven_labelled"}
_TYPES = {"LGL": pl.Boolean, "INT": pl.Int64, "REAL": pl.Float64, "STR": pl.String}
# Types of serialize.c that rdata lacks, each with one that is written alike: a raw vector as a
# string, an unbound value and the base namespace as NULL, and a package as its name.
_NAMED_ENVIRONMENTS = (248, 249)
_SAME_LAYOUT = {24: 9, 252: 254, 250: 254} | dict.fromkeys(_NAMED_ENVIRONMENTS, 16)


class _Object:
    """One of R's parsed objects, of which only what is asked for is converted."""

    def __init__(self, parsed: Any, encoding: str) -> None:
        self._parsed, self.encoding = parsed.referenced_object or parsed, encoding
        self.type: str = self._parsed.info.type.name
        self.stored = self._parsed.value
        self.attributes = dict(self._pairs(self._parsed.attributes))
        self.classes = set(self.attribute("class")) - {"AsIs"}

    def _pairs(self, node: Any) -> Iterator[tuple[str, "_Object"]]:
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag and (node.tag.referenced_object or node.tag).value
            yield self._name(symbol) if symbol else "", _Object(node.value[0], self.encoding)
            node = node.value[1]

    def _name(self, text: Any) -> str:
        from rdata.conversion import convert_char

        name = convert_char(text, default_encoding=self.encoding) or ""
        return name if isinstance(name, str) else name.decode(self.encoding, "replace")

    def attribute(self, name: str) -> list[Any]:
        return self.attributes[name].series().to_list() if name in self.attributes else []

    def members(self) -> list[tuple[str, "_Object"]]:
        """What a list or a workspace holds, by name."""
        if self.type != "VEC":
            return list(self._pairs(self._parsed))
        names = self.attributes.get("names")
        return [
            (self._name(names.stored[at]) if names else "", _Object(each, self.encoding))
            for at, each in enumerate(self.stored)
        ]

    def series(self) -> pl.Series:
        """An atomic vector as it is stored."""
        from rdata.conversion import convert_char

        if self.type == "STR":
            texts = (convert_char(each, default_encoding=self.encoding) for each in self.stored)
            return pl.Series(
                [text.decode(self.encoding) if isinstance(text, bytes) else text for text in texts],
                dtype=pl.String,
            )
        if self.type not in _TYPES:
            return pl.Series()
        values = pl.Series(np.ma.getdata(self.stored), nan_to_null=True).cast(_TYPES[self.type])
        return values.scatter(np.flatnonzero(np.ma.getmask(self.stored)), None)


def open_r_data(content: FileBytes, options: FileOptions) -> FileTable:
    """Factors keep the sequence of their levels, which is an order only in an ordered one."""
    options.refuse("an R data file", "separator", "header_row", "sheet")
    require("rdata", "formats", f"the R data file {content.name}")
    with explaining_damage(f"the R data file {content.name}"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of text that cannot be decoded, which is told later
        data, declared = _table(_data_frame(content, options.encoding), options)
    return TypedTable(content.name, data.lazy(), options, declared)


def _data_frame(content: FileBytes, encoding: str | None) -> _Object:
    parsed = _parsed(content.start(-1))
    with suppress(LookupError):
        native = codecs.lookup(parsed.extra.encoding or "ascii").name
        encoding = encoding or (None if native == "ascii" else native)
    found = _Object(parsed.object, encoding or "utf-8")
    objects = [("", found)] if "data.frame" in found.classes else found.members()
    frames = [(name, each) for name, each in objects if "data.frame" in each.classes]
    if len(frames) != 1:
        held = f"several data frames, {listed(dict(frames))}" if frames else "no data frame"
        raise FileError(
            f"The R data file {content.name} holds {held}. Save one data frame with saveRDS."
        )
    return frames[0][1]


def _parsed(data: bytes) -> Any:
    import rdata

    given: Any = {"expand_altrep": True, "altrep_constructor_dict": _compact_vectors()}
    try:
        return rdata.parser.parse_data(
            data, extension=".rda" if data[:2] == b"RD" else ".rds", **given
        )
    except (ValueError, NotImplementedError):
        if not (start := re.match(rb"(RDX.\n)?X\n", data)):
            raise
    from rdata.parser._xdr import ParserXDR

    class Parser(ParserXDR):
        def parse_R_object(
            self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
        ) -> Any:
            if info_int and info_int not in _SAME_LAYOUT:  # bytecode has read the type already
                return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
            with self.file.getbuffer() as buffer:
                kind = buffer[self.file.tell() + 3]
                if kind in _NAMED_ENVIRONMENTS:
                    self.parse_int()  # a spare 0 follows, which takes the new type
                buffer[self.file.tell() + 3] = _SAME_LAYOUT.get(kind, kind)
            found = super().parse_R_object(reference_list, bytecode_rep_list)
            if kind in _NAMED_ENVIRONMENTS:
                reference_list.append(found)
            return found

    return Parser(memoryview(data)[start.end() :], **given).parse_all()


def _compact_vectors() -> dict[bytes, Any]:
    """R's ALTREP classes. rdata cuts 9:1 short, spells out NA, and lacks wrapped lists."""
    from rdata.parser import DEFAULT_ALTREP_MAP as KNOWN

    def sequence(state: Any) -> tuple[Any, Any]:
        size, start, step = map(int, state.value)
        return KNOWN[b"compact_intseq"](state)[0], start + step * np.arange(size)

    def numbers_as_text(state: Any) -> tuple[Any, Any]:
        numbers: Any = np.ma.filled(np.ma.asarray(state.value[0].value, float), np.nan)
        state.value[0].value = numbers
        info, texts = KNOWN[b"deferred_string"](state)
        for at in np.flatnonzero(np.isnan(numbers)):
            texts[at].value = None
        return info, texts

    mended = {b"compact_intseq": sequence, b"deferred_string": numbers_as_text}
    return {**KNOWN, **mended, b"wrap_list": KNOWN[b"wrap_real"]}


def _table(frame: _Object, options: FileOptions) -> tuple[pl.DataFrame, dict[str, Declaration]]:
    members, row_names = frame.members(), frame.attributes["row.names"]
    rows = len(row_names.stored)
    if row_names.type != "STR" and rows == 2 and row_names.series()[0] is None:
        rows = abs(row_names.series()[1])  # the numbers 1 to n are stored as NA and -n
    if row_names.type == "STR" and "rownames" not in dict(members):
        members.append(("rownames", row_names))
    known = set(map(label_text, options.hints.known))
    columns = []
    for name, vector in members:
        try:
            column = _column(name, vector, known)
        except UnicodeError:
            column = undecodable(rows, frame.encoding)
        if column is None or column.series is None or len(column.series) != rows:
            kinds = vector.attribute("class") or ["matrix"] * ("dim" in vector.attributes)
            kind = (
                kinds[0] if kinds else {"CPLX": "complex", "CHAR": "raw"}.get(vector.type, "list")
            )
            column = unreadable(
                rows,
                f"is of R's class {quoted(kind)}, which is not read. Convert it in R to one "
                "column of numbers, text or dates.",
            )
        columns.append(column)
    return assembled([name for name, _ in members], columns)


def _column(name: str, vector: _Object, known: set[str]) -> Declaration | None:
    """A column as its class means it, or None if that is not known."""
    classes = vector.classes
    if "POSIXlt" in classes:
        return _clock_times(vector)
    if vector.type not in _TYPES:
        return None
    if "integer64" in classes:  # bit64 keeps the bits of integers in doubles
        whole = pl.Series(np.asarray(vector.stored, float).view(np.int64))
        return Declaration(series=whole.replace(-(2**63), None))
    values = vector.series()
    if "factor" in classes:
        levels = vector.attributes["levels"].series()
        return _labels(name, levels.gather(values - 1), levels, "ordered" in classes)
    if "Date" in classes:
        return times_of(values.cast(float) * DAY_SECONDS, pl.Datetime("us"))
    if "POSIXct" in classes:
        return _zoned(times_of(values, pl.Datetime("us", "UTC")), vector, name)
    if classes and not classes & _PLAIN:
        return None
    if classes & {"labelled", "haven_labelled"}:
        return _labelled(values, vector, known)
    return _labels(name, values) if vector.type == "STR" else Declaration(series=values)


def _labels(
    name: str, texts: pl.Series, levels: pl.Series | None = None, ordered: bool = False
) -> Declaration:
    import pandas as pd

    values: Any = pd.array(texts.to_list(), dtype="string")
    if levels is not None:
        categories = levels.drop_nulls().unique(maintain_order=True).to_list()
        values = pd.Categorical(texts.to_list(), categories, ordered)
    found = declaration_of(name, column_of(name, pd.Series(values)))
    return replace(found, levels=found.levels and replace(found.levels, arranged=True))


def _labelled(values: pl.Series, vector: _Object, known: set[str]) -> Declaration:
    """haven's copy of a column of SPSS, Stata or SAS. Options may name its codes, as in R."""
    missing = [(code, code) for code in vector.attribute("na_values")]
    missing += [tuple(ends)] if (ends := vector.attribute("na_range")) else []
    for low, high in missing:
        values = values.scatter(values.is_between(pl.lit(low), pl.lit(high)).arg_true(), None)
    codes = vector.attribute("labels")
    names = vector.attributes["labels"].attribute("names") if codes else []
    if known.intersection(map(label_text, codes)).difference(names):
        names = [""] * len(codes)
    labels = {code: name or "" for code, name in zip(codes, names, strict=False)}
    return value_labels(values, labels, missing)


def _zone(vector: _Object) -> str:
    return next(iter(vector.attribute("tzone")), None) or ""


def _zoned(times: Declaration, vector: _Object, name: str) -> Declaration:
    assert times.series is not None
    try:
        return replace(times, series=times.series.dt.convert_time_zone(_zone(vector) or "UTC"))
    except pl.exceptions.PolarsError:
        note = f"The time zone {quoted(_zone(vector))} is unknown, so {quoted(name)} is in UTC."
        return replace(times, note=note)


def _clock_times(vector: _Object) -> Declaration:
    """POSIXlt, which is a list of the parts of each time. A part may be recycled."""
    parts = {name: each.series() for name, each in vector.members()}
    size = max(map(len, parts.values()))
    year, month, day, hour, minute, second, summer = (
        np.resize(parts[name].cast(float).to_numpy(), size)
        for name in ("year", "mon", "mday", "hour", "min", "sec", "isdst")
    )
    months = 12 * (year - 70) + month
    first = np.nan_to_num(months).astype("datetime64[M]").astype("datetime64[D]").astype(float)
    days = np.where(np.isnan(months), np.nan, first + day - 1)
    times = times_of(
        pl.Series(days * DAY_SECONDS + hour * 3600 + minute * 60 + second), pl.Datetime("us")
    )
    assert times.series is not None
    repeated = pl.Series(np.where(summer > 0, "earliest", "latest"))
    with suppress(pl.exceptions.PolarsError):  # without a known zone, the clock's time stands
        zoned = times.series.dt.replace_time_zone(_zone(vector) or None, ambiguous=repeated)
        return replace(times, series=zoned)
    return times

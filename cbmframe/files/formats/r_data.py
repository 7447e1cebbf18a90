"""Open a data frame that R saved with saveRDS or save, through rdata."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from cbmframe.errors import CbmError, FileError, listed
from cbmframe.files.content import FileBytes
from cbmframe.files.options import FileOptions
from cbmframe.files.processes import damaged, require
from cbmframe.files.table import FileTable
from cbmframe.files.typed import Declaration, TypedTable, declaration_of
from cbmframe.tables.columns import column_of


def open_r_data(content: FileBytes, options: FileOptions) -> FileTable:
    """Factors keep the sequence of their levels, which is an order only in an ordered one."""
    options.refuse("an R data file", "separator", "header_row", "sheet")
    require("rdata", "formats", f"the R data file {content.name}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of classes that are read as what they are made of
            frame = _data_frame(content, options.encoding)
        declared = {str(name): _declaration(str(name), frame[name]) for name in frame.columns}
        if frame.index.dtype.kind in "OTU" and "rownames" not in declared:
            declared["rownames"] = _declaration("rownames", frame.index.to_series())
        data = pl.DataFrame({name: each.series for name, each in declared.items()})
    except CbmError:
        raise
    except Exception as error:
        raise damaged(f"the R data file {content.name}", error) from None
    declared = {name: replace(each, series=None) for name, each in declared.items()}
    return TypedTable(content.name, data.lazy(), options, declared)


def _data_frame(content: FileBytes, encoding: str | None) -> Any:
    import pandas as pd
    import rdata

    def times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
        zone = str([*attributes.get("tzone", []), ""][0]) or "UTC"
        return (
            pd.to_datetime(_floats(seconds), unit="s", utc=True).round("us").tz_convert(zone).array
        )

    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D").array,
        "POSIXct": times,
    }
    parsed = rdata.parser.parse_data(
        content.start(-1), extension=".rda" if content.start(2) == b"RD" else ".rds"
    )
    found = rdata.conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    objects = found if isinstance(found, dict) else {"": found}
    frames = [name for name, each in objects.items() if isinstance(each, pd.DataFrame)]
    if len(frames) != 1:
        held = f"several data frames, {listed(map(str, frames))}" if frames else "no data frame"
        raise FileError(
            f"The R data file {content.name} holds {held}. Save one data frame with saveRDS."
        )
    return objects[frames[0]]


def _floats(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _declaration(name: str, values: Any) -> Declaration:
    if values.dtype.kind == "M":
        zone = getattr(values.dtype, "tz", None)
        times = pl.Series(
            name, (values.dt.tz_convert(None) if zone else values).to_numpy("datetime64[us]")
        )
        return Declaration(
            series=times.dt.replace_time_zone("UTC").dt.convert_time_zone(str(zone))
            if zone
            else times
        )
    column = column_of(name, values)
    if column.kind == "other":
        return Declaration(series=pl.Series(name, [[None]] * len(values)))
    if values.dtype.kind in "iu":
        return Declaration(
            series=pl.Series(name, column.numbers(), nan_to_null=True).cast(pl.Int64)
        )
    found = declaration_of(name, column)
    return replace(found, levels=found.levels and replace(found.levels, arranged=True))

"""Open a Parquet file, or a folder of its parts."""

import os
import re
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import polars as pl

from cbmframe.errors import FileError, quoted
from cbmframe.files.arrow_types import ArrowTable, polars_frame
from cbmframe.files.content import FileBytes
from cbmframe.files.options import FileOptions
from cbmframe.files.processes import damaged, require
from cbmframe.files.table import FileTable

_CHECKED_FOOTER = 1 << 20  # a longer one would take seconds to walk through
_CHECKED_PARTS = 200


def open_parquet(content: FileBytes, options: FileOptions) -> FileTable:
    """Open one file."""
    return _opened(content.name, [({}, content)], options)


def open_folder(folder: Path, options: FileOptions) -> FileTable:
    """Open the parts that Spark, Dask or Arrow write. A subfolder key=value gives a column."""
    name = quoted(folder.resolve().name)
    if (folder / "_delta_log").exists() or any(folder.glob("metadata/*.metadata.json")):
        raise FileError(
            f"{name} is a Delta or Iceberg table, whose folder also holds outdated parts. Open it "
            "with polars' scan_delta or scan_iceberg, and pass that."
        )
    parts = [
        (keys, FileBytes(quoted(str(path.relative_to(folder.parent))), path))
        for keys, path in _parts(folder, {})
    ]
    if not parts:
        raise FileError(f"{name} is a folder with no Parquet parts. Name one file inside it.")
    return _opened(name, parts, options)


def _parts(folder: Path, keys: dict[str, str]) -> Iterator[tuple[dict[str, str], Path]]:
    def numbered(path: Path) -> tuple[bool, str]:
        return path.is_dir(), re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)

    try:
        paths = sorted(folder.iterdir(), key=numbered)
    except OSError as error:
        raise FileError(f"Cannot read {quoted(str(folder))}: {error.strerror}.") from None
    for path in paths:
        key, equals, value = path.name.partition("=")
        if path.is_dir() and equals and key not in keys:
            yield from _parts(path, {**keys, unquote(key): unquote(value)})
        elif path.is_file() and not path.name.startswith(("_", ".")):
            named = path.suffix.lower() in (".parquet", ".parq", ".pq")
            if named or FileBytes(quoted(path.name), path).start(4) == b"PAR1":
                yield keys, path


def _opened(
    name: str, parts: Sequence[tuple[dict[str, str], FileBytes]], options: FileOptions
) -> FileTable:
    options.refuse_layout("a Parquet file")

    def column_parts(column: str) -> Iterator[Any]:
        import pyarrow.parquet as pq

        for _, content in parts:
            with content.opened() as stream:
                file = pq.ParquetFile(stream)
                for group in range(file.num_row_groups):
                    yield file.read_row_group(group, [column], use_threads=False)[column]

    for _, content in parts[:_CHECKED_PARTS]:
        _check_pages(content)
    try:
        metadata = pl.read_parquet_metadata(parts[0][1].source).get("pandas")
        has_own_types = re.search(r'"numpy_type": "(period|interval)\[', metadata or "")
        if has_own_types and not hasattr(pl.Expr, "ext"):
            return ArrowTable(name, _loaded(name, parts), options, column_parts, metadata)
        scan = _scan(parts)
        if len(parts) > 1:
            _check_alike(name, parts)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        raise damaged(name, error) from None
    return ArrowTable(name, scan, options, column_parts, metadata, partitions=parts[0][0])


def _loaded(name: str, parts: Sequence[tuple[dict[str, str], FileBytes]]) -> pl.LazyFrame:
    """For releases of polars that know no extension types."""
    require("pyarrow", "formats", f"the periods or intervals in {name}")
    import pyarrow.parquet as pq

    frames = []
    for keys, content in parts:
        with content.opened() as stream:
            try:
                frame = polars_frame(pq.ParquetFile(stream).read())
            except Exception as error:
                raise damaged(name, error) from None
        frames.append(frame.with_columns(**{key: pl.lit(value) for key, value in keys.items()}))
    return pl.concat(frames).lazy()


def _scan(parts: Sequence[tuple[dict[str, str], FileBytes]]) -> pl.LazyFrame:
    absent = "__HIVE_DEFAULT_PARTITION__"
    whole = {
        key: all(
            re.fullmatch(f"0|-?[1-9][0-9]{{0,17}}|{absent}", keys.get(key, "")) for keys, _ in parts
        )
        for key in parts[0][0]
    }
    scans = []
    for keys, group in groupby(parts, key=lambda part: part[0]):
        sources: Any = [content.source for _, content in group]
        columns = {
            key: pl.lit(None if value == absent else value).cast(
                pl.Int64 if whole.get(key) else pl.String
            )
            for key, value in keys.items()
        }
        scans.append(
            pl.scan_parquet(sources, glob=False, hive_partitioning=False).with_columns(**columns)
        )
    return scans[0] if len(scans) == 1 else pl.concat(scans, how="diagonal_relaxed")


def _check_alike(name: str, parts: Sequence[tuple[dict[str, str], FileBytes]]) -> None:
    first = pl.read_parquet_schema(parts[0][1].source)
    for _, content in parts[1:_CHECKED_PARTS]:
        if pl.read_parquet_schema(content.source) != first:
            raise FileError(
                f"The files in {name} are not parts of one table: {parts[0][1].name} and "
                f"{content.name} differ in their columns or types. Name one file."
            )


def _check_pages(content: FileBytes) -> None:
    """polars allocates whatever a page's header asks for, and aborts the process if it cannot."""
    try:
        with content.opened() as stream:
            end = stream.seek(-8, os.SEEK_END)
            length = int.from_bytes(stream.read(4), "little")
            if stream.read(4) != b"PAR1" or length > end:
                raise ValueError("it has no footer")
            if length > _CHECKED_FOOTER:
                return
            stream.seek(end - length)
            footer = _struct(stream)
            if footer[3] != sum(group[3] for group in footer[4]):
                raise ValueError("its counts of rows disagree")
            for group in footer[4]:
                for chunk in group[1]:
                    _check_chunk(stream, chunk[3], group[3], end)
    except FileError:
        raise
    except (
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
        OverflowError,
    ) as error:
        raise damaged(
            content.name, error if type(error) is ValueError else "bad metadata"
        ) from None


def _check_chunk(stream: IO[bytes], chunk: dict[int, Any], rows: int, end: int) -> None:
    """The keys are the field numbers of ColumnMetaData and PageHeader, in parquet.thrift."""
    start, values = chunk.get(11) or chunk[9], chunk[5]
    if not (0 <= rows <= values and 0 <= start <= start + chunk[7] <= end):
        raise ValueError("a column lies outside it")
    stream.seek(start)
    while values > 0 and stream.tell() < start + chunk[7]:
        page = _struct(stream)
        count = (page.get(5) or page.get(8) or page.get(7) or {1: 0})[1]
        most = page[2] * 8 if 7 in page else values
        if not (0 <= count <= most and page[2] >= 0 and 0 <= page[3] <= chunk[7]):
            raise ValueError("a page has an impossible size")
        values -= 0 if 7 in page else count
        stream.seek(page[3], os.SEEK_CUR)
    if values:
        raise ValueError("a column lacks values")


def _struct(stream: IO[bytes]) -> dict[int, Any]:
    """The numbers, lists and structs of a struct in Thrift's compact protocol."""
    fields, number = {}, 0
    while byte := stream.read(1)[0]:
        number = number + (byte >> 4) if byte >> 4 else _value(stream, 4)
        fields[number] = None if byte & 15 in (1, 2) else _value(stream, byte & 15)
    return fields


def _value(stream: IO[bytes], kind: int) -> Any:
    if kind in (4, 5, 6):
        zigzag = _varint(stream)
        return (zigzag >> 1) ^ -(zigzag & 1)
    if kind == 12:
        return _struct(stream)
    if kind in (9, 10):
        byte = stream.read(1)[0]
        size = _varint(stream) if byte >> 4 == 15 else byte >> 4
        if size > _CHECKED_FOOTER:
            raise ValueError("a list has an impossible length")
        return [_value(stream, byte & 15) for _ in range(size)]
    size = _varint(stream) if kind == 8 else {1: 1, 2: 1, 3: 1, 7: 8, 13: 16}[kind]
    if size >= 2**31:
        raise ValueError("a text has an impossible length")
    stream.seek(size, os.SEEK_CUR)
    return None


def _varint(stream: IO[bytes]) -> int:
    value = shift = 0
    while (byte := stream.read(1)[0]) & 128 and shift < 70:
        value, shift = value | (byte & 127) << shift, shift + 7
    return value | byte << shift

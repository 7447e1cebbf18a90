"""Open a Parquet file, or a folder of its parts."""

import base64
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import IO, Any
from urllib.parse import unquote

import polars as pl

from cbmframe.errors import FileError, quoted
from cbmframe.files.content import FileBytes
from cbmframe.files.formats.arrow import ODD_OFFSET, ArrowTable, polars_frame
from cbmframe.files.options import FileOptions
from cbmframe.files.processes import (
    POLARS_ERRORS,
    damaged,
    explaining_damage,
    is_installed,
    require,
)
from cbmframe.files.table import FileTable
from cbmframe.files.typed import Declaration

_Parts = Sequence[tuple[dict[str, str], FileBytes]]  # each with the keys of its folders
_CHECKED_FOOTER = 1 << 20  # a longer one would take seconds to walk through
_CHECKED_PARTS = 200  # for speed: later parts are trusted


def open_parquet(content: FileBytes, options: FileOptions) -> FileTable:
    """Open one file."""
    return _opened(content.name, [({}, content)], options)


def open_folder(folder: Path, options: FileOptions) -> FileTable:
    """Open the parts that Spark, Dask or Arrow write. A subfolder key=value gives a column."""
    name = quoted(folder.resolve().name)
    parts = [
        (keys, FileBytes(quoted(str(path.relative_to(folder.parent))), path))
        for keys, path in _parts(folder, {}, set())
    ]
    if not parts:
        raise FileError(f"{name} is a folder with no Parquet parts. Name one file inside it.")
    return _opened(name, parts, options)


def _parts(
    folder: Path, keys: dict[str, str], seen: set[Path]
) -> Iterator[tuple[dict[str, str], Path]]:
    """The parts at any depth. Names that start with _ or . are the writers' own bookkeeping."""

    def numbered(path: Path) -> tuple[bool, bool, str]:
        linked = path.is_dir() and path.is_symlink() and "=" not in path.name
        return path.is_dir(), linked, re.sub(r"\d+", lambda digits: digits[0].zfill(20), path.name)

    if folder.resolve() in seen:  # through a link
        return
    seen.add(folder.resolve())
    if (folder / "_delta_log").exists() or any(folder.glob("metadata/*.metadata.json")):
        raise FileError(
            f"{quoted(folder.resolve().name)} is a Delta or Iceberg table, whose folder also holds "
            "outdated parts. Open it with polars' scan_delta or scan_iceberg, and pass that."
        )
    try:
        paths = sorted(folder.iterdir(), key=numbered)
    except OSError as error:
        raise FileError(f"Cannot read {quoted(str(folder))}: {error.strerror}.") from None
    for path in paths:
        key, equals, value = path.name.partition("=")
        if path.is_dir() and equals and key not in keys:
            yield from _parts(path, {**keys, unquote(key): unquote(value)}, seen)
        elif path.name.startswith(("_", ".")):
            continue
        elif path.is_dir():
            yield from _parts(path, keys, seen)
        elif path.is_file():
            named = path.suffix.lower() in (".parquet", ".parq", ".pq")
            if named or FileBytes(quoted(path.name), path).start(4) == b"PAR1":
                yield keys, path


def _opened(name: str, parts: _Parts, options: FileOptions) -> FileTable:
    options.refuse_layout("a Parquet file")

    def column_parts(column: str) -> Iterator[Any]:
        import pyarrow.parquet as pq

        for _, content in parts:
            with content.opened() as stream:
                file = pq.ParquetFile(stream)
                for group in range(file.num_row_groups):
                    yield file.read_row_group(group, [column], use_threads=False)[column]

    widths = [_checked_width(content) for _, content in parts[:_CHECKED_PARTS]]
    declared = {key: Declaration() for keys, _ in parts for key in keys}
    scan, metadata = None, None
    try:
        saved = pl.read_parquet_metadata(parts[0][1].source)
        metadata = saved.get("pandas")
        if _suits_polars(saved):
            scan = _scan(name, parts, declared, widths[0])
    except (*POLARS_ERRORS, ValueError) as error:
        if not is_installed("pyarrow"):
            raise damaged(name, error) from None
    if scan is None:
        scan = _loaded(name, parts, declared)
    return ArrowTable(name, scan, options, column_parts, metadata, declared)


def _suits_polars(saved: dict[str, str]) -> bool:
    """False for the common types on which polars would panic, and print that."""
    own_types = re.search(r'"numpy_type": "(period|interval)\[', saved.get("pandas", ""))
    if own_types and not hasattr(pl.Expr, "ext"):
        return False
    return not ODD_OFFSET.search(base64.b64decode(saved.get("ARROW:schema", "")))


def _loaded(name: str, parts: _Parts, declared: dict[str, Declaration]) -> pl.LazyFrame:
    """Through PyArrow and into memory, since polars refuses a whole file for one column."""
    require("pyarrow", "formats", f"the types of column in {name}")
    import pyarrow.parquet as pq

    scans = []
    for _, content in parts:
        with content.opened() as stream, explaining_damage(name):
            frame, faults = polars_frame(pq.ParquetFile(stream).read())
        scans.append(frame.lazy())
        declared |= faults
    return _stacked([keys for keys, _ in parts], _aligned(name, parts, scans, declared))


def _scan(
    name: str, parts: _Parts, declared: dict[str, Declaration], width: int
) -> pl.LazyFrame | None:
    def scan(some: Iterable[tuple[dict[str, str], FileBytes]]) -> pl.LazyFrame:
        sources: Any = [content.source for _, content in some]
        return pl.scan_parquet(sources, glob=False, hive_partitioning=False)

    first, *others = (scan([part]).collect_schema() for part in parts[:_CHECKED_PARTS])
    pl.DataFrame(schema=first)  # fails on a type that polars can name but not hold
    if len(first) < width:  # older releases keep one of two columns of the same name
        return None
    if all(each == first for each in others):
        runs = [(keys, scan(run)) for keys, run in groupby(parts, key=lambda part: part[0])]
        return _stacked(*zip(*runs, strict=True))
    scans = _aligned(name, parts, [scan([part]) for part in parts], declared)
    return _stacked([keys for keys, _ in parts], scans)


def _aligned(
    name: str, parts: _Parts, scans: list[pl.LazyFrame], declared: dict[str, Declaration]
) -> list[pl.LazyFrame]:
    """Parts must have the same columns. One whose types cannot be merged is blanked, as a fault."""
    schemas = [scan.collect_schema() for scan in scans]
    for (_, content), schema in zip(parts, schemas, strict=True):
        if schema.keys() != schemas[0].keys():
            raise FileError(
                f"The files in {name} are not parts of one table: {parts[0][1].name} and "
                f"{content.name} differ in their columns. Name one file."
            )
    blanks = []
    for column in schemas[0]:
        types = list(dict.fromkeys(each[column] for each in schemas if each[column] != pl.Null))
        if len(types) > 1 and not all(each.is_integer() or each == pl.Float64 for each in types):
            blanks.append(pl.lit([None]).alias(column))
            declared[column] = Declaration(
                fault=f"is {types[0]} in one part and {types[1]} in another. Save all parts with "
                "the same types, or name one file."
            )
    return [scan.with_columns(blanks) for scan in scans]


def _stacked(folders: Sequence[dict[str, str]], scans: Sequence[pl.LazyFrame]) -> pl.LazyFrame:
    """One table, with a column for each key in the names of the parts' folders."""
    absent = "__HIVE_DEFAULT_PARTITION__"
    whole = re.compile(f"0|-?[1-9][0-9]{{0,17}}|{absent}").fullmatch
    texts = {key for keys in folders for key, value in keys.items() if not whole(value)}
    scans = [
        scan.with_columns(
            pl.lit(None if value == absent else value)
            .cast(pl.String if key in texts else pl.Int64)
            .alias(key)
            for key, value in keys.items()
        )
        for keys, scan in zip(folders, scans, strict=True)
    ]
    return scans[0] if len(scans) == 1 else pl.concat(scans, how="diagonal_relaxed")


def _checked_width(content: FileBytes) -> int:
    """Check the pages, and count the columns; 0 if the footer is too long for that.

    polars allocates whatever a page's header asks for, and aborts the process if it cannot.
    """
    try:
        with content.opened() as stream:
            end = stream.seek(-8, os.SEEK_END)
            length = int.from_bytes(stream.read(4), "little")
            if stream.read(4) != b"PAR1" or length > end:
                raise ValueError("it has no footer")
            if length > _CHECKED_FOOTER:
                return 0
            stream.seek(end - length)
            footer = _struct(stream)
            if footer[3] != sum(group[3] for group in footer[4]):
                raise ValueError("its counts of rows disagree")
            for group in footer[4]:
                for chunk in group[1]:
                    _check_chunk(stream, chunk[3], group[3], end)
            return int(footer[2][0].get(5, 0))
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

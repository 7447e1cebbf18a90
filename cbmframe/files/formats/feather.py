"""Open Feather files, which are Arrow's own format, and Arrow streams."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from cbmframe.files.arrow_types import ArrowTable, has_odd_types, polars_frame
from cbmframe.files.content import FileBytes
from cbmframe.files.declarations import Declaration
from cbmframe.files.options import FileOptions
from cbmframe.files.processes import damaged, is_installed
from cbmframe.files.table import FileTable


def open_feather(content: FileBytes, options: FileOptions) -> FileTable:
    """Open a Feather file of version 2."""
    options.refuse_layout("a Feather file")
    is_stream = not content.start().startswith(b"ARROW1")

    def batches() -> Iterator[Any]:
        import pyarrow as pa

        with content.opened() as stream:
            reader = (pa.ipc.open_stream if is_stream else pa.ipc.open_file)(stream)
            found = reader if is_stream else map(reader.get_batch, range(reader.num_record_batches))
            for batch in found:
                batch.validate(full=True)
                yield pa.Table.from_batches([batch])

    declared: dict[str, Declaration] = {}
    try:
        first = next(batches(), None) if is_installed("pyarrow") else None
        if first is not None and (isinstance(content.data, bytes) or _needs_pyarrow(first)):
            frames, faults = zip(*map(polars_frame, batches()), strict=True)
            scan, declared = pl.concat(frames).lazy(), faults[0]
        elif is_stream:
            scan = pl.read_ipc_stream(content.source).lazy()
        else:
            scan = pl.scan_ipc(content.source, glob=False)
    except (Exception, pl.exceptions.PanicException) as error:
        raise damaged(content.name, error) from None
    metadata = None if first is None else (first.schema.metadata or {}).get(b"pandas")

    def column_parts(name: str) -> Iterator[Any]:
        return (each[name] for each in batches())

    return ArrowTable(content.name, scan, options, column_parts, metadata, declared)


def _needs_pyarrow(table: Any) -> bool:
    """Whether there are categories, or columns that polars would refuse the file for."""
    if any(hasattr(each, "ordered") for each in table.schema.types):
        return True
    return has_odd_types(table.schema) or bool(polars_frame(table.slice(0, 1))[1])

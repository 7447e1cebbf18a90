"""Open Feather files, which are Arrow's own format, and Arrow streams."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from cbmframe.files.arrow_types import ArrowTable, polars_frame
from cbmframe.files.content import FileBytes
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

    try:
        first = next(batches(), None) if is_installed("pyarrow") else None
        if first is not None and (isinstance(content.data, bytes) or _has_categories(first)):
            scan = pl.concat([polars_frame(batch) for batch in batches()]).lazy()
        elif is_stream:
            scan = pl.read_ipc_stream(content.source).lazy()
        else:
            scan = pl.scan_ipc(content.source, glob=False)
    except (Exception, pl.exceptions.PanicException) as error:
        raise damaged(content.name, error) from None
    metadata = None if first is None else (first.schema.metadata or {}).get(b"pandas")
    return ArrowTable(
        content.name, scan, options, lambda name: (each[name] for each in batches()), metadata
    )


def _has_categories(table: Any) -> bool:
    return any(hasattr(each, "ordered") for each in table.schema.types)

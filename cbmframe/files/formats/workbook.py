"""Open Excel and OpenDocument workbooks."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import dropwhile
from typing import TYPE_CHECKING, Literal

import polars as pl

from cbmframe.errors import FileError, OptionError, listed, quoted, suggestion
from cbmframe.files.body import RAGGED, TableBody
from cbmframe.files.cells import LINE, TextCells, stacked, trimmed
from cbmframe.files.content import FileBytes
from cbmframe.files.header import HEAD_ROWS, find_header
from cbmframe.files.options import FileOptions, spelt
from cbmframe.files.table import FileTable, TextTable
from cbmframe.tables.number_text import looks_numeric

if TYPE_CHECKING:
    from fastexcel import ExcelReader


def open_workbook(content: FileBytes, options: FileOptions) -> FileTable:
    """Open a workbook."""
    return TextTable(_workbook_cells(content, options), options)


def _workbook_cells(content: FileBytes, options: FileOptions) -> TextCells:
    """The table on the sheet that was asked for, or else on the first that seems to hold one."""
    options.refuse("a workbook", "encoding", "separator")
    try:
        import fastexcel
    except ImportError:
        raise FileError(
            f"Reading the workbook {content.name} needs fastexcel. Install it with "
            "pip install 'cbmframe[excel]', or save the sheet as CSV."
        ) from None
    with _reading(content):
        book = fastexcel.read_excel(content.start(-1))
        sheets = book.sheet_names
    if options.sheet is not None:
        return _sheet_cells(book, _named_sheet(sheets, options.sheet, content), content, options)
    with _reading(content):
        sheet = sheets[0] if len(sheets) == 1 else _likeliest_sheet(book)
    cells = _sheet_cells(book, sheet, content, options)
    if len(sheets) == 1:
        return cells
    others = listed(name for name in sheets if name != sheet)
    note = f"The sheet {quoted(sheet)} was read. For another ({others}), give {spelt('sheet')}."
    return replace(cells, notes=[note, *cells.notes])


@contextmanager
def _reading(content: FileBytes) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # a panic in the Rust reader is no Exception
        cause = str(error).strip().partition("\n")[0][:100]
        raise FileError(
            f"Cannot read {content.name} as a workbook ({cause}). If it is a zip archive, unpack "
            "it; if it has a password, remove that; otherwise save it again as .xlsx or CSV."
        ) from None


def _named_sheet(sheets: list[str], wanted: str | int, content: FileBytes) -> str:
    if isinstance(wanted, str):
        alike = [name for name in sheets if name.strip().casefold() == wanted.strip().casefold()]
        if alike:
            return wanted if wanted in alike else alike[0]
    by_number = {str(number): name for number, name in enumerate(sheets, 1)}
    if str(wanted) not in by_number:
        raise OptionError(
            f"There is no sheet {quoted(wanted)} in {content.name}. {suggestion(wanted, sheets)}"
        )
    return by_number[str(wanted)]


def _likeliest_sheet(book: "ExcelReader") -> str:
    """Pass over hidden sheets, empty ones and cover pages."""
    best, best_score = book.sheet_names[0], -1.0
    for name in book.sheet_names:
        sheet = book.load_sheet(name, header_row=None, dtypes="string")
        head = sheet.to_polars().head(HEAD_ROWS) if sheet.height else pl.DataFrame()
        rows = [[cell for cell in trimmed(row[:50]) if cell] for row in head.rows()]
        full = [row for row in rows if len(row) > 1]
        numeric = sum(any(map(looks_numeric, row)) for row in full)
        score: float = 3 if numeric >= 2 or len(full) >= 10 else (len(rows) > 0) + (len(rows) > 5)
        score = score if sheet.visible == "visible" else min(score, 1) / 2
        if score == 3:
            return name
        if score > best_score:
            best, best_score = name, score
    return best


def _sheet_cells(
    book: "ExcelReader", sheet: str, content: FileBytes, options: FileOptions
) -> TextCells:
    name = content.name if len(book.sheet_names) == 1 else f"{content.name}, sheet {quoted(sheet)}"
    with _reading(content):
        block = _as_text(book, sheet, options.mark or ".")
    start = options.header_row or 1
    block = _without_margin(block, start)
    head = block.slice(start - 1, max(8, min(HEAD_ROWS, 200_000 // max(block.width, 1))))
    rows = [(line, trimmed(row)) for line, row in enumerate(head.rows(), start)]
    header = find_header(rows, name, "row", options.header_row)
    body = block.with_columns(
        pl.int_range(1, block.height + 1).alias(LINE), pl.lit(None, pl.Int64).alias(RAGGED)
    ).slice(header.line)
    table = TableBody(header, lambda: iter([body]), list(header.notes))
    first = next(table.blocks())
    return TextCells(name, "row", table.keys(first), first, None, table.notes, one_style=False)


def _without_margin(block: pl.DataFrame, start: int) -> pl.DataFrame:
    """Drop the columns on the left that are empty from row `start` down."""
    columns = dropwhile(lambda column: column[start - 1 :].is_null().all(), block.get_columns())
    return pl.DataFrame({str(at): column for at, column in enumerate(columns)})


def _as_text(book: "ExcelReader", sheet: str, mark: str) -> pl.DataFrame:
    """Every cell as text. The reader's own text rounds numbers to nine places, so redo those."""

    def load(dtype: Literal["string", "float", "boolean"]) -> pl.DataFrame:
        loaded = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype)
        return loaded.to_polars() if loaded.height and loaded.width else pl.DataFrame()

    frames = {"string": load("string"), "float": load("float"), "boolean": load("boolean")}
    height, width = frames["string"].shape
    if not height:
        return pl.DataFrame()
    cells = pl.DataFrame({dtype: stacked(frame, frame.columns) for dtype, frame in frames.items()})
    text, value = pl.col("string"), pl.col("float")
    # Only true numbers and truth values convert to boolean; numbers typed as text do not.
    is_number = (
        pl.col("boolean").is_not_null() & value.is_not_null() & ~text.is_in(["true", "false"])
    )
    exact = (
        pl.when(text.cast(pl.Float64, strict=False) == value)
        .then(text)
        .otherwise(value.cast(pl.String))
    )
    if mark == ",":
        exact = exact.str.replace(".", ",", literal=True)
    elif cells.get_column("string").str.contains(r"^\s*-?[0-9]{1,3}\.[0-9]{3}[.,][0-9]").any():
        # Beside text such as 1.234,5, the true number 1.234 must not pass for a thousand.
        exact = exact.str.replace(r"(\.[0-9]{3})$", "${1}0")
    dated = text.str.replace(r"^([0-9]{4}-[0-9]{2}-[0-9]{2}) 00:00:00$", "${1}")
    dated = dated.str.replace(r"^1899-12-3[01] ", "")  # a time of day
    texts = cells.select(pl.when(is_number).then(exact).otherwise(dated)).to_series()
    return pl.DataFrame({str(at): texts.slice(at * height, height) for at in range(width)})

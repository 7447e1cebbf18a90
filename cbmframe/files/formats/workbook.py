"""Open Excel and OpenDocument workbooks."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import dropwhile
from typing import TYPE_CHECKING, Literal

import polars as pl

from cbmframe.errors import FileError, OptionError, listed, quoted, suggestion
from cbmframe.files.body import TableBody
from cbmframe.files.cells import LINE, RAGGED, LonePoint, TextCells, stacked, trimmed
from cbmframe.files.content import FileBytes
from cbmframe.files.header import HEAD_ROWS, find_header, has_names
from cbmframe.files.options import FileOptions, spelt
from cbmframe.files.processes import isolated, require
from cbmframe.files.table import FileTable, TextTable
from cbmframe.tables.spelling import looks_numeric

if TYPE_CHECKING:
    from fastexcel import ExcelReader


_UNCOMPUTED = "=no stored value"
_KNOWN_ERRORS = rb"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)<"
# Any tag may have a namespace prefix, as in <x:c>.
_FORMULA = re.compile(
    rb"<(?P<x>(?:\w+:)?)c\b(?P<attributes>[^>]*)>\s*<(?P=x)f\b[^>]*?(?:/>|>[^<]*</(?P=x)f>)\s*"
    rb"(?:<(?P=x)v\s*/>|<(?P=x)v>(?P<value>[^<]*)</(?P=x)v>)?\s*</(?P=x)c>"
)
_REFERENCE = re.compile(rb"""\sr=["']([A-Z]*)\d*["']""")
_SAFE_CELLS = 50_000_000  # for memory: a larger sheet is read in a process of its own


def open_workbook(content: FileBytes, options: FileOptions) -> FileTable:
    """Open a workbook."""
    options.refuse("a workbook", "encoding", "separator")
    require("fastexcel", "excel", f"the workbook {content.name}")
    data, risky = content.start(-1), True  # a damaged .xls file can abort its reader
    if data.startswith(b"PK"):
        with _reading(content):
            data, risky = _mended(data)
    content = FileBytes(content.name, data)
    if risky:
        return TextTable(isolated(content.name, _workbook_cells, content, options), options)
    return TextTable(_workbook_cells(content, options), options)


def _mended(data: bytes) -> tuple[bytes, bool]:
    """An .xlsx file as the reader can take it, and whether a sheet claims a vast area.

    The reader fails on newer errors such as #SPILL!, and cannot tell a formula that was never
    computed from an empty cell or a 0.
    """
    import zipfile

    changed, vast = {}, False
    with zipfile.ZipFile(io.BytesIO(data)) as book:
        names = book.namelist()
        settings = book.read("xl/workbook.xml") if "xl/workbook.xml" in names else b""
        stale = re.search(rb"fullCalcOnLoad=.(1|true)", settings) is not None
        for name in filter(re.compile(r"xl/worksheets/[^/]*\.xml").fullmatch, names):
            sheet = old = book.read(name)
            if area := re.search(rb'[<:]dimension ref="(?:\w+:)?([A-Z]+)(\d+)', sheet[:4096]):
                vast |= 26 ** len(area[1]) * int(area[2]) > _SAFE_CELLS
            if b't="e"' in sheet:
                sheet = re.sub(rb"(?<=[<:]v>)(?!" + _KNOWN_ERRORS + rb")#[^<]*", b"#N/A", sheet)
            if re.search(rb"f(?<=[<:]f)[\s>/]", sheet):
                zeros = _columns_of_zeros(sheet) if stale else set()
                sheet = _FORMULA.sub(partial(_marked, zeros), sheet)
            if sheet != old:
                changed[name] = sheet
        if not changed:
            return data, vast
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as mended:
            for name in dict.fromkeys(names):
                mended.writestr(name, changed.get(name) or book.read(name))
    return copy.getvalue(), vast


def _columns_of_zeros(sheet: bytes) -> set[bytes]:
    """The columns whose formulas store no number but 0, which XlsxWriter puts for "unknown"."""
    zeros: dict[bytes, bool] = {}
    for cell in _FORMULA.finditer(sheet):
        if cell["value"] and _type(cell) == b"n":
            column = _place(cell)[1]
            zeros[column] = zeros.get(column, True) and cell["value"] == b"0"
    return {column for column, only in zeros.items() if only}


def _place(cell: re.Match[bytes]) -> tuple[bytes, bytes]:
    """The attribute that says where a cell is, and its column's letters."""
    found = _REFERENCE.search(cell["attributes"])
    return (found[0], found[1]) if found else (b"", b"")


def _type(cell: re.Match[bytes]) -> bytes:
    found = re.search(rb"\st=.(\w+)", cell["attributes"])
    return found[1] if found else b"n"


def _marked(zeros: set[bytes], cell: re.Match[bytes]) -> bytes:
    reference, column = _place(cell)
    placeholder = column in zeros and _type(cell) == b"n"
    if _type(cell) == b"str" or (cell["value"] and not placeholder):
        return cell[0]
    marked = b'<@c%s t="inlineStr"><@is><@t>%s</@t></@is></@c>'.replace(b"@", cell["x"])
    return marked % (reference, _UNCOMPUTED.encode())


def _workbook_cells(content: FileBytes, options: FileOptions) -> TextCells:
    """The table on the sheet that was asked for, or else on the first that seems to hold one."""
    import fastexcel

    with _reading(content):
        book = fastexcel.read_excel(content.start(-1))
        sheets = book.sheet_names
    if options.sheet is not None:
        return _sheet_cells(book, _named_sheet(sheets, options.sheet, content), content, options)
    with _reading(content):
        sheet = sheets[0] if len(sheets) == 1 else _likeliest_sheet(book, options.hints.names)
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
            f"Cannot read {content.name} as a workbook ({cause}). If it has a password, "
            "remove that; otherwise save it again as .xlsx or CSV."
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


def _likeliest_sheet(book: "ExcelReader", names: Sequence[str]) -> str:
    """Pass over hidden sheets, empty ones, cover pages, and tables without a formula's names."""
    best, best_score = book.sheet_names[0], -1.0
    for name in book.sheet_names:
        sheet = book.load_sheet(name, header_row=None, dtypes="string")
        head = sheet.to_polars().head(HEAD_ROWS) if sheet.height else pl.DataFrame()
        rows = [[cell for cell in trimmed(row[:50]) if cell] for row in head.rows()]
        full = [row for row in rows if len(row) > 1]
        numeric = sum(any(map(looks_numeric, row)) for row in full)
        score: float = 3 if numeric >= 2 or len(full) >= 10 else (len(rows) > 0) + (len(rows) > 5)
        score = score if sheet.visible == "visible" else min(score, 1) / 2
        if score >= 1 and names and any(has_names(trimmed(row), names) for row in head.rows()):
            score += 3
        if score == (6 if names else 3):
            return name
        if score > best_score:
            best, best_score = name, score
    return best


def _sheet_cells(
    book: "ExcelReader", sheet: str, content: FileBytes, options: FileOptions
) -> TextCells:
    name = content.name if len(book.sheet_names) == 1 else f"{content.name}, sheet {quoted(sheet)}"
    with _reading(content):
        block, pointed = _as_text(book, sheet, options.mark or ".")
    start = options.header_row or _first_row_to_search(block, options.hints.names)
    block = _without_margin(block, start)
    head = block.slice(start - 1, max(8, min(HEAD_ROWS, 200_000 // max(block.width, 1))))
    rows = [(line, trimmed(row)) for line, row in enumerate(head.rows(), start)]
    header = find_header(rows, name, "row", options)
    body = block.with_columns(
        pl.int_range(1, block.height + 1).alias(LINE), pl.lit(None, pl.Int64).alias(RAGGED)
    ).slice(header.line)
    cells = TableBody(header, lambda: iter([body]), options.rule, list(header.notes)).cells(
        streamed=False
    )
    first, faults = cells.first, dict(cells.faults)
    for column, key in (
        cells.keys.items() if (stacked(block, block.columns) == _UNCOMPUTED).any() else ()
    ):
        if len(found := (first.get_column(key) == _UNCOMPUTED).arg_true()):
            first = first.with_columns(pl.col(key).replace(_UNCOMPUTED, None))
            faults[column] = (
                f"Column {quoted(column)} of {name} has a formula with no stored value on row "
                f"{first.item(found[0], LINE)}. Open the workbook in a spreadsheet program and "
                "save it, which computes the formulas."
            )
    lone_point: LonePoint = "likely decimal" if pointed else "decimal"
    return replace(cells, first=first, faults=faults, one_style=False, lone_point=lone_point)


def _first_row_to_search(block: pl.DataFrame, names: Sequence[str]) -> int:
    """1, unless the table starts below all the rows in which its header is sought."""
    if block.height <= HEAD_ROWS - 10:
        return 1
    cells = pl.col(block.columns[:200])
    filled = block.select(pl.any_horizontal(cells.is_not_null())).to_series().arg_true()
    start = filled[0] if len(filled) else 0
    for word in re.findall(r"[^\W_]+", names[0].lower())[:1] if names else ():
        found = block.select(
            pl.any_horizontal(cells.str.to_lowercase().str.contains(word, literal=True))
        )
        rows = found.to_series().arg_true().head(1000)
        start = next((at for at in rows if has_names(trimmed(block.row(at)), names)), start)
    return 1 if start < HEAD_ROWS - 10 else start - 2


def _without_margin(block: pl.DataFrame, start: int) -> pl.DataFrame:
    """Drop the columns on the left that are empty from row `start` down."""
    columns = dropwhile(lambda column: column[start - 1 :].is_null().all(), block.get_columns())
    return pl.DataFrame({str(at): column for at, column in enumerate(columns)})


def _as_text(book: "ExcelReader", sheet: str, mark: str) -> tuple[pl.DataFrame, bool]:
    """Every cell as text, and whether any was typed as text like 2.500.

    The reader's own text rounds numbers to nine places, so those are redone.
    """

    def load(dtype: Literal["string", "float", "boolean", "duration"]) -> pl.DataFrame:
        loaded = book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=dtype)
        return loaded.to_polars() if loaded.height and loaded.width else pl.DataFrame()

    frames = {"string": load("string"), "float": load("float"), "boolean": load("boolean")}
    height, width = frames["string"].shape
    if not height:
        return pl.DataFrame(), False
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
    typed = text.str.contains(r"^\s*-?[1-9][0-9]{0,2}\.[0-9]{3}([.,][0-9]|\s*$)") & ~is_number
    pointed = bool(cells.select(typed.any()).item())
    if mark == ",":
        exact = exact.str.replace(".", ",", literal=True)
    elif pointed:  # beside such text, the true number 1.234 must not pass for a thousand
        exact = exact.str.replace(r"(\.[0-9]{3})$", "${1}0")
    dated = text.str.replace(r"^([0-9]{4}-[0-9]{2}-[0-9]{2}) 00:00:00$", "${1}")
    dated = dated.str.replace(r"^1899-12-3[01] ", "")  # a time of day
    texts = cells.select(pl.when(is_number).then(exact).otherwise(dated)).to_series()
    columns = {str(at): texts.slice(at * height, height) for at in range(width)}
    if texts.str.contains(r"^190[04]-[0-9-]{5}( |$)").any():
        for key, durations in zip(columns, load("duration").get_columns(), strict=False):
            columns[key] = _with_durations(columns[key], durations)
    return pl.DataFrame(columns), pointed


def _with_durations(texts: pl.Series, durations: pl.Series) -> pl.Series:
    """The reader takes 36:00 for noon on the calendar's first day."""
    seconds = (durations.dt.total_milliseconds() + 500) // 1000
    if not 86_400 <= (seconds.max() or 0) < 366 * 86_400:  # type: ignore[operator]
        return texts
    spelt = [
        None if each is None else f"{each // 3600}:{each // 60 % 60:02}:{each % 60:02}"
        for each in seconds
    ]
    return pl.Series(spelt, dtype=pl.String).zip_with(seconds.is_not_null(), texts)

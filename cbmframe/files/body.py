"""Reduce the rows under a header to the table itself, without blank rows, totals or remarks."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product, takewhile

import polars as pl

from cbmframe.errors import EmptyFileError, FileError, quoted
from cbmframe.files.cells import LINE, RAGGED, Blocks, TextCells, add_note, trimmed
from cbmframe.files.header import HeaderRow, column_keys
from cbmframe.files.numbers import ColumnChecker, SeenCell, parse_numbers
from cbmframe.guesses.extra_rows import END_ROWS, extra_rows, rare_statistics, skipped_note
from cbmframe.guesses.summary_statistics import statistic_named
from cbmframe.tables.frames import Frame
from cbmframe.tables.missing import MissingRule, option_for
from cbmframe.tables.spelling import SPACE, TOTAL, TOTAL_LABEL, looks_numeric
from cbmframe.tables.table import Table

# A footer goes even where its figures are stale, so these are fewer words than `statistic_named`
# knows, and the whole cell: a last row of "Media", "Both" or "Max" may well be data.
_SUMMARY = re.compile(
    rf"({TOTAL}|all|overall|mean|average|median|sd|std\.? ?dev\.?|sem?|count|mittelwert|moyenne)"
    r" ?[:.]?",
    re.IGNORECASE,
)
_REMARK = re.compile(
    r"# |```|\*|©|\(\d+ rows?|(sources?|notes?|quelle)\s*:|(exported|generated|end of)\b",
    re.IGNORECASE,
)
_MOST_ROWS, _MOST_COLUMNS = 12, 20  # conventional: how far a footer is looked for
# Conventional. A footer's figures may be rounded, but a refusal takes more than that.
_FOOTER_TOLERANCE, _SUBTOTAL_TOLERANCE = 1e-4, 1e-6
_SHORTER = 0.8  # conventional: a table at the side has under this share of the rows
_NUMBERED, _MANY_IDS = 0.9, 100  # conventional: ids mostly hold digits, and are many


@dataclass(frozen=True)
class TableBody:
    """Blocks of raw rows, with a column RAGGED, and the header that they lie under."""

    header: HeaderRow
    raw: Blocks
    rule: MissingRule
    notes: list[str]

    def cells(self, *, streamed: bool) -> TextCells:
        """The table. Unless it is `streamed`, its rows come in one block."""
        header, first = self.header, next(self.blocks())
        in_use = {at for at, name in enumerate(header.names) if not name and _filled(first, at)}
        keys, faults = column_keys(header, in_use)
        width = self._own_width(first)
        return TextCells(
            header.name,
            header.unit,
            keys,
            first,
            self.blocks if streamed else None,
            self.notes,
            header_line=header.line,
            faults=faults,
            aside=[name for name, key in keys.items() if int(key) >= width],
        )

    def blocks(self) -> Iterator[pl.DataFrame]:
        """The data, without blank rows, units, summaries or a footer."""
        held, top = None, True
        summaries: set[tuple[str, str]] = set()
        for block in self._rows():
            if held is not None:
                data = self._without_extra_rows(held, top) if top else held
                summaries |= _summary_labels(held, data)
                yield data
                top = False
            held = block
            for key, label in sorted(summaries):  # blocks cut their groups, so none can be checked
                if later := _rows_like(held, {int(key): label}):
                    where = f"from {self.header.unit} {held[LINE][later[0]]}, by that label alone."
                    add_note(self.notes, f"Further rows of {quoted(label)} were skipped ", where)
                    held = _without(held, later)
        if held is None:
            raise EmptyFileError(
                f"There are no rows of data in {self.header.name}, only a header on "
                f"{self.header.unit} {self.header.line}."
            )
        if not top:
            held = self._without_named_summaries(held)
        yield self.without_end(held, top=top)

    def suspects(self, rows: pl.DataFrame) -> list[tuple[int, str]]:
        """The columns and words, in the table's first or last rows, that may name summaries."""
        table, keys = self._as_table(rows)
        return [(int(keys[at]), word) for at, word in rare_statistics(table)]

    def _without_named_summaries(self, last: pl.DataFrame) -> pl.DataFrame:
        """The last of several blocks cannot check their figures, but "Mean" is no id like 7."""
        lines = last.get_column(LINE)
        gone: dict[int, str] = {}
        for at, word in self.suspects(last.tail(END_ROWS)):
            cells = _column(last, str(at)).drop_nulls()
            if (
                cells.str.contains(r"\d").sum() < _NUMBERED * len(cells)
                or cells.n_unique() < _MANY_IDS
            ):
                continue
            keep = option_for("keep", [word])
            for block in self._rows():
                if (rows := _rows_like(block, {at: word})) and block[LINE][rows[0]] < lines[0]:
                    raise FileError(
                        f"{self.header.name} has {quoted(word)} in place of an id on "
                        f"{self.header.unit} {block[LINE][rows[0]]}, and again near its end. "
                        f"Delete the rows that sum up others, or if they are data, give {keep}."
                    )
            gone |= dict.fromkeys(_rows_like(last, {at: word}), word)
        if gone:
            note = skipped_note(gone, lambda at: f"{self.header.unit} {lines[at]}")
            self.notes.extend([note] * (note not in self.notes))
        return _without(last, list(gone))

    def without_end(self, block: pl.DataFrame, *, top: bool) -> pl.DataFrame:
        """The last block, without a footer or summaries. With `top`, it is also the first."""
        return self._without_extra_rows(self._without_footer(block), top)

    def _own_width(self, block: pl.DataFrame) -> int:
        """The columns before an empty one that sets a smaller table apart."""
        names = self.header.names
        for gap in (at for at in range(1, len(names) - 1) if not names[at] and names[at - 1]):
            rest = (_filled(block, at) for at in range(gap + 1, min(len(names), gap + 20)))
            if not _filled(block, gap) and max(rest) < _filled(block, gap - 1) * _SHORTER:
                return gap
        return len(names)

    def _as_table(self, block: pl.DataFrame) -> tuple[Table, list[str]]:
        """The first and last columns, and their keys."""
        keys = [str(at) for at in range(self._own_width(block))]
        keys = [*keys[:46], *keys[46:][-2:]]
        cells = pl.DataFrame([block.get_column(key) for key in keys])
        frame = Frame(
            [self.header.names[int(key)] for key in keys], cells.get_columns(), len(cells)
        )
        lines = block.get_column(LINE)
        return Table(frame, (), lambda at: f"{self.header.unit} {lines[at]}", self.rule), keys

    def _without_extra_rows(self, block: pl.DataFrame, top: bool) -> pl.DataFrame:
        rows, notes = extra_rows(self._as_table(block)[0], top=top)
        self.notes.extend(note for note in notes if note not in self.notes)
        return _without(block, rows)

    def _rows(self) -> Iterator[pl.DataFrame]:
        names = self.header.names
        repeats = sum(map(bool, names)) > 1 and not all(map(looks_numeric, names))
        for block in self.raw():
            starts = block.get_column("0").fill_null("")
            padded = (starts < "!") | (starts >= "\x7f")  # or may be: to strip them all is slow
            starts = starts.filter(padded | starts.str.starts_with(names[0])).str.strip_chars(SPACE)
            if (starts == "").any():
                block = _without(block, _rows_like(block, dict.fromkeys(range(len(names)), "")))
            if repeats and (starts == names[0]).any():
                block = self._without_headers(block)
            if block.height:
                yield block

    def _without_headers(self, block: pl.DataFrame) -> pl.DataFrame:
        """Files that were joined end to end repeat their header."""
        again = _rows_like(block, dict(enumerate(self.header.names)))
        if again:
            place = f" {self.header.unit} {block[LINE][again[0]]}. Its repeats were skipped."
            add_note(self.notes, "The header appears again on", place)
        return _without(block, again)

    def _without_footer(self, block: pl.DataFrame) -> pl.DataFrame:
        keys = [str(at) for at in range(len(self.header.names))]
        footer = _footer_start(block, keys, self._rows, self.rule)
        if footer is None:
            return block
        line, words = footer
        add_note(
            self.notes,
            "The table was taken to end before",
            f" {self.header.unit} {line} ({quoted(words)}), which looks like a total or a remark. "
            f"If it is data, give {option_for('keep', [words])}.",
        )
        return block.filter(block.get_column(LINE) < line)


def _summary_labels(block: pl.DataFrame, data: pl.DataFrame) -> set[tuple[str, str]]:
    """The keys and cells that mark the rows left out of `data`, where they recur."""
    if block.height - data.height < 4:
        return set()
    gone = block.join(data.select(LINE), on=LINE, how="anti").drop(LINE, RAGGED)
    return {
        (column.name, label)
        for column in gone.get_columns()
        for label in _column(gone, column.name).drop_nulls().unique()
        if statistic_named(label) and not _rows_like(data, {int(column.name): label})
    }


def _filled(block: pl.DataFrame, at: int) -> int:
    return block.height - len(_rows_like(block, {at: ""}))


def _rows_like(block: pl.DataFrame, cells: dict[int, str]) -> Sequence[int]:
    """The positions of the rows with these cells. One column usually rules all of them out."""
    rows = None
    for at, wanted in cells.items():
        column = block.get_column(str(at))
        column = column if rows is None else column.gather(rows)
        matches = column.str.strip_chars(SPACE).fill_null("") == wanted
        rows = matches.arg_true() if rows is None else rows.filter(matches)
        if rows.is_empty():
            break
    return [] if rows is None else rows.to_list()


def _without(block: pl.DataFrame, rows: Sequence[int]) -> pl.DataFrame:
    if not rows:
        return block
    return block.filter(pl.repeat(True, block.height, eager=True).scatter(rows, False))


def _footer_start(
    block: pl.DataFrame, keys: list[str], whole: Blocks, rule: MissingRule
) -> tuple[int, str] | None:
    """The line where a footer starts, and its first words.

    `block` holds the table's last rows, and `whole` streams all of them, for checking a sum.
    """
    start = None
    lines = block.get_column(LINE)
    for at in range(block.height - 1, max(0, block.height - 1 - _MOST_ROWS), -1):
        row = block.row(at, named=True)
        cells = dict(zip(keys, trimmed([row[key] for key in keys]), strict=True))
        filled = {key: cell for key, cell in cells.items() if cell}
        words = {key: cell for key, cell in filled.items() if not looks_numeric(cell)}
        first = next(iter(words or filled), None)
        if first is None or rule.is_data(filled[first]):
            break
        if words and _SUMMARY.fullmatch(words[first]):
            found = _occurs_once(block, first, words[first]) and _is_summary(
                block, at, cells, first, whole
            )
        elif words and first == keys[0] and (len(filled) == 1 or _REMARK.match(words[first])):
            apart = lines[at] - lines[at - 1] > 1 and len(keys) > 1
            plain = _REMARK.match(words[first]) and len(words) == len(filled)
            lone = len(filled) == 1 < len(keys) or words[first].startswith(("# ", "```"))
            found = (apart or bool(plain)) and lone and _occurs_once(block, first, words[first])
        elif not words and at > 2 and _lacks_label(block, at, cells):
            # Columns of numbers may just end early, and a few small ones add up by chance.
            empty = [key for key, cell in cells.items() if not cell][:_MOST_COLUMNS]
            marked = any(_holds_numbers(block, at, key) is False for key in empty)
            marked = marked or lines[at] - lines[at - 1] > 1
            least = 0 if marked else 3 if len(filled) == 1 else 1.5
            found = all(
                _is_sum(whole(), block[at], product([key], ".,"), least=least) for key in filled
            )
        else:
            break
        if found:
            start = (lines[at], filled[first])
        elif not words:
            break
    return start


def _column(block: pl.DataFrame, key: str) -> pl.Series:
    return block.get_column(key).str.strip_chars(SPACE)


def _occurs_once(block: pl.DataFrame, key: str, word: str) -> bool:
    return (_column(block, key).str.to_lowercase() == word.lower()).sum() <= 1


def _holds_numbers(block: pl.DataFrame, at: int, key: str) -> bool | None:
    """Whether the cells above a row are mostly numbers; None where many are empty."""
    above = trimmed(block.get_column(key)[max(0, at - 40) : at].to_list())
    kinds = Counter(looks_numeric(cell) if cell else None for cell in above)
    return None if kinds[None] > len(above) / 4 else kinds[True] > kinds[False]


def _lacks_label(block: pl.DataFrame, at: int, cells: dict[str, str]) -> bool:
    """Whether a row leaves empty a column that the rows above it fill."""
    empty = [key for key, cell in cells.items() if not cell][:_MOST_COLUMNS]
    return any(_holds_numbers(block, at, key) is not None for key in empty)


def _is_summary(
    block: pl.DataFrame, at: int, cells: dict[str, str], key: str, whole: Blocks
) -> bool:
    """A category may really be called "total" or "all", so the word alone is not enough."""
    if _holds_numbers(block, at, key):
        return True
    numbers = [other for other, cell in cells.items() if looks_numeric(cell)][:_MOST_COLUMNS]
    if _is_sum(whole(), block[at], product(numbers, ".,")):
        return True
    if len(cells[key]) <= 3 and cells[key].lower() != "sum":  # SD and SE are also places
        return False
    others_repeat = bool(numbers) and at >= 5 * _column(block, key).head(at).n_unique()
    return others_repeat or _lacks_label(block, at, cells)


def _is_sum(
    blocks: Iterable[pl.DataFrame],
    row: pl.DataFrame,
    marks: Iterable[tuple[str, str]],
    tolerance: float = _FOOTER_TOLERANCE,
    least: float = 0,
) -> bool:
    """Whether some cell of a row is the sum of those above it, and `least` times the largest.

    `marks` pairs the key of each cell to try with a decimal mark to try it under.
    """
    sums = dict.fromkeys(marks, 0.0)
    largest, rows = dict(sums), 0
    for block in blocks if sums else ():
        above = block.get_column(LINE) < row.item(0, LINE)
        rows += int(above.sum())
        for key, mark in sums:
            values = parse_numbers(block.get_column(key).filter(above), mark).drop_nulls()
            sums[key, mark] += float(values.sum())
            largest[key, mark] = abs(values.to_numpy()).max(initial=largest[key, mark])
    return rows > 1 and any(
        0 < abs(total) < math.inf
        and abs(total) >= least * largest[key, mark]
        and math.isclose(total, parse_numbers(row.get_column(key), mark).sum(), rel_tol=tolerance)
        for (key, mark), total in sums.items()
    )


def check_subtotals(
    blocks: Iterable[pl.DataFrame],
    column: str,
    key: str,
    marks: dict[str, str],
    checker: ColumnChecker,
) -> None:
    """Refuse if the first row labelled as a total is the sum of the rows above it.

    `marks` gives the decimal mark of each column of numbers, by key.
    """
    labelled = (block.filter(pl.col(key).str.contains(TOTAL_LABEL)) for block in blocks)
    row = next(each for each in labelled if each.height).head(1)
    seen = SeenCell(row.item(0, LINE), row.item(0, key), 1)
    above = takewhile(lambda block: not (block.get_column(LINE).head(1) > seen.line).any(), blocks)
    label, tried = seen.text.strip(SPACE), list(marks.items())[:_MOST_COLUMNS]
    if not checker.options.rule.is_data(label) and _is_sum(above, row, tried, _SUBTOTAL_TOLERANCE):
        problem = (
            "in a row that is the sum of those above it. Delete the rows of totals, or if they "
            f"are data, give {option_for('keep', [label])}."
        )
        raise checker.refusal(column, seen, problem)

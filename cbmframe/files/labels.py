"""Give a column of labels its type, without merging any that differ or parting any that agree."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from cbmframe.errors import quoted
from cbmframe.files.cells import LINE
from cbmframe.files.numbers import (
    NUMBER_KINDS,
    CellKind,
    ColumnChecker,
    ColumnSurvey,
    SeenCell,
    parse_numbers,
    survey,
)
from cbmframe.kernels import hashing
from cbmframe.tables import long_text
from cbmframe.tables.missing import option_for, taken_as
from cbmframe.tables.polars_guards import MANY_LABELS
from cbmframe.tables.spelling import (
    CLOCK,
    DAY,
    MISSING_WORDS,
    NO_BREAK,
    QUOTED,
    SPACE,
    are_versions,
    time_in,
)

_REPEATS = 8  # among numbers that each occur this often, a word that occurs once is a slip
_TIME_FORMATS = ("%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%d %H:%M")


@dataclass(frozen=True)
class LabelRecoding:
    """Each distinct text of a column, and the label that it stands for."""

    texts: pl.Series
    labels: pl.Series

    def apply(self, text: pl.Series) -> pl.Series:
        """The labels of some cells."""
        if self.labels.dtype == pl.String and self.labels.equals(self.texts):
            return text
        if len(text) >= long_text.FROM_ROWS // 4 and (found := long_text.of_polars(text)):
            labels = self.apply(pl.Series([*found.labels, None], dtype=pl.String))
            return labels.gather(found.codes).alias(text.name)  # -1 is the last
        return text.replace_strict(
            self.texts, self.labels, default=None, return_dtype=self.labels.dtype
        )


def distinct_cells(blocks: Iterable[pl.DataFrame], key: str) -> pl.DataFrame:
    """A column's distinct texts, with the first line and the number of cells of each."""
    parts: list[pl.DataFrame] = []
    for block in blocks:
        parts.append(_distinct_in(block.get_column(key), block.get_column(LINE)))
        if len(parts) > 1 and sum(map(len, parts)) > 2 * len(parts[0]):
            parts = [_merged(parts)]
    return (_merged(parts) if len(parts) > 1 else parts[0]).sort(LINE)


def _distinct_in(text: pl.Series, lines: pl.Series) -> pl.DataFrame:
    found = long_text.of_polars(text) if len(text) >= long_text.FROM_ROWS // 4 else None
    if found is None:
        cells = pl.DataFrame({"text": text, LINE: lines})
        return cells.group_by("text").agg(pl.min(LINE), cells=pl.len().cast(pl.Int64))
    counts, firsts = np.zeros((2, len(found.labels) + 1), np.int64)  # the last is for nulls
    hashing.count_codes(found.codes, counts, firsts)
    texts = pl.Series([*found.labels, None], dtype=pl.String)
    distinct = pl.DataFrame({"text": texts, LINE: lines.gather(firsts), "cells": counts})
    return distinct.filter(counts > 0)


def _merged(parts: list[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(parts).group_by("text").agg(pl.min(LINE), pl.sum("cells"))


def recoding(
    column: str, distinct: pl.DataFrame, checker: ColumnChecker, *, plainly: bool = False
) -> LabelRecoding:
    """Labels become numbers, truth values or dates where they all are, and otherwise stay text.

    Text is left to the rules for every table, and so are labels that a type would merge, unless
    they are converted `plainly`.
    """
    _note_merged_cells(column, distinct, checker)
    distinct = distinct.drop_nulls("text")
    texts = distinct.get_column("text")
    tally = survey([distinct], ["text"])["text"]
    labels = _DistinctLabels(column, distinct, tally, checker)
    if plainly or not labels.need_their_spelling():
        for typed in (labels.as_numbers, labels.as_truths, labels.as_dates, labels.as_durations):
            if (values := typed()) is not None:
                break
        else:
            values = labels.as_text()
    else:
        values = labels.blanked(labels.text == "")
    labels.note_missing(values)
    if values.dtype == pl.String and not plainly:
        values = (QUOTED + values).zip_with(texts.str.starts_with(QUOTED), values)
    return LabelRecoding(texts, values)


def _note_merged_cells(column: str, distinct: pl.DataFrame, checker: ColumnChecker) -> None:
    """A spreadsheet stores a merged label in its first cell, and leaves the others empty."""
    empty, cells = distinct.get_column("text").fill_null("") == "", distinct.get_column("cells")
    if 2 <= (~empty).sum() <= cells.filter(empty).sum() and not empty[0] and empty[1]:
        checker.notes[f"merged {column}"] = (
            f"Column {quoted(column)} is often empty. If a label also stands for the rows below "
            "it, as merged cells do, fill it down."
        )


class _DistinctLabels:
    """The distinct texts of one column."""

    def __init__(
        self, column: str, distinct: pl.DataFrame, tally: ColumnSurvey, checker: ColumnChecker
    ) -> None:
        self.column, self.distinct, self.tally, self.checker = column, distinct, tally, checker
        self.raw = distinct.get_column("text")
        self.trimmed = self.raw.str.strip_chars(SPACE)
        self.text = self.trimmed.str.replace_all(f"[{NO_BREAK}]", " ").str.normalize("NFC")
        self.missing = self.text.str.to_lowercase().is_in(MISSING_WORDS[:-1])

    def need_their_spelling(self) -> bool:
        """Whether they are versions, repeat an hour, or include a word that is known to be data."""
        rule = self.checker.options.rule
        if any(rule.is_data(text) for text in self.text.filter(self.missing) if text):
            return True
        known = self.text.filter(~self.missing)
        if (
            len(known) <= MANY_LABELS
            and self.checker.options.mark != ","
            and are_versions(known.to_list())
        ):
            return True
        if not len(known) or not re.match(f"{DAY}{CLOCK}.*[+-]", known[0]):
            return False
        times = [time for time in map(time_in, known) if time and time.tzinfo]
        return len({time.replace(tzinfo=None) for time in times}) < len(set(times))

    def note_missing(self, values: pl.Series) -> None:
        words = sorted(set(self.text.filter(values.is_null())) - {""})
        for note in taken_as("missing", self.column, words):
            self.checker.notes[f"missing {self.column}"] = note

    def as_numbers(self) -> pl.Series | None:
        kinds = self.tally.filled
        if not kinds or not kinds <= NUMBER_KINDS - {CellKind.CODE} or any(self.tally.units):
            return None
        values = parse_numbers(self.raw, self.checker.decimal_mark(self.column, self.tally))
        if (values.abs() >= 2.0**53).any():
            return None
        if twins := self._twins(values):
            self._note("spelling", f"has both {twins}, which were read as the same number.")
        return values.cast(pl.Int64) if kinds == {CellKind.WHOLE} else values

    def as_truths(self) -> pl.Series | None:
        if self.tally.filled != {CellKind.TRUTH}:
            return None
        return self._known().str.to_lowercase() == "true"

    def as_dates(self) -> pl.Series | None:
        known = self._known()
        if self.missing.all() or not known.str.contains(f"^{DAY}($|{CLOCK})").all():
            return None
        text = known.str.replace_all("/", "-").str.replace("T", " ").str.replace("Z$", "+00:00")
        text = text.str.replace(f"(^{DAY})$", "${1} 00:00")
        for zone in ("", "%#z"):
            parsed = [
                text.str.to_datetime(form + zone, time_unit="us", strict=False)
                for form in _TIME_FORMATS
            ]
            times = pl.select(pl.coalesce(parsed)).to_series()
            if times.null_count() == known.null_count():
                if zone and not text.str.contains("[+-]00(:?00)?$").all():
                    self._note("zone", "has times with offsets, which are shown in UTC.")
                return times.dt.date() if (times == times.dt.truncate("1d")).all() else times
        return None

    def as_durations(self) -> pl.Series | None:
        """Times of day stay text, but 36:00:00 is none."""
        parts = self._known().str.extract_groups("^([0-9]{1,6}):([0-5][0-9]):([0-5][0-9])$")
        hours, minutes, seconds = (parts.struct[at].cast(pl.Int64) for at in range(3))
        if hours.null_count() > self.missing.sum() or not (hours >= 24).any():
            return None
        return (((hours * 60 + minutes) * 60 + seconds) * 1_000_000).cast(pl.Duration("us"))

    def as_text(self) -> pl.Series:
        self._check_stray_word()
        self._note_spaces()
        self._note_lookalikes()
        day_first = self._known().str.contains(r"^[0-9]{1,2}[-/.][0-9]{1,2}[-/.][0-9]{2,4}\b")
        if day_first.all() and (seen := self._first(day_first)):
            self._note(
                "dates",
                f"has dates such as {quoted(seen.text)}, which were kept as text with no "
                "order. Write them as 2024-12-31, or give order= (--order).",
            )
        numbers = self.tally.count(*NUMBER_KINDS) and not self.tally.count(
            CellKind.WORD, CellKind.TRUTH
        )
        return self._known() if numbers else self.blanked(self.text == "")

    def _known(self) -> pl.Series:
        return self.blanked(self.missing)

    def blanked(self, mask: pl.Series) -> pl.Series:
        return self.text.clone().scatter(mask.arg_true(), None) if mask.any() else self.text

    def _check_stray_word(self) -> None:
        word = self.tally.first(CellKind.WORD, CellKind.BOUND)
        numbers, words = (
            self.tally.count(*NUMBER_KINDS),
            self.tally.count(CellKind.WORD, CellKind.BOUND),
        )
        if (
            word is None
            or self.checker.options.rule.is_data(word.text)
            or numbers < _REPEATS * words
        ):
            return
        if words == 1 and numbers >= _REPEATS * ((~self.missing).sum() - 1):
            raise self.checker.refusal(
                self.column,
                word,
                "but numbers everywhere else. Correct it, or leave the cell empty. If it is a "
                f"label of its own, give {option_for('keep', [word.text])}.",
            )
        self._note(
            "word",
            f"is mostly numbers but has {self.checker.where(word)}, so its labels were read as "
            "text.",
        )

    def _note_spaces(self) -> None:
        if seen := self._first(
            (self.raw.str.strip_prefix(QUOTED) != self.trimmed) & (self.trimmed != "")
        ):
            self._note(
                "spaces",
                f"has spaces around labels, as in {self.checker.where(seen)}. They were ignored.",
            )

    def _note_lookalikes(self) -> None:
        """Case is left to the analysis, which knows whether the labels are compared."""
        plain = self.text.str.normalize("NFKC").str.replace_all(r"\s|\.$", "")
        if twins := self._twins(plain):
            self._note("alike", f"has both {twins}, which look alike but were kept apart.")

    def _twins(self, meaning: pl.Series) -> str | None:
        """Two different texts with one meaning."""
        second = self.text.is_first_distinct() & ~meaning.is_first_distinct() & ~self.missing
        if not second.any():
            return None
        at = second.arg_true()[0]
        pair = (self._seen((meaning == meaning[at]).arg_true()[0]), self._seen(at))
        return " and ".join(map(self.checker.where, pair))

    def _first(self, mask: pl.Series) -> SeenCell | None:
        return self._seen(mask.arg_true()[0]) if mask.any() else None

    def _seen(self, at: int) -> SeenCell:
        text, line, cells = self.distinct.row(at)
        return SeenCell(line, text.removeprefix(QUOTED), cells)

    def _note(self, topic: str, text: str) -> None:
        self.checker.notes.setdefault(
            f"{topic} {self.column}", f"Column {quoted(self.column)} {text}"
        )

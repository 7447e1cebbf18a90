"""Decide how a column's numbers are written, or say exactly why that cannot be done."""

from dataclasses import dataclass, field
from functools import cached_property

import polars as pl

from cbmframe.errors import FileError, quoted
from cbmframe.files.cells import Cells
from cbmframe.files.numbers import NUMBER_KINDS, Kind, Seen, Tally, survey
from cbmframe.files.options import OTHER_MARK, Options, spelt

SAMPLE_ROWS = 1000

# By decimal mark: the cells that prove it, with and without thousands, and those that may have it.
_FRACTION = {".": Kind.POINT, ",": Kind.COMMA}
_GROUPED = {".": Kind.GROUPED_POINT, ",": Kind.GROUPED_COMMA}
_EITHER = {".": Kind.EITHER_POINT, ",": Kind.EITHER_COMMA}
_PLAIN = {Kind.MISSING, Kind.WHOLE, Kind.EXPONENT, Kind.POINT, Kind.EITHER_POINT}


@dataclass
class Judge:
    """Rules on one file's columns. `notes` keeps the first note on each topic."""

    cells: Cells
    options: Options
    notes: dict[str, str] = field(default_factory=dict)

    def where(self, seen: Seen) -> str:
        """A cell's text and place."""
        return f"{quoted(seen.text)} on {self.cells.unit} {seen.line}"

    def refusal(self, column: str, seen: Seen, problem: str) -> FileError:
        """An error about one cell."""
        return FileError(
            f"Column {quoted(column)} of {self.cells.name} has {self.where(seen)}, {problem}"
        )

    def decimal_mark(self, column: str, tally: Tally) -> str:
        """The mark under which every cell of a column is a number or missing."""
        plain = tally.kinds.keys() <= _PLAIN and not any(tally.units)
        if plain and Kind.POINT in tally.kinds and self.options.mark != ",":
            return "."
        self._check_words(column, tally)
        self._check_units(column, tally)
        if self.options.mark:
            return self._given_mark(column, tally, self.options.mark)
        mark = self._own_mark(column, tally) or self._mark_from_context(column, tally)
        self._check_thousands(column, tally, mark)
        fraction = tally.first(Kind.COMMA, Kind.EITHER_COMMA, Kind.GROUPED_COMMA)
        if mark == "," and fraction and "," in fraction.text:
            self._note("comma", "Numbers were read with a decimal comma", column, fraction)
        if grouped := tally.first(_GROUPED[mark], _EITHER[OTHER_MARK[mark]]):
            start = f"{quoted(OTHER_MARK[mark])} was read as a thousands separator"
            self._note(f"thousands{mark}", start, column, grouped)
        return mark

    def _note(self, topic: str, start: str, column: str, seen: Seen) -> None:
        self.notes.setdefault(topic, f"{start}, as in {quoted(seen.text)} in {quoted(column)}.")

    def _check_words(self, column: str, tally: Tally) -> None:
        kinds = [Kind.WORD, Kind.BOUND] + [Kind.TRUTH] * bool(tally.count(*NUMBER_KINDS))
        stray = tally.first(*kinds)
        if stray is None:
            return
        count = tally.count(*kinds)
        others = f" ({count:,} cells are not)" if count > 1 else ""
        advice = "Correct it, or leave the cell empty if the value is missing."
        if stray == tally.first(Kind.BOUND):
            advice = "Replace the limit with the number to use, or leave the cell empty."
        elif not tally.count(*NUMBER_KINDS):
            advice = "The column holds no plain numbers: check the formula, or remove the text."
        elif stray.line == self.cells.first.item(0, "line"):
            advice += " If the row holds units or more headings, delete it."
        raise self.refusal(column, stray, f"which is not a number{others}. {advice}")

    def _check_units(self, column: str, tally: Tally) -> None:
        if len(tally.units) > 1:
            rare, *_, common = sorted(
                tally.units.values(), key=lambda seen: (seen.cells, -seen.line)
            )
            problem = f"but {self.where(common)}. Write all its numbers in the same unit."
            raise self.refusal(column, rare, problem)
        for unit, seen in tally.units.items():
            if unit:
                start = f"The sign {unit} was dropped and the numbers kept as written"
                self._note(unit, start, column, seen)

    def _given_mark(self, column: str, tally: Tally, mark: str) -> str:
        other = OTHER_MARK[mark]
        against = [_FRACTION[other], _GROUPED[other]]
        option = "decimal" if self.options.decimal else "thousands"
        wrong = tally.first(*against)
        if not wrong and self.options.thousands not in (None, other):
            wrong, option = tally.first(_GROUPED[mark], _EITHER[other]), "thousands"
        if wrong:
            given = spelt(option, getattr(self.options, option))
            raise self.refusal(column, wrong, f"which is no number under {given}. Correct either.")
        return mark

    def _own_mark(self, column: str, tally: Tally) -> str | None:
        """The mark that the column's own cells prove."""
        proofs = {mark: (_FRACTION[mark], _GROUPED[mark]) for mark in ".,"}
        rarer, commoner = sorted(",.", key=lambda mark: tally.count(*proofs[mark]))
        rare, common = tally.first(*proofs[rarer]), tally.first(*proofs[commoner])
        if rare and common:
            problem = f"but {self.where(common)}. Use one decimal mark throughout."
            raise self.refusal(column, rare, problem)
        return commoner if common else None

    def _mark_from_context(self, column: str, tally: Tally) -> str:
        """The mark for a column whose only evidence is like 1,234."""
        unclear = tally.first(*_EITHER.values())
        if unclear is None:
            return "."
        written = "," if "," in unclear.text else "."
        if self.options.thousands is not None:
            return written
        elsewhere = self._marks_elsewhere
        if written == "," or self.cells.lone_point == "ambiguous":
            if len(elsewhere) == 1:
                return next(iter(elsewhere))
        elif "." in elsewhere or (not elsewhere and self.cells.lone_point == "decimal"):
            return "."
        elif not elsewhere and tally.count(Kind.WHOLE) < 2:  # 987 beside 1.234 suggests thousands
            self._note("point", "Numbers were read with a decimal point", column, unclear)
            return "."
        raise self._ambiguity(column, unclear, written)

    def _check_thousands(self, column: str, tally: Tally, mark: str) -> None:
        """Among values like 4,25, a lone 1.234 is as likely a slip as a thousand."""
        other = OTHER_MARK[mark]
        unclear = tally.first(_EITHER[other])
        if self.options.thousands is not None:
            self._given_mark(column, tally, mark)
        elif (
            unclear
            and not tally.count(_GROUPED[mark])
            and tally.count(_FRACTION[mark], _EITHER[mark])
        ):
            raise self.refusal(
                column,
                unclear,
                f"although its other numbers have the decimal mark {quoted(mark)}. Correct it, or "
                f"give {spelt('thousands', other)} if it means {unclear.text.replace(other, '')}.",
            )

    def _ambiguity(self, column: str, seen: Seen, written: str) -> FileError:
        return self.refusal(
            column,
            seen,
            f"which is ambiguous. Give {spelt('decimal', written)} if {quoted(written)} is the "
            f"decimal mark, or {spelt('thousands', written)} if it means "
            f"{seen.text.replace(written, '')}.",
        )

    @cached_property
    def _marks_elsewhere(self) -> set[str]:
        """The marks that columns of numbers prove in the first rows."""
        sample = self.cells.first.head(SAMPLE_ROWS)
        keys = [key for key in self.cells.keys.values() if sample[key].dtype == pl.String]
        tallies = survey([sample], keys).values() if self.cells.one_style else []
        return {
            mark
            for tally in tallies
            for mark in ".,"
            if tally.count(_FRACTION[mark]) and not tally.count(Kind.WORD)
        }

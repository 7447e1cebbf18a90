"""One batch of a user's rows: read, checked, and fingerprinted so that no file counts twice."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from cbmframe.arrays import Ints, Labels
from cbmframe.errors import DataError, listed, quoted
from cbmframe.guesses.outcomes import with_answers
from cbmframe.guesses.sentinels import sentinel_notes
from cbmframe.means.laws.discrete import Counted, not_events
from cbmframe.monitoring.sampling import LARGEST_VALUE, SamplingPlan
from cbmframe.reduction.quotients import check_exposures, parts_of
from cbmframe.reduction.records import GroupRows
from cbmframe.reduction.rows import rows_of_table
from cbmframe.sources.roles import assign_roles
from cbmframe.sources.source import Source
from cbmframe.tables.missing import MissingRule
from cbmframe.tables.spelling import YES_NO

if TYPE_CHECKING:
    import polars as pl


@dataclass(frozen=True, eq=False)
class Batch:
    """`levels` is the order that the type of the group column gives, with rows or without.

    For totals, the values of the events are followed by those of their trials. `failures` has the
    label that counted as 0 against a named success, by column.
    """

    rows: GroupRows
    levels: Labels | None
    row_name: Callable[[int], str]
    failures: Mapping[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return self.rows.values.shape[1]

    def with_outcomes(self, outcomes: tuple[str, ...]) -> "Batch":
        """The batch with its outcomes in the order of earlier batches."""
        names = self.rows.outcomes
        if names == outcomes:
            return self
        places = {name.strip().casefold(): place for place, name in enumerate(names)}
        places |= {name: place for place, name in enumerate(names)}
        picks = [places.get(name, places.get(name.strip().casefold(), -1)) for name in outcomes]
        if sorted(picks) != list(range(len(names))):
            raise DataError(
                f"The monitor follows the outcomes {listed(outcomes)}, but these rows give "
                f"{listed(names)}. Every batch needs the same outcome columns."
            )
        values = self.rows.values.reshape(-1, len(names), len(self))[:, picks]
        rows = replace(self.rows, outcomes=outcomes, values=values.reshape(-1, len(self)))
        return replace(self, rows=rows)


@dataclass(frozen=True)
class ReadingHabits:
    """How earlier batches were read, so that all of them are read as one table would be.

    `options` holds the latest `missing` and `keep` that were given. By column, `styles` says how
    files wrote its numbers, and `failures` which label counted as 0.
    """

    options: Mapping[str, Any] = field(default_factory=dict)
    styles: Mapping[str, str] = field(default_factory=dict)
    failures: Mapping[str, str] = field(default_factory=dict)

    def with_options(self, given: Mapping[str, Any]) -> Self:
        options = dict(self.options)
        rule = MissingRule.of(given.get("missing"), given.get("keep"))
        if given.get("missing") is not None:
            by_column = {column: list(texts) for column, texts in rule.by_column.items()}
            options["missing"] = by_column or list(rule.everywhere)
        if given.get("keep") is not None:
            options["keep"] = sorted(rule.kept)
        return replace(self, options=options)

    def with_failures(self, failures: Mapping[str, str]) -> Self:
        """Refuse a third label, which a batch that lacks the other two cannot show."""
        for column, label in failures.items():
            if (earlier := self.failures.get(column, label)) != label:
                raise DataError(
                    f"success needs an outcome with two values, but {quoted(column)} has had both "
                    f"{listed([earlier, label])}, and neither is the success. Check the spelling, "
                    "merge them, or make one missing."
                )
        return replace(self, failures={**self.failures, **failures})


def read_batch(plan: SamplingPlan, source: Source) -> Batch:
    if not source.columns:  # as a frame made from no records is
        return Batch(GroupRows((), np.empty((0, 0)), None, None, None, (), ()), None, str)
    roles, loaded = assign_roles(
        source, plan.specification.formula, plan.paired, plan.specification.order
    )
    table = loaded.in_memory("A monitor")
    roles = replace(roles, outcomes=with_answers(table, roles, plan.success, whole=False))
    table.notes += sentinel_notes(table, roles.outcomes)
    terms = None
    if plan.totals:
        terms = [parts_of(term)[side] for side in (0, 1) for term in roles.outcomes]
    rows = rows_of_table(table, roles, batch=True, terms=terms)
    if plan.totals:
        laws = zip(roles.outcomes, plan.laws_of(rows.outcomes), strict=True)
        check_exposures(table, roles, [term for term, law in laws if isinstance(law, Counted)])
    _check_events(plan, rows)
    if plan.totals:  # a row with no trials says nothing
        empty = np.tile(np.split(rows.values, 2)[1] == 0, (2, 1))
        rows = replace(rows, values=np.where(empty, np.nan, rows.values))
    if (huge := np.abs(rows.values) > LARGEST_VALUE).any():
        outcome, row = np.argwhere(huge)[0]
        name = rows.outcomes[outcome % len(rows.outcomes)]
        raise DataError(
            f"{quoted(name)} is {rows.values[outcome, row]:.3g} in "
            f"{table.row_name(int(row))}, too large for a monitor. Mend that value, or rescale "
            "the column."
        )
    encoded = roles.group and table.encode(roles.group)
    levels = encoded.labels if encoded and encoded.ordered else None
    failures = {
        column: label
        for column, answers in table.answers.items()
        for label, value in answers.items()
        if not value and label.lower() not in YES_NO
    }
    return Batch(rows, levels, table.row_name, failures)


def _check_events(plan: SamplingPlan, rows: GroupRows) -> None:
    """Refuse values that an outcome's law cannot give."""
    for place, law in enumerate(plan.laws_of(rows.outcomes)):
        if not isinstance(law, Counted):
            continue
        events = rows.values[place]
        trials = rows.values[place + len(rows.outcomes)] if plan.totals else np.ones(1)
        wrong = (events < 0) | (events % 1 > 0) | (trials < 0)
        if law.name == "binomial":
            wrong |= (events > trials) | (trials % 1 > 0)
        if wrong.any():
            raise not_events(rows.outcomes[place], law.name, plan.totals)


@dataclass(frozen=True)
class Fingerprint:
    """One file. `in_order` and `in_any_order` are digests of its rows, with all their columns."""

    name: str
    rows: int
    distinct: int
    in_order: str
    in_any_order: str


def row_hashes(frame: "pl.DataFrame") -> Ints:
    """64 bits for each row, whatever the file's format, and the order or case of its header."""
    names = sorted(frame.columns, key=lambda name: name.strip().casefold())
    lines = map("\x1f".join, zip(*(_texts(frame[name]) for name in names), strict=True))
    digests = (hashlib.sha256(line.encode()).digest()[:8] for line in lines)
    return np.frombuffer(b"".join(digests), "<u8")


def _texts(column: "pl.Series") -> list[str]:
    """Saved digests rest on these spellings, so none is left to polars, whose own may change."""
    import polars as pl

    kind = column.dtype
    if kind.is_nested() or kind == pl.Object:
        return [""] * len(column)
    if kind in (pl.Date, pl.Datetime):
        column = column.dt.epoch("us")
    elif kind == pl.Duration:
        column = column.dt.total_microseconds()
    elif kind == pl.Time:
        column = column.to_physical()
    elif kind == pl.Binary:
        column = column.bin.encode("hex")
    elif kind in (pl.Float32, pl.Decimal):
        column = column.cast(pl.String).cast(pl.Float64)  # 0.1, not 0.100000001
    suffix = ".0" if column.dtype.is_float() else ""
    return [
        "" if value is None or value != value else str(value).removesuffix(suffix)
        for value in column.to_list()
    ]


def fingerprint_of(name: str, hashes: Ints) -> Fingerprint:
    return Fingerprint(
        name, len(hashes), len(np.unique(hashes)), _in_order(hashes), _total(hashes.sum())
    )


def _in_order(hashes: Ints) -> str:
    return hashlib.sha256(hashes.tobytes()).hexdigest()[:32]


def _total(total: int) -> str:
    return f"{int(total) % 2**64:016x}"


def refuse_repeat(new: Fingerprint, hashes: Ints, entries: Sequence[Fingerprint]) -> None:
    """Refuse a file that is an earlier one again, or that begins or ends with one.

    Files of a few distinct rows, such as 0/1 outcomes with no id, often share their rows by chance.
    They count as a repeat only when whole and in the same order.
    """
    totals = np.concatenate([np.zeros(1, np.uint64), np.cumsum(hashes)])
    for old in entries:
        varied = old.distinct >= 50 or old.distinct >= max(8, old.rows / 2)
        shuffled = varied and old.in_any_order == new.in_any_order
        if old.in_order == new.in_order or shuffled:
            raise DataError(
                f"{quoted(new.name)} holds the same {new.rows:,} rows as {quoted(old.name)}, which "
                "this monitor has already counted. Nothing was added. If they really are new "
                "observations, pass allow_repeat=True."
            )
        telling = old.distinct >= 5 or (old.distinct >= 3 and old.rows >= 20)
        for start in (0, new.rows - old.rows) if telling and old.rows < new.rows else ():
            end = start + old.rows
            if (
                _total(int(totals[end]) - int(totals[start])) == old.in_any_order
                and _in_order(hashes[start:end]) == old.in_order
            ):
                raise DataError(
                    f"{quoted(new.name)} {'ends' if start else 'begins'} with the {old.rows:,} "
                    f"rows of {quoted(old.name)}, which this monitor has already counted. Nothing "
                    "was added. Give only the new rows, or if all are new, pass allow_repeat=True."
                )

"""Find the rows of a table that are not data: units, questions, totals and means."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cbmframe.arrays import Bools, Ints
from cbmframe.errors import quoted
from cbmframe.guesses.loose_cells import COLUMNS, FOOT_ROWS, LooseCells
from cbmframe.guesses.subheadings import SUBHEADING_SIGN, subheadings
from cbmframe.guesses.summary_statistics import (
    CAUSE,
    LEADING,
    NO_IDS,
    is_finer,
    is_statistic,
    statistic_named,
)
from cbmframe.tables.labels import label_text
from cbmframe.tables.missing import option_for
from cbmframe.tables.spelling import tidy
from cbmframe.tables.table import Table

SEARCHED_ROWS = 5_000  # a longer table is searched only if its first or last rows give cause
END_ROWS, _CHECKED_ROWS = 30, 20  # conventional: how far to look


# Conventional shares: of ids that count up by one, and of the rows under a heading that sum up.
_IN_SEQUENCE, _SUMMARIES = 0.7, 0.6
#: For an engine to look for: a cell that may name a summary, and one under the header.
SIGNS = [
    re.sub(r"(?<!\\)\((?!\?)", "(?:", pattern)  # pandas warns of groups that capture
    for pattern in (CAUSE.pattern, SUBHEADING_SIGN)
]


def without_extra_rows(table: Table) -> Table:
    """The table without rows of units or questions under its header, or of totals and means."""
    rows, notes = extra_rows(table)
    if not notes:
        return table
    table = table.of_rows(np.setdiff1d(np.arange(table.rows), rows, assume_unique=True))
    table.notes += notes
    return table


def extra_rows(table: Table, *, top: bool = True) -> tuple[list[int], list[str]]:
    """The positions of those rows, and a note on each kind. `top` says that row 0 is the first."""
    positions = table.text_positions(COLUMNS) if table.rows > 2 else []
    names = table.header.names  # pandas leaves a table at the side, and the gap, without names
    positions = [at for at in positions if at < 2 or f"Unnamed: {at - 1}" not in names[at - 1 : at]]
    head = search = LooseCells(table, positions)
    if table.rows > SEARCHED_ROWS:
        if not positions:
            return [], []
        head = LooseCells(table.of_rows(slice(END_ROWS)), positions)
        tail = LooseCells(table.of_rows(slice(table.rows - END_ROWS, None)), positions)
        if not (head.rare_statistics() or tail.rare_statistics()):
            search = head
    headings = subheadings(head) if top else 0
    notes = []
    if headings:
        words = [word for word in head.words(0).values() if not word.startswith("{")]
        notes.append(
            f"Units or questions under the header were skipped, down to "
            f"{table.row_name(headings - 1)}."
            + f" If they are data, give {option_for('keep', words[:1])}."
            * bool(words)
        )
    whole = search.size == table.rows
    found = _summaries(search, headings, notes) if whole and search.gives_cause else {}
    if positions and table.rows <= SEARCHED_ROWS:
        found = found or _unnamed_margin(search)
    if whole and table.rows > 3 and (search.gives_cause or search.ends_finer):
        found = _foot(search, headings, found, notes) | found
    notes += [skipped_note(found, table.row_name)] if found else []
    return [*range(headings), *sorted(found)], notes


def skipped_note(found: dict[int, str], row_name: Callable[[int], str]) -> str:
    """The note on rows of summaries, given the label of each."""
    row, more = min(found), f" and {len(found) - 1:,} more" * (len(found) > 1)
    labels = list(dict.fromkeys(found[at] for at in sorted(found)))
    return (
        f"Rows that sum up others were skipped: {quoted(found[row])} in {row_name(row)}{more}. "
        f"If they are data, give {option_for('keep', labels)}."
    )


def rare_statistics(table: Table) -> list[tuple[int, str]]:
    """In a few rows from a table's start or end: the cells that give cause to search all of it."""
    return LooseCells(table, table.text_positions(COLUMNS)).rare_statistics()


@dataclass(frozen=True, eq=False)
class _Suspect:
    """A label that names a statistic, and the rows that have it."""

    column: int
    text: str
    kind: str
    rows: Ints


def _summaries(rows: LooseCells, start: int, notes: list[str]) -> dict[int, str]:
    """The rows that sum up others, each with the label that says so.

    Within the data their numbers must show it. At the foot, the company of others is enough.
    """
    suspects = [
        _Suspect(at, text, kind, start + (encoded.codes[start:] == code).nonzero()[0])
        for at, encoded in rows.labels.items()
        for code, label in enumerate(encoded.labels)
        if (isinstance(label, str) and not label[-1:].isdecimal()) or str(label)[:1] in "qQ"
        if (kind := statistic_named(text := tidy(str(label)))) and not rows.table.rule.is_data(text)
    ][:500]
    suspects = [each for each in suspects if len(each.rows)]
    if not rows.numbers:
        return {}
    found: dict[int, str] = {}
    doubted: list[_Suspect] = []
    foot = _start_of_foot(rows, suspects, start)

    def judge(suspect: _Suspect, in_company: bool) -> None:
        at_foot = suspect.rows[0] >= foot and (len(suspect.rows) == 1 or suspect.kind != "mean")
        needs_proof = not at_foot and any(map(rows.has_numbers, suspect.rows))
        if (in_company and not needs_proof) or _is_summary(rows, suspect, suspects, start):
            found.update(dict.fromkeys(suspect.rows.tolist(), suspect.text))
        elif in_company:
            doubted.append(suspect)

    with np.errstate(all="ignore"):
        for each in suspects:
            if each.kind in LEADING:
                judge(each, _leads_spread(each, suspects) and 5 * len(each.rows) <= rows.size)
        waiting = [each for each in suspects if each.kind not in LEADING]
        while found and (beside := [each for each in waiting if _adjoins(each, found)]):
            for each in beside:
                waiting.remove(each)
                judge(each, each.kind == "other" or _follows_mean(each, suspects))
        for each in suspects:
            if each.kind in LEADING and _heads_summaries(rows, each, start):
                found = dict.fromkeys(range(each.rows[0], rows.size), each.text) | found
    if doubted := [each for each in doubted if each.rows[0] not in found]:
        notes.append(
            f"{quoted(doubted[0].text)} in {rows.table.row_name(int(doubted[0].rows[0]))} was "
            "analysed as data, since its numbers do not sum up other rows. If such rows are "
            f"no data, delete them; if they are, give "
            f"{option_for('keep', [each.text for each in doubted])}."
        )
    return found


def _start_of_foot(rows: LooseCells, suspects: list[_Suspect], start: int) -> int:
    """The row from which all are named as statistics, or have no numbers."""
    is_data = np.logical_or.reduce(np.isfinite([*rows.numbers.values()]))
    for each in suspects:
        is_data[each.rows] = False
    data = is_data[start:].nonzero()[0]
    return start + int(data[-1]) + 1 if len(data) > 2 else rows.size


def _foot(rows: LooseCells, start: int, found: dict[int, str], notes: list[str]) -> dict[int, str]:
    """The last rows, from one that holds the means of those above under whatever name, or none.

    It must also lack an id or lie over their SDs, since it may be data. If not, it gets a note.
    """
    body = np.arange(rows.size) >= start
    body[list(found)] = False
    for row in range(max(start + 3, rows.size - FOOT_ROWS), rows.size):
        above = body & (np.arange(rows.size) < row)
        if not body[row] or above.sum() < 3:
            continue
        means, below = _means_in(rows, row, above), range(row, rows.size)
        named = {at for at, word in rows.words(row).items() if statistic_named(word) in NO_IDS}
        ids = [*{*rows.labels, *rows.numbers}] if means or row - 1 in found else [*named]
        ids = [at for at in ids if _lacks_id(rows, at, below, above)]
        words = [word for at, word in rows.words(row).items() if at in ids]
        if (label := next(iter([*words, *means]), None)) is None:
            continue
        if rows.table.rule.is_data(label):
            break
        if ids or (len(below) > 1 and all(_sums_up(rows, at, above) for at in below)):
            return dict.fromkeys(below, label)
        if len(means) > 1 and len(below) == 1:
            notes.append(
                f"The numbers in {rows.table.row_name(row)} are the means of those above, and "
                "were analysed as data. If they are not, delete that row."
            )
    return {}


def _means_in(rows: LooseCells, row: int, above: Bools) -> list[str]:
    """A row's numbers, if they are the means of some rows above, and one has more decimals."""
    cells = [(x[row], x) for x in rows.numbers.values() if np.isfinite(x[row])]
    if not any(is_finer(value, x[above & np.isfinite(x)]) for value, x in cells):
        return []
    for part in [above, *_sharing_labels(rows, row, above, -1)]:
        samples = [(value, x[part & np.isfinite(x)]) for value, x in cells]
        samples = [(value, x) for value, x in samples if (x != value).any()]
        if samples and all(len(x) > 2 and is_statistic(value, x, "mean") for value, x in samples):
            return [label_text(value) for value, _ in samples]
    return []


def _lacks_id(rows: LooseCells, at: int, below: range, above: Bools) -> bool:
    """Whether a column has ids such as 7 or M7 in the rows above, and in none of those below."""
    if at in rows.numbers:
        values = rows.numbers[at]
        return bool(
            np.isnan(values[below]).all() and (np.diff(values[above]) == 1).mean() > _IN_SEQUENCE
        )
    ids = rows.labels[at].codes[above]
    if ids.min() < 0 or len(set(ids.tolist())) < len(ids):
        return False
    words = [rows.words(row).get(at, "") for row in below]
    numbered = all(re.search(r"\d", str(each)) for each in rows.labels[at].labels[ids])
    return all(
        not word or (numbered and (statistic_named(word) or not re.search(r"\d", word)))
        for word in words
    )


def _unnamed_margin(rows: LooseCells) -> dict[int, str]:
    """The last row of a cross-tabulation, if it and the last column have one name and are sums."""
    name, last = rows.table.header.names[len(rows.table.frame.types()) - 1], rows.size - 1
    if name not in rows.words(last).values() or rows.table.rule.is_data(name):
        return {}
    sums = [np.nansum(values[:-1]) == values[-1] for values in rows.numbers.values()]
    return {last: name} if len(sums) > 2 and all(sums) else {}


def _adjoins(suspect: _Suspect, found: dict[int, str]) -> bool:
    """Whether each row lies beside a summary. Over a total lies data, such as "range" land."""
    over_data = ["total"] * (suspect.kind == "other")
    return all(
        row - 1 in found or (row + 1 in found and statistic_named(found[row + 1]) not in over_data)
        for row in suspect.rows.tolist()
    )


def _follows_mean(suspect: _Suspect, suspects: list[_Suspect]) -> bool:
    return suspect.kind in ("sd", "se") and any(
        other.kind == "mean"
        and other.column == suspect.column
        and np.array_equal(other.rows + 1, suspect.rows)
        for other in suspects
    )


def _leads_spread(suspect: _Suspect, suspects: list[_Suspect]) -> bool:
    return suspect.kind == "mean" and any(_follows_mean(other, [suspect]) for other in suspects)


def _is_summary(rows: LooseCells, suspect: _Suspect, suspects: list[_Suspect], start: int) -> bool:
    """Whether every row with this label is its statistic of other rows."""
    backed = len(suspect.rows) > 2 or _leads_spread(suspect, suspects)
    # Some of the other suspects may be real labels.
    alike = [each for each in suspects if each.kind == suspect.kind]
    leading = [each for each in suspects if each.kind in LEADING]
    bodies: list[Bools] = []
    for others in (suspects, leading, alike, [suspect]):
        body = np.arange(rows.size) >= start
        body[np.concatenate([suspect.rows, *(each.rows for each in others)])] = False
        if not any(np.array_equal(body, each) for each in bodies):
            bodies.append(body)
    taken: set[bytes] = set()  # a group may lie near the others' mean, but nobody gives it twice
    for row in suspect.rows[:: 1 + len(suspect.rows) // _CHECKED_ROWS].tolist():
        parts = (part for body in bodies for part in _parts(rows, row, body, suspect))
        fresh = (part for part in parts if suspect.kind == "total" or part.tobytes() not in taken)
        part = next((each for each in fresh if _agrees(rows, row, each, suspect, backed)), None)
        if part is None:
            return False
        taken.add(part.tobytes())
    return True


def _parts(rows: LooseCells, row: int, body: Bools, suspect: _Suspect) -> Iterator[Bools]:
    """The sets of rows that one row may sum up."""
    if suspect.kind == "total" or not (body[row:].any() and body[:row].any()):
        yield body
    own = rows.labels[suspect.column]
    named = set(re.split("[ _:()]+", suspect.text)) - {suspect.text}  # as in "Mean of a"
    for code in (at for at, label in enumerate(own.labels) if label in named):
        yield body & (own.codes == code)
    above = body & (np.arange(rows.size) < row)
    if above.any():
        gaps = (~body[: above.nonzero()[0][-1]]).nonzero()[0]
        yield above & (np.arange(rows.size) > (gaps[-1] if len(gaps) else -1))
    yield from _sharing_labels(rows, row, body, suspect.column)


def _sharing_labels(rows: LooseCells, row: int, body: Bools, but: int) -> Iterator[Bools]:
    """The sets of rows that agree with one row in a column, or in all."""
    keys = {at: encoded.codes for at, encoded in rows.labels.items()} | rows.numbers
    same = {at: body & (key == key[row]) for at, key in keys.items() if at != but}
    same = {at: part for at, part in same.items() if part.any()}
    yield from same.values()
    for parts in ([part for at, part in same.items() if at not in rows.numbers], [*same.values()]):
        if len(parts) > 1:
            yield np.logical_and.reduce(parts)


def _agrees(rows: LooseCells, row: int, part: Bools, suspect: _Suspect, backed: bool) -> bool:
    """Whether enough of a row's numbers are the statistic of those in `part`."""
    tried = hits = 0
    plain = backed or suspect.text.lower().rstrip(":.") in ("mean", "means", "median")
    for values in rows.numbers.values():
        value, others = values[row], values[part & np.isfinite(values)]
        if not np.isfinite(value) or len(others) < 2 or (others == value).all():
            continue
        tried += 1
        if suspect.kind not in ("mean", "median") and is_statistic(value, others, suspect.kind):
            hits += 2
        elif suspect.kind in LEADING and (plain or len(others) > 2):
            # A value with no more decimals than the others may lie near their mean by chance.
            finer = is_finer(value, others)
            if suspect.kind != "total":
                hits += is_statistic(value, others, suspect.kind) * (1 + (plain or finer))
            elif finer:  # as in the margin of a pivot table
                hits += 2 * is_statistic(value, others, "mean")
    return hits >= max(2, 2 * tried / 3)


def _heads_summaries(rows: LooseCells, suspect: _Suspect, start: int) -> bool:
    """Whether a row with no numbers is a heading over nothing but statistics of the rows above."""
    row = int(suspect.rows[0])
    if len(suspect.rows) > 1 or row < 2 or not rows.numbers or rows.has_numbers(row):
        return False
    below = [at for at in range(row + 1, min(rows.size, row + 100)) if rows.has_numbers(at)]
    above = (np.arange(rows.size) < row) & (np.arange(rows.size) >= start)
    if rows.size - row > row + 2:
        return False
    if not below:
        return (
            suspect.column in rows.numbers
            or re.search("[±(]", "".join(rows.words(row).values())) is not None
        )
    if suspect.kind != "total" and not any((x[below] % 1 > 0).any() for x in rows.numbers.values()):
        return False  # most ratings are some statistic of the others, to the nearest whole number
    return sum(_sums_up(rows, at, above) for at in below) >= _SUMMARIES * len(below)


def _sums_up(rows: LooseCells, row: int, above: Bools) -> bool:
    """Whether a row has a statistic of the rows above with one of its labels, in any columns."""
    words, cells = set(rows.words(row).values()), [values[row] for values in rows.numbers.values()]
    parts = [above & np.isin(values, cells) for values in rows.numbers.values()]
    for encoded in rows.labels.values():
        codes = [at for at, label in enumerate(encoded.labels) if label in words]
        parts.append(above & np.isin(encoded.codes, codes))
    samples = (
        values[part & np.isfinite(values)]
        for part in [above, *parts]
        for values in rows.numbers.values()
    )
    return any(
        is_statistic(cell, sample, kind)
        for sample in samples
        if len(sample) > 1 and sample.min() < sample.max()
        for cell in cells
        if np.isfinite(cell)
        for kind in ("mean", "total", "sd", "median", "se")
    )

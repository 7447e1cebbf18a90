"""The summary of a compound test, and its cautions."""

from collections.abc import Iterator

import numpy as np

from cbmframe.comparisons.compound import CompoundRecord
from cbmframe.counts.analysis import CompoundFindings
from cbmframe.counts.eotest import StatisticSelection
from cbmframe.counts.laws import SMALLEST
from cbmframe.counts.methods import EXACT, MOST_DRAWS
from cbmframe.errors import listed
from cbmframe.reduction.counts import CountTable
from cbmframe.report import numbers
from cbmframe.report.render.content import SummaryTable
from cbmframe.report.summary import Summary
from cbmframe.tables.labels import label_text

_MOST_ROWS, _MOST_CELLS = 12, 6
_CASES = {
    "A": "well-filled cells, and few classes and categories beside the counts",
    "B": "a few classes, each of many well-filled categories",
    "C": "a few classes, with many categories and small counts in each",
    "D": "many small classes",
}
_METHODS = {
    "A": "the chi-square curve",
    "B": "a normal curve set by the number of cells",
    "C": "a normal curve with Poisson moments",
    "D": "a normal curve with the statistic's exact mean and variance",
    "moments": "a curve with the statistic's exact mean, variance and skew",
    "exact": "the chances of all possible tables",
    "simulate": "{draws} tables drawn at random under the hypothesis",
}
_REASONS = {
    "moments": "that curve is accurate here",
    "exact": "they are few enough to add up",
    "simulate": "no curve is sure to be accurate here",
}
_USE_AUTO = 'Use method="auto".'


def notes(record: CompoundRecord) -> tuple[str, ...]:
    """What was assumed about the data, and any cautions about the method."""
    return (*record.table.notes, *_cautions(record.findings))


def summarise(record: CompoundRecord) -> Summary:
    """The hypothesis, the evidence, the verdict, and how it was reached."""
    table, found = record.table, record.findings
    single = len(found.adjusted) == 1
    tables = [] if single else [_class_table(table, found)]
    if single or found.reject or found.rejected.any():
        tables.append(_cell_table(table, found, _MOST_ROWS if single else _MOST_CELLS))
    if found.selection is not None:
        tables.append(_selection_table(found.selection))
    paragraphs = (
        _meaning(found),
        _where(table, found),
        _case_and_method(found),
        _choice_of_statistic(found),
    )
    return Summary(
        title=f"Compound multinomial test: {record.formula}",
        facts=_facts(table, found),
        tables=tuple(tables),
        verdict=f"Verdict: {_verdict(found)}",
        paragraphs=tuple(filter(None, paragraphs)),
        notes=notes(record),
    )


def _facts(table: CountTable, found: CompoundFindings) -> tuple[str, ...]:
    classes, widths = len(found.adjusted), found.model.design.widths
    span = numbers.counted(int(widths.max()), "category", "categories")
    if widths.min() < widths.max():
        span = f"{numbers.count(widths.min())} to {span}"
    size = numbers.counted(int(table.counts.sum()), "observation")
    size += f" in {span}" if classes == 1 else f" in {numbers.count(classes)} classes of {span}"
    if table.n_dropped:
        size += f"; {numbers.counted(table.n_dropped, 'row')} dropped for missing values"
    scope = "" if classes == 1 else "in every class, "
    evidence = f"Statistic ({found.name}): {numbers.fixed(found.statistic)}"
    if np.isfinite(found.critical_value):
        evidence += f"; critical value {numbers.fixed(found.critical_value)}"
    return (
        size,
        f"Hypothesis: {scope}the counts follow {table.hypothesis}",
        f"{evidence}; p-value {numbers.level(found.pvalue, found.alpha)}",
    )


def _some_of(shown: int, every: int, things: str) -> str:
    return f"The {shown} of {numbers.count(every)} {things} that depart most" * (shown < every)


def _class_table(table: CountTable, found: CompoundFindings) -> SummaryTable:
    assert table.classes is not None
    shown = found.strongest_classes(_MOST_ROWS)
    rows = tuple(
        (
            table.class_label(owner),
            numbers.count(found.model.design.sizes[owner]),
            numbers.fixed(found.contributions[owner]),
            numbers.level(found.adjusted[owner], found.alpha),
            "yes" if found.rejected[owner] else "no",
        )
        for owner in shown
    )
    caption = _some_of(len(shown), len(found.adjusted), "classes")
    header = (table.classes.name, "n", "Contribution", "Adjusted p", "Rejected")
    return SummaryTable(header, rows, "lrrrl", caption)


def _cell_table(table: CountTable, found: CompoundFindings, most: int) -> SummaryTable:
    whole = len(table.counts) <= most
    rows = [
        (
            table.class_label(table.owner(cell)),
            label_text(table.categories.labels[table.category[cell]]),
            numbers.count(table.counts[cell]),
            _expected_count(found.model.design.expected[cell]),
            numbers.fixed(found.standardized[cell]),
        )
        for cell in (range(len(table.counts)) if whole else found.strongest_cells(most))
    ]
    name = "" if table.classes is None else table.classes.name
    header = (name, table.categories.name, "Observed", "Expected", "Std. residual")
    caption = _some_of(len(rows), len(table.counts), "cells")
    first = int(table.classes is None)
    return SummaryTable(
        header[first:], tuple(row[first:] for row in rows), "llrrr"[first:], caption
    )


def _selection_table(selection: StatisticSelection) -> SummaryTable:
    rows = tuple(
        (
            name,
            numbers.level(selection.size[place]) if selection.size[place] else "0",
            numbers.probability(selection.power[place]),
            numbers.fixed(selection.gain[place], 3),
            "chosen" if place == selection.chosen else "close" if selection.close[place] else "",
        )
        for place, name in enumerate(selection.names)
    )
    tried = numbers.counted(selection.alternatives, "random alternative")
    caption = f"Statistics compared on {tried}"
    return SummaryTable(("Statistic", "Size", "Power", "Gain", "Choice"), rows, "lrrrl", caption)


def _expected_count(value: float) -> str:
    """An expected count, which must not look like 0."""
    return numbers.fixed(value) if 0.1 <= value < 1000 else numbers.number(value)


def _verdict(found: CompoundFindings) -> str:
    """The answer in one sentence."""
    if found.reject:
        return "the counts do not fit the expected shares; the hypothesis is rejected."
    if found.source.powerless:
        return "the hypothesis is not rejected, but this test could not have rejected it."
    if found.rejected.any():
        return "the table as a whole is not rejected, but some of its classes are."
    return "the counts are consistent with the expected shares."


def _meaning(found: CompoundFindings) -> str:
    """What the verdict does and does not promise."""
    level = numbers.percent(found.alpha)
    if found.source.unsuited:
        return f"The {level} limit on false rejections may not hold with this method: see the note."
    held = f"The chance of rejecting a true hypothesis is held to {level}."
    if found.reject:
        return held
    return f"{held} Not rejecting it is no proof: small departures can go unseen."


def _where(table: CountTable, found: CompoundFindings) -> str:
    """Where the hypothesis fails, if it does."""
    failing = np.flatnonzero(found.rejected)
    if not found.reject and not len(failing):
        return ""
    cell = int(found.strongest_cells(1)[0])
    largest = (
        f"The strongest departure is {table.cell_name(cell)}: {numbers.count(table.counts[cell])} "
        f"observed against {_expected_count(found.model.design.expected[cell])} expected."
    )
    if len(found.adjusted) == 1:
        return largest
    if not len(failing):
        return f"No class is rejected by itself: the evidence is in their sum. {largest}"
    failing = failing[np.argsort(found.adjusted[failing], kind="stable")]
    return (
        f"Rejected by {'itself' if len(failing) == 1 else 'themselves'}: "
        f"{listed(map(table.class_label, failing.tolist()), most=5)}. The chance of wrongly "
        f"naming any class is also held to {numbers.percent(found.alpha)}. {largest}"
    )


def _case_and_method(found: CompoundFindings) -> str:
    """The kind of table, and where the p-value came from."""
    case, source = found.case, found.source
    placed = "case" if case.clear else "no clear case; the nearest is"
    law = _METHODS[source.method.name].format(draws=numbers.count(source.draws))
    reason = "as you asked" if source.forced else f"chosen because {_REASONS[source.method.name]}"
    if source.constant and not source.forced:
        reason = "which all give the same statistic" if source.method == EXACT else "which is fixed"
    return (
        f"The table is in {placed} {case.letter}: {_CASES[case.letter]}. The p-value comes from "
        f'{law} (method "{source.method.name}"), {reason}.'
    )


def _choice_of_statistic(found: CompoundFindings) -> str:
    """Why this statistic was chosen, if it was, and which ones suit the table."""
    sentences = []
    if (selection := found.selection) is not None:
        sentences.append(
            f"The statistic {found.name} gained most power against small random departures, "
            "judged from the sizes and shares alone."
        )
        if selection.close.sum() > 1:
            sentences.append('Those marked "close" are within simulation error of it.')
    suits = found.suitability
    faults = [
        f"Avoid {numbers.joined(names)}: {fault}."
        for names, fault in (
            (suits.infinite, "they are infinite at an empty cell"),
            (suits.swayed, "one observation in a rare category would outweigh the rest"),
            (suits.saturated, "they barely respond to an excess in cells this sparse"),
        )
        if names
    ]
    if not faults:
        return " ".join([*sentences, "Every named statistic suits this table."])
    return " ".join(
        [*sentences, f"Statistics that suit this table: {numbers.joined(suits.suited)}.", *faults]
    )


def _cautions(found: CompoundFindings) -> Iterator[str]:
    """Notes on the limits of this p-value."""
    source, level = found.source, numbers.percent(found.alpha)
    if source.constant:
        yield (
            "This statistic is the same for every possible table, so it tests nothing. Where each "
            "class has one observation and equal shares, drop the class from the formula. "
            'Otherwise use statistic="likelihood-ratio".'
        )
    elif source.draws and (source.draws + 1) * found.alpha < 4.99:
        effect = "can never reach" if found.alpha * (source.draws + 1) < 1 else "is too coarse for"
        remedy = 'For an approximate answer, use method="moments".'
        if (needed := 20 / found.alpha) <= MOST_DRAWS:
            remedy = f"Raise n_resamples to {numbers.count(needed)} or more."
        yield (
            f"A p-value from {numbers.counted(source.draws, 'draw')} {effect} alpha = "
            f"{found.alpha:g}. {remedy}"
        )
    elif found.source.powerless and source.floor <= found.alpha:
        yield f"There are too few observations for any table to be rejected at {level}."
    if found.source.unsuited:
        yield _unsuited(found)
    if source.floor >= found.alpha / 100:
        yield (
            f"This statistic is infinite at an empty cell, and {numbers.percent(source.floor, 2)} "
            "or more of tables have one when the hypothesis is true. No valid p-value can be "
            'smaller than that. For more power, use statistic="likelihood-ratio".'
        )
    if source.draws and found.pvalue == 1 / (1 + source.draws):
        yield (
            f"None of the {numbers.count(source.draws)} simulated tables was as extreme as this "
            "one, so the p-value is the smallest that they can give. The true one may be far "
            "smaller."
        )
    elif found.pvalue == SMALLEST:
        yield f"The p-value is too small to compute, and is given as {SMALLEST:g}."
    elif source.rough:
        yield "The verdict is sound, but a p-value this small is only a rough figure."


def _unsuited(found: CompoundFindings) -> str:
    name, check = f'Method "{found.source.method.name}"', found.source.check
    if check is None:
        return f"{name} may not suit this table, and its real error rate is unknown. {_USE_AUTO}"
    often = "almost always" if check.size > 0.99 else "almost never"
    if found.alpha / 20 <= check.size <= 0.99:
        often = f"about {numbers.percent(check.size, 2)} of the time"
    harm = "" if check.size > found.alpha else ", so it misses real departures"
    return (
        f"{name} does not suit this table. It rejects a true hypothesis {often}, where "
        f"{numbers.percent(found.alpha)} is intended{harm}. {_USE_AUTO}"
    )

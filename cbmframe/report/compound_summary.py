"""The summary of a compound test."""

import numpy as np

from cbmframe.counts.analysis import Findings
from cbmframe.counts.eotest import Selection
from cbmframe.report import compound_wording as wording
from cbmframe.report import numbers
from cbmframe.report.compound_cells import CellView
from cbmframe.report.summary import Summary, Table

_MOST_ROWS, _MOST_CELLS = 12, 6


def summarise(formula: str, cells: CellView, found: Findings, notes: tuple[str, ...]) -> Summary:
    """The hypothesis, the evidence, the verdict, and how it was reached."""
    single = len(cells.sizes) == 1
    tables = [] if single else [_class_table(cells, found)]
    if single or found.pvalue <= found.alpha or (found.adjusted <= found.alpha).any():
        tables.append(_cell_table(cells, _MOST_ROWS if single else _MOST_CELLS))
    if found.selection is not None:
        tables.append(_selection_table(found.selection))
    paragraphs = (
        wording.meaning(found),
        wording.where(cells, found),
        wording.case_and_method(found),
        wording.choice_of_statistic(found),
    )
    return Summary(
        title=f"Compound multinomial test: {formula}",
        facts=_facts(cells, found),
        tables=tuple(tables),
        verdict=f"Verdict: {wording.verdict(found)}",
        paragraphs=tuple(filter(None, paragraphs)),
        notes=notes,
    )


def _facts(cells: CellView, found: Findings) -> tuple[str, ...]:
    table, classes = cells.table, len(cells.sizes)
    widths = np.diff(table.starts)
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


def _class_table(cells: CellView, found: Findings) -> Table:
    assert cells.table.classes is not None
    shown = cells.strongest_classes(found, _MOST_ROWS)
    rows = tuple(
        (
            cells.class_label(owner),
            numbers.count(cells.sizes[owner]),
            numbers.fixed(found.contributions[owner]),
            numbers.level(found.adjusted[owner], found.alpha),
            "yes" if found.adjusted[owner] <= found.alpha else "no",
        )
        for owner in shown
    )
    caption = ""
    if len(shown) < len(cells.sizes):
        caption = f"The {len(shown)} of {numbers.count(len(cells.sizes))} classes that depart most"
    header = (cells.table.classes.name, "n", "Contribution", "Adjusted p", "Rejected")
    return Table(header, rows, "lrrrl", caption)


def _cell_table(cells: CellView, most: int) -> Table:
    table = cells.table
    whole = len(table.counts) <= most
    rows = [
        (
            cells.class_label(cells.owner[cell]),
            cells.category_label(cell),
            numbers.count(table.counts[cell]),
            wording.expected_count(cells.expected[cell]),
            numbers.fixed(cells.standardized[cell]),
        )
        for cell in (range(len(table.counts)) if whole else cells.strongest_cells(most))
    ]
    name = "" if table.classes is None else table.classes.name
    header = (name, table.categories.name, "Observed", "Expected", "Std. residual")
    caption = (
        "" if whole else f"The {most} of {numbers.count(len(table.counts))} cells that depart most"
    )
    first = int(table.classes is None)
    return Table(header[first:], tuple(row[first:] for row in rows), "llrrr"[first:], caption)


def _selection_table(selection: Selection) -> Table:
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
    caption = (
        f"Statistics compared on {numbers.counted(selection.alternatives, 'random alternative')}"
    )
    return Table(("Statistic", "Size", "Power", "Gain", "Choice"), rows, "lrrrl", caption)

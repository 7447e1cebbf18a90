"""A factorial's comparisons, in a table for each kind of term."""

from collections.abc import Mapping

import numpy as np

from cbmframe.arrays import Ints
from cbmframe.comparisons.layout import Layout
from cbmframe.comparisons.terms import ComparedTerm
from cbmframe.reduction.cells import cells_of
from cbmframe.report import numbers
from cbmframe.report.render.content import SummaryTable


def sections(layout: Layout) -> list[list[ComparedTerm]]:
    """The terms that share a table: the factors, their interactions, each column's slopes, and
    each simple effect."""
    found: dict[tuple[bool, str, str], list[ComparedTerm]] = {}
    for term in layout.terms:
        key = term.is_interaction, term.slope or "", term.term.name * bool(term.at)
        found.setdefault(key, []).append(term)
    return [found[key] for key in sorted(found)]


def rows_of(layout: Layout, terms: list[ComparedTerm]) -> Ints:
    """The rows of some terms, in every analysis."""
    own = np.concatenate([np.arange(term.rows.start, term.rows.stop) for term in terms])
    return (np.arange(layout.analyses)[:, None] * len(layout.contrasts) + own).ravel()


def section_table(
    layout: Layout,
    terms: list[ComparedTerm],
    rows: Ints,
    columns: Mapping[str, list[str]],
    align: str,
) -> SummaryTable:
    """Some `rows` of the terms. In an interaction, each factor's contrast has a column."""
    apart = terms[0].is_interaction or len(terms) == 1 or bool(terms[0].at)
    factors = list(dict.fromkeys(factor.name for term in terms for factor in term.factors))
    factors = [*terms[0].levels, *factors]
    header = (*layout.headings()[:-2], *(factors if apart else ("Factor", "Comparison")))
    lines = []
    for row, *values in zip(rows.tolist(), *columns.values(), strict=True):
        names, contrast = layout.names(row), row % len(layout.contrasts)
        if apart:
            term = layout.terms[layout.term_of[contrast]]
            parts = term.levels | term.parts(contrast - term.rows.start)
            names = (*names[:-2], *(parts.get(name, "") for name in factors))
        lines.append((*names, *values))
    total = len(rows_of(layout, terms))
    selection = f" (the {len(rows)} strongest of {total:,})" * (len(rows) < total)
    caption = f"{_subject(layout, terms)}{selection}:"
    return SummaryTable((*header, *columns), tuple(lines), "l" * len(header) + align, caption)


def _subject(layout: Layout, terms: list[ComparedTerm]) -> str:
    cells, first = cells_of(layout.group), terms[0]
    assert cells is not None
    alone, name = len(terms) == 1 or bool(first.at), first.term.name.partition(" | ")[0]
    name += f" at each {numbers.joined(list(first.levels))}" if first.at else ""
    if first.is_interaction:
        name = f"Interaction {name}" if alone else "Interactions"
        if first.slope is None:
            return f"{name}, or how one factor's effect changes with another"
        return f"{name}, or how the slopes differ, per unit of {first.slope}"
    others = [f.name for f in cells.factors if f.name not in (first.factors[0].name, *first.levels)]
    places = []
    if others:
        places.append(f"averaged equally over {numbers.joined(others) if alone else 'the others'}")
    if slopes := [each.name for each in cells.crossing.slopes]:
        places.append(f"at these rows' mean of {numbers.joined(slopes)}")
    return ", ".join(filter(None, [name if alone else "Each factor", " and ".join(places)]))

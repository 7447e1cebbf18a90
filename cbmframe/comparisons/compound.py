"""A compound test of a labelled table: the record that results and reports are made from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np

from cbmframe import limits
from cbmframe.arrays import Column
from cbmframe.comparisons import count_hypotheses as hypotheses
from cbmframe.comparisons.count_hypotheses import LAWS, DiscreteLaw, TableUnderNull
from cbmframe.counts.analysis import CompoundFindings, CompoundSpec, analyse, choose
from cbmframe.counts.disparities import NAMES, Disparity, Power, named
from cbmframe.counts.independence import Independence
from cbmframe.counts.laws import chi_square_tail
from cbmframe.errors import DataError, OptionError, quoted
from cbmframe.formula.parser import Formula
from cbmframe.reduction import shares
from cbmframe.reduction.counts import CountTable, blank_breach, check_limit, is_wide, read_cells
from cbmframe.reduction.shares import ObservedCells
from cbmframe.sources.opening import open_source


@dataclass(frozen=True)
class CountQuestion:
    """An estimator's checked options, with the notes that they alone give rise to."""

    formula: Formula
    expected: shares.Expected | DiscreteLaw
    trials: int | None
    spec: CompoundSpec
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class CompoundRecord:
    """The findings, beside the table that gives their cells and classes names."""

    formula: str
    table: CountTable
    law: str
    parameters: tuple[tuple[str, Column], ...]
    findings: CompoundFindings
    n_dropped: int
    notes: tuple[str, ...]
    breaches: tuple[str, ...]  # what in the data withdraws the promise


def compare_counts(
    question: CountQuestion, data: object, file_options: Mapping[str, object]
) -> CompoundRecord:
    """Total the counts, fit the null model, and test the table against it."""
    spec, notes = question.spec, list[str]()
    null, n_dropped, breaches = _read(question, data, file_options, notes)
    _check_testable(null, spec)
    disparities, selection = choose(null.model, spec)
    _check_finite(null, disparities[0])
    found = analyse(null.model, null.table.counts, disparities, spec, selection)
    about = n_dropped, (*notes, *question.notes), breaches
    return CompoundRecord(
        question.formula.text, null.table, null.law, null.parameters, found, *about
    )


def _read(
    question: CountQuestion, data: object, file_options: Mapping[str, object], notes: list[str]
) -> tuple[TableUnderNull, int, tuple[str, ...]]:
    """The table, its dropped rows and breaches. The source is freed before the test needs room."""
    expected = question.expected
    named = list(expected) if isinstance(expected, Mapping) else []
    source = open_source(data, file_options, question.formula, named)
    column = expected if isinstance(expected, str) else None
    if column in LAWS and (column not in source.columns or is_wide(question.formula)):
        column = None
    if column is not None and not source.has(column) and (law := _law_meant(column)):
        raise OptionError(
            f"expected names no column and no law: {quoted(column)}. Did you mean {quoted(law)}?"
        )
    amounts = column is None and isinstance(expected, str) and expected == "benford"
    cells = read_cells(source, question.formula, column, notes, amounts=amounts)
    null = _under_null(question, cells, column, notes)
    # Laws of values and genotypes pool or respell the categories.
    by_label = column is not None or isinstance(expected, Mapping | None)
    by_label |= isinstance(null.model, Independence)
    return null, cells.n_dropped, blank_breach(cells, null.table, by_label=by_label)


def _law_meant(word: str) -> str | None:
    from difflib import get_close_matches

    return next(iter(get_close_matches(word.casefold(), LAWS, 1, 0.75)), None)


def _under_null(
    question: CountQuestion, cells: ObservedCells, column: str | None, notes: list[str]
) -> TableUnderNull:
    expected, trials = question.expected, question.trials
    if expected == "binomial" and column is None and trials is None:
        raise OptionError(
            'expected="binomial" needs trials=, the number of trials behind each value. The '
            "largest value seen is no guide to it."
        )
    if trials is not None:
        if column is not None:
            raise OptionError(
                "trials has no effect: expected names a column here. Rename that column."
            )
        return hypotheses.fitted_law(cells, notes, trials)
    if isinstance(expected, DiscreteLaw):
        return hypotheses.discrete_law(expected, cells, notes)
    if isinstance(expected, str) and column is None:
        return LAWS[expected](cells, notes)
    if expected is None:
        null = hypotheses.fixed_shares(cells, shares.equal(cells, notes), "equal shares", notes)
        if len(null.model.design) > 1:
            notes.append(
                "Each class is tested against equal shares, which is the default. To ask whether "
                'the classes differ from one another, use expected="independence".'
            )
        return null
    if column is not None:
        given, source = shares.from_column(cells, column), f"the shares in {quoted(column)}"
    elif shares.is_by_class(expected):
        given, source = shares.from_mappings(cells, expected, notes), "the given shares"
    else:
        given = shares.from_mapping(cells, cast(shares.ByCategory, expected), notes)
        source = "the given shares"
    null = hypotheses.fixed_shares(cells, given, source, notes)
    if _copies_margins(null):
        notes.append(
            "The given shares match this table's own margins. If they were taken from it, the "
            'p-value is too large: use expected="independence", which allows for that.'
        )
    return null


def _copies_margins(null: TableUnderNull) -> bool:
    """Whether all classes have the same shares, nearer to the pooled ones than luck explains."""
    table, design = null.table, null.model.design
    width = int(design.widths[0])
    if len(design) < 2 or len(design.shares) != width * len(design):
        return False
    if (table.category.reshape(-1, width) != table.category[:width]).any():
        return False
    observed, given = table.counts.reshape(-1, width).sum(axis=0), design.shares.reshape(-1, width)
    pooled = observed / observed.sum()
    if (gap := np.abs(given - pooled).max()) > 0.01:  # more than rounding to two places leaves
        return False
    expected = design.expected.reshape(-1, width).sum(axis=0)
    misfit = float(Power(2.0).terms(observed, expected).sum())
    return bool(1 - chi_square_tail(misfit, width - 1) < (0.05 if gap < 5.1e-4 else 0.02))


def _check_testable(null: TableUnderNull, spec: CompoundSpec) -> None:
    table, model = null.table, null.model
    check_limit(table.classes, model.design.widths, limits.MAX_CATEGORIES, "categories")
    if model.design.widths.max() == 1:
        hint = " If some categories were never observed, name them in expected=." * model.fixed
        raise DataError(
            f"No class has a second category of {quoted(table.categories.name)}, so there is "
            f"nothing to test.{hint}"
        )
    if model.fixed:
        return
    if spec.min_effect is not None:
        raise OptionError(
            "min_effect is a gap from shares that were fixed in advance, and these are fitted to "
            "the counts. Give the shares in expected=. To show that two classes have equal shares "
            "of one category, use DirectionalTest on a yes/no outcome."
        )
    if spec.method is not None and spec.method.needs_fixed_shares:
        raise OptionError(
            f'method="{spec.method.name}" holds only for shares that were fixed in advance. Use '
            'method="auto", or "A" for the usual chi-square.'
        )


def _check_finite(null: TableUnderNull, disparity: Disparity) -> None:
    table = null.table
    if not disparity.finite_at_zero and not table.counts.all():
        finite = ", ".join(f'"{name}"' for name in NAMES if named(name).finite_at_zero)
        raise DataError(
            f"The count of {table.cell_name(int(table.counts.argmin()))} is 0, and the statistic "
            f"{quoted(disparity.name)} is infinite at an empty cell. These work: {finite}, and "
            "any power above 0."
        )
    terms = disparity.terms(table.counts, null.model.design.expected)
    if not terms.max() < 1e300 / len(terms):
        raise DataError(
            f"The statistic {quoted(disparity.name)} is too large to compute at "
            f"{table.cell_name(int(terms.argmax()))}. Use one that grows more slowly, such as "
            'statistic="likelihood-ratio".'
        )

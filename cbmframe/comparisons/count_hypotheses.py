"""From `expected` and the observed cells to a labelled table and its null model."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Protocol, runtime_checkable

import numpy as np

from cbmframe import limits
from cbmframe.arrays import CodedColumn, Column, Floats, Ints, bounds_of
from cbmframe.counts.fitted_laws import FittedLaw
from cbmframe.counts.hardy_weinberg import HardyWeinberg, genotypes
from cbmframe.counts.independence import Independence
from cbmframe.counts.models import FixedShares, NullModel
from cbmframe.errors import DataError, OptionError, listed
from cbmframe.reduction import shares
from cbmframe.reduction.category_labels import first_digits, read_genotypes, whole_numbers
from cbmframe.reduction.counts import LARGEST_CLASS, CountTable, with_shares
from cbmframe.reduction.shares import GivenShares, ObservedCells
from cbmframe.reduction.totals import FEWER_COMBINATIONS
from cbmframe.tables.factors import case_note
from cbmframe.tables.labels import Factor, label_text, objects

LawName = Literal["independence", "homogeneity", "hardy-weinberg", "poisson", "binomial", "benford"]

_WHOLE_SUPPORT, _WIDEST_SUPPORT = 100, 100_000
_LEAST_IN_TAIL = 0.5
_OPEN_END = re.compile(r"(\d+) ?(?:\+|or more)|(?:>=|≥) ?(\d+)")


@runtime_checkable
class DiscreteLaw(Protocol):
    """What is used of a frozen law from `scipy.stats`."""

    def support(self) -> tuple[float, float]: ...
    def pmf(self, values: Ints, /) -> Floats: ...
    def cdf(self, value: int, /) -> float: ...
    def sf(self, value: int, /) -> float: ...
    def ppf(self, chance: float, /) -> float: ...


@dataclass(frozen=True, eq=False)
class TableUnderNull:
    """A table whose cells are those of the model. `law` names what the counts should follow.

    `parameters` holds what was fitted: named columns of labels, and last of values.
    """

    table: CountTable
    model: NullModel
    law: str
    parameters: tuple[tuple[str, Column], ...] = ()


def fixed_shares(
    cells: ObservedCells, given: GivenShares, source: str, notes: list[str]
) -> TableUnderNull:
    """Shares that owe nothing to the counts. `source` says where they came from."""
    table, values = with_shares(cells, given, notes)
    model = FixedShares.fit(table.counts, table.starts, values)
    return TableUnderNull(table, model, source)


def benford(cells: ObservedCells, notes: list[str]) -> TableUnderNull:
    """First digits, which amounts are reduced to."""
    cells, digits = first_digits(cells, notes), np.arange(1, 10)
    given = shares.in_every_class(cells, cells.categories, digits - 1, np.log10(1 + 1 / digits))
    return fixed_shares(cells, given, "Benford's law", notes)


def discrete_law(law: DiscreteLaw, cells: ObservedCells, notes: list[str]) -> TableUnderNull:
    """The law and the classes' sizes choose the cells, and the counts play no part."""
    texts = list(map(label_text, cells.categories.labels))
    ends = (
        [_OPEN_END.fullmatch(text) for text in texts]
        if cells.categories.labels.dtype.kind == "O"
        else []
    )
    censored = [int(end[1] or end[2]) for end in ends if end]
    if censored:
        plain = [(end[1] or end[2]) if end else text for end, text in zip(ends, texts, strict=True)]
        cells = replace(cells, categories=replace(cells.categories, labels=objects(plain)))
    values = whole_numbers(cells, "a law from scipy.stats", signed=True)
    least, most = law.support()
    if (outside := ((values < least) | (values > most))[cells.category] & (cells.counts > 0)).any():
        raise DataError(
            f"{cells.name(int(outside.argmax()))} was observed, but the law in expected gives only "
            f"values from {least:g} to {most:g}. Check the law, or remove those rows."
        )
    low, high = _law_range(law, _LEAST_IN_TAIL / cells.sizes.max())
    high = min([high, *censored])
    low = min(low, high)
    labels = np.arange(low, high + 1)
    masses = np.array(law.pmf(labels), dtype=float)
    masses[0], masses[-1] = law.cdf(low), law.sf(high - 1)
    if not abs(masses.sum() - 1) < 1e-6 and low < high:
        raise OptionError("The law in expected must put all of its mass on whole numbers.")
    pooled = bool(low > least), bool(high < most)
    if any(pooled):
        tails = [f"{low} stands for {low} or less"] * pooled[0] + [
            f"{high} stands for {high} or more"
        ] * pooled[1]
        notes.append(f"The law's tails are pooled: the category {', and '.join(tails)}.")
    cells = cells.regrouped(
        Factor(cells.categories.name, labels, True), values.clip(low, high) - low
    )
    given = shares.in_every_class(cells, cells.categories, labels - low, masses)
    found = fixed_shares(cells, given, _law_name(law), notes)
    return replace(found, table=replace(found.table, pooled=pooled))


def _law_range(law: DiscreteLaw, tail: float) -> tuple[int, int]:
    """The first and last cell: the whole of a short support, or else those with `tail` beyond."""
    least, most = law.support()
    if most - least < _WHOLE_SUPPORT:
        return int(least), int(most)
    low = int(law.ppf(min(tail, 0.25)))
    # Bisection on the survival function, since scipy's inverse of it can hang on a heavy tail.
    high, beyond = low + 1, low + _WIDEST_SUPPORT
    while beyond - high > 1:
        middle = min((high + beyond) // 2, 2 * high - low)
        high, beyond = (middle, beyond) if law.sf(middle - 1) >= tail else (high, middle)
    return low, high


def _law_name(law: DiscreteLaw) -> str:
    name = getattr(getattr(law, "dist", None), "name", None)
    settings = [f"{each:g}" for each in getattr(law, "args", ())]
    settings += [f"{key}={each:g}" for key, each in getattr(law, "kwds", {}).items()]
    return f"the law {name}({', '.join(settings)})" if name else "the given law"


def independence(cells: ObservedCells, notes: list[str]) -> TableUnderNull:
    """The categories that were seen, in every class."""
    cells = cells.occupied(notes)
    seen = np.bincount(cells.category, minlength=len(cells.categories.labels)) > 0
    if not seen.all():
        unseen = listed(map(label_text, cells.categories.labels[~seen]))
        notes.append(f"Categories with no observations were left out: {unseen}.")
    categories = replace(cells.categories, labels=cells.categories.labels[seen])
    category, classes, width = (
        (seen.cumsum() - 1)[cells.category],
        len(cells.sizes),
        int(seen.sum()),
    )
    if cells.classes is None or classes < 2:
        raise DataError(
            "Independence compares the shares of two or more classes, and there is only one. "
            "Name the classes in the formula, as in 'count ~ category | class'."
        )
    limits.check_cells(classes * width, FEWER_COMBINATIONS)
    if cells.sizes.sum() > LARGEST_CLASS:
        raise DataError(f"Independence takes at most {LARGEST_CLASS:,} observations in all.")
    totals = np.bincount(category, cells.counts)
    model = Independence.fit(cells.sizes.astype(np.int64), totals.astype(np.int64))
    labels = np.tile(np.arange(width), classes)
    table = _table(cells, categories, model, labels, cells.owner * width + category)
    parameters = (categories.name, categories.labels), ("share", totals / totals.sum())
    return TableUnderNull(table, model, "independence", parameters)


def hardy_weinberg(cells: ObservedCells, notes: list[str]) -> TableUnderNull:
    """Every pair of the alleles that were seen in a class."""
    cells = cells.occupied(notes)
    expected_twins = case_note(cells.categories)  # In a genotype, case is meant to matter.
    notes[:] = [note for note in notes if note not in expected_twins]
    spelling = read_genotypes(cells, notes)
    kinds = len(spelling.alleles)
    keys = cells.owner * kinds + spelling.pairs[:, cells.category]
    present, places = np.unique(keys.ravel(), return_inverse=True)
    owner, allele = np.divmod(present, kinds)
    widths = np.bincount(owner)
    limits.check_cells(int((widths * (widths + 1) // 2).sum()), FEWER_COMBINATIONS)
    bounds, copies = bounds_of(widths), np.bincount(places, np.tile(cells.counts, 2))
    model = HardyWeinberg.fit(copies.astype(np.int64), bounds)
    low, high = places.reshape(2, -1) - bounds[cells.owner]
    cell = model.design.starts[cells.owner] + high * (high + 1) // 2 + low
    one, other = genotypes(bounds)
    pairs, category = np.unique(allele[one] * kinds + allele[other], return_inverse=True)
    categories = Factor(cells.categories.name, spelling.labels(*np.divmod(pairs, kinds)), False)
    table = _table(cells, categories, model, category, cell)
    named = ("allele", CodedColumn(spelling.alleles, allele)), ("frequency", model.frequencies)
    parameters = *_class_column(cells, owner), *named
    return TableUnderNull(table, model, "Hardy-Weinberg proportions", parameters)


def fitted_law(cells: ObservedCells, notes: list[str], trials: int = 0) -> TableUnderNull:
    """Poisson's law, or with `trials` the binomial, at each class's own mean."""
    cells, law = cells.occupied(notes), "binomial" if trials else "poisson"
    values = whole_numbers(cells, f'expected="{law}"')[cells.category]
    if values.max() > (trials or limits.MAX_CATEGORIES):
        most = f"trials is {trials:,}" if trials else f"the limit is {limits.MAX_CATEGORIES:,}"
        raise DataError(f"The value {cells.name(int(values.argmax()))} was observed, but {most}.")
    totals, largest = (
        np.bincount(cells.owner, values * cells.counts),
        np.zeros(len(cells.sizes), np.int64),
    )
    np.maximum.at(largest, cells.owner, values)
    if max(totals.max(), cells.sizes.max() * max(trials, 1)) > LARGEST_CLASS:
        raise DataError(f"A class may hold at most {LARGEST_CLASS:,} events or trials.")
    limits.check_cells(int(np.maximum(largest, trials).sum()), FEWER_COMBINATIONS)
    model = FittedLaw.fit(cells.sizes.astype(np.int64), totals.astype(np.int64), largest, trials)
    categories = Factor(cells.categories.name, np.arange(max(trials, largest.max()) + 1), True)
    cell = (model.design.starts[:-1] - model.lows)[cells.owner] + values
    table = replace(
        _table(cells, categories, model, model.values, cell), pooled=(False, not trials)
    )
    fitted = ("probability", model.means / trials) if trials else ("mean", model.means)
    form = f"a binomial law of {trials:,} trials" if trials else "a Poisson law"
    name, found = fitted
    how = f"a fitted {name} of {found[0]:.4g}" if len(totals) == 1 else f"each class's own {name}"
    parameters = *_class_column(cells, np.arange(len(totals))), fitted
    return TableUnderNull(table, model, f"{form} with {how}", parameters)


LAWS: dict[str, Callable[[ObservedCells, list[str]], TableUnderNull]] = {
    "independence": independence,
    "homogeneity": independence,
    "hardy-weinberg": hardy_weinberg,
    "poisson": fitted_law,
    "binomial": fitted_law,
    "benford": benford,
}


def _table(
    cells: ObservedCells, categories: Factor, model: NullModel, category: Ints, cell: Ints
) -> CountTable:
    """The model's cells, where each observed entry adds to its `cell`."""
    counts = np.bincount(cell, cells.counts, len(category)).astype(float)
    return CountTable(cells.classes, categories, model.design.starts, category, counts)


def _class_column(cells: ObservedCells, owners: Ints) -> list[tuple[str, Column]]:
    classes = cells.classes
    return [] if classes is None else [(classes.name, CodedColumn(classes.labels, owners))]

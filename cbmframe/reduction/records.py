"""What is asked of a table, and the rows, moments or counts that come back."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from cbmframe.arrays import Bools, ByGroup, Floats, Index, Ints
from cbmframe.formula.crossing import Crossing
from cbmframe.formula.parser import Formula
from cbmframe.formula.roles import PLAIN, Sampling
from cbmframe.formula.terms import RandomTerm
from cbmframe.guesses.dependence import RandomHint
from cbmframe.limits import check_cells
from cbmframe.reduction.cells import Cells, cells_of
from cbmframe.reduction.cross_products import Regressors
from cbmframe.reduction.moments import Moments, by_analysis
from cbmframe.tables.codes import lies_within, renumbered
from cbmframe.tables.labels import Coded, Encoded, Factor, columns_at, factor_of


@dataclass(frozen=True)
class Request:
    """What an analysis needs from a table, wherever the table is.

    `split` sets aside each group's first rows as a pilot: a fraction, a count, or counts by group.
    `success` is the label that counts as 1, or a mapping of them by outcome. `law` is named
    where some outcome is declared to count events, and `totals` names those written `a / b`.

    It always gets moments, with cross-products where its design has covariates or clusters. If it
    `needs` value counts or rows, it gets those in place of the cross-products. In place of
    value counts, pairs get the moments of their differences' signs. Rows have the
    labels of the `grouping` columns, such as subjects or blocks.
    """

    formula: Formula
    order: Sequence[object] | None = None
    paired: str | None = None
    sampling: Sampling = PLAIN
    split: ByGroup | None = None
    success: object = None
    law: str | None = None
    totals: tuple[str, ...] = ()
    #: Names a step that cannot run inside a lazy engine.
    in_memory: str | None = None
    needs: Literal["moments", "value counts", "rows"] = "moments"
    grouping: tuple[str, ...] = ()


class RowSampling(NamedTuple):
    """Each row's cluster and subject, or -1; and its weight and its count, or NaN.

    A row that stands for several unlike ones has their `unseen` variance.
    """

    cluster: Ints | None = None
    subject: Ints | None = None
    weights: Floats | None = None
    copies: Floats | None = None
    unseen: Floats | None = None

    def is_known(self, rows: int) -> Bools:
        """The rows that have all of these, and that count for something."""
        known = np.ones(rows, np.bool_)
        for codes in (self.cluster, self.subject):
            if codes is not None:
                known &= codes >= 0
        for amounts in (self.weights, self.copies):
            if amounts is not None:
                known &= amounts > 0
        return known


PLAIN_ROWS = RowSampling()


@dataclass(frozen=True)
class GroupRows:
    """Rows in their original order, for analyses that need more than moments.

    Nothing is dropped yet: a missing number is NaN, and a missing label has code -1. `values` has
    one row for each outcome. `covariates` pairs each further term's name with its column.
    """

    outcomes: tuple[str, ...]
    values: Floats
    group: Coded | None
    by: Coded | None
    pair: Coded | None
    covariates: tuple[tuple[str, Floats | Coded], ...]
    notes: tuple[str, ...]
    drawn: RowSampling = PLAIN_ROWS
    grouping: tuple[Coded, ...] = ()

    @property
    def cells(self) -> Cells | None:
        return cells_of(factor_of(self.group))

    def of_rows(self, rows: Index) -> "GroupRows":
        """Some of the rows."""

        def pick(column: Any) -> Any:
            if isinstance(column, Coded):
                return column.of_rows(rows)
            return None if column is None else column[..., rows]

        values, group, by, pair = map(pick, (self.values, self.group, self.by, self.pair))
        covariates = tuple((name, pick(column)) for name, column in self.covariates)
        drawn, ids = RowSampling(*map(pick, self.drawn)), tuple(map(pick, self.grouping))
        return GroupRows(self.outcomes, values, group, by, pair, covariates, self.notes, drawn, ids)


class EventSums(NamedTuple):
    """For each pattern of the terms: its rows, and their Σy, Σn, Σy/n and Σy²/n.

    A row has y events in n trials, or in an exposure of n.
    """

    rows: Floats
    events: Floats
    sizes: Floats
    rates: Floats
    squares: Floats


class AnalysisRows(NamedTuple):
    """The complete rows of one analysis, in the table's order.

    `cell` is each row's group. `columns` has the factors and the covariates by name, with the
    labels of the whole sample. `grouping` has only the labels that these rows have. An outcome
    `a / b` has b as its `sizes`. Rows that were collapsed to patterns have their `sums`.
    """

    outcome: Floats
    cell: Ints
    columns: Mapping[str, Floats | Coded]
    grouping: Mapping[str, Coded]
    copies: Floats | None
    sizes: Floats | None = None
    sums: EventSums | None = None

    def labels(self, name: str) -> Coded:
        column = self.columns[name]
        assert isinstance(column, Coded)
        return column

    @property
    def counts(self) -> Floats:
        """How many rows each stands for."""
        return np.ones(len(self.outcome)) if self.copies is None else self.copies

    def outermost(self, terms: Sequence[RandomTerm]) -> tuple[RandomTerm, RandomTerm | None]:
        """The term with the fewest levels, and the first that does not lie within it, if any."""
        levels = [(term, self.level_in(term)) for term in terms]
        outer, units = min(levels, key=lambda each: each[1].max())
        return outer, next((term for term, own in levels if not lies_within(own, units)), None)

    def level_in(self, term: RandomTerm) -> Ints:
        """Each row's level of a random term, from 0 with none unused."""
        return renumbered(*(self.grouping[part.name].codes for part in term.group))

    def one_by_one(self) -> "AnalysisRows":
        """With each row repeated, in place of its `copies`."""
        if self.copies is None:
            return self
        check_cells(int(self.copies.sum()), "Random terms need single rows, so use fewer counts.")
        rows = np.arange(len(self.outcome)).repeat(self.copies.astype(np.int64))
        return self.of_rows(rows)._replace(copies=None)

    def of_rows(self, rows: Index) -> "AnalysisRows":
        """Some of the rows, before they are collapsed."""
        columns = columns_at(self.columns, rows)
        grouping = {name: each.of_rows(rows) for name, each in self.grouping.items()}
        copies, sizes = (None if x is None else x[rows] for x in (self.copies, self.sizes))
        return AnalysisRows(self.outcome[rows], self.cell[rows], columns, grouping, copies, sizes)


class ValueCounts(NamedTuple):
    """An entry for each value that a group has, sorted by analysis, by value and by group."""

    analysis: Ints
    value: Floats
    group: Ints
    rows: Floats


@dataclass(frozen=True, eq=False)
class RatioSums:
    """The totals behind outcomes `a / b`, shaped (analysis, group), and NaN for other outcomes.

    The least of a, of b and of b − a show whether the rows can be counts of events.
    """

    numerator: Floats
    denominator: Floats
    numerator_squares: Floats
    denominator_squares: Floats
    least_numerator: Floats
    least_denominator: Floats
    least_rest: Floats


@dataclass(frozen=True, eq=False)
class Placebo:
    """The `sample` that ratios of sums would give if only the adjusting terms moved them.

    `is_table` says that each group has one row at most in each block, as totals do.
    """

    sample: "Sample"
    is_table: bool


@dataclass(frozen=True, eq=False)
class Sample:
    """The answer to a `Request`. An *analysis* is one outcome at one `by` label.

    Moments are shaped (analysis, group), and analyses run through the outcomes within each `by`.
    `observed` describes the groups. `compared` is what is tested: the same, or the differences
    of pairs as a single group, or the rows that follow the `pilot`.
    `n_obs` counts the rows that gave some outcome, and `n_dropped` the rest. Once a fit has used
    its `regressors` or `rows` it is `modelled`, and its moments only describe. The mean of an
    outcome `a / b` is the ratio of its `sums`. `breaches` say why the design's rows can carry no
    promise. `rows` is by analysis, and lacks any that has none. Its terms are in `crossing`.
    A long lazy table has the sample of its `first_rows`, if some check calls for single rows.
    """

    outcomes: tuple[str, ...]
    group: Factor | None
    by: Factor | None
    observed: Moments
    compared: Moments
    n_obs: int = 0
    n_dropped: int = 0
    notes: tuple[str, ...] = ()
    pilot: Moments | None = None
    regressors: Regressors | None = None
    modelled: bool = False
    sums: RatioSums | None = None
    breaches: tuple[str, ...] = ()
    placebo: Placebo | None = None
    value_counts: ValueCounts | None = None
    rows: Mapping[int, AnalysisRows] | None = None
    crossing: Crossing | None = None
    random_hint: RandomHint | None = None
    first_rows: "Sample | None" = None

    @classmethod
    def of_cells(
        cls,
        cells: Moments,
        outcomes: tuple[str, ...],
        group: Factor | None,
        by: Factor | None,
        *,
        n_obs: int,
        n_rows: int,
        notes: Sequence[str],
        noise: Floats | None = None,
    ) -> Self:
        """From moments shaped (outcome, cell). `noise` is the SD that rounding could give."""
        moments = by_analysis(cells, outcomes, 1 if group is None else len(group.labels), noise)
        return cls(outcomes, group, by, moments, moments, n_obs, n_rows - n_obs, tuple(notes))

    @classmethod
    def unlabelled(cls, moments: Moments, pilot: Moments | None = None) -> Self:
        """Moments that a plan foresees."""
        return cls((), None, None, moments, moments, pilot=pilot)

    def with_pairs_reversed(self) -> Self:
        """The sample of pairs whose reference is the second group."""
        assert self.group is not None
        return replace(
            self,
            group=Factor(self.group.name, self.group.labels[::-1], ordered=False),
            observed=self.observed.pick(cells=slice(None, None, -1)),
            compared=self.compared.negated(),
            sums=self.sums and RatioSums(*(each[:, ::-1] for each in astuple(self.sums))),
        )

    @property
    def cells(self) -> Cells | None:
        return cells_of(self.group)

    @property
    def is_grouped(self) -> bool:
        """Whether independent groups are compared, rather than one mean or the mean of pairs."""
        return self.compared.count.shape[1] > 1

    def without_rows(self) -> Self:
        """The sample for a result to keep, once a model has taken what it needs."""
        if self.regressors is None and self.rows is None:
            return self
        return replace(self, regressors=None, rows=None, modelled=True)

    @property
    def has_plain_groups(self) -> bool:
        """Whether the moments that are compared are the groups' own, and all that was fitted."""
        return not (self.is_paired or self.modelled)

    @property
    def is_paired(self) -> bool:
        return self.group is not None and not self.is_grouped


@dataclass(frozen=True)
class Totals:
    """One entry for each combination of labels, with the sums of its rows.

    `sums` has a row for each summed term, or the number of rows when no term is summed. `least`
    and `greatest` have a row for each term that should be constant within a combination, and
    are NaN where it is missing throughout. `first_rows` holds the position of each entry's first
    row, for `Source.row_name`, or is None from a lazy engine. `blanks` has the labels of each count
    that was left blank, key by key, and `blank_terms` has its term.
    """

    keys: tuple[Coded, ...]
    sums: Floats
    least: Floats
    greatest: Floats
    n_dropped: int
    notes: tuple[str, ...]
    blanks: tuple[Encoded, ...]
    blank_terms: Ints
    first_rows: Ints | None = None

"""What each comparison of a family is called."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, SupportsInt

import numpy as np

from cbmframe import checks
from cbmframe.arrays import Bools, CodedColumn, Column, Floats, Ints, Labels
from cbmframe.comparisons.terms import ComparedTerm
from cbmframe.errors import OptionError, listed, quoted, suggestion
from cbmframe.formula.terms import apart
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.multiplicity.shares import Weights
from cbmframe.notes import Note
from cbmframe.reduction.cells import cells_of
from cbmframe.tables.labels import (
    Factor,
    find_labels,
    free_name,
    label_columns,
    label_text,
    objects,
)

_NO_LABELS = np.empty(0, object)


@dataclass(frozen=True, eq=False)
class Layout:
    """Comparisons run through the contrasts, within each outcome, within each `by` label.

    An *analysis* is one outcome at one `by` label. In a factorial the groups are its cells, and
    the contrasts run through its `terms`.
    """

    by: Factor | None
    outcomes: Labels
    group: Factor | None
    contrasts: Contrasts
    terms: tuple[ComparedTerm, ...] = ()

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        return (
            1 if self.by is None else len(self.by.labels),
            len(self.outcomes),
            len(self.contrasts),
        )

    @property
    def analyses(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def size(self) -> int:
        return self.analyses * self.shape[2]

    @property
    def verdicts_each(self) -> int:
        """How many verdicts an analysis has."""
        return len(self.terms) or 1

    @cached_property
    def term_of(self) -> Ints:
        """Each contrast's position in `terms`."""
        return np.arange(len(self.terms)).repeat([len(term.sides) for term in self.terms])

    @cached_property
    def factors(self) -> tuple[tuple[Factor, Ints], ...]:
        """The factors whose combinations are the groups, with each group's level."""
        if self.group is None:
            return ()
        factors = cells.factors if (cells := cells_of(self.group)) else (self.group,)
        levels = np.indices([len(each.labels) for each in factors]).reshape(
            -1, len(self.group.labels)
        )
        return tuple(zip(factors, levels, strict=True))

    def by_analysis(self, columns: Mapping[str, Column], repeats: int = 1) -> dict[str, Column]:
        """Columns with `repeats` rows for each analysis, led by its labels."""
        n_by, n_outcomes, _ = self.shape
        outcome = np.arange(n_outcomes).repeat(repeats)
        table = {"outcome": CodedColumn(self.outcomes, _tiled(outcome, n_by)), **columns}
        if self.by is None:
            return table
        codes = np.arange(n_by).repeat(n_outcomes * repeats)
        first: dict[str, Column] = {}
        for name, column in label_columns(self.by.name, self.by.labels, codes):
            first[free_name(name, {*first, *table})] = column
        return first | table

    def by_term(
        self, columns: Mapping[str, Column], terms: Ints | None = None
    ) -> dict[str, Column]:
        """Columns with a row in each analysis for each of `terms`, or else for each verdict."""
        if not self.terms:
            return self.by_analysis(columns, 1 if terms is None else len(terms))
        terms = np.arange(len(self.terms)) if terms is None else terms
        rows = _tiled(terms, self.analyses)
        names = list(dict.fromkeys(each.term.name for each in self.terms))
        codes = np.array([names.index(each.term.name) for each in self.terms])
        first = {"term": CodedColumn(objects(names), codes[rows])}
        for name, factor in {f.name: f for each in self.terms for f, _ in each.at}.items():
            levels = [{f.name: level for f, level in each.at}.get(name, -1) for each in self.terms]
            name = free_name(name, {"outcome", *first, *columns})
            first[name] = CodedColumn(factor.labels, np.array(levels)[rows])
        return first | self.by_analysis({**first, **columns}, len(terms))

    def by_group(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """Columns with a row for each group of each analysis, led by its labels."""
        labels = _NO_LABELS if self.group is None else self.group.labels
        codes = np.arange(len(labels)) if len(labels) else np.array([-1])
        group = CodedColumn(labels, _tiled(codes, self.analyses))
        table: dict[str, Column] = {"group": group, **columns}
        for factor, levels in self.factors[::-1] if len(self.factors) > 1 else ():
            name = free_name(factor.name, {"outcome", *table})
            table = {name: CodedColumn(factor.labels, _tiled(levels, self.analyses)), **table}
        return self.by_analysis(table, len(codes))

    def by_comparison(self, columns: Mapping[str, Column], repeats: int = 1) -> dict[str, Column]:
        """Columns with `repeats` rows for each comparison, led by its labels."""
        contrasts, none = self.contrasts, np.full(len(self.contrasts), -1, np.int8)
        sides: list[tuple[Labels, Ints]] = [(_NO_LABELS, none)] * 2
        if self.terms:
            texts = zip(*(pair for term in self.terms for pair in term.sides), strict=True)
            sides = [(objects(each), np.arange(len(contrasts))) for each in texts]
        elif contrasts.names:
            sides[0] = np.array(contrasts.names, object), np.arange(len(contrasts))
        elif self.group is not None:
            sides = [(self.group.labels, contrasts.groups[:, side]) for side in (1, 0)]
        group, reference = (
            CodedColumn(labels, _tiled(codes.repeat(repeats), self.analyses))
            for labels, codes in sides
        )
        keys = {"group": group, "reference": reference, **columns}
        return self.by_term(keys, (self.term_of if self.terms else none).repeat(repeats))

    def checked_row(self, comparison: object) -> int:
        """The row that a user's `comparison` names."""
        if (row := checks.whole("comparison", comparison, 0)) >= self.size:
            raise OptionError(
                f"comparison must be a row of the result, from 0 to {self.size - 1:,}, not {row:,}."
            )
        return row

    def outcome_of(self, row: SupportsInt) -> object:
        return self.outcomes[int(row) // self.shape[2] % self.shape[1]]

    def contrast_name(self, contrast: int) -> str:
        """Such as "1 vs 0.5" or "trend"; empty for a single mean."""
        if self.contrasts.names:
            return self.contrasts.names[contrast]
        if self.group is None:
            return ""
        reference, group = self.group.labels[self.contrasts.groups[contrast]]
        return f"{label_text(group)} vs {label_text(reference)}"

    def headings(self) -> tuple[str, ...]:
        """A heading for each part of `names`."""
        return self._headings(("Term", "Comparison")) if self.terms else self.group_headings()

    def names(self, row: SupportsInt) -> tuple[str, ...]:
        """The labels that tell one comparison from the others."""
        analysis, contrast = divmod(int(row), self.shape[2])
        term = [self.terms[self.term_of[contrast]].name] if self.terms else []
        name = [] if self.group is None else [self.contrast_name(contrast)]
        return (*self.analysis_names(analysis), *term, *name)

    def group_headings(self) -> tuple[str, ...]:
        """A heading for each part of `group_names`."""
        return self._headings(factor.name for factor, _ in self.factors)

    def group_names(self, analysis: int, group: int) -> tuple[str, ...]:
        """The labels that tell one group of one analysis from the others."""
        labels = (label_text(factor.labels[levels[group]]) for factor, levels in self.factors)
        return (*self.analysis_names(analysis), *labels)

    def analysis_names(self, analysis: int) -> tuple[str, ...]:
        """The labels that tell one analysis from the others."""
        by, outcome = divmod(analysis, self.shape[1])
        labels = () if self.by is None else map(label_text, apart(self.by.labels[by]))
        return self._shown(labels, label_text(self.outcomes[outcome]))

    def _headings(self, last: Iterable[str]) -> tuple[str, ...]:
        return (*self._shown(() if self.by is None else apart(self.by.name), "Outcome"), *last)

    def _shown(self, by: Iterable[str], outcome: str) -> tuple[str, ...]:
        show_outcome = len(self.outcomes) > 1 or (self.by is None and self.group is None)
        return (*by, *(outcome,) * show_outcome)

    def describe(self, row: SupportsInt) -> str:
        """One comparison's name, for a sentence."""
        return ", ".join(self.names(row))

    def which(self, marked: Bools) -> str:
        """The marked comparisons, for the middle of a sentence."""
        count = int(marked.sum())
        if count == self.size:
            return "this comparison" if count == 1 else "every comparison"
        if count <= 2:
            return " and ".join(map(self.describe, np.flatnonzero(marked)))
        return f"{count:,} of the {self.size:,} comparisons"

    def worded(self, note: Note) -> str:
        """A note's text, with the names of its comparisons."""
        if note.rows is None:
            return note.text
        if "{outcomes}" in note.text:
            outcomes = self.outcomes[note.rows.reshape(self.shape).any(axis=(0, 2))]
            return note.text.replace("{outcomes}", listed(map(label_text, outcomes)))
        return note.text.replace("{which}", self.which(note.rows))

    def weights_by_row(self, weights: Weights) -> Floats:
        """A weight for each comparison, from a list of them or from a mapping by label."""
        if isinstance(weights, Mapping):
            return _named_weights(weights, self)
        if len(weights) != self.size:
            raise OptionError(
                f"multiplicity has {len(weights):,} weights, but there are {self.size:,} "
                "comparisons. Give one for each row of the result, or a mapping by label."
            )
        return np.array(weights)


def _named_weights(weights: Mapping[Any, float], layout: Layout) -> Floats:
    """Weights by `|` label, by outcome, by contrast or by term: whichever the keys name."""
    contrasts = layout.contrasts
    axes: list[tuple[int, Labels]] = [(1, layout.outcomes)]
    if layout.by is not None:
        axes.append((0, layout.by.labels))
    if layout.group is not None:
        axes.append((2, np.array([layout.contrast_name(c) for c in range(len(contrasts))], object)))
        if contrasts.kind in ("successive", "control"):
            axes.append((2, layout.group.labels[contrasts.groups[:, 1]]))
    if layout.terms:
        axes.append((3, objects([term.name for term in layout.terms])))
    matches: list[Ints] = [np.array(find_labels(labels, list(weights))) for _, labels in axes]
    best = max(range(len(axes)), key=lambda i: ((matches[i] >= 0).sum(), len(axes[i][1])))
    (axis, labels), found = axes[best], matches[best]
    if (found < 0).any():
        unknown = list(weights)[found.argmin()]
        raise OptionError(
            f"multiplicity names {quoted(unknown)}, which is not in the family. "
            f"{suggestion(unknown, map(label_text, labels))}"
        )
    values = np.full(len(labels), np.nan)
    values[found] = list(weights.values())
    if np.isnan(values).any():
        missing = listed(map(label_text, labels[np.isnan(values)]))
        raise OptionError(f"multiplicity needs a weight for every label. Add {missing}.")
    if axis == 3:
        axis, values = 2, values[layout.term_of]
    others = tuple(each for each in range(3) if each != axis)
    return np.broadcast_to(np.expand_dims(values, others), layout.shape).ravel()


def _tiled(codes: Ints, times: int) -> Ints:
    if times == 1:
        return codes
    return codes.repeat(times) if len(codes) == 1 else np.tile(codes, times)

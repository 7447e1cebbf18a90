"""What each comparison of a family is called."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, SupportsInt

import numpy as np

from cbmframe import checks
from cbmframe.arrays import Bools, CodedColumn, Column, Floats, Ints, Labels
from cbmframe.errors import OptionError, listed, quoted, suggestion
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.multiplicity.shares import Weights
from cbmframe.notes import Note
from cbmframe.tables.labels import Factor, find_labels, label_text

_NO_LABELS = np.empty(0, object)


@dataclass(frozen=True, eq=False)
class Layout:
    """Comparisons run through the contrasts, within each outcome, within each `by` label.

    An *analysis* is one outcome at one `by` label.
    """

    by: Factor | None
    outcomes: Labels
    group: Factor | None
    contrasts: Contrasts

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

    def by_analysis(self, columns: Mapping[str, Column], repeats: int = 1) -> dict[str, Column]:
        """Columns with `repeats` rows for each analysis, led by its labels."""
        n_by, n_outcomes, _ = self.shape
        outcome = np.arange(n_outcomes).repeat(repeats)
        table = {"outcome": CodedColumn(self.outcomes, _tiled(outcome, n_by)), **columns}
        if self.by is None:
            return table
        name = f"{self.by.name}_" if self.by.name in table else self.by.name
        codes = np.arange(n_by).repeat(n_outcomes * repeats)
        return {name: CodedColumn(self.by.labels, codes), **table}

    def by_group(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """Columns with a row for each group of each analysis, led by its labels."""
        labels = _NO_LABELS if self.group is None else self.group.labels
        codes = np.arange(len(labels)) if len(labels) else np.array([-1])
        group = CodedColumn(labels, _tiled(codes, self.analyses))
        return self.by_analysis({"group": group, **columns}, len(codes))

    def by_comparison(self, columns: Mapping[str, Column], repeats: int = 1) -> dict[str, Column]:
        """Columns with `repeats` rows for each comparison, led by its labels."""
        contrasts, none = self.contrasts, np.full(len(self.contrasts), -1, np.int8)
        sides: list[tuple[Labels, Ints]] = [(_NO_LABELS, none)] * 2
        if contrasts.names:
            sides[0] = np.array(contrasts.names, object), np.arange(len(contrasts))
        elif self.group is not None:
            sides = [(self.group.labels, contrasts.groups[:, side]) for side in (1, 0)]
        group, reference = (
            CodedColumn(labels, _tiled(codes.repeat(repeats), self.analyses))
            for labels, codes in sides
        )
        keys = {"group": group, "reference": reference, **columns}
        return self.by_analysis(keys, len(contrasts) * repeats)

    def checked_row(self, comparison: object) -> int:
        """The row that a user's `comparison` names."""
        if (row := checks.whole("comparison", comparison, 0)) >= self.size:
            raise OptionError(
                f"comparison must be a row of the result, from 0 to {self.size - 1:,}, not {row:,}."
            )
        return row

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
        by, group = (factor and factor.name for factor in (self.by, self.group))
        return self._shown(by or "", "Outcome", group or "")

    def names(self, row: SupportsInt) -> tuple[str, ...]:
        """The labels that tell one comparison from the others."""
        analysis, contrast = divmod(int(row), self.shape[2])
        return self._names(analysis, self.contrast_name(contrast))

    def group_names(self, analysis: int, group: int) -> tuple[str, ...]:
        """The same for one group of one analysis."""
        return self._names(
            analysis, "" if self.group is None else label_text(self.group.labels[group])
        )

    def _names(self, analysis: int, last: str) -> tuple[str, ...]:
        by, outcome = divmod(analysis, self.shape[1])
        return self._shown(
            "" if self.by is None else label_text(self.by.labels[by]),
            label_text(self.outcomes[outcome]),
            last,
        )

    def _shown(self, by: str, outcome: str, contrast: str) -> tuple[str, ...]:
        show_outcome = len(self.outcomes) > 1 or (self.by is None and self.group is None)
        parts = ((by, self.by), (outcome, show_outcome), (contrast, self.group))
        return tuple(text for text, shown in parts if shown)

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
        return (
            note.text if note.rows is None else note.text.replace("{which}", self.which(note.rows))
        )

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
    """Weights by `|` label, by outcome or by contrast: whichever the keys name."""
    contrasts = layout.contrasts
    axes: list[tuple[int, Labels]] = [(1, layout.outcomes)]
    if layout.by is not None:
        axes.append((0, layout.by.labels))
    if layout.group is not None:
        axes.append((2, np.array([layout.contrast_name(c) for c in range(len(contrasts))], object)))
        if contrasts.kind in ("successive", "control"):
            axes.append((2, layout.group.labels[contrasts.groups[:, 1]]))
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
    others = tuple(each for each in range(3) if each != axis)
    return np.broadcast_to(np.expand_dims(values, others), layout.shape).ravel()


def _tiled(codes: Ints, times: int) -> Ints:
    if times == 1:
        return codes
    return codes.repeat(times) if len(codes) == 1 else np.tile(codes, times)

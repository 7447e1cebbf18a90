"""What each comparison of a family is called."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import SupportsInt

import numpy as np

from cbmframe.arrays import CodedColumn, Column, Ints, Labels
from cbmframe.means.contrasts import Contrasts
from cbmframe.tables.labels import Factor, label_text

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
        by, outcome = divmod(analysis, self.shape[1])
        return self._shown(
            "" if self.by is None else label_text(self.by.labels[by]),
            label_text(self.outcomes[outcome]),
            self.contrast_name(contrast),
        )

    def _shown(self, by: str, outcome: str, contrast: str) -> tuple[str, ...]:
        show_outcome = len(self.outcomes) > 1 or (self.by is None and self.group is None)
        parts = ((by, self.by), (outcome, show_outcome), (contrast, self.group))
        return tuple(text for text, shown in parts if shown)

    def describe(self, row: SupportsInt) -> str:
        """One comparison's name, for a sentence."""
        return ", ".join(self.names(row))


def _tiled(codes: Ints, times: int) -> Ints:
    if times == 1:
        return codes
    return codes.repeat(times) if len(codes) == 1 else np.tile(codes, times)

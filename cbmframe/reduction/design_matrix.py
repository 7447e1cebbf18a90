"""The adjusting terms of a formula, coded by patsy.

patsy sees only clean arrays under safe names, looked up rather than evaluated.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy

from cbmframe.arrays import Floats, Ints
from cbmframe.errors import DataError, quoted
from cbmframe.formula.terms import Term
from cbmframe.limits import MAX_DESIGN_COLUMNS
from cbmframe.reduction.records import GroupRows
from cbmframe.tables.labels import Coded

_CHUNK_CELLS = 1_000_000
_KEPT_CELLS = 8_000_000
_FEW_LEVELS = 12


class DesignMatrix:
    """The coded columns at the `complete` rows, without an intercept. `terms` names each column."""

    def __init__(self, rows: GroupRows, terms: Sequence[Term], complete: Ints) -> None:
        self.notes: list[str] = []
        keys = {name: f"x{i}" for i, (name, _) in enumerate(rows.covariates)}
        self._data = {
            keys[name]: self._clean(name, each, complete) for name, each in rows.covariates
        }
        parts = {
            term.name: [keys[part.name] for part in term.interaction_of or (term,)]
            for term in terms
        }
        levels = {key: len(getattr(each, "categories", [0])) for key, each in self._data.items()}
        _check_width({term: math.prod(levels[key] for key in used) for term, used in parts.items()})
        names = {patsy.Term(map(patsy.LookupFactor, used)): term for term, used in parts.items()}
        # Categoricals declare their levels, so one row is enough for patsy to choose its coding.
        sample = {key: values[:1] for key, values in self._data.items()}
        self._info = patsy.incr_dbuilder(
            patsy.ModelDesc([], [patsy.INTERCEPT, *names]),
            lambda: iter([sample]),
            eval_env=patsy.EvalEnvironment([]),
        )
        spans = list(self._info.term_slices.items())[1:]
        self.terms = [names[term] for term, span in spans for _ in range(span.start, span.stop)]
        is_small = len(complete) * len(self.terms) <= _KEPT_CELLS
        self._whole = self._build(np.arange(len(complete))) if is_small else None

    def _clean(self, name: str, column: Floats | Coded, rows: Ints) -> Any:
        """A term's values in these rows: numbers, or a Categorical."""
        if isinstance(column, Coded):
            used, codes = np.unique(column.codes[rows], return_inverse=True)
            if len(used) == 1:
                raise constant_term(name)
            # patsy codes a Categorical at once, but anything else a row at a time.
            return pd.Categorical.from_codes(codes, range(len(used)))
        values = np.asarray(column[rows], np.float64)
        if not 1e-100 < np.abs(values).max() < 1e100 and values.any():
            raise DataError(f"{quoted(name)} is too large or too small to square. Rescale it.")
        distinct = np.unique(values[:: len(values) // 5000 + 1])
        repeats = 2 < len(distinct) <= min(_FEW_LEVELS, len(values) / 2)
        if repeats and "(" not in name and (distinct == np.round(distinct)).all():
            self.notes.append(
                f"{quoted(name)} is adjusted for as a straight line. If its values are labels, "
                f"such as block numbers, write C({name})."
            )
        return values

    def _build(self, members: Ints) -> Floats:
        data = {key: values[members] for key, values in self._data.items()}
        keep_all = patsy.NAAction(NA_types=[])
        return np.asarray(patsy.build_design_matrices([self._info], data, keep_all)[0])[:, 1:]

    def chunks(self, members: Ints) -> Iterator[tuple[slice, Floats]]:
        """The rows at these positions among the complete ones, a few at a time."""
        step = max(_CHUNK_CELLS // len(self.terms), 2 * len(self.terms))
        for start in range(0, len(members), step):
            part = slice(start, start + step)
            rows = members[part]
            yield part, self._build(rows) if self._whole is None else self._whole[rows]


def constant_term(name: str) -> DataError:
    """The refusal of a term that never varies."""
    return DataError(
        f"{quoted(name)} is aliased with the intercept: all or part of it is constant in the "
        "complete rows, so it cannot adjust for anything. Remove it, or merge its levels."
    )


def _check_width(widths: dict[str, int]) -> None:
    if sum(widths.values()) > MAX_DESIGN_COLUMNS:
        raise DataError(
            f"The adjusting terms need {sum(widths.values()):,} columns, most of them for "
            f"{quoted(max(widths, key=widths.__getitem__))}, and the limit is "
            f"{MAX_DESIGN_COLUMNS:,}. Merge its levels, or, for two matched groups, use paired=."
        )

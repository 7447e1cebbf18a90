"""What is asked about a sample, and what is known of each comparison before it is decided."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from cbmframe.arrays import Bools, Floats, Index, Ints
from cbmframe.means.contrasts import Contrasts
from cbmframe.notes import Note
from cbmframe.reduction.records import Sample


@dataclass(frozen=True)
class Hypotheses:
    """H₀ is θ = `null`. Under H±, θ is `min_effect` away, or else half-normal with `omega0`."""

    null: float = 0.0
    min_effect: float | None = None
    omega0: float = 1.0


@dataclass(frozen=True, eq=False)
class Question:
    """The comparisons of a sample, which run through the contrasts within each analysis.

    `tail` is each one's share of the strictest bound: how far out its thresholds lie.
    """

    sample: Sample
    contrasts: Contrasts
    hypotheses: Hypotheses
    tail: Floats


@dataclass(frozen=True, eq=False)
class Pivot(ABC):
    """How surprising the data would be at any true effect. Fields run over the comparisons."""

    #: Whether the estimate has a density, which "equal" needs where there is no minimum effect.
    continuous: ClassVar[bool] = True

    @abstractmethod
    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        """The log chances of a result at least as high as that seen, and at least as low."""

    def take(self, rows: Index) -> Self:
        """The pivot of some of the comparisons."""
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


@dataclass(frozen=True, eq=False)
class Estimates:
    """One element for each comparison. `n` is the effective size, ϑ²/se².

    `df` is what the test uses. Where they differ from it, `equal_df` is what a half-normal "equal"
    uses, and `variance_df` says how much the standard error itself varies. `interval` holds the
    ends of Stein's interval, over the variance. Tails are Student's, except at the positions
    that `pivots` list. `basis` names the method, and `assumes` what the bounds rest on.
    """

    estimate: Floats
    se: Floats
    df: Floats
    n: Floats
    basis: str = ""
    assumes: str = "normal estimates with correct standard errors"
    equal_df: Floats | None = None
    variance_df: Floats | None = None
    interval: tuple[Floats, Floats] | None = None
    pivots: tuple[tuple[Ints, Pivot], ...] = ()
    notes: tuple[Note, ...] = ()

    @cached_property
    def usable(self) -> Bools:
        """Where there is an estimate with a standard error."""
        return np.isfinite(self.estimate) & np.isfinite(self.se) & (self.se > 0) & (self.df > 0)

    def noting(self, *notes: Note) -> Self:
        """The same estimates, with those of the notes that apply to some comparison."""
        apply = [note for note in notes if note.rows is None or note.rows.any()]
        return replace(self, notes=(*self.notes, *apply)) if apply else self

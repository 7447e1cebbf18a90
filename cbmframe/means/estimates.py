"""What is asked about a sample, and what is known of each comparison before it is decided."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import numpy as np

from cbmframe.arrays import Bools, Floats, Index, Ints, Labels, Rowwise
from cbmframe.means.contrasts import Contrasts
from cbmframe.notes import Note
from cbmframe.reduction.moments import Moments
from cbmframe.reduction.records import Sample

ScaleName: TypeAlias = Literal["difference", "ratio", "standardized", "superiority"]
Values: TypeAlias = float | Floats  # one for all comparisons, or one for each


@dataclass(frozen=True, eq=False)
class Hypotheses(Rowwise):
    """H₀ is θ = `null`. H₋ lies `below` it and H₊ `above` it; where those are NaN, |θ| is
    half-normal with precision `omega0`.

    All are on `scale`. Where a ratio's outcome is a logarithm, `log_unit` is the natural
    logarithm of its base, which is 1 for a log or logit link; elsewhere it is 0. A model's ratio
    has its `ratio_name`, such as "odds ratio".
    """

    null: Values = 0.0
    below: Values = math.nan
    above: Values = math.nan
    omega0: float = 1.0
    scale: ScaleName | Labels = "difference"
    log_unit: Values = 0.0
    ratio_name: str = ""

    @property
    def low(self) -> Values:
        return self.null - self.below

    @property
    def high(self) -> Values:
        return self.null + self.above

    @property
    def tested(self) -> Floats:
        """The null, the lower margin and the upper margin of one comparison."""
        return np.array([self.null, self.low, self.high], float)

    @cached_property
    def has_margin(self) -> Bools:
        """Where there is a minimum effect. It has no axis if it holds for all or none."""
        given = ~np.isnan(self.above)
        return np.asarray(given.all() if given.all() or not given.any() else given)

    @cached_property
    def is_uniform(self) -> bool:
        """Whether every comparison has the same hypotheses."""
        values = (getattr(self, field.name) for field in fields(self))
        return not any(isinstance(value, np.ndarray) for value in values)

    @cached_property
    def is_lopsided(self) -> bool:
        return bool(np.any(np.abs(self.above - self.below) > 0))

    @property
    def is_of_no_difference(self) -> Bools:
        """Where the null is 0, or 1 for a ratio, or 1/2 for superiority."""
        return np.asarray(self.null == np.where(self.scale == "ratio", 1.0, self.of_ranks / 2))

    @property
    def of_ranks(self) -> bool:
        """Whether the scale is superiority, which holds for all comparisons or for none."""
        return isinstance(self.scale, str) and self.scale == "superiority"

    @cached_property
    def are_differences(self) -> bool:
        return bool(np.all(self.scale == "difference"))

    @cached_property
    def is_ratio_of_means(self) -> Bools:
        """Where the effect is a ratio of means, and not a difference of values or of logarithms."""
        return np.asarray((self.scale == "ratio") & (self.log_unit == 0))

    @property
    def first_null(self) -> float:
        """The null of the first comparison, which is every one's if they are uniform."""
        return float(np.ravel(self.null)[0])

    @property
    def min_effect(self) -> float | None:
        """The distance to the nearest margin, if there is any."""
        if not self.has_margin.any():
            return None
        return float(np.nanmin(np.minimum(self.below, self.above)))

    def take(self, rows: Index | int) -> Self:
        return self if self.is_uniform else super().take(rows)


@dataclass(frozen=True, eq=False)
class Question:
    """The comparisons of a sample, which run through the contrasts within each analysis.

    `tail` is each one's share of the strictest bound: how far out its thresholds lie. The
    hypotheses are about differences: those of other scales are converted, approximately. Each run
    of analyses that are `together` is judged as one family; None stands for all of them.
    `ratios` has rows of those that matter on the ratio scale; `standardized` marks that scale.
    """

    sample: Sample
    contrasts: Contrasts
    hypotheses: Hypotheses
    tail: Floats
    together: int | None = None
    ratios: Floats | None = None
    standardized: Bools | bool = False
    one_sided: bool = False


@dataclass(frozen=True, eq=False)
class Pivot(Rowwise, ABC):
    """How surprising the data would be at any true effect. Fields run over the comparisons."""

    @property
    def continuous(self) -> bool:
        """Whether the estimate has a density, which "equal" needs with no minimum effect."""
        return True

    @abstractmethod
    def tails(self, effect: Floats) -> tuple[Floats, Floats]:
        """The log chances of a result at least as high as that seen, and at least as low."""

    def bounds(self) -> tuple[Values, Values]:
        """The least and greatest effects that are possible."""
        return -math.inf, math.inf

    def grown(self, factor: Floats) -> Self | None:
        """The pivot of samples `factor` times as large, where Student's law is no guide to it."""
        return None

    def for_ratio(self) -> "Ratio | None":
        """This law's own ratio of the two means. Without one, Fieller's pivot serves."""
        return None


@dataclass(frozen=True, eq=False)
class DiscretePivot(Pivot):
    """The pivot of an estimate with no density, such as one from counts or ranks."""

    @property
    def continuous(self) -> bool:
        return False


class Ratio(NamedTuple):
    """A ratio's pivot and estimate. `unbounded` marks those whose reference is 0."""

    pivot: Pivot
    estimate: Floats
    se: Floats
    unbounded: Bools


@dataclass(frozen=True, eq=False)
class Estimates:
    """One element for each comparison. `n` is the effective size, ϑ²/se².

    `df` is what the test uses. Where they differ from it, `equal_df` is what a half-normal "equal"
    uses, and `variance_df` says how much the standard error itself varies. `interval` holds the
    ends of Stein's interval, over the variance. Tails are Student's, except at the positions
    that `pivots` list. `basis` names the method, and `assumes` what the bounds rest on.

    Skew is judged from the groups' moments, unless the method gives those of its independent
    units: their `residuals`, shaped (analysis, group); or, where units cross the groups, their
    `influence` on each estimate, shaped (comparison, 1) and NaN where the residuals serve.
    `df_lost` has, for each of those two, the df of even units over the real ones, by analysis.
    `sd_errors` holds the variance of a standardized effect's SD, over that in normal data, and the
    SD's correlation with the estimate. `of_counts` marks those whose true means cannot be negative.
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
    shared_variance: bool = False
    residuals: Moments | None = None
    influence: Moments | None = None
    df_lost: Floats | None = None
    sd_errors: Floats | None = None
    clustered: bool = False
    of_counts: Bools | bool = False

    @cached_property
    def usable(self) -> Bools:
        """Where there is an estimate with a standard error."""
        return np.isfinite(self.estimate) & np.isfinite(self.se) & (self.se > 0) & (self.df > 0)

    @cached_property
    def is_student(self) -> Bools:
        """Where no pivot takes the place of Student's law."""
        plain = np.ones(len(self.se), np.bool_)
        for rows, _ in self.pivots:
            plain[rows] = False
        return plain

    def replacing(
        self, rows: Ints, pivot: Pivot, estimate: Floats, se: Floats, df: Floats, n: Floats
    ) -> Self:
        """The estimates with some found in another way, to which earlier notes do not apply."""
        given = {
            "estimate": estimate,
            "se": se,
            "df": df,
            "n": n,
            "equal_df": df,
            "variance_df": df,
        }
        changed: dict[str, Any] = {}
        for name, values in given.items():
            if (column := getattr(self, name)) is not None:
                changed[name] = np.array(column, np.float64)
                changed[name][rows] = values
        kept = np.ones(len(self.se), np.bool_)
        kept[rows] = False
        pivots = [(own[kept[own]], each.take(kept[own])) for own, each in self.pivots]
        notes = [
            note if note.rows is None else replace(note, rows=note.rows & kept)
            for note in self.notes
        ]
        bare = replace(self, **changed, pivots=(*pivots, (rows, pivot)), notes=())
        return bare.noting(*notes) if kept.any() else bare

    def noting(self, *notes: Note) -> Self:
        """The same estimates, with those of the notes that apply to some comparison."""
        apply = [note for note in notes if note.applies]
        return replace(self, notes=(*self.notes, *apply)) if apply else self

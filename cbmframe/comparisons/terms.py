"""The comparisons of a factorial: each term's contrasts among the cells, and their names."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.formula.crossing import CrossedTerm
from cbmframe.limits import check_cells, check_comparisons
from cbmframe.means.contrasts import ContrastKind, Contrasts
from cbmframe.reduction.cells import Cells
from cbmframe.tables.labels import Factor, label_text

_FEWER = "Name fewer terms in compare=, or a reference level of each factor in control=."


@dataclass(frozen=True, eq=False)
class ComparedTerm:
    """One term's place in each analysis. `own` holds each factor's contrasts among its levels.

    `sides` holds each comparison's group and reference. `slope` names any numeric part. A simple
    effect is one such term for each level that it is taken `at`, as a position in that factor.
    """

    term: CrossedTerm
    factors: tuple[Factor, ...]
    own: tuple[Contrasts, ...]
    slope: str | None
    rows: slice
    sides: tuple[tuple[str, str | None], ...]
    at: tuple[tuple[Factor, int], ...] = ()

    @property
    def name(self) -> str:
        """Such as "wool", or "wool at tension L"."""
        return f"{self.subject} {self.where}" if self.at else self.term.name

    @property
    def subject(self) -> str:
        """Its name, less the factors that a simple effect is taken at."""
        parts = [*(factor.name for factor in self.factors), *filter(None, [self.slope])]
        return ":".join(parts) if self.at else self.term.name

    @property
    def levels(self) -> dict[str, str]:
        """Where a simple effect is taken."""
        return {factor.name: label_text(factor.labels[level]) for factor, level in self.at}

    @property
    def where(self) -> str:
        return "at " * bool(self.at) + " and ".join(map(" ".join, self.levels.items()))

    @property
    def is_interaction(self) -> bool:
        return len(self.factors) + (self.slope is not None) > 1

    @property
    def has_all_pairs(self) -> bool:
        """Whether it compares each level of one factor with every other."""
        if self.is_interaction or not self.factors:
            return False
        return self.own[0].are_all_pairs(len(self.factors[0].labels))

    def marginal_means(self, factors: Sequence[tuple[Factor, Ints]], cells: Floats) -> Floats:
        """Those of its first factor's levels, from the cells' along the last axis."""
        levels, inside = {factor.name: own for factor, own in factors}, np.bool_(True)
        for factor, level in self.at:
            inside = inside & (levels[factor.name] == level)
        own = levels[self.factors[0].name]
        return np.transpose([cells[:, inside & (own == at)].mean(axis=1) for at in np.unique(own)])

    def parts(self, row: int) -> dict[str, str]:
        """For one of its comparisons, each factor's own contrast, such as "B vs A"."""
        places = np.unravel_index(row, [len(each) for each in self.own]) if self.own else ()
        found = zip(self.factors, self.own, places, strict=True)
        return {factor.name: _name([_sides(factor, own)[at]]) for factor, own, at in found}

    @property
    def kind(self) -> ContrastKind:
        """How its decisions make a verdict. An interaction is absent only if all of it is."""
        if not self.is_interaction:
            return self.own[0].kind if self.own else "successive"  # a slope rises or falls
        return "all" if all(each.in_pairs for each in self.own) else "custom"


def factorial_contrasts(
    cells: Cells, own: dict[int, Contrasts], analyses: int
) -> tuple[Contrasts, tuple[ComparedTerm, ...]]:
    """Every compared term's contrasts in one table, from those of each factor.

    A term's are the products of its factors' contrasts, averaged with equal weights over the
    levels of the other factors: they are contrasts of estimated marginal means (Searle, Speed and
    Milliken, 1980). A simple effect takes one level of some of those factors instead.
    """
    compared = [
        term._replace(at=levels)
        for term in cells.crossing.compared
        for levels in np.ndindex(*(cells.shape[place] for place in term.within))
    ]
    size = sum(math.prod(len(own[place]) for place in term.factors) for term in compared)
    check_comparisons(analyses * size, _FEWER)
    widths = [
        math.prod(_part(cells, own, term, at)[0].shape[1] for at in range(len(cells.shape)))
        for term in compared
    ]
    width = max(widths)
    # Every comparison has as many weights as the widest, and a fit holds several such tables.
    check_cells(max(analyses * size * width // 10, size * width), _FEWER)
    groups, weights = np.empty((size, width), np.intp), np.zeros((size, width))
    breadth, names, terms, start = np.empty(size), [], [], 0
    for term, used in zip(compared, widths, strict=True):
        factors = tuple(cells.factors[place] for place in term.factors)
        parts = tuple(own[place] for place in term.factors)
        slope = None if term.slope is None else cells.crossing.slopes[term.slope].name
        each = list(product(*map(_sides, factors, parts)))
        rows = slice(start, start := start + len(each))
        members, weights[rows, :used] = _products(cells, own, term)
        groups[rows, :used] = members + (0 if term.slope is None else 1 + term.slope) * len(
            cells.labels
        )
        fixed = math.prod(cells.shape[place] for place in (*term.factors, *term.within))
        breadth[rows] = len(cells.labels) / fixed
        names += [", ".join(filter(None, [slope and "slope", _name(sides)])) for sides in each]
        at = tuple(zip((cells.factors[place] for place in term.within), term.at, strict=True))
        terms.append(ComparedTerm(term, factors, parts, slope, rows, tuple(map(_nested, each)), at))
    # A cell with no weight must not spoil a contrast by being empty.
    groups = np.where(weights != 0, groups, groups[:, :1])
    return Contrasts("custom", groups, weights, tuple(names), breadth=breadth), tuple(terms)


def _part(
    cells: Cells, own: dict[int, Contrasts], term: CrossedTerm, place: int
) -> tuple[Ints, Floats]:
    """One factor's levels and weights in a term: its contrasts, one level, or their mean."""
    if place in term.factors:
        return own[place].groups, own[place].weights
    if place in term.within:
        return np.array([[term.at[term.within.index(place)]]]), np.ones((1, 1))
    k = cells.shape[place]
    return np.arange(k)[None], np.full((1, k), 1 / k)


def _products(cells: Cells, own: dict[int, Contrasts], term: CrossedTerm) -> tuple[Ints, Floats]:
    groups: Ints = np.zeros((1, 1), np.intp)
    weights: Floats = np.ones((1, 1))
    others = [place for place in range(len(cells.shape)) if place not in term.factors]
    for place in (*term.factors, *others):
        levels, shares = _part(cells, own, term, place)
        steps = levels * math.prod(cells.shape[place + 1 :])
        rows = len(groups) * len(steps)  # Kronecker's sum and product
        groups = (groups[:, None, :, None] + steps[:, None]).reshape(rows, -1)
        weights = (weights[:, None, :, None] * shares[:, None]).reshape(rows, -1)
    return groups, weights


def _sides(factor: Factor, contrasts: Contrasts) -> list[tuple[str, str | None]]:
    if contrasts.names:
        return [(name, None) for name in contrasts.names]
    labels = list(map(label_text, factor.labels))
    return [(labels[group], labels[reference]) for reference, group in contrasts.groups]


def _name(sides: Sequence[tuple[str, str | None]]) -> str:
    """Such as "B vs A" or "(B vs A) x trend"."""
    form = "{} vs {}" if len(sides) == 1 else "({} vs {})"
    return " x ".join(one if other is None else form.format(one, other) for one, other in sides)


def _nested(sides: Sequence[tuple[str, str | None]]) -> tuple[str, str | None]:
    """The two things whose difference is the estimate: "B vs A at M", and "B vs A at L"."""
    *inner, (group, reference) = sides or [("slope", None)]
    if not inner or reference is None:
        return (_name(sides), None) if inner else (group, reference)
    return f"{_name(inner)} at {group}", f"{_name(inner)} at {reference}"

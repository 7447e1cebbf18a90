"""Random terms that a model leaves out: varying slopes and effects, and a lack of sphericity.

A score test screens each richer model. Few pass, and those are fitted and put to the restricted
likelihood ratio test, with Stram and Lee's (1994) mixture for a variance on its boundary.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.errors import DataError, quoted
from cbmframe.formula.crossing import key_of
from cbmframe.formula.rewriting import anova_call, random_intercept, with_random
from cbmframe.formula.terms import RandomTerm, Term, column_term
from cbmframe.guesses.dependence import restarted_ids_note
from cbmframe.guesses.ids import is_named_like_a_plot, is_named_like_an_id
from cbmframe.means.fitters.model.solution import ModelSolution, Visits
from cbmframe.means.fitters.model.stakes import Stakes
from cbmframe.means.fitters.model.strata import ResidualStrata, level_bases
from cbmframe.notes import Note, NoteKind
from cbmframe.reduction.records import AnalysisRows
from cbmframe.tables.codes import centred, lies_within, renumbered
from cbmframe.tables.labels import Coded

_SCREEN = 20  # conventional: the screen's level over the test's, so that it seldom costs power
# Conventional: a caution's level over the test's. It gives the 20% at which Matuschek, Kliegl,
# Vasishth, Baayen and Bates (2017) keep a random slope.
_HINT = 10
_LEVELS_OF_A_BLOCK = 5  # conventional: the fewest for which a variance is usually estimated
_UNFITTED = "the tests within it"


class _Grouping(NamedTuple):
    """The columns of some random terms, a fixed factor that may be a block, or an unused id."""

    parts: tuple[Term, ...]
    level: Ints
    is_fixed: bool = False
    is_unused: bool = False

    @property
    def name(self) -> str:
        return ":".join(part.name for part in self.parts)


class _Candidate(NamedTuple):
    """A richer model, with the `added` term. `p` is from its score test, or else its fit.

    `harmed` names the tests that err too often without it, if the data show that it is needed.
    """

    grouping: _Grouping
    effect: str
    added: RandomTerm
    p: float = 0.0
    harmed: str | None = None

    def overlaps(self, other: "_Candidate") -> bool:
        """Whether one source of variation could account for both."""
        own, others = self.grouping.level, other.grouping.level
        shared = set(self.effect.split(":")) & set(other.effect.split(":"))
        return bool(shared) and (lies_within(own, others) or lies_within(others, own))


def _chi_square_tail(df: float, statistic: float) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(df, max(statistic, 0.0))) if df > 0 else 0.0


@dataclass(frozen=True, eq=False)
class OmittedTerms:
    formula: str
    rows: AnalysisRows
    residuals: ResidualStrata
    stakes: Stakes

    def notes(self, level: float) -> Iterator[Note]:
        if self.residuals.matrices.visits is not None:
            return
        yield from self._of_nested_units(level)
        if self.rows.copies is not None:
            return
        candidates = [each for group in self._groupings for each in self._candidates(group)]
        level /= max(len(candidates), 1)
        tested = (self._tested(each, level) for each in candidates if each.p < _SCREEN * level)
        found = [each for each in tested if each.harmed]
        if clear := [each for each in found if each.p < level]:
            yield self._worded(clear, "breach")
        elif found:
            yield self._worded(found, "caution")

    @property
    def _random(self) -> tuple[RandomTerm, ...]:
        return self.stakes.design.crossing.random

    @cached_property
    def _groupings(self) -> list[_Grouping]:
        levels = {each.name: each.level for each in self.residuals.matrices.random}
        found = {x.group_name: _Grouping(x.group, levels[x.group_name]) for x in self._random}
        crossing = self.stakes.design.crossing
        for part in (term.inner[0] for term in crossing.fixed if len(term.inner) == 1):
            if part.name not in [x.name for x in crossing.factors]:
                level = renumbered(self.rows.labels(part.name).codes)
                if level.max() + 1 >= _LEVELS_OF_A_BLOCK or is_named_like_an_id(part.name):
                    found.setdefault(part.name, _Grouping((part,), level, is_fixed=True))
        used = {part.name for each in self._random for part in each.labels}
        for name in self.rows.grouping.keys() - used:
            found[name] = _Grouping(
                (column_term(name),), self.rows.grouping[name].codes, False, True
            )
        return list(found.values())

    def _values(self, part: Term) -> Floats | Ints:
        column = self.rows.columns[part.name]
        return column.codes if isinstance(column, Coded) else column

    def _codes(self, *parts: Term) -> Ints:
        return renumbered(*(self.rows.labels(part.name).codes for part in parts))

    def _candidates(self, group: _Grouping) -> Iterator[_Candidate]:
        """For each fixed term, the part of it that varies within the group's levels."""
        crossing = self.stakes.design.crossing
        if group.is_unused:
            yield _Candidate(group, "", RandomTerm((), group.parts))
        own = [each for each in self._random if each.group_name == group.name]
        known = {key_of(effect.parts) for each in own for effect in each.effects}
        whole = [(*term.outer, *term.inner, *term.numbers) for term in crossing.fixed]
        modelled = map(key_of, [*whole, *(each.group for each in self._random)])
        known |= {x - key_of(group.parts) for x in modelled if x >= key_of(group.parts)}
        compared = key_of([*crossing.factors, *(p for x in crossing.slopes for p in x.parts)])
        for every in whole:
            parts = tuple(p for p in every if not lies_within(group.level, self._values(p)))
            if not parts or key_of(parts) in known or (group.is_fixed and key_of(parts) - compared):
                continue
            known.add(key_of(parts))
            name = ":".join(part.name for part in parts)
            labels = [isinstance(self.rows.columns[part.name], Coded) for part in parts]
            if labels == [False]:
                added = RandomTerm(parts, group.parts, has_intercept=False)
                yield from self._slope(_Candidate(group, name, added))
            elif all(labels):
                cells = renumbered(group.level, self._codes(*parts))
                if cells.max() + 1 < len(cells):
                    added = RandomTerm((), (*group.parts, *parts))
                    yield from self._interaction(_Candidate(group, name, added), cells)
                elif len(parts) == 1 and own and not any(x.effects for x in own):
                    added = RandomTerm(parts, group.parts, is_unstructured=True)
                    yield from self._sphericity(_Candidate(group, name, added))

    def _is_absorbed(self, group: _Grouping, values: Floats | Ints) -> bool:
        """Whether a finer random term takes up an effect, so that the residuals cannot show it."""
        return any(
            lies_within(each.level, group.level) and lies_within(each.level, values)
            for each in self.residuals.matrices.random
        )

    def _slope(self, candidate: _Candidate) -> Iterator[_Candidate]:
        group, x = candidate.grouping, self._values(candidate.added.effects[0])
        own = [each.columns for each in self.residuals.matrices.random if each.name == group.name]
        basis = level_bases(group.level, np.column_stack([np.ones(len(x)), *own, x - x.mean()]))
        scores = np.bincount(group.level, basis[:, -1] * self.residuals.solution.residuals)
        if (df := (basis[:, -1] ** 2).sum() - 1) > 0.5:
            p = _chi_square_tail(df, float(scores @ scores) / self.residuals.variance)
            yield candidate._replace(p=0.0 if self._is_absorbed(group, x) else p)

    def _interaction(self, candidate: _Candidate, cells: Ints) -> Iterator[_Candidate]:
        group, residuals = candidate.grouping, self.residuals.solution.residuals
        if any(
            lies_within(cells, each.level) and lies_within(each.level, cells)
            for each in self.residuals.matrices.random
        ):
            return
        between = centred(residuals, group.level) - centred(residuals, cells)
        kinds = self._codes(*candidate.added.group[len(group.parts) :]).max()
        if (df := cells.max() - group.level.max() - kinds) > 0:
            p = _chi_square_tail(df, float(between @ between) / self.residuals.variance)
            yield candidate._replace(p=0.0 if self._is_absorbed(group, cells) else p)

    def _sphericity(self, candidate: _Candidate) -> Iterator[_Candidate]:
        """Nagao's (1973) test, on residuals that would be uncorrelated with variance 1."""
        level, visit = (
            candidate.grouping.level,
            self._codes(*candidate.added.effects),
        )
        residuals, count = self.residuals.solution.residuals, visit.max() + 1
        if count > len(level) ** 0.5 * 4:  # a limit on memory: these are items, not visits
            return
        sizes = np.bincount(level)
        own = next(
            x for x in self.residuals.solution.components if x.source == candidate.grouping.name
        )
        means = np.bincount(level, residuals) / sizes
        means *= np.sqrt(1 + sizes * own.covariance[0, 0] / self.residuals.variance)
        means /= np.sqrt(sizes @ means**2 / len(sizes)) or 1.0
        inside = centred(residuals, level)
        inside /= np.sqrt(inside @ inside / (len(level) - len(sizes)))
        table, seen = np.zeros((2, len(sizes), count))
        table[level, visit], seen[level, visit] = inside + means[level], 1.0
        together = seen.T @ seen
        free = 1 - self.residuals.matrices.fixed.shape[1] / len(level)
        gaps = (table.T @ table - np.diag(together.diagonal())) ** 2 / together.clip(1)
        if (df := (np.count_nonzero(together) + count) / 2 - 2) > 0:
            yield candidate._replace(p=_chi_square_tail(df, free * gaps.sum() / 2))

    def _with(self, terms: tuple[RandomTerm, ...], candidate: _Candidate) -> tuple[RandomTerm, ...]:
        """The random terms with one more. A slope joins its group's intercept."""
        added, group = candidate.added, candidate.grouping
        if group.is_unused and all(each.group != group.parts for each in terms):
            terms = (*terms, RandomTerm((), group.parts))
        if added.is_unstructured:
            return (added,)
        for at, each in enumerate(terms):
            if each.group_name == added.group_name and each.has_intercept:
                joined = each._replace(effects=(*each.effects, *added.effects))
                return (*terms[:at], joined, *terms[at + 1 :])
        return terms if added in terms else (*terms, added)

    def _refitted(self, candidate: _Candidate) -> ModelSolution:
        from cbmframe.means.fitters.model.reml import solve_mixed
        from cbmframe.means.fitters.model.unstructured import solve_unstructured

        design, matrices, added = self.stakes.design, self.residuals.matrices, candidate.added
        labels = {n: x for n, x in self.rows.columns.items() if isinstance(x, Coded)}
        rows = self.rows._replace(grouping={**labels, **self.rows.grouping})
        crossing = replace(design.crossing, random=self._with(self._random, candidate))
        if not added.is_unstructured:
            random = replace(design, crossing=crossing).random_effects(rows)
            return solve_mixed(replace(matrices, random=random))
        visit = self._codes(*added.effects)
        visits = Visits("", matrices.random[0].level, visit, ("",) * (visit.max() + 1))
        return solve_unstructured(replace(matrices, random=(), visits=visits))

    def _tested(self, candidate: _Candidate, level: float) -> _Candidate:
        plain, added, group = self.residuals.solution, candidate.added, candidate.grouping
        try:
            if added.is_unstructured and len(self._random) > 1:
                raise DataError("us() takes no other random term.")
            richer = self._refitted(candidate)
        except DataError:  # the score test must serve, whose tail is too light in small samples
            is_clear = added.is_unstructured and candidate.p < level / _SCREEN
            return candidate._replace(harmed=_UNFITTED if is_clear else None)
        ratio = plain.deviance - richer.deviance
        df = _parameters(richer) - _parameters(plain)
        if added.is_unstructured:
            visits = np.bincount(self._codes(*added.effects))
            k, n = len(visits), visits.min()
            n -= len(plain.coefficients) / k
            # Box's (1949) factor for the test of compound symmetry, at the fewest subjects.
            ratio *= 1 - k * (k + 1) ** 2 * (2 * k - 3) / (
                6 * max(n, k) * (k - 1) * (k * k + k - 4)
            )
            p = _chi_square_tail(df, ratio)
        else:
            p = (_chi_square_tail(df - 1, ratio) + _chi_square_tail(df, ratio)) / 2
        may_hint = not (added.is_unstructured or group.is_fixed or group.is_unused)
        if not p < level * (_HINT if may_hint else 1):
            return candidate
        # With unequal or missing rows, the wrong covariance also moves the estimates.
        shift = plain.coefficients - richer.coefficients
        truth = richer.covariance + np.outer(shift, shift)
        return candidate._replace(p=p, harmed=self.stakes.understated(truth))

    def _worded(self, found: list[_Candidate], kind: NoteKind) -> Note:
        found.sort(key=lambda each: (each.added.is_unstructured, each.p))
        first, harmed, terms = found[0], found[0].harmed, self._random
        for at, each in enumerate(found):
            if not at or not (each.added.is_unstructured or any(map(each.overlaps, found[:at]))):
                terms = self._with(terms, each)
        effect, group = quoted(first.effect), quoted(first.grouping.name)
        way = f'Model("{with_random(self.formula, terms)}")'
        if harmed is _UNFITTED:
            way = anova_call(self.formula, outermost(self._random, self.rows) or first.added.group)
        if first.grouping.is_fixed:
            term = f"{first.effect}:{first.grouping.name}"
            way += f"; or if only the levels in the data matter, add the fixed term {quoted(term)}"
        what = "slope on" if first.added.effects else "effect of"
        cause = f"For {{outcomes}}, the {what} {effect} varies with {group}"
        if kind == "caution":
            cause = f"For {{outcomes}}, the {what} {effect} may vary with {group}"
            return Note(kind, f"{cause}. If it does, {harmed} may err too often. Use {way}.")
        if first.grouping.is_unused:
            cause = f"For {{outcomes}}, rows that share their {group} are related"
        if first.added.is_unstructured:
            cause = f"Within {group}, the spread or correlation of {{outcomes}} varies by {effect}"
        return Note(kind, f"{cause}, so {harmed} may err too often. Use {way}.")

    def _of_nested_units(self, level: float) -> Iterator[Note]:
        """A factor that varies only between fixed units is tested against the rows within them."""
        covered = [key_of(each.group) for each in self._random]
        solution = self.residuals.solution
        nested = [
            x.term for x in self.stakes.design.terms if x.term.is_nested and not x.term.numbers
        ]
        tests = dict(self.stakes.terms()) if nested else {}
        for term in nested:
            if term.name not in tests or any(key_of(term.inner) >= each for each in covered):
                continue
            from scipy.special import fdtrc

            rows = tests[term.name]
            statistic = np.mean((rows @ solution.coefficients) ** 2)
            if fdtrc(len(rows), solution.denominator_df(rows)[0], statistic) < level / len(nested):
                names = [part.name for part in term.inner]
                are_units = any(is_named_like_an_id(x) or is_named_like_a_plot(x) for x in names)
                outer = ":".join(part.name for part in term.outer)
                yield Note(
                    "breach" if are_units else "caution",
                    f"For {{outcomes}}, the levels of {quoted(term.name)} differ, but "
                    f"{quoted(outer)} is tested against the rows within them. If they are units, "
                    f"such as plots or subjects, write {term.as_random} in that term's place.",
                )


def outermost(random: tuple[RandomTerm, ...], rows: AnalysisRows) -> tuple[Term, ...] | None:
    """The columns of the clusters that hold every random term; None if the terms are crossed."""
    if not random:
        return ()
    outer, crossed = rows.outermost(random)
    return outer.group if crossed is None else None


def _parameters(solution: ModelSolution) -> int:
    return sum(len(x.effects) * (len(x.effects) + 1) // 2 for x in solution.components)


def restarted_ids(random: tuple[RandomTerm, ...], rows: AnalysisRows) -> Iterator[str]:
    """A note if the ids of a random term seem to start again at each level of a factor."""
    named = [part.name for term in random for part in term.group]
    for term in (each for each in random if len(each.group) == 1 and not each.effects):
        name, ids = term.group_name, rows.grouping[term.group_name].codes
        for factor, column in rows.columns.items() if named.count(name) == 1 else ():
            if not isinstance(column, Coded) or factor in named or lies_within(ids, column.codes):
                continue
            if text := restarted_ids_note(name, ids, column, rows.outcome, rows.counts):
                yield f"{text}, or write {random_intercept(factor, name)}."
                return

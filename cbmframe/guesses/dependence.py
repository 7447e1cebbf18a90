"""Whether the named clusters are the independent units, as far as their rows can show."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.errors import quoted
from cbmframe.formula.rewriting import random_intercept
from cbmframe.formula.roles import Sampling
from cbmframe.formula.terms import spelt
from cbmframe.guesses.ids import is_named_like_a_time, is_named_like_an_arm, is_named_like_an_item
from cbmframe.tables.codes import (
    centred,
    combinations,
    lies_within,
    means_by,
    renumbered,
    representatives,
)
from cbmframe.tables.labels import Coded

# Conventional levels: of a test that withdraws the promise; of one that would excuse a design
# already in doubt, as in a test before pooling mean squares; and of one that prompts a note.
CHECK_LEVEL, _POOLING_LEVEL, _NOTE_LEVEL = 0.01, 0.25, 0.05
#: How many outcomes, and how many levels of a factor, a check looks at.
MOST_CHECKED = 12


class UnitRows(NamedTuple):
    """Complete rows, or the means of so many `copies`. `values` is shaped (outcome, row).

    `units` are the clusters, and `ids` the columns that name them, or that might have.
    """

    values: Floats
    copies: Floats
    by: Ints
    factors: Sequence[Coded]
    covariates: Mapping[str, Floats | Coded]
    units: Ints
    ids: Mapping[str, Ints]

    @property
    def cells(self) -> Ints:
        return combinations([self.by, *(each.codes for each in self.factors)])


class RandomHint(NamedTuple):
    """The random `terms` that rows call for in a Model, and any breach that it `mends`."""

    terms: str
    mends: str = ""


class Breach(NamedTuple):
    """Why the clusters carry no promise, and the Model that would."""

    text: str
    hint: RandomHint | None = None


def score_variance_test(
    scores: Floats, fine: Ints, coarse: Ints, copies: Floats | None = None
) -> float:
    """The p-value that the scores' totals by `fine` are uncorrelated within `coarse`.

    MacKinnon, Nielsen and Webb (2023), "Testing for the appropriate level of clustering in linear
    regression models". The ratio of the two variances is referred to a chi-square with its first
    two moments, since the normal limit is poor for few clusters. Each of `fine` may have `copies`.
    """
    from scipy.special import chdtrc

    totals = np.bincount(fine, scores)
    if not 0 < (unit := np.abs(totals).max()) < np.inf:
        return 1.0
    totals, outer = totals / unit, np.zeros(len(totals), np.intp)
    outer[fine] = coarse
    times = 1.0 if copies is None else copies
    squares = np.bincount(outer, times * totals**2)
    if (spread := squares @ squares - (times * totals**4).sum()) < 1e-9:
        return 1.0
    df = squares.sum() ** 2 / spread
    return float(chdtrc(df, df * (np.bincount(outer, times * totals) ** 2).sum() / squares.sum()))


def _regressors(rows: UnitRows) -> Iterator[Floats]:
    """The centred indicator of each level of each factor."""
    if not rows.factors:
        yield np.ones(len(rows.units))
    for each in rows.factors:
        levels = np.flatnonzero(np.bincount(each.codes))
        for level in levels[: 1 if len(levels) == 2 else MOST_CHECKED]:
            yield centred(1.0 * (each.codes == level), rows.by, rows.copies)


class _Span:
    """A column whose values may each tie several clusters together."""

    def __init__(self, rows: UnitRows, name: str) -> None:
        self._rows, self.name = rows, name
        self._coarse = renumbered(rows.by, rows.ids[name])
        self._fine = renumbered(self._coarse, rows.units)
        self.spans = bool(self._fine.max() > self._coarse.max())
        self.holds_clusters = lies_within(rows.units, rows.ids[name])
        # With a value or so for each group, it is only another name for the groups.
        levels = [renumbered(rows.by, each.codes) for each in rows.factors]
        self.is_assigned = self.spans and any(
            self._coarse.max() + 1 >= 2 * (each.max() + 1) and lies_within(self._coarse, each)
            for each in levels
        )

    def _least(self, residuals: Sequence[Floats]) -> float:
        found = [
            score_variance_test(x * each * self._rows.copies, self._fine, self._coarse)
            for x in _regressors(self._rows)
            for each in residuals
        ]
        return min(found) * len(found)

    def goes_with_groups(self) -> bool:
        """Whether its clusters tend to share a group: the other half of Moulton's factor."""
        ones = [np.ones(len(self._fine))]
        return self.is_assigned or (bool(self._rows.factors) and self._least(ones) < CHECK_LEVEL)

    def moves_the_estimates(self, level: float, across: Sequence[Ints]) -> bool:
        """Whether its clusters err together, apart from the effects of the ids `across` it."""
        rows, cells = self._rows, self._rows.cells
        residuals = [centred(each, cells, rows.copies) for each in rows.values]
        for ids in across:
            units = renumbered(rows.by, ids)
            residuals = [centred(each, units, rows.copies) for each in residuals]
        return self._least(residuals) < level


def crossing_breach(rows: UnitRows, named: Sequence[str], *, are_totals: bool) -> Breach | None:
    """Why the combinations of the `named` columns cannot be independent clusters, if they cannot.

    Classes that are numbered afresh in each school look just like items that every subject sees.
    So the labels alone condemn only clusters of one row, a column that is named like an item, and
    groups that go with the first column.
    """
    terms = {each.factor.name for each in rows.factors}
    spans = [_Span(rows, name) for name in named if name not in terms]
    if len(spans) < 2 or not (spans := [each for each in spans if each.spans]):
        return None
    lead = f"cluster={list(named)} makes a cluster of each combination"
    best = min(spans, key=lambda each: (not each.is_assigned, is_named_like_a_time(each.name)))
    others = [name for name in named if name != best.name and name not in terms]
    way, hint = _way_out(best.name, [each.name for each in spans if each.name in others])
    if len(spans) > 1 and not are_totals and np.bincount(rows.units, rows.copies).max() <= 1:
        return Breach(
            f"{lead}, which is a single row, so it allows for no dependence at all. {way} If the "
            "rows are independent, leave cluster out.",
            hint,
        )
    for span in spans:
        if len(spans) > 1 and is_named_like_an_item(span.name):
            text = f"{lead}, but those that share their {quoted(span.name)} are related. {way}"
            return Breach(text, hint)
        across = [rows.ids[each.name] for each in spans if each is not span]
        goes = span.goes_with_groups()
        level = _POOLING_LEVEL if goes else CHECK_LEVEL / len(spans)
        if (goes and span.name == named[0]) or span.moves_the_estimates(level, across):
            why = "tend to be in the same group" if goes else "err together"
            text = f"{lead}, but those that share their {quoted(span.name)} {why}. {way}"
            return Breach(text, hint)
    return None


def unused_crossing_breach(
    rows: UnitRows, sampling: Sampling, unused: Mapping[str, bool]
) -> Breach | None:
    """The same for columns with no role, each with whether it is named like an id."""
    for name, is_named in unused.items():
        span = _Span(rows, name)
        if not span.spans or span.holds_clusters:
            continue
        goes = span.goes_with_groups()
        is_doubted = (goes and is_named) or is_named_like_an_item(name)
        level = _POOLING_LEVEL if is_doubted else CHECK_LEVEL / len(unused)
        if (goes or is_named) and span.moves_the_estimates(level, [rows.units]):
            named = sampling.cluster or (str(sampling.subject),)
            crossed = _crossed([named, (name,)])
            hint: RandomHint | None = crossed
            way = (
                f"Fit Model with {crossed.terms}. Or add C({spelt(name)}) to the formula: the "
                "result then holds only for those in the data."
            )
            if span.is_assigned:
                way, hint = _way_out(name, named)
                way += " Leave paired out." * (sampling.subject is not None)
            return Breach(
                f"{quoted(name)} is not used, but crosses the clusters of "
                f"{quoted(sampling.units)}, and rows that share it seem to err together. {way}",
                hint,
            )
    return None


def _crossed(units: Sequence[Sequence[str]]) -> RandomHint:
    terms = " + ".join(random_intercept(*each) for each in units)
    return RandomHint(terms, "If those columns are crossed, a mixed model allows for each")


def _way_out(cluster: str, others: Sequence[str]) -> Breach:
    if not others:
        return Breach(f"Give cluster={cluster!r}.")
    hint = _crossed([(name,) for name in (cluster, *others)])
    fixed = " + ".join(f"C({spelt(name)})" for name in others)
    return Breach(
        f"Give cluster={cluster!r}. If the same {' and '.join(map(quoted, others))} recurs across "
        f"them, add {fixed} to the formula too: the result "
        f"then holds only for those in the data. Model with {hint.terms} holds for others too.",
        hint,
    )


def restarted_ids_note(
    name: str, ids: Ints, factor: Coded, values: Floats, copies: Floats
) -> str | None:
    """A note if the ids seem to start again at each level of a factor, so that strangers share one.

    Any estimator can ask, for any column of ids and the complete rows of one outcome. The same ids
    recur in a within-subject design, but there an id's means at the levels are correlated.
    The last sentence is left open, for the estimator's own way out.
    """
    from scipy.special import fdtrc

    group = factor.factor.name
    ids, levels = renumbered(ids), renumbered(factor.codes)
    cells = renumbered(ids, levels)
    n_ids, n_levels, n_cells = (int(each.max()) + 1 for each in (ids, levels, cells))
    is_arm = is_named_like_an_arm(group)
    if not is_arm and (n_cells >= copies.sum() or is_named_like_a_time(group)):
        return None
    one = representatives(cells)
    ids, levels, df = ids[one], levels[one], n_cells - n_ids - n_levels + 1
    if df < 1 or np.bincount(levels).max() < n_ids:  # the largest level would hold every id
        return None
    means = means_by(cells, values, copies)
    rest = copies.sum() - n_cells
    noise = copies @ (values - means[cells]) ** 2 * np.mean(1 / np.bincount(cells, copies))
    means = centred(means, levels)
    within = centred(means, ids)
    with np.errstate(all="ignore"):
        f = ((means - within) ** 2).sum() / (n_ids - 1) / ((within**2).sum() / df)
        excess = (within**2).sum() / df / (noise / rest)
    if not is_arm and fdtrc(df, rest, excess) > _POOLING_LEVEL:  # ids of their own add nothing
        return None
    if not fdtrc(n_ids - 1, df, f) > (CHECK_LEVEL if is_arm else _NOTE_LEVEL):
        return None
    return (
        f"The same ids of {quoted(name)} occur in each {quoted(group)}, and were taken for "
        f"{n_ids:,} in all. If the numbering restarts in each, there are {n_cells:,}: give each an "
        "id of its own"
    )

"""Groups ranked by their means, with the letters that say which were told apart."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from cbmframe.arrays import Bools, CodedColumn, Column, Floats, Ints, Labels
from cbmframe.comparisons.records import Decided, Fit
from cbmframe.comparisons.terms import ComparedTerm
from cbmframe.errors import CbmError, listed
from cbmframe.means.contrasts import Contrasts
from cbmframe.means.letters import letters_of
from cbmframe.tables.labels import Factor, label_text, objects

Marginal: TypeAlias = Callable[[ComparedTerm], Floats]


class Ranking(NamedTuple):
    """One factor's means and letters, shaped (analysis, level). `term` is for factorials.

    `not_compared` names the groups with which each one's comparison could not be computed.
    """

    term: int
    factor: Factor
    means: Floats
    letters: Labels
    not_compared: Labels


def no_letters(fit: Decided) -> str | None:
    """Why a fit has no letters, if it has none."""
    if fit.layout.group is None:
        return "Letters say which groups differ, but this result compares no groups."
    if not _all_pairs(fit):
        return 'Letters need every pair of groups to be compared. Fit with contrasts="all".'
    if fit.alternative != "two-sided":
        return "Letters need both directions to be tested. Leave alternative out."
    if not fit.hypotheses.is_of_no_difference.all():
        return "Letters need each pair to be tested against no difference. Leave null out."
    return None


def rankings(fit: Decided, cells: Floats, marginal: Marginal | None = None) -> list[Ranking]:
    """Those of the groups, or of each factor of a factorial whose pairs were all compared.

    A factor's means are the averages of the cells', unless a model has its own `marginal` ones.
    """
    layout = fit.layout
    differ = fit.decisions.claims.reshape(layout.analyses, -1)
    lost = (fit.decisions.leaning < 0).reshape(differ.shape)
    found = []
    for term, factor, pairs, rows in _all_pairs(fit):
        means = cells
        if marginal is not None:
            means = marginal(layout.terms[term])
        elif layout.terms:
            means = layout.terms[term].marginal_means(layout.factors, cells)
        letters = _letters(means, pairs.groups, differ[:, rows])
        others = _not_compared(factor, means, pairs.groups, lost[:, rows])
        found.append(Ranking(term, factor, means, letters, others))
    return found


def letter_columns(
    fit: Decided, cells: Callable[[], Floats], marginal: Marginal | None = None
) -> dict[str, Column]:
    """Every ranking as a table, from the lowest mean up. One analysis needs no labels."""
    if reason := no_letters(fit):
        raise CbmError(reason)
    layout, found, start, parts = fit.layout, rankings(fit, cells(), marginal), 0, []
    for _, factor, means, *marks in found:
        order = np.argsort(means, axis=1, kind="stable")
        parts.append([order + start, *(np.take_along_axis(a, order, 1) for a in (means, *marks))])
        start += len(factor.labels)
    codes, means, letters, others = (np.hstack(each).ravel() for each in zip(*parts, strict=True))
    labels = found[0].factor.labels
    if len(found) > 1:
        texts = [label_text(label) for each in found for label in each.factor.labels]
        labels, places = np.unique(objects(texts), return_inverse=True)
        codes = places[codes]
    columns: dict[str, Column] = {"group": CodedColumn(labels, codes), "mean": means}
    columns["letters"] = CodedColumn(*np.unique(letters, return_inverse=True))
    if (others != "").any():
        columns["not_compared"] = CodedColumn(*np.unique(others, return_inverse=True))
    if layout.analyses == 1 and not layout.terms:
        return columns
    terms = np.repeat([each.term for each in found], [len(each.factor.labels) for each in found])
    return layout.by_term(columns, terms)


def group_ranking(fit: Fit) -> Ranking | None:
    """The groups' ranking, where its letters add something to a table or plot of the means."""
    if fit.layout.terms or len(fit.layout.contrasts) < 3 or no_letters(fit):
        return None
    return rankings(fit, fit.group_means()[0])[0]


def _all_pairs(fit: Decided) -> list[tuple[int, Factor, Contrasts, slice]]:
    layout = fit.layout
    assert layout.group is not None
    if not layout.terms:
        is_all = layout.contrasts.are_all_pairs(len(layout.group.labels))
        return [(0, layout.group, layout.contrasts, slice(None))] * is_all
    return [
        (place, term.factors[0], term.own[0], term.rows)
        for place, term in enumerate(layout.terms)
        if term.has_all_pairs
    ]


def _not_compared(factor: Factor, means: Floats, pairs: Ints, lost: Bools) -> Labels:
    """An empty group has no letter to share, and so is left out."""
    texts, others = np.full(means.shape, "", object), defaultdict(list)
    for analysis, pair in np.argwhere(lost & np.isfinite(means[:, pairs]).all(axis=2)):
        for one, other in (pairs[pair], pairs[pair, ::-1]):
            others[analysis, one].append(other)
    for place, groups in others.items():
        texts[place] = listed(map(label_text, factor.labels[sorted(groups)]))
    return texts


def _letters(means: Floats, pairs: Ints, differ: Bools) -> Labels:
    """The highest mean has "a". An empty group has no letter."""
    letters, seen = np.full(means.shape, "", object), {}
    for analysis, order in enumerate(np.argsort(-means, axis=1, kind="stable")):
        order = order[np.isfinite(means[analysis, order])]
        table = np.zeros((means.shape[1],) * 2, np.bool_)
        table[pairs[:, 0], pairs[:, 1]] = differ[analysis]
        table = (table | table.T)[np.ix_(order, order)]
        if (key := table.tobytes()) not in seen:
            seen[key] = letters_of(table)
        letters[analysis, order] = seen[key]
    return letters

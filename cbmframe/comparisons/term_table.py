"""A decision on each whole term of a model: "differ", "equal" or "undecided"."""

from dataclasses import dataclass, replace

import numpy as np

from cbmframe.arrays import Floats, Ints
from cbmframe.comparisons.records import Fit
from cbmframe.means.contrasts import weighted
from cbmframe.means.fitted import UNMOVED
from cbmframe.means.fitters.model.fit import FittedModel
from cbmframe.means.laws.base import Law
from cbmframe.means.multiplicity.shares import Unshared
from cbmframe.means.policy import EQUAL

TERM_DECISIONS = ("differ", "equal", "undecided")
DIFFER, TERM_EQUAL, TERM_UNDECIDED = range(len(TERM_DECISIONS))


@dataclass(frozen=True, eq=False)
class TermTable:
    """Each field but `names` is shaped (analysis, term). `decision` indexes TERM_DECISIONS.

    The `statistic` is F, or where `df` is infinite, the chi-square on `df_term`.
    """

    names: tuple[str, ...]
    statistic: Floats
    df_term: Floats
    df: Floats
    level: Floats
    level_equal: Floats
    decision: Ints


def term_table(fit: Fit, fitted: FittedModel) -> TermTable:
    """Type III F tests; and for "equal", Berger's (1982) intersection-union test of all pairs."""
    terms = range(len(fitted.design.terms))
    with np.errstate(all="ignore"):
        statistic, level, df_term, df = np.stack([_f_test(fitted, at) for at in terms], axis=2)
        equal = np.transpose([_largest_level(fit, fitted, at) for at in terms])
    equal[np.isnan(level)] = np.nan
    statistic = np.where(np.isinf(df), statistic * df_term, statistic)
    procedure, policy = fit.procedure, fit.procedure.policy
    alone = level / policy.alpha <= equal / policy.beta
    families = [np.s_[:, :]] if procedure.terms is None else [np.s_[:, at] for at in terms]
    for levels in (level, equal):
        for family in families:
            known = ~np.isnan(levels[family])
            levels[family][known] = procedure.multiplicity.adjusted(levels[family][known])
    differs, equates = level <= policy.alpha, equal <= policy.beta
    decision = np.select(
        [differs & (alone | ~equates), equates], [DIFFER, TERM_EQUAL], TERM_UNDECIDED
    )
    names = tuple(each.term.name for each in fitted.design.terms)
    return TermTable(names, statistic, df_term, df, level, equal, decision)


def _f_test(fitted: FittedModel, term: int) -> Floats:
    """F, its p-value and both df, for the part of a term that each analysis can estimate."""
    assert fitted.aliased is not None
    whole = fitted.design.terms[term].against_first() @ fitted.term_columns(term)
    found = np.full((4, len(fitted.analyses)), np.nan)
    moves = np.abs(whole @ fitted.aliased).max(axis=(1, 2), initial=0.0) > UNMOVED
    every = np.arange(len(moves))
    for wanted in (~moves, *(every == at for at in every[moves])):
        if not wanted.any() or not len(whole):
            continue
        matrix = whole
        if moves[first := wanted.argmax()]:
            left, singular, _ = np.linalg.svd(whole @ fitted.aliased[first])
            matrix = left[:, (singular > UNMOVED).sum() :].T @ whole
        if len(matrix):
            found[:, wanted] = fitted.term_test(matrix, wanted)[:, wanted]
    return found


def _largest_level(fit: Fit, fitted: FittedModel, term: int) -> Floats:
    """The largest unadjusted level of "equal" among a term's pairs, in each analysis."""
    coding, analyses, layout = fitted.design.terms[term], len(fitted.analyses), fit.layout
    given = fit.hypotheses.take(np.arange(analyses) * len(layout.contrasts))
    # A margin is per unit of a slope, which says nothing of a covariate that is not compared.
    compared = {each.slope for each in layout.terms}
    in_units = not coding.term.numbers or ":".join(p.name for p in coding.term.numbers) in compared
    applies = np.broadcast_to(given.has_margin & given.is_of_no_difference & in_units, analyses)
    if not applies.any() or (pairs := coding.pairs()) is None or not len(pairs):
        return np.ones(analyses)
    matrix = pairs @ fitted.term_columns(term)
    if given.is_ratio_of_means.any() or not fitted.has_linear_terms:
        return _of_ratios(fit, coding.term.name)
    if given.is_lopsided:  # a pair has no direction
        matrix = np.vstack([matrix, -matrix])
    procedure = replace(
        fit.procedure,
        hypotheses=given.take(np.arange(analyses).repeat(len(matrix))),
        policy=replace(fit.procedure.policy, alternative="two-sided"),
        law=Law(),
        multiplicity=Unshared(),
        terms=None,
    )
    family = procedure.family_of(fitted, fit.group_sample(), weighted("custom", (), matrix))
    levels = np.nan_to_num(family.decide().levels[EQUAL], nan=1.0)
    return np.where(applies, levels.reshape(analyses, -1).max(axis=1), 1.0)


def _of_ratios(fit: Fit, name: str) -> Floats:
    """What is no contrast of a term's own columns, as a ratio is not, needs all pairs compared."""
    levels = np.nan_to_num(fit.family.decide(alone=True).levels[EQUAL], nan=1.0)
    levels = levels.reshape(fit.layout.analyses, -1)
    for term in fit.layout.terms:
        if term.name == name and term.has_all_pairs:
            return levels[:, term.rows].max(axis=1)
    return np.ones(len(levels))

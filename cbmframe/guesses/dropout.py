"""Whether a unit's last value predicts that it is not seen again.

Clustered least squares needs dropout that is completely at random, given the model's terms. This
is the score test of Ridout's logistic model (1991, "Testing for random dropouts in repeated
measurement data"), conditional on each occasion's count in each group. It uses ranks, and their
permutation variance, so that skewed outcomes keep its level.
"""

import numpy as np

from cbmframe.arrays import Bools, Floats, Ints
from cbmframe.errors import quoted
from cbmframe.formula.roles import Sampling
from cbmframe.formula.terms import spelt
from cbmframe.guesses.dependence import CHECK_LEVEL, RandomHint, UnitRows
from cbmframe.guesses.ids import is_named_like_a_time
from cbmframe.tables.codes import centred, means_by, renumbered, representatives
from cbmframe.tables.labels import Coded


def dropout_of(
    rows: UnitRows, sampling: Sampling, outcomes: tuple[str, ...]
) -> tuple[str | None, RandomHint | None]:
    """Why the rows that remain cannot stand for those that were lost, if that shows; and the
    random term for units that drop out.
    """
    columns = {**rows.covariates, **{each.factor.name: each for each in rows.factors}}
    subjects = renumbered(rows.by, rows.units)
    if (found := _occasions(columns, subjects, rows.copies)) is None:
        return None, None
    time, occasions = found
    if not np.isnan(rows.values).any() and not _is_last(subjects, occasions, rows.by).any():
        return None, None
    term, hint = _random_term(rows, sampling, time, subjects, occasions), None
    labels = [each.codes for each in columns.values() if isinstance(each, Coded)]
    numbers = [each for each in columns.values() if not isinstance(each, Coded)]
    strata = renumbered(rows.by, occasions, *labels)
    arms = renumbered(rows.by, *(x.codes for x in rows.factors if x.factor.name != time))
    for name, values in zip(outcomes, rows.values, strict=False):
        known = ~np.isnan(values)
        if not known.any():
            continue
        left = _is_last(subjects[known], occasions[known], rows.by[known])
        if not left.any():
            continue
        hint = RandomHint(term) if is_named_like_a_time(time) else None
        residuals = centred(values[known], strata[known])
        if numbers:  # dropout may depend on the model's covariates
            x = np.column_stack([centred(each[known], strata[known]) for each in numbers])
            residuals -= x @ np.linalg.lstsq(x, residuals, rcond=None)[0]
        visits = renumbered(subjects[known], occasions[known])
        one = representatives(visits)
        residuals = means_by(visits, residuals)
        p = _score_test(residuals, left[one], strata[known][one], arms[known][one])
        if p < CHECK_LEVEL / len(rows.values):
            return (
                f"{left[one].sum():,} of {quoted(sampling.units)} drop out before the last "
                f"{quoted(time)}, and their earlier values of {quoted(name)} predict it, so those "
                f"that remain are not typical. Fit Model with {term}; or give weights=, one over "
                "each row's chance of still being observed."
            ), RandomHint(term, "A mixed model allows for dropout that earlier values explain")
    return None, hint


def _random_term(
    rows: UnitRows, sampling: Sampling, time: str, subjects: Ints, occasions: Ints
) -> str:
    """The unstructured covariance, where each unit has one row at each of the same few visits."""
    units = ":".join(map(spelt, sampling.cluster or [str(sampling.subject)]))
    column, visits = rows.covariates.get(time), int(occasions.max()) + 1
    time = time if "(" in time else spelt(time)
    is_number = isinstance(column, np.ndarray)
    is_shared = not isinstance(column, np.ndarray) or len(np.unique(column)) == visits
    is_single = renumbered(subjects, occasions).max() + 1 >= rows.copies.sum()
    # A covariance needs more complete units than visits. With under twice as many, it is poor.
    is_enough = np.bincount(renumbered(rows.by, occasions)).min() >= 2 * visits
    if is_shared and is_single and is_enough and "(" not in time:
        return f"us({time} | {units})"
    if is_number:
        return f"({time} | {units})"
    return f"(1 | {units})" if is_single else f"(1 | {units}) + (1 | {units}:{time})"


def _occasions(
    columns: dict[str, Floats | Coded], subjects: Ints, copies: Floats
) -> tuple[str, Ints] | None:
    """The term that tells a unit's visits apart, and each row's place in its order."""

    def is_unordered(column: Floats | Coded) -> bool:
        return isinstance(column, Coded) and not column.factor.ordered

    for name in sorted(
        columns, key=lambda x: (not is_named_like_a_time(x), is_unordered(columns[x]))
    ):
        column = columns[name]
        codes = column.codes if isinstance(column, Coded) else np.unique(column, False, True)[1]
        if is_unordered(column):  # dropout leaves the later occasions with fewer rows
            codes = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))[codes]
        visits = renumbered(subjects, codes)
        each = subjects[representatives(visits)]
        most = int(np.bincount(each).max())
        is_regular = isinstance(column, Coded) or codes.max() < 2 * most
        if most > 1 and is_named_like_a_time(name) and not is_regular:
            return name, visits - np.searchsorted(each, subjects)  # first visit, second, ...
        if most > 1 and is_regular and (is_named_like_a_time(name) or len(each) >= copies.sum()):
            return name, codes
    return None


def _is_last(subjects: Ints, occasions: Ints, by: Ints) -> Bools:
    """The rows of a unit's last occasion, where others go on."""
    last, end = (np.zeros(int(each.max()) + 1, np.intp) for each in (subjects, by))
    np.maximum.at(last, subjects, occasions)
    np.maximum.at(end, by, occasions)
    return np.asarray((occasions == last[subjects]) & (occasions < end[by]))


def _score_test(values: Floats, left: Bools, strata: Ints, arms: Ints) -> float:
    """The p-value against one slope for all arms, or a slope for each, whichever shows more."""
    from scipy.special import chdtrc

    _, codes, ties = np.unique(values, return_inverse=True, return_counts=True)
    ranks = centred((ties.cumsum() - ties / 2)[codes], strata)
    leaving, sizes = centred(left.astype(np.float64), strata), np.bincount(strata)
    spread = np.bincount(strata, leaving**2) / np.maximum(sizes - 1, 1)
    score, variance = (np.bincount(arms, x * ranks) for x in (leaving, spread[strata] * ranks))
    if not (varies := variance > 0).any():
        return 1.0
    common = chdtrc(1, score.sum() ** 2 / variance.sum())
    apart = chdtrc(varies.sum(), (score[varies] ** 2 / variance[varies]).sum())
    return float(min(common, apart))

"""Seeded studies for the REML solvers. Run as a script, it prints the manual's figures."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from cbmframe.errors import DataError
from cbmframe.means.fitters.model.reml import solve_mixed
from cbmframe.means.fitters.model.solution import ModelMatrices, RandomEffects, Visits
from cbmframe.means.fitters.model.unstructured import solve_unstructured


class Study(NamedTuple):
    """`draw` gives data with no effects. `tests` are sets of coefficients.

    In a balanced design, `strata` gives the ANOVA's error for each test: the columns that span
    the stratum and those above it, the columns to remove, and the expected mean square.
    """

    draw: Callable
    tests: dict
    strata: dict | None = None


def term(level, *slopes, name="group", intercept=True):
    columns = np.column_stack([np.ones(len(level))] * intercept + list(slopes)).astype(float)
    effects = ("intercept",) * intercept + ("slope",) * len(slopes)
    return RandomEffects(name, np.unique(level, return_inverse=True)[1], columns, effects)


def solve(matrices):
    return (solve_unstructured if matrices.visits else solve_mixed)(matrices)


def f_statistic(solution, tested, shift=0):
    df, divisor = solution.denominator_df(np.eye(len(solution.coefficients))[tested])
    effects = np.atleast_2d(solution.coefficients[tested] + shift)
    inverse = np.linalg.inv(solution.covariance[np.ix_(tested, tested)])
    return ((effects @ inverse) * effects).sum(axis=1) / len(tested) / divisor, df


def coded(level):
    return np.vstack([np.eye(level.max()), -np.ones(level.max())])[level]


def dummies(level):
    return np.eye(level.max() + 1)[level]


def product(first, second):
    return (first[:, :, None] * second[:, None, :]).reshape(len(first), -1)


def drawn(columns, *terms):
    """Each term comes with the SDs of its effects. The residual's is 1."""
    fixed = np.column_stack([np.ones(len(columns[0])), *columns])

    def draw(rng):
        outcome = rng.normal(size=len(fixed))
        for each, sds in terms:
            effects = rng.normal(size=(each.level.max() + 1, len(sds))) * sds
            outcome += (each.columns * effects[each.level]).sum(axis=1)
        return ModelMatrices(outcome, fixed, tuple(each for each, _ in terms))

    return draw


def clusters(sizes, icc, arms=2):
    level = np.repeat(np.arange(len(sizes)), sizes)
    variance, arm = icc / (1 - icc), level % arms
    strata = {"arms": (dummies(level), dummies(arm), 1 + sizes[0] * variance)}
    draw = drawn([coded(arm)], (term(level), [variance**0.5]))
    return Study(draw, {"arms": list(range(1, arms))}, strata if len(set(sizes)) == 1 else None)


def split_plot(blocks, plots, lost=()):
    block, whole, sub = np.delete(np.indices((4, 3, 4)).reshape(3, -1), list(lost), axis=1)
    plot, columns = 3 * block + whole, [coded(whole), coded(sub), product(coded(whole), coded(sub))]
    between = dummies(plot), np.hstack([dummies(block), dummies(whole)]), 1 + 4 * plots
    within = np.eye(len(plot)), np.hstack([dummies(plot), *columns]), 1
    return Study(
        drawn(columns, (term(block), [blocks**0.5]), (term(plot), [plots**0.5])),
        {"whole t": [1], "whole F": [1, 2], "sub t": [3], "sub F": [3, 4, 5]},
        None
        if lost
        else {"whole t": between, "whole F": between, "sub t": within, "sub F": within},
    )


def conditions(variance):
    subject, condition = np.indices((8, 4)).reshape(2, -1)
    within = np.eye(32), np.hstack([dummies(subject), dummies(condition)]), 1
    draw = drawn([coded(condition)], (term(subject), [variance**0.5]))
    return Study(draw, {"t": [1], "F": [1, 2, 3]}, {"t": within, "F": within})


def slopes(visits, sd):
    subject = np.repeat(np.arange(len(visits)), visits)
    time, arm = np.concatenate([np.arange(count) for count in visits]), coded(subject % 2)[:, 0]
    draw = drawn([time, arm, arm * time], (term(subject, time), [1, sd]))
    return Study(draw, {"slope": [1], "arms' slopes": [3], "arms' lines": [2, 3]})


def crossed(subjects, items, sd):
    subject, item = np.indices((subjects, items)).reshape(2, -1)[
        :, np.arange(subjects * items) % 7 > 0
    ]
    kind = coded(item % 2)[:, 0]
    return Study(drawn([kind], (term(subject, kind), [1, sd]), (term(item), [sd])), {"kind": [1]})


def trial(subjects, cutoff):
    """Four visits. A subject leaves after one whose outcome, with noise, is above `cutoff`."""
    subject, visit = np.indices((subjects, 4)).reshape(2, -1)
    arm = coded(subject % 2)
    fixed = np.hstack([dummies(visit), dummies(visit)[:, :3] * arm, arm])
    lags = np.abs(np.subtract.outer(range(4), range(4)))
    root = np.linspace(1, 1.6, 4)[:, None] * np.linalg.cholesky(0.7**lags)

    def draw(rng):
        outcome = rng.normal(size=(subjects, 4)) @ root.T
        stays = np.cumprod(outcome[:, :3] + rng.normal(size=(subjects, 3)) < cutoff, axis=1)
        seen = np.column_stack([np.ones(subjects), stays]).ravel() > 0
        if np.linalg.matrix_rank(fixed[seen]) < 8:
            return draw(rng)
        visits = Visits("us", subject[seen], visit[seen], tuple("abcd"))
        return ModelMatrices(outcome.ravel()[seen], fixed[seen], visits=visits)

    return Study(draw, {"last visit": [7], "interaction": [4, 5, 6]})


UNEQUAL = [3, 5, 8, 12, 20, 40]
STUDIES = {
    **{f"6 equal clusters, ICC {icc}": clusters([10] * 6, icc) for icc in (0, 0.1, 0.5)},
    **{f"6 unequal clusters, ICC {icc}": clusters(UNEQUAL, icc) for icc in (0, 0.1, 0.25, 0.5)},
    "6 clusters of 2 to 50, ICC 0.1": clusters([2, 2, 5, 5, 50, 50], 0.1),
    "6 clusters of 5 and 25, ICC 0.1": clusters([5, 5, 5, 25, 25, 25], 0.1),
    "6 clusters sized by arm, ICC 0.2": clusters([5, 25] * 3, 0.2),
    "6 unequal clusters in 3 arms, ICC 0.2": clusters(UNEQUAL, 0.2, arms=3),
    "8 clusters in 4 arms, sized by arm, ICC 0.1": clusters([5, 5, 25, 25] * 2, 0.1, arms=4),
    "12 unequal clusters, ICC 0.1": clusters(UNEQUAL * 2, 0.1),
    "30 unequal clusters, ICC 0.05": clusters(UNEQUAL * 5, 0.05),
    "100 unequal clusters, ICC 0.05": clusters([3, 5, 8, 20, 40] * 20, 0.05),
    "split plot": split_plot(1, 0.3),
    "split plot, no block variance": split_plot(0, 0.5),
    "split plot, both variances zero": split_plot(0, 0),
    "split plot, 8 rows lost": split_plot(1, 0.5, lost=(0, 5, 6, 17, 22, 31, 40, 41)),
    "4 conditions in 8 subjects": conditions(1),
    "4 conditions, no subject variance": conditions(0),
    "slopes of 6 subjects": slopes([6] * 6, 0.3),
    "slopes of 10 subjects, ragged": slopes([6, 3, 6, 4, 2, 6, 5, 3, 6, 3], 0.5),
    "crossed, 8 subjects by 6 items": crossed(8, 6, 0.4),
    "crossed, 16 subjects by 12 items": crossed(16, 12, 0.3),
    "MMRM of 12, complete": trial(12, np.inf),
    "MMRM of 16, with dropout": trial(16, 2),
    "MMRM of 40, with dropout": trial(40, 1.6),
    "MMRM of 100, with dropout": trial(100, 1.6),
}


def projection(columns):
    return columns @ np.linalg.pinv(columns)


def anova(fixed, tested, stratum):
    """The effect at which the stratum's F test has power 0.8, and that test."""
    span, removed, mean_square = stratum
    error = projection(span) - projection(removed)
    q, df, solver = len(tested), round(error.trace()), np.linalg.pinv(fixed)[tested]
    inverse, critical = np.linalg.inv(solver @ solver.T), stats.f.isf(0.05, q, df)
    centrality = optimize.brentq(lambda at: stats.ncf.sf(critical, q, df, at) - 0.8, 1, 100)
    shift = np.eye(q)[0] * np.sqrt(centrality * mean_square / inverse[0, 0])

    def rejects(outcome):
        effects = solver @ outcome + shift
        return effects @ inverse @ effects / q > critical * (outcome @ error @ outcome) / df

    return shift, rejects


def rates(study, runs):
    """For each test: false rejections at 5%, and in a balanced design its power and the ANOVA's.

    An effect moves only the coefficients, so one fit gives both. Also counts the failed fits.
    """
    rng = np.random.default_rng(1)
    fixed = study.draw(rng).fixed
    usual = {name: anova(fixed, study.tests[name], s) for name, s in (study.strata or {}).items()}
    found, failures = {name: [] for name in study.tests}, 0
    for _ in range(runs):
        matrices = study.draw(rng)
        try:
            solution = solve(matrices)
        except DataError:
            failures += 1
            continue
        failures += not solution.converged
        for name, tested in study.tests.items():
            shift, rejects = usual.get(name, (np.zeros(len(tested)), None))
            f, df = f_statistic(solution, tested, np.outer([0, 1], shift))
            null, power = special.fdtrc(len(tested), df, f) < 0.05
            found[name].append([null, power, rejects(matrices.outcome)] if rejects else [null])
    return {name: np.mean(each, axis=0) for name, each in found.items()}, failures


if __name__ == "__main__":
    for title, each in STUDIES.items():
        if title.startswith(tuple(sys.argv[2:]) or ""):
            results, failed = rates(each, int(sys.argv[1]))
            figures = [f"{name} {np.round(100 * rate, 1)}" for name, rate in results.items()]
            print(f"{title}: {', '.join(figures)}; {failed} failed", flush=True)

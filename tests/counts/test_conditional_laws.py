"""The laws with fitted shares, against listing every arrangement of the raw observations."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from cbmframe.counts import exact
from cbmframe.counts.conditional import log_factorials
from cbmframe.counts.disparities import Bounded, Power
from cbmframe.counts.fitted_laws import FittedLaw
from cbmframe.counts.hardy_weinberg import HardyWeinberg
from cbmframe.counts.independence import Independence
from cbmframe.counts.laws import tie_mark
from cbmframe.kernels.conditional import draw_tables

DISPARITIES = [Power(2), Power(1), Power(0.5), Bounded(), Power(-1)]


def independence(sizes, totals):
    return Independence.fit(np.array(sizes), np.array(totals))


def hardy_weinberg(*classes):
    bounds = np.cumsum([0, *map(len, classes)])
    return HardyWeinberg.fit(np.concatenate(classes), bounds)


def fitted_law(sizes, totals, trials=0):
    return FittedLaw.fit(np.array(sizes), np.array(totals), np.ones(len(sizes), int), trials)


def dealt_tables(sizes, totals):
    rows, labels = np.repeat(range(len(sizes)), sizes), np.repeat(range(len(totals)), totals)
    expected = np.outer(sizes, totals).ravel() / sum(sizes)
    for order in set(itertools.permutations(labels.tolist())):
        yield np.bincount(rows * len(totals) + order, minlength=len(expected)), expected


def paired_alleles(alleles):
    cells = list(itertools.combinations_with_replacement(range(len(alleles)), 2))
    p = np.array(alleles) / sum(alleles)
    expected = np.array([sum(alleles) / 2 * p[a] * p[b] * (1 + (a != b)) for a, b in cells])
    for order in set(itertools.permutations(np.repeat(range(len(alleles)), alleles).tolist())):
        seen = Counter(tuple(sorted(pair)) for pair in zip(order[::2], order[1::2], strict=True))
        yield np.array([seen[cell] for cell in cells]), expected


def scattered_events(size, total):
    law = stats.poisson(total / size)
    masses, tails = law.pmf(range(total + 1)), law.sf(np.arange(total + 1) - 1)
    for units in itertools.product(range(size), repeat=total):
        counts = np.bincount(np.bincount(units, minlength=size))
        yield counts, size * np.append(masses[: len(counts) - 1], tails[len(counts) - 1])


def chosen_trials(size, total, trials):
    expected = size * stats.binom.pmf(range(trials + 1), trials, total / size / trials)
    for successes in itertools.combinations(range(size * trials), total):
        values = np.bincount(np.array(successes) // trials, minlength=size)
        yield np.bincount(values, minlength=trials + 1), expected


SMALL = {
    "3 by 3": (independence([2, 3, 3], [1, 3, 4]), lambda: dealt_tables([2, 3, 3], [1, 3, 4])),
    "2 by 4": (independence([3, 4], [1, 2, 2, 2]), lambda: dealt_tables([3, 4], [1, 2, 2, 2])),
    "4 by 2": (independence([1, 2, 2, 3], [3, 5]), lambda: dealt_tables([1, 2, 2, 3], [3, 5])),
    "two alleles": (hardy_weinberg([3, 5]), lambda: paired_alleles([3, 5])),
    "four alleles": (hardy_weinberg([1, 3, 2, 2]), lambda: paired_alleles([1, 3, 2, 2])),
    "poisson": (fitted_law([4], [5]), lambda: scattered_events(4, 5)),
    "rare poisson": (fitted_law([12], [3]), lambda: scattered_events(12, 3)),
    "binomial": (fitted_law([4], [7], 3), lambda: chosen_trials(4, 7, 3)),
}


@pytest.mark.parametrize("name", SMALL)
def test_the_exact_law_is_that_of_all_arrangements(name):
    model, arrangements = SMALL[name]
    tables = Counter((tuple(counts), tuple(means)) for counts, means in arrangements())
    chances = np.array(list(tables.values())) / tables.total()
    for disparity in DISPARITIES:
        values = np.array([disparity.terms(*np.array(each, float)).sum() for each in tables])
        law = model.exact_law(disparity, exact.QUICK)
        for value in values:
            assert law.tail(value) == pytest.approx(chances[values >= tie_mark(value)].sum())
        if disparity.finite_at_zero and (found := model.cumulants(disparity)):
            mean = chances @ values
            wanted = [mean, chances @ (values - mean) ** 2, chances @ (values - mean) ** 3]
            assert [found.mean[0], found.variance[0], found.third[0]] == pytest.approx(wanted)


def assert_drawn_from(totals, tail):
    for value in np.quantile(totals, [0.1, 0.5, 0.9, 0.99], method="lower"):
        wanted = tail(value)
        error = math.sqrt(wanted * max(1 - wanted, 0) / len(totals))
        assert np.mean(totals >= tie_mark(value)) == pytest.approx(wanted, abs=4 * error + 1e-9)


@pytest.mark.parametrize(
    "model",
    [
        independence([5, 7, 9], [2, 6, 13]),  # shuffled
        independence([90, 200], [30, 100, 160]),  # searched from the mode
        independence([40_000, 90_000], [50_000, 80_000]),  # by ratios, beyond the table
        independence([30, 10**12], [10**11, 9 * 10**11 + 30]),
        hardy_weinberg([30, 70], [3, 17], [3, 17], [8]),  # listed
        hardy_weinberg([3_000_000, 2_000_000]),
        hardy_weinberg([4, 9, 17], [2, 6]),
        fitted_law([6, 3], [14, 40]),  # unit by unit
        fitted_law([2], [300]),
        fitted_law([60], [25]),  # mended
        fitted_law([5], [22], 9),
        fitted_law([300, 4], [500, 12], 3),
    ],
)
def test_the_samplers_draw_from_the_exact_law(model):
    drawn = model.simulate(DISPARITIES[:2], 30_000, (1,)).totals
    for disparity, totals in zip(DISPARITIES, drawn, strict=False):
        assert_drawn_from(totals, model.exact_law(disparity, exact.MOST).tail)


@settings(max_examples=25)
@given(st.lists(st.lists(st.integers(1, 10**13), min_size=3, max_size=3), min_size=2, max_size=4))
def test_drawn_tables_keep_both_margins(rows):
    table, counts = np.array(rows), np.zeros((20, 3 * len(rows)), np.int64)
    draw_tables(table.sum(axis=1), table.sum(axis=0), True, log_factorials(), np.uint64(1), counts)
    drawn = counts.reshape(20, -1, 3)
    assert drawn.min() >= 0
    assert (drawn.sum(axis=1) == table.sum(axis=0)).all()
    assert (drawn.sum(axis=2) == table.sum(axis=1)).all()


@pytest.mark.parametrize(
    "model", [independence([10**14, 3 * 10**14], [10**14] * 4), fitted_law([10**7], [10**7], 4)]
)
def test_huge_counts_follow_the_chi_square(model):
    totals = model.simulate([Power(2)], 4000, (1,)).totals[0]
    assert_drawn_from(totals, stats.chi2(model.df).sf)


@pytest.mark.parametrize("totals", [[4, 6, 10], [40, 70, 190]])
def test_a_class_of_a_table_is_a_sample_from_its_totals(totals):
    size = sum(totals) // 4
    model = independence([size, size, 2 * size], totals)
    heads = itertools.product(range(size + 1), repeat=2)
    rows = np.array([(*head, size - sum(head)) for head in heads if sum(head) <= size])
    chances = stats.multivariate_hypergeom.pmf(rows, totals, size)
    values = Power(1).terms(rows.astype(float), np.array(totals) / 4).sum(axis=1)
    marks = tie_mark(np.quantile(values[chances > 1e-9], [0.02, 0.1, 0.5, 1], method="lower"))
    wanted = np.array([chances[values >= mark].sum() for mark in marks])
    law = model.class_law(exact.Enumerator(Power(1), exact.MOST), 0)
    assert law.tails(marks) == pytest.approx(wanted)
    apart = model.take(np.zeros(4, int))
    hits = apart.simulate([Power(1)], 20_000, (1,), marks=marks).hits
    assert hits / 20_000 == pytest.approx(wanted, abs=0.012)
    assert (apart.tail_bounds(Power(1), marks) >= wanted).all()


@pytest.mark.parametrize(
    "model", [independence([30, 20, 25], [15, 60]), hardy_weinberg([20, 40]), fitted_law([9], [11])]
)
def test_an_alternative_is_the_null_law_reweighted(model):
    rng = np.random.default_rng(0)
    tilts = 0.2 * np.cos(2.0 * np.arange(len(model.support.shares)))
    null = model.draw(100_000, rng)
    wanted = np.average(null, axis=0, weights=np.exp(null @ tilts))
    shift = np.abs(wanted - null.mean(axis=0)).max()
    assert model.tilted(30_000, rng, tilts).mean(axis=0) == pytest.approx(wanted, abs=shift / 8)


@pytest.mark.parametrize(
    "model",
    [
        independence([300, 100, 900], [200, 1100]),
        hardy_weinberg([500, 900, 600]),
        fitted_law([3000], [4500], 4),
    ],
)
def test_standardized_residuals_have_a_variance_of_one(model):
    variances = model.draw(20_000, np.random.default_rng(0)).var(axis=0)
    assert variances / model.design.expected == pytest.approx(model.variance_ratios(), rel=0.05)

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cbmframe.counts import cumulants, exact, laws, simulation
from cbmframe.counts.bound import tail_bounds
from cbmframe.counts.cumulants import multinomial_cumulants, poisson_moments
from cbmframe.counts.disparities import Bounded, CustomDisparity, Gaussian, Power
from cbmframe.counts.laws import GammaCurve, fitted, tie_mark
from cbmframe.counts.models import FixedShares
from cbmframe.counts.simulation import simulate

FINITE = [Power(2), Power(1), Power(0.5), Power(3), Bounded(), Gaussian(1)]
small_classes = st.lists(
    st.tuples(
        st.integers(1, 6), st.lists(st.sampled_from([1, 1, 2, 0.7, 0.01]), min_size=2, max_size=3)
    ),
    min_size=1,
    max_size=3,
)


def cumulants_of(values, masses):
    mean = masses @ values
    second, third, fourth = (masses @ (values - mean) ** order for order in (2, 3, 4))
    return [mean, second, third, fourth - 3 * second**2]


def first_four(table, disparity):
    total = multinomial_cumulants(table, disparity).total()
    return np.concatenate([total.mean, total.variance, total.third, total.fourth])


@given(small_classes, st.sampled_from(FINITE))
def test_cumulants_match_brute_force(design, every_table, classes, disparity):
    table = design(*zip(*classes, strict=True))
    wanted = cumulants_of(*every_table(table, disparity))
    assert first_four(table, disparity) == pytest.approx(wanted, rel=1e-8, abs=1e-9)


@pytest.mark.parametrize("size", [63, 64, 65, 130, 700, 20_000])
@pytest.mark.parametrize("share", [0.5, 0.1, 0.001])
def test_cumulants_stay_exact_where_points_and_frequencies_are_thinned(design, size, share):
    table, counts = design([size], [[share, 1 - share]]), np.arange(size + 1.0)
    kinked = CustomDisparity(
        lambda t: np.where(abs(t - 1) < 0.2, (t - 1) ** 2, 0.4 * abs(t - 1) - 0.04)
    )
    for disparity in [*FINITE, Power(6), Gaussian(30), kinked]:
        values = disparity.terms(np.column_stack([counts, size - counts]), table.expected).sum(1)
        wanted = cumulants_of(values, stats.binom.pmf(counts, size, share))
        assert first_four(table, disparity) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("size", [1, 2, 50, 10**4, 10**9, 10**15])
@pytest.mark.parametrize("weights", [[1, 2, 3], [1e-9, 1, 1], np.arange(1, 2001)])
def test_pearsons_moments_have_their_closed_form(design, size, weights):
    table, r = design([size], [weights]), len(weights)
    variance = 2 * (r - 1) + ((1 / table.shares).sum() - r * r - 2 * r + 2) / size
    assert first_four(table, Power(2))[:2] == pytest.approx([r - 1, variance], rel=1e-10)


@pytest.mark.parametrize("disparity", [Power(2), Power(1), Bounded()])
def test_a_wide_class_is_summed_in_parts(design, monkeypatch, disparity):
    table = design([3, 90, 2, 5000], [[1, 2], np.arange(1, 61), [1, 3], np.arange(1, 41)])

    def moments():
        found = multinomial_cumulants(table, disparity)
        return np.vstack([*vars(found).values(), *poisson_moments(table, disparity)])

    whole = moments()
    monkeypatch.setattr(cumulants, "_POINTS_IN_BLOCK", 50)
    assert moments() == pytest.approx(whole, rel=1e-8)


@pytest.mark.parametrize(("size", "weights"), [(40, np.ones(60)), (25, np.arange(1, 31))])
def test_example_3_7_of_the_report(design, size, weights):
    table, r = design([size], [weights]), len(weights)
    gamma, unevenness = r / size, ((1 / r - table.shares) ** 2 / table.shares).sum() / 2
    mean, variance = poisson_moments(table, Power(2))
    assert mean / (2 * size) == pytest.approx(gamma / 2)
    assert variance / (4 * size) == pytest.approx(gamma / 2 * (1 + gamma * unevenness))


@pytest.mark.parametrize(("size", "weights"), [(40, np.ones(60)), (250, np.arange(1, 31))])
def test_example_3_8_of_the_report(design, size, weights):
    table = design([size], [weights])
    rate = table.expected
    wanted = (1 - table.shares @ np.exp(rate * np.exp(-1 / rate) + 1 - rate - 1 / rate)) / math.e
    assert poisson_moments(table, Bounded())[0] / (2 * size * math.e) == pytest.approx(wanted)


def test_compiled_kernels_agree_with_their_source(design, monkeypatch):
    table, found = design([7, 12], [[1, 2, 3], [1, 1, 1]]), []
    for threshold in (0, math.inf):
        monkeypatch.setattr(cumulants, "_COMPILE_FROM", threshold)
        monkeypatch.setattr(exact, "_COMPILE_FROM", threshold)
        law = FixedShares(table).exact_law(Power(1), exact.MOST)
        found.append([*first_four(table, Power(1)), *law.longer.masses, *law.shorter.values])
    assert found[0] == pytest.approx(found[1], rel=1e-13)


@given(small_classes, st.sampled_from([*FINITE, Power(0), Power(-1)]))
def test_exact_tails_match_brute_force_and_count_ties(design, every_table, classes, disparity):
    table = design(*zip(*classes, strict=True))
    values, masses = every_table(table, disparity)
    law = FixedShares(table).exact_law(disparity, exact.MOST)
    for value in values[:: max(len(values) // 20, 1)]:
        assert law.tail(value) == pytest.approx(masses[values >= tie_mark(value)].sum(), rel=1e-9)


def test_exact_law_of_many_equal_classes_is_binomial(design):
    law = FixedShares(design([2] * 3001, [[1, 1]] * 3001)).exact_law(Power(2), exact.MOST)
    for doubles in (1500, 1560, 2000):
        assert law.tail(2.0 * doubles) == pytest.approx(
            stats.binom.sf(doubles - 1, 3001, 0.5), rel=1e-9, abs=0
        )


def test_exact_law_of_a_huge_class_is_binomial(design):
    table = design([10**8], [[1, 1]])
    value = Power(1).terms(5e7 + np.array([12_345.0, -12_345]), table.expected).sum()
    wanted = 2 * stats.binom.sf(5e7 + 12_344, 10**8, 0.5)
    assert FixedShares(table).exact_law(Power(1), exact.MOST).tail(value) == pytest.approx(
        wanted, rel=1e-8
    )


@pytest.mark.parametrize("skew", [-1.5, -0.01, 0, 1e-7, 0.3, 2.8])
def test_the_curve_is_pearsons_type_three(skew):
    for value in (3, 10, 12, 16):
        assert GammaCurve(10, 2, skew).tail(value) == pytest.approx(
            stats.pearson3.sf(value, skew, 10, 2), abs=1e-7
        )


def test_a_constant_statistic_has_a_pvalue_of_one(design):
    table = design([1] * 50, [np.ones(7)] * 50)
    for disparity in FINITE:
        curve = fitted(multinomial_cumulants(table, disparity))
        assert (curve.sd, curve.pvalue(curve.mean * (1 + 1e-15))) == (0, 1)


@pytest.mark.parametrize(
    ("sizes", "weights", "route"),
    [
        ([6, 8, 3], [[5, 3, 2], [1, 1, 1, 1], [6, 4]], simulation.from_tables),
        ([400], [[1, 5, 0.01]], simulation.from_tables),
        ([10**6], [[1, 3]], simulation.by_binomials),
        ([3], [np.repeat([1, 4], 150)], simulation.by_observations),
    ],
)
def test_every_route_draws_from_the_exact_law(design, sizes, weights, route):
    table, draws = design(sizes, weights), 100_000
    assert {
        simulation.ROUTES[best] for best in simulation.route_costs(table, 10_000).argmin(axis=0)
    } == {route}
    disparities = [Power(2), Power(1)]
    for disparity, totals in zip(
        disparities, simulate(table, disparities, draws, (1,)).totals, strict=True
    ):
        law = FixedShares(table).exact_law(disparity, exact.MOST)
        for value in np.quantile(totals, [0.1, 0.5, 0.9, 0.99, 0.999], method="lower"):
            tail = law.tail(value)
            error = math.sqrt(tail * (1 - tail) / draws)
            assert np.mean(totals >= tie_mark(value)) == pytest.approx(tail, abs=4 * error + 1e-9)


def test_the_sampler_matches_numpy_under_an_alternative(design):
    table, truth = design([30] * 4, [[1, 2, 3, 4]] * 4), np.array([0.0, 0.25, 0.3, 0.45])
    ours = simulate(table, [Power(2)], 20_000, (2,), truth=np.tile(truth, 4)).totals[0]
    counts, expected = (
        np.random.default_rng(3).multinomial(30, truth, (20_000, 4)),
        table.expected[:4],
    )
    theirs = ((counts - expected) ** 2 / expected).sum(axis=(1, 2))
    assert stats.ks_2samp(ours.round(8), theirs.round(8)).pvalue > 0.001


@pytest.mark.parametrize(
    ("size", "weights"),
    [(40, [1, 2, 3, 4]), (5, np.ones(200)), (5000, [1, 3]), (300, [0.002, 1, 1])],
)
@pytest.mark.parametrize("disparity", [Power(2), Power(1), Power(0.5), Bounded()])
def test_the_chernoff_bound_is_above_the_tail_and_near_it(design, size, weights, disparity):
    atoms = exact.Enumerator(disparity, exact.MOST).multinomial_law(design([size], [weights]))
    tails = atoms.tails(atoms.values)
    places = np.unique(
        np.minimum(np.searchsorted(-tails, -np.logspace(-1, -14, 14)), len(tails) - 1)
    )
    marks = tie_mark(atoms.values[places])
    ratios = tail_bounds(
        design([size] * len(marks), [weights] * len(marks)), disparity, marks
    ) / atoms.tails(marks)
    assert ratios.min() >= 1
    assert np.median(ratios) < 300


def test_a_class_too_wide_to_bound_leaves_the_others_theirs(design):
    table = design([50, 50], [np.ones(100_000), [1, 1]])
    wide, narrow = tail_bounds(table, Power(2), np.array([1e6, 49.0]))
    assert wide == 1
    assert 2 * 0.5**50 <= narrow < 1e-10


@pytest.mark.parametrize(
    ("classes", "size", "weights", "power", "trusted"),
    [
        (3, 639, [1, 2, 1], 2, True),
        (200, 30, np.linspace(1, 3, 10), 1, True),
        (1, 30, [1, 1], 2, False),
        (100, 2, [1, 1], 2, False),
        (3, 2000, [1e-4, 1, 1], 2, False),
        (3, 20, [1, 2, 30], 3, False),
    ],
)
def test_the_fit_is_trusted_only_on_smooth_laws(design, classes, size, weights, power, trusted):
    table = design([size] * classes, [weights] * classes)
    assert laws.is_trusted(multinomial_cumulants(table, Power(power)), 0.05) == trusted

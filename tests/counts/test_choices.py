import numpy as np
import pytest
from statsmodels.stats.multitest import multipletests

from cbmframe.counts import eotest, exact
from cbmframe.counts.cases import name_case, suitability
from cbmframe.counts.classes import holm
from cbmframe.counts.disparities import NAMES, Bounded, Power
from cbmframe.counts.models import FixedShares


@pytest.mark.parametrize(
    ("classes", "categories", "size", "letter", "clear"),
    [
        (2, 10, 1000, "A", True),
        (2, 60, 20_000, "B", True),
        (3, 100, 100, "C", True),
        (50, 10, 30, "D", True),
        (300, 5, 4, "D", True),
        (3, 3, 6, "A", False),
    ],
)
def test_cases_are_named(design, classes, categories, size, letter, clear):
    case = name_case(design([size] * classes, [np.ones(categories)] * classes))
    assert (case.letter, case.clear) == (letter, clear)


def test_statistics_are_judged_by_the_table(design):
    def unsuited(size, weights):
        table = design([size], [weights])
        return set(NAMES) - set(suitability(table, table.expected.round(), 0.05).suited)

    infinite = {"neyman", "reverse-likelihood"}
    assert unsuited(500, [1, 2, 1]) == set()
    assert unsuited(8, [1, 2, 1]) == infinite
    assert unsuited(500, [1e-5, 1, 1]) == infinite | {"pearson", "cressie-read"}
    assert unsuited(20, np.ones(200)) == infinite | {"bounded", "gaussian"}


def test_holm_matches_statsmodels():
    pvalues = np.random.default_rng(0).random(40) ** 4
    assert holm(pvalues) == pytest.approx(multipletests(pvalues, method="holm")[1])


def test_local_alternatives_follow_the_report(design):
    table = design([1, 9, 100, 4], [[1, 3], [1, 1, 5], np.arange(1, 9), [1]])
    rng = np.random.default_rng(0)
    for _ in range(50):
        shares, distance = eotest.local_alternative(table, rng)
        assert table.total(shares) == pytest.approx(1)
        assert shares.min() >= 0
        moved = table.total(np.abs(shares - table.shares))
        assert distance == pytest.approx(np.average(moved, weights=table.sizes))
        # The lighter side moves by all of its share, over the root of the size.
        stretch = np.maximum.reduceat(np.abs(shares / table.shares - 1), table.starts[:-1])
        assert stretch == pytest.approx([1, 1 / 3, 1 / 10, 0])


@pytest.mark.slow
def test_eotest_reports_real_sizes_and_powers(design):
    table, candidates = design([12] * 3, [[1, 2, 4]] * 3), [Power(2), Power(0.5), Bounded()]
    found = eotest.select(FixedShares(table), candidates, 0.05, 200, 9999, (0,))
    rng = np.random.default_rng(1)
    alternatives = [eotest.local_alternative(table, rng)[0].reshape(3, 3) for _ in range(2000)]
    counts = rng.multinomial(12, alternatives, (20, 2000, 3)).reshape(-1, 9).astype(float)
    for place, disparity in enumerate(candidates):
        above = found.critical_value[place] * (1 + 1e-9)
        size = FixedShares(table).exact_law(disparity, exact.MOST).tail(above)
        power = np.mean(disparity.terms(counts, table.expected).sum(axis=1) > above)
        assert size < 0.053
        assert found.size[place] == pytest.approx(size, abs=0.003)
        assert found.power[place] == pytest.approx(power, abs=0.012)
    assert found.chosen == found.gain.argmax()


def test_eotest_scores_equivalent_statistics_alike(design):
    # With pairs of fair tosses, every statistic is a function of the number of doubles.
    found = eotest.select(
        FixedShares(design([2] * 30, [[1, 1]] * 30)),
        [Power(2), Power(1), Bounded()],
        0.05,
        20,
        999,
        (0,),
    )
    assert np.ptp(found.gain) == np.ptp(found.size) == 0
    assert found.chosen == 0
    assert found.close.all()


def test_a_rare_share_does_not_leave_the_choice_to_luck(design):
    table, candidates = design([200], [[1e-7, 1, 1]]), [Power(2), Power(1)]
    gains = [
        eotest.select(FixedShares(table), candidates, 0.05, 100, 1999, (seed,)).gain
        for seed in range(3)
    ]
    assert np.ptp(gains) < 0.3 * np.mean(gains)

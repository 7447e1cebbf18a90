import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import cbmframe as cbm
from cbmframe.means.effects import HalfNormal, MinimumEffect, SteinHalfNormal, SteinMinimumEffect

PRIORS = [(1 / 3, 1 / 3, 1 / 3), (0.1, 0.6, 0.3), (0.5, 0.45, 0.05)]


def decide(t, n=30, df=None, **options):
    return cbm.DirectionalTest(multiplicity="none", **options).fit_estimates(t, 1, n=n, df=df)


def laws(n, min_effect):
    if min_effect is not None:
        return [stats.norm(-min_effect), stats.norm(), stats.norm(min_effect)]
    scale = np.sqrt(1 + n)
    return [stats.skewnorm(-(n**0.5), 0, scale), stats.norm(), stats.skewnorm(n**0.5, 0, scale)]


@pytest.mark.parametrize("priors", PRIORS)
@pytest.mark.parametrize("n", [2, 30, 4000])
def test_joint_regions_meet_the_restrictions_with_equality(priors, n):
    table = decide(0.0, n, priors=priors, alpha=0.04, beta=0.1).multipliers()
    below, low, high, above = table.threshold
    (p_lower, p_equal, p_higher), (lower, equal, higher) = priors, laws(n, None)
    claim = 0.04 * min(priors) / 2
    assert p_equal * equal.cdf(below) + p_higher * higher.cdf(below) == pytest.approx(claim)
    assert p_equal * equal.sf(above) + p_lower * lower.sf(above) == pytest.approx(claim)
    inside = [
        p * (law.cdf(high) - law.cdf(low)) for p, law in ((p_lower, lower), (p_higher, higher))
    ]
    assert sum(inside) == pytest.approx(0.1 * min(p_lower, p_higher))
    for t, multiplier in zip((low, high), table.multiplier[1:3], strict=True):
        odds = p_equal * equal.pdf(t) / (p_lower * lower.pdf(t) + p_higher * higher.pdf(t))
        assert multiplier == pytest.approx(odds)
    assert table.multiplier[1] == pytest.approx(table.multiplier[2])


@pytest.mark.parametrize("priors", PRIORS)
@pytest.mark.parametrize("min_effect", [None, 3.0])
def test_pairwise_regions_meet_the_restrictions_with_equality(priors, min_effect):
    table = decide(0.0, rule="pairwise", priors=priors, min_effect=min_effect).multipliers()
    names, law = ["lower", "equal", "higher"], laws(30, min_effect)
    assert len(table) == 6
    for row in table.itertuples():
        i, j = map(names.index, row.region.split("/"))
        error = law[j].sf(row.threshold) if i > j else law[j].cdf(row.threshold)
        assert error == pytest.approx(0.05 / (2 if i == 1 else 4))
        odds = priors[i] * law[i].pdf(row.threshold) / (priors[j] * law[j].pdf(row.threshold))
        assert row.multiplier == pytest.approx(odds)


OPTIONS = st.fixed_dictionaries(
    {
        "rule": st.sampled_from(["joint", "pairwise"]),
        "priors": st.sampled_from(PRIORS),
        "min_effect": st.sampled_from([None, None, 1.0, 3.5, 9.0]),
        "n": st.sampled_from([3, 20, 900, 10**6]),
        "df": st.sampled_from([None, 2.0, 19.0]),
        "as_published": st.booleans(),
    }
)


@given(OPTIONS)
def test_levels_reach_their_limits_at_the_thresholds(options):
    options = options | {"as_published": True}
    table = decide(0.0, **options).multipliers()
    own = table.region.isin(["lower", "equal", "higher", "lower/equal", "higher/equal"])
    table = table[own & np.isfinite(table.threshold)]
    assert len(table)
    for row in table.itertuples():
        level = decide(row.threshold, **options).to_pandas()["level_" + row.region.split("/")[0]]
        assert level[0] == pytest.approx(0.05, rel=1e-6)


@given(OPTIONS)
def test_error_rates_match_a_fine_grid_of_decisions_and_keep_the_bounds(options):
    options = options | {"df": None}
    rates = decide(0.0, **options).error_rates().set_index("truth")
    claims = rates.lower.drop("lower").sum() + rates.higher.drop("higher").sum()
    assert claims <= 0.05 + 1e-9
    assert rates.equal.drop("equal").sum() <= 0.05 + 1e-9
    grid = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    counted = decide(grid, **options).to_pandas().decision.value_counts(normalize=True)
    for decision in ("lower", "equal", "higher", "undecided"):
        assert rates.loc["equal", decision] == pytest.approx(counted.get(decision, 0), abs=1.5e-3)


@given(OPTIONS, st.floats(-1e200, 1e200))
def test_negating_the_statistic_and_the_priors_mirrors_everything(options, t):
    one = decide(t, **options).to_pandas().iloc[0]
    other = decide(-t, **options | {"priors": options["priors"][::-1]}).to_pandas().iloc[0]
    swap = {"lower": "higher", "higher": "lower"}
    assert other.decision == swap.get(one.decision, one.decision)
    assert other.level_lower == pytest.approx(one.level_higher, rel=1e-9)
    assert other.post_lower == pytest.approx(one.post_higher, rel=1e-9)
    assert one.post_lower + one.post_equal + one.post_higher == pytest.approx(1)


def test_two_levels_that_underflow_are_still_told_apart():
    table = decide([99.0, 101.0, -101.0], min_effect=200).to_pandas()
    assert (table.level_equal == 0).all()
    assert table.decision.tolist() == ["equal", "higher", "lower"]


def test_procedure_a_gives_up_where_regions_overlap():
    ours, published = (decide(3.0, min_effect=9, as_published=flag) for flag in (False, True))
    assert (ours.verdict, published.verdict) == ("equal", "undecided")
    assert all("overlap" in " ".join(result.notes) for result in (ours, published))


@pytest.mark.parametrize(
    ("n", "options", "expected"),
    [
        (7.99, {}, "undecided"),
        (8 - 1e-12, {}, "equal"),
        (7.99, {"as_published": True}, "equal"),
        (31, {"omega0": 4}, "undecided"),
    ],
)
def test_equal_is_withheld_while_it_could_only_be_luck(n, options, expected):
    row = decide(0.0, n, **options).to_pandas().iloc[0]
    assert (row.decision, row.leaning) == (expected, "equal")
    assert row.level_equal == (1 if expected == "undecided" else 0)


def test_an_empty_region_has_no_threshold():
    table = decide(0.0, min_effect=1).multipliers().set_index("region")
    assert table.threshold["equal"].isna().all()
    assert table.threshold["higher"] > 1.96


def test_divergences():
    infinite = np.full(2, np.inf)
    half_normal = HalfNormal(np.sqrt([1.0, 5.0]), infinite, infinite).divergence(2)
    expected = [
        stats.norm.expect(
            lambda t, n=n: stats.norm.logpdf(t) - laws(n, None)[2].logpdf(t), lb=-9, ub=9
        )
        for n in (1, 5)
    ]
    np.testing.assert_allclose(half_normal, expected, rtol=1e-7)
    np.testing.assert_allclose(half_normal, [0.2525, 0.7362], atol=5e-5)
    shifted = MinimumEffect(np.array([3.0, 2.0]), np.array([np.inf, 1.0])).divergence(2)
    np.testing.assert_allclose(shifted, [4.5, np.log(2)], rtol=1e-4)  # Cauchy: log(1 + d²/4)


@pytest.mark.parametrize("kind", [SteinHalfNormal, SteinMinimumEffect])
@pytest.mark.parametrize(("least", "greatest"), [(0.6, 2.2), (0.26, 254.0)])
def test_stein_averages_the_known_variance_model_over_the_variance(kind, least, greatest):
    model, t = kind(np.array([2.0]), np.array([least]), np.array([greatest])), 1.7

    def average(function, hypothesis):
        def at(variance):
            sd, sign = np.sqrt(variance), hypothesis - 1
            law = stats.norm(2.0 * sign, sd)
            if kind is SteinHalfNormal and sign:
                law = stats.skewnorm(2.0 * sign, 0, sd * np.sqrt(5))
            return getattr(law, function)(t)

        return integrate.quad(at, least, greatest)[0] / (greatest - least)

    tails = np.exp(model.tails(np.array([t])))[:3, 0]
    np.testing.assert_allclose(tails, [average("sf", 1), average("sf", 0), average("cdf", 2)], 1e-7)
    expected = [average("pdf", h) / average("pdf", 1) for h in (0, 2)]
    np.testing.assert_allclose(np.exp(model.log_ratios(np.array([t])))[:, 0], expected, 1e-7)

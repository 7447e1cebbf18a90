"""Ratings move in steps, so a tie is no proof of "equal"."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import cbmframe as cbm

STARS = np.array([1, 2, 2, 2, 3, 3, 3, 4, 5, 5.0])


def groups(*columns):
    sizes = list(map(len, columns))
    return pd.DataFrame(
        {
            "y": np.concatenate(columns),
            "g": np.repeat(list("abcdefgh")[: len(sizes)], sizes),
            "id": np.concatenate([np.arange(size) for size in sizes]),
        }
    )


def row(data, formula="y ~ g", **options):
    return cbm.DirectionalTest(formula, **options).fit(data).to_pandas().iloc[0]


def rounded(rng, means, n, sd=0.7):
    """Whole numbers with exactly these means, a row for each."""
    values = rng.normal(means[:, None], sd, (len(means), n))
    return np.floor(values + rng.random(values.shape))


@pytest.mark.parametrize(("step", "origin"), [(1, 0), (0.5, 0), (0.1, 1000), (25, -75), (1 / 3, 0)])
@pytest.mark.parametrize("design", ["groups", "pairs", "one"])
def test_a_tie_has_the_level_of_its_chance_under_a_real_effect(design, step, origin):
    first = np.tile(STARS, 2)
    second = np.roll(first, 3)
    data = groups(origin + step * first, origin + step * second)
    if design == "one":
        found, se = row(data[:20], "y ~ 1", null=origin + 3 * step), stats.sem(first)
    elif design == "pairs":
        found, se = row(data, paired="id"), stats.sem(second - first)
    else:
        found, se = row(data), np.hypot(stats.sem(first), stats.sem(second))
    # Over the half-normal effects of both signs, the estimate's variance is (1 + n) se².
    tie = 2 * stats.norm.cdf(0.5 / 20, scale=se * np.sqrt(21)) - 1
    assert found.level_equal == pytest.approx(2 * tie, rel=0.02)


@pytest.mark.parametrize("sizes", [(8, 8), (30, 30), (20, 21), (3, 100), (10,), (45,)])
def test_false_equals_of_ratings_are_within_beta(sizes):
    rng, trials = np.random.default_rng(1), 6000
    effects = np.abs(rng.normal(size=trials)) * np.sqrt((0.7**2 + 1 / 6) * len(sizes))
    columns = [rounded(rng, 3 + effects * (i == 0), n) for i, n in enumerate(sizes)]
    data = {
        "y": np.hstack(columns).ravel(),
        "g": np.tile(np.repeat(range(len(sizes)), sizes), trials),
        "trial": np.arange(trials).repeat(sum(sizes)),
    }
    formula, null = ("y ~ g | trial", 0) if len(sizes) == 2 else ("y ~ 1 | trial", 3)
    found = cbm.DirectionalTest(formula, null=null, multiplicity="none").fit(data).to_pandas()
    rate = 2 * (found.decision == "equal").mean()  # beta covers both directions
    assert found.level_equal.min() > 0
    assert (0.015 if min(sizes) >= 20 else 0.0) <= rate <= 0.05


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ g", {"distribution": "normal"}),
        ("y ~ g", {"distribution": "skewed"}),
        ("y ~ g", {"variance": "pooled"}),
        ("y ~ g", {"scale": "ratio"}),
        ("y ~ g", {"scale": "standardized"}),
        ("y ~ g", {"multiplicity": "stepdown"}),
        ("y ~ g", {"multiplicity": "fdr"}),
        ("y ~ g", {"alternative": "higher"}),
        ("y ~ g", {"paired": "id"}),
        ("y ~ g", {"cluster": "id"}),
        ("y ~ g + C(id)", {}),
    ],
)
def test_no_option_gives_a_tie_a_level_of_zero(formula, options):
    data = groups(STARS, np.roll(STARS, 3), np.roll(STARS, 5))
    assert cbm.Anova(formula, **options).fit(data).to_pandas().level_equal.min() > 0.01


def test_a_tie_of_rounded_measurements_has_a_small_level_that_is_not_zero():
    scores = np.random.default_rng(0).integers(0, 101, 30).astype(float)
    found = row(groups(scores, scores[::-1]))
    tie = 2 * stats.norm.cdf(0.5 / 30, scale=found.se * np.sqrt(31)) - 1
    assert found.decision == "equal"
    assert found.level_equal == pytest.approx(2 * tie, rel=0.02)


@pytest.mark.parametrize("digits", [1, 12])
def test_measurements_keep_the_level_of_their_summary(digits):
    rng = np.random.default_rng(2)
    first, second = rng.normal(0, 1, (2, 200))
    data = groups(first.round(digits), (second - second.mean() + first.mean() + 0.01).round(digits))
    summary = data.groupby("g").y.agg(n="count", mean="mean", sd="std").reset_index()
    theirs = cbm.DirectionalTest("y ~ g").fit_summary(summary).to_pandas()
    assert row(data).decision == "equal"
    assert row(data).level_equal == pytest.approx(theirs.level_equal[0], rel=1e-9)


def test_engines_and_counted_rows_see_the_same_steps():
    duckdb = pytest.importorskip("duckdb")
    data = groups(np.tile(STARS, 5), np.tile(STARS, 5))
    level = pytest.approx(row(data).level_equal, rel=1e-9)
    assert row(pl.DataFrame(data.to_dict("list")).lazy()).level_equal == level
    assert row(duckdb.from_df(data.astype({"g": object}))).level_equal == level
    assert (
        row(data.groupby(["g", "y"]).size().reset_index(name="k"), counts="k").level_equal == level
    )


@pytest.mark.parametrize("multiplicity", ["equal", "stepdown", "fdr"])
def test_never_equal_beside_an_interval_wider_than_the_data(multiplicity):
    many = np.random.default_rng(0).uniform(1, 5, 100)
    data = groups(many, many.mean() + np.array([-0.01, 0.01]), many[::-1])
    test = cbm.Anova("y ~ g", multiplicity=multiplicity, variance="conservative")
    result = test.fit(data)
    ends = result.confint()
    wide = ends.upper - ends.lower > np.ptp(data.y)
    assert list(wide) == [True, False, True]
    assert list(result.to_pandas().decision) == ["undecided", "equal", "undecided"]


def test_the_summary_says_why_a_tie_is_undecided():
    result = cbm.DirectionalTest("y ~ g").fit(groups(*[[2, 3, 3, 3, 3, 3, 3, 4.0]] * 2))
    assert result.verdict == "undecided"
    assert "coarse" in str(result)

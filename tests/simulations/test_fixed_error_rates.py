"""The bounds of fixed-sample tests, from seeded raw rows.

Many studies are fitted at once as `| run`, each comparison taking the share that it has in a study
of its own. Run with `-s -m ""` to print the rates that the manual quotes.
"""

import numpy as np
import pytest
from scipy import stats

import cbmframe as cbm

RUNS = 20_000
RISING, FLAT, FALLING = (1, 2, 2, 3), (2, 2, 2, 2), (3, 2, 2, 1)
TABLE_1 = [
    *[
        (sizes, sds)
        for sizes in [(12,) * 4, (6,) * 4, (6, 3, 3, 6), (3,) * 4]
        for sds in (RISING, FLAT)
    ],
    *[(sizes, sds) for sizes in [(6, 8, 10, 12), (2, 3, 2, 3)] for sds in (RISING, FLAT, FALLING)],
]
UNBALANCED = [
    ((2, 12, 2, 12), (5, 1, 5, 1)),
    ((2, 40, 2, 40), (1, 5, 1, 5)),
    ((3, 30, 5, 9), (4, 1, 1, 3)),
    ((5, 6, 20, 4), (3, 1, 1, 2)),
]
QUICK = [((6, 3, 3, 6), RISING), ((5, 6, 20, 4), (3, 1, 1, 2))]


def slack(rate, runs=RUNS):
    """Three and a half standard errors, since the tests make several hundred comparisons."""
    return 3.5 * np.sqrt(rate / runs)


def draw(sizes, sds, steps, seed, runs=RUNS):
    means = np.cumsum(np.pad(np.broadcast_to(steps, (runs, len(sizes) - 1)), ((0, 0), (1, 0))), 1)
    noise = np.random.default_rng(seed).normal(0, np.repeat(sds, sizes), (runs, sum(sizes)))
    group = np.repeat(np.arange(len(sizes)), sizes)
    return {
        "y": (means[:, group] + noise).ravel(),
        "g": np.tile(group, runs),
        "run": np.arange(runs).repeat(sum(sizes)),
    }


def decide(data, **options):
    steps = data["g"].max()
    shares = {"alpha": 0.05 / steps, "beta": 0.05 / steps, "multiplicity": "none"}
    table = cbm.Anova("y ~ g | run", **shares, **options).fit(data).to_polars()
    return table["decision"].to_numpy().reshape(-1, steps)


def familywise(decisions):
    return ((decisions == "lower") | (decisions == "higher")).any(axis=1).mean()


def false_equal(sizes, sds, sizes_of_effects, **options):
    """The total FAR: the expected misses under H-, plus those under H+."""
    return sum(
        (decide(draw(sizes, sds, sign * sizes_of_effects, seed), **options) == "equal").sum() / RUNS
        for seed, sign in enumerate((-1, 1), 1)
    )


def half_normal(sds):
    scale = np.hypot(sds[1:], sds[:-1])
    return np.abs(np.random.default_rng(3).normal(0, scale, (RUNS, len(scale))))


def test_fitting_many_studies_at_once_equals_fitting_each():
    data = draw((3, 30, 6, 9), (4, 1, 1, 3), 2.0, 0, runs=40)
    for options in ({}, {"min_effect": 5}):
        together = decide(data, **options)
        for run, expected in enumerate(together):
            rows = {name: column[data["run"] == run] for name, column in data.items()}
            alone = cbm.Anova("y ~ g", **options).fit(rows).to_pandas().decision
            assert alone.tolist() == expected.tolist()


@pytest.mark.parametrize(
    ("sizes", "sds"),
    [
        pytest.param(*design, marks=[] if design in QUICK else pytest.mark.slow)
        for design in TABLE_1 + UNBALANCED
    ],
)
@pytest.mark.parametrize("known", [False, True])
def test_both_bounds(sizes, sds, known):
    options = {"sigma": dict(enumerate(sds))} if known else {}
    # Far enough out that "equal" is within reach, so that its bound is put to work.
    delta = 9 * np.sqrt(np.square(sds) / sizes).max()
    null = draw(sizes, sds, 0.0, 0)
    rates = {
        "claims": familywise(decide(null, **options)),
        "claims, min_effect": familywise(decide(null, min_effect=delta / 4, **options)),
        "equal": false_equal(sizes, sds, half_normal(sds), **options),
        "equal, min_effect": false_equal(sizes, sds, delta / 2, min_effect=delta / 2, **options),
    }
    print(sizes, sds, "known" if known else "estimated", {k: f"{v:.4f}" for k, v in rates.items()})
    assert max(rates.values()) <= 0.05 + slack(0.05), rates
    if known or min(sizes) >= 6:  # smaller groups get conservative degrees of freedom
        assert rates["claims"] >= 0.02, rates  # steps that share a noisy group err together


@pytest.mark.parametrize(
    "options",
    [
        {"rule": "pairwise"},
        {"as_published": True},
        {"variance": "pooled"},
        {"variance": "conservative"},
        {"priors": (0.2, 0.5, 0.3)},
        {"priors": (0.2, 0.5, 0.3), "rule": "pairwise"},
    ],
)
@pytest.mark.slow
def test_both_bounds_under_other_options(options):
    sizes = (10, 14, 12)
    sds = (2, 2, 2)
    assert 0.01 < familywise(decide(draw(sizes, sds, 0.0, 0), **options)) <= 0.05 + slack(0.05)
    assert false_equal(sizes, sds, half_normal(sds), **options) <= 0.05 + slack(0.05)
    assert 0.02 < false_equal(sizes, sds, 3.2, min_effect=3.2, **options) <= 0.05 + slack(0.05)


def test_the_defaults_use_most_of_both_bounds():
    sizes = (40,) * 4
    rates = (
        familywise(decide(draw(sizes, RISING, 0.0, 0))),
        false_equal(sizes, RISING, half_normal(RISING)),
        false_equal(sizes, FLAT, 1.8, min_effect=1.8),
    )
    print("40 in a group:", rates)
    assert all(0.7 * 0.05 <= rate <= 0.05 + slack(0.05) for rate in rates), rates


def test_conservative_df_do_not_loosen_the_bound_on_equal():
    # The small group adds almost no noise, so the statistic is nearly normal, yet gets 1 df.
    # Student's law on 1 df has a fifth less mass near zero, which would put the FAR near 0.062.
    sizes, sds = (2, 60), (0.01, 1)
    rate = false_equal(sizes, sds, half_normal(sds))
    assert rate == pytest.approx(0.05, abs=slack(0.05))


@pytest.mark.parametrize(
    ("sizes", "sds", "comparisons", "rate"),
    [
        ((6, 200), (0.4, 1), 1, 0.054),
        ((2, 2), (40, 1), 3, 0.069),
        ((6, 200), (0.4, 1), 3, 0.064),
        ((2, 2), (40, 1), 10, 0.103),
        ((3, 3), (10, 1), 10, 0.092),
        ((6, 200), (0.4, 1), 10, 0.088),
        ((15, 200), (0.5, 1), 10, 0.054),
    ],
)
@pytest.mark.slow
def test_calibration_mends_the_worst_of_satterthwaite(sizes, sds, comparisons, rate):
    """The expected errors in the worst designs found, integrated over the variances."""
    se = np.sqrt((np.square(sds) / sizes).sum())

    def errors(effect, **options):
        test = cbm.DirectionalTest("y ~ g", **options)
        table = test.operating_characteristics(effect, n=sizes, sd=sds, comparisons=comparisons)
        return comparisons * (2 * table.equal[0] if effect else table.lower[0] + table.higher[0])

    assert errors(0, variance="welch") == pytest.approx(rate, abs=0.002)
    assert errors(0, variance="conservative") < errors(0) <= 0.0525
    assert max(errors(d * se, min_effect=d * se) for d in (4, 10, 300)) <= 0.0525


def test_each_tiny_group_against_the_rest():
    k, data = 10, draw((3,) * 10, (1,) * 10, 0.0, 0, runs=5000)
    contrasts = {str(j): {i: k - 1 if i == j else -1 for i in range(k)} for j in range(k)}

    def false_claims(variance):
        options = {"alpha": 0.05 / k, "multiplicity": "none", "variance": variance}
        table = cbm.Anova("y ~ g | run", contrasts=contrasts, **options).fit(data).to_polars()
        return familywise(table["decision"].to_numpy().reshape(-1, k))

    assert false_claims("auto") <= 0.05
    assert false_claims("welch") == pytest.approx(0.165, abs=0.02)


def test_tiny_wrong_signs_count_against_alpha():
    decisions = decide(draw((12,) * 4, FLAT, 1e-6, 0))
    assert 0.015 < (decisions == "lower").any(axis=1).mean() <= 0.025 + slack(0.025)


@pytest.mark.slow
def test_a_family_of_twenty_thousand_genes():
    families, failures = 60, {"auto": 0, "welch": 0}
    for seed in range(families):
        data = draw((6, 20), (2, 1), 0.0, seed)
        for variance in failures if seed < 10 else ["auto"]:
            result = cbm.DirectionalTest("y ~ g | run", variance=variance).fit(data)
            failures[variance] += bool(result.any("lower") or result.any("higher"))
    print("20,000 genes:", failures["auto"] / families, "Satterthwaite:", failures["welch"] / 10)
    assert failures["auto"] <= stats.binom.ppf(0.99, families, 0.05)
    assert failures["welch"] >= 6  # so the design is one that tests the choice of df
    found = cbm.DirectionalTest("y ~ g | run").fit(draw((6, 20), (2, 1), 40.0, 0)).to_pandas()
    assert (found.decision == "higher").mean() > 0.9


@pytest.mark.slow
def test_the_trend_is_at_least_as_strong_as_hayters_test():
    runs = 2000
    data = draw((6, 8, 10, 12), FLAT, 1.0, 0, runs)
    # alpha covers both directions, so 0.1 is Hayter's one-sided 5%.
    result = cbm.Anova("y ~ g | run", contrasts="trend", alpha=0.1, multiplicity="none").fit(data)
    tests = result.classical(n_resamples=399)
    hayter = (tests.pvalue[tests.test == "Hayter"] <= 0.05).mean()
    assert hayter == pytest.approx(0.77, abs=0.04)
    assert (result.verdicts().verdict == "rising trend").mean() > hayter + 0.03

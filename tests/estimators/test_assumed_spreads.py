"""A pooled or a given variance carries no promise where the rows belie it."""

import numpy as np
import pytest

import cbmframe as cbm

POOLED, KNOWN = {"variance": "pooled"}, {"sigma": 1}


def promised(formula, options, sizes, sds, studies=200):
    rng, group = np.random.default_rng(1), np.arange(len(sizes)).repeat(sizes)
    test = cbm.Anova(formula, **options)
    tables = (
        {"g": group, "x": rng.normal(size=len(group)), "y": rng.normal(0, np.take(sds, group))}
        for _ in range(studies)
    )
    return np.mean([test.fit(table).guaranteed for table in tables])


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ g + x"])
@pytest.mark.parametrize("options", [POOLED, KNOWN])
def test_a_small_noisy_group_withdraws_the_promise(formula, options):
    assert promised(formula, options, [80, 20], [1, 3], 20) == 0


@pytest.mark.parametrize("options", [POOLED, KNOWN])
def test_the_assumed_spreads_keep_it(options):
    assert promised("y ~ g", options, [8, 30, 12, 5], [1] * 4) >= 0.97


@pytest.mark.parametrize(
    ("options", "sizes", "sds"),
    [(POOLED, [40, 40], [1, 3]), (POOLED, [80, 20], [3, 1]), (KNOWN, [40, 40], [0.3, 0.3])],
)
def test_so_do_spreads_that_do_no_harm(options, sizes, sds):
    assert promised("y ~ g", options, sizes, sds, 20) >= 0.9


@pytest.mark.parametrize("options", [POOLED, KNOWN])
def test_many_small_analyses_show_it_together(options):
    group = np.tile([0, 0, 0, 0, 0, 0, 1, 1], 500)
    y = np.random.default_rng(1).normal(0, 1 + 0.6 * group)
    table = {"g": group, "gene": np.arange(500).repeat(8), "y": y}
    result = cbm.DirectionalTest("y ~ g | gene", **options).fit(table)
    assert not result.guaranteed
    assert "No error bound is promised" in str(result)


@pytest.mark.parametrize(
    ("formula", "variance"), [("y ~ g | gene", "pooled"), (". ~ g", "moderated")]
)
@pytest.mark.parametrize(("sd", "least", "most"), [(1, 0.97, 1), (2.5, 0, 0.25)])
def test_so_do_a_few_unrelated_ones(formula, variance, sd, least, most):
    """Each analysis's own test leaves the promise in 38%, where 46% make a false claim."""
    rng, group = np.random.default_rng(1), np.repeat([0, 1], [12, 4])
    test, kept = cbm.DirectionalTest(formula, variance=variance), []
    for y in rng.normal(0, 1 + (sd - 1) * group, (150, 9, 16)):
        table = {"g": group} | {f"y{gene}": row for gene, row in enumerate(y)}
        if "|" in formula:
            table = {"g": np.tile(group, 9), "gene": np.arange(9).repeat(16), "y": y.ravel()}
        kept.append(test.fit(table).guaranteed)
    assert least <= np.mean(kept) <= most


@pytest.mark.parametrize("options", [POOLED, KNOWN])
def test_a_few_outcomes_that_move_together_are_no_more_evidence_than_one(options):
    rng, test = np.random.default_rng(1), cbm.DirectionalTest(". ~ g", **options)
    group = {"g": np.repeat([0, 1], [12, 4])}
    tables = (
        group | {name: y + rng.normal(0, 0.1, 16) for name in "abcde"}
        for y in rng.normal(size=(100, 16))
    )
    said = [" ".join(test.fit(table).notes) for table in tables]
    assert sum("sigma says" in each or "spread differs" in each for each in said) <= 3


def test_one_known_spread_among_many_analyses_is_not_a_pattern():
    table = {"g": [0, 0, 0, 0, 1] * 12 + [1], "k": [*np.arange(12).repeat(5), 0]}
    table["y"] = [-0.6, 0.6, 0.3, -0.3, 1] * 12 + [-1]
    assert cbm.DirectionalTest("y ~ g | k", **POOLED).fit(table).guaranteed


@pytest.mark.parametrize("paired", [None, "id"])
@pytest.mark.parametrize("sd", [0.7, 3])
def test_a_monitor_checks_its_sigma(paired, sd):
    rng, rows = np.random.default_rng(1), np.arange(120)
    table = {"g": rows % 2, "id": rows // 2, "y": rng.normal(0, sd, 120)}
    monitor = cbm.DirectionalTest("y ~ g", sigma=1, paired=paired).sequential(min_n=40)
    assert monitor.update(table).guaranteed == (sd < 1)


def _family(studies, outcomes, sds, correlation=0.0):
    rng, group = np.random.default_rng(2), np.repeat([0, 1], [12, 4])
    for _ in range(studies):
        y = rng.normal(size=(outcomes + 1, 16)) * np.take(sds, group)
        y = correlation**0.5 * y[0] + (1 - correlation) ** 0.5 * y[1:]
        yield {"g": group, **{f"y{at}": each for at, each in enumerate(y)}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variance", "outcomes", "noisy"),
    [("pooled", 1, 2.5), ("moderated", 9, 2.5), ("moderated", 9, 1.5), ("moderated", 100, 1.5)],
)
def test_a_tiny_noisy_group_breaks_one_variance_but_not_the_default(variance, outcomes, noisy):
    """With -s, this prints the figures of docs/error-rates.md."""
    tests = cbm.DirectionalTest(". ~ g", variance=variance), cbm.DirectionalTest(". ~ g")
    found = []
    for table in _family(3000, outcomes, [1, noisy]):
        shared, default = (test.fit(table) for test in tests)
        claims = [x.to_pandas().decision.isin(["lower", "higher"]).any() for x in (shared, default)]
        found.append([claims[0], claims[0] and shared.guaranteed, claims[1]])
    any_claim, promised_claim, by_default = np.mean(found, axis=0)
    print(variance, outcomes, noisy, 100 * np.mean(found, axis=0))
    assert by_default < 0.058 < any_claim
    assert promised_claim < any_claim


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "most"), [(0, 0.04), (0.8, 0.28)])
@pytest.mark.parametrize("options", [POOLED, KNOWN, {}])
def test_how_often_sound_families_lose_the_promise(options, correlation, most):
    test, tables = cbm.DirectionalTest(". ~ g", **options), _family(2000, 10, [1, 1], correlation)
    lost = np.mean([not test.fit(table).guaranteed for table in tables])
    print(options, correlation, 100 * lost)
    assert lost < most

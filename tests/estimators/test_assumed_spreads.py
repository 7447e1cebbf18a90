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


@pytest.mark.parametrize("paired", [None, "id"])
@pytest.mark.parametrize("sd", [0.7, 3])
def test_a_monitor_checks_its_sigma(paired, sd):
    rng, rows = np.random.default_rng(1), np.arange(120)
    table = {"g": rows % 2, "id": rows // 2, "y": rng.normal(0, sd, 120)}
    monitor = cbm.DirectionalTest("y ~ g", sigma=1, paired=paired).sequential(min_n=40)
    assert monitor.update(table).guaranteed == (sd < 1)

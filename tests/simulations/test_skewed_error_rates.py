"""The bounds of fixed tests on outcomes that are not normal, and what the guard costs.

With -s, the figures of docs/error-rates.md that examples/skewed_outcomes.py lacks are printed.
"""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import cbmframe as cbm

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).parents[2] / "examples" / "skewed_outcomes.py"
S = SimpleNamespace(**runpy.run_path(str(SCRIPT)))
Case, NORMAL = S.Case, S.NORMAL
CASES = {case.name: case for case in S.HELD + S.BROKEN + S.POWER}

# The studies to draw, and the least percentage of false claims that Student's t must show.
ONCE_BROKEN = [
    (Case("0/1 at 5%, 200 and 20", S.events(0.05), (200, 20)), 10_000, 30),
    (Case("One proportion, 1% of 300", S.events(0.01), (300,)), 10_000, 12),
    (CASES["Poisson counts at 0.1, 200 and 20"], 10_000, 12),
    (CASES["Ratings with 70% fives, 100 and 10"], 10_000, 11),
    (CASES["Lognormal, one mean of 30"], 10_000, 10),
    (CASES["Lognormal, 100 and 400, SDs 2 and 1"], 10_000, 7),
    (CASES["Revenue, one mean of 100"], 10_000, 14),
    (CASES["Revenue, 20 outcomes, 100 and 900"], 500, 45),
    (CASES["Lognormal, 100 outcomes, each one mean of 30"], 1000, 80),
    (
        Case(
            "Normal with a covariate, 80 and 20, SDs 1 and 3",
            (NORMAL, NORMAL.stretched(3)),
            (80, 20),
            covariate=True,
        ),
        5000,
        20,
    ),
]


@pytest.mark.parametrize(
    ("case", "studies", "before"), ONCE_BROKEN, ids=lambda x: getattr(x, "name", "")
)
def test_false_claims_that_were_once_far_over_the_bound(case, studies, before):
    old = {"distribution": "normal"} | ({"variance": "pooled"} if case.covariate else {})
    then, now = (
        S.error_rate(case, studies, S.CLAIMS, **options)[0]
        for options in (old, {"distribution": "auto"})
    )
    print(f"\n{case.name}: {then:.1f}% before, {now:.1f}% now", end="")
    assert then > before and now <= (5.5 if case.covariate else 6.5)


@pytest.mark.parametrize("case", [c for c in S.HELD if not c.is_slow], ids=lambda case: case.name)
def test_both_bounds_hold(case):
    assert S.error_rate(case, 4000, S.CLAIMS, distribution="auto")[0] < 6.8
    assert S.false_equals(case, 4000, distribution="auto")[0] < 6.5


@pytest.mark.parametrize("name", ["lognormal", "revenue", "overdispersed", "likert", "polarised"])
@pytest.mark.parametrize("sizes", [(30,), (200, 20)])
def test_equal_holds_on_average_over_half_normal_effects(name, sizes):
    outcome, runs = getattr(S, name.upper()), 4000
    case = Case(name, outcome, sizes)
    table = next(case.tables(runs))
    effects = stats.halfnorm.ppf((np.arange(runs) + 0.5) / runs) * outcome.sd * len(sizes) ** 0.5
    shift = effects[table["run"]] * (table["g"] == len(sizes) - 1)
    moved = (table.assign(y=table["y"] + sign * shift) for sign in (-1, 1))
    rate = sum((case.column(case.results(each), "decision") == "equal").mean() for each in moved)
    print(f'\n{name}, {sizes}: {rate:.1%} false "equal"', end="")
    assert 0.02 < rate < 0.06  # the correction for ties lowers it on ratings


@pytest.mark.parametrize(
    ("options", "most"),
    [({"alternative": "lower"}, 0.06), ({"alpha": 0.01}, 0.017), ({"alpha": 0.001}, 0.007)],
    ids=str,
)
def test_other_levels_for_one_lognormal_mean(options, most):
    case, rates = CASES["Lognormal, one mean of 30"], []
    for distribution in ("auto", "skewed"):
        fits = [
            case.fit(table, multiplicity="none", distribution=distribution, **options)
            for table in case.tables(50_000)
        ]
        rates.append(np.isin(case.column(fits, "decision"), S.CLAIMS).mean())
    print(f'\n{options}: {rates[0]:.2%}, and {rates[1]:.2%} with "skewed"', end="")
    alpha = options.get("alpha", 0.05)
    assert alpha / 5 < rates[0] < most and rates[1] < alpha


NORMAL_DESIGNS = [
    Case("one mean of 5", NORMAL, (5,)),
    Case("one mean of 15", NORMAL, (15,)),
    Case("one mean of 200", NORMAL, (200,)),
    Case("5 and 50", NORMAL, (5, 50)),
    Case("20 and 20, SDs 3 and 1", (NORMAL.stretched(3), NORMAL), (20, 20)),
    Case("all pairs of five groups", NORMAL, (6, 10, 10, 20, 40)),
    Case("15 pairs", NORMAL, (15, 15), paired=True),
    Case("a covariate", NORMAL, (60, 15), covariate=True),
    Case("clusters", NORMAL, (30, 10), cluster=4),
    Case("a ratio", NORMAL, (40, 10), scale="ratio"),
    Case("in SDs", NORMAL, (40, 10), scale="standardized"),
    Case("100 outcomes, one mean of 10", NORMAL, (10,), 100),
    Case("100 outcomes, 8 and 24", NORMAL, (8, 24), 100),
]


@pytest.mark.parametrize("case", NORMAL_DESIGNS, ids=lambda case: case.name)
def test_normal_data_keep_their_promise_and_their_power(case):
    studies = 500
    table = next(case.tables(studies))
    studies = min(studies, len(table) // len(case.study(table, 0)))
    gap = (stats.norm.isf(0.025 / case.outcomes / case.comparisons) + 0.85) * case.se
    null = case.truth - gap
    guarded = [case.fit(case.study(table, each), null=null) for each in range(studies)]
    plain = case.results(table, null=null, distribution="normal")
    before, after = (
        np.mean(case.column(each, "decision") == "higher") for each in (plain, guarded)
    )
    lost = np.mean([not each.guaranteed for each in guarded])
    print(f"\n{case.name}: power {before:.3f} to {after:.3f}; {lost:.1%} lose the promise", end="")
    assert before > 0.1 and before - after <= 0.02 and lost < 0.02


def test_a_group_that_missed_its_rare_values_seldom_errs_under_a_promise():
    rate, promised = S.error_rate(
        CASES["Revenue from 5% and 50% of rows, 30 and 30"], 1500, S.CLAIMS
    )
    assert rate < 28 and promised < 5


@pytest.mark.parametrize(("days", "most"), [(3, 0.125), (7, 0.075)])
def test_overdispersion_that_few_rows_of_totals_hide_does_limited_harm(days, most):
    rng, shape = np.random.default_rng(1), (4000, 2 * days)
    trials = rng.integers(50, 200, shape)
    events, groups = rng.binomial(trials, rng.beta(10, 90, shape)), np.arange(2 * days) % 2
    table = {"k": events.ravel(), "n": trials.ravel(), "g": np.resize(groups, events.size)}
    table["run"] = np.arange(len(events)).repeat(2 * days)
    every = cbm.DirectionalTest("k / n ~ g | run", distribution="binomial", multiplicity="none")
    erred = np.flatnonzero(every.fit(table).to_pandas()["decision"].isin(S.CLAIMS))
    test = cbm.DirectionalTest("k / n ~ g", distribution="binomial")
    promised = sum(
        test.fit({"k": events[i], "n": trials[i], "g": groups}).guaranteed for i in erred
    )
    print(f"\n{days} rows each: {len(erred) / 40:.1f}% ({promised / 40:.1f}%)", end="")
    assert len(erred) / 4000 < most

"""The order of the rows, and whether they come as totals, changes nothing."""

import numpy as np
import pandas as pd
import pytest

import cbmframe as cbm

DESIGNS = [
    ("y ~ g", {}),
    ("y ~ g", {"weights": "w"}),
    ("y ~ g", {"weights": "w", "scale": "standardized"}),
    ("y ~ g", {"weights": "w", "cluster": "c"}),
    ("y ~ g", {"counts": "k", "multiplicity": "stepdown"}),
    ("y ~ g", {"cluster": "c"}),
    ("y ~ g", {"paired": "id"}),
    ("y ~ g + x", {}),
    ("y ~ g * x", {}),
    ("y ~ g * C(b)", {"weights": "w"}),
    ("y / k ~ g", {}),
]


def numbers(result):
    table = result.to_pandas()
    return table.filter(regex="^(level_.*|se|df)$").to_numpy(float), list(table.decision)


def assert_same(one, other):
    (values, decisions), (theirs, their_decisions) = numbers(one), numbers(other)
    assert (decisions, one.guaranteed) == (their_decisions, other.guaranteed)
    np.testing.assert_allclose(values, theirs, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("distribution", ["auto", "skewed"])
@pytest.mark.parametrize(("formula", "options"), DESIGNS)
def test_shuffled_rows_give_one_answer(formula, options, distribution):
    rng, test = np.random.default_rng(0), cbm.Anova(formula, distribution=distribution, **options)
    for n, constant in ((6, 0.3), (12, 0.0), (18, 7.1)):
        y = [np.full(n, constant), rng.exponential(size=n), 0.1 * rng.integers(1, 6, n)]
        place = np.arange(3 * n)
        data = pd.DataFrame({"y": np.concatenate(y), "g": np.repeat(list("abc"), n)}).assign(
            w=rng.uniform(0.5, 2, 3 * n),
            x=rng.normal(size=3 * n),
            k=rng.integers(1, 4, 3 * n),
            c=place // 2,
            b=place % 3,
            id=place % n,
        )
        first = test.fit(data)
        for seed in range(2):
            assert_same(first, test.fit(data.sample(frac=1, random_state=seed)))


@pytest.mark.parametrize("options", [{}, {"min_effect": 0.1}, {"min_effect": "30%"}])
@pytest.mark.parametrize("events", [(12, 30, 21), (0, 0, 9)])
@pytest.mark.parametrize("law", ["binomial", "poisson"])
def test_totals_share_by_divergence_as_their_rows_do(law, events, options):
    sizes = 40, 200, 90
    totals = pd.DataFrame({"g": list("abc"), "e": events, "n": sizes})
    y = np.concatenate([np.arange(n) < e for e, n in zip(events, sizes, strict=True)])
    rows = pd.DataFrame({"g": totals.g.repeat(sizes), "y": y.astype(float)})
    counted = rows.groupby(["g", "y"]).size().reset_index(name="k")
    options = {"distribution": law, "multiplicity": "divergence", **options}
    theirs = cbm.Anova("y ~ g", **options).fit(rows)
    assert_same(cbm.Anova("e / n ~ g", **options).fit(totals), theirs)
    assert_same(cbm.Anova("y ~ g", counts="k", **options).fit(counted), theirs)
    equal = cbm.Anova("y ~ g", **options | {"multiplicity": "equal"}).fit(rows)
    assert not np.allclose(numbers(equal)[0], numbers(theirs)[0]) or 0 in events

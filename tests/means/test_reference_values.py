"""Agreement with values from direct numerical integration, which are good to 7 digits."""

import numpy as np
import pandas as pd
import pytest

import cbmframe as cbm

EVIDENCE = [f"{kind}_{h}" for kind in ("level", "post") for h in ("lower", "equal", "higher")]


def test_levels_and_posteriors(reference):
    for row in pd.read_csv(reference / "levels.csv").itertuples():
        test = cbm.DirectionalTest(
            rule=row.rule,
            omega0=row.omega0,
            min_effect=None if np.isnan(row.margin) else row.margin,
            priors=(row.prior_lower, row.prior_equal, row.prior_higher),
        )
        table = test.fit_estimates([row.statistic] * row.m, 1, n=row.n, df=row.df).to_pandas()
        expected = [getattr(row, name) for name in EVIDENCE]
        np.testing.assert_allclose(table[EVIDENCE].iloc[-1], expected, rtol=1e-7, err_msg=str(row))


def test_thresholds_and_multipliers(reference):
    for row in pd.read_csv(reference / "multipliers.csv").itertuples():
        test = cbm.DirectionalTest(rule=row.rule, omega0=row.omega0, alpha=row.alpha, beta=row.beta)
        table = test.fit_estimates([0] * row.m, 1, n=row.n, df=row.df).multipliers()
        found = table[table.region == row.region].iloc[-1]
        assert found.threshold == pytest.approx(row.threshold, rel=1e-7), row
        assert found.multiplier == pytest.approx(row.multiplier, rel=1e-7), row


def test_toothgrowth(reference, example_data):
    expected = pd.read_csv(reference / "toothgrowth.csv")
    result = cbm.Anova("len ~ dose").fit(example_data / "toothgrowth.csv")
    np.testing.assert_allclose(result.to_pandas()[expected.columns], expected, rtol=1e-7)
    assert result.verdict == "increasing"

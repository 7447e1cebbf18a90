import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

import cbmframe as cbm

SIZES, SDS = np.array([6, 8, 10, 12]), np.array([1.0, 2, 2, 3])


def sample(seed, means=(0, 0.5, 1, 1.5)):
    rng = np.random.default_rng(seed)
    return [rng.normal(*each) for each in zip(means, SDS, SIZES, strict=True)]


def frame(parts):
    return pd.DataFrame({"y": np.concatenate(parts), "g": np.repeat(range(4), SIZES)})


def classical(parts, **options):
    return cbm.Anova("y ~ g").fit(frame(parts)).classical(**options).set_index("test")


def test_f_and_welch_equal_scipys_and_statsmodels():
    parts = sample(0)
    table = classical(parts)
    assert table.index.tolist() == ["F", "Welch", "bootstrap", "Hayter"]
    np.testing.assert_allclose(table.loc["F"], tuple(stats.f_oneway(*parts)), 1e-11)
    welch = anova_oneway(parts)
    np.testing.assert_allclose(table.loc["Welch"], (welch.statistic, welch.pvalue), 1e-11)
    if "equal_var" in stats.f_oneway.__doc__.split("Returns")[0]:  # scipy 1.16 and later
        welch = stats.f_oneway(*parts, equal_var=False)
        np.testing.assert_allclose(table.loc["Welch"], tuple(welch), 1e-11)


def test_bootstrap_pvalues_equal_a_simulation_of_raw_rows():
    def statistics(parts):
        means = np.array([part.mean(axis=-1) for part in parts])
        squares = np.array([stats.sem(part, axis=-1) ** 2 for part in parts])
        spread = (means**2 / squares).sum(0) - (means / squares).sum(0) ** 2 / (1 / squares).sum(0)
        pairs = zip(*np.triu_indices(4, 1), strict=True)
        rises = [(means[j] - means[i]) / np.sqrt(squares[i] + squares[j]) for i, j in pairs]
        return np.array([spread, np.max(rises, axis=0)])

    parts, rng = sample(0), np.random.default_rng(9)
    null = statistics([rng.normal(0, part.std(ddof=1), (50_000, len(part))) for part in parts])
    table = classical(parts, n_resamples=50_000).loc[["bootstrap", "Hayter"]]
    np.testing.assert_allclose(table.statistic, statistics(parts))
    np.testing.assert_allclose(table.pvalue, (statistics(parts) <= null.T).mean(axis=0), atol=0.01)


def test_pvalues_are_seeded_and_never_zero():
    assert classical(sample(1)).equals(classical(sample(1)))
    assert not classical(sample(1)).equals(classical(sample(1), rng=1))
    assert classical(sample(1, (0, 20, 40, 60))).pvalue["Hayter"] == 1e-4
    with pytest.raises(cbm.OptionError, match="n_resamples"):
        classical(sample(1), n_resamples=0)


def test_hayter_needs_an_order(example_data):
    table = cbm.Anova("len ~ supp").fit(example_data / "toothgrowth.csv").classical()
    assert table.test.tolist() == ["F", "Welch", "bootstrap"]


def test_each_analysis_has_its_own_tests():
    whole, part = frame(sample(0)).assign(run="a"), frame(sample(1))[6:].assign(run="b")
    lonely = frame(sample(2))[5:].assign(run="c")
    result = cbm.Anova("y ~ g | run", variance="pooled").fit(pd.concat([whole, part, lonely]))
    table = result.classical(n_resamples=99).set_index(["run", "test"]).pvalue
    assert table["a", "F"] == pytest.approx(stats.f_oneway(*sample(0)).pvalue)
    assert table["b", "Welch"] == pytest.approx(anova_oneway(sample(1)[1:]).pvalue)
    assert table["c"].isna().tolist() == [False, True, True, True]

"""What a monitor says and draws."""

import matplotlib
import numpy as np
import pytest

import cbmframe as cbm

matplotlib.use("agg")
import matplotlib.pyplot as plt


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def said(result):
    return " ".join(str(result).split())


def test_each_comparison_says_stop_or_continue():
    monitor = cbm.Anova("y ~ dose", sigma=1, min_effect=1).sequential()
    result = monitor.update({"dose": [1, 2, 3] * 6, "y": [0, 3, 3.5] * 6})
    (table,) = result.summary().tables
    assert [(row[0], row[-1]) for row in table.rows] == [("2 vs 1", "stop"), ("3 vs 2", "continue")]
    assert "Continue with 1 of the 2 comparisons" in said(result)
    assert max(map(len, str(result).splitlines())) <= 80
    assert "<table" in monitor._repr_html_()


def test_a_long_table_shows_counts_and_its_claims_first():
    gene = np.arange(200).repeat(60)
    y = np.random.default_rng(0).normal(3.0 * (gene == 150))
    result = (
        cbm.DirectionalTest("y ~ 1 | gene", min_effect=1)
        .sequential()
        .update({"gene": gene, "y": y})
    )
    counts, leading = result.summary().tables
    assert (counts.rows[0][2], leading.rows[0][0], len(leading.rows)) == ("1", "150", 10)


@pytest.mark.parametrize(
    ("options", "y", "phrase"),
    [
        ({"min_effect": 0.01}, [5, 6, 5.5, 4.8] * 3, "early_claims=True"),
        ({"sigma": 0.2, "null": 0.04}, [1, 0, 0], "about 10 events"),
        ({"alpha": 1e-9}, np.random.default_rng(0).lognormal(size=300) - 1.65, "too skewed"),
        ({"variance": "pooled"}, [1, 2], "has no effect here"),
        ({"risk": 0.05, "rule": "pairwise", "sigma": 1, "min_effect": 1}, [1], "averaged risk 0.0"),
        ({"multipliers": {"lower": 0.1, "equal": 0.1, "higher": 0.1}, "sigma": 1}, [0], "overlap"),
        ({"restrictions": 0.01, "min_effect": 1}, [1], "once the rows give one"),
    ],
)
def test_notes(options, y, phrase):
    assert phrase in said(cbm.DirectionalTest("y ~ 1", **options).sequential().update({"y": y}))


def test_a_group_that_runs_ahead_is_pointed_out():
    data = {"arm": ["old"] * 90 + ["new"] * 10, "y": np.arange(100) % 3}
    assert "order of arrival" in said(cbm.DirectionalTest("y ~ arm").sequential().update(data))


def test_as_published_offers_equal_at_once():
    options = {"sigma": 1, "multipliers": {"lower": 5, "equal": 0.7, "higher": 5}}
    for as_published, used in ((True, 1), (False, 8)):
        monitor = cbm.DirectionalTest("y ~ 1", as_published=as_published, **options).sequential()
        row = monitor.update({"y": [0.0] * 20}).to_pandas().iloc[0]
        assert (row["decision"], row["n_used"]) == ("equal", used)


def test_rates_under_stop_all_are_ceilings():
    given = {"lower": 8, "equal": 3, "higher": 8}
    test = cbm.Anova("y ~ arm", order=[1, 2, 3], sigma=1, min_effect=1, multipliers=given)
    each, together = (test.sequential(100, stop=stop).result for stop in ("each", "all"))
    assert (together._record.guarantee.rates.table >= each._record.guarantee.rates.table).all()
    assert "are at most" in said(together)


@pytest.mark.parametrize("n", [40, 1000])
def test_the_path_is_the_running_statistic(n):
    y = np.random.default_rng(1).normal(0, 2, n)
    test = cbm.DirectionalTest("`cost $` ~ 1", sigma=2, min_effect=0.01)
    mine = plt.subplots()[1]
    ax = test.sequential().update({"cost $": y}).plot(ax=mine)
    assert ax is mine and r"cost \$" in ax.get_ylabel()
    x, t = max((line.get_data() for line in ax.lines), key=lambda data: len(data[0]))
    assert x[-1] == n and min(n, 64) <= len(x) <= 129
    np.testing.assert_allclose(t, y.cumsum()[x - 1] / (2 * np.sqrt(x)), atol=1e-9)
    ax.figure.canvas.draw()


@pytest.mark.parametrize("options", [{"sigma": 1}, {}, {"variance": "stein", "split": 8}])
@pytest.mark.parametrize("min_effect", [None, 0.5])
def test_a_decided_path_ends_in_its_region(options, min_effect):
    y = np.random.default_rng(2).normal(0.7, 1, 400)
    result = (
        cbm.DirectionalTest("y ~ 1", min_effect=min_effect, **options).sequential().update({"y": y})
    )
    row, ax = result.to_pandas().iloc[0], result.plot()
    (region,) = [each for each in ax.collections if each.get_label() == 'Region of "higher"']
    assert row["decision"] == "higher"
    assert any(
        path.contains_point((row["n_used"], row["statistic"])) for path in region.get_paths()
    )
    assert len({each.get_hatch() for each in ax.collections} - {None}) == 3


def test_thousands_of_streams_and_one_of_them():
    gene = np.arange(3000).repeat(20)
    y = np.random.default_rng(3).normal(size=len(gene))
    result = (
        cbm.DirectionalTest("y ~ 1 | gene", min_effect=2)
        .sequential()
        .update({"gene": gene, "y": y})
    )
    assert len(result.plot().lines) < 70
    assert "2999" in result.plot(comparison=2999).get_title(loc="left")
    with pytest.raises(cbm.OptionError, match="from 0 to 2,999"):
        result.plot(comparison=3000)


@pytest.mark.parametrize("options", [{"sigma": 1}, {"min_effect": 1}, {"variance": "split"}, {}])
@pytest.mark.parametrize("y", [[], [1.0], [1.0, 1.0, 1.0]])
def test_a_plot_before_there_is_a_path(options, y):
    ax = cbm.DirectionalTest("y ~ 1", **options).sequential(20).update({"y": y}).plot()
    ax.figure.canvas.draw()
    assert ax.get_xlabel() == "Observations"


def test_a_few_comparisons_with_unlike_regions_each_end_on_their_own_edge():
    a, b = np.random.default_rng(3).normal(0.7, [[1], [3]], (2, 2000))
    result = cbm.DirectionalTest("a + b ~ 1", min_effect=0.5).sequential().update({"a": a, "b": b})
    edges = [line for line in result.plot().lines if line.get_label() == 'Edge of "higher"']
    for row, edge in zip(result.to_pandas().itertuples(), edges, strict=True):
        assert row.decision == "higher"
        assert -0.02 < row.statistic - np.interp(row.n_used, *edge.get_data()) < 0.6

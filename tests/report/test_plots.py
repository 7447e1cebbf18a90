import io

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import cbmframe as cbm
from cbmframe.report.plots.planning import plot_characteristics


@pytest.fixture(autouse=True)
def headless():
    matplotlib.use("agg")
    before = dict(matplotlib.rcParams)
    yield
    plt.close("all")
    assert dict(matplotlib.rcParams) == before


@pytest.fixture
def teeth(example_data):
    return pd.read_csv(example_data / "toothgrowth.csv")


def arms(names, means, n=40, outcome="y"):
    values = np.random.default_rng(3).normal(np.repeat(means, n))
    return pd.DataFrame({"arm": np.repeat(names, n), outcome: values})


def points(ax):
    """Each decision's marks, as (x, y) pairs."""
    words = ("lower", "equal", "higher", "undecided")
    return {line.get_label(): line.get_xydata() for line in ax.lines if line.get_label() in words}


def zones_at(ax, point):
    return [
        zones.get_gid()
        for zones in ax.collections
        if zones.get_gid() and any(path.contains_point(point) for path in zones.get_paths())
    ]


def texts(labels):
    return [label.get_text() for label in labels]


def render(ax):
    ax.figure.savefig(io.BytesIO(), format="png", dpi=40)


def test_an_anova_shows_means_beside_differences(teeth):
    result = cbm.Anova("len ~ dose", min_effect=3).fit(teeth)
    ax = result.plot()
    means, differences = ax.figure.axes
    assert ax is differences
    assert (means.get_xlabel(), means.get_ylabel()) == ("dose", "len")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Difference in mean len", "dose")
    assert texts(ax.get_yticklabels()) == ["1 vs 0.5", "2 vs 1"]

    groups = teeth.groupby("dose")["len"].agg(["mean", "sem"])
    bars = np.array(means.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(bars.mean(axis=1), groups["mean"])
    np.testing.assert_allclose(np.ptp(bars, axis=1) / 2, groups["sem"])
    np.testing.assert_allclose(points(ax)["higher"][:, 0], np.diff(groups["mean"]))
    intervals = np.array(ax.collections[-1].get_segments())[:, :, 0]
    np.testing.assert_allclose(intervals, result.confint()[["lower", "upper"]])
    margins = [line.get_xdata()[0] for line in ax.lines if line.get_label() == "minimum effect"]
    assert margins == [-3, 3]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"min_effect": 0.6},
        {"min_effect": 0.6, "null": 5.0, "rule": "pairwise"},
        {"min_effect": 0.6, "as_published": True},
        {"priors": (0.1, 0.5, 0.4)},
    ],
)
@pytest.mark.parametrize("spread", [3, 300])
def test_every_estimate_lies_in_the_zone_of_its_decision(options, spread):
    se = np.tile([0.05, 0.05 * spread], 20)
    estimate = options.get("null", 0) + np.linspace(-1, 1, 40) ** 3 * 12 * se
    result = cbm.DirectionalTest(**options).fit_estimates(estimate, se, n=4000, df=30)
    ax = result.plot()
    decisions = result.to_pandas()["decision"]
    assert decisions.nunique() >= 3
    assert ("standard errors" in ax.get_xlabel()) == (spread == 300)
    for word, marks in points(ax).items():
        assert marks[:, 1].tolist() == np.flatnonzero(decisions == word).tolist()
        assert all(zones_at(ax, mark) == [word] for mark in marks)
    assert texts(ax.texts) == decisions.tolist()


def test_decisions_differ_in_shape_and_hatch_as_well_as_colour():
    ax = cbm.DirectionalTest(min_effect=1).fit_estimates([-5, 0, 5, 1], [1, 0.1, 1, 1]).plot()
    assert len({line.get_marker() for line in ax.lines if line.get_label() in points(ax)}) == 4
    assert len({zones.get_hatch() for zones in ax.collections if zones.get_gid()}) == 4


def test_an_uncomputable_row_keeps_its_place():
    result = cbm.DirectionalTest(min_effect=1).fit_estimates([9, np.nan, -9], [1, 1, 1])
    ax = result.plot()
    assert texts(ax.texts) == ["higher", "not computable", "lower"]
    assert points(ax)["lower"].tolist() == [[-9, 2]]
    assert "1 not computable" in result.plot(kind="overview").get_title()


def test_adjusted_means_and_their_errors_are_the_linear_models(teeth):
    import statsmodels.formula.api as smf

    data = teeth.assign(x=np.random.default_rng(0).normal(teeth["dose"])).iloc[3:]
    ax = cbm.Anova("len ~ dose + x", variance="pooled").fit(data).plot(kind="means")
    grid = pd.DataFrame({"dose": [0.5, 1, 2], "x": data["x"].mean()})
    expected = smf.ols("len ~ C(dose) + x", data).fit().get_prediction(grid)
    bars = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(bars.mean(axis=1), expected.predicted_mean)
    np.testing.assert_allclose(np.ptp(bars, axis=1) / 2, expected.se_mean)


@pytest.mark.parametrize("kind", ["auto", "means", "differences", "overview"])
@pytest.mark.parametrize(
    "estimator",
    [
        cbm.Anova("len ~ dose | supp"),
        cbm.Anova("len ~ dose", contrasts="trend", sigma=4),
        cbm.Anova("len + dose ~ supp", variance="stein"),
        cbm.DirectionalTest("len ~ 1", null=20),
        cbm.DirectionalTest("len ~ 1 | dose", variance="split"),
        cbm.DirectionalTest("len ~ supp", paired="pair"),
    ],
    ids=lambda estimator: str(estimator.formula),
)
def test_only_the_callers_axes_are_drawn_on(teeth, estimator, kind):
    figure, (other, ax) = plt.subplots(1, 2, figsize=(11, 4))
    assert estimator.fit(teeth.assign(pair=np.arange(60) % 30)).plot(ax=ax, kind=kind) is ax
    assert (figure.axes, plt.get_fignums()) == ([other, ax], [figure.number])
    assert not other.has_data()
    assert "len" in ax.get_xlabel() + ax.get_ylabel()
    render(ax)
    assert ax.get_legend() is None or ax.get_legend().get_window_extent().y0 >= 0


def test_many_comparisons_get_an_overview():
    rng = np.random.default_rng(0)
    se = rng.lognormal(-2, 0.7, 20_000)
    estimate = rng.normal(np.repeat([-2, 0, 2], [100, 19_800, 100]), se)
    result = cbm.DirectionalTest(min_effect=1).fit_estimates(estimate, se)
    table, ax = result.to_pandas(), result.plot()
    for word, rows in table.groupby("decision"):
        np.testing.assert_array_equal(points(ax)[word], rows[["estimate", "se"]])
        assert f"{word} ({len(rows):,})" in texts(ax.get_legend().get_texts())
    assert str(table["statistic"].idxmax()) in texts(ax.texts)
    strongest = result.plot(kind="differences")
    assert "strongest of 20,000" in strongest.get_title()
    assert set(points(strongest)) == {"lower", "higher"}


@pytest.mark.parametrize("kind", ["means", "differences", "overview"])
def test_labels_are_never_read_as_maths(kind):
    data = arms([r"$\nope{$", "_b\n$"], [0, 3], outcome=r"$\bad$").assign(**{"$^$": "$_$"})
    data = pd.concat([data, data.assign(**{"$^$": "_x"})])
    ax = cbm.Anova(r"`$\bad$` ~ arm | `$^$`").fit(data).plot(kind=kind)
    render(ax)  # mathtext would raise here
    assert r"\$\bad\$" in ax.get_xlabel() + ax.get_ylabel()


def test_long_labels_stay_apart():
    names = [f"{'standard care and ' * 4}{dose} mg{' every day' * 6}" for dose in (10, 20, 40)]
    for ax in cbm.Anova("y ~ arm").fit(arms(names, [0, 1, 2])).plot().figure.axes:
        labels = texts(ax.get_yticklabels())
        assert len(set(labels)) == 3
        assert any("10" in label for label in labels)
        assert max(map(len, labels)) < 80


def test_plots_that_cannot_be_drawn_say_why():
    result = cbm.DirectionalTest(min_effect=1).fit_estimates([1, 2], [1, 1])
    with pytest.raises(cbm.OptionError, match="Did you mean 'means'"):
        result.plot(kind="mean")
    with pytest.raises(cbm.OptionError, match="no group means"):
        result.plot(kind="means")
    with pytest.raises(cbm.OptionError, match="one matplotlib Axes"):
        result.plot("overview")
    assert plt.get_fignums() == []


def test_a_plan_marks_the_minimum_effect_around_its_null():
    test = cbm.DirectionalTest("grams ~ 1", null=500, min_effect=2, sigma=3)
    ax = test.operating_characteristics(np.arange(496, 505), n=30).plot()
    assert "grams" in ax.get_xlabel()
    margins = [line.get_xdata()[0] for line in ax.lines if line.get_label() == "minimum effect"]
    assert margins == [498, 502]


@pytest.mark.parametrize(("sizes", "n_axes"), [([50, 50, 50], 1), ([20, 30, 90], 2)])
def test_planning_curves(sizes, n_axes):
    chances = {"lower": [0, 0.9, 0], "equal": [0, 0, 0.7], "higher": [0.8, 0, 0.1]}
    frame = pd.DataFrame(
        {"effect": [1, -1, 0], **chances, "undecided": [0.2, 0.1, 0.2], "expected_n": sizes}
    )
    ax = plot_characteristics(frame)
    assert points(ax)["higher"].tolist() == [[-1, 0], [0, 0.1], [1, 0.8]]
    assert len(ax.figure.axes) == n_axes
    if n_axes == 2:
        assert ax.figure.axes[1].lines[0].get_ydata().tolist() == [30, 90, 20]
    with pytest.raises(cbm.DataError, match="lacks 'equal'"):
        plot_characteristics(frame.drop(columns="equal"))


def test_dollars_need_no_backslash_where_matplotlib_reads_no_mathematics():
    with matplotlib.rc_context({"text.parse_math": False}):
        ax = cbm.Anova("y ~ arm").fit(arms(["$5", "$5 to $9"], [0, 1])).plot(kind="means")
        assert texts(ax.get_xticklabels()) == ["$5", "$5 to $9"]

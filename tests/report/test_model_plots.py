"""A model's plots draw what was fitted."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cbmframe import Model, OptionError

matplotlib.use("agg")
OATS = "yield ~ variety * C(nitrogen) + (1 | block / variety)"


@pytest.fixture(autouse=True)
def plt():
    import matplotlib.pyplot as plt

    yield plt
    plt.close("all")


@pytest.fixture
def teeth(example_data):
    return pd.read_csv(example_data / "toothgrowth.csv")


def dots(ax):
    return np.hstack([line.get_data() for line in ax.lines if line.get_linestyle() == "None"])


def test_a_slope_is_drawn_through_the_data(teeth):
    ax = Model("len ~ dose").fit(teeth).plot(kind="means")
    x, y = ax.lines[0].get_data()
    assert (x[0], x[-1]) == pytest.approx((0.5, 2))
    assert y == pytest.approx(np.polyval(np.polyfit(teeth["dose"], teeth["len"], 1), x))
    assert dots(ax) == pytest.approx(teeth[["dose", "len"]].to_numpy().T)
    assert ax.get_ylabel() == "len"


def test_points_say_when_other_terms_are_taken_out(teeth):
    ax = Model("len ~ dose + supp").fit(teeth).plot(kind="means")
    effect = teeth.groupby("supp")["len"].transform("mean") - teeth["len"].mean()
    assert dots(ax)[1] == pytest.approx(teeth["len"] - effect)
    assert "other terms" in ax.get_ylabel().replace("\n", " ")


def test_residuals(teeth):
    left, right = Model("len ~ supp * C(dose)").fit(teeth).plot(kind="residuals").figure.axes
    means = teeth.groupby(["supp", "dose"])["len"].transform("mean")
    assert dots(left) == pytest.approx(np.array([means, teeth["len"] - means]))
    scores, ordered = stats.probplot(teeth["len"] - means, fit=False)
    assert dots(right)[1] == pytest.approx(ordered)
    assert dots(right)[0] == pytest.approx(scores, abs=0.05)


def test_a_split_plot_has_letters_and_leaves_out_an_open_interaction(example_data):
    result = Model(OATS).fit(example_data / "oats.csv")
    ax = result.plot(kind="means")
    assert [text.get_text() for text in ax.texts] == list("dcba")
    assert ax.lines[0].get_ydata() == pytest.approx([79.39, 98.89, 114.22, 123.39], abs=0.005)
    assert len(result.plot().get_yticks()) == 9
    assert len(result.plot(kind="differences").get_yticks()) == 27


@pytest.mark.parametrize(
    ("formula", "compare", "refused"),
    [
        ("len ~ C(dose)", None, ["interaction"]),
        ("len ~ dose * supp", "dose | supp", []),
        ("len ~ supp * C(dose)", "supp | dose", []),
        ("len + log(len) ~ dose | supp", None, []),
    ],
)
def test_each_kind_draws_or_refuses(teeth, plt, formula, compare, refused):
    result = Model(formula, compare=compare).fit(teeth)
    for kind in ("auto", "means", "interaction", "overview", "residuals"):
        if kind in refused:
            with pytest.raises(OptionError, match="means"):
                result.plot(kind=kind)
        else:
            assert result.plot(kind=kind).lines
    own = plt.subplots()[1]
    assert result.plot(own) is own


def test_counted_rows_take_their_midranks():
    rows = {"y": [1, 2, 4, 2.5, 3, 8], "g": list("aaabbb"), "n": [5, 1, 2, 1, 7, 3]}
    scores, _ = dots(Model("y ~ g", counts="n").fit(rows).plot(kind="residuals"))
    each = pd.DataFrame(rows).loc[np.repeat(range(6), rows["n"])]
    ranks = stats.rankdata(each["y"] - each.groupby("g")["y"].transform("mean"))
    assert scores == pytest.approx(stats.norm.ppf((np.unique(ranks) - 3 / 8) / 19.25))

import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import cbmframe as cbm


@pytest.fixture
def ax():
    return Figure(layout="constrained").add_subplot()


def points(ax):
    return sum(len(each.get_offsets()) for each in ax.collections)


def test_every_cell_is_drawn_under_the_users_names(ax, example_data):
    result = cbm.CompoundTest("plants ~ genotype | trait").fit(example_data / "mendel.csv")
    assert result.plot(ax=ax, kind="residuals") is ax
    assert (ax.get_xlabel(), ax.get_ylabel().splitlines()[0]) == ("genotype", "trait")
    assert points(ax) == 9
    wanted = [f"{value:.1f}" for value in result.residuals()["standardized"]]
    assert [text.get_text() for text in ax.texts] == wanted


def test_a_large_table_shows_its_strongest_class_first(ax):
    counts = np.random.default_rng(0).multinomial(200, np.full(40, 1 / 40), 1000)
    counts[321, 17] += 60
    k, c = np.indices(counts.shape).reshape(2, -1)
    cbm.CompoundTest("n ~ c | k").fit({"k": k, "c": c, "n": counts.ravel()}).plot(ax)
    assert ax.get_yticklabels()[0].get_text() == "* 321"
    assert "17" in [label.get_text() for label in ax.get_xticklabels()]
    assert "of 1,000" in ax.get_ylabel()
    assert points(ax) == 25 * 20


def test_labels_are_not_read_as_mathtext(ax):
    cbm.CompoundTest("n ~ c").fit({"c": [r"$\nothing$", "b"], "n": [4, 4]}).plot(ax)
    ax.figure.savefig(io.BytesIO())
    assert len(ax.patches) == 2


def test_a_few_counts_are_bars_beside_their_expectations(ax, example_data):
    test = cbm.CompoundTest("Freq ~ nDeaths", expected="poisson", n_resamples=99)
    result = test.fit(example_data / "horsekicks.csv")
    result.plot(ax, kind="counts")
    assert [bar.get_height() for bar in ax.patches] == [109, 65, 22, 3, 1]
    marks = [segment[0, 1] for segment in ax.collections[0].get_segments()]
    assert marks == result.residuals()["expected"].tolist()
    assert ax.get_xticklabels()[-1].get_text() == "4+"


def test_many_counts_are_points_with_the_strongest_named(ax):
    counts = np.random.default_rng(0).multinomial(200, np.full(10, 0.1), 30)
    counts[21, 7] += 60
    k, c = np.indices(counts.shape).reshape(2, -1)
    result = cbm.CompoundTest("n ~ c | k").fit({"k": k, "c": c, "n": counts.ravel()})
    result.plot(ax, kind="counts")
    drawn = np.concatenate([line.get_ydata() for line in ax.lines[:-1]])
    assert sorted(drawn) == sorted(counts.ravel())
    assert ax.texts[0].get_text() == "21: 7"
    with pytest.raises(cbm.OptionError, match="counts"):
        result.plot(ax, kind="count")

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
    assert result.plot(ax=ax) is ax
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
    assert points(ax) == 2

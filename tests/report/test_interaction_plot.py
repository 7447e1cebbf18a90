import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cbmframe as cbm


@pytest.fixture(autouse=True)
def headless():
    matplotlib.use("agg")
    yield
    plt.close("all")


def lines(ax):
    return {bars.get_label(): bars.lines[0].get_xydata().astype(float) for bars in ax.containers}


def test_lines_join_the_cell_means_and_skip_an_empty_cell(example_data):
    looms = pd.read_csv(example_data / "warpbreaks.csv").query("wool == 'A' or tension != 'H'")
    result = cbm.Anova("breaks ~ wool * tension", order={"tension": list("LMH")}).fit(looms)
    means = looms.groupby(["wool", "tension"])["breaks"].mean().unstack()[list("LMH")]
    for ax in (result.plot(kind="interaction"), result.plot().figure.axes[0]):
        assert [tick.get_text() for tick in ax.get_xticklabels()] == list("LMH")
        assert_allclose([lines(ax)[wool][:, 1] for wool in "AB"], means)


def test_lines_along_a_slope_are_each_groups_own_regression(example_data):
    patients = pd.read_csv(example_data / "anorexia.csv")
    result = cbm.Anova("Postwt ~ Treat * Prewt").fit(patients)
    drawn = lines(result.plot(kind="interaction"))
    for name, rows in patients.groupby("Treat"):
        line = np.polyfit(rows["Prewt"] - patients["Prewt"].mean(), rows["Postwt"], 1)
        assert_allclose(drawn[name][:, 1], np.polyval(line, drawn[name][:, 0]))
    assert result.plot().get_xlabel() == "Difference in slope of Postwt on Prewt"


def test_a_third_factor_gets_panels_or_else_more_lines(example_data):
    oats = pd.read_csv(example_data / "oats.csv").eval("late = block > 'III'")
    result = cbm.Anova("yield ~ variety * C(nitrogen) * late").fit(oats)
    assert [len(lines(ax)) for ax in result.plot(kind="interaction").figure.axes] == [3, 3]
    assert len(lines(result.plot(plt.subplots()[1], kind="interaction"))) == 6


def test_one_factor_has_no_interaction_plot(example_data):
    with pytest.raises(cbm.OptionError, match="needs a factorial"):
        cbm.Anova("len ~ dose").fit(example_data / "toothgrowth.csv").plot(kind="interaction")

"""A model's summary, verdicts and exports. Reference figures are from lmerTest and emmeans."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

from cbmframe import CbmError, Model
from cbmframe.results.base import json_of

OATS = "yield ~ variety * C(nitrogen) + (1 | block / variety)"
LOOMS = "breaks ~ wool * tension"
MMRM = "bdi ~ treatment * visit + baseline + us(visit | patient)"
DESIGNS = {
    "one-way": ("chickwts", "weight ~ feed", {}),
    "split plot": ("oats", OATS, {"min_effect": 30, "bounds": "all"}),
    "slope": ("sleepstudy", "Reaction ~ Days + (Days | Subject)", {}),
    "slopes": ("toothgrowth", "len ~ supp * dose", {"multiplicity": "fdr"}),
    "slope at each": ("toothgrowth", "len ~ dose * supp", {"compare": "dose | supp"}),
    "interaction alone": ("warpbreaks", LOOMS, {"compare": "wool:tension"}),
    "visits": ("blues", MMRM, {"compare": "treatment | visit", "alternative": "higher"}),
    "outcomes": ("toothgrowth", "len + log(len) ~ C(dose) | supp", {"multiplicity": "equal"}),
    "ratio": ("warpbreaks", "log(breaks) ~ tension + wool", {"scale": "ratio"}),
    "trend": ("toothgrowth", "len ~ C(dose)", {"contrasts": "trend", "multiplicity": "none"}),
}


@pytest.fixture
def fit(example_data):
    return lambda name, formula, **options: Model(formula, **options).fit(
        example_data / f"{name}.csv"
    )


def table(summary, *headings):
    (found,) = (each for each in summary.tables if set(headings) <= set(each.header))
    return pd.DataFrame(found.rows, columns=found.header)


def test_a_split_plot_reads_from_the_whole_to_its_parts(fit):
    result = fit("oats", OATS)
    summary = result.summary()
    assert summary.tables[0].rows[0][:4] == ("variety", "1.49", "2, 10", "undecided")
    assert summary.tables[1].rows == (("SD", "14.6", "10.3", "13.3"),)
    means = table(summary, "Letters")
    assert means["Mean"].tolist() == ["104.5", "109.8", "97.6", "79.4", "98.9", "114.2", "123.4"]
    assert means["SE"].tolist() == ["7.8"] * 3 + ["7.2"] * 4
    assert "".join(means["Letters"]) == "aaadcba"
    assert len(str(summary).splitlines()) <= 46
    assert "Interaction" not in str(summary) and "Interaction" in str(result.summary(True))


def test_a_decided_interaction_shows_its_means_and_rows(fit):
    summary = fit("warpbreaks", LOOMS).summary()
    assert table(summary, "tension L")["tension L"].tolist() == ["44.6", "28.2"]
    assert len(table(summary, "wool", "tension", "Decision")) == 3


def test_an_interaction_that_is_not_compared_still_warns(fit):
    result = fit("warpbreaks", LOOMS, compare="wool")
    assert "interact" in result.summary().verdict
    assert any('compare="wool | tension"' in note for note in result.notes)


def test_the_promise_names_its_scope(fit):
    promises = [fit("oats", OATS, bounds=x).summary().paragraphs[0] for x in ("term", "all")]
    assert "each term" in promises[0] and "all terms" in promises[1]
    assert all("one variance" in each for each in promises)


def groups_with(means, size=6):
    noise = np.tile(np.resize([-1.0, 1.0], size), len(means))
    labels = np.repeat([f"g{at}" for at in range(len(means))], size)
    return {"y": np.repeat(means, size) + noise, "g": labels}


@pytest.mark.parametrize(
    ("means", "verdict", "claims"),
    [([0, 0, 0, 0, 1.4, 1.4, 1.4, 1.4], "differ", 0), ([-1.05, *[0] * 6, 1.05], "undecided", 1)],
)
def test_the_verdict_is_the_terms_and_a_disagreement_is_explained(means, verdict, claims):
    result = Model("y ~ g").fit(groups_with(means))
    assert (result.to_pandas()["decision"] != "undecided").sum() == claims
    assert result.verdict == result.terms()["decision"][0] == verdict
    assert any("as a whole" in note for note in result.summary().notes)


def test_a_model_has_means_for_a_cell_with_no_rows(example_data):
    looms = pd.read_csv(example_data / "warpbreaks.csv").query("wool != 'A' or tension != 'H'")
    result = Model("breaks ~ wool + tension", compare=["wool", "tension"]).fit(looms)
    # The empty cell is B's mean at H, plus the mean difference of the wools at L and M.
    cells = looms.groupby(["wool", "tension"])["breaks"].mean()
    expected = cells["B", "H"] + (cells["A"] - cells["B"]).mean() / 2
    assert result.letters().set_index("group")["mean"]["H"] == pytest.approx(expected)
    assert float(table(result.summary(), "Letters")["Mean"][2]) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("design", DESIGNS)
def test_every_member_and_format_works_or_refuses(fit, design):
    name, formula, options = DESIGNS[design]
    result = fit(name, formula, **options)
    for summary in (result.summary(), result.summary(detail=True)):
        for text in (str(summary), summary.to_markdown(), summary.to_html(), summary.to_latex()):
            assert f"{result.terms()['statistic'][0]:.2f}" in text
            assert not any(x in text.lower() for x in ("worst-case", "posterior", "bayes", "nan "))
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    document = json.loads(json_of(result))
    for member in ("terms", "variances"):
        pd.testing.assert_frame_equal(
            pd.DataFrame(document[member]), getattr(result, member)(), check_dtype=False
        )
    for member in ("groups", "confint", "tidy", "verdicts", "to_polars"):
        assert len(getattr(result, member)())
    for member in ("letters", "multipliers", "error_rates", "divergences"):
        try:
            assert len(getattr(result, member)())
        except CbmError as error:
            assert str(error).endswith(".")


def test_simple_effects_that_agree_share_a_clause(fit):
    verdict = fit("toothgrowth", "len ~ supp * C(dose)", compare="supp | dose").summary().verdict
    assert "at dose 0.5 and 1, len is lower" in verdict and "at dose 2 is undecided" in verdict

import re

import numpy as np
import pandas as pd
import pytest

import cbmframe as cbm


def words(result):
    return " ".join(str(result).split())


def test_toothgrowth_reads_as_a_report(example_data):
    result = cbm.Anova("len ~ dose").fit(example_data / "toothgrowth.csv")
    text = words(result)
    assert str(result).splitlines()[1] == "Verdict: len increases with dose."
    for phrase in (
        "0.5 20 10.61 4.50",
        "1 vs 0.5 9.13 5.80 to 12.46 higher 2.6e-07",
        'any false "lower" or "higher" is held to 5%',
    ):
        assert phrase in text
    for phrase in (
        "no rows dropped; Welch variances; joint rule",
        "0.5 < 1 < 2",
        "1 vs 0.5 1.41 6.48 38.0 higher >0.999",
        "typical size 6.1",
    ):
        assert phrase in words(result.summary(detail=True))
        assert phrase not in text
    assert "len increases with dose" in result._repr_html_()


def test_posteriors_are_left_out_where_they_would_mislead(example_data):
    for sigma in (None, 2):
        test = cbm.DirectionalTest("extra ~ drug", min_effect=0.5, sigma=sigma)
        text = words(test.fit(example_data / "sleep.csv").summary(detail=True))
        assert ("Posterior" in text) == (sigma is not None)
        assert "for every real difference of 0.5 or more" in text


def test_no_family_wide_promise_without_sharing(example_data):
    text = words(cbm.Anova("len ~ dose", multiplicity="none").fit(example_data / "toothgrowth.csv"))
    assert "In each comparison alone" in text
    assert "any false" not in text


@pytest.mark.parametrize(
    ("options", "shift", "gist"),
    [
        ({}, 3, "old is higher .* new"),
        ({"order": ["old", "new"]}, 3, "new is lower .* old"),
        ({"min_effect": 2}, 0, "old is equal .* new.* within 2"),
        ({"null": 5}, 3, "old minus new.* lower than 5"),
    ],
)
def test_a_single_comparison_in_words(options, shift, gist):
    summary = pd.DataFrame({"arm": ["new", "old"], "n": 30, "mean": [0, shift], "sd": 1.0})
    result = cbm.DirectionalTest("y ~ arm", **options).fit_summary(summary)
    assert re.search(gist, result.summary().verdict)


def test_an_undecided_successive_analysis_mentions_the_trend(example_data):
    notes = cbm.Anova("yield ~ nitrogen").fit(example_data / "oats.csv").notes
    assert any('contrasts="trend"' in note and "before seeing" in note for note in notes)


@pytest.mark.parametrize("variance", ["auto", "pooled", "split", "stein"])
@pytest.mark.parametrize("options", [{}, {"min_effect": 9, "rule": "pairwise"}, {"risk": 0.1}])
def test_every_summary_fits_a_plain_console(example_data, variance, options):
    estimator = cbm.Anova("yield ~ variety", variance=variance, **options)
    text = str(estimator.fit(example_data / "oats.csv"))
    assert text.isascii()
    assert max(map(len, text.splitlines())) <= 80
    assert "nan" not in text.split()


def test_a_long_table_shows_counts_and_its_strongest_rows():
    estimates = np.r_[np.linspace(-1, 1, 500), 300, -900, 6]
    counts, rows = cbm.DirectionalTest().fit_estimates(estimates, 1, n=5).summary().tables[:2]
    assert counts.rows == (("1", "0", "2", "500"),)
    assert [row[0] for row in rows.rows[:3]] == ["501", "500", "502"]

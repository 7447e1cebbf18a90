"""scale="superiority", against scipy, enumeration and simulation."""

import json
import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import cbmframe as cbm
from cbmframe.cli import main

EXAMPLES = Path(__file__).parents[2] / "examples"
ARTHRITIS, GRADES = EXAMPLES / "data" / "arthritis.csv", ["No", "Some", "Marked"]
RANKS = {"scale": "superiority", "rule": "worst-case"}


def two_groups(x, y, **options):
    table = {"y": np.append(x, y), "g": ["a"] * len(x) + ["b"] * len(y)}
    table["id"] = [*range(len(x)), *range(len(y))]
    return cbm.DirectionalTest("y ~ g", **RANKS | options).fit(table)


def row(result):
    return result.tidy().iloc[0]


@pytest.fixture(scope="module")
def arthritis():
    return pd.read_csv(ARTHRITIS)


def test_arthritis_has_scipys_statistic_however_the_order_is_given(arthritis):
    listed = cbm.DirectionalTest("Improved ~ Treatment", order={"Improved": GRADES}, **RANKS)
    plain = cbm.DirectionalTest("Improved ~ Treatment", **RANKS)
    ordered = arthritis.assign(Improved=pd.Categorical(arthritis.Improved, GRADES, ordered=True))
    scores = arthritis.assign(Improved=10.0**ordered.Improved.cat.codes)
    totals = arthritis.groupby(["Treatment", "Improved"]).size().reset_index(name="n")
    counted = cbm.Anova("Improved ~ Treatment", order={"Improved": GRADES}, counts="n", **RANKS)
    samples = [each for _, each in scores.groupby("Treatment").Improved]
    theirs = stats.brunnermunzel(*samples)
    for result in listed.fit(ARTHRITIS), plain.fit(ordered), plain.fit(scores), counted.fit(totals):
        found = row(result)
        assert found.estimate == pytest.approx(0.7065, abs=5e-5)
        assert (found.estimate - 0.5) / found.se == pytest.approx(theirs.statistic)
        assert theirs.pvalue < found.level < 1.2 * stats.mannwhitneyu(*samples).pvalue
        assert found.decision == "higher" and result.guaranteed


@pytest.mark.parametrize("digits", [0, 8])
def test_large_samples_agree_with_scipy(digits):
    rng = np.random.default_rng(0)
    x, y = rng.normal(0, 1, 20_000).round(digits), rng.normal(0.06, 3, 40_000).round(digits)
    deviate = stats.norm.isf(row(two_groups(x, y)).level / 2)
    assert deviate == pytest.approx(stats.brunnermunzel(x, y).statistic, rel=0.02)


@pytest.mark.parametrize("counts", [None, "n"])
def test_a_long_table_with_gaps_is_its_table_of_counts(counts):
    rng, size = np.random.default_rng(0), 300_000
    rows = pd.DataFrame(rng.integers([5, 2, 4], size=(size, 3)), columns=["y", "g", "n"])
    rows["y"] = rows.y.where(rng.random(size) < 0.9)
    totals = rows.groupby(["y", "g"]).n.agg("sum" if counts else "size").reset_index(name="n")
    long, short = (
        row(cbm.DirectionalTest("y ~ g", counts=name, **RANKS).fit(table))
        for table, name in ((rows, counts), (totals, "n"))
    )
    assert (long.estimate, long.se) == pytest.approx((short.estimate, short.se), rel=1e-12)


def test_every_pair_of_every_analysis_is_that_of_its_own_rows():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"u": rng.integers(0, 4, 200), "v": 10.0 ** -rng.uniform(0, 60, 200)})
    table = table.assign(g=rng.choice([*"abc"], 200), site=rng.choice([*"pq"], 200))
    table.loc[::7, "u"] = np.nan
    table = table[(table.site == "p") | (table.g != "b")]
    found = cbm.Anova("u + v ~ g | site", **RANKS).fit(table).tidy()
    assert len(found) == 12 and found.estimate.isna().sum() == 4
    for each in found.dropna(subset="estimate").itertuples():
        own = table[table.site == each.site].groupby("g")[each.outcome]
        x, y = (own.get_group(name).dropna().to_numpy() for name in (each.reference, each.group))
        assert each.estimate == pytest.approx((1 + np.sign(y[:, None] - x).mean()) / 2)
        assert (each.estimate - 0.5) / each.se == pytest.approx(stats.brunnermunzel(x, y)[0])


def test_groups_that_do_not_overlap_are_decided_unless_they_are_tiny():
    found = row(two_groups(np.arange(7), 10 + np.arange(7)))
    assert (found.estimate, found.upper, found.decision) == (1, 1, "higher")
    assert 0.5 < found.lower < 0.7
    tiny = two_groups(np.arange(5), 10 + np.arange(5))
    assert row(tiny).decision == "undecided" and "too few rows" in str(tiny)


def test_identical_values_are_equal_only_with_a_margin_and_enough_rows():
    few, many = np.ones(8), np.ones(60)
    assert row(two_groups(many, many, min_effect=0.1)).decision == "equal"
    assert row(two_groups(few, many, min_effect=0.1)).decision == "undecided"
    assert row(two_groups(many, many, rule="joint")).decision == "undecided"


@pytest.mark.parametrize("paired", [None, "id"])
def test_intervals_hold_the_nulls_that_are_not_rejected(paired):
    rng = np.random.default_rng(2)
    x, y = rng.integers(0, 5, 25), rng.integers(1, 7, 25)
    found = row(two_groups(x, y, paired=paired))
    assert 0 < found.lower < found.estimate < found.upper < 1
    for end in found.lower, found.upper:
        assert row(two_groups(x, y, paired=paired, null=end)).level == pytest.approx(0.05, 1e-4)
    mirrored = row(two_groups(x, y, paired=paired, control="b"))
    assert_allclose([mirrored.lower, mirrored.level], [1 - found.upper, found.level])
    one = row(two_groups(x, y, paired=paired, alternative="higher"))
    assert one.upper == 1 and one.level == pytest.approx(found.level / 2)


def test_pairs_have_the_sign_test():
    x, y = np.zeros(20), np.repeat([3.0, 0, -100], [13, 4, 3])
    alone = cbm.DirectionalTest("y ~ 1", **RANKS).fit({"y": y})
    for result in two_groups(x, y, paired="id"), alone:
        assert row(result).estimate == pytest.approx(0.75)
        assert row(result).level == pytest.approx(stats.binomtest(13, 16).pvalue)


def test_letters_follow_the_ranks_and_not_the_means():
    values = np.append(np.arange(44.0), 1e6)[np.r_[44, :44]]
    table = {"y": values, "g": np.repeat([*"abc"], 15)}
    result = cbm.Anova("y ~ g", multiplicity="stepdown", **RANKS).fit(table)
    assert result.letters()["group"].tolist() == [*"abc"]
    ranks = (stats.rankdata(values).reshape(3, 15).mean(axis=1) - 0.5) / 45
    assert_allclose(result.groups()["mean_rank"], ranks)
    text = str(pickle.loads(pickle.dumps(result)))
    assert "Highest: c" in text and "Mean rank" in text


@pytest.mark.parametrize("paired", [None, "id"])
def test_reports_name_the_scale(paired):
    result = two_groups(np.arange(30) % 5, np.arange(30) % 6, paired=paired, min_effect=0.1)
    text = " ".join(str(result.summary(detail=True)).split())
    assert "Superiority" in text and "outside 0.4 to 0.6" in text
    plt = pytest.importorskip("matplotlib.pyplot")
    result.plot()
    assert any("Superiority" in ax.get_xlabel() for ax in plt.gcf().axes)
    plt.close("all")


def test_the_command_line(capsys):
    order = ["--order", "Improved: No,Some,Marked", "--format", "json"]
    main(["anova", str(ARTHRITIS), "Improved ~ Treatment", "--scale", "superiority", *order])
    assert "0.7064" in json.dumps(json.loads(capsys.readouterr().out))


def test_ordered_labels_are_led_here(arthritis):
    for options in {}, {"distribution": "ordinal"}, {"order": {"Improved": GRADES}}:
        with pytest.raises(cbm.CbmError, match='scale="superiority"'):
            cbm.Anova("Improved ~ Treatment", **options).fit(arthritis)


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("Age ~ Treatment + Sex", {}, "adjusts for nothing"),
        ("Age ~ Treatment", {"cluster": "Sex"}, "independent rows"),
        ("Age ~ Treatment", {"variance": "pooled"}, "leave variance out"),
        ("Age ~ Treatment", {"min_effect": 0.5}, "between 0 and 1"),
        ("Age ~ Treatment", {"min_effect": "10%"}, "between 0 and 1"),
        ("Age ~ Treatment", {"scale": {"Age": "superiority"}}, "all the outcomes"),
        ("Age ~ Treatment", {"order": {"Age": [2, 1]}}, "holds numbers"),
        ("Age ~ Improved", {"order": GRADES, "contrasts": "trend"}, "two groups at a time"),
        ("Improved ~ Treatment", {}, "lowest up"),
        ("Improved ~ Treatment", {"order": {"Improved": ["No", "Some"]}}, "Add 'Marked'"),
    ],
)
def test_what_ranks_cannot_do_is_refused(arthritis, formula, options, cause):
    with pytest.raises(cbm.CbmError, match=cause):
        cbm.Anova(formula, **RANKS | options).fit(arthritis)


def test_ranks_need_a_fit_of_the_values():
    test = cbm.DirectionalTest("y ~ g", scale="superiority", min_effect=0.1)
    summary = {"g": ["a", "b"], "n": [9, 9], "mean": [1, 2], "sd": [1, 1]}
    for call in test.sequential, lambda: test.sample_size(0.7), lambda: test.fit_summary(summary):
        with pytest.raises(cbm.OptionError, match="superiority"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(("m", "n", "paired"), [(7, 21, False), (15, 15, False), (20, 20, True)])
def test_errors_are_bounded_and_power_is_the_usual_tests(m, n, paired):
    script, studies = runpy.run_path(str(EXAMPLES / "rank_errors.py")), 3000
    rates = [
        rate
        for truth, laws in ((0.5, script["AT_HALF"]), (0.7, script["AT_MARGIN"]))
        for x, y in laws.values()
        for rate in script["errors"](x((studies, m)), y((studies, n)), truth, paired).values()
    ]
    assert 0.035 < max(rates) < 0.06  # 5% and two and a half standard errors
    if m == n:
        x, y = (script["rounded"](mean)((studies, n)) for mean in (0, 1))
        ours, usual = script["power"](x, y, paired, "worst-case")
        assert ours > usual - 0.03

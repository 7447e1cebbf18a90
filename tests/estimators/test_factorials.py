"""Factorials and slopes by group, against the values that tests/reference/factorials.R froze."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import cbmframe as cbm
from cbmframe.cli import main, output

TENSIONS = {"tension": ["L", "M", "H"]}
LOOMS = "breaks ~ wool * tension"
POOLED = {
    "looms": (LOOMS, "looms", {"order": TENSIONS}),
    "unbalanced": ("len ~ supp * C(dose)", "teeth", {}),
    "empty cell": (LOOMS, "gapped", {"order": TENSIONS}),
    "three factors": ("yield ~ variety * C(nitrogen) * side", "some oats", {}),
    "blocks": (
        "yield ~ block + variety * C(nitrogen)",
        "some oats",
        {"compare": "variety * nitrogen"},
    ),
    "additive": (
        "yield ~ block + nitrogen + variety",
        "some oats",
        {"compare": ["nitrogen", "variety"]},
    ),
    "additive, empty cell": (
        "breaks ~ wool + tension",
        "gapped",
        {"order": TENSIONS, "compare": ["wool", "tension"]},
    ),
    "two interactions": ("yield ~ variety * C(nitrogen) + variety * side", "some oats", {}),
    "slopes": ("Postwt ~ Treat * Prewt", "anorexia", {}),
    "slopes in cells": ("yield ~ variety * side + variety * nitrogen", "some oats", {}),
}
ROBUST = {
    "robust slopes": ("Postwt ~ Treat * Prewt", "anorexia", {"variance": "welch"}),
    "growth": ("weight ~ Diet * Time", "chickweight", {"cluster": "Chick"}),
    "split plot": (
        "yield ~ variety * C(nitrogen) + block",
        "oats",
        {"cluster": ["block", "variety"]},
    ),
    "plots missing": (
        "yield ~ variety * C(nitrogen) + block",
        "some oats",
        {"cluster": ["block", "variety"]},
    ),
    "crossover": ("y ~ drug + C(period)", "crossover", {"paired": "patient"}),
    "within subjects": (
        "yield ~ variety * C(nitrogen)",
        "some oats",
        {"paired": "block"},
    ),
    "schools": ("y ~ arm * sex + before", "schools", {"cluster": "school"}),
}


@pytest.fixture(scope="module")
def tables(example_data):
    found = {path.stem: pd.read_csv(path) for path in example_data.glob("*.csv")}
    oats, looms = found["oats"], found["warpbreaks"]
    oats["side"] = np.where(oats["block"].isin(["I", "II", "III"]), "east", "west")
    return found | {
        "looms": looms,
        "gapped": looms.query("wool == 'A' or tension != 'H'"),
        "teeth": found["toothgrowth"].drop([0, 1, 2, 3, 24, 37, 38, 39, 59]),
        "some oats": oats.drop([0, 1, 6, 19, 32, 33, 49, 70]),
    }


@pytest.fixture
def looms(tables):
    return tables["looms"]


def frozen(reference, name, case):
    return pd.read_csv(reference / f"{name}.csv").query("case == @case")


def side_by_side(ours, theirs):
    assert set(ours["term"]) == set(theirs["term"])
    ours = ours.astype({"term": str})
    return (each.sort_values("term", kind="stable") for each in (ours, theirs))


def same(first, second, columns=("estimate", "se", "df")):
    assert_allclose(first.to_pandas()[list(columns)], second.to_pandas()[list(columns)], 1e-9)


@pytest.mark.parametrize("case", POOLED)
def test_pooled_contrasts_and_f_tests_are_emmeans_and_drop1(case, tables, reference):
    formula, table, options = POOLED[case]
    result = cbm.Anova(formula, variance="pooled", distribution="normal", **options)
    result = result.fit(tables[table])
    ours, theirs = side_by_side(result.to_pandas(), frozen(reference, "factorials", case))
    known = theirs["estimate"].notna().to_numpy()
    columns = ["estimate", "se", "df"]
    assert_allclose(ours[columns][known], theirs[columns][known], 1e-9, 1e-9)
    assert ours["estimate"][~known].isna().all()
    assert (ours["decision"][~known] == "undecided").all()
    if known.all():
        ours, theirs = side_by_side(result.classical(), frozen(reference, "factorial_f", case))
        assert_allclose(ours[["statistic", "pvalue"]], theirs[["statistic", "pvalue"]], 1e-8)


@pytest.mark.parametrize("case", ROBUST)
def test_robust_contrasts_are_clubsandwichs(case, tables, reference):
    formula, table, options = ROBUST[case]
    result = cbm.Anova(formula, distribution="normal", **options).fit(tables[table])
    ours, theirs = result.to_pandas(), frozen(reference, "factorials", case)
    if "term" in ours:
        ours, theirs = side_by_side(ours, theirs)
    assert_allclose(ours[["estimate", "se"]], theirs[["estimate", "se"]], 1e-8, 1e-9)
    # The df are lowered on purpose where a group or a cluster could outweigh the rest.
    ratio = ours["df"].to_numpy() / theirs["df"].to_numpy()
    assert 1 / 3 < ratio.min() <= ratio.max() < 1 + 1e-8
    assert result.guaranteed or case in ("robust slopes", "growth")  # light chicks drop out


def test_the_table_and_the_verdicts_lead_with_the_term(looms):
    result = cbm.Anova(LOOMS, order=TENSIONS, variance="pooled").fit(looms)
    table = result.to_pandas()
    assert (
        table.columns[0] == result.confint().columns[0] == result.classical().columns[0] == "term"
    )
    assert table.iloc[3][["term", "group", "reference"]].tolist() == [
        "wool:tension",
        "B vs A at M",
        "B vs A at L",
    ]
    assert table.iloc[3][["estimate", "se"]].astype(float).round(2).tolist() == [21.11, 7.29]
    assert result.verdicts()[["term", "verdict"]].to_numpy().tolist() == [
        ["wool", "undecided"],
        ["tension", "differ"],
        ["wool:tension", "differ"],
    ]
    with pytest.raises(cbm.CbmError, match=r"verdicts\(\)"):
        _ = result.verdict
    assert "term" not in cbm.Anova("breaks ~ wool + tension").fit(looms).to_pandas()


def test_welch_errors_add_up_the_cells_own(looms):
    table = cbm.Anova(LOOMS, order=TENSIONS, variance="welch").fit(looms).to_pandas()
    parts = looms.query("tension != 'H'").groupby(["wool", "tension"])["breaks"].sem() ** 2
    assert_allclose(table["se"][3] ** 2, parts.sum())
    assert_allclose(table["df"][3], 8 * parts.sum() ** 2 / (parts**2).sum())


def test_f_tests_with_an_empty_cell_cover_what_can_be_estimated(tables):
    import statsmodels.formula.api as smf

    data = tables["gapped"].assign(cell=lambda rows: rows["wool"] + rows["tension"])
    table = cbm.Anova(LOOMS).fit(data).classical().set_index("term")
    full, additive = (smf.ols(f"breaks ~ {x}", data).fit() for x in ("cell", "wool + tension"))
    found = table.loc["wool:tension", ["statistic", "pvalue"]].astype(float)
    assert_allclose(found, full.compare_f_test(additive)[:2])
    assert np.isnan(table.loc["wool", "pvalue"])


def test_an_empty_cell_is_named_with_the_way_out(tables):
    result = cbm.Anova(LOOMS, order=TENSIONS).fit(tables["gapped"])
    assert "wool B with tension H" in result.notes[0]
    assert "compare=" in result.notes[0]


def test_a_decided_interaction_warns_against_the_main_effects(looms):
    decided = cbm.Anova(LOOMS, order=TENSIONS, variance="pooled").fit(looms)
    text = " ".join(str(decided).split())
    assert re.search("wool depends on tension.* on average.* differs by tension", text)
    assert "The data show the interaction wool:tension" in text
    assert "is decided" not in str(cbm.Anova(LOOMS, alpha=0.001).fit(looms))


def test_an_interaction_can_be_negligible():
    rng = np.random.default_rng(0)
    a, b = rng.integers(2, size=(2, 2000))
    data = {"a": a, "b": b, "y": a + rng.normal(size=2000)}
    result = cbm.Anova("y ~ a * C(b)", min_effect=0.4).fit(data)
    assert result.verdicts()["verdict"].tolist() == ["increasing", "equal", "equal"]
    assert "the interaction a:b is negligible, to within 0.4" in str(result)


def test_an_effect_that_cancels_is_negligible_only_on_average():
    a, b = np.indices((2, 2)).reshape(2, -1).repeat(300, axis=1)
    data = {"a": a, "b": b, "y": 2.0 * (a == b) + np.random.default_rng(0).normal(size=1200)}
    text = " ".join(str(cbm.Anova("y ~ a * C(b)", min_effect=0.4).fit(data)).split())
    assert "on average, the effect of a is negligible" in text


def test_options_by_column(tables):
    teeth = tables["toothgrowth"]
    means = teeth.groupby(["supp", "dose"])["len"].mean().unstack()
    options = {"contrasts": {"dose": "trend"}, "control": {"supp": "VC"}}
    table = cbm.Anova("len ~ supp * dose", **options).fit(teeth).to_pandas()
    gap, rise = means.loc["OJ"] - means.loc["VC"], means[2] - means[0.5]
    assert_allclose(table["estimate"], [gap.mean(), rise.mean(), gap[2] - gap[0.5]])
    named = {"dose": {"bend": {0.5: 1, 1: -2, 2: 1}}}
    table = cbm.Anova("len ~ supp * dose", contrasts=named, compare="dose:supp").fit(teeth)
    assert_allclose(table.to_pandas()["estimate"], [-gap @ [1, -2, 1]])


def test_flags_by_column(example_data, capsys, looms):
    flags = ["--order", "tension: L,M,H", "--contrasts", "tension=trend", "--control", "wool=B"]
    flags += ["--compare", "wool,wool:tension"]
    assert main(["anova", str(example_data / "warpbreaks.csv"), LOOMS, *flags]) == 0
    options = {"contrasts": {"tension": "trend"}, "control": {"wool": "B"}, "order": TENSIONS}
    result = cbm.Anova(LOOMS, compare=["wool", "wool:tension"], **options).fit(looms)
    assert capsys.readouterr().out.strip() == str(output.respelt(result.summary()))


def test_compare_is_the_same_as_putting_the_term_first(tables):
    patients = tables["anorexia"]
    for sign in "+*":
        chosen = cbm.Anova(f"Postwt ~ Prewt {sign} Treat", compare="Treat").fit(patients)
        same(chosen, cbm.Anova(f"Postwt ~ Treat {sign} Prewt", compare="Treat").fit(patients))


def test_a_number_written_first_points_to_compare(tables):
    with pytest.raises(cbm.DataError, match="compare='Treat'"):
        cbm.Anova("Postwt ~ Prewt + Treat").fit(tables["anorexia"])
    with pytest.raises(cbm.DataError, match=r"'Postwt ~ Treat \* Prewt'"):
        cbm.Anova("Postwt ~ Prewt * Treat").fit(tables["anorexia"])
    ages = pd.concat([tables["anorexia"]] * 5).round()
    assert "compare='Treat'" in " ".join(cbm.Anova("Postwt ~ Prewt + Treat").fit(ages).notes)


def test_a_slope_on_few_values_gets_a_note(tables):
    assert "C(dose)" in str(cbm.Anova("len ~ supp * dose").fit(tables["toothgrowth"]))
    assert "C(" not in str(cbm.Anova("Postwt ~ Treat * Prewt").fit(tables["anorexia"]))


def test_a_minimum_effect_on_slopes_is_said_to_be_per_unit(tables):
    result = cbm.Anova("Postwt ~ Treat * Prewt", min_effect=3).fit(tables["anorexia"])
    assert "min_effect is per unit of Prewt" in " ".join(result.notes)


def test_a_summary_table_gives_what_its_rows_give(tables):
    teeth = tables["teeth"]
    cells = teeth.groupby(["supp", "dose"])["len"].agg(n="size", mean="mean", sd="std")
    test = cbm.Anova("len ~ supp * C(dose)", distribution="normal")
    same(test.fit_summary(cells.reset_index()), test.fit(teeth))


@pytest.mark.parametrize("engine", ["polars", "duckdb"])
@pytest.mark.parametrize("table", ["looms", "gapped"])
def test_an_engine_gives_what_pandas_gives(engine, table, tables):
    data = tables[table].assign(half=lambda rows: rows.index % 2)
    data.loc[5, "wool"] = None
    module = pytest.importorskip(engine)
    lazy = module.from_pandas(data).lazy() if engine == "polars" else module.from_df(data)
    test = cbm.Anova(f"{LOOMS} | half", order=TENSIONS)
    same(test.fit(lazy), test.fit(data))


def test_each_analysis_of_a_split_is_its_own_factorial(tables):
    oats, options = tables["some oats"], {"variance": "pooled", "compare": "variety * nitrogen"}
    both = cbm.Anova("yield + log(yield) ~ variety * C(nitrogen) | side", **options).fit(oats)
    one = cbm.Anova("yield ~ variety * C(nitrogen)", **options).fit(oats.query("side == 'west'"))
    for method, columns in (("to_pandas", ["estimate", "se"]), ("classical", ["pvalue"])):
        part = getattr(both, method)().query("side == 'west' and outcome == 'yield'")
        assert_allclose(part[columns], getattr(one, method)()[columns], 1e-9, 1e-12)
    assert len(both.verdicts()) == 12


@settings(max_examples=15)
@given(st.lists(st.integers(2, 3), min_size=2, max_size=3), st.integers(0, 999))
def test_additive_effects_leave_every_interaction_alone(shape, seed):
    rng, names = np.random.default_rng(seed), "abc"[: len(shape)]
    cells = np.array(list(itertools.product(*map(range, shape))))
    levels = cells.repeat(rng.integers(2, 6, len(cells)), axis=0).T
    data = dict(zip(names, levels, strict=True)) | {"y": rng.normal(size=levels.shape[1])}
    effects = [rng.normal(size=k) for k in shape]
    moved = data | {"y": data["y"] + sum(map(np.take, effects, levels))}
    test = cbm.Anova("y ~ " + " * ".join(f"C({name})" for name in names), distribution="normal")
    change = test.fit(moved).to_pandas()["estimate"] - test.fit(data).to_pandas()["estimate"]
    steps = np.concatenate(list(map(np.diff, effects)))
    assert_allclose(change, np.pad(steps, (0, len(change) - len(steps))), atol=1e-10)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (LOOMS, {"compare": "tenson"}, "tension"),
        (LOOMS, {"order": {"loom": [1, 2]}}, "not a term"),
        (LOOMS, {"contrasts": {"tension": "trend"}}, "order="),
        (LOOMS, {"scale": "ratio"}, r"log\(y\)"),
        ("breaks ~ wool + wool:tension", {}, r"wool \* tension"),
        ("breaks ~ wool + tension", {"control": {"tension": "L"}}, "compare="),
    ],
)
def test_refusals_say_what_to_write(formula, options, message, looms):
    with pytest.raises(cbm.CbmError, match=message):
        cbm.Anova(formula, **options).fit(looms)


def test_monitors_and_plans_refuse_factorials():
    with pytest.raises(cbm.CbmError, match="join the factors into one column"):
        cbm.Anova(LOOMS).sequential()
    with pytest.raises(cbm.CbmError, match="factorial"):
        cbm.Anova(LOOMS).sample_size(effect=1, sd=1)


def test_one_row_for_each_combination_points_to_the_additive_model(tables):
    with pytest.raises(cbm.DataError, match=r"'variety \+ nitrogen' and give compare="):
        cbm.Anova("yield ~ variety * C(nitrogen)").fit(tables["oats"].query("block == 'I'"))


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
@pytest.mark.parametrize(
    ("table", "formula", "advice"),
    [
        ("chickweight", "weight ~ Diet + Time", "cluster='Chick'."),
        ("sleepstudy", "Reaction ~ Days", "cluster='Subject' or paired='Subject'."),
        ("sleep", "extra ~ drug", "cluster='patient' or paired='patient'."),
        ("sleepstudy", "Reaction ~ Days + C(Subject)", None),
        ("chickweight", "weight ~ Diet | Time", None),
        ("chickweight", "weight ~ Diet + (1 | Chick)", None),
        ("toothgrowth", "len ~ dose", None),
        ("anorexia", "Postwt ~ Treat", None),
    ],
)
def test_an_unused_id_that_repeats_gets_a_note(form, table, formula, advice, tables, tmp_path):
    data = tables[table]
    if form != "frame":
        getattr(data, f"to_{form}")(data := tmp_path / f"data.{form}", index=False)
    notes = [note for note in cbm.Anova(formula).fit(data).notes if "is not used" in note]
    assert [note.partition("need ")[2] for note in notes] == [advice] * bool(advice)


@pytest.mark.parametrize(
    ("assigned", "cluster", "noted"),
    [
        ("school", "class", True),
        ("school", "room", True),
        ("school", "school", False),
        ("school", ["school", "room"], False),
        ("class", "class", False),
    ],
)
def test_clusters_smaller_than_what_was_assigned_get_a_note(assigned, cluster, noted):
    classes = np.arange(24).repeat(20)
    data = {"class": classes, "school": classes // 2, "room": classes % 2, "size": classes // 5}
    data |= {"method": data[assigned] % 2, "y": np.random.default_rng(0).normal(size=480)}
    notes = cbm.Anova("y ~ method", cluster=cluster).fit(data).notes
    assert [x.partition("need ")[2] for x in notes if "is not used" in x] == [
        "cluster='school'."
    ] * noted


def test_the_error_strata_of_r_point_to_a_random_term():
    with pytest.raises(cbm.FormulaError, match="Model the random term"):
        cbm.Anova("y ~ a + Error(subject)")

"""Robust errors, clusters, subjects, weights and counts, against R and against simpler tests."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import cbmframe as cbm
from cbmframe.means.fitters.least_squares import units
from cbmframe.reduction import cross_products, pseudo_observations, summed

NUMBERS = ["estimate", "se", "df"]


@pytest.fixture(scope="module")
def tables(example_data):
    names = ("chickweight", "sleepstudy", "anorexia", "oats")
    found = {name: pd.read_csv(example_data / f"{name}.csv") for name in names}
    for table in found.values():
        table["w"] = 1 + (table.index + 1) * 7 % 11 / 2
    sleep = found["sleepstudy"]
    return found | {"gaps": sleep[((sleep.index + 1) % 7 > 0) & ((sleep.index + 1) % 11 > 0)]}


PLOTS = {"cluster": ["block", "variety"]}
CASES = {
    "growth": ("chickweight", "weight ~ Diet + Time", {"cluster": "Chick"}),
    "diets": ("chickweight", "weight ~ Diet + (1 | Chick)", {}),
    "one mean": ("chickweight", "weight ~ 1", {"cluster": "Chick"}),
    "days": ("sleepstudy", "Reaction ~ Days", {"cluster": "Subject"}),
    "days with gaps": ("gaps", "Reaction ~ Days", {"cluster": "Subject"}),
    "subjects": ("sleepstudy", "Reaction ~ Days", {"paired": "Subject"}),
    "subjects with gaps": ("gaps", "Reaction ~ Days", {"paired": "Subject"}),
    "weighted subjects": ("gaps", "Reaction ~ Days", {"paired": "Subject", "weights": "w"}),
    "robust": ("anorexia", "Postwt ~ Treat + Prewt", {"variance": "welch"}),
    "weights": ("anorexia", "Postwt ~ Treat", {"weights": "w"}),
    "weights and a covariate": ("anorexia", "Postwt ~ Treat + Prewt", {"weights": "w"}),
    "weighted clusters": (
        "chickweight",
        "weight ~ Diet + Time",
        {"cluster": "Chick", "weights": "w"},
    ),
    "whole plots": ("oats", "yield ~ variety + nitrogen + block", PLOTS),
    "subplots": ("oats", "yield ~ nitrogen + variety + block", PLOTS),
}


def fit_case(tables, case):
    name, formula, options = CASES[case]
    if (group := formula.split()[2]) == "1":
        return cbm.DirectionalTest(formula, **options).fit(tables[name])
    return cbm.Anova(formula, control=tables[name][group].min(), **options).fit(tables[name])


@pytest.mark.parametrize("case", CASES)
def test_estimates_errors_and_df_are_clubsandwich_s(tables, reference, case):
    expected = pd.read_csv(reference / "sandwiches.csv").query("case == @case")
    result = fit_case(tables, case)
    table = result.to_pandas()
    assert_allclose(table.estimate, expected.estimate, rtol=1e-8)
    if case == "weighted subjects":  # subjects' effects are absorbed before CR2's adjustment
        assert_allclose(table.se, expected.se, rtol=0.005)
        assert_allclose(table.df, expected.df, rtol=0.1)
        return
    assert_allclose(table.se, expected.se, rtol=1e-8)
    assert_allclose(result._record.fitted.sandwich.independent[0], expected.df, 1e-8)
    assert (table.df.to_numpy() <= expected.df * (1 + 1e-9)).all()
    assert (table.df.to_numpy() > 0.6 * expected.df).all()
    assert "too unequal" not in " ".join(result.notes)


@pytest.mark.parametrize("case", ["growth", "weighted subjects", "weights and a covariate"])
def test_chunks_and_the_order_of_rows_change_nothing(tables, monkeypatch, case):
    expected = fit_case(tables, case).to_pandas()[NUMBERS]
    for module, name in ((cross_products, "_CHUNK_CELLS"), (units, "_BLOCK_CELLS")):
        monkeypatch.setattr(module, name, 60)
        monkeypatch.setattr(module, "_KEPT_CELLS", 0)
    shuffled = {name: each.sample(frac=1, random_state=0) for name, each in tables.items()}
    assert_allclose(fit_case(shuffled, case).to_pandas()[NUMBERS], expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options", "way"),
    [
        ("y ~ g", {"cluster": "id"}, pseudo_observations),
        ("y ~ g + x + own | h", {"cluster": ["id", "g"], "counts": "k"}, pseudo_observations),
        ("y ~ g * x + z", {"paired": "id", "scale": "standardized"}, pseudo_observations),
        ("exact ~ g + x", {"cluster": "id"}, pseudo_observations),
        ("y ~ g + x + z", {}, summed),
        ("y + z ~ g + x", {"variance": "pooled"}, summed),
    ],
)
def test_the_quick_ways_for_long_tables_change_nothing(monkeypatch, formula, options, way):
    rng = np.random.default_rng(0)
    ids, g, h, k = (rng.integers(0, top, 3000) for top in (12, 3, 2, 4))
    x, z, noise = rng.normal(size=(3, 3000))
    data = {"id": ids, "g": np.minimum(g, h + 1), "h": h, "k": k, "z": z * 1e-6, "own": ids**0.5}
    data |= {"x": np.where(k == 3, np.nan, 1e4 + x), "exact": 2 * x + data["g"]}
    data["y"] = np.where(z > 2, np.nan, 1e6 + x + ids % 3 + noise * (1 + g))

    def fit():
        try:
            result = cbm.Anova(formula, **options).fit(data)
        except cbm.DataError as error:
            return pd.DataFrame(), pd.DataFrame(), str(error)
        return result.to_pandas(), result.groups(), (result.notes, result.n_obs)

    expected = fit()
    monkeypatch.setattr(way, "_MANY_ROWS", 0)
    found = fit()
    for at in (0, 1):
        pd.testing.assert_frame_equal(found[at], expected[at], rtol=1e-6)
    assert found[2] == expected[2]
    assert len(found[0]) or formula.startswith("exact")


def test_complete_subjects_give_paired_t_tests(tables):
    sleep = tables["sleepstudy"]
    table = cbm.Anova("Reaction ~ Days", paired="Subject").fit(sleep).to_pandas()
    wide = sleep.pivot(index="Subject", columns="Days", values="Reaction").to_numpy()
    assert_allclose(table.statistic, stats.ttest_rel(wide[:, 1:], wide[:, :-1]).statistic)
    assert_allclose(table.df, 17)


@pytest.mark.parametrize("scale", ["ratio", "standardized"])
def test_two_conditions_have_the_effects_of_pairs(tables, scale):
    two = tables["sleepstudy"].query("Days in (0, 5)")
    ours, pairs = (
        kind("Reaction ~ Days", paired="Subject", scale=scale).fit(two).to_pandas()
        for kind in (cbm.Anova, cbm.DirectionalTest)
    )
    assert_allclose(ours[["estimate", "df"]], pairs[["estimate", "df"]])
    if scale == "ratio":
        assert_allclose(ours.se, pairs.se)
    else:  # the SD is given the least df that any correlation could leave it
        assert pairs.se[0] <= ours.se[0] <= 1.2 * pairs.se[0]


def test_equal_clusters_give_the_test_of_their_means():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(14).repeat(40), "y": rng.normal(size=560)})
    data = data.assign(g=data.id % 2, y=data.y + rng.normal(size=14)[data.id])
    means = data.groupby("id").mean()
    for scale in ("difference", "ratio"):
        ours, plain = (
            cbm.DirectionalTest("I(y + 9) ~ g", scale=scale, **options).fit(rows).to_pandas()
            for rows, options in ((data, {"cluster": "id"}), (means, {}))
        )
        assert_allclose(ours[["estimate", "se"]], plain[["estimate", "se"]])
        assert plain.df[0] * 0.8 < ours.df[0] <= 12


@settings(max_examples=15)
@given(
    st.integers(0, 2**32),
    st.sampled_from(["y ~ g", "y + z ~ g | h", "y ~ g * h", "y ~ g + x", "y ~ g * x"]),
    st.sampled_from([{}, {"cluster": "id"}, {"weights": "w"}, {"paired": "id", "weights": "w"}]),
)
def test_counts_are_repeated_rows(seed, formula, options):
    rng = np.random.default_rng(seed)
    numbers = dict(zip("xyz", rng.normal(size=(3, 90)), strict=True))
    labels = {"g": list("abc") * 30, "h": list("uv") * 45, "id": np.arange(90) // 9}
    data = pd.DataFrame(numbers | labels | {"w": rng.uniform(1, 5, 90)})
    data = data.assign(k=rng.integers(0, 5, 90), z=data.z.mask(rng.random(90) < 0.1))
    counted = cbm.Anova(formula, counts="k", **options).fit(data)
    repeated = cbm.Anova(formula, **options).fit(data.loc[data.index.repeat(data.k)])
    assert_allclose(counted.to_pandas()[NUMBERS], repeated.to_pandas()[NUMBERS], rtol=1e-7)
    assert_allclose(*(each.groups()[["n", "mean", "sd"]] for each in (counted, repeated)))
    assert (counted.n_obs, counted.n_dropped) == (repeated.n_obs, repeated.n_dropped)


def test_weights_have_no_unit_and_give_weighted_means(tables):
    patients, test = tables["anorexia"], cbm.Anova("Postwt ~ Treat", weights="w")
    result = test.fit(patients)
    tiny = test.fit(patients.assign(w=patients.w * 1e-9))
    assert_allclose(tiny.to_pandas()[NUMBERS], result.to_pandas()[NUMBERS])
    means = [np.average(rows.Postwt, weights=rows.w) for _, rows in patients.groupby("Treat")]
    assert_allclose(result.groups()["mean"], means)
    even = test.fit(patients.assign(w=3.0)).to_pandas()
    assert_allclose(even.se, cbm.Anova("Postwt ~ Treat").fit(patients).to_pandas().se)
    assert test.fit(patients.assign(w=[0, np.nan, *patients.w[2:]])).n_dropped == 2


def trial(sizes, sds):
    rng = np.random.default_rng(1)
    group = np.arange(len(sizes)).repeat(sizes)
    x = rng.normal(size=len(group))
    return {"g": group, "x": x, "y": x + rng.normal(size=len(x)) * np.array(sds)[group]}


@pytest.mark.parametrize(
    ("sizes", "sds", "variance"),
    [
        ((200, 200), (1, 3), "pooled"),
        ((80, 20), (1, 1), "welch"),
        ((50,) * 6, (1,) * 6, "pooled"),
        ((50,) * 6, (3, 3, 1, 1, 1, 1), "welch"),
    ],
)
def test_auto_pools_only_where_the_design_protects_it(sizes, sds, variance):
    auto, chosen = (
        cbm.Anova("y ~ g + x", variance=each).fit(trial(sizes, sds)) for each in ("auto", variance)
    )
    assert_allclose(auto.to_pandas()[NUMBERS], chosen.to_pandas()[NUMBERS])
    assert any("Robust" in note for note in auto.notes) == (variance == "welch")


def clustered(*arms):
    sizes = [size for arm in arms for size in arm]
    ids = np.arange(len(sizes)).repeat(sizes)
    group = np.arange(len(arms)).repeat(list(map(len, arms)))[ids]
    return {"id": ids, "g": group, "y": np.random.default_rng(0).normal(size=len(ids))}


def test_few_unequal_clusters_withdraw_the_promise():
    test = cbm.DirectionalTest("y ~ g", cluster="id")
    assert test.fit(clustered([10] * 3, [10] * 3)).guaranteed
    result = test.fit(clustered([5, 10, 50], [5, 10, 50]))
    assert not result.guaranteed
    assert "too few and too unequal" in " ".join(result.notes)
    with pytest.raises(cbm.DataError, match="only one cluster of 'id'"):
        test.fit(clustered([10], [10] * 5))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("weight ~ Diet + Time + C(Chick)", {}, "aliased.*cluster='Chick'"),
        ("weight ~ Diet", {"paired": "Chick"}, "constant within each 'Chick'.*cluster='Chick'"),
        ("weight ~ C(Time) * C(Diet)", {"paired": "Chick"}, "constant within each 'Chick'"),
        ("weight ~ Diet", {"cluster": "Diet"}, "column of its own"),
        ("weight ~ Diet", {"cluster": "Chik"}, "Chick"),
        ("weight ~ Diet", {"cluster": []}, "must name the column"),
        ("weight ~ Diet", {"cluster": "Chick", "variance": "pooled"}, "independent rows"),
        ("weight ~ Diet", {"weights": "w", "sigma": 1}, "independent rows"),
        ("weight ~ Diet", {"cluster": "Chick", "variance": "stein"}, "cannot be combined"),
        ("weight ~ Diet", {"weights": [1, 2]}, "must name the column.*not a list"),
        ("weight ~ Diet", {"weights": "minus"}, "'minus' is -1 in .*a weight"),
        ("weight ~ Diet", {"counts": "w"}, "whole number"),
        ("weight ~ Diet + (1 | Chick)", {"cluster": "Time"}, "different clusters"),
        ("weight ~ Diet + (1 | Chick) + (1 | Time)", {}, "only one set of clusters"),
    ],
)
def test_what_cannot_work_says_why(tables, formula, options, message):
    with pytest.raises(cbm.CbmError, match=message):
        cbm.Anova(formula, **options).fit(tables["chickweight"].assign(minus=-1))


@pytest.mark.parametrize("option", ["cluster", "paired", "weights"])
def test_monitors_plans_and_summaries_refuse(option):
    test = cbm.Anova("y ~ g", **{option: "id"})
    summary = {"g": ["a", "b"], "n": [9, 9], "mean": [0, 1], "sd": [1, 1]}
    for call in (
        test.sequential,
        lambda: test.sample_size(1, sd=1),
        lambda: test.fit_summary(summary),
    ):
        with pytest.raises(cbm.OptionError, match=f"cannot take {option}="):
            call()


def test_a_lost_plot_spoils_no_contrast_that_can_be_estimated(tables):
    oats = tables["oats"].query("block != 'I' or variety != 'Victory'")
    oats = oats.assign(plot=oats.block + oats.variety)
    for others in ("block * variety", "block + plot"):
        table = cbm.Anova(f"yield ~ nitrogen + {others}", variance="pooled").fit(oats).to_pandas()
        assert_allclose(table.loc[0, NUMBERS].tolist(), [19.529, 4.431, 48], atol=5e-4)

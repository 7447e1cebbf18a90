"""Step-down, the false discovery rate and moderated variances, against R, scipy and statsmodels."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cbmframe as cbm

AS_P_VALUES = {"rule": "worst-case", "distribution": "normal"}
LEVELS = ["level_lower", "level_equal", "level_higher"]
CLAIMS = ["lower", "higher"]


@pytest.fixture(scope="module")
def chicks(example_data):
    return pd.read_csv(example_data / "chickwts.csv")


def claim_levels(result):
    return result.to_pandas()[["level_lower", "level_higher"]].min(axis=1).to_numpy()


def holm(levels):
    order = np.argsort(levels)
    steps = np.maximum.accumulate(levels[order] * np.arange(len(levels), 0, -1))
    return np.minimum(steps, 1)[np.argsort(order)]


@pytest.mark.parametrize(
    ("case", "file", "formula", "options"),
    [
        ("pairs", "chickwts", "weight ~ feed", {}),
        ("control", "chickwts", "weight ~ feed", {"control": "casein"}),
        ("lower", "chickwts", "weight ~ feed", {"control": "casein", "alternative": "lower"}),
        ("higher", "chickwts", "weight ~ feed", {"alternative": "greater"}),
        ("covariate", "anorexia", "Postwt ~ Treat + Prewt", {}),
        ("monotone", "chickweight", "weight ~ Diet", {"contrasts": "monotone"}),
    ],
)
def test_step_down_agrees_with_multcomp(case, file, formula, options, example_data, reference):
    data = pd.read_csv(example_data / f"{file}.csv")
    data = data[data.Time == 14] if case == "monotone" else data
    test = cbm.Anova(formula, multiplicity="stepdown", variance="pooled", **AS_P_VALUES, **options)
    result = test.fit(data)
    ours = result.to_pandas().assign(level=claim_levels(result)).sort_values("estimate")
    theirs = pd.read_csv(reference / "stepdown.csv").query("case == @case").sort_values("estimate")
    np.testing.assert_allclose(ours.estimate, theirs.estimate, rtol=1e-8)
    np.testing.assert_allclose(ours.level, theirs.level, atol=0.002)


def test_the_first_step_and_the_intervals_are_tukeys():
    rng = np.random.default_rng(3)
    y = rng.normal(np.arange(8)[:, None] / 5, 1, (8, 7))
    test = cbm.Anova(
        "y ~ g", contrasts="all", multiplicity="stepdown", variance="pooled", **AS_P_VALUES
    )
    result, tukey = test.fit({"y": y.ravel(), "g": np.arange(8).repeat(7)}), stats.tukey_hsd(*y)
    assert claim_levels(result).min() == pytest.approx(tukey.pvalue.min(), abs=0.001)
    earlier, later = np.triu_indices(8, 1)
    for ours, level in ((result.confint(), 0.95), (result.confint(0.8), 0.8)):
        theirs = tukey.confidence_interval(level)
        np.testing.assert_allclose(ours.upper, theirs.high[later, earlier], atol=0.004)


def test_step_down_finds_tukeys_differences_among_the_feeds(chicks):
    result = cbm.Anova("weight ~ feed", multiplicity="stepdown").fit(chicks)
    tukey = stats.tukey_hsd(*(rows.weight for _, rows in chicks.groupby("feed")))
    theirs = tukey.pvalue[np.triu_indices(6, 1)] < 0.05
    assert theirs.sum() == 8
    assert result.to_pandas().decision[theirs].isin(CLAIMS).all()
    assert "Welch variances" in str(result)
    assert any("step-down" in x and "soybean vs casein" in x for x in result.summary().paragraphs)


def test_step_down_repeats_on_any_threads_and_in_any_units(chicks, monkeypatch):
    test, found = cbm.Anova("weight ~ feed", multiplicity="stepdown"), []
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        found.append(claim_levels(test.fit(chicks)))
    np.testing.assert_array_equal(*found)
    mirrored = test.fit(chicks.assign(weight=7 - chicks.weight / 1000))
    np.testing.assert_allclose(claim_levels(mirrored), found[0], rtol=1e-4)


def estimates(size=400):
    rng = np.random.default_rng(0)
    se = rng.uniform(0.1, 0.6, size)
    return rng.normal(rng.choice([-1.5, 0, 0, 0.4, 1.5], size), se), se


def alone(estimate, se):
    test = cbm.DirectionalTest(min_effect=1, multiplicity="none")
    return test.fit_estimates(estimate, se, df=12)


def test_unknown_correlations_take_holms_steps():
    estimate, se = estimates()
    single = alone(estimate, se)
    test = cbm.DirectionalTest(min_effect=1, multiplicity="stepdown")
    result = test.fit_estimates(np.append(estimate, np.nan), np.append(se, 1), df=12)
    np.testing.assert_allclose(claim_levels(result)[:-1], holm(claim_levels(single)))
    equal = holm(single.to_pandas().level_equal.to_numpy())
    np.testing.assert_allclose(result.to_pandas().level_equal[:-1], equal)
    assert result.to_pandas().iloc[-1][[*LEVELS, "leaning"]].isna().all()


def test_each_leaning_is_fixed_before_stepping_up():
    estimate, se = estimates()
    single = alone(estimate, se).to_pandas()
    result = cbm.DirectionalTest(min_effect=1, multiplicity="fdr").fit_estimates(
        estimate, se, df=12
    )
    table, leans_equal = result.to_pandas(), single.leaning == "equal"
    claim = single[["level_lower", "level_higher"]].min(axis=1).where(~leans_equal, 1)
    np.testing.assert_allclose(claim_levels(result), stats.false_discovery_control(claim))
    equal = stats.false_discovery_control(single.level_equal.where(leans_equal, 1))
    np.testing.assert_allclose(table.level_equal, equal)
    assert ((table.decision != "undecided") == (table[LEVELS].min(axis=1) <= 0.05)).all()
    assert (table.leaning == single.leaning).all()

    claims = table.decision.isin(CLAIMS)
    reach = stats.t.isf(0.05 * claims.sum() / len(table) / 2, 12) * se
    np.testing.assert_allclose(result.confint(0.95).upper, estimate + reach)
    assert (result.confint().lower * result.confint().upper > 0)[claims].all()
    assert "expected share that are false is held to 5%" in " ".join(str(result).split())


OPTIONS = st.fixed_dictionaries(
    {
        "contrasts": st.sampled_from(["all", "successive", "monotone"]),
        "min_effect": st.sampled_from([None, 0.5, 3.0, (-1.0, 4.0)]),
        "variance": st.sampled_from(["auto", "auto", "pooled"]),
        "alternative": st.sampled_from(["two-sided", "two-sided", "lower"]),
        "rule": st.sampled_from(["joint", "joint", "pairwise"]),
        "beta": st.sampled_from([0.05, 0.2]),
    }
)


def check_never_fewer(sizes, law, outcomes, seed, options):
    rng, group = np.random.default_rng(seed), np.arange(len(sizes)).repeat(sizes)
    mean, sd = rng.normal(0, 1.5, len(sizes))[group], rng.lognormal(0, 0.5, len(sizes))[group]
    draw = {
        "normal": lambda: rng.normal(mean, sd),
        "skewed": lambda: rng.lognormal(mean / 2),
        "yes/no": lambda: rng.random(len(group)) < stats.norm.cdf(mean / 2),
    }[law]
    data = {"g": group, "a": draw() * 1.0, "b": rng.normal(mean, sd)}
    default, stepped = (
        cbm.Anova(f"{outcomes} ~ g", multiplicity=how, **options).fit(data).to_pandas()
        for how in ("equal", "stepdown")
    )
    assert (stepped.decision != "undecided")[default.decision != "undecided"].all()
    assert not (stepped[LEVELS] > default[LEVELS] * (1 + 1e-9) + 1e-12).any().any()


FAMILIES = given(
    st.lists(st.integers(3, 40), min_size=3, max_size=4),
    st.sampled_from(["normal", "normal", "skewed", "yes/no"]),
    st.sampled_from(["b", "a + b"]),
    st.integers(0, 10**6),
    OPTIONS,
)


@settings(max_examples=15)
@FAMILIES
def test_step_down_never_decides_fewer(sizes, law, outcomes, seed, options):
    check_never_fewer(sizes, law, outcomes, seed, options)


@pytest.mark.slow
@settings(max_examples=200)
@FAMILIES
def test_step_down_never_decides_fewer_in_many_families(sizes, law, outcomes, seed, options):
    check_never_fewer(sizes, law, outcomes, seed, options)


@pytest.fixture(scope="module")
def study():
    rng, row = np.random.default_rng(0), np.arange(240)
    g = row % 3
    design = {"g": g, "b": row // 120, "subject": row // 6, "site": row % 20, "k": 1 + row % 2}
    outcomes = {
        "y": rng.normal(5 + 0.5 * g),
        "amount": rng.lognormal(0.5 * g),
        "bought": rng.random(240) < 0.2 + 0.25 * g,
        "visits": rng.poisson(1 + 0.6 * g),
    }
    return design | outcomes | {"x": rng.normal(size=240), "w": rng.uniform(0.5, 2, 240)}


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("amount ~ g", {"distribution": "skewed"}),
        ("bought ~ g", {"min_effect": 0.3}),
        ("visits ~ g", {"distribution": "poisson"}),
        ("visits / k ~ g", {}),
        ("y + bought ~ g | b", {}),
        ("y ~ g * C(b)", {}),
        ("y ~ g * x", {"variance": "welch"}),
        ("y ~ g * C(b)", {"cluster": "site"}),
        ("y ~ g", {"paired": "subject"}),
        ("y ~ g", {"weights": "w"}),
        ("y ~ g", {"counts": "k"}),
        ("y ~ g", {"min_effect": (0.8, 1.25), "scale": "ratio"}),
        ("y ~ g", {"scale": "standardized"}),
        ("y + x + w ~ g", {"variance": "moderated", "paired": "subject"}),
    ],
)
def test_every_law_and_design_can_be_adjusted(study, formula, options):
    if "cluster" in options:  # an unused id that crosses the clusters would withdraw the promise
        study = {name: column for name, column in study.items() if name != "subject"}
    default, stepped, fdr, single = (
        cbm.Anova(formula, contrasts="all", multiplicity=how, **options).fit(study)
        for how in ("equal", "stepdown", "fdr", "none")
    )
    for result in (stepped, fdr):
        decided = (result.to_pandas().decision != "undecided").sum()
        assert decided >= (default.to_pandas().decision != "undecided").sum() > 0
        assert decided <= (single.to_pandas().decision != "undecided").sum()
        assert result.confint().lower.notna().all()
        assert "is held to 5%" in " ".join(str(result).split())


@pytest.fixture(scope="module")
def genes(reference):
    values = pd.read_csv(reference / "genes.csv").to_numpy().T
    table = pd.DataFrame(values, columns=[f"g{number:03}" for number in range(values.shape[1])])
    ages = [31, 45, 52, 28, 39, 61, 33, 47]
    table = table.assign(arm=[*"aaaabbbb"], pair=[1, 2, 3, 4] * 2, age=ages)
    return table.melt(["arm", "pair", "age"], var_name="gene", value_name="y")


@pytest.mark.parametrize(
    ("case", "formula", "options"),
    [
        ("groups", "y ~ arm | gene", {}),
        ("covariate", "y ~ arm + age | gene", {}),
        ("pairs", "y ~ arm | gene", {"paired": "pair"}),
    ],
)
def test_moderated_variances_agree_with_limma(case, formula, options, genes, reference):
    options = {"variance": "moderated", "multiplicity": "none", **AS_P_VALUES, **options}
    result = cbm.DirectionalTest(formula, **options).fit(genes)
    theirs = pd.read_csv(reference / "moderated.csv").query("case == @case")
    np.testing.assert_allclose(result.to_pandas()[["se", "df"]], theirs[["se", "df"]], rtol=1e-6)
    np.testing.assert_allclose(claim_levels(result), theirs.level, rtol=1e-6)


def test_moderated_variances_with_fdr_find_limmas_genes(genes, reference):
    options = {"variance": "moderated", "multiplicity": "fdr", "rule": "worst-case"}
    result = cbm.DirectionalTest("y ~ arm | gene", **options).fit(genes)
    theirs = pd.read_csv(reference / "moderated.csv").query("case == 'groups'").adjusted.to_numpy()
    assert (theirs <= 0.05).sum() > 5
    np.testing.assert_array_equal(result.to_pandas().decision.isin(CLAIMS), theirs <= 0.05)
    np.testing.assert_allclose(claim_levels(result), theirs, rtol=1e-6)


def test_variances_that_are_all_alike_are_pooled_outright():
    y = np.tile([0.0, 1, 2], 10) + np.repeat(np.arange(10) ** 2, 3)
    data = {"y": y, "arm": np.tile([*"aaabbb"], 5), "gene": np.arange(5).repeat(6)}
    table = cbm.DirectionalTest("y ~ arm | gene", variance="moderated").fit(data).to_pandas()
    np.testing.assert_allclose(table[["se", "df"]], [[np.sqrt(2 / 3), 20]] * 5)


def test_moderation_needs_others_to_borrow_from(chicks, genes):
    with pytest.raises(cbm.DataError, match='variance="pooled"'):
        cbm.Anova("weight ~ feed", variance="moderated").fit(chicks)
    with pytest.raises(cbm.OptionError, match="cannot foresee"):
        cbm.Anova("y ~ g", variance="moderated").sample_size(1, sd=1)
    silent = genes.assign(y=genes.y.where(genes.gene > "g070", 0.0))
    with pytest.raises(cbm.DataError, match="Over half"):
        cbm.DirectionalTest("y ~ arm | gene", variance="moderated").fit(silent)


@pytest.mark.parametrize("how", ["stepdown", "fdr"])
def test_what_needs_fixed_regions_is_refused(how, chicks):
    test = cbm.Anova("weight ~ feed", multiplicity=how)
    result = test.fit(chicks)
    for attempt in (
        test.sequential,
        lambda: test.sample_size(1, sd=1, comparisons=3),
        result.multipliers,
        result.error_rates,
    ):
        with pytest.raises(cbm.CbmError, match='multiplicity="equal"'):
            attempt()
    for options in ({"as_published": True}, {"risk": 0.05}):
        with pytest.raises(cbm.OptionError, match="Leave one of them out"):
            cbm.Anova("weight ~ feed", multiplicity=how, **options)
    assert test.sample_size(1, sd=1) == cbm.Anova("weight ~ feed").sample_size(1, sd=1)
    assert [label.get_text() for label in result.plot().texts].count("undecided") >= 3


def test_only_the_default_points_to_step_down(chicks):
    chicks = pd.concat([chicks] * 2, ignore_index=True)  # small groups are pointed to Model

    def points(data=chicks, **options):
        return '"stepdown" keeps' in str(cbm.Anova("weight ~ feed", **options).fit(data))

    assert points()
    assert not points(multiplicity="stepdown")
    assert not points(multiplicity="none")
    assert not points(chicks.assign(weight=chicks.weight + 999 * pd.factorize(chicks.feed)[0]))


@pytest.mark.parametrize(("sds", "holds"), [((2, 1), False), ((1, 1), True), ((1, 2), True)])
def test_moderation_notices_a_small_group_that_is_noisy_throughout(sds, holds):
    arm = np.repeat([0, 1], [3, 9])
    y = np.random.default_rng(0).normal(0, np.take(sds, arm), (200, 12))
    data = {"y": y.ravel(), "arm": np.tile(arm, 200), "gene": np.arange(200).repeat(12)}
    assert cbm.DirectionalTest("y ~ arm | gene", variance="moderated").fit(data).guaranteed == holds

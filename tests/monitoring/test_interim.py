"""Planned looks: their thresholds, their units, and what they take and refuse."""

import pickle
from pathlib import Path

import duckdb
import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbmframe as cbm
from cbmframe import Anova, DataError, DirectionalTest, Model, OptionError
from cbmframe.means.interim.recursion import thresholds_for

RPACT = pd.read_csv(Path(__file__).parent.parent / "reference" / "interim.csv")


def table(n=600, effect=0.0, seed=0):
    rng, row = np.random.default_rng(seed), np.arange(n)
    frame = pd.DataFrame({"arm": np.array(["a", "b"])[row % 2], "x": rng.normal(size=n)})
    frame["y"] = 10 + rng.normal(size=n) + effect * (row % 2)
    frame["dose"] = np.array(["p", "q", "r"])[row % 3]
    frame["pair"], frame["school"], frame["town"] = row // 2, row // 6, row // 30
    frame["trials"] = 5
    frame["events"] = rng.binomial(5, 0.3, n)
    return frame


ROWS = table()


def flat(n):
    """Rows whose groups have the same mean at every fourth row."""
    return pd.DataFrame({"arm": np.resize(["a", "b"], n), "y": np.resize([1.0, 1, -1, -1], n)})


def crossing(information, thresholds):
    """The chance that a Brownian motion ever passes the thresholds, by scipy's integration."""
    correlation = np.sqrt(
        np.minimum.outer(*[information] * 2) / np.maximum.outer(*[information] * 2)
    )
    first = []
    for look in range(len(information)):  # one first crossing at a time, which keeps the digits
        signs = np.append(np.ones(look), -1)
        law = correlation[: look + 1, : look + 1] * np.outer(signs, signs)
        ends = signs * thresholds[: look + 1]
        first.append(stats.multivariate_normal.cdf(ends, cov=law, abseps=1e-7, maxpts=200_000))
    return sum(first)


def classical(total=600, looks=5, **options):
    return DirectionalTest("y ~ arm", **options).interim(total, looks, boundary="pocock")


@pytest.mark.parametrize("key, expected", [*RPACT.groupby(["case", "boundary", "tail"])])
def test_classical_boundaries_are_rpacts(key, expected):
    _, boundary, tail = key
    test = DirectionalTest("y ~ arm", alpha=2 * tail, beta=2 * tail, min_effect=1)
    found = test.interim(1000, expected["fraction"].tolist(), boundary=boundary).boundaries()
    if key == (3, "obrien-fleming", 0.005):
        # After two looks this close and this far out, rpact's own grid is 0.003 off.
        mine, theirs = (
            crossing(found["fraction"][1:4].to_numpy(), x[1:4].to_numpy())
            for x in (found["claim"], expected["threshold"])
        )
        due = 2 * stats.norm.sf(stats.norm.isf(tail / 2) / np.sqrt(0.9))
        assert abs(mine - due) < abs(theirs - due) / 5
        return
    for name in ("claim", "equal"):
        np.testing.assert_allclose(found[name], expected["threshold"], atol=1e-3)


@pytest.mark.parametrize("boundary", ["pocock", "obrien-fleming"])
def test_looks_off_the_plan_get_the_thresholds_of_where_they_fell(boundary):
    expected = RPACT.query("case == 2 and boundary == @boundary and tail == 0.025")
    study = DirectionalTest("y ~ arm").interim(400, 8, boundary=boundary)
    for fraction in expected["fraction"]:
        study.look(flat(round(400 * fraction)))
    assert study.done
    np.testing.assert_allclose(study.boundaries()["claim"], expected["threshold"], atol=1e-3)


def test_the_recursion_spends_what_is_due_at_close_and_overrunning_looks():
    information, spent = np.array([10, 50, 50.5, 130]), np.array([0, 0.01, 0.015, 0.05])
    found = thresholds_for(information[:, None], spent[:, None])[:, 0]
    assert found[0] == np.inf
    assert crossing(information[1:], found[1:]) == pytest.approx(0.05, abs=1e-4)


def test_the_optimal_design_follows_the_standard_error_and_not_the_estimate():
    margin, found = 2 * stats.norm.isf(0.025) * np.sqrt(4 / 250), []
    for shift in (0.0, 0.2):
        study = DirectionalTest("y ~ arm", sigma=1, min_effect=margin).interim(300)
        study.look(flat(60).assign(y=lambda t, shift=shift: t.y + shift * (t.arm == "b")))
        found.append(study.boundaries())
    pd.testing.assert_frame_equal(*found)
    chances = study.operating_characteristics([0, margin], n_resamples=40_000)
    # Pampallona and Tsiatis' design of this length needs 0.633.
    assert 0.6 < chances["expected_n"] @ [1, 2] / 3 / 250 < 0.625
    assert chances["equal"][0] > 0.94 and chances["higher"][1] > 0.97
    assert chances["equal"][1] < 0.027 and chances["lower"][0] + chances["higher"][0] < 0.053


def test_one_look_is_the_fixed_test():
    test = DirectionalTest("y ~ arm + x", rule="worst-case", min_effect=0.3)
    fixed, looked = test.fit(ROWS), test.interim(600, 1).look(ROWS)
    names = ["estimate", "se", "df", "decision", "level_equal", "level_higher"]
    pd.testing.assert_frame_equal(looked.to_pandas()[names], fixed.to_pandas()[names], rtol=1e-6)
    pd.testing.assert_frame_equal(looked.confint(), fixed.confint(), rtol=1e-6)
    assert isinstance(looked, cbm.MonitorResult)


def test_a_look_fits_the_model_that_fit_chooses():
    model, rows = Model("won ~ arm + x"), ROWS.assign(won=ROWS.y + 2 * ROWS.x > 11)
    fixed, looked = model.fit(rows), model.interim(600, 1).look(rows)
    pd.testing.assert_frame_equal(looked.tidy(), fixed.tidy(), rtol=1e-6)


def test_a_repeated_interval_is_students_at_the_looks_threshold():
    study, rows = classical(variance="pooled"), ROWS[:100]
    ends = study.look(rows).confint().iloc[0]
    tail = 0.025 * np.log(1 + (np.e - 1) / 6)
    expected = stats.ttest_ind(rows.y[1::2], rows.y[::2]).confidence_interval(1 - 2 * tail)
    assert [ends["lower"], ends["upper"]] == pytest.approx(list(expected))
    with pytest.raises(OptionError, match="level"):
        study.result.confint(0.8)


def test_guards_are_made_safe_at_the_looks_own_tail():
    rng = np.random.default_rng(2)
    rows = {"arm": np.repeat(["a", "b"], [40, 6]), "y": rng.lognormal(size=46)}
    tail = 0.05 * np.log(1 + (np.e - 1) / 10)
    fixed = DirectionalTest("y ~ arm", rule="worst-case", alpha=tail).fit(rows)
    pd.testing.assert_frame_equal(classical(460).look(rows).confint(), fixed.confint(), rtol=1e-6)


def test_stopping_short_spends_only_what_is_due():
    early, going = classical(), classical()
    early.look(flat(200), final=True)
    going.look(flat(200))
    assert early.done and not going.done
    assert early.boundaries()["claim"].tolist() == going.boundaries()["claim"][:1].tolist()
    assert "final look" in str(early) and "due at 240 rows" in str(going)
    assert going.look(flat(200), final=True).done
    assert len(going.boundaries()) == 1


@pytest.mark.parametrize(
    "estimator, units",
    [
        (DirectionalTest("y ~ arm", paired="pair"), 150),
        (DirectionalTest("y ~ arm", cluster="school"), 50),
        (DirectionalTest("events / trials ~ arm", distribution="binomial"), 1500),
        (DirectionalTest("events / trials ~ arm"), 300),
        (DirectionalTest("y ~ arm", counts="trials"), 1500),
        (Anova("y + x ~ arm | dose"), 300),
        (Anova("y ~ dose", paired="school"), 50),
        (Model("y ~ arm + (1 | school) + (1 | town)"), 10),
        (Model("events / trials ~ arm + x", distribution="binomial"), 1500),
    ],
    ids=repr,
)
def test_the_independent_units_are_counted(estimator, units):
    result = estimator.interim(10_000).look(ROWS[:300])
    assert set(result.to_pandas()["n_used"]) == {units}


def test_an_engine_gives_the_same_look_and_no_second_one():
    test = DirectionalTest("y ~ arm", cluster="school", min_effect="1%")
    lazy, eager = test.interim(100), test.interim(100)
    found = lazy.look(duckdb.from_df(ROWS[:300])).tidy()
    pd.testing.assert_frame_equal(found, eager.look(ROWS[:300]).tidy())
    pd.testing.assert_frame_equal(found, lazy.look(ROWS[:300][::-1]).tidy())


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda rows: rows[:100], "every row so far"),
        (lambda rows: rows.query("dose != 'r'"), "'r'"),
        (lambda rows: rows.query("dose != 'r' or school < 9"), "'r' has 18 rows"),
        (lambda rows: rows.assign(dose=rows.dose.where(rows.school < 90, "s")), "'s'"),
        (lambda rows: rows[:200].assign(y=rows.y + 1), "revised=True"),
        (lambda rows: rows.drop(columns="y"), "'y'"),
    ],
)
def test_a_refused_look_changes_nothing(change, cause):
    study = Anova("y ~ dose").interim(600)
    before = str(study.look(ROWS[:200]).summary(True))
    with pytest.raises(cbm.CbmError, match=cause):
        study.look(change(ROWS))
    assert str(study.result.summary(True)) == before


def test_totals_that_shrink_in_one_group_are_refused():
    study = DirectionalTest("won / n ~ arm", distribution="binomial").interim(4000)
    study.look({"arm": ["a", "b"], "won": [50, 60], "n": [500, 500]})
    with pytest.raises(DataError, match="fewer trials"):
        study.look({"arm": ["a", "b"], "won": [150, 16], "n": [1500, 150]})


def test_a_model_is_planned_as_its_plain_groups():
    options = {"distribution": "binomial", "min_effect": 0.1}
    tests = Model("y ~ C(arm) + x", **options), Anova("y ~ arm", rule="worst-case", **options)
    pd.testing.assert_frame_equal(
        *(each.interim(900).operating_characteristics(0.1, base=0.3) for each in tests)
    )


def test_comparisons_keep_their_history_when_labels_change_places():
    rows = ROWS.assign(y=ROWS.y + 2 * (ROWS.dose == "p") * (ROWS.arm == "b"))
    studies = [DirectionalTest("y ~ arm | dose").interim(600) for _ in range(2)]
    for study, order in zip(studies, ("pqr", "rpq"), strict=True):
        study.look(rows[:240])
        study.look(rows.assign(dose=pd.Categorical(rows.dose, list(order), ordered=True)))
    plain, moved = (each.result.to_pandas().set_index("dose") for each in studies)
    pd.testing.assert_frame_equal(plain, moved.loc[plain.index])
    assert plain["n_used"].tolist() == [240, 600, 600]


def test_families_share_the_errors():
    def first(estimator):
        study = estimator.interim(600, boundary="pocock")
        study.look(ROWS[:120])
        return stats.norm.sf(study.boundaries()["claim"][0]) / np.log(1 + (np.e - 1) / 5) / 0.025

    assert first(Anova("y ~ dose")) == pytest.approx(1 / 3)
    assert first(Anova("y ~ dose", multiplicity=[2, 1, 1])) == pytest.approx(1 / 2)
    assert first(Model("y ~ dose * arm")) == pytest.approx(1 / 3)
    assert first(Model("y ~ dose * arm", bounds="all")) == pytest.approx(1 / 7)
    assert first(DirectionalTest("y ~ arm", alternative="lower")) == pytest.approx(2)
    assert any("equal shares" in note for note in Model("y ~ dose").interim(600).look(ROWS).notes)


def test_a_barred_direction_is_never_claimed():
    result = classical(alternative="lower").look(table(effect=3))
    assert result.verdict == "undecided"
    assert result.confint()["lower"][0] == -np.inf


def test_revised_looks_each_have_their_own_increment_and_equal_waits():
    study = DirectionalTest("y ~ arm", min_effect=2).interim(
        400, 4, boundary="pocock", revised=True
    )
    for n in (100, 200, 300, 400):
        assert study.look(flat(n)).verdict == "undecided"
    assert not study.done and "final=True" in str(study)
    assert study.look(flat(400), final=True).verdict == "equal"
    spent = 0.025 * np.log(1 + (np.e - 1) * np.arange(5) / 4)
    found = study.boundaries()
    np.testing.assert_allclose(found["claim"], stats.norm.isf(np.diff(spent)))
    np.testing.assert_allclose(found["equal"], [np.nan] * 3 + [stats.norm.isf(0.025)])


def test_an_effect_that_matures_after_the_total_can_still_be_claimed():
    study = DirectionalTest("y ~ arm").interim(400, revised=True)
    for shift in np.arange(6) / 1000:
        study.look(flat(400).assign(y=lambda t, shift=shift: t.y + shift))
    assert study.look(table(400, effect=0.5), final=True).verdict == "higher"
    assert stats.norm.sf(study.boundaries()["claim"]).sum() == pytest.approx(0.025)


def test_a_breach_at_one_look_withdraws_the_promise_for_good():
    test = DirectionalTest("events / trials ~ arm", distribution="binomial")
    events = np.append(
        np.resize([0, 0, 5, 5], 20), np.resize(np.repeat([2, 3, 1, 4, 2, 3], 2), 4000)
    )
    rows = pd.DataFrame({"arm": np.resize(["a", "b"], 4020), "events": events, "trials": 5})
    study = test.interim(30_000)
    assert not study.look(rows[:20]).guaranteed
    assert test.fit(rows).guaranteed
    assert not study.look(rows).guaranteed
    assert "At look 1" in str(study)


@pytest.mark.parametrize(
    "start, cause",
    [
        (lambda: Anova("y ~ dose", multiplicity="stepdown").interim(99), "stepdown"),
        (lambda: Model("y ~ dose", multiplicity="fdr").interim(99), "fdr"),
        (lambda: Anova("y ~ dose", multiplicity="divergence").interim(99), "divergence"),
        (lambda: Anova("y ~ dose", risk=0.1).interim(99), "risk"),
        (lambda: Anova("y ~ dose", variance="split").interim(99), "split"),
        (lambda: DirectionalTest().interim(99), "elsewhere"),
        (lambda: Anova("y ~ dose").interim(0), "total"),
        (lambda: Anova("y ~ dose").interim(99, 0), "looks"),
        (lambda: Anova("y ~ dose").interim(99, [0.5, 0.4]), "rising"),
        (lambda: Anova("y ~ dose").interim(99, [50, 99]), "fractions"),
        (lambda: Anova("y ~ dose").interim(99, boundary="obf"), "boundary"),
        (lambda: Anova("y ~ dose").interim(99, revised="yes"), "revised"),
        (lambda: Anova("y ~ dose").interim(99).result.plot(), "first look"),
    ],
)
def test_refusals(start, cause):
    with pytest.raises(cbm.CbmError, match=cause):
        start()


def test_crossed_random_terms_are_refused():
    with pytest.raises(DataError, match="crossed"):
        Model("y ~ arm + (1 | town) + (1 | dose)").interim(99).look(ROWS)


@pytest.mark.parametrize(
    "estimator",
    [
        DirectionalTest("y ~ arm + x"),
        DirectionalTest("y ~ arm", cluster="school"),
        DirectionalTest("events / trials ~ arm"),
        Anova("y ~ arm * dose"),
        Model("y ~ arm"),
    ],
    ids=repr,
)
def test_sequential_points_here_when_it_refuses(estimator):
    with pytest.raises(cbm.CbmError, match="interim"):
        estimator.sequential()


def test_sequential_points_here_with_few_looks():
    test = DirectionalTest("y ~ arm")
    assert "interim" in " ".join(test.sequential(500, 100).result.notes)
    assert "interim" not in " ".join(test.sequential(500).result.notes)


@pytest.mark.parametrize(
    "margin, effect, guess", [(0.5, 0.5, {"sd": 1}), ("20%", 1.0, {"base": 0.3})], ids=str
)
def test_a_planned_size_has_its_power(margin, effect, guess):
    test = DirectionalTest("y ~ arm", min_effect=margin)
    fixed, n = (test.sample_size(effect, probability=0.9, looks=x, **guess) for x in (None, 5))
    assert fixed <= n < 1.25 * fixed
    found = test.interim(2 * n).operating_characteristics(effect, rng=1, **guess).iloc[0]
    assert max(found["higher"], found["equal"]) == pytest.approx(0.9, abs=0.012)
    assert found["expected_n"] < 2 * fixed


def test_the_plot_draws_each_path_and_a_pickle_keeps_it():
    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    study = classical(min_effect=0.3, sigma=1)
    for n in (100, 240):
        study.look(ROWS[:n])
    x, z = pickle.loads(pickle.dumps(study)).result.plot().lines[0].get_data()
    gaps = [ROWS.y[1:n:2].mean() - ROWS.y[:n:2].mean() for n in (100, 240)]
    np.testing.assert_allclose(x, [0, 100, 240])
    np.testing.assert_allclose(z[1:], gaps * np.sqrt(x[1:] / 4))
    plt.close("all")


@pytest.mark.parametrize(
    ("estimator", "cause"),
    [
        (Model("y ~ x"), "slope"),
        (Model("y ~ arm + (1 | pair)"), "several groups"),
        (DirectionalTest("y ~ arm", scale="superiority"), "ranks"),
    ],
)
def test_an_sd_is_refused_where_it_gives_no_standard_error(estimator, cause):
    study = estimator.interim(600)
    study.look(ROWS[:200])
    with pytest.raises(OptionError, match=cause):
        study.operating_characteristics(0.6, sd=1)
    assert study.operating_characteristics(0.7, n_resamples=100)["higher"][0] > 0.9


@pytest.mark.parametrize(
    "test", [Model("y ~ arm + (1 | id)"), DirectionalTest("y ~ arm", cluster="id")]
)
def test_clusters_that_have_grown_are_refused_even_beside_new_ones(test):
    ids = np.tile(np.arange(40), 6)
    rows = pd.DataFrame(
        {"id": ids, "arm": np.array(["a", "b"])[ids % 2], "y": np.sin(np.arange(240))}
    )
    study = test.interim(100)
    study.look(rows[:80].query("id < 30"))
    with pytest.raises(DataError, match="revised=True"):
        study.look(rows)
    assert not study.look(rows[:80]).done


@pytest.mark.parametrize(
    ("estimator", "cause"),
    [
        (Model("y ~ x"), "slope"),
        (Model("y ~ C(arm) + (1 | pair)"), "several groups"),
        (DirectionalTest("y ~ arm + dose", paired="pair"), "several groups"),
    ],
)
def test_what_may_be_no_plain_groups_is_not_planned_as_them(estimator, cause):
    with pytest.raises(OptionError, match=cause):
        estimator.interim(600).operating_characteristics(0.3, sd=1)


@pytest.mark.parametrize(
    "estimator",
    [
        DirectionalTest("events ~ arm + x", min_effect="20%"),
        DirectionalTest("events ~ arm + x", min_effect=0.05),
        DirectionalTest("events / trials ~ arm", min_effect="20%"),
        Model("events / trials ~ arm", distribution="poisson"),
        Model("events / trials ~ arm + dose", scale="odds", min_effect=(0.8, 1.25)),
    ],
)
def test_a_look_with_no_events_is_undecided_and_spends_its_share(estimator, tmp_path):
    rows = ROWS.assign(events=(ROWS.events + 3 * (ROWS.arm == "b")).clip(0, 5) * (ROWS.index > 119))
    study = estimator.interim(3000 if isinstance(estimator, Model) else 600, boundary="pocock")
    study.look(rows[:120])
    assert (
        study.result.verdict == "undecided"
        and not study.done
        and "which leaves no" in " ".join(study.result.notes)
    )
    study.save(tmp_path / "study.json")
    study = cbm.load(tmp_path / "study.json")
    study.look(rows[:240])
    assert study.result.to_pandas()["decision"][0] == "higher"
    expected = RPACT.query("case == 1 and boundary == 'pocock' and tail == 0.025")["threshold"]
    np.testing.assert_allclose(study.boundaries()["claim"][:2], expected[:2], atol=1e-3)


def test_odds_wait_for_failures_as_they_do_for_events():
    model, rows = Model("y ~ arm", scale="odds"), ROWS[:120].assign(y=1)
    study = model.interim(600)
    study.look(rows)
    assert study.result.verdict == "undecided" and not study.done
    assert model.fit(rows).summary().verdict.endswith("is undecided.")

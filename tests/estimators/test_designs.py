"""Designs whose rows show that the usual promise cannot hold, and their sound look-alikes."""

import re
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import cbmframe as cbm


def grid(**sizes):
    index = pd.MultiIndex.from_product(map(range, sizes.values()), names=sizes)
    return index.to_frame(index=False)


def said(result):
    return " ".join(result.notes)


@pytest.mark.parametrize("term", ["seq", "age", "seq + C(site)", "seq:age"])
def test_a_term_that_is_constant_within_subjects_is_absorbed(term):
    rng = np.random.default_rng(0)
    data = grid(subj=18, per=2).drop([1, 3])
    data["seq"] = np.where(data.subj < 10, "TR", "RT")
    data["trt"] = [seq[per] for seq, per in zip(data.seq, data.per, strict=True)]
    data["age"], data["site"] = 20.5 + data.subj**2 / 9, data.subj % 3
    data["auc"] = np.exp(rng.normal(size=18)[data.subj] + rng.normal(5, 0.2, len(data)))
    whole, without = (
        cbm.Anova(f"log(auc) ~ trt + C(per){more}", paired="subj").fit(data)
        for more in (f" + {term}", "")
    )
    pd.testing.assert_frame_equal(whole.to_pandas(), without.to_pandas())
    assert "absorbs" in said(whole)
    test = cbm.Anova(f"log(auc) ~ trt + C(per) + {term}", paired="subj", variance="pooled")
    expected = smf.ols("np.log(auc) ~ trt + C(per) + C(subj)", data).fit().conf_int(0.1)
    assert_allclose(test.fit(data).confint(0.9)[["lower", "upper"]], expected.loc[["trt[T.T]"]])


def test_the_row_of_a_group_with_its_own_slope_says_where_it_holds():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": list("ab") * 30, "x": rng.normal(3, 1, 60), "y": rng.normal(size=60)})
    result = cbm.Anova("y ~ g * x").fit(data)
    assert "these rows' mean of x" in " ".join(str(result).split())
    expected = smf.ols("y ~ g * center(x)", data).fit().params["g[T.b]"]
    assert_allclose(result.to_pandas().estimate[0], expected)


def items(rng, subjects=20, count=16, repeats=1, item=0.5, slope=0.0, latin=False):
    """Every subject sees every item. Conditions differ between items, or rotate within them."""
    data = grid(subject=subjects, item=count, repeat=repeats)
    data["cond"] = (data.item + latin * data.subject) % 2
    effects = rng.normal(size=subjects)[data.subject] + rng.normal(0, item, count)[data.item]
    slopes = rng.normal(0, slope, count)[data.item] * (data.cond - 0.5)
    return data.drop(columns="repeat").assign(y=effects + slopes + rng.normal(size=len(data)))


def states(rng, repeats=1):
    data = grid(state=20, year=10, repeat=repeats)
    data["law"] = 1 * (data.year >= rng.integers(2, 18, 20)[data.state])
    walks = rng.normal(size=(20, 10)).cumsum(axis=1)
    noise = rng.normal(size=len(data))
    return data.drop(columns="repeat").assign(y=walks[data.state, data.year] + noise)


def classes(rng, assigned="room", rooms=4):
    data = grid(school=12, room=rooms, pupil=6)
    arms = np.argsort(rng.random((12, rooms))) % 2
    data["arm"] = arms[data.school, data.room] if assigned == "room" else data.school % 2
    effects = rng.normal(size=(12, 1)) + rng.normal(size=(12, rooms))
    noise = rng.normal(size=len(data))
    return data.drop(columns="pupil").assign(y=effects[data.school, data.room] + noise)


def visits(rng, subjects=80, pull=2.0, arm_pull=0.0, jitter=0.0):
    """Growth with no effect of the arm. In arm 1, high values make a subject leave."""
    data = grid(id=subjects, time=5)
    data["arm"] = data.id % 2
    y = rng.normal(size=(subjects, 1)) + rng.normal(0, 0.7, (subjects, 5))
    arm = np.arange(subjects)[:, None] % 2
    leaves = rng.logistic(size=y.shape) < -2 + arm * (pull * y + arm_pull)
    stays = (leaves.cumsum(axis=1) - leaves == 0).ravel()
    data["time"] = data.time + rng.uniform(-jitter, jitter, len(data))
    return data.assign(y=y.ravel() + data.time)[stays]


@pytest.mark.parametrize(
    "shape", [{}, {"latin": True}, {"repeats": 3}, {"repeats": 3, "latin": True, "slope": 1.5}]
)
@pytest.mark.parametrize("lazy", [False, True])
def test_crossed_clusters_get_no_promise_and_a_way_out(shape, lazy):
    data = items(np.random.default_rng(0), **shape)
    given = pl.DataFrame(data.to_dict("list")).lazy() if lazy else data
    result = cbm.Anova("y ~ cond", cluster=["subject", "item"]).fit(given)
    assert not result.guaranteed
    cluster, fixed = re.search(r"Give cluster='(\w+)'.*add (C\(\w+\))", said(result)).groups()
    assert cbm.Anova(f"y ~ cond + {fixed}", cluster=cluster).fit(data).guaranteed


@pytest.mark.parametrize(
    ("shape", "kept"),
    [({}, False), ({"latin": True, "slope": 1.5}, False), ({"latin": True}, True)],
)
def test_without_a_telling_name_the_outcomes_show_the_crossing(shape, kept):
    data = items(np.random.default_rng(0), repeats=3, **shape).rename(columns={"item": "q"})
    assert cbm.Anova("y ~ cond", cluster=["subject", "q"]).fit(data).guaranteed is kept


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize("cluster", [["state", "year"], ["year", "state"]])
def test_states_by_years_are_sent_to_states(repeats, cluster):
    data = states(np.random.default_rng(0), repeats)
    result = cbm.Anova("y ~ law + C(state) + C(year)", cluster=cluster).fit(data)
    assert not result.guaranteed
    assert "Give cluster='state'" in said(result)
    assert cbm.Anova("y ~ law + C(year)", cluster="state").fit(data).guaranteed


def test_brackets_name_no_crossed_clusters_unnoticed():
    with pytest.raises(cbm.FormulaError, match="one set of clusters"):
        cbm.Anova("y ~ cond + (1 | subject) + (1 | item)")
    data = items(np.random.default_rng(0))
    assert not cbm.Anova("y ~ cond + (1 | subject:item)").fit(data).guaranteed


@pytest.mark.parametrize("form", ["frame", "csv", "parquet"])
@pytest.mark.parametrize("name", ["item", "q"])
@pytest.mark.parametrize("option", ["cluster", "paired"])
def test_an_unused_id_that_crosses_the_clusters(form, name, option, tmp_path):
    data = items(np.random.default_rng(0)).rename(columns={"item": name})
    if form != "frame":
        getattr(data, f"to_{form}")(data := tmp_path / f"data.{form}", index=False)
    result = cbm.Anova("y ~ cond", **{option: "subject"}).fit(data)
    assert not result.guaranteed
    assert f"cluster='{name}'" in said(result)


@pytest.mark.parametrize(("assigned", "kept"), [("room", True), ("school", False)])
def test_classes_numbered_afresh_keep_the_promise_if_they_were_assigned(assigned, kept):
    data = classes(np.random.default_rng(0), assigned)
    result = cbm.Anova("y ~ arm", cluster=["school", "room"]).fit(data)
    assert result.guaranteed is kept
    assert cbm.Anova("y ~ arm", cluster="school").fit(data).guaranteed


@pytest.mark.parametrize(
    ("right", "jitter", "lazy"),
    [
        ("arm * time", 0, False),
        ("arm * time", 0.3, False),
        ("arm + time", 0, False),
        ("arm * C(time)", 0, False),
        ("arm * C(time)", 0, True),
    ],
)
def test_dropout_that_earlier_values_predict(right, jitter, lazy):
    test = cbm.Anova(f"y ~ {right}", cluster="id")
    for pull in (0, 2):
        data = visits(np.random.default_rng(0), 200, pull, jitter=jitter)
        result = test.fit(pl.DataFrame(data.to_dict("list")).lazy() if lazy else data)
        assert ("drop out" in said(result)) is bool(pull)
        assert result.guaranteed is not bool(pull)


def test_weights_for_staying_are_a_way_out_of_dropout():
    data = visits(np.random.default_rng(0), 4000, 0.7)
    stays = 1 / (1 + np.exp(-2 + 0.7 * data.arm * (data.y - data.time)))
    data["w"] = stays / stays.groupby(data.id).cumprod()
    plain, weighted = (
        cbm.Anova("y ~ arm * time", cluster="id", weights=w).fit(data) for w in (None, "w")
    )
    assert not plain.guaranteed
    assert weighted.guaranteed
    assert plain.to_pandas().statistic.abs().min() > 3
    assert weighted.to_pandas().statistic.abs().max() < 2.5


def test_dropout_that_a_covariate_explains_keeps_the_promise():
    rng = np.random.default_rng(0)
    data, age = grid(id=300, time=4), rng.normal(size=300)
    data = data.assign(arm=data.id % 2, age=age[data.id])
    data = data.assign(y=data.age + rng.normal(size=1200))[data.time < 3.5 - data.age]
    assert cbm.Anova("y ~ arm * time + age", cluster="id").fit(data).guaranteed
    assert not cbm.Anova("y ~ arm * time", cluster="id").fit(data).guaranteed


@pytest.mark.parametrize("factor", ["arm", "drug"])
@pytest.mark.parametrize("option", ["cluster", "paired"])
def test_ids_that_restart_in_each_arm_get_a_note(factor, option):
    rng = np.random.default_rng(0)
    data = grid(**{factor: 2}, id=10, time=4)
    noise, people = rng.normal(0, 0.5, 80), rng.normal(size=(2, 10))
    test = cbm.Anova(f"y ~ {factor} + time", **{option: "id"})
    strangers = data.assign(y=people[data[factor], data.id] + noise)
    assert f"cluster=['{factor}', 'id']" in said(result := test.fit(strangers))
    assert "there are 20" in said(result)
    assert "restarts" not in said(test.fit(data.assign(y=people[0, data.id] + noise)))
    mended = cbm.Anova(f"y ~ {factor} + time", cluster=[factor, "id"]).fit(strangers)
    assert mended.guaranteed
    assert "20 clusters" in " ".join(str(mended).split())


@pytest.fixture
def admissions():
    """Bickel, Hammel and O'Connell (1975)."""
    return pd.DataFrame(
        {
            "Dept": np.repeat(list("ABCDEF"), 2),
            "Gender": ["Female", "Male"] * 6,
            "Admitted": [89, 512, 17, 353, 202, 120, 131, 138, 94, 53, 24, 22],
            "Applied": [108, 825, 25, 560, 593, 325, 375, 417, 393, 191, 341, 373],
        }
    )


@pytest.mark.parametrize(
    ("estimator", "right", "options"),
    [
        (cbm.Anova, "Gender + Dept", {}),
        (cbm.Anova, "Gender + Dept", {"scale": "ratio"}),
        (cbm.Anova, "Gender + rank", {}),
        (cbm.Anova, "Gender", {"paired": "Dept"}),
        (cbm.DirectionalTest, "Gender", {"paired": "Dept"}),
    ],
)
def test_a_crude_ratio_is_not_promised_as_adjusted(admissions, estimator, right, options):
    data = admissions.assign(rank=np.arange(12) // 2)
    result = estimator(f"Admitted / Applied ~ {right}", **options).fit(data)
    assert not result.guaranteed
    assert 'distribution="binomial"' in said(result)
    assert "I(Admitted / Applied) with weights='Applied'" in said(result)


@pytest.mark.parametrize(
    ("left", "options"),
    [
        ("Admitted / Applied", {"distribution": "binomial"}),
        ("I(Admitted / Applied)", {"weights": "Applied"}),
    ],
)
def test_the_ways_out_compare_within_departments(admissions, left, options):
    result = cbm.Anova(f"{left} ~ Gender + Dept", **options).fit(admissions)
    expected = smf.wls(
        "I(Admitted / Applied) ~ Gender + Dept", admissions, weights=admissions.Applied
    )
    assert_allclose(result.to_pandas().estimate, expected.fit().params["Gender[T.Male]"])
    assert result.guaranteed


def sessions(rng, users=400, tilt=0.0):
    """The rate rises with x, and not with the arm. In arm 1, sessions may rise with x too."""
    x, arm = rng.normal(size=users), np.arange(users) % 2
    n = 1 + rng.poisson(rng.gamma(2, 3, users) * np.exp(tilt * arm * x))
    k = rng.binomial(n, np.clip(0.4 + 0.12 * x, 0, 1))
    return pd.DataFrame({"arm": arm, "x": x, "site": np.digitize(x, [-1, 0, 1]), "n": n, "k": k})


@pytest.mark.parametrize("term", ["x", "C(site)"])
def test_a_ratio_in_an_experiment_keeps_its_promise_unless_the_mix_differs(term):
    for tilt in (0.0, 0.6):
        data = sessions(np.random.default_rng(0), 1000, tilt)
        assert cbm.Anova(f"k / n ~ arm + {term}").fit(data).guaranteed is not bool(tilt)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "cluster", "sound", "broken"),
    [
        ("y ~ arm * time", "id", partial(visits, pull=0), partial(visits, pull=1)),
        ("y ~ cond", "subject", partial(items, latin=True), partial(items, latin=True, slope=1.0)),
        ("k / n ~ arm + x", None, sessions, partial(sessions, tilt=0.3)),
    ],
)
def test_false_claims_under_a_promise_are_rare_and_sound_data_keep_it(
    formula, cluster, sound, broken
):
    rng, test = np.random.default_rng(0), cbm.Anova(formula, cluster=cluster)
    assert np.mean([test.fit(sound(rng)).guaranteed for _ in range(60)]) > 0.85
    results = [test.fit(broken(rng)) for _ in range(100)]
    claims = np.array([x.to_pandas().decision.isin(["lower", "higher"]).any() for x in results])
    assert claims.mean() > 0.12
    assert (claims & [each.guaranteed for each in results]).mean() < 0.08

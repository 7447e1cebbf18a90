"""`Anova` gives the call of `Model` where that helps, and the overall test where it is silent."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cbmframe as cbm
from cbmframe.cli import main

LABELS = ["group", "reference", "estimate"]


def _call(result):
    calls = [note[note.index("Model(") :] for note in result.notes if "Model(" in note]
    assert len(calls) <= 1 and not (calls and any("stepdown" in x for x in result.notes))
    return calls[0] if calls else None


def _run(call, rows):
    return eval(call, {"Model": cbm.Model}).fit(rows)


def _plots(n=3, seed=0):
    rng = np.random.default_rng(seed)
    cells = [(dose, soil, i) for dose in (1, 2, 4) for soil in ("clay", "sand") for i in range(n)]
    rows = pd.DataFrame(cells, columns=["dose", "soil", "block"])
    rows["y"], rows["x"] = rng.normal(10, 1, (2, len(rows)))
    rows["dry weight"], rows["kind"] = rows["y"], rows["dose"].map({1: "a", 2: "b's", 4: "c, d"})
    return rows


def _visits(selective, subjects=80):
    rng = np.random.default_rng(0)
    y = rng.normal(size=(subjects, 1)) + 0.5 * rng.normal(size=(subjects, 3))
    leaves = y[:, 1] < -0.5 if selective else np.arange(subjects) % 5 == 0
    ids, visit = np.indices(y.shape).reshape(2, -1)
    rows = pd.DataFrame({"id": ids, "visit": visit, "arm": np.array(["a", "b"])[ids % 2]})
    return rows.assign(y=y.ravel())[~(leaves[ids] & (visit == 2))]


CASES = [
    ("y ~ kind", {}, 'Model("y ~ kind")'),
    ("kind ~ y", {}, 'Model("y ~ kind")'),
    ("y ~ dose", {}, 'Model("y ~ C(dose)", contrasts="successive")'),
    (
        "y ~ dose",
        {"control": 2, "min_effect": 0.5},
        'Model("y ~ C(dose)", control=2, min_effect=0.5)',
    ),
    (
        "y ~ dose * soil + x",
        {},
        'Model("y ~ C(dose) * soil + x", contrasts={"dose": "successive"})',
    ),
    ("`dry weight` ~ kind | soil", {}, 'Model("`dry weight` ~ kind | soil")'),
    ("y ~ kind", {"cluster": ["block", "kind"]}, 'Model("y ~ kind + (1 | block:kind)")'),
    ("y ~ kind + (1 | block)", {}, 'Model("y ~ kind + (1 | block)")'),
    ("y ~ kind * soil", {"paired": "block"}, 'Model("y ~ kind * soil + (1 | block)")'),
    ("log(y) + log(x) ~ kind", {"scale": "ratio", "min_effect": (0.99, 1.02)}, None),
    ("y ~ kind", {"min_effect": "1%", "alternative": "higher", "alpha": 0.01}, None),
    ("y ~ kind", {"order": ["c, d", "a", "b's"], "multiplicity": "fdr", "null": -0.1}, None),
    ("y ~ kind + soil + C(block)", {"compare": ["kind", "soil"], "control": {"kind": "a"}}, None),
    ("y ~ dose", {"contrasts": {"ends": {1: -1, 4: 1}}, "alpha": 1e-4}, None),
    ("y ~ kind * soil", {"compare": "kind | soil"}, None),
]


@pytest.mark.parametrize(("formula", "options", "expected"), CASES)
def test_the_call_runs_and_asks_the_same_questions(formula, options, expected):
    result = cbm.Anova(formula, **options).fit(_plots())
    call = _call(result)
    assert call == (expected or call) and f"\n      {call}" in str(result)
    theirs = _run(call, _plots()).tidy()
    pd.testing.assert_frame_equal(
        theirs[LABELS].astype({"group": str, "reference": str}),
        result.tidy()[LABELS].astype({"group": str, "reference": str}),
    )


@pytest.mark.parametrize(
    "arguments",
    [
        ["y ~ dose", "--control", "2", "--min-effect=-0.2,0.3"],
        ["`dry weight` ~ dose * soil"],
        ["y ~ kind", "--order", 'a,"c, d",b\'s', "--paired", "block"],
    ],
)
def test_the_command_line_gets_a_command(arguments, tmp_path, capsys):
    path = str(tmp_path / "plots.csv")
    _plots().to_csv(path, index=False)
    assert main(["anova", path, *arguments]) == 0
    command = shlex.split(re.search("cbmframe model FILE .*", capsys.readouterr().out)[0])
    assert main(["model", path, *command[3:]]) == 0


@pytest.mark.parametrize("selective", [True, False])
def test_dropout_leads_to_an_unstructured_covariance(selective):
    rows = _visits(selective)
    result = cbm.Anova("y ~ arm * C(visit)", cluster="id").fit(rows)
    assert result.guaranteed != selective and "+ us(visit | id)" in _call(result)
    assert _run(_call(result), rows).guaranteed


def test_crossed_clusters_lead_to_a_term_for_each():
    rng, (subject, item) = np.random.default_rng(0), np.indices((12, 10)).reshape(2, -1)
    y = rng.normal(size=12)[subject] + rng.normal(size=10)[item] + rng.normal(size=120)
    rows = {"subject": subject, "item": item, "kind": np.where(item % 2, "a", "b"), "y": y}
    for cluster in (["subject", "item"], "subject"):
        result = cbm.DirectionalTest("y ~ kind", cluster=cluster).fit(rows)
        assert not result.guaranteed and "(1 | item) + (1 | subject)" in _call(result)
        assert len(_run(_call(result), rows).variances()) == 3


def test_no_call_where_a_model_would_not_help():
    rows = _plots()
    cells = rows.groupby("kind")["y"].agg(["count", "mean", "std"]).reset_index()
    results = [
        cbm.Anova("y ~ kind").fit(_plots(n=20)),
        cbm.Anova("y ~ soil").fit(rows),
        cbm.Anova("y ~ kind").fit(rows.assign(y=rows["y"] + 20 * rows["dose"])),
        cbm.Anova("y ~ kind").fit(rows.assign(y=(rows["y"] - 10) * rows["dose"] ** 3)),
        cbm.Anova("y ~ kind").fit(rows.assign(y=rows["y"] > 10)),
        cbm.Anova("y ~ kind", weights="x").fit(rows),
        cbm.Anova("y ~ kind", sigma=1).fit(rows),
        cbm.Anova("y ~ kind").fit_summary(cells),
        cbm.Model("y ~ kind").fit(rows),
    ]
    assert list(map(_call, results)) == [None] * len(results)


def _overall(result):
    facts = [fact for fact in result.summary().facts if " p = " in fact]
    return [float(p) for fact in facts for p in re.findall(r"p = (\d\.\d+)", fact)]


def test_a_silent_anova_gives_the_overall_test():
    from statsmodels.formula.api import ols
    from statsmodels.stats.anova import anova_lm
    from statsmodels.stats.oneway import anova_oneway

    rows = _plots()
    groups = [part["y"] for _, part in rows.groupby("kind")]
    for formula, options, theirs in (
        ("y ~ kind", {}, [anova_oneway(groups).pvalue]),
        ("y ~ kind", {"variance": "pooled"}, [stats.f_oneway(*groups).pvalue]),
        ("y ~ kind * soil", {}, anova_lm(ols("y ~ kind * soil", rows).fit())["PR(>F)"][:3]),
    ):
        result = cbm.Anova(formula, alpha=0.001, **options).fit(rows)
        assert _overall(result) == pytest.approx(list(theirs), abs=5e-4)
    assert not _overall(cbm.Anova("y ~ kind").fit(rows.assign(y=rows["y"] + 20 * rows["dose"])))


def test_formulas_that_notes_offer_put_backticks_around_names():
    rng = np.random.default_rng(0)
    data = {
        "my y": rng.normal(size=24),
        "dose mg": np.tile([1, 2, 3], 8),
        "Subject ID": np.repeat(np.arange(8), 3),
    }
    text = " ".join(str(cbm.Model("`my y` ~ C(`dose mg`)").fit(data)).split())
    assert "(1 | `Subject ID`)" in text
    text = " ".join(str(cbm.Anova("`my y` ~ `Subject ID` + `dose mg`").fit(data)).split())
    assert "C(`dose mg`)" in text


def test_totals_with_a_random_term_are_offered_an_outcome_that_fits():
    rows = {"k": [2, 5, 1, 7, 3, 4], "n": [20] * 6, "arm": list("ababab"), "herd": list("xxyyzz")}
    with pytest.raises(cbm.OptionError) as refused:
        cbm.Model("k / n ~ arm + (1 | herd)", distribution="binomial")
    outcome = re.search(r"I\(.*?\)", str(refused.value))[0]
    found = cbm.Model(f"{outcome} ~ arm + (1 | herd)").fit(rows).tidy()
    assert found["estimate"].item() == pytest.approx((16 - 6) / 60)


@pytest.mark.parametrize(("option", "has_units"), [("min_effect", True), ("alpha", False)])
def test_only_options_with_units_are_to_be_rescaled(example_data, option, has_units):
    model = cbm.Model("breaks ~ wool * tension", **{option: 0.01})
    (note,) = [x for x in model.fit(example_data / "warpbreaks.csv").notes if "Carry" in x]
    assert option in note and ("units" in note) == has_units

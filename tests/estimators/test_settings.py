import pickle

import numpy as np
import pytest

import cbmframe as cbm

JOINT = {"lower": 5, "equal": 1, "higher": 5}


@pytest.mark.parametrize("estimator", [cbm.Anova, cbm.DirectionalTest])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        *[({"alpha": value}, "alpha") for value in (0, 1, np.nan, "0.05", None, True)],
        ({"alpha": 5}, "For 5%, give 0.05"),
        ({"beta": -0.1}, "beta"),
        ({"min_effect": 0}, "min_effect"),
        ({"min_effect": np.inf}, "min_effect"),
        ({"omega0": -1}, "omega0"),
        ({"priors": (0.5, 0.5, 0.5)}, "sum to 1.5"),
        ({"priors": (0.5, 0.5)}, "priors"),
        ({"priors": (0, 0.5, 0.5)}, "priors"),
        ({"rule": "pairwse"}, "Did you mean 'pairwise'"),
        ({"variance": "poled"}, "Did you mean 'pooled'"),
        ({"min_efect": 1}, "Did you mean 'min_effect'"),
        ({"sigma": {"a": 1, "b": np.nan}}, "sigma for 'b'"),
        ({"sigma": 1e-200}, "Rescale"),
        ({"sigma": 1, "variance": "pooled"}, "Leave one of them out"),
        ({"split": 1}, "split"),
        ({"stein_tail": 0.5}, "stein_tail"),
        ({"multiplicity": "bonferroni"}, "multiplicity"),
        ({"multiplicity": [1, -1]}, "multiplicity"),
        ({"order": "abc"}, "order"),
        ({"order": {"a", "b"}}, "order"),
        ({"order": ["a", "b", "a"]}, "'a' twice"),
        ({"as_published": "yes"}, "as_published"),
        ({"losses": (1, 0)}, "losses"),
        ({"risk": 0.05, "multipliers": JOINT}, "only one"),
        ({"multipliers": {"higher": 5}}, "Add 'lower', 'equal'"),
        ({"multipliers": {"higher/equal": 5}}, 'rule="pairwise"'),
        ({"multipliers": 3}, "each region"),
        ({"restrictions": JOINT}, "restrictions for 'lower'"),
    ],
)
def test_bad_options_are_refused_at_once(estimator, options, message):
    with pytest.raises(cbm.OptionError, match=message):
        estimator("y ~ g", **options)


@pytest.mark.parametrize(
    ("estimator", "formula", "options", "message"),
    [
        (cbm.Anova, "y ~ 1", {}, "DirectionalTest"),
        (cbm.Anova, "~ g", {}, "no outcome"),
        (cbm.DirectionalTest, "y ~ 1", {"paired": "id"}, "has no groups"),
        (cbm.Anova, "y ~ g", {"contrasts": "control"}, "control="),
        (cbm.Anova, "y ~ g", {"contrasts": "trend", "control": "a"}, "control"),
        (cbm.Anova, "y ~ g", {"contrasts": {"c": {"a": 1, "b": 1}}}, "sum to 0"),
        (cbm.Anova, "y ~ g", {"contrasts": {"c": {"a": 0}}}, "differ from 0"),
        (cbm.Anova, "y ~ g", {"contrasts": {"a": 1, "b": -1}}, "map groups to weights"),
        (cbm.Anova, "y ~ g + x", {"variance": "stein"}, "one linear model"),
        (cbm.DirectionalTest, "y ~ 1", {"paired": "id"}, "no groups"),
        (cbm.DirectionalTest, "y ~ 1", {"order": ["a", "b"]}, "has none"),
        (cbm.DirectionalTest, "y ~ g", {"paired": True}, "name the column"),
        (cbm.DirectionalTest, "y ~ g", {"paired": "id", "sigma": {"a": 1}}, "one number"),
        (cbm.DirectionalTest, "y ~ g", {"null": np.nan}, "null"),
    ],
)
def test_options_must_suit_the_formula(estimator, formula, options, message):
    with pytest.raises(cbm.CbmError, match=message):
        estimator(formula, **options)


def test_fitting_needs_a_formula():
    with pytest.raises(cbm.FormulaError, match="needs a formula"):
        cbm.DirectionalTest().fit({"y": [1, 2]})


def test_estimators_hold_their_own_copy_of_the_settings():
    order, sigma = ["b", "a"], {"a": 1, "b": 2}
    estimator = cbm.Anova("y ~ g", order=order, sigma=sigma, alpha=np.float32(0.25))
    order.reverse()
    sigma["a"] = 9
    expected = "Anova('y ~ g', alpha=0.25, sigma={'a': 1.0, 'b': 2.0}, order=('b', 'a'))"
    assert repr(estimator) == expected
    assert pickle.loads(pickle.dumps(estimator)) == estimator
    with pytest.raises(AttributeError):
        estimator.alpha = 5


def test_an_option_without_effect_is_noted():
    result = cbm.DirectionalTest(risk=0.05, alpha=0.01).fit_estimates(1, 1, n=9)
    assert "alpha has no effect" in result.notes[0]

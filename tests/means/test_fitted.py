"""What follows from a `Fitted` alone, on a model that the package did not fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.genmod import families

import cbmframe as cbm
from cbmframe.means.contrasts import all_pairs
from cbmframe.means.covariance import DenseCovariance, LowRankCovariance
from cbmframe.means.fitted import Fitted


@pytest.mark.parametrize(("link", "law"), [("log", families.Poisson), ("logit", families.Binomial)])
def test_means_contrasts_and_wald_tests_are_those_of_statsmodels(link, law):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"g": rng.choice(list("abc"), 300), "x": rng.normal(1, 1, 300)})
    rows["y"] = 1 * (rng.random(300) < 0.2 + 0.2 * (rows["g"] == "c") + 0.1 * (rows["x"] > 1))
    model = smf.glm("y ~ 0 + g + x", rows, family=law()).fit()
    covariance = DenseCovariance(model.cov_params().to_numpy()[None])
    fitted = Fitted(
        coefficients=model.params.to_numpy()[None], covariance=covariance, df=None, link=link
    )
    expected = model.get_prediction(pd.DataFrame({"g": list("abc"), "x": 0}))
    assert_allclose(np.vstack(fitted.means(3)), [expected.predicted_mean, expected.se_mean])
    matrix = all_pairs(3).matrix(4)
    found, tests = fitted.estimates(all_pairs(3)), model.t_test(matrix)
    assert_allclose([found.estimate, found.se], [tests.effect, tests.sd])
    factors = fitted.correlation_factors(all_pairs(3), found.se)[0]
    assert_allclose(
        factors @ factors.T * np.outer(found.se, found.se), matrix @ covariance.matrix[0] @ matrix.T
    )
    assert_allclose(
        fitted.wald_test(matrix[:2])[1], model.wald_test(matrix[:2], scalar=True).pvalue
    )


def test_a_covariance_of_low_rank_is_its_dense_form():
    rng = np.random.default_rng(1)
    diagonal, loadings, scale = rng.random((3, 5)), rng.normal(size=(3, 5, 2)), rng.random((3, 1))
    whole = np.eye(5) * diagonal[:, None] + loadings @ loadings.swapaxes(1, 2)
    low, dense = (
        LowRankCovariance(diagonal, loadings, scale),
        DenseCovariance(whole * scale[..., None]),
    )
    matrix = all_pairs(5).matrix()
    expected = matrix @ dense.matrix @ matrix.T
    for covariance in (low, dense):
        assert_allclose(covariance.among(matrix), expected)
        assert_allclose(covariance.variances(all_pairs(5)), np.diagonal(expected, axis1=1, axis2=2))


ESTIMATES = pd.Series([2.3, 0.4, -1.0, 2.0], list("wxyz"))
COVARIANCE = pd.DataFrame(0.7 + 0.3 * np.eye(4), ESTIMATES.index, ESTIMATES.index)


def test_step_down_uses_a_given_covariance():
    test = cbm.DirectionalTest(rule="worst-case", multiplicity="stepdown")
    found = test.fit_estimates(ESTIMATES, cov=COVARIANCE).to_pandas()
    law = stats.multivariate_normal(cov=COVARIANCE, seed=0)
    first_step = 1 - law.cdf(np.full(4, 2.3), lower_limit=np.full(4, -2.3))
    assert found["level_higher"][0] == pytest.approx(first_step, abs=0.002)
    holm = test.fit_estimates(ESTIMATES, 1.0).to_pandas()["level_higher"][0]
    assert holm == pytest.approx(8 * stats.norm.sf(2.3)) and holm > first_step + 0.02


def test_a_labelled_covariance_is_aligned_and_a_missing_estimate_is_undecided():
    scaled = COVARIANCE * np.outer([1, 2, 3, 4], [1, 2, 3, 4])
    test = cbm.DirectionalTest(rule="worst-case", multiplicity="stepdown")
    for given in (scaled.iloc[::-1, ::-1], scaled.iloc[:, ::-1], scaled.to_numpy().tolist()):
        assert_allclose(test.fit_estimates(ESTIMATES, cov=given).to_pandas()["se"], [1, 2, 3, 4])
    scaled.loc["x"] = scaled["x"] = np.nan
    found = test.fit_estimates(ESTIMATES * 5, cov=scaled).to_pandas()
    assert found["decision"].tolist() == ["higher", "undecided", "undecided", "higher"]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({}, "either se"),
        ({"se": 1, "cov": np.eye(4)}, "either se"),
        ({"cov": np.eye(3)}, "4 rows"),
        ({"cov": np.triu(COVARIANCE)}, "symmetric"),
        ({"cov": 1.5 * np.eye(4) - 0.5}, "semi-definite"),
        ({"cov": -np.eye(4)}, "semi-definite"),
        ({"cov": pd.DataFrame(np.eye(4))}, "labels"),
    ],
)
def test_a_covariance_that_cannot_be_one_is_refused(given, cause):
    with pytest.raises(cbm.CbmError, match=cause):
        cbm.DirectionalTest(rule="worst-case").fit_estimates(ESTIMATES, **given)

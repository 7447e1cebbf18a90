"""Designs whose rows show that the usual promise cannot hold, and their sound look-alikes."""

import numpy as np
import pandas as pd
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

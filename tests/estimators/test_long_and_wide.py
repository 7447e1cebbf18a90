"""The ways for many rows and for many comparisons give what the plain ways give."""

import numpy as np
import pandas as pd
import pytest

import cbmframe as cbm
from cbmframe.means.fitters.least_squares import projection, sandwich
from cbmframe.reduction import cell_rows, summed

ROW = np.arange(480)


def assert_alike(found, expected):
    pd.testing.assert_frame_equal(found.to_pandas(), expected.to_pandas(), rtol=1e-7)
    assert found.notes == expected.notes


def test_compiled_sums_match_the_rows(monkeypatch):
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=6000), rng.choice(3, 6000, p=[0.6, 0.3, 0.1])
    y = 1e4 + x + rng.lognormal(size=6000) * (1 + np.abs(x))
    data, anova = {"y": np.where(x > 2, np.nan, y), "x": 1e6 + x, "g": g}, cbm.Anova("y ~ g + x")
    expected = anova.fit(data)
    monkeypatch.setattr(summed, "_MANY_ROWS", 0)
    monkeypatch.setattr(cell_rows, "_COMPILE_FROM", 0)
    monkeypatch.setattr(cell_rows, "_BLOCK", 2500)
    assert_alike(anova.fit(data), expected)


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ g + x"])
@pytest.mark.parametrize("ids", [ROW % 60, ROW // 24, ROW // 5], ids=["nested", "crossed", "some"])
def test_cross_products_give_the_bounds_of_each_contrast(monkeypatch, formula, ids):
    y, x, w = np.random.default_rng(0).uniform(1, 2, (3, len(ROW)))
    data = {"y": y, "x": x, "w": w, "g": ROW % 12, "id": ids}
    anova = cbm.Anova(formula, contrasts="all", cluster="id", weights="w")
    monkeypatch.setattr(sandwich, "MOST_WORK", 0)
    found = anova.fit(data)
    monkeypatch.setattr(projection, "_MANY_CONTRASTS", np.inf)
    assert_alike(found, anova.fit(data))


def test_crossed_pairs_are_each_checked_for_their_own_skew():
    rng, g = np.random.default_rng(0), ROW % 4
    y = np.where(g == 2, rng.lognormal(size=len(ROW)) * 5, rng.uniform(size=len(ROW)))
    data, options = {"y": y, "g": g, "id": ROW // 4}, {"cluster": "id", "multiplicity": "none"}
    family = cbm.Anova("y ~ g", contrasts="all", **options).fit(data).to_pandas()
    for at, pair in enumerate(zip(*np.triu_indices(4, 1), strict=True)):
        contrast = {"pair": dict(zip(map(int, pair), (-1, 1), strict=True))}
        alone = cbm.Anova("y ~ g", contrasts=contrast, **options).fit(data).to_pandas()
        columns = family.filter(regex="^(estimate|df|level_)").columns
        np.testing.assert_allclose(family.loc[[at], columns], alone[columns], rtol=1e-6)

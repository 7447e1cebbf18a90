"""No way of cutting the rows into batches, or of saving between them, changes anything."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cbmframe as cbm

ORDER = ["a", "b", "c"]
DESIGNS = {
    "exact": (cbm.Anova("y ~ arm", order=ORDER, sigma=1, min_effect=1), {"max_n": 30, "every": 4}),
    "undeclared": (cbm.Anova("y + z ~ arm | site", min_effect=1), {}),
    "together": (
        cbm.Anova("y ~ arm | site", order=ORDER, min_effect=2),
        {"stop": "all", "streams": [2, 1]},
    ),
    "reserved": (cbm.Anova("y ~ arm | site", order=ORDER, rule="pairwise"), {"streams": 3}),
    "unequal": (cbm.Anova("rounded ~ arm", min_effect=1), {"every": {"a": 2, "b": 1, "c": 3}}),
    "trend": (cbm.Anova("rounded ~ arm", order=ORDER, contrasts="trend"), {"max_n": 50}),
    "pilot": (cbm.Anova("y ~ arm", variance="split", split={"a": 3, "b": 5, "c": 4}), {"every": 2}),
    "stein": (
        cbm.DirectionalTest("y ~ 1 | site", variance="stein", split=5, null=1),
        {"streams": 2},
    ),
    "pairs": (cbm.DirectionalTest("y + z ~ half | site", paired="id", min_effect=1), {}),
    "ratio": (
        cbm.Anova("amount ~ arm", order=ORDER, min_effect="30%", distribution="skewed"),
        {"every": {"a": 2, "b": 1, "c": 1}, "min_n": 4},
    ),
    "mixed": (
        cbm.Anova(
            "y + calls + won ~ arm",
            order=ORDER,
            contrasts="monotone",
            alternative="higher",
            min_effect={"y": (-1, 2), "calls": "50%"},
            distribution={"calls": "poisson"},
            success={"won": "w"},
        ),
        {"stop": "all"},
    ),
    "totals": (
        cbm.Anova("calls / tries ~ arm", order=ORDER, distribution="binomial", min_effect=0.1),
        {"max_n": 40, "every": 3, "min_n": 2},
    ),
}


def study_rows(seed, size=180):
    rng = np.random.default_rng(seed)
    row = np.append(np.arange(6), rng.permutation(np.arange(6, size)))  # every label comes early
    y = rng.normal(1.2 * (row % 3 == 2), 1)
    return pd.DataFrame(
        {
            "arm": np.array(ORDER)[row % 3],
            "half": row % 2,
            "id": row // 2,
            "site": row // 2 % 2 + 1,
            "y": y,
            "z": np.where(rng.random(size) < 0.1, np.nan, rng.normal(size=size)),
            "rounded": y.round(),
            "amount": np.exp(y / 2),
            "calls": np.exp(y / 2).round(),
            "tries": 20 + row % 5,
            "won": np.where(y > 0.5, "w", "l"),
        }
    )


def saved(monitor, path):
    monitor.save(path)
    return json.loads(path.read_text())


@pytest.mark.parametrize("name", DESIGNS)
@settings(max_examples=5)
@given(seed=st.integers(0, 99), cuts=st.lists(st.integers(0, 180), max_size=6))
def test_any_cuts_with_saves_leave_the_same_state(name, tmp_path_factory, seed, cuts):
    (test, sampling), rows = DESIGNS[name], study_rows(seed)
    path = tmp_path_factory.mktemp("batches") / "monitor.json"
    whole, pieces = test.sequential(**sampling), test.sequential(**sampling)
    whole.update(rows)
    ends = [0, *sorted(cuts), len(rows)]
    for start, end in zip(ends, ends[1:], strict=False):  # noqa: RUF007
        pieces.save(path)
        pieces = cbm.load(path)
        pieces.update(rows[start:end])
    pd.testing.assert_frame_equal(
        pieces.result.to_pandas(), whole.result.to_pandas(), check_exact=True
    )
    assert saved(pieces, path) == saved(whole, path)


@pytest.mark.parametrize("name", DESIGNS)
def test_one_row_at_a_time(name, tmp_path):
    (test, sampling), rows = DESIGNS[name], study_rows(0)
    whole, single = test.sequential(**sampling), test.sequential(**sampling)
    whole.update(rows)
    for row in rows.to_dict("records"):
        assert single.update({column: [value] for column, value in row.items()}).summary().verdict
    assert saved(single, tmp_path / "a") == saved(whole, tmp_path / "b")
    assert whole.result.to_pandas()["n_used"].max() > 5


@pytest.mark.parametrize("name", ["exact", "together", "reserved", "unequal", "trend", "pilot"])
def test_groups_may_come_in_separate_batches(name):
    (test, sampling), rows = DESIGNS[name], study_rows(1)
    apart = test.sequential(**sampling)
    for arm in "cab":
        apart.update(rows[rows["arm"] == arm])
    whole = test.sequential(**sampling).update(rows.sort_values("arm", kind="stable"))
    pd.testing.assert_frame_equal(apart.result.to_pandas(), whole.to_pandas(), check_exact=True)


@pytest.mark.parametrize("options", [{}, {"min_effect": 0.01}, {"variance": "stein", "split": 9}])
def test_long_and_short_batches_agree(options, tmp_path):
    """The saved state stays the same size."""
    y = np.random.default_rng(2).normal(0.05, 1, 2400).round(1)
    test = cbm.DirectionalTest("y ~ 1", alpha=1e-12, beta=1e-12, **options)
    long, short = test.sequential(), test.sequential()
    long.update({"y": y})
    for start in range(0, len(y), 20):
        short.update({"y": y[start : start + 20]})
    assert saved(long, tmp_path / "long") == saved(short, tmp_path / "short")
    assert long.result.to_pandas()["n_used"][0] == 2400
    assert (tmp_path / "long").stat().st_size < 6000

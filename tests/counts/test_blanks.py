"""A count that is unknown is no 0."""

import pytest

import cbmframe as cbm

LONG = {"c": [*"nnnsss"], "k": [0, 1, 2] * 2, "n": [25, 50, 25, 25, None, 25]}
WIDE = {"c": [*"ns"], "0": [25, 25], "1": [50, None], "2": [25, 25]}


@pytest.mark.parametrize(
    "expected", ["independence", None, {0: 0.25, 1: 0.5, 2: 0.25}, "hardy-weinberg", "poisson"]
)
@pytest.mark.parametrize(("formula", "data"), [("n ~ k | c", LONG), ("0 + 1 + 2 ~ c", WIDE)])
def test_a_blank_count_withdraws_the_promise(expected, formula, data):
    test = cbm.CompoundTest(formula, expected=expected)
    result = test.fit(data)
    assert not result.guaranteed and "held to" not in " ".join(str(result).split())
    assert "'1' for 'c' = 's' is blank" in " ".join(result.notes)
    zeros = test.fit({name: [x or 0 for x in column] for name, column in data.items()})
    assert zeros.guaranteed and zeros.pvalue == result.pvalue


@pytest.mark.parametrize(
    ("formula", "data", "expected"),
    [
        ("n ~ k | c", LONG | {"n": [25, 50, 25, None, None, None]}, None),
        ("n ~ k | c", LONG | {"n": [25, None, 25, 25, None, 25]}, "independence"),
        ("n ~ k | c", LONG | {"k": [0, 1, 2, 0, None, 2]}, "independence"),
        ("0 + 1 + 2 ~ c", WIDE, {"n": {0: 0.25, 1: 0.5, 2: 0.25}, "s": {0: 0.5, 2: 0.5}}),
    ],
)
def test_a_blank_outside_the_cells_tested_leaves_it_standing(formula, data, expected):
    assert cbm.CompoundTest(formula, expected=expected).fit(data).guaranteed

import builtins
import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cbmframe import CbmError, DirectionalTest, FormulaError, limits
from cbmframe.formula.parser import Formula, parse_formula
from cbmframe.reduction.rows import rows_of_table
from cbmframe.sources.opening import open_source
from cbmframe.sources.roles import assign_roles


def read_rows(data, formula):
    roles, table = assign_roles(open_source(data, {}), formula, None)
    return rows_of_table(table, roles)


def names(terms):
    return [term.name for term in terms]


@pytest.mark.parametrize(
    ("text", "left", "right", "by"),
    [
        ("y ~ g", ["y"], ["g"], None),
        ("a+b\n~g|gene", ["a", "b"], ["g"], "gene"),
        ("y ~ 1 | gene", ["y"], [], "gene"),
        ("~ category | class", [], ["category"], "class"),
        ("y ~ 1 + g + b + b", ["y"], ["g", "b"], None),
        ("yield ~ C + Q + I + log", ["yield"], ["C", "Q", "I", "log"], None),
        (
            "2h + 2020 + größe + वज़न + pct% ~ dose.mg",
            ["2h", "2020", "größe", "वज़न", "pct%"],
            ["dose.mg"],
            None,
        ),
        ("`2h level` ~ `1` | `a.b`", ["2h level"], ["1"], "a.b"),
        ("""`a+b~c|d` ~ Q("x`y") + Q('it\\'s')""", ["a+b~c|d"], ["x`y", "it's"], None),
        ("np.log(y) ~ C(C) + I(x  **  2)", ["np.log(y)"], ["C", "I(x ** 2)"], None),
        ("y ~ g + a * b + b:a", ["y"], ["g", "a", "b", "a:b"], None),
        ("y ~ g + (a + b):c", ["y"], ["g", "a:c", "b:c"], None),
    ],
)
def test_sides(text, left, right, by):
    formula = parse_formula(text)
    assert (names(formula.left), names(formula.right), formula.by and formula.by.name) == (
        left,
        right,
        by,
    )
    assert pickle.loads(pickle.dumps(formula)) == formula


def test_interactions_know_their_parts():
    term = parse_formula("y ~ g + C(a):log(b)").right[1]
    assert names(term.interaction_of) == ["a", "log(b)"]
    assert term.columns == ("a", "b")
    assert term.interaction_of[0].categorical


@pytest.mark.parametrize(
    "arithmetic",
    ["a - b - 1", "a / b / 2", "-a ** 2", "2 ** -a * b", "(a ** 2) ** b", "a * -b + 1e-1",
     "+a - -.5",
     "np.log(a) ** 2", "np.sqrt(a + b) / np.log10(b * 9)", "np.exp(-np.log2(a))", "a - (b - a)"],
)  # fmt: skip
def test_arithmetic_means_what_it_does_in_patsy(arithmetic):
    import patsy

    data = {"a": np.array([1.5, 2.0, 3.0]), "b": np.array([0.5, 4.0, 2.0])}
    rows = read_rows(data, parse_formula(f"I({arithmetic}) ~ 1"))
    assert_allclose(rows.values[0], patsy.dmatrix(f"I({arithmetic}) - 1", data)[:, 0])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs a '~'"),
        ("y ~", "term is missing"),
        ("y ~ g +", "term is missing"),
        ("y ~ g - 1", "intercept"),
        ("y ~ -1 + g", "intercept"),
        ("y ~ 0 + g", "intercept"),
        ("y ~ g + x:C(g)", "both with and without"),
        ("y ~ a:b", "combine them"),
        ("y ~ g + x + C(x)", "both with and without C"),
        ("y ~ g | a:b", "Columns follow"),
        ("y ~ g | 1", "Columns follow"),
        ("y ~ g | a | b", "at most one"),
        ("y ~ g ~ h", "one '~'"),
        ("y + y ~ g", "twice"),
        ("y ~ .", "only alone on the left"),
        ("after - before ~ 1", r"inside I\(\)"),
        ("a * b ~ g", r"I\(a \* b\)"),
        ("body mass ~ g", "backticks"),
        ("lg(y) ~ g", "Did you mean 'log'"),
        ("y ~ factor(g)", "Did you mean 'C'"),
        ("y ~ C(g, Treatment)", "order= or control="),
        ("log(y ~ g", "inside a function"),
        ("y ~ (g", "never closed"),
        ("`y ~ g", "backtick"),
        ("I(2) ~ g", "must use a column"),
        ("I(a ** 2 ** 3) ~ g", "needs brackets"),
        ("y ~ g[0]", "not allowed"),
        ("y ~ Q(g)", "in quotes"),
        ("y ~ I(open('x'))", "not a function"),
        ("y ~ " + "(" * 51 + "g" + ")" * 51, "at most 50 deep"),
        ("I(" + "-" * 5000 + "y) ~ g", "at most 250 operations"),
        ("y ~ g + " + "*".join("abcdefhijklmnopq"), "1,000 interactions"),
        (None, "A formula is text"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refusals(text, message):
    with pytest.raises(FormulaError, match=message):
        parse_formula(text)


def test_length_limit():
    with pytest.raises(FormulaError, match=r"'\. ~ group'"):
        parse_formula("y" * limits.MAX_FORMULA_LENGTH + " ~ g")


@pytest.mark.parametrize("pattern", ["g{}", "log(g{})"])
def test_wide_formulas(pattern):
    terms = [pattern.format(number) for number in range(20_000)]
    assert names(parse_formula(" + ".join(terms) + " ~ group").left) == terms


def test_the_longest_term_evaluates_and_pickles():
    formula = parse_formula("I(" + " + ".join(["a"] * limits.MAX_TERM_OPERATIONS) + ") ~ 1")
    rows = read_rows({"a": [1, 2]}, pickle.loads(pickle.dumps(formula)))
    assert rows.values.tolist() == [[250, 500]]


PIECES = [
    *"~~++-*/:|^(())`'\" .,01ab",
    "**",
    "I(",
    "C(",
    "Q(",
    "log(",
    "np.",
    "1e999",
    "\n",
    "é",
    "print(",
]
TERMS = st.recursive(
    st.sampled_from(["a", "b", "g", "0", "1", "2.5", ".", "`a`"]),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(["", "I", "C", "log", "exp"]), inner)
        | st.builds("{} {} {}".format, inner, st.sampled_from([*"++-*/:|^"]), inner)
    ),
    max_leaves=4,
)
TEXTS = (
    st.text()
    | st.builds("{}~{}".format, st.text(max_size=5), st.text(max_size=5))
    | st.lists(st.sampled_from(PIECES), max_size=12).map("".join)
    | st.builds("{} ~ {}".format, TERMS, TERMS)
)


@settings(max_examples=1000)
@given(TEXTS)
@example("~1")
def test_any_text_gives_a_result_or_a_clear_error_and_runs_no_code(text):
    data = {"a": [1.0, 2, 3, 5], "b": [0, 1, 1, 0], "g": list("xxyy")}
    calls = []
    with pytest.MonkeyPatch.context() as patch:
        for name in ("eval", "exec", "compile", "print", "open"):
            patch.setattr(builtins, name, lambda *arguments, **options: calls.append(arguments))
        try:
            formula = parse_formula(text)
        except CbmError:
            formula = None
    assert not calls
    if formula is not None:
        assert isinstance(formula, Formula)
        try:
            DirectionalTest(text)  # which refuses a formula with no outcome
            values = read_rows(data, formula).values
        except CbmError:
            return
        assert np.isfinite(values).all()


def test_a_small_file_loads_no_heavy_library(example_data):
    code = f"""
import sys
sys.modules["pyarrow"] = None
from cbmframe.formula.parser import parse_formula
from cbmframe.reduction.pipeline import read_sample
from cbmframe.reduction.records import Request
path = {str(example_data / "toothgrowth.csv")!r}
assert read_sample(path, Request(parse_formula("log(len) ~ supp | dose")), {{}}).n_obs == 60
print([name for name in ("pandas", "patsy", "numba", "scipy", "narwhals") if name in sys.modules])
import pandas, polars
for data in (pandas.read_csv(path), polars.scan_csv(path)):
    assert read_sample(data, Request(parse_formula("log(len) ~ supp")), {{}}).n_obs == 60
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

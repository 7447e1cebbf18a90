import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cbmframe as cbm

FORMULA = "n ~ c | k"
REFERENCE = {
    "k": [1, 1, 1, 2, 2, 2, 2, 3, 3],
    "c": list("abcabcdab"),
    "n": [5, 0, 1, 1, 4, 2, 1, 0, 3],
    "p": [0.5, 0.3, 0.2, 0.25, 0.25, 0.25, 0.25, 0.6, 0.4],
}
METHODS = ["auto", "A", "B", "C", "D", "moments", "exact", "simulate"]


def table(counts, shares=1.0):
    counts = np.atleast_2d(counts)
    shares = np.broadcast_to(shares, counts.shape)
    k, c = np.indices(counts.shape).reshape(2, -1)
    return {
        "k": k,
        "c": c,
        "n": counts.ravel(),
        "p": (shares / shares.sum(axis=1, keepdims=True)).ravel(),
    }


def drawn(classes, categories, size, seed=0):
    rng = np.random.default_rng(seed)
    shares = rng.dirichlet(np.full(categories, 10), classes)
    return table(rng.multinomial(size, shares), shares)


def fit(data, **options):
    return cbm.CompoundTest(FORMULA, expected="p", **options).fit(data)


def has_note(result, words):
    return any(words in note for note in result.notes)


def test_the_reference_file(reference):
    for row in pd.read_csv(reference / "compound.csv").itertuples():
        statistic = row.power if row.power == "bounded" else float(row.power)
        results = {each: fit(REFERENCE, statistic=statistic, method=each) for each in METHODS}
        sd, value = np.sqrt(row.variance), row.statistic
        wanted = {
            "auto": row.exact_pvalue,
            "exact": row.exact_pvalue,
            "A": stats.chi2.sf(value, 6),
            "B": stats.norm.sf(value, 9, np.sqrt(18)),
            "D": stats.norm.sf(value, row.mean, sd),
            "moments": stats.pearson3.sf(value, row.third_cumulant / sd**3, row.mean, sd),
        }
        assert results["auto"].statistic == pytest.approx(value, rel=1e-7)
        assert {each: results[each].pvalue for each in wanted} == pytest.approx(wanted, rel=1e-6)
        assert results["simulate"].pvalue == pytest.approx(row.exact_pvalue, abs=0.01)


@pytest.mark.parametrize(
    ("statistic", "power"),
    [
        ("pearson", 1),
        ("cressie-read", 2 / 3),
        ("likelihood-ratio", 0),
        ("freeman-tukey", -0.5),
        ("reverse-likelihood", -1),
        ("neyman", -2),
        (3.7, 2.7),
    ],
)
def test_one_class_matches_scipy(statistic, power):
    counts, shares = np.array([16, 18, 9, 14, 30]), np.array([0.1, 0.2, 0.15, 0.25, 0.3])
    wanted = stats.power_divergence(counts, 87 * shares, lambda_=power)
    result = fit(table(counts, shares), statistic=statistic, method="A")
    assert (result.statistic, result.pvalue) == pytest.approx(tuple(wanted), rel=1e-11)
    assert result.critical_value == pytest.approx(stats.chi2.isf(0.05, 4), rel=1e-11)


def test_the_disparity_is_the_reports_t():
    ratios = np.array([0.5, 1.5])
    for options, phi in [
        ({"statistic": "bounded"}, lambda t: (1 - t * np.exp(1 - t)) / np.e),
        ({"statistic": "gaussian", "gaussian_scale": 3}, lambda t: 1 - np.exp(-3 * (t - 1) ** 2)),
        ({"statistic": lambda t: 7 * (t - 1) ** 2}, lambda t: 7 * (t - 1) ** 2),
    ]:
        assert fit(table([5, 15]), **options).disparity == pytest.approx(phi(ratios).mean())


@given(
    st.lists(
        st.lists(st.integers(0, 4), min_size=3, max_size=3).filter(any), min_size=1, max_size=3
    ),
    st.sampled_from(METHODS),
    st.sampled_from(["pearson", "freeman-tukey", "bounded"]),
    st.sampled_from([0.01, 0.05, 0.25, 0.9]),
)
def test_verdict_pvalue_and_critical_value_agree(counts, method, statistic, alpha):
    options = {"method": method, "statistic": statistic, "alpha": alpha, "n_resamples": 199}
    result = fit(table(counts, [1, 1, 2]), **options)
    assert 0 < result.pvalue <= 1
    assert result.reject == (result.pvalue <= alpha) == (result.statistic > result.critical_value)
    assert result.to_pandas()["contribution"].sum() == pytest.approx(result.statistic)
    assert all(len(line) <= 80 and line.isascii() for line in str(result).splitlines())


def test_a_pvalue_of_exactly_alpha_rejects():
    result = fit(table([4, 0]), alpha=0.125)
    assert (result.pvalue, result.reject) == (0.125, True)


@pytest.mark.parametrize("method", METHODS)
def test_a_pvalue_is_never_zero(method):
    result = fit(table([5000, 0]), method=method)
    assert result.pvalue == (1e-4 if method == "simulate" else 1e-300)
    assert has_note(result, "smallest" if method == "simulate" else "too small to compute")


@pytest.mark.parametrize("method", ["auto", "D", "moments", "exact", "simulate"])
def test_a_constant_statistic_is_explained(method):
    result = fit(table(np.eye(7, dtype=int)[np.zeros(40, int)]), method=method, statistic=0.5)
    assert (result.pvalue, result.reject) == (1, False)
    assert has_note(result, "same for every possible table")


def test_a_test_that_cannot_reject_says_so():
    assert has_note(fit(table([3, 0])), "too few observations")
    few = fit(drawn(3, 4, 50), method="simulate", n_resamples=9)
    assert few.critical_value == np.inf
    assert has_note(few, "can never reach")
    assert "could not have rejected" in few.summary().verdict


@pytest.mark.slow
def test_auto_draws_more_for_a_small_alpha():
    counts = np.tile([1, 1000, 999], (3, 1)) + np.array([[30, -30, 0], [0] * 3, [0] * 3])
    result = fit(table(counts, [0.1, 1000, 999]), alpha=1e-4)
    assert (result.method, result.reject) == ("simulate", True)
    assert result.pvalue < 1e-6


def test_an_infinite_statistic_lies_in_every_tail():
    result = fit(table([1, 5]), statistic="neyman")
    assert result.pvalue == pytest.approx(14 / 64)
    assert has_note(result, "3.1% or more of tables")
    with pytest.raises(cbm.DataError, match="has none here"):
        fit(table([1, 5]), statistic="neyman", method="D")
    large = [fit(table([480, 520]), statistic="neyman", method=each) for each in ("D", "moments")]
    assert large[1].pvalue == pytest.approx(stats.binomtest(480, 1000).pvalue, abs=0.015)


def test_the_chance_of_an_empty_cell_is_not_overstated():
    # 1 - 5!/5^5 = 96% of such tables have one.
    result = fit(table([1] * 5), statistic="neyman", method="A")
    assert has_note(result, "63% or more of tables")
    assert has_note(fit(table([1] * 5), statistic="neyman"), "96% or more of tables")


def test_poisson_moments_that_overflow_are_refused():
    with pytest.raises(cbm.DataError, match="too large to compute"):
        fit(table([0, 1, 1], [2, 4, 4]), statistic=60, method="C")


def test_a_statistic_that_overflows_is_refused():
    with pytest.raises(cbm.DataError, match="too large to compute"):
        fit(table([50, 50], [1e-6, 1]), statistic=200)


@pytest.mark.parametrize("shape", [(100, 10, 50), (1, 10, 1000), (5, 4, 10**12), (20_000, 3, 5)])
def test_exact_refuses_a_large_table(shape):
    with pytest.raises(cbm.DataError, match='method="simulate"'):
        fit(drawn(*shape), method="exact")


def test_a_forced_method_gets_a_note_only_where_it_does_not_suit():
    sparse = fit(drawn(3, 100, 100), statistic="likelihood-ratio", method="A")
    assert has_note(sparse, 'Method "A" does not suit')
    assert "held to" not in str(sparse)
    assert not sparse.guaranteed
    assert fit(drawn(2, 10, 1000), statistic="likelihood-ratio", method="A").notes == ()
    assert has_note(fit(drawn(3, 4, 400), method="C"), "misses real departures")


def test_huge_counts_follow_the_chi_square():
    data = drawn(5, 4, 10**12)
    for options, error in [({}, 1e-7), ({"statistic": 1}, 1e-7), ({"method": "simulate"}, 0.02)]:
        result = fit(data, **options)
        assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, 15), abs=error)


@pytest.mark.parametrize(
    "options", [{"method": "simulate"}, {"statistic": "optimal", "n_resamples": 49}]
)
def test_the_answer_depends_on_the_seed_and_not_on_threads_or_row_order(monkeypatch, options):
    data, found = pd.DataFrame(drawn(60, 10, 20)), []
    for threads in "12":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        result = fit(data.sample(frac=1, random_state=int(threads)), **options)
        found.append((result.pvalue, result.critical_value, str(result)))
    assert found[0] == found[1]
    assert str(fit(data, rng=1, **options)) != found[0][2]


@pytest.mark.parametrize("options", [{"method": "simulate"}, {"statistic": "optimal"}])
@pytest.mark.parametrize("own_shares", [True, False])
def test_renaming_classes_and_categories_changes_nothing(options, own_shares):
    rng = np.random.default_rng(5)
    shares = rng.dirichlet(np.full(30, 10), 6 if own_shares else 1)
    data = table(rng.multinomial(40, rng.dirichlet(shares[0] * 70, 6)), shares)
    renamed = data | {"k": -data["k"], "c": rng.permutation(30)[data["c"]]}
    one, other = (fit(each, n_resamples=999, **options) for each in (data, renamed))
    assert (one.statistic_name, one.pvalue) == (other.statistic_name, other.pvalue)
    assert one.critical_value == pytest.approx(other.critical_value, rel=1e-12)
    adjusted = one.to_pandas()["adjusted_pvalue"].to_numpy()
    assert adjusted.min() < 0.5
    assert adjusted == pytest.approx(other.to_pandas()["adjusted_pvalue"].to_numpy()[::-1])


@pytest.mark.filterwarnings("error")
def test_a_vanishing_share_changes_nothing():
    result = fit(table([7, 3, 0], [1, 1, 1e-320]), statistic="likelihood-ratio")
    assert result.pvalue == pytest.approx(stats.binomtest(7, 10).pvalue)


def test_a_generator_seeds_every_fit_alike():
    def estimator():
        return cbm.CompoundTest(FORMULA, method="simulate", rng=np.random.default_rng(5))

    first, data = estimator(), drawn(4, 5, 30)
    assert len({each.fit(data).critical_value for each in (first, first, estimator())}) == 1


def test_class_pvalues_are_exact_on_small_classes():
    counts = np.array([[9, 1], [5, 6], [0, 12], [10, 4]])
    raw = np.array([stats.binomtest(a, a + b).pvalue for a, b in counts])
    found = fit(table(counts)).to_pandas()
    assert found["adjusted_pvalue"].tolist() == pytest.approx(raw * [3, 1, 4, 2])
    assert found["reject"].tolist() == [False, False, True, False]


@pytest.mark.parametrize("shape", [(20_000, 4, 12), (300, 40, 25), (2000, 3, 10**6)])
def test_one_bad_class_is_found_among_many(shape):
    data, (_, categories, size) = drawn(*shape), shape
    data["n"][:categories] = np.eye(categories)[data["p"][:categories].argmin()] * size
    result = fit(data, statistic="likelihood-ratio")
    assert result.to_pandas().query("reject")["k"].tolist() == [0]
    assert result.summary().tables[0].rows[0][0] == "0"
    assert len(str(result).splitlines()) < 50


def test_residuals_by_cell():
    found = fit(table([[30, 10], [20, 20]])).residuals()
    assert found["expected"].tolist() == [20] * 4
    assert found["residual"].tolist() == pytest.approx([5**0.5, -(5**0.5), 0, 0])
    assert found["standardized"][0] == pytest.approx(10**0.5)
    assert found["contribution"].tolist() == pytest.approx([5, 5, 0, 0])


def test_a_label_column_cannot_hide_a_result_column():
    result = cbm.CompoundTest("y ~ share | n").fit({"n": [1, 1], "share": [1, 2], "y": [3, 4]})
    assert result.to_polars().columns[:2] == ["n_", "n"]
    assert list(result.residuals().columns[:2]) == ["n", "share_"]


def test_eotest_ignores_the_counts():
    options = {"statistic": "optimal", "n_resamples": 999, "n_alternatives": 20}
    first, second = (
        fit(table(each, [1, 2, 3]), **options) for each in ([[5, 9, 16]] * 4, [[30, 0, 0]] * 4)
    )
    pd.testing.assert_frame_equal(first.selection(), second.selection())
    assert len(first.selection()) == 6
    assert first.selection().query("chosen")["statistic"].item() == first.statistic_name
    assert (
        second.statistic
        == fit(table([[30, 0, 0]] * 4, [1, 2, 3]), statistic=first.statistic_name).statistic
    )
    with pytest.raises(cbm.OptionError, match="optimal"):
        fit(REFERENCE).selection()


def test_results_are_immutable_and_pickle_without_their_function():
    candidates = [lambda t: (t - 1) ** 2, lambda t: t * np.log(t), "neyman"]
    result = fit(REFERENCE, statistic="optimal", candidates=candidates, n_resamples=199)
    assert result.selection()["statistic"].is_unique
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    for name in ("pvalue", "formula"):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(result, name, 0)


def test_the_estimator_shows_its_settings():
    test = cbm.CompoundTest(FORMULA, statistic="optimal", candidates=iter([1, 2]), alpha=0.01)
    assert (test.formula, test.candidates, test.alpha, test.rng) == (FORMULA, (1, 2), 0.01, 0)
    assert dataclasses.replace(test, method="A").fit(table([9, 2])).method == "A"
    with pytest.raises(dataclasses.FrozenInstanceError):
        test.alpha = 0.05


def test_estimators_pickle_and_keep_their_own_shares():
    shares = {"a": 0.8, "b": 0.2}
    estimator = cbm.CompoundTest("n ~ c", expected=shares, statistic="bounded")
    shares["a"] = 5
    assert pickle.loads(pickle.dumps(estimator)).fit({"c": ["a", "b"], "n": [8, 2]}).pvalue == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistc": 1}, "Did you mean 'statistic'"),
        ({"statistic": "person"}, "Did you mean 'pearson'"),
        ({"statistic": float("nan")}, "finite"),
        ({"statistic": True}, "finite"),
        ({"method": "simulated"}, "Did you mean 'simulate'"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"n_resamples": 0}, "at least 1"),
        ({"n_resamples": 10**12}, "at most"),
        ({"rng": -1}, "rng"),
        ({"gaussian_scale": 2}, "no effect"),
        ({"candidates": ["pearson"]}, "optimal"),
        ({"statistic": "optimal", "candidates": []}, "empty"),
        ({"statistic": "optimal", "candidates": ["optimal"]}, "candidates cannot be"),
        ({"expected": [0.5, 0.5]}, "by label"),
        ({"expected": {}}, "mapping"),
        ({"expected": {"a": -1, "b": 2}}, "negative"),
        ({"expected": {"a": float("nan")}}, "finite"),
        ({"expected": {"x": {"a": 1}, "y": 0.5}}, "mapping"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(cbm.OptionError, match=message):
        cbm.CompoundTest(FORMULA, **options)


def test_mendels_peas_need_no_compiler(example_data):
    code = (
        "import sys, cbmframe as cbm\n"
        "test = cbm.CompoundTest('plants ~ genotype | trait', expected='share')\n"
        "result = test.fit(sys.argv[1])\n"
        "print(result.case, round(result.pvalue, 2), result.reject, 'numba' in sys.modules)"
    )
    command = [sys.executable, "-c", code, str(example_data / "mendel.csv")]
    assert subprocess.check_output(command, text=True).split() == ["A", "0.94", "False", "False"]

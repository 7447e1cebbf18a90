"""The REML solvers, against R, classical tests and seeded simulation."""

import pickle
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cbmframe.errors import DataError
from cbmframe.means.fitters.model import newton, reml
from cbmframe.means.fitters.model.solution import ModelMatrices, Visits

sys.path.insert(0, str(Path(__file__).parent))
from mixed_designs import STUDIES, dummies, f_statistic, product, rates, solve, term

DATA = Path(__file__).parents[2] / "examples" / "data"
MIXED = [
    "oats",
    "sleepstudy",
    "uncorrelated",
    "machines",
    "machine_slopes",
    "chickweight",
    "crossed",
]


def table(name, gaps):
    if name in ("crossed", "zero"):  # as mixed.R makes them
        i = np.arange(240)
        subject, item = divmod(i, 12)
        x = (subject + item) % 2
        y = np.sin(i**2) + np.sin(subject**2) + np.cos(item**2)
        y += x * (np.cos(subject**3) + np.sin(item**3))
        data = pd.DataFrame({"subject": subject, "item": item, "x": x, "y": y})
        if name == "zero":
            data["y"] -= data.groupby("item").y.transform("mean")
    else:
        file = {"uncorrelated": "sleepstudy", "machine_slopes": "machines"}.get(name, name)
        data = pd.read_csv(DATA / f"{file}.csv").dropna()
    row = np.arange(1, len(data) + 1)
    return data[(row % 7 > 0) & (row % 11 > 0)] if gaps else data


def codes(column):
    return np.unique(column, return_inverse=True)[1]


def factor(column):
    return dummies(codes(column))[:, 1:]


def matrices_of(outcome, columns, *random, visits=None):
    fixed = np.column_stack([np.ones(len(outcome)), *columns]).astype(float)
    return ModelMatrices(np.asarray(outcome, float), fixed, random, visits)


def model(name, gaps=False):
    d = table(name, gaps)
    if name == "oats":
        a, b = factor(d.variety), factor(d.nitrogen)
        return matrices_of(
            d["yield"], [a, b, product(b, a)], term(d.block), term(d.block + d.variety)
        )
    if name == "sleepstudy":
        return matrices_of(d.Reaction, [d.Days], term(d.Subject, d.Days))
    if name == "uncorrelated":
        slope = term(d.Subject, d.Days, intercept=False)
        return matrices_of(d.Reaction, [d.Days], term(d.Subject), slope)
    if name == "machines":
        pair = term(d.Worker.astype(str) + d.Machine)
        return matrices_of(d.score, [factor(d.Machine)], term(d.Worker), pair)
    if name == "machine_slopes":
        return matrices_of(d.score, [factor(d.Machine)], term(d.Worker, *factor(d.Machine).T))
    if name == "chickweight":
        diet = factor(d.Diet)
        columns = [diet, d.Time, diet * d.Time.to_numpy()[:, None]]
        return matrices_of(d.weight, columns, term(d.Chick, d.Time))
    if name == "blues":
        visit, arm = codes(d.visit), factor(d.treatment)
        visits = Visits("us", codes(d.patient), visit, ("2m", "3m", "5m", "8m"))
        return matrices_of(d.bdi, [-arm * dummies(visit), factor(visit), d.baseline], visits=visits)
    slope = [d.x] if name == "crossed" else []
    random = term(d.item, *slope, name="item"), term(d.subject, *slope, name="subject")
    return matrices_of(d.y, [factor(d.item % 3), d.x], *random)


@pytest.fixture
def in_r(reference):
    def values(name, gaps):
        rows = pd.read_csv(reference / "mixed.csv").query("model == @name and gaps == @gaps")
        pairs = zip(rows.quantity, rows["values"], strict=True)
        return {key: np.array(text.split(), float) for key, text in pairs}

    return values


def summary(solution):
    return {
        "estimate": solution.coefficients,
        "se": np.sqrt(solution.covariance.diagonal()),
        "df": solution.df(np.eye(len(solution.coefficients))),
        "deviance": solution.deviance,
        "variances": np.sort(np.hstack([c.covariance.diagonal() for c in solution.components])),
        "residuals": solution.residuals[:3],
    }


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", MIXED)
def test_mixed_models_agree_with_lmertest(name, gaps, in_r):
    solution, expected = solve(model(name, gaps)), in_r(name, gaps)
    assert solution.converged and not solution.singular
    for key, found in summary(solution).items():
        np.testing.assert_allclose(found, expected[key], rtol=5e-5, atol=1e-5, err_msg=key)
    found = np.hstack(f_statistic(solution, list(range(1, len(solution.coefficients)))))
    if name == "machine_slopes":  # Hotelling's T², for which lmerTest's test is too liberal
        np.testing.assert_allclose(found, expected["corrected_f"], rtol=0.03 if gaps else 5e-5)
    else:
        np.testing.assert_allclose(found, expected["f"], rtol=5e-5)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_variance_at_zero_has_kenward_and_rogers_errors(gaps, in_r):
    solution, expected = solve(model("zero", gaps)), in_r("zero", gaps)
    found = summary(solution)
    assert solution.converged and solution.singular == ("item",) and expected["singular"]
    assert "Kenward" in solution.method
    for key in ("estimate", "deviance", "variances", "residuals"):
        np.testing.assert_allclose(found[key], expected[key], rtol=5e-5, atol=1e-6, err_msg=key)
    # The contrasts among items are those that pooling cannot have made more precise.
    np.testing.assert_allclose(found["se"][1:3], expected["corrected_se"][1:3], rtol=5e-5)
    assert (found["df"] <= expected["df"] * 1.0001).all()


@pytest.mark.parametrize("gaps", [False, True])
def test_the_mmrm_agrees_with_gls(gaps, in_r):
    found, expected = summary(solve(model("blues", gaps))), in_r("blues", gaps)
    for key, tolerance in {"estimate": 1e-4, "se": 5e-5, "df": 0.03}.items():
        np.testing.assert_allclose(found[key][1:5], expected[key], rtol=tolerance, err_msg=key)
    np.testing.assert_allclose(found["variances"], np.sort(expected["variances"]), rtol=1e-4)
    assert found["deviance"] == pytest.approx(expected["deviance"][0], abs=1e-3)


@pytest.mark.parametrize("subjects", [5, 12, 60])  # 60 are more than their pattern's sums need
def test_a_complete_mmrm_is_hotellings_test(subjects):
    outcome = np.random.default_rng(0).normal(size=(subjects, 4)).cumsum(axis=1)
    subject, visit = np.indices(outcome.shape).reshape(2, -1)
    visits = Visits("us", subject, visit, tuple("abcd"))
    solution = solve(matrices_of(outcome.ravel(), [factor(visit)], visits=visits))
    np.testing.assert_allclose(solution.components[0].covariance, np.cov(outcome.T), rtol=1e-6)
    changes = outcome[:, 1:] - outcome[:, :1]
    t2 = subjects * changes.mean(0) @ np.linalg.solve(np.cov(changes.T), changes.mean(0))
    expected = [t2 * (subjects - 3) / (3 * (subjects - 1)), subjects - 3]
    np.testing.assert_allclose(np.hstack(f_statistic(solution, [1, 2, 3])), expected, rtol=1e-6)


def test_arms_that_lose_opposite_subjects_have_the_errors_of_a_regression():
    """With two visits, the likelihood factors into the first's and the second's given the first."""
    outcome, arm = np.random.default_rng(0).normal(size=(60, 2)).cumsum(axis=1), np.arange(60) % 2
    stays, first = outcome[:, 0] * (2 * arm - 1) < 0.3, outcome[:, 0]
    subject, visit = np.nonzero(np.column_stack([np.ones(60), stays]))
    columns = [visit, arm[subject] * (1 - visit), arm[subject] * visit]
    visits = Visits("us", subject, visit, ("a", "b"))
    solution = solve(matrices_of(outcome[subject, visit], columns, visits=visits))

    x = np.column_stack([np.ones(60), arm, first])[stays]
    slopes, squares = np.linalg.lstsq(x, outcome[stays, 1], rcond=None)[:2]
    gap = first[1::2].mean() - first[::2].mean()
    at, of_gap = np.array([0, 1, gap]), (gap / stats.ttest_ind(first[1::2], first[::2])[0]) ** 2
    given_first = squares[0] / (len(x) - 3) * at @ np.linalg.inv(x.T @ x) @ at
    assert "observed information" in solution.method
    assert solution.coefficients[3] == pytest.approx(at @ slopes, rel=1e-5)
    assert solution.covariance[3, 3] == pytest.approx(given_first + slopes[2] ** 2 * of_gap, 0.04)


def test_blocks_without_variance_leave_the_whole_plots_their_anova():
    d, oats = table("oats", False), model("oats")
    d["y"] = d["yield"] - d.groupby("block")["yield"].transform("mean")
    solution = solve(replace(oats, outcome=d.y.to_numpy()))
    varieties = np.zeros((2, 12))
    varieties[:, 1:3], varieties[:, 6:] = np.eye(2), np.tile(np.eye(2), 3) / 4
    assert solution.singular and solution.components[0].covariance == 0
    np.testing.assert_allclose(solution.df(varieties), 10, rtol=1e-5)
    se = np.sqrt((varieties @ solution.covariance @ varieties.T).diagonal())
    np.testing.assert_allclose(se, 7.0789, rtol=1e-5)  # the textbook's, from the plots' stratum


def test_equal_clusters_give_the_t_test_on_their_means():
    matrices = STUDIES["6 equal clusters, ICC 0.5"].draw(np.random.default_rng(3))
    means = matrices.outcome.reshape(6, 10).mean(axis=1)
    expected = stats.ttest_ind(means[::2], means[1::2]).statistic ** 2, 4
    np.testing.assert_allclose(np.hstack(f_statistic(solve(matrices), [1])), expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["crossed", "zero", "oats", "uncorrelated"])
def test_sparse_sums_give_what_dense_ones_do(name, monkeypatch):
    expected = summary(solve(model(name, True)))
    monkeypatch.setattr(reml, "MAX_DENSE_CELLS", 0)
    for key, found in summary(solve(model(name, True))).items():
        np.testing.assert_allclose(found, expected[key], rtol=1e-6, atol=1e-9, err_msg=key)


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
@pytest.mark.parametrize("name", ["sleepstudy", "blues"])
def test_units_and_offsets_change_nothing(name, unit, offset):
    before = model(name, True)
    moved = [term(t.level, t.columns[:, 1] / unit + offset / 1000) for t in before.random]
    after = solve(replace(before, outcome=before.outcome * unit + offset, random=tuple(moved)))
    expected, found = summary(solve(before)), summary(after)
    for key, scale in {"estimate": unit, "se": unit, "df": 1, "residuals": unit}.items():
        np.testing.assert_allclose(found[key][1:] / scale, expected[key][1:], rtol=1e-5)


@pytest.mark.parametrize("ratio", [1e2, 1e4])
@pytest.mark.parametrize("which", [0, 1])
def test_a_variance_may_dwarf_the_residuals(ratio, which):
    before = model("machines")
    level = before.random[which].level
    outcome = before.outcome + ratio * np.random.default_rng(0).normal(size=18)[level]
    solution = solve(replace(before, outcome=outcome))
    assert solution.converged
    assert solution.components[-1].covariance[0, 0] == pytest.approx(0.92463, rel=1e-3)


def test_a_correlation_of_one_is_a_result():
    d = table("sleepstudy", False)
    noise = np.random.default_rng(0).normal(size=(18, 10))
    line = np.column_stack([np.ones(10), np.arange(10)])
    noise -= noise @ line @ np.linalg.pinv(line)
    outcome = noise.ravel() + np.sin(codes(d.Subject)) * (1 + d.Days)
    solution = solve(matrices_of(outcome, [d.Days], term(d.Subject, d.Days)))
    covariance = solution.components[0].covariance
    assert solution.converged and solution.singular == ("group",)
    assert covariance[0, 1] ** 2 == pytest.approx(covariance[0, 0] * covariance[1, 1])


def test_a_search_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(newton, "MAX_STEPS", 1)
    assert not solve(model("chickweight")).converged


def test_a_solution_can_be_pickled():
    solution = solve(model("zero"))
    assert (pickle.loads(pickle.dumps(solution)).df(np.eye(4)) == solution.df(np.eye(4))).all()


def refusals():
    row = np.arange(24)
    subject, visit = divmod(row, 4)
    y = np.random.default_rng(0).normal(size=24)

    def mmrm(outcome, kept):
        visits = Visits("us", codes(subject[kept]), visit[kept], tuple("abcd"))
        return matrices_of(outcome[kept], [factor(visit[kept])], visits=visits)

    big = np.arange(12000)
    many = Visits("us", big // 40, big % 40, tuple(map(str, range(40))))
    return [
        ("every row", matrices_of(y, [], term(row))),
        ("one level", matrices_of(y, [], term(row * 0))),
        ("24 random effects for 24 rows", matrices_of(y, [], term(subject, *factor(visit).T))),
        ("already hold", matrices_of(y, [factor(subject)], term(subject))),
        ("already hold", matrices_of(y, [factor(subject)], term(subject, visit))),
        ("is constant", matrices_of(y, [], term(subject, row * 0 + 3))),
        ("cannot tell", matrices_of(y, [], term(subject), term(5 - subject))),
        ("cannot tell", matrices_of(y, [], term(subject, subject % 2))),
        ("exactly", matrices_of(2.1 * visit + 7, [visit], term(subject))),
        ("exactly", matrices_of(row * 0, [], term(subject))),
        ("exactly", matrices_of(y[subject], [], term(subject))),
        ("exactly", matrices_of(y[subject] + y[visit], [], term(subject), term(visit))),
        ("limit is 2,500", matrices_of(np.sin(big), [], term(big // 3), term(big % 3000))),
        ("30 visits", matrices_of(np.sin(big), [], visits=many)),
        ("never seen together", mmrm(y, visit != 3 * (subject % 2))),
        ("too few subjects", mmrm(y, subject < 3)),
        ("too few subjects", mmrm(y, subject < 4)),
        ("too few subjects", mmrm(y, (visit < 3) | (subject < 1))),
        ("too few subjects", mmrm(y, (visit < 3) | (subject < 3))),
        ("does not vary", mmrm(y * (visit > 0), row >= 0)),
        ("follows exactly", mmrm(np.where(visit == 1, np.roll(y, 1), y), row >= 0)),
    ]


@pytest.mark.parametrize(("cause", "matrices"), refusals())
def test_a_model_that_cannot_be_fitted_gets_its_cause(cause, matrices):
    with pytest.raises(DataError, match=cause):
        solve(matrices)


@pytest.mark.slow
@pytest.mark.parametrize(
    "title",
    [
        "6 equal clusters, ICC 0",
        "6 unequal clusters, ICC 0.25",
        "6 clusters of 2 to 50, ICC 0.1",
        "6 unequal clusters in 3 arms, ICC 0.2",
        "100 unequal clusters, ICC 0.05",
        "split plot, no block variance",
        "4 conditions in 8 subjects",
        "slopes of 6 subjects",
        "crossed, 8 subjects by 6 items",
        "MMRM of 16, with dropout",
    ],
)
def test_false_rejections_and_power(title):
    runs = 1000
    results, failures = rates(STUDIES[title], runs)
    assert failures <= runs / 200
    for name, (false, *powers) in results.items():
        assert false <= 0.05 + 2.5 * np.sqrt(0.05 * 0.95 / runs), name
        assert powers[0] >= powers[1] - 0.02 if powers else false > 0, name

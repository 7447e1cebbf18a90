"""Both bounds in factorials with unequal cells and variances, and in designs with clusters."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import cbmframe as cbm
from cbmframe.means.multiplicity.shares import Multiplicity

CLUSTERED = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "design_errors.py"))
SLOW = pytest.mark.slow


def noisy(shape, cells, sd):
    found = np.ones(shape)
    found[cells] = sd
    return found


# Each cell's size and SD, and options. The noisy cells lie where they do the most harm.
FACTORIALS = [
    ([[4, 12, 6], [20, 5, 9]], [[4, 1, 2], [1, 3, 1]], {}),
    (np.full((3, 4), 6), 1, {}),
    pytest.param([[3, 30], [30, 30]], noisy((2, 2), (0, 0), 4), {}, marks=SLOW),
    pytest.param(np.full((2, 3), 3), noisy((2, 3), (0, slice(0, 3, 2)), 6), {}, marks=SLOW),
    pytest.param(np.full((6, 6), 8), noisy((6, 6), np.s_[::2, ::2], 3), {}, marks=SLOW),
    pytest.param([[40, 10], [10, 40]], [[1, 3], [3, 1]], {}, marks=SLOW),
    pytest.param(
        np.full((12, 2), 5), noisy((12, 2), np.s_[::2, 0], 6), {"compare": "a"}, marks=SLOW
    ),
    *[
        pytest.param([[40, 40]] + [[n, n]] * 7, noisy((8, 2), np.s_[1:, 0], 6), options, marks=SLOW)
        for n in (3, 5, 8)
        for options in ({"control": 0}, {"control": 0, "compare": "a"})
    ],
]


@pytest.fixture
def decide(monkeypatch):
    def decisions(terms, sizes, sds, step=0.0, runs=6000, **options):
        """Shaped (run, comparison). Every successive comparison, or with a control, is `step`."""
        sizes = np.asarray(sizes)
        a, b = np.indices(sizes.shape).reshape(2, -1).repeat(sizes.ravel(), axis=1)
        rng = np.random.default_rng(5)
        y = rng.normal(size=(runs, len(a))) * np.broadcast_to(sds, sizes.shape)[a, b]
        first = np.arange(len(sizes)) > 0 if "control" in options else np.arange(len(sizes))
        u, v = (first - first.mean())[a], b - (sizes.shape[1] - 1) / 2
        y += step * (u + v + u * v * ("*" in terms))
        data = {"a": a, "b": b, "x": rng.normal(size=len(a))}
        size = len(cbm.Anova(f"y ~ {terms}", **options).fit(data | {"y": y[0]}).to_pandas())
        outcomes = {f"y{run}": each for run, each in enumerate(y)}
        with monkeypatch.context() as patch:
            # Each outcome is a study, whose comparisons get the shares of a family of their own.
            patch.setattr(Multiplicity, "shares", lambda _, rows: np.full(rows, 1 / size))
            test = cbm.Anova(f"{' + '.join(outcomes)} ~ {terms}", distribution="normal", **options)
            return test.fit(data | outcomes).to_pandas()["decision"].to_numpy().reshape(runs, -1)

    return decisions


def rates(decide, terms, sizes, sds, **options):
    """Any false claim, and the most false "equal" at some margins, summed over both directions."""
    claims = np.isin(decide(terms, sizes, sds, **options), ("lower", "higher")).any(axis=1).mean()
    margins = np.sqrt(np.mean(np.square(sds) / sizes)) * np.array([4, 10])
    found = (decide(terms, sizes, sds, each, min_effect=each, **options) for each in margins)
    return claims, 2 * max((each == "equal").any(axis=1).mean() for each in found)


@pytest.mark.parametrize(("sizes", "sds", "options"), FACTORIALS)
def test_factorials_keep_both_bounds(decide, sizes, sds, options):
    claims, equal = rates(decide, "a * C(b)", sizes, sds, **options)
    print(f"false claims {claims:.3f}, false equal {equal:.3f}")
    assert max(claims, equal) < 0.055
    assert equal > 0.002
    # Three rows say so little of a variance that much of alpha must go unspent.
    assert claims > (0.012 if np.min(sizes) > 3 else 0.005)


@SLOW
@pytest.mark.parametrize(
    ("terms", "options"), [("a * C(b) + x", {}), ("a + b", {"compare": ["a", "b"]})]
)
@pytest.mark.parametrize(
    ("sizes", "sds"),
    [([[6, 24, 8], [30, 6, 12]], [[4, 1, 2], [1, 3, 1]]), ([[10] * 3] * 2, [[3, 1, 1]] * 2)],
)
def test_factorials_in_a_linear_model_keep_both_bounds(decide, terms, options, sizes, sds):
    claims, equal = rates(decide, terms, sizes, sds, **options)
    print(f"false claims {claims:.3f}, false equal {equal:.3f}")
    assert 0.012 < claims < 0.055
    assert equal < 0.055


def test_pooling_breaks_the_bound_where_small_cells_are_noisy(decide):
    found = decide("a * C(b)", *FACTORIALS[0][:2], runs=1000, variance="pooled")
    assert np.isin(found, ("lower", "higher")).any(axis=1).mean() > 0.2


@SLOW
@pytest.mark.parametrize("design", CLUSTERED["DESIGNS"], ids=lambda design: design.name)
def test_clustered_designs_keep_both_bounds_or_say_so(design):
    promised = CLUSTERED["promised"](design, 30)
    if design.name in ("6 clusters of 5, 10 and 50", "18 clusters of 5, and 2 of 100"):
        assert promised == 0
        return
    assert promised >= 0.8  # a few normal samples look too skewed
    claims, equal = CLUSTERED["error_rates"](design, 3000)
    assert max(claims, equal) < 0.05 + 3 * np.sqrt(0.05 / 3000)
    assert claims > 0.005

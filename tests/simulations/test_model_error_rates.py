"""Both bounds in the linear model, with default options and on every scale.

Many studies that share a design are fitted at once as outcomes, each comparison taking the share
that it has in a study of its own. Run with `-s -m ""` to print the rates that the manual quotes.
"""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

import cbmframe as cbm

DRAWS, STUDIES = 8, 2_500  # of the covariate; and of the outcome, for each of those


def outcomes(values):
    return {f"y{at}": each for at, each in enumerate(values)}


def claims(sizes, sds, step=0.0, comparisons=None, right="g + x", draws=DRAWS, **options):
    """Whether each step of each study is claimed."""
    rng, group = np.random.default_rng(1), np.repeat(np.arange(len(sizes)), sizes)
    share, found = 0.05 / (comparisons or len(sizes) - 1), []
    test = cbm.Anova(f". ~ {right}", alpha=share, beta=share, multiplicity="none", **options)
    for _ in range(draws):
        x = rng.normal(size=len(group))
        y = step * group + np.take(sds, group) * rng.normal(size=(STUDIES, len(group)))
        data = outcomes(y + x) | {"x": x} if "x" in right else outcomes(y)
        found.append(test.fit(data | {"g": group}).to_polars()["decision"].to_numpy())
    return np.isin(found, ["lower", "higher"]).reshape(-1, len(sizes) - 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "sds", "pooled_at_least"),
    [
        ((80, 20), (1, 3), 0.2),
        ((50,) * 6, (3, 3, 1, 1, 1, 1), 0.08),
        ((50,) * 6, (1.3, 1.3, 1, 1, 1, 1), 0.045),
        ((10,) * 6, (1.7, 1.7, 1, 1, 1, 1), 0.055),
        ((4,) * 6, (3, 3, 1, 1, 1, 1), 0.08),
        ((4, 40), (3, 1), 0.3),
        ((5, 5), (1, 6), 0.06),
        ((30, 30), (1, 1), 0.04),
    ],
)
def test_false_claims_with_a_covariate(sizes, sds, pooled_at_least):
    auto, pooled = (claims(sizes, sds, variance=v).any(axis=1).mean() for v in ("auto", "pooled"))
    print(f"{sizes}, SDs {sds}: auto {auto:.3f}, pooled {pooled:.3f}")
    assert 0.035 < auto <= 0.055
    assert pooled > pooled_at_least


@pytest.mark.slow
def test_groups_of_three_can_hide_unequal_spreads():
    design = (3,) * 6, (3, 3, 1, 1, 1, 1)
    auto, robust = (claims(*design, variance=v).any(axis=1).mean() for v in ("auto", "welch"))
    print(f"Groups of three: auto {auto:.3f}, welch {robust:.3f}")
    assert robust < 0.05 and auto < 0.075


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "sds", "comparisons"),
    [
        ((6, 200), (0.4, 1), 1),
        ((6, 200), (0.4, 1), 3),
        ((2, 2), (40, 1), 3),
        ((6, 200), (0.4, 1), 10),
        ((3, 3), (10, 1), 10),
        ((2, 2), (40, 1), 10),
        ((15, 200), (0.5, 1), 10),
    ],
)
def test_false_claims_where_satterthwaite_is_worst(sizes, sds, comparisons):
    found = claims(sizes, sds, 0.0, comparisons, "g", draws=DRAWS * comparisons)
    print(f"{sizes}, SDs {sds}, {comparisons} comparisons: {comparisons * found.mean():.3f}")
    assert 0.005 < comparisons * found.mean() <= 0.055


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "least"),
    [
        ((50, 50), 0.79),
        ((80, 20), 0.76),
        ((50,) * 6, 0.78),
        ((10, 10), 0.77),
        ((16, 8), 0.68),
        ((40, 5), 0.52),
        ((4,) * 6, 0.6),
    ],
)
def test_what_robust_errors_cost_where_one_variance_is_true(sizes, least):
    def power(step, variance, draws=DRAWS):
        return claims(sizes, np.ones(len(sizes)), step, draws=draws, variance=variance).mean()

    step = optimize.brentq(lambda step: power(step, "pooled") - 0.8, 0.3, 4, xtol=2e-3)
    auto, robust = power(step, "auto"), power(step, "welch")
    print(f"{sizes}: pooled 0.80, auto {auto:.2f}, welch {robust:.2f}")
    assert auto > least


# The options; and the true effects, which are the null and the two margins.
SCALES = {
    "difference": ({"min_effect": (-3, 5)}, (0, -3, 5)),
    "ratio": ({"scale": "ratio", "min_effect": (0.7, 1.6)}, (1, 0.7, 1.6)),
    "percentage": ({"min_effect": "30%"}, (1, 0.7, 1.3)),
    "standardized": ({"scale": "standardized", "min_effect": (-1.4, 2)}, (0, -1.4, 2)),
    "ratio of sums": ({"scale": "ratio", "min_effect": (0.7, 1.6)}, (1, 0.7, 1.6)),
}
DESIGNS = {
    "covariate": (" + x", {}),
    "clusters": ("", {"cluster": "id"}),
    "weights": ("", {"weights": "w"}),
    "all three": (" + x", {"cluster": "id", "weights": "w"}),
}


def levels(scale, design, effect):
    """Arms of 14 and 8 clusters of 2 to 8 rows, of which the smaller arm is the noisier."""
    rng, (more, options), found = np.random.default_rng(2), DESIGNS[design], []
    sds, correlation = np.array([1.5, 2.5]), 0.4 * ("cluster" in options)
    for _ in range(DRAWS):
        ids = np.repeat(np.arange(22), rng.integers(2, 9, 22))
        arm, x, w = 1 * (ids >= 14), rng.normal(size=len(ids)), rng.uniform(0.3, 3, len(ids))
        x -= np.average(x, weights=w if "weights" in options else None)
        noise = np.sqrt(1 - correlation) * rng.normal(size=(STUDIES, len(ids)))
        noise += np.sqrt(correlation) * rng.normal(size=(STUDIES, 22))[:, ids]
        slope = 1.0 * bool(more)
        shift = {
            "difference": effect,
            "standardized": effect * np.sqrt(np.mean(sds**2) + slope**2),
        }.get(scale, 10 * (effect - 1))
        y = 10 + shift * arm + slope * x + sds[arm] * noise
        data, left = {"arm": arm, "x": x, "w": w, "id": ids}, "."
        if scale == "ratio of sums":
            data["n"] = rng.integers(1, 6, len(ids))
            y, left = y * data["n"], " + ".join(f"y{at} / n" for at in range(STUDIES))
        used = {*options.values(), "arm", *more.split(), "n"}
        data = outcomes(y) | {name: data[name] for name in used & {*data}}
        test = cbm.DirectionalTest(
            f"{left} ~ arm{more}", multiplicity="none", **options, **SCALES[scale][0]
        )
        found.append(test.fit(data).to_polars()["level_lower", "level_higher", "level_equal"])
    return np.vstack(found)


@pytest.mark.slow
@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("design", DESIGNS)
def test_both_bounds_on_every_scale(scale, design):
    null, *margins = SCALES[scale][1]
    claimed = (levels(scale, design, null)[:, :2].min(axis=1) <= 0.05).mean()
    equals = [(levels(scale, design, each)[:, 2] <= 0.05).mean() for each in margins]
    print(f"{scale}, {design}: false claims {claimed:.4f}, false equal {np.round(equals, 4)}")
    assert 0.02 < claimed <= 0.055
    assert max(equals) <= 0.031
    # An SD is given only as many df as there are clusters.
    least = 0.001 if scale == "standardized" and "cluster" in DESIGNS[design][1] else 0.02
    assert least < sum(equals) <= 0.055


def slope_studies(sizes, power, draws, studies, effect=0.0):
    """Studies of y ~ g * x whose SD is a power of a lognormal x, and the usual tests' claims.

    The slopes differ by `effect` true standard errors. Claims are shaped (study, comparison).
    """
    rng, g = np.random.default_rng(5), np.repeat([0, 1], sizes)
    for _ in range(draws):
        x = rng.lognormal(size=len(g))
        design = np.column_stack([1 + 0 * g, x, g, g * (x - x.mean())])
        inverse = np.linalg.pinv(design)
        y = x**power * rng.normal(size=(studies, len(g)))
        y += effect * np.linalg.norm(inverse[3] * x**power) * design[:, 3]
        left, squares = 1 - np.diag(design @ inverse), (y - y @ inverse.T @ design.T) ** 2
        variances = squares.sum(axis=1, keepdims=True) / left.sum() + 0 * x, squares / left**2
        t = [y @ inverse[2:].T / np.sqrt(each @ inverse[2:].T ** 2) for each in variances]
        yield outcomes(y) | {"g": g, "x": x}, np.abs(t) > stats.t.isf(0.0125, len(g) - 4)


def slope_claims(data):
    """Each comparison's claim, at its share in a study of its own; and whether it is promised."""
    result = cbm.Anova(". ~ g * x", alpha=0.025, beta=0.025, multiplicity="none").fit(data)
    claimed = np.isin(result.to_polars()["decision"].to_numpy(), ["lower", "higher"])
    promised = np.ones(len(claimed), bool)
    for note in result._record.family.estimates.notes:
        if note.kind == "breach":
            promised &= ~note.rows
    return claimed.reshape(-1, 2), promised.reshape(-1, 2).all(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 0.5, 0])
@pytest.mark.parametrize("sizes", [(200, 200), (300, 100), (30, 30)])
def test_slopes_where_noise_grows_with_x(sizes, power):
    def run(*design):
        found = [
            (*slope_claims(data), *usual) for data, usual in slope_studies(sizes, power, *design)
        ]
        return map(np.concatenate, zip(*found, strict=True))

    ours, promised, *usual = run(80, 100)
    false = [each.any(axis=1).mean() for each in (ours[promised], *usual)]
    ours, _, *usual = run(20, 100, 3.5)
    found = [each[:, 1].mean() for each in (ours, *usual)]
    print(sizes, power, f"{promised.mean():.2f}; auto, OLS, HC3:", *np.round([*false, *found], 3))
    assert promised.mean() > 0.7 and 0.02 < false[0] <= 0.055
    assert found[0] > found[2] * (0.4 if power else 0.75)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(200, 200), (300, 100)])
def test_summed_rows_decide_slopes_as_rows_in_memory_do(sizes):
    for data, _ in slope_studies(sizes, 1, 3, 10, 2.0):
        assert np.array_equal(slope_claims(pl.LazyFrame(data))[0], slope_claims(data)[0])


@pytest.mark.slow
def test_equal_arms_that_sites_split_unequally():
    # The site that is split evenly weighs most, and has the noisiest rate.
    sizes = [90, 10, 10, 90, 50, 50]
    g, site = np.repeat([0, 1] * 3, sizes), np.repeat([0, 1, 2], 100)
    y = np.random.default_rng(0).random((8_000, 300)) < np.take([0.1, 0.1, 0.5], site)
    data, rates = outcomes(y * 1) | {"g": g, "site": site}, []
    for variance in ("auto", "pooled"):
        test = cbm.Anova(". ~ g + C(site)", multiplicity="none", variance=variance)
        rates.append(test.fit(data).to_polars()["decision"].is_in(["lower", "higher"]).mean())
    print(f"Sites: auto {rates[0]:.3f}, pooled {rates[1]:.3f}")
    assert 0.02 < rates[0] <= 0.055 < rates[1]

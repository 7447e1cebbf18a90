"""The bounds for rates and ratios of sums. -s prints the figures of docs/error-rates.md."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import cbmframe as cbm

SUMS = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "rate_errors.py"))
POISSON = {"distribution": "poisson"}
RATIO = {"scale": "ratio", "min_effect": (0.7, 1.6)}
slow = pytest.mark.slow


@pytest.mark.parametrize("sizes", [(60, 20), (200, 20), pytest.param((500, 50), marks=slow)])
def test_claims_summed_over_tables(sizes):
    size, power, *fishers = SUMS["claims"](*sizes)
    assert 0.04 < size <= 0.055
    assert power >= max(fishers)


@pytest.mark.parametrize(
    "design",
    [
        (20, 60, -0.2, 0.3, "difference"),
        (60, 20, 0.4, 2.5, "ratio"),
        pytest.param((150, 150, -0.04, 0.04, "difference"), marks=slow),
    ],
)
def test_false_equal_summed_over_tables(design):
    assert 0.015 < SUMS["false_equals"](*design) <= 0.03


def trials(*rates):
    return lambda rng, group, shape: [rng.random(shape) < rates[group]]


def counts(*means, dispersion=1):
    def draw(rng, group, shape):
        if dispersion == 1:
            return [rng.poisson(means[group], shape)]
        return [rng.negative_binomial(means[group] / (dispersion - 1), 1 / dispersion, shape)]

    return draw


def revenue(lift=1):
    def draw(rng, group, shape):
        sessions = rng.geometric(0.4, shape)
        return [rng.binomial(sessions, 0.3) * rng.lognormal(0, 0.7, shape) * lift**group, sessions]

    return draw


def decisions(draw, sizes, studies, options):
    """The share of simulated studies with each decision."""
    rng, batch, found = np.random.default_rng(1), 2000, []
    for _ in range(studies // batch):
        parts = zip(*(draw(rng, g, (batch, n)) for g, n in enumerate(sizes)), strict=True)
        data = {"ab"[i]: np.hstack(part).ravel() * 1.0 for i, part in enumerate(parts)}
        formula = f"{' / '.join(data)} ~ {'g' if len(sizes) > 1 else 1} | study"
        data["g"] = np.tile(np.repeat(np.arange(len(sizes)), sizes), batch)
        data["id"] = np.tile(np.concatenate([np.arange(n) for n in sizes]), batch)
        data["study"] = np.arange(batch).repeat(sum(sizes))
        estimator = cbm.Anova if len(sizes) > 2 else cbm.DirectionalTest
        result = estimator(formula, multiplicity="none", **options).fit(data)
        found += list(result.to_pandas().decision)
    return {name: found.count(name) / len(found) for name in ("lower", "equal", "higher")}


# The data, the sizes, the options, and the least and most that the error rate may be.
NO_DIFFERENCE = {
    "one proportion": (trials(0.01), [300], {"null": 0.01}, 0.005, 0.05),
    "0/1 pairs": (trials(0.3, 0.3), [100, 100], {"paired": "id"}, 0.02, 0.055),
    "0/1 trend": (trials(0.3, 0.3, 0.3), [40, 40, 40], {"contrasts": "trend"}, 0.03, 0.055),
    "rare counts, by default": (counts(0.1, 0.1), [200, 20], {}, 0.002, 0.055),
    "rare counts": (counts(0.1, 0.1), [200, 20], POISSON, 0.002, 0.055),
    "counts": (counts(3, 3), [20, 20], POISSON, 0.025, 0.055),
    "overdispersed counts": (counts(0.3, 0.3, dispersion=5), [100, 100], POISSON, 0.03, 0.06),
    "ratio of sums": (revenue(), [200, 200], {"scale": "ratio"}, 0.035, 0.055),
    "ratio of sums, unequal": (revenue(), [400, 50], {}, 0.01, 0.055),
}
AT_A_MARGIN = {
    "0/1 pairs": (trials(0.2, 0.4), [100, 100], {"paired": "id", "min_effect": 0.2}),
    "0/1 pairs, ratio": (trials(0.3, 0.48), [150, 150], {"paired": "id", **RATIO}),
    "counts, low ratio": (counts(3, 2.1), [50, 50], POISSON | RATIO),
    "counts, high ratio": (counts(3, 4.8), [50, 50], POISSON | RATIO),
    "counts, difference": (counts(0.5, 1), [100, 40], POISSON | {"min_effect": 0.5}),
    "ratio of sums, low": (revenue(0.7), [300, 300], RATIO),
    "ratio of sums, high": (revenue(1.6), [400, 200], RATIO),
}
STUDIES = [2000, pytest.param(20_000, marks=slow)]


def allowance(rate, studies):
    """Two standard errors in a quick run, and none in a long one."""
    return 2 * np.sqrt(rate / studies) * (studies < 20_000)


@pytest.mark.parametrize("studies", STUDIES)
@pytest.mark.parametrize("name", NO_DIFFERENCE)
def test_false_claims(name, studies):
    draw, sizes, options, least, most = NO_DIFFERENCE[name]
    found = decisions(draw, sizes, studies, options)
    rate = found["lower"] + found["higher"]
    print(f"\nfalse claims, {name}, {sizes}: {rate:.1%}")
    assert least - allowance(least, studies) <= rate <= most + allowance(most, studies)


@pytest.mark.parametrize("studies", STUDIES)
@pytest.mark.parametrize("name", AT_A_MARGIN)
def test_false_equal(name, studies):
    draw, sizes, options = AT_A_MARGIN[name]
    rate = decisions(draw, sizes, studies, options)["equal"]
    print(f'\nfalse "equal", {name}, {sizes}: {rate:.1%}')
    assert 0.008 <= rate <= 0.03 + allowance(0.03, studies)


@pytest.mark.parametrize("studies", [300, pytest.param(4000, marks=slow)])
@pytest.mark.parametrize(("rates", "least"), [((0.002, 0.022), 0), ((0.2, 0.4), 0.012)])
def test_false_equal_with_a_covariate(rates, least, studies):
    """Errors from the rows alone call the rare rates equal 8% of the time."""
    rng, group = np.random.default_rng(1), np.tile(np.arange(2).repeat(150), studies)
    x = rng.normal(size=len(group))
    y = rng.random(len(group)) < np.take(rates, group) * np.where(x > 0, 1.8, 0.2)
    data = {"g": group, "x": x, "y": y, "study": np.arange(studies).repeat(300)}
    test = cbm.DirectionalTest("y ~ g + x | study", min_effect=np.ptp(rates), multiplicity="none")
    rate = (test.fit(data).to_pandas().decision == "equal").mean()
    print(f'\nfalse "equal", with a covariate, {rates}: {rate:.1%}')
    assert least - allowance(least, studies) <= rate <= 0.025 + allowance(0.025, studies)


@slow
@pytest.mark.parametrize(("dispersion", "least", "most"), [(1, 0, 0.02), (2, 0.75, 1)])
def test_the_promise_goes_with_the_law(dispersion, least, most):
    rng, test = np.random.default_rng(1), cbm.DirectionalTest("y ~ g", **POISSON)
    samples = counts(3, dispersion=dispersion)(rng, 0, (1000, 60))[0]
    lost = np.mean([not test.fit({"y": y, "g": np.arange(60) % 2}).guaranteed for y in samples])
    print(f"\nnot guaranteed at {dispersion} times the variance, [30, 30]: {lost:.1%}")
    assert least <= lost <= most

"""A search for breaches of a monitor's bounds, and its intervals' coverage, from seeded raw rows.

Run with `-s -m ""` to print the rates that the manual quotes.
"""

import numpy as np
import pytest

import cbmframe as cbm

RUNS = 3000


def lognormal(rng, mean, shape):
    return mean * rng.lognormal(-0.5, 1, shape)


def exponential(rng, mean, shape):
    return rng.exponential(mean, shape)


def revenue(rng, mean, shape):
    return lognormal(rng, 10 * mean, shape) * (rng.random(shape) < 0.1)


def normal(rng, mean, shape):
    return rng.normal(mean, 1, shape)


def heavy(rng, mean, shape):
    return mean + rng.standard_t(3, shape)


def binary(rng, mean, shape):
    return 1.0 * (rng.random(shape) < mean)


def poisson(rng, mean, shape):
    return rng.poisson(mean, shape)


def overdispersed(rng, mean, shape):
    return rng.poisson(rng.gamma(0.5, 2 * mean, shape))


def inflated(rng, mean, shape):
    return rng.poisson(5 * mean, shape) * (rng.random(shape) < 0.2)


def ceiling(rng, mean, shape):
    """Seven in ten are fives, at a mean of 4.4."""
    return 5 - (rng.random(shape) < (5 - mean) / 2) * rng.choice([1, 1, 2, 4], shape)


def polarised(rng, mean, shape):
    return 1 + 4 * binary(rng, (mean - 1) / 4, shape)


def table_of(samples):
    runs = len(samples[0])
    return {
        "y": np.concatenate([sample.ravel() for sample in samples]),
        "run": np.concatenate([np.arange(runs).repeat(sample.shape[1]) for sample in samples]),
        "arm": np.arange(len(samples)).repeat([sample.size for sample in samples]),
    }


def monitor_of(blocks, by="", min_n=None, **options):
    test = cbm.DirectionalTest(f"y ~ {'arm' if len(blocks) > 1 else 1}{by}", **options)
    return test.sequential(every=dict(enumerate(blocks)) if len(blocks) > 1 else 1, min_n=min_n)


def errors(samples, blocks, wrong, **options):
    """The rate of wrong decisions, that of those still promised as they stop, and the mean n."""
    result = monitor_of(blocks, " | run", multiplicity="none", **options).update(table_of(samples))
    table = result.to_pandas()
    erred, steps = np.flatnonzero(table["decision"].isin(wrong)), table["n_used"] // max(blocks)
    promised = [
        monitor_of(blocks, **options)
        .update(
            table_of([s[[run], : steps[run] * b] for s, b in zip(samples, blocks, strict=True)])
        )
        .guaranteed
        for run in erred[:40]
    ]
    rate = len(erred) / len(table)
    return rate, rate * np.mean(promised or [0]), table["n_used"].mean()


def search(draw, mean, margin, blocks, steps, **options):
    """False claims without a margin and with it, and false "equal" at its two ends."""
    rng, is_ratio = np.random.default_rng(0), isinstance(margin, tuple)
    options |= {"null": mean} if len(blocks) == 1 else {"scale": "ratio"} if is_ratio else {}
    ends = [mean * end for end in margin] if is_ratio else [mean - margin, mean + margin]

    def samples(last):
        means = [mean] * (len(blocks) - 1) + [last]
        return [draw(rng, m, (RUNS, steps * b)) for m, b in zip(means, blocks, strict=True)]

    null, claims = samples(mean), ["lower", "higher"]
    found = [errors(null, blocks, claims, **options)]
    found.append(errors(null, blocks, claims, min_effect=margin, **options))
    found += [errors(samples(end), blocks, ["equal"], min_effect=margin, **options) for end in ends]
    return np.array(found)


ONE, EVEN, UNEVEN = [1], [1, 1], [4, 1]
SKEWED, BINOMIAL, POISSON = ({"distribution": x} for x in ("skewed", "binomial", "poisson"))

# The law, the reference's mean, min_effect, each group's block, the steps, and further options.
HOLDING = {
    "normal, one mean": (normal, 0, 0.4, ONE, 300, {}),
    "normal, one mean, skewed": (normal, 0, 0.4, ONE, 300, SKEWED),
    "normal, a range": (normal, 5, (0.9, 1.25), EVEN, 300, {}),
    "Student's t(3), two groups": (heavy, 0, 1.0, EVEN, 300, {}),
    "0/1 at 5%, two groups": (binary, 0.05, 0.04, EVEN, 1500, {}),
    "0/1 at 5%, 4 to 1": (binary, 0.05, 0.04, UNEVEN, 800, {}),
    "0/1 at 5%, one rate": (binary, 0.05, 0.04, ONE, 1000, {}),
    "0/1 at 20%, a ratio": (binary, 0.2, (0.6, 1.5), EVEN, 1000, {}),
    "binomial at 5%, 4 to 1": (binary, 0.05, 0.04, UNEVEN, 600, BINOMIAL),
    "binomial at 20%, a ratio": (binary, 0.2, (0.6, 1.5), EVEN, 600, BINOMIAL),
    "binomial at 1%, one rate": (binary, 0.01, 0.009, ONE, 2500, BINOMIAL),
    "Poisson at 0.1, 4 to 1": (poisson, 0.1, 0.08, UNEVEN, 500, {}),
    "Poisson at 0.1, 4 to 1, poisson": (poisson, 0.1, 0.08, UNEVEN, 500, POISSON),
    "overdispersed, one mean, skewed": (overdispersed, 1, 0.6, ONE, 400, SKEWED),
    "zero-inflated, 4 to 1": (inflated, 1, 0.8, UNEVEN, 400, {}),
    "70% fives, 4 to 1": (ceiling, 4.4, 0.4, UNEVEN, 400, {}),
    "70% fives, one mean": (ceiling, 4.4, 0.4, ONE, 400, {}),
    "polarised, one mean": (polarised, 4.2, 0.5, ONE, 400, {}),
    "revenue, two groups": (revenue, 1, (0.3, 2.5), EVEN, 1000, {}),
    "revenue, one mean": (revenue, 1, 0.8, ONE, 1000, {}),
    "lognormal, two groups, skewed": (lognormal, 1, 0.6, EVEN, 400, SKEWED),
    "lognormal, a ratio": (lognormal, 1, (0.6, 1.6), EVEN, 400, {}),
    "lognormal, one mean, skewed": (lognormal, 1, 0.5, ONE, 400, SKEWED),
    "lognormal, 4 to 1, skewed": (lognormal, 1, 0.5, UNEVEN, 400, SKEWED),
    "exponential, one mean, skewed": (exponential, 1, 0.4, ONE, 400, SKEWED),
    "overdispersed, 4 to 1, skewed": (overdispersed, 1, 0.6, UNEVEN, 400, SKEWED),
}
BREACHING = {
    "lognormal, one mean": (lognormal, 1, 0.5, ONE, 400, {}),
    "exponential, one mean": (exponential, 1, 0.4, ONE, 400, {}),
    "lognormal, one mean, from 30": (lognormal, 1, 0.5, ONE, 400, {"min_n": 30}),
    "lognormal, 4 to 1": (lognormal, 1, 0.5, UNEVEN, 400, {}),
    "lognormal, two groups": (lognormal, 1, 0.6, EVEN, 400, {}),
    "overdispersed, one mean": (overdispersed, 1, 0.6, ONE, 400, {}),
    "overdispersed, two groups, poisson": (overdispersed, 1, 0.6, EVEN, 400, POISSON),
}


def reported(name, case):
    found = search(*case[:-1], **case[-1])
    rates = "  ".join(f"{rate:.1%} ({promised:.1%})" for rate, promised, _ in found)
    print(f"\n{name}: {rates}  n {found[1, 2]:.0f}", end="")
    return found


@pytest.mark.slow
@pytest.mark.parametrize("name", HOLDING)
def test_both_bounds_hold(name):
    found = reported(name, HOLDING[name])
    assert found[:, 0].max() < 0.055 and found[2:, 0].sum() < 0.06
    assert found[1, 2] < 0.8 * HOLDING[name][4] * max(HOLDING[name][3])  # most studies end


@pytest.mark.slow
@pytest.mark.parametrize("name", BREACHING)
def test_the_breaches_that_the_manual_lists_are_no_worse(name):
    found = reported(name, BREACHING[name])
    assert found[:, 1].max() < 0.22


@pytest.mark.slow
def test_what_the_guard_leaves_of_unlike_spreads_and_of_extreme_skew():
    rng, claims, shape = np.random.default_rng(1), ["lower", "higher"], (RUNS, 400)
    unlike = [sd * (lognormal(rng, 1, shape) - 1) for sd in (1, 2)]
    extreme = [rng.lognormal(-1.125, 1.5, shape) - 1]
    plain, guarded = (errors(unlike, EVEN, claims, min_effect=1, **x)[:2] for x in ({}, SKEWED))
    beyond = errors(extreme, ONE, claims, **SKEWED)[:2]
    print("\nSDs 2 to 1, the same guarded, log SD 1.5:", np.round([plain, guarded, beyond], 3))
    assert guarded[0] < 0.055 and max(plain[0], beyond[0]) < 0.11


@pytest.mark.parametrize("side", ["lower", "higher"])
def test_one_side_gets_all_of_alpha(side):
    samples = normal(np.random.default_rng(4), 0, (2, 4000, 150))
    test = monitor_of(EVEN, " | run", multiplicity="none", min_effect=0.6, alternative=side)
    decisions = test.update(table_of(samples)).to_pandas()["decision"]
    assert 0.027 < (decisions == side).mean() < 0.055
    assert set(decisions) <= {side, "equal", "undecided"}


def test_skewed_holds_one_lognormal_mean_at_little_cost():
    rng = np.random.default_rng(1)
    claims, *_ = errors(
        [lognormal(rng, 1, (1500, 200))], ONE, ["lower", "higher"], null=1, **SKEWED
    )
    y = [normal(rng, 0, (500, 300))]
    plain, guarded = (errors(y, ONE, [], min_effect=0.4, **each)[2] for each in ({}, SKEWED))
    assert 0.01 < claims < 0.055 and guarded < 1.15 * plain


@pytest.mark.slow
@pytest.mark.parametrize("blocks", [ONE, EVEN, UNEVEN])
def test_normal_data_seldom_lose_the_promise(blocks):
    rng, lost = np.random.default_rng(2), 0
    for n in [15, 40, 100, 300] * 200:
        samples = [normal(rng, 0, (1, n * block)) for block in blocks]
        lost += not monitor_of(blocks, min_effect=0.4).update(table_of(samples)).guaranteed
    print(f"\n{blocks}: {lost / 800:.1%} of normal studies lose the promise", end="")
    assert lost / 800 < 0.02


# The law, each group's mean, the true effect, and options.
COVERED = {
    "normal, two groups": (normal, [0, 1], 1, {}),
    "a known SD": (normal, [1], 1, {"sigma": 1}),
    "a ratio": (normal, [4, 5], 1.25, {"scale": "ratio"}),
    "0/1, two groups": (binary, [0.05, 0.15], 0.1, {}),
    "binomial, a ratio": (binary, [0.1, 0.2], 2, {"scale": "ratio", **BINOMIAL}),
    "Poisson, one rate": (poisson, [0.5], 0.5, {"null": 1, **POISSON}),
    "lognormal, skewed": (lognormal, [1], 1, SKEWED),
    "0/1, a ratio": (binary, [0.2, 0.3], 1.5, {"scale": "ratio"}),
    "lognormal, a ratio": (lognormal, [1, 1.5], 1.5, {"scale": "ratio"}),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x != "a ratio")) for x in COVERED]
)
def test_intervals_cover_at_all_looks_together(name):
    """Each of 150 looks is asked for its interval, and no decision cuts a study short."""
    (draw, means, effect, options), rng = COVERED[name], np.random.default_rng(3)
    runs = 600 if name == "a ratio" else 2000
    options = {"multiplicity": "none", "alpha": 1e-99, "beta": 1e-99, **options}
    monitor, missed = monitor_of([1] * len(means), " | run", **options), np.zeros(runs, bool)
    for _ in range(150):
        result = monitor.update(table_of([draw(rng, mean, (runs, 1)) for mean in means]))
        table = result.confint(0.95)
        missed |= ((table["lower"] > effect) | (table["upper"] < effect)).to_numpy()
    width = ((table["upper"] - table["lower"]) / 2 / result.to_pandas()["se"]).median()
    print(f"\n{name}: {missed.mean():.1%} miss at some look; ±{width:.1f} SE at the last", end="")
    assert result.to_pandas()["n_used"].min() == 150
    assert 0.003 < missed.mean() < 0.05 and width < 5.5

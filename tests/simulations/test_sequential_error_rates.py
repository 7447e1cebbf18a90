"""The bounds of monitors, from seeded raw rows given to `update`, with a look at every observation.

Many studies run at once as `| run`, each comparison with the share that it has in a study of its
own. Run with `-s -m ""` to print the rates.
"""

import itertools

import numpy as np
import pytest

import cbmframe as cbm

DELTA, OMEGA0 = 0.7, 0.04  # a wide prior, so that "equal" is within reach of a short study
GROUPS = {"one": 1, "pairs": 2, "groups": 2, "anova": 4}


def monitor_runs(samples, sampling=(), **options):
    """Decisions by [run, comparison], and the mean n_used, from each group's (run, row) values."""
    runs, k = len(samples[0]), len(samples)
    data = {
        "y": np.concatenate([sample.ravel() for sample in samples]),
        "run": np.concatenate([np.arange(runs).repeat(sample.shape[1]) for sample in samples]),
        "arm": np.arange(k).repeat([sample.size for sample in samples]),
    }
    if "paired" in options:
        data["id"] = np.tile(np.arange(samples[0].shape[1]), 2 * runs)
    share = 0.05 / (max(k - 1, 1) if "contrasts" not in options else 1)
    kind, formula = (cbm.Anova if k > 2 else cbm.DirectionalTest), "y ~ arm" if k > 1 else "y ~ 1"
    test = kind(f"{formula} | run", alpha=share, beta=share, multiplicity="none", **options)
    table = test.sequential(**dict(sampling)).update(data).to_pandas()
    return table["decision"].to_numpy(str).reshape(runs, -1), table["n_used"].mean()


def claims(decisions):
    return np.isin(decisions, ["lower", "higher"])


def within(rate, bound, runs):
    """With 20,000 runs, a bound of 5% is failed at 5.4%."""
    return rate <= bound + 2.5 * np.sqrt(bound / runs)


def slow_except(cases, *quick):
    cases = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*case, marks=[] if case in quick else pytest.mark.slow) for case in cases]


def effects(rng, model, step_sd, shape):
    sizes = DELTA if model == "minimum" else np.abs(rng.normal(0, step_sd / OMEGA0**0.5, shape))
    return sizes * rng.choice([-1, 1], shape)


def model_options(model):
    return {"min_effect": DELTA} if model == "minimum" else {"omega0": OMEGA0}


# The least share of alpha that must be spent, by multipliers and model. Anytime multipliers keep
# some for later looks, and lose some to the overshoot of each boundary.
SPENT = {
    "exact": {"minimum": 0.85, "half-normal": 0.85},
    "anytime": {"minimum": 0.5, "half-normal": 0.15},
    "unknown SD": {"minimum": 0.5, "half-normal": 0.4},
}


@pytest.mark.parametrize(
    ("design", "rule", "model", "multipliers"),
    slow_except(
        itertools.product(GROUPS, ["joint", "pairwise"], ["minimum", "half-normal"], SPENT),
        ("one", "pairwise", "half-normal", "exact"),
        ("groups", "joint", "minimum", "unknown SD"),
    ),
)
def test_each_stops_within_the_bounds(design, rule, model, multipliers):
    k, rng = GROUPS[design], np.random.default_rng(0)
    runs, n = (10_000, 250) if k == 4 else (20_000, 100)
    sd = 1 if k == 1 else 0.5**0.5
    options = {"rule": rule, **model_options(model)}
    if multipliers != "unknown SD":
        options["sigma"] = 1 if design == "pairs" else sd
    shared = rng.normal(0, 5, (runs, n)) if design == "pairs" else 0
    options |= {"paired": "id"} if design == "pairs" else {}
    sampling = {"max_n": n} if multipliers == "exact" else {}

    def decide(steps):
        means = steps if k == 1 else np.hstack([np.zeros((runs, 1)), steps.cumsum(axis=1)])
        samples = [shared + rng.normal(mean[:, None], sd, (runs, n)) for mean in means.T]
        return monitor_runs(samples, sampling, **options)[0]

    steps = effects(rng, model, 1, (runs, max(k - 1, 1)))
    null, real = decide(0 * steps), decide(steps)
    wrong_sign = np.where(steps > 0, real == "lower", real == "higher")
    false_claims = (claims(null).sum() + 2 * wrong_sign.sum()) / runs
    assert within(false_claims, 0.05, runs)
    assert within(2 * (real == "equal").sum() / runs, 0.05, runs / 2)
    assert claims(real).mean() > 0.85
    # The pairwise rule keeps half of alpha for wrong signs, which are rare.
    assert false_claims > (0.05 if rule == "joint" else 0.022) * SPENT[multipliers][model]
    assert model == "half-normal" or (null == "equal").mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [1, None])
@pytest.mark.parametrize("model", ["minimum", "half-normal"])
@pytest.mark.parametrize("rule", ["joint", "pairwise"])
def test_all_stop_together_within_the_bounds(rule, model, sigma):
    """Large alpha and beta, so that a few studies can tell. One step is real in each direction."""
    rng, runs, n = np.random.default_rng(1), 1000, 400
    options = {"rule": rule, "sigma": sigma, "alpha": 0.3, "beta": 0.3, **model_options(model)}
    test, false_claims, false_equals, done = cbm.Anova("y ~ arm", **options), 0, 0, 0
    for _ in range(runs):
        steps = np.abs(effects(rng, model, 2**0.5, 3)) * [1, 0, -1]
        y = rng.normal(np.cumsum([0, *steps]), 1, (n, 4))
        result = test.sequential(stop="all").update({"arm": np.tile(range(4), n), "y": y.ravel()})
        up, flat, down = result._record.decision
        false_claims += (up == 0) + (flat in (0, 2)) + (down == 2)
        false_equals += (up == 1) + (down == 1)
        done += result.done
    assert max(false_claims, false_equals) / runs < 0.1
    assert done > 0.7 * runs


@pytest.mark.slow
def test_two_thousand_streams_share_the_bounds():
    rng, streams, n, errors = np.random.default_rng(2), 2000, 120, 0
    truth = np.resize([-1, 0, 0, 1], streams)
    for _ in range(10):
        y = rng.normal(truth[:, None], 1, (streams, n))
        monitor = cbm.DirectionalTest("y ~ 1 | gene", min_effect=1).sequential()
        result = monitor.update({"gene": np.arange(streams).repeat(n), "y": y.ravel()})
        decided = result._record.decision != 3
        errors += (result._record.decision != truth + 1)[decided].sum()
        assert decided.mean() > 0.99
    assert errors <= 3  # under 0.5 are due


@pytest.mark.slow
@pytest.mark.parametrize("priors", [(0.1, 0.6, 0.3), (0.45, 0.1, 0.45)])
@pytest.mark.parametrize("sigma", [1, None])
def test_unequal_priors_and_other_effect_sizes(priors, sigma):
    rng, runs = np.random.default_rng(3), 20_000
    options = {"sigma": sigma, "min_effect": DELTA, "priors": priors}

    def decide(effect):
        return monitor_runs([rng.normal(effect, 1, (runs, 120))], {"max_n": 120}, **options)[0]

    assert within(claims(decide(0)).mean(), 0.05, runs)
    assert within((decide(0.05) == "lower").mean(), 0.025, runs)
    for size in (DELTA, 2 * DELTA, 10 * DELTA):
        up, down = decide(size), decide(-size)
        assert within((up == "equal").mean() + (down == "equal").mean(), 0.05, runs)
        assert min((up == "higher").mean(), (down == "lower").mean()) > 0.9


@pytest.mark.parametrize("ratio", slow_except([0.1, 0.3, 0.5, 0.6, 1, 5], (0.6,)))
def test_the_approximate_likelihood_ratio_keeps_a_margin(ratio):
    """Simulated from look to look, since raw rows would take too long for this precision."""
    monitor = cbm.DirectionalTest("y ~ 1", min_effect=ratio).sequential()
    runs = 10_000 if ratio < 0.2 else 40_000
    null, real = monitor.operating_characteristics([0, ratio], sd=1, n_resamples=runs).itertuples()
    assert null.lower + null.higher + 2 * real.lower < 0.046
    assert 2 * real.equal < 0.046
    assert real.higher > 0.95


def normal(rng, mean, shape):
    return rng.normal(mean, 1, shape)


def rounded(rng, mean, shape):
    return rng.normal(mean, 1, shape).round()


def binary(rng, rate, shape):
    return rng.random(shape, np.float32) < rate


# The values; each group's mean with no effect; min_effect; rows in a group; the allocation.
SHAPES = {
    "normal, one mean": (normal, [0], 0.5, 300, 1),
    "rounded, two groups": (rounded, [0, 0], 0.7, 300, 1),
    "0/1 at 30%, two groups": (binary, [0.3, 0.3], 0.2, 400, 1),
    "0/1 at 5%, two groups": (binary, [0.05, 0.05], 0.05, 1400, 1),
    "0/1 at 0.5%, two groups": (binary, [0.005, 0.005], 0.05, 800, 1),
    "0/1 at 5%, one mean": (binary, [0.05], 0.04, 1400, 1),
    "0/1 at 10%, groups of 4 to 1": (binary, [0.1, 0.1], 0.1, 500, {0: 4, 1: 1}),
}


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_discrete_data_with_an_unknown_variance(shape):
    (draw, means, delta, n, every), rng, runs = SHAPES[shape], np.random.default_rng(4), 10_000
    blocks = every.values() if isinstance(every, dict) else [1] * len(means)
    options = {"null": means[0]} if len(means) == 1 else {}

    def decide(effect, **model):
        truth = [*means[:-1], means[-1] + effect]
        samples = [draw(rng, m, (runs, n * b)) for m, b in zip(truth, blocks, strict=True)]
        return monitor_runs(samples, {"every": every}, **options, **model)

    (null, null_n), (real, real_n) = decide(0, min_effect=delta), decide(delta, min_effect=delta)
    rates = claims(null).mean(), (real == "equal").mean(), claims(decide(0)[0]).mean()
    print(f"\n{shape}: claims, equal, half-normal claims {np.round(rates, 3)}", end=" ")
    print(f"n {null_n:.0f}, {real_n:.0f}; right {(real == 'higher').mean():.3f}")
    assert all(map(within, rates, (0.05, 0.025, 0.05), [runs] * 3))
    assert min((null == "equal").mean(), (real == "higher").mean()) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["joint", "pairwise"])
@pytest.mark.parametrize("min_effect", [None, 0.06])
def test_conversions_with_a_known_sd(rule, min_effect):
    rng, runs = np.random.default_rng(5), 10_000
    options = {"sigma": (0.05 * 0.95) ** 0.5, "min_effect": min_effect, "rule": rule}
    for k in (1, 2):
        samples = [binary(rng, 0.05, (runs, 600)) for _ in range(k)]
        null, _ = monitor_runs(samples, {"max_n": 600}, null=0.05 * (k == 1), **options)
        assert within(claims(null).mean(), 0.05, runs)


@pytest.mark.slow
def test_a_lopsided_contrast_of_conversions():
    rng, runs = np.random.default_rng(6), 10_000
    contrasts = {"new": {0: -1, 1: 1 / 3, 2: 1 / 3, 3: 1 / 3}}
    samples = [binary(rng, 0.05, (runs, 400)) for _ in range(4)]
    for model in ({}, {"min_effect": 0.08}):
        null, _ = monitor_runs(samples, contrasts=contrasts, **model)
        assert within(claims(null).mean(), 0.05, runs)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"sigma": 1}, {}, {"variance": "split", "split": 5}, {"variance": "stein", "split": 5}],
    ids=["known", "unknown", "split", "stein"],
)
def test_reported_rates_of_given_multipliers_are_the_real_ones(options):
    rng, runs, n = np.random.default_rng(7), 10_000, 60
    given = {"lower": 5.625, "equal": 0.965, "higher": 2.344}
    options = {"omega0": 4, "multipliers": given, "as_published": True, **options}
    result = cbm.DirectionalTest("y ~ arm", order=[0, 1], **options).sequential(max_n=n).result
    rates, sizes = result._record.guarantee.rates, np.abs(rng.normal(0, 0.5**0.5, (runs, 1)))
    for hypothesis, sign in enumerate((-1, 0, 1)):
        samples = [rng.normal(mean, 1, (runs, n)) for mean in (0, sign * sizes)]
        decisions, _ = monitor_runs(samples, {"max_n": n}, **options)
        for decision, name in enumerate(("lower", "equal", "higher")):
            if decision != hypothesis:
                real = (decisions == name).mean()
                assert rates.table[hypothesis, decision] == pytest.approx(real, abs=0.025)
    text = " ".join(result.summary().paragraphs)
    assert "no bound is promised" in text and "That exceeds" in text
    assert ("simulated" in text) == ("sigma" not in options)


@pytest.mark.parametrize(("rate", "min_effect", "n"), [(0.5, 0.3, 10), (0.3, 0.2, 120)])
def test_exact_multipliers_hold_on_0_1_data(rate, min_effect, n):
    """Without a margin for the coarse steps, each design claims falsely in about 5.8% of runs."""
    runs, sigma = 20_000, (rate * (1 - rate)) ** 0.5
    sample = 1.0 * (np.random.default_rng(0).random((runs, n)) < rate)
    decisions, _ = monitor_runs(
        [sample], {"max_n": n}, null=rate, sigma=sigma, min_effect=min_effect
    )
    assert 0.02 < claims(decisions).mean() < 0.052


@pytest.mark.parametrize("effect", [-0.3, -0.9, -1.5])
def test_lopsided_priors_keep_beta_beyond_the_minimum_effect(effect):
    """The least multipliers that hold at ±0.3 call an effect of −0.9 "equal" in 15% of runs."""
    sample = np.random.default_rng(0).normal(effect, 1, (20_000, 3))
    options = {"sigma": 1, "min_effect": 0.3, "priors": (0.02, 0.3, 0.68)}
    assert within(
        (monitor_runs([sample], {"max_n": 3}, **options)[0] == "equal").mean(), 0.05, 20_000
    )

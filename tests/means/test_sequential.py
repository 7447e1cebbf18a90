"""The recursion and its multipliers, against quadrature, simulation and the fixed-sample rule."""

import numpy as np
import pytest
from scipy import integrate, stats

import cbmframe as cbm
from cbmframe.estimators.settings import specification_of
from cbmframe.kernels.sequential.boundaries import find_edges
from cbmframe.kernels.sequential.columns import StoppingRule
from cbmframe.means.sequential import walk
from cbmframe.means.sequential.edges import sum_edges

DECISIONS = ["lower", "equal", "higher", "undecided"]


def monitor_of(max_n=None, every=1, **options):
    return cbm.DirectionalTest("y ~ 1", **options).sequential(max_n=max_n, every=every)


def multipliers_of(monitor):
    table = monitor.result.multipliers()
    return dict(zip(table["region"], table["multiplier"], strict=True))


def log_densities(total, n, min_effect, omega0=1.0):
    """Of a sum of n unit-variance values, under lower, equal and higher."""
    root = np.sqrt(n)
    if min_effect:
        return [stats.norm.logpdf(total, n * side * min_effect, root) for side in (-1, 0, 1)]
    tau = np.sqrt(n / omega0)
    wide = root * np.sqrt(1 + tau**2)
    both, skew = np.log(2) + stats.norm.logpdf(total, 0, wide), tau * total / wide
    null = stats.norm.logpdf(total, 0, root)
    return both + stats.norm.logcdf(-skew), null, both + stats.norm.logcdf(skew)


def simulate(effects, looks, multipliers, min_effect, priors, rng):
    """The procedure in plain NumPy: each path's decision, and the size at which it stopped."""
    decision, used = np.full(len(effects), 3), np.full(len(effects), looks[-1])
    total, going = np.zeros(len(effects)), np.arange(len(effects))
    for n, more in zip(looks, np.diff(looks, prepend=0), strict=True):
        total[going] += rng.normal(more * effects[going], np.sqrt(more))
        weights = np.exp(log_densities(total[going], n, min_effect)) * np.array(priors)[:, None]
        inside = np.ones(weights.shape, bool)
        for region, multiplier in multipliers.items():
            mine, *rival = map(DECISIONS.index, region.split("/"))
            rivals = rival or [each for each in range(3) if each != mine]
            inside[mine] &= weights[mine] > multiplier * weights[rivals].sum(axis=0)
        stops = inside.sum(axis=0) == 1
        decision[going[stops]], used[going[stops]] = inside.argmax(axis=0)[stops], n
        going = going[~stops]
    return decision, used


def test_reference_design():
    monitor = monitor_of(1000, sigma=1, min_effect=0.5)
    assert multipliers_of(monitor) == pytest.approx(
        {"lower": 29.1, "equal": 15.3, "higher": 29.1}, rel=0.005
    )
    sizes = monitor.operating_characteristics([0, 0.25, 0.5])["expected_n"]
    assert sizes.tolist() == pytest.approx([39.5, 51.1, 28.3], rel=0.01)
    walds_bound = 0.95 * np.log(39) / (0.5**2 / 2)
    assert 1 < sizes[2] / walds_bound < 1.06


def test_anytime_multipliers():
    joint = multipliers_of(monitor_of(sigma=1, min_effect=0.5))
    assert joint == pytest.approx({"lower": 40, "equal": 20, "higher": 40})
    pairwise = multipliers_of(monitor_of(rule="pairwise", priors=(0.2, 0.5, 0.3)))
    assert pairwise["higher/equal"] == pytest.approx(0.3 / (0.5 * 0.05 / 4))
    assert pairwise["equal/lower"] == pytest.approx(0.5 / (0.2 * 0.05 / 2))


@pytest.mark.parametrize("min_effect", [None, 0.8])
def test_losses_only_rescale(min_effect):
    plain = monitor_of(50, sigma=1, min_effect=min_effect, restrictions=0.01)
    scaled = monitor_of(50, sigma=1, min_effect=min_effect, restrictions=0.02, losses=(6, 2))
    assert multipliers_of(scaled) == pytest.approx(
        {k: 3 * v for k, v in multipliers_of(plain).items()}
    )


@pytest.mark.parametrize("priors", [(1 / 3, 1 / 3, 1 / 3), (0.2, 0.5, 0.3)])
@pytest.mark.parametrize("n", [20, 60])
def test_one_look_is_the_fixed_sample_rule(n, priors):
    test = cbm.DirectionalTest("y ~ 1", sigma=2, beta=0.025, priors=priors)
    data = {"y": np.random.default_rng(0).normal(0, 2, n)}
    fixed, monitored = (
        test.fit(data).multipliers(),
        test.sequential(n, n).update(data).multipliers(),
    )
    assert (fixed["multiplier"] > 1).all()
    assert monitored["multiplier"].tolist() == pytest.approx(fixed["multiplier"].tolist(), rel=1e-5)
    assert monitored["threshold"].tolist() == pytest.approx(fixed["threshold"].tolist(), abs=1e-5)


@pytest.mark.parametrize(("every", "max_n"), [(10, 20), (10, 13), (1000, 1001)])
def test_two_looks_match_quadrature(every, max_n):
    delta, effect, multiplier = 2 / np.sqrt(every), 1 / np.sqrt(every), 9.0
    regions = ["lower/equal", "lower/higher", "equal/lower", "equal/higher", "higher/lower"]
    given = {**dict.fromkeys(regions, 1e100), "higher/lower": 1e-100, "higher/equal": multiplier}
    monitor = monitor_of(
        max_n, every, sigma=1, min_effect=delta, rule="pairwise", multipliers=given
    )
    first, last = (np.log(multiplier) / delta + n * delta / 2 for n in (every, max_n))
    start = stats.norm(every * effect, np.sqrt(every))
    rest = stats.norm((max_n - every) * effect, np.sqrt(max_n - every))
    low = first - 10 * rest.std() - 10
    later = integrate.quad(lambda s: start.pdf(s) * rest.sf(last - s), low, first, epsabs=1e-12)[0]
    found = monitor.operating_characteristics(effect).iloc[0]
    assert found["higher"] == pytest.approx(start.sf(first) + later, abs=1e-6)
    assert found["expected_n"] == pytest.approx(every + (max_n - every) * start.cdf(first))


@pytest.mark.parametrize("rule", ["joint", "pairwise"])
@pytest.mark.parametrize("min_effect", [None, 0.6])
@pytest.mark.parametrize("priors", [(1 / 3, 1 / 3, 1 / 3), (0.2, 0.5, 0.3)])
def test_exact_multipliers_spend_their_restrictions(rule, min_effect, priors):
    options = {"sigma": 1, "min_effect": min_effect, "rule": rule, "priors": priors}
    test = cbm.DirectionalTest("y ~ 1", alpha=0.2, beta=0.2, **options)
    monitor, rng, runs = test.sequential(max_n=62, every=4), np.random.default_rng(1), 40_000
    found, looks = multipliers_of(monitor), np.array([*range(4, 62, 4), 62])
    sizes = np.full(runs, min_effect) if min_effect else np.abs(rng.normal(size=runs))
    paths = [simulate(s * sizes, looks, found, min_effect, priors, rng) for s in (-1, 0, 1)]
    chances = np.array([np.bincount(decision, minlength=4) / runs for decision, _ in paths])
    for region, multiplier in found.items():
        mine, *rival = map(DECISIONS.index, region.split("/"))
        error = sum(priors[h] * chances[h, mine] for h in rival or set(range(3)) - {mine})
        limit = specification_of(test).procedure.policy.restriction(region)
        noise = 4 * np.sqrt(limit * max(priors) / runs)
        assert multiplier >= 1
        assert error < limit + noise
        assert multiplier == 1 or error > limit - noise

    exact = monitor.operating_characteristics(0).iloc[0]
    assert exact[DECISIONS].tolist() == pytest.approx(chances[1], abs=0.009)
    assert exact["expected_n"] == pytest.approx(paths[1][1].mean(), rel=0.01)


def test_recursion_follows_overlapping_regions():
    given = {"lower": 0.3, "equal": 0.2, "higher": 0.5}
    monitor = monitor_of(12, sigma=1, min_effect=0.7, multipliers=given)
    rng, effects = np.random.default_rng(2), np.full(60_000, 0.3)
    decision, used = simulate(effects, np.arange(1, 13), given, 0.7, (1, 1, 1), rng)
    exact = monitor.operating_characteristics(0.3).iloc[0]
    assert exact[DECISIONS].tolist() == pytest.approx(
        np.bincount(decision, minlength=4) / 6e4, abs=0.008
    )
    assert exact["expected_n"] == pytest.approx(used.mean(), rel=0.015)


def rule_of(min_effect, variance=1.0, pairwise=0.0):
    odds = np.log([40, 40, 20, 20, 30, 30]).tolist()
    blank = StoppingRule(*[0.0] * 21, np.inf, 0.0, -1.2, -1.0, -1.1, *odds)
    ones = dict.fromkeys(["reach_below", "information", "least_ratio", "most_ratio"], 1.0)
    return blank._replace(pairwise=pairwise, min_effect=min_effect, variance=variance, **ones)


@pytest.mark.parametrize(("min_effect", "effect"), [(0.03, 0.0), (0.03, 0.02), (0.0, 0.02)])
def test_leaving_out_late_looks_changes_little(min_effect, effect):
    rule, timing = rule_of(min_effect), walk.LookTiming(1, 1, 25_000)
    full = walk.RandomWalk(rule, walk.schedule_of(timing, in_full=25_000)).chances(effect)
    thinned = walk.RandomWalk(rule, walk.schedule_of(timing)).chances(effect)
    assert thinned[0] == pytest.approx(full[0], abs=1e-4)
    assert thinned[1] == pytest.approx(full[1], rel=1e-3)


def test_a_finer_grid_changes_nothing(monkeypatch):
    rule, schedule = rule_of(0.0), walk.schedule_of(walk.LookTiming(1, 1, 600))
    usual = walk.RandomWalk(rule, schedule).errors()
    spacings = walk._spacings
    monkeypatch.setattr(walk, "_spacings", lambda steps: spacings(steps) / 4)
    wrong = ~np.eye(3, 4, dtype=bool)
    assert usual[wrong] == pytest.approx(walk.RandomWalk(rule, schedule).errors()[wrong], abs=1e-7)


@pytest.mark.parametrize(
    "rule", [rule_of(0.0), rule_of(0.4), rule_of(0.4, 0.0, 1.0), rule_of(0.0, 0.0)]
)
def test_compiled_and_interpreted_edges_agree(rule):
    steps = np.array([2.0, 5, 40, 300, 5000])
    compiled, interpreted = np.empty((2, 5, 4))
    find_edges(np.array([rule]), steps, rule.min_effect * steps**0.5, compiled)
    find_edges.source(np.array([rule]), steps, rule.min_effect * steps**0.5, interpreted)
    np.testing.assert_allclose(compiled, interpreted, rtol=1e-8)
    assert np.isfinite(compiled[-1]).all()


@pytest.mark.parametrize("max_n", [300, None])
def test_simulation_agrees_with_the_recursion(max_n):
    """An `sd` a hair from sigma is simulated; long studies leave out looks in both methods."""
    monitor = monitor_of(max_n, sigma=1, min_effect=0.15)
    exact = monitor.operating_characteristics([0, 0.1])
    simulated = monitor.operating_characteristics([0, 0.1], sd=1 + 1e-9)
    assert "simulated" in simulated.attrs["method"]
    np.testing.assert_allclose(
        simulated[DECISIONS], exact[DECISIONS], atol=4 * simulated.attrs["error"]
    )
    error = 4 * simulated.attrs["expected_n_error"]
    np.testing.assert_allclose(simulated["expected_n"], exact["expected_n"], atol=error)


@pytest.mark.parametrize("seed", range(24))
def test_edges_in_numpy_are_those_of_the_general_search(seed):
    rng = np.random.default_rng(seed)
    pairwise, priors = seed % 2, np.log(rng.dirichlet([3, 3, 3]))
    odds = rng.uniform(0, 5, 6) if pairwise else rng.uniform(0, 5, 3).repeat(2)
    rule = StoppingRule(*rule_of(0.0, pairwise=pairwise)[:-9], *priors, *odds)
    if seed % 4 < 2:
        rule = rule._replace(min_effect=rng.uniform(0.05, 2), reach_below=rng.uniform(0.3, 3))
    else:
        rule = rule._replace(information=10 ** rng.uniform(-2, 2), least_spread=rng.uniform(0, 4))
    steps = np.array([1.0, 2, 5, 20, 100, 1e3, 1e5])
    expected = walk.edges_of(np.array([rule]), steps, rule.min_effect * np.sqrt(steps))
    found = sum_edges(rule, steps) / np.sqrt(steps)[:, None]
    assert found.clip(-25, 25) == pytest.approx(expected.clip(-25, 25), abs=1e-8, nan_ok=True)

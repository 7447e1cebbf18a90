"""What docs/validation.md says of the papers, from examples/reproduce_papers.py.

Each finding is also derived in a few lines of NumPy from the papers' own equations, with no code
of the package, so that a bug of ours cannot be blamed on a paper.
"""

import importlib
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from scipy.special import ndtr

import cbmframe as cbm

RUNS = 20_000
GAMMA = 0.05 / 12
# Table 6.1 at n = 1, by [accepted][rival] in the order lower, equal, higher.
PAIRWISE = np.array([[0, 7.4998712, 0.0411605], [0.1576995, 0, 0.1577064], [0.041228, 7.788906, 0]])
JOINT = np.array([5.625, 0.965194702148438, 2.34375])
HYPOTHESES = ["lower", "equal", "higher"]
SIZES = ["AN1", "AN2", "AN3"]
N = np.array([6, 8, 10, 12])


@pytest.fixture(scope="module")
def script():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[2] / "examples")
        yield importlib.import_module("reproduce_papers")


@pytest.fixture(scope="module")
def table(script):
    def indexed(name):
        found = script.TABLES[name](script.Effort(100))
        return found.rows.set_index(list(found.rows.columns[: found.keys])).sort_index()

    return indexed


def densities(t, n, omega0=1):
    """Eq. 5.2 of the pairs paper, and eq. 21 of the ANOVA paper, but for a common factor."""
    u = t * np.sqrt(n / (n + omega0))
    null = np.sqrt(n + omega0) * np.exp(-u * u / 2) / (2 * np.sqrt(omega0))
    return np.array([ndtr(-u), null, ndtr(u)])


def pairwise(multipliers):
    def regions(t, n):
        f = densities(t, n)
        return (f[:, None] > multipliers[..., None] * f).all(axis=1)

    return regions


def joint(t, n):
    f = densities(t, n, omega0=4)
    return f > JOINT[:, None] * (f.sum(axis=0) - f)


def procedure(regions, effect, shrunken=False):
    """Sample N(effect, 1) until one region alone holds. Gives the decisions' shares, and AN."""
    rng = np.random.default_rng(0)
    effect, total, counts, used = np.broadcast_to(effect, RUNS), np.zeros(RUNS), np.zeros(3), 0
    for n in range(1, 5000):
        draw = rng.standard_normal(len(total))
        total = n * effect + draw if shrunken else total + effect + draw
        inside, used = regions(total / np.sqrt(n), n), used + len(total)
        stop = inside.sum(axis=0) == 1
        counts += inside[:, stop].sum(axis=1)
        effect, total = effect[~stop], total[~stop]
        if not len(total):
            break
    return counts / RUNS, used / RUNS


def half_normal(size=RUNS):
    return np.abs(np.random.default_rng(1).standard_normal(size))


def assert_shares(simulated, exact, runs=RUNS):
    simulated, exact = np.asarray(simulated, float), np.asarray(exact, float)
    np.testing.assert_array_less(abs(simulated - exact), 4 * np.sqrt(exact * (1 - exact) / runs))


def exact_pairwise():
    """The multipliers that give each region the chance 3γ under its rival, at n = 1."""
    higher = stats.skewnorm(1, scale=np.sqrt(2))
    claim, miss = densities(stats.norm.isf(3 * GAMMA), 1), densities(higher.ppf(3 * GAMMA), 1)
    against_equal, for_equal, sign = claim[2] / claim[1], miss[1] / miss[2], miss[0] / miss[2]
    return np.array([[0, against_equal, sign], [for_equal, 0, for_equal], [sign, against_equal, 0]])


def test_table_6_1_reproduces_against_equal_without_the_prior_factor(table):
    rows = table("pairs-6.1")
    claims = rows[rows.index.get_level_values("region").str.endswith("/equal")]
    assert len(claims) == 16
    assert (abs(claims.published - claims["no prior"]) < 2 * claims.noise).all()
    assert (claims.published > 1.5 * claims.ours).all()
    figures = {("mdFDR", 1): 7.81, ("risk", 1): 5.66, ("mdFDR", 5): 14.72, ("risk", 5): 8.76}
    for (criterion, n), figure in figures.items():
        f = densities(stats.norm.isf(GAMMA * (2 if criterion == "risk" else 1)), n)
        ours = rows.loc[(criterion, n, 1, "higher/equal"), "no prior"]
        assert ours == pytest.approx(f[2] / f[1])
        assert ours == pytest.approx(figure, abs=0.005)


def test_the_other_multipliers_of_table_6_1_suit_a_distant_alternative(table):
    rows = table("pairs-6.1").loc["mdFDR", 1, 1].loc[["equal/higher", "lower/higher"]]
    assert rows.threshold.tolist() == pytest.approx([2.483] * 2, abs=0.001)
    t = half_normal() + np.random.default_rng(2).standard_normal(RUNS)
    f = densities(t, 1)
    inside = (f[:2] > PAIRWISE[:2, 2:] * f[2]).mean(axis=1)
    assert_shares(inside, rows["P(E|rival)"])
    assert inside.min() > 0.9  # where the restriction is 0.004


def test_table_a1_reproduces_under_equal_and_not_under_the_alternatives(table):
    rows, claims = table("pairs-a1"), ["lower|equal", "higher|equal"]
    printed, ours = (rows.xs(name, level="source") for name in ("published", "its multipliers"))
    assert_shares(printed[claims], ours[claims], 10_000)
    z = np.random.default_rng(2).standard_normal(200_000)
    for n, figures in {1: (0.0045, 0.0042), 5: (0.0103, 0.0098)}.items():
        row = ours.loc["mdFDR", n, "1"]
        assert row[claims].tolist() == pytest.approx(figures, abs=0.00005)
        null, real = (pairwise(PAIRWISE)(z + k * half_normal(len(z)), n) for k in (0, n**0.5))
        null, real = ((each & (each.sum(axis=0) == 1)).mean(axis=1) for each in (null, real))
        assert_shares([null[0], null[2], real[1]], row[[*claims, "equal|higher"]], len(z))
    assert ours["equal|higher"].min() > 0.2


def test_procedure_b_accepts_equal_under_the_alternative(script):
    for truth, effect in {"equal": 0.0, "higher": half_normal()}.items():
        ours = script.pairs_sequential.with_published(truth, "mdFDR", 1)
        shares, size = procedure(pairwise(PAIRWISE), effect)
        assert_shares(shares, [ours[name] for name in HYPOTHESES])
        assert size == pytest.approx(ours["AN"], abs=0.01)
    assert ours["equal"] == pytest.approx(0.926, abs=0.0005)


def test_the_divergence_is_the_ordinary_one(table):
    def term(t, n):
        law = stats.skewnorm(np.sqrt(n), scale=np.sqrt(1 + n))
        return stats.norm.pdf(t) * (stats.norm.logpdf(t) - law.logpdf(t))

    rows = table("divergence")
    for n, figure in {1: 0.2525, 5: 0.7362}.items():
        assert rows.ours[n] == pytest.approx(integrate.quad(term, -9, 9, (n,))[0])
        assert rows.ours[n] == pytest.approx(figure, abs=0.00005)
    assert (abs(rows["eq. 6.2"] / rows.published - 1) > 0.3).all()


def test_shared_multipliers_pass_both_kinds_of_restriction(table):
    rows = table("shared-multipliers")
    shared, own = (rows.xs(f"solved at {n}", level="source") for n in ("n = 1", "this n"))
    regions, z = pairwise(exact_pairwise()), np.random.default_rng(2).standard_normal(200_000)
    claim = regions(z, 3)[2].mean()
    miss = regions(z + 10 * half_normal(len(z)), 100)[1].mean()
    assert_shares([claim, miss], [shared["higher|equal"][3], shared["equal|higher"][100]], len(z))
    assert (claim, miss) == pytest.approx((0.020, 0.091), abs=0.002)
    assert own.iloc[:, :4].max(axis=None) == pytest.approx(3 * GAMMA)


@pytest.mark.slow
def test_fixed_sample_multipliers_lose_their_bounds_over_many_looks(table):
    rows = table("reused-multipliers")
    reused, ours = rows.loc["fixed-sample, n = 1"], rows.loc["ours, same gamma"]
    for truth, effect in {"equal": 0.0, "higher": half_normal()}.items():
        shares, _ = procedure(pairwise(exact_pairwise()), effect)
        assert_shares(shares, reused.loc[truth, HYPOTHESES])
    assert 1 - reused.equal["equal"] == pytest.approx(0.202, abs=0.001)
    assert 0.5 * 3 * GAMMA < ours.higher["equal"] <= 3 * GAMMA
    assert 0.5 * 3 * GAMMA < ours.equal["higher"] <= 3 * GAMMA


def test_the_anova_multipliers(table):
    n, chance = 11, 0.05 / 6
    lower = stats.skewnorm(-np.sqrt(n / 4), scale=np.sqrt(1 + n / 4))
    claim = optimize.brentq(lambda t: stats.norm.sf(t) + lower.sf(t) - chance, 0, 9)
    equal = optimize.brentq(lambda t: 2 * (lower.cdf(t) - lower.cdf(-t)) - chance, 0, 9)
    f = densities(np.array([-claim, equal, claim]), n, omega0=4)
    ours = table("anova-multipliers").loc["solved", "11"][HYPOTHESES].to_numpy(float)
    np.testing.assert_allclose(ours, np.diag(f / (f.sum(axis=0) - f)), rtol=1e-6)
    assert ours == pytest.approx([7.786, 0.968, 7.786], abs=0.0005)


@pytest.mark.slow
def test_procedure_a_with_the_published_multipliers(table):
    rows = table("wald")
    row = rows.loc["its multipliers, rows"]
    null, (real, size) = procedure(joint, 0.0)[0], procedure(joint, 0.7 / np.sqrt(8))
    assert_shares([1 - null[1], 1 - real[2]], row[["Type I", "miss"]])
    assert row[["Type I", "miss"]].tolist() == pytest.approx([0.219, 0.508], abs=0.0005)
    assert size == pytest.approx(row.AN, rel=0.02)
    information = stats.entropy([119, 1], [1, 119]) / (0.7**2 / 8 / 2)
    assert rows["AN, Wald's bound"].iloc[0] == pytest.approx(information)
    assert 150 < information < rows.AN["our monitor, min_effect=0.7"] < 1.1 * information


@pytest.mark.slow
def test_the_monitor_stops_where_the_papers_rule_does():
    runs, looks = 300, 60
    y = np.random.default_rng(0).normal([0, 0.7], 2, (runs, looks, 2))
    n = np.arange(1, looks + 1)
    t = (y[..., 1] - y[..., 0]).cumsum(axis=1) / np.sqrt(8 * n)
    inside = np.stack([joint(t[:, look - 1], look) for look in n], axis=-1)
    stops = inside.any(axis=0)
    used = np.where(stops.any(axis=1), stops.argmax(axis=1) + 1, looks)
    last = inside[:, np.arange(runs), used - 1]
    options = {"multipliers": dict(zip(HYPOTHESES, JOINT, strict=True)), "as_published": True}
    test = cbm.DirectionalTest("y ~ g | run", sigma=2, omega0=4, **options)
    run, _, group = np.indices(y.shape).reshape(3, -1)
    found = test.sequential().update({"y": y.ravel(), "g": group, "run": run}).to_pandas()
    assert found.n_used.tolist() == used.tolist()
    assert found.decision.tolist() == np.select(list(last), HYPOTHESES, "undecided").tolist()


@pytest.mark.slow
def test_shrunken_noise_gives_the_anova_papers_tables(table):
    for name in ("anova-1", "anova-2"):
        rows = table(name)
        printed, shrunken, honest = (
            rows.xs(source, level="source")
            for source in ("published", "shrunken noise", "its multipliers, means")
        )
        assert abs(printed[SIZES] / shrunken[SIZES] - 1).max(axis=None) < 0.04
        assert abs(printed[SIZES] / honest[SIZES] - 1).max(axis=None) > 0.2
        assert printed.TTIER.mean() == pytest.approx(shrunken.TTIER.mean(), abs=0.003)
    effects = np.diff([-1.3, -0.7, 0, 0]) / np.sqrt(4 / N[1:] + 4 / N[:-1])
    for flag, ours in {True: shrunken, False: honest}.items():
        sizes = [procedure(joint, effect, shrunken=flag)[1] for effect in effects]
        assert sizes == pytest.approx(
            ours.loc["2 2 2 2", "-1.3 -0.7 0 0"][SIZES].tolist(), rel=0.02
        )


@pytest.mark.parametrize(("omega0", "first"), [(4, 11), (13, 36)])
def test_the_published_multiplier_cannot_accept_equal_as_early_as_table_5(omega0, first):
    # The odds for equal peak at a difference of zero, where the variance cancels.
    f = densities(np.zeros(2), np.array([first - 1, first]), omega0)
    assert (f[1] > JOINT[1] * (f[0] + f[2])).tolist() == [False, True]
    options = {"multipliers": dict(zip(HYPOTHESES, JOINT, strict=True)), "as_published": True}
    test = cbm.DirectionalTest("y ~ 1", variance="stein", split=3, omega0=omega0, **options)
    result = test.sequential().update({"y": [1.0, 2.0, 4.0] + [0.0] * 50}).to_pandas()
    assert (result.decision[0], result.n_used[0]) == ("equal", 3 + first)


def hayter_power(sigma, mu, runs=1500, draws=199):
    rng = np.random.default_rng(0)

    def sample(mean, square, *shape):
        drawn = rng.normal(mean, np.sqrt(square), (*shape, 4))
        return drawn, square * rng.chisquare(N - 1, (*shape, 4)) / (N - 1)

    def largest(mean, square):
        i, j = np.triu_indices(4, 1)
        return ((mean[..., j] - mean[..., i]) / np.sqrt(square[..., j] + square[..., i])).max(-1)

    mean, square = sample(mu, np.square(sigma) / N, runs)
    hits = (largest(*sample(0, square, draws, runs)) >= largest(mean, square)).sum(axis=0)
    return ((1 + hits) / (1 + draws) <= 0.05).mean()


@pytest.mark.slow
def test_power_against_a_steady_rise(script):
    found = script.power.rises_found("6 8 10 12", "2 2 2 2", "0 1 2 3", script.Effort(1500))
    assert_shares([found[name] for name in ("successive", "trend")], [0.32, 0.89], 1500)
    assert_shares([found["Hayter"], hayter_power([2] * 4, [0, 1, 2, 3])], [0.77] * 2, 1500)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", ["2 2 2 2", "1 2 2 3", "3 2 2 1"])
def test_monotone_contrasts_match_hayters_power_at_the_same_level(script, sigma):
    power, n = script.power, "6 8 10 12"
    size = power.rises_stepping_down(n, sigma, "0 0 0 0", script.Effort(3000))
    assert 0.03 < size < 0.053 + 2 * np.sqrt(0.05 / 3000)
    for mu in ("0 0 0 2", "0 0 0.7 1.3", "0 1 2 3", "-2 0 0 0"):
        setting = n, sigma, mu, script.Effort(500)
        assert power.rises_stepping_down(*setting) > power.rises_found(*setting)["Hayter"] - 0.01


@pytest.mark.slow
def test_hayters_published_power_does_not_reproduce_with_rising_sds(script):
    found = script.power.rises_found("6 8 10 12", "1 2 2 3", "0 0 0 2", script.Effort(1500))
    assert_shares([found["Hayter"], hayter_power([1, 2, 2, 3], [0, 0, 0, 2])], [0.45] * 2, 1500)
    # The figures printed for rising SDs are those of falling ones.
    means = [[0, 0, 0, 2], [0, 1, 2, 3], [-2, 0, 0, 0]]
    assert_shares([hayter_power([3, 2, 2, 1], mu) for mu in means], [0.802, 0.7356, 0.2836], 1500)


def test_the_copied_figures_add_up(script):
    read = script.anova.published
    a1 = read("pairs_a1")
    totals = a1.filter(like="|").sum(axis=1) / np.where(a1.criterion == "risk", 3, 1)
    np.testing.assert_allclose(totals, a1.total, atol=1e-6)
    np.testing.assert_allclose(read("pairs_6_2_and_6_3")[HYPOTHESES].sum(axis=1), 1)
    np.testing.assert_allclose(read("pairs_6_4")[HYPOTHESES].dropna().sum(axis=1), 1, atol=1e-5)
    assert read("anova_tables").groupby("table").size().tolist() == [14, 24] * 3


@pytest.mark.slow
def test_one_table_by_name_is_seeded(script, capsys):
    def printed(*arguments):
        script.main(arguments)
        return capsys.readouterr().out

    assert printed("divergence", "anova-1").endswith(printed("anova-1").split("\n\n", 1)[1])
    assert printed("anova-1") != printed("anova-1", "--seed", "1")
    with pytest.raises(SystemExit):
        printed("anova-7")
    assert "no table 'anova-7'" in capsys.readouterr().err

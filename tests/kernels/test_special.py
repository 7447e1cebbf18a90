import math

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, special, stats

from cbmframe.kernels import half_normal, student
from cbmframe.kernels.special import log_normal_sf, log_t_pdf, log_t_sf, log_t_within
from cbmframe.kernels.student import apply

DFS = [0.3, 1.0, 2.0, 3.7, 15.9, 16.0, 40.0, 1e3, 1e7, math.inf]


@pytest.mark.parametrize("df", DFS)
def test_student_functions_equal_scipys(df):
    t = np.array([-30, -2.5, -1e-3, 0, 0.3, 1, 2, 3, 4.5, 5.2, 8, 20, 30.0])
    law = stats.t(df) if df < math.inf else stats.norm()
    np.testing.assert_allclose(np.exp([log_t_sf(x, df) for x in t.tolist()]), law.sf(t), rtol=1e-10)
    np.testing.assert_allclose([log_t_pdf(x, df) for x in t.tolist()], law.logpdf(t), rtol=1e-8)


@pytest.mark.parametrize(("t", "df"), [(1e20, 40.0), (1e150, 3.0), (200.0, 500.0), (60.0, 5000.0)])
def test_tails_keep_their_digits_where_they_underflow(t, df):
    with mp.workdps(40):
        x = mp.mpf(df) / (df + mp.mpf(t) ** 2)
        expected = float(mp.log(mp.betainc(df / 2, 0.5, 0, x, regularized=True) / 2))
    assert expected < -700
    assert log_t_sf(t, df) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("z", [-40.0, -1.0, 0.0, 5.0, 35.3, 35.4, 1e3, 1e100])
def test_normal_tail(z):
    assert log_normal_sf(z) == pytest.approx(special.log_ndtr(-z), rel=1e-13)


@pytest.mark.parametrize("df", [0.5, 1.0, 9.0, 300.0])
@pytest.mark.parametrize("t", [1e-140, 1e-9, 2e-3, 4e-3, 0.5, 9.0])
def test_central_mass_does_not_cancel(t, df):
    expected = special.betainc(0.5, df / 2, t * t / (df + t * t))
    assert math.exp(log_t_within(t, df)) == pytest.approx(expected, rel=1e-11, abs=0)


def far_tail_by_angle(t, tau, df):
    """The angular integral for P(T > t | H-), relative to its integrand's largest value."""

    def log_decay(square):
        return -square / 2 if df == math.inf else -df / 2 * math.log1p(square / df)

    def integrand(b):
        return math.exp(log_decay(t * t / (1 + tau * tau) / math.sin(b) ** 2) - log_decay(t * t))

    end = math.atan2(1, tau)
    steps = np.geomspace(1e-7, 0.5, 15)
    points = np.concatenate([end * steps, end * (1 - steps)])
    mass = integrate.quad(integrand, 0, end, points=points, epsabs=0, epsrel=1e-11, limit=500)[0]
    return math.log(mass / math.pi) + log_decay(t * t)


@pytest.mark.parametrize("df", DFS)
def test_far_tail_equals_direct_integration(df):
    for tau in (1e-3, 0.5, 3.0, 1e4):
        for t in (0.0, 1e-3, 0.4, 0.87, 1.3, 2.49, 2.5, 8.0, 50.0):
            expected = far_tail_by_angle(t, tau, df)
            assert half_normal.log_far_tail(t, tau, df) == pytest.approx(expected, abs=1e-9)


def test_known_variance_laws_are_skew_normal():
    t, tau = np.linspace(0, 4, 9), 2.5
    lower, higher = (stats.skewnorm(a, scale=math.hypot(1, tau)) for a in (-tau, tau))
    columns = t, np.full(9, tau), np.full(9, np.inf)
    _, far, short, within = np.exp(apply(half_normal.tails, 4, *columns))
    np.testing.assert_allclose(far, lower.sf(t), rtol=1e-7)
    np.testing.assert_allclose(short, higher.cdf(t), rtol=1e-9)
    np.testing.assert_allclose(within, higher.cdf(t) - higher.cdf(-t), rtol=1e-9)
    ratios = np.exp(apply(half_normal.density_ratios, 2, *columns)) * stats.norm.pdf(t)
    np.testing.assert_allclose(ratios, [lower.pdf(t), higher.pdf(t)], rtol=1e-11)


def extreme_columns(size=600):
    rng = np.random.default_rng(1)
    t = rng.choice([0, 1e-300, 1e-8, 1, 3, 40, 1e9, 1e100], size) * rng.uniform(0.2, 1, size)
    scale = rng.choice([1e-100, 1e-3, 1, 30, 1e8, 1e100], size)
    return t, scale, rng.choice([0.1, *DFS, 1e18], size)


@pytest.mark.parametrize(
    ("kernel", "outputs"),
    [(half_normal.tails, 4), (half_normal.density_ratios, 2), (student.shifted_tails, 3)],
)
def test_machine_code_and_source_agree_at_extremes(kernel, outputs):
    columns = extreme_columns()
    compiled = apply(kernel, outputs, *columns)
    parts = [apply(kernel, outputs, *(c[i : i + 100] for c in columns)) for i in range(0, 600, 100)]
    assert not np.isnan(compiled).any()
    np.testing.assert_allclose(compiled, np.concatenate(parts, axis=1), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("size", [200, 400])
def test_quantiles_invert_the_tails(size):
    rng = np.random.default_rng(size)
    log_p = np.log(rng.choice([1e-30, 1e-7, 0.0125, 0.3, 0.5, 0.9], size))
    tau, df = rng.choice([0, 0.01, 1, 5, 1e3, 1e6], size), rng.choice(DFS[1:], size)
    (t,) = apply(half_normal.far_quantiles, 1, log_p, tau, df)
    _, far, short, _ = apply(half_normal.tails, 4, np.abs(t), tau, df)
    np.testing.assert_allclose(np.where(t >= 0, far, short), log_p, rtol=1e-8)

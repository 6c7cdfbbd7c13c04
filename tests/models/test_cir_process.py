import dataclasses
import itertools
import math

import mpmath as mp
import numpy as np
import pytest
from scipy import integrate, stats

from dendropy_cir.common.errors import InputError
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.cir.special import log_bessel_drop, log_bessel_scaled
from tests.support.closed_forms import branch_map, log_kernel

ALPHAS = [0.02, 0.5, 1, 12, 33, 1000]
TIMES = [1e-9, 0.01, 1, 100]


@pytest.mark.parametrize("alpha", [0.02, 0.5, 1, 2.5, 20, 30.9, 31.1, 1000])
def test_bessel_terms_match_mpmath_on_both_sides_of_the_switch(alpha):
    def log_h(z):
        return mp.log(mp.hyp0f1(alpha, mp.mpf(z) ** 2 / 4))

    with mp.workdps(60):
        for z in [1e-8, 0.3, 2, 15, 23, 29.9, 30.1, 80, 2000]:
            scaled = log_bessel_scaled(alpha, np.array(z))
            assert scaled == pytest.approx(float(log_h(z) - z), rel=1e-13, abs=2e-12)
            for shrink in [1e-14, 0.01, 0.7, 50]:
                drop = log_bessel_drop(alpha, np.array(z), np.array(shrink))
                expected = float(log_h(z) - log_h(z * mp.exp(-mp.mpf(shrink))))
                assert drop == pytest.approx(expected, rel=1e-13, abs=0)


@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.parametrize("b", [0, 1e-12, 0.1, 3, 1000])
def test_generating_functions_from_the_start_match_mpmath(alpha, b):
    process = CIRProcess(alpha, b)
    with mp.workdps(90):
        for t, eta in itertools.product(TIMES, [-1e-3, -1.3, -200]):
            factor, gradient = branch_map(alpha, b, eta, t)
            starts = [0, 1e-300, 0.8, 400]
            expected = [float(mp.log(factor) - gradient * start) for start in starts]
            np.testing.assert_allclose(process.log_mgf(eta, t, starts), expected, rtol=1e-13)
            averaged = float(mp.log(factor) - alpha * mp.log1p(gradient / alpha))
            np.testing.assert_allclose(process.log_mgf(eta, t), averaged, rtol=1e-13)


@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.parametrize("b", [1e-12, 0.1, 1000])
def test_bridge_matches_the_papers_bessel_formula(alpha, b):
    process = CIRProcess(alpha, b)
    ends = [(1e-300, 1e-300), (1e-300, 2), (0.8, 0.8), (0.01, 3)]
    with mp.workdps(90):
        for t, (start, end) in itertools.product(TIMES, ends):
            density = log_kernel(alpha, b, 0, t, start, end)
            for eta in [-1e-3, -20]:
                expected = float(log_kernel(alpha, b, eta, t, start, end) - density)
                np.testing.assert_allclose(
                    process.log_mgf(eta, t, start, end), expected, rtol=1e-12
                )
            if b * t > 1e-12:
                found = process.transition_density(t, start, end)
                np.testing.assert_allclose(found, float(mp.exp(density)), rtol=1e-9, atol=1e-300)


def test_the_whole_range_is_finite_and_broadcasts():
    t = np.array([0, 1e-300, 1e-9, 1, 100])[:, None, None]
    rates = np.array([0, 1e-300, 1, 1e4])
    for alpha, b in itertools.product([0.02, 1, 1000, 1e7], [0, 1e-300, 1e-12, 1, 1000]):
        process = CIRProcess(alpha, b)
        logs = process.log_mgf(-2, t, rates[:, None], rates)
        assert logs.shape == (5, 4, 4)
        assert np.isfinite(logs).all() and (logs <= 0).all() and not logs[0].any()
        np.testing.assert_allclose(logs[:, 0], logs[:, 1], atol=1e-90)
        assert (process.mgf(0, t, rates[:, None], rates) == 1).all()
        draws = process.sample_transition(t, rates, rng=1)
        assert np.isfinite(draws).all() and (draws >= 0).all() and (draws[0] == rates).all()


def test_b_of_zero_is_the_limit_and_the_continuous_gamma():
    frozen, slow = CIRProcess(0.4, 0), CIRProcess(0.4, 1e-12)
    assert frozen.mgf(-1.5, 2) == pytest.approx((1 + 3 / 0.4) ** -0.4, rel=1e-14)
    assert frozen.mgf(-1.5, 2, 0.7, 0.7) == pytest.approx(math.exp(-2.1), rel=1e-14)
    assert frozen.mgf(-1.5, 2, 0.7, 3) == pytest.approx(slow.mgf(-1.5, 2, 0.7, 3), rel=1e-9)
    assert frozen.index_of_dispersion(2) == pytest.approx(slow.index_of_dispersion(2), rel=1e-9)
    assert frozen.index_of_dispersion() == frozen.half_life == math.inf
    assert np.ptp(frozen.sample_paths([0, 1, 50], 5, rng=1), axis=1).max() == 0


def test_generating_functions_match_simulated_paths():
    process, times = CIRProcess.from_sigma2(1.3, 1.9), np.linspace(0, 0.7, 71)
    for start in (None, 0.8):
        paths = process.sample_paths(times, 20_000, start=start, rng=1)
        values = np.exp(-1.2 * integrate.trapezoid(paths, times))
        assert abs(values.mean() - process.mgf(-1.2, 0.7, start)) < 4 * stats.sem(values)
        # The bridge is the conditional mean, so it leaves no residual at any end rate.
        residuals = values - process.mgf(-1.2, 0.7, paths[:, 0], paths[:, -1])
        for part in np.array_split(residuals[np.argsort(paths[:, -1])], 5):
            assert abs(part.mean()) < 4 * stats.sem(part)


def test_the_process_solves_its_stochastic_differential_equation():
    process, rng = CIRProcess(3, 1.5), np.random.default_rng(1)
    rates, areas, step = np.full(20_000, 2.0), 0, 0.004
    for _ in range(150):
        noise = np.sqrt(process.sigma2 * rates * step) * rng.standard_normal(len(rates))
        areas += rates * step
        rates = np.abs(rates + process.b * (1 - rates) * step + noise)
    values = np.exp(-areas)
    assert abs(values.mean() - process.mgf(-1, 0.6, 2)) < 4 * stats.sem(values)
    assert stats.ks_2samp(rates, process.sample_transition(0.6, rates * 0 + 2, rng=2)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("alpha", "b", "t", "start"),
    [(0.02, 1, 0.3, 0.5), (0.3, 0.1, 0.01, 2), (0.3, 2, 1, 0), (5, 1000, 1, 9), (1000, 1, 0.2, 1)],
)
def test_transitions_are_noncentral_chi_squared(alpha, b, t, start):
    process, c = CIRProcess(alpha, b), alpha / -math.expm1(-b * t)
    distribution = stats.ncx2(2 * alpha, 2 * c * start * math.exp(-b * t), scale=1 / (2 * c))
    draws = process.sample_transition(t, np.full(20_000, start), rng=1)
    assert stats.kstest(draws, distribution.cdf).pvalue > 1e-3
    ends = distribution.ppf([0.05, 0.5, 0.99])
    np.testing.assert_allclose(
        process.transition_density(t, start, ends), distribution.pdf(ends), rtol=1e-9
    )
    assert process.conditional_mean(t, start) == pytest.approx(distribution.mean(), rel=1e-12)
    assert process.conditional_variance(t, start) == pytest.approx(distribution.var(), rel=1e-12)


def test_draws_keep_their_spread_when_the_rate_barely_moves():
    process = CIRProcess(1000, 1e-12)
    draws = process.sample_transition(1e-6, np.full(20_000, 2.0), rng=1)
    scores = (draws - 2) / np.sqrt(process.conditional_variance(1e-6, 2))
    assert stats.kstest(scores, "norm").pvalue > 1e-3


@pytest.mark.parametrize("alpha", [0.02, 1, 1000])
def test_the_stationary_distribution_is_gamma_and_stays_so(alpha):
    process, distribution = CIRProcess(alpha, 2), stats.gamma(alpha, scale=1 / alpha)
    rates = [0, 1e-300, 0.9, 1.1, 30]
    np.testing.assert_allclose(
        process.stationary_density(rates), distribution.pdf(rates), rtol=1e-10
    )
    np.testing.assert_allclose(
        process.transition_density(100, 3, rates), distribution.pdf(rates), rtol=1e-9
    )
    paths = process.sample_paths([0, 0.3], 20_000, rng=1)
    assert stats.kstest(paths[:, 1], distribution.cdf).pvalue > 1e-3
    products = (paths - 1).prod(axis=1)
    assert abs(products.mean() - process.autocovariance(0.3)) < 4 * stats.sem(products)


@pytest.mark.parametrize(("b", "t"), [(0, 2), (1e-12, 3), (0.5, 1.9), (0.5, 2.1), (30, 1)])
def test_index_of_dispersion_is_the_integral_of_the_autocovariance(b, t):
    process = CIRProcess(0.4, b)
    area, _ = integrate.quad(lambda s: (1 - s / t) * process.autocovariance(s), 0, t)
    assert process.index_of_dispersion(t) == pytest.approx(1 + 2 * area, rel=1e-12)


def test_the_three_parameterisations_agree():
    process = CIRProcess.from_dispersion(0.4, 6)
    assert process.index_of_dispersion() == pytest.approx(6)
    assert 1 + process.sigma2 / process.b**2 == pytest.approx(6)
    assert CIRProcess.from_sigma2(process.b, process.sigma2).alpha == pytest.approx(0.4)
    with pytest.raises(dataclasses.FrozenInstanceError):
        process.b = 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: CIRProcess(0, 1), "alpha"),
        (lambda p: CIRProcess(1, math.nan), "b must"),
        (lambda p: CIRProcess("1", 1), "alpha"),
        (lambda p: p.from_sigma2(0, 1), "b must"),
        (lambda p: p.from_dispersion(1, 1), "above 1"),
        (lambda p: p.mgf(0.1, 1), "at most 0"),
        (lambda p: p.mgf(-1, [1, -2]), "t must .* -2"),
        (lambda p: p.mgf(-1, math.inf), "finite"),
        (lambda p: p.mgf(-1j, 1), "eta must be a number"),
        (lambda p: p.mgf(-1, 1, end=1), "needs start"),
        (lambda p: p.mgf(-1, [1, 2], [1, 2, 3]), "broadcast"),
        (lambda p: p.conditional_mean(1, None), "start must be a number"),
        (lambda p: p.autocovariance([[1], [1, 2]]), "t must be a number"),
        (lambda p: p.transition_density(0, 1, 1), "no density"),
        (lambda p: p.sample_stationary(2.5), "size"),
        (lambda p: p.sample_stationary(2, rng=-1), "rng"),
        (lambda p: p.sample_paths([1, 0]), "ascending"),
        (lambda p: p.sample_paths([1], 2, start=[1, 2, 3]), "each of the 2"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(CIRProcess(1, 1))

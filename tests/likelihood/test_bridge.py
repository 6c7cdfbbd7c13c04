"""One branch's distributions, against the process's own formulas and finely stepped paths."""

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

import dendropy_cir as dc
from dendropy_cir.likelihood.rate_paths.bridge import describe_bridges, integral_log_density
from tests.support.inversion import Bridges, inverted, log_transform


def described(alpha, bt, starts, ends):
    found = np.empty((len(starts), 4))
    x = np.full(len(starts), bt / 2)
    describe_bridges(float(alpha), x, np.sqrt(starts), np.sqrt(ends), found)
    return found.T


def slow_cumulants(alpha, bt, start, end):
    def log_mgf(eta):
        y = mpmath.sqrt((mpmath.mpf(bt) / 2) ** 2 - eta * bt / alpha)
        z = 2 * alpha * mpmath.sqrt(start * end) / bt * y / mpmath.sinh(y)
        ends = (start + end) * mpmath.mpf(alpha) / bt * y / mpmath.tanh(y)
        bessel = mpmath.log(mpmath.hyp0f1(alpha, z * z / 4))
        return alpha * mpmath.log(y / mpmath.sinh(y)) - ends + bessel

    with mpmath.workdps(60):
        return [float(mpmath.diff(log_mgf, 0, order)) for order in (1, 2, 3)]


@pytest.mark.parametrize("alpha", [0.3, 1, 4, 29, 200])
@pytest.mark.parametrize("bt", [1e-4, 0.23, 1.59, 1.61, 40])
def test_the_transition_and_the_cumulants(alpha, bt):
    starts, ends = np.array([[1e-5, 0.7, 3.0], [2e-5, 0.8, 2.5]])
    log_density, *cumulants = described(alpha, bt, starts, ends)
    expected = dc.CIRProcess(alpha, bt).transition_density(1, starts, ends)
    assert np.exp(log_density) == pytest.approx(expected, rel=1e-7, abs=1e-300)
    slow = np.transpose(
        [slow_cumulants(alpha, bt, *pair) for pair in zip(starts, ends, strict=True)]
    )
    for own, exact, tolerance in zip(cumulants, slow, (1e-5, 1e-3, 5e-3), strict=True):
        assert own == pytest.approx(exact, rel=tolerance)


@pytest.mark.parametrize(("variance", "ratio"), [(0.01, 1.8), (0.4, 2.1), (0.8, 2.99), (0.2, 2.9)])
def test_the_three_cumulant_distribution_is_a_density_with_those_cumulants(variance, ratio):
    def moment(order):
        def term(x):
            return (x - 1) ** order * np.exp(
                integral_log_density.py_func(x, 1.0, variance, ratio * variance**2)
            )

        return integrate.quad(term, 0, 80, points=[0.5, 1, 2, 5])[0]

    expected = [1, 0, variance, ratio * variance**2]
    assert [moment(order) for order in range(4)] == pytest.approx(expected, rel=0.015, abs=0.004)
    assert moment(0) == pytest.approx(1, abs=2e-4)


def test_the_transform_is_the_generating_function():
    bridges = Bridges(*np.array([[0.3], [0.7**0.5], [1.6**0.5], [0.4]]))
    found = log_transform(2.0, bridges, np.array([[0.5 + 0j, 30]]))[0]
    assert found == pytest.approx(dc.CIRProcess(2, 1.5).log_mgf([-0.5, -30], 0.4, 0.7, 1.6))


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "bt"), [(0.5, 1), (1, 5), (4, 1)])
def test_inversion_gives_the_distribution_of_finely_stepped_paths(alpha, bt):
    paths = dc.CIRProcess(alpha, bt).sample_paths(np.linspace(0, 1, 201), 20_000, rng=1)
    ones = np.ones(len(paths))
    bridges = Bridges(ones * bt / 2, *np.sqrt(paths[:, [0, -1]].T), ones)
    means = np.trapezoid(paths, dx=1 / 200)
    places = inverted(lambda pulls: np.exp(log_transform(alpha, bridges, pulls)) / pulls, means)
    assert stats.kstest(places, "uniform").statistic < 0.012

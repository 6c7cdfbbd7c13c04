"""The compiled vector arithmetic against NumPy's."""

import numba
import numpy as np

from dendropy_cir.likelihood.engine.simd import LANES, at, multiply, set_expm1, take_exps, take_logs


def test_expm1_keeps_its_digits_from_tiny_exponents_to_saturation():
    exponents = np.append(-np.geomspace(1e-300, 1e6, 20_001), [0, -np.inf, np.nan])
    exponents = np.append(exponents, np.linspace(-3, 0, 1001))
    found = np.empty(len(exponents))
    numba.njit(lambda out, x: set_expm1(at(out, 0), 0.7, at(x, 0), len(x)))(found, exponents)
    np.testing.assert_allclose(found, np.expm1(0.7 * exponents), rtol=7e-16)


def test_every_width_of_a_product_is_tiled_whole():
    @numba.njit
    def product(out, first, second, base):
        (n_rows, width), depth = out.shape, len(second)
        target, right = (at(out, 0), width, LANES), (at(second, 0), width, LANES)
        shape = (n_rows, width // LANES, depth)
        multiply(target, (at(first, 0), depth, 1), right, at(base, 0), shape)

    rng = np.random.default_rng(1)
    for depth in (4, 7):
        for width in range(LANES, 26 * LANES, LANES):
            first, second = rng.normal(size=(8, depth)), rng.normal(size=(depth, width))
            base, found = rng.normal(size=(2, 8, width))
            product(found, first, second, base)
            np.testing.assert_allclose(found, first @ second + base, atol=1e-13)


def test_logs_and_exponentials_are_numpys():
    values = np.append(np.geomspace(1e-300, 1e300, 20_001), 1 + np.geomspace(1e-15, 1, 1001))
    found = values.copy()
    numba.njit(lambda x: take_logs(at(x, 0), len(x)))(found)
    np.testing.assert_allclose(found, np.log(values), rtol=2e-15)
    exponents = -np.geomspace(1e-12, 700, 20_001)
    found = exponents.copy()
    numba.njit(lambda x: take_exps(at(x, 0), len(x)))(found)
    np.testing.assert_allclose(found, np.exp(exponents), rtol=1e-13)

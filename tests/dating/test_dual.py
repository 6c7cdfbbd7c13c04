"""Dual numbers, against differences of the same formula in floats."""

import math

import numba
import numpy as np
import pytest

from dendropy_cir.dating.density.dual import partial_of, value_of, variable


@numba.njit
def formula(a, b):
    total = 1.0
    for _ in range(2):
        total *= math.sinh(a) / math.tanh(b) - 2 / a
    total += math.lgamma(a * b) + math.erfc(-b) * math.sqrt(a) + math.log(a) ** 3
    total -= math.exp(a - b) * math.expm1(b) + math.log1p(max(a, b) + min(a, 1.0))
    return total if a > b else -total


@numba.njit
def differentiated(a, b):
    found = formula(variable(a, 0), variable(b, 7))
    return value_of(found), partial_of(found, 0), partial_of(found, 7), partial_of(found, 3)


@pytest.mark.slow
@pytest.mark.parametrize("point", [(0.3, 0.2), (0.7, 1.9), (4.0, 3.5)])
def test_every_rule(point):
    steps = 1e-6 * np.eye(2)
    slow = [(formula(*(point + step)) - formula(*(point - step))) / 2e-6 for step in steps]
    assert differentiated(*point) == pytest.approx((formula(*point), *slow, 0), rel=1e-7)

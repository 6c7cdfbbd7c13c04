"""Special functions that keep their digits where the textbook forms cancel or overflow.

The Bessel function appears only through ``H(z) = 0F1(; alpha; z²/4)``, which is ``I_{alpha-1}(z)``
divided by its leading power: it is 1 at z = 0, so rates of zero need no special case.
"""

import math
from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyval
from scipy.special import gammaln

from dendropy_cir.common.types import Floats

# Debye's expansion reaches rounding error with this many terms once hypot(order, z) is this large.
_DEBYE_RADIUS = 30.0
_DEBYE_TERMS = 13
# Enough for the power series up to z = _DEBYE_RADIUS.
_SERIES_TERMS = 50
# Smaller coefficients of Debye's expansion are below rounding error.
_NEGLIGIBLE = 1e-18

_EXP_REMAINDER = np.array([(-1) ** k / math.factorial(k + 2) for k in range(18)])
_LOG_REMAINDER = 1 / np.arange(2.0, 28.0)


def exp_remainder(x: Floats) -> Floats:
    """The remainder ``(exp(-x) - 1 + x) / x²`` of the exponential series, for x >= 0."""
    large = np.maximum(x, 1.0)
    direct = (1 + np.expm1(-large) / large) / large
    return np.where(x < 1, polyval(np.minimum(x, 1.0), _EXP_REMAINDER), direct)


def log_remainder(x: Floats) -> Floats:
    """The remainder ``(-log(1 - x) - x) / x²`` of the logarithm's series, for 0 <= x < 1."""
    large = np.maximum(x, 0.25)
    direct = (-np.log1p(-large) - large) / large**2
    return np.where(x < 0.25, polyval(x, _LOG_REMAINDER), direct)


def value_and_slope(coefficients: Floats, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """A polynomial's value ``p(x)`` and divided difference ``(p(y) - p(x)) / (y - x)``.

    The latter is accurate however close y is to x.
    """
    value = np.full(np.broadcast_shapes(x.shape, y.shape), coefficients[-1])
    slope = np.zeros_like(value)
    for coefficient in coefficients[-2::-1]:
        slope *= y
        slope += value
        value *= x
        value += coefficient
    return value, slope


def log_bessel_scaled(alpha: float, z: Floats) -> Floats:
    """The log of the exponentially scaled Bessel function, ``log H(z) - z``."""
    order = alpha - 1
    result = np.empty(z.shape)
    small = z < _switch_point(alpha)
    result[small] = np.log(polyval(z[small] ** 2 / 4, _series(alpha))) - z[small]

    large = z[~small]
    radius = np.hypot(order, large)
    unit, coefficients = _debye(alpha)
    result[~small] = (
        gammaln(alpha)
        + order**2 / (radius + large)
        - order * np.log((order + radius) / 2)
        - np.log(2 * np.pi * radius) / 2
        + np.log(polyval(unit / radius, coefficients))
    )
    return result


def log_bessel_drop(alpha: float, z: Floats, shrink: Floats) -> Floats:
    """How far the log Bessel function falls as z shrinks, to full relative precision.

    That is ``log H(z) - log H(z exp(-shrink))``, for shrink >= 0.
    """
    z, shrink = np.broadcast_arrays(z, shrink)
    switch = _switch_point(alpha)
    if switch == 0:
        return _debye_drop(alpha, z, shrink)

    # The way down from z is cut at the switch point, and each leg takes the form that suits it.
    upper_leg = np.minimum(shrink, np.log(np.maximum(z / switch, 1.0)))
    lower_leg = shrink - upper_leg
    above, below = upper_leg > 0, lower_leg > 0
    result = np.zeros(z.shape)
    if above.any():
        result[above] = _debye_drop(alpha, z[above], upper_leg[above])
    if below.any():
        result[below] += _series_drop(alpha, np.minimum(z[below], switch), lower_leg[below])
    return result


def _switch_point(alpha: float) -> float:
    """The z above which Debye's expansion replaces the power series."""
    return math.sqrt(max(_DEBYE_RADIUS**2 - (alpha - 1) ** 2, 0.0))


def _series_drop(alpha: float, z: Floats, shrink: Floats) -> Floats:
    """``log_bessel_drop`` by the power series, for a small z."""
    high = z**2 / 4
    value, slope = value_and_slope(_series(alpha), high * np.exp(-2 * shrink), high)
    return np.log1p(-high * np.expm1(-2 * shrink) * slope / value)


def _debye_drop(alpha: float, z: Floats, shrink: Floats) -> Floats:
    """``log_bessel_drop`` by Debye's asymptotic expansion, for a large z or α."""
    order = alpha - 1
    high, low = np.hypot(order, z), np.hypot(order, z * np.exp(-shrink))
    gap = -np.expm1(-2 * shrink) * z * (z / (high + low))
    unit, coefficients = _debye(alpha)
    value, slope = value_and_slope(coefficients, unit / low, unit / high)
    drop: Floats = (
        gap
        - order * np.log1p(gap / (order + low))
        - np.log1p(gap / low) / 2
        + np.log1p(-(gap / high) * (unit / low) * slope / value)
    )
    return drop


@lru_cache(maxsize=8)
def _series(alpha: float) -> Floats:
    """The coefficients of H in powers of ``z²/4``."""
    k = np.arange(_SERIES_TERMS - 1.0)
    return np.concatenate([[1.0], np.cumprod(1 / ((k + 1) * (k + alpha)))])


@lru_cache(maxsize=8)
def _debye(alpha: float) -> tuple[float, Floats]:
    """A unit, and Debye's correction factor in powers of ``unit / hypot(order, z)``."""
    order = alpha - 1
    unit = max(order, _DEBYE_RADIUS)
    coefficients = np.zeros(3 * _DEBYE_TERMS)
    for k, polynomial in enumerate(debye_polynomials()):
        powers = np.arange(k, len(polynomial))
        coefficients[powers] += polynomial[k:] * (order / unit) ** (powers - k) * unit**-k
    last_needed = np.flatnonzero(np.abs(coefficients) > _NEGLIGIBLE)[-1]
    return unit, coefficients[: last_needed + 2]


@cache
def debye_polynomials() -> list[Floats]:
    """The polynomials of Debye's uniform expansion of the Bessel function I."""
    p = Polynomial([0.0, 1.0])
    polynomials = [Polynomial([1.0])]
    for _ in range(_DEBYE_TERMS - 1):
        last = polynomials[-1]
        following = p**2 * (1 - p**2) * last.deriv() / 2 + ((1 - 5 * p**2) * last).integ() / 8
        polynomials.append(following)
    return [np.asarray(polynomial.coef, dtype=float) for polynomial in polynomials]

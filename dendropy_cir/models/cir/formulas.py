"""The closed forms of the CIR process, in logs, on arrays that are already checked.

Throughout, ``tau`` is the rate integrated over a time t, and ``eta <= 0``. No form divides by b or
subtracts near-equal numbers, so ``expm1`` of a log generating function is accurate on any branch.
The forms are therefore rearranged, and look unlike the equations of Lepage et al. that they cite.
"""

import math

import numpy as np
from scipy.special import exprel, gammaln, xlogy

from dendropy_cir.common.types import Floats
from dendropy_cir.models.cir.special import (
    exp_remainder,
    log_bessel_drop,
    log_bessel_scaled,
    log_remainder,
    value_and_slope,
)

# A smaller b t / 2 cannot be told from this one, and its reciprocal could overflow.
_LEAST_HALF_TIME = 1e-100

# cosh(x) and sinh(x) / x in powers of x², for x <= 1.
_COSH = np.array([1 / math.factorial(2 * k) for k in range(12)])
_SINHC = np.array([1 / math.factorial(2 * k + 1) for k in range(12)])


def branch_exponents(
    alpha: float, b: float, eta: Floats, t: Floats | float, end_slope: Floats | float = 0.0
) -> tuple[Floats, Floats]:
    """The two coefficients of the CIR process's Laplace transform over one branch.

    They are (offset, slope) in ``E[exp(eta tau - end_slope R_t) | r] = exp(-offset - slope r)``.

    With no ``end_slope``, they are -log Ψ and Ξ (Lepage et al., equations 24 to 26). The printed Ξ
    has the wrong sign, and this one is at least 0. ``end_slope`` is our addition: it solves their
    equation 22 from ``g(x) = exp(-end_slope x)``, so that branches can be chained.
    """
    square_gain = -4 * b * eta / alpha  # b_bar² - b², which is -2 eta σ²
    b_bar = np.hypot(b, np.sqrt(square_gain))
    excess = square_gain / (b_bar + b) if b > 0 else np.zeros_like(b_bar)  # b_bar - b
    span = t * exprel(-b_bar * t)  # (1 - exp(-b_bar t)) / b_bar
    correction = excess * span / 2  # never above 1/2
    spread = end_slope * span * b / alpha
    offset = alpha * (
        excess * t / 2 * (b_bar * t * exp_remainder(b_bar * t))
        - correction**2 * log_remainder(correction)
        + np.log1p(spread / (1 - correction))
    )
    numerator = end_slope * (np.exp(-b_bar * t) + correction) - eta * span
    slope = numerator / (1 - correction + spread)
    return offset, slope


def log_mgf_stationary(alpha: float, b: float, eta: Floats, t: Floats | float) -> Floats:
    """The log generating function ``log E[exp(eta tau)]``, from a stationary first rate.

    This averages equation 27 of Lepage et al. over the gamma density of their equation 30, as
    their section 6 does for three branches.
    """
    offset, slope = branch_exponents(alpha, b, eta, t)
    return -offset - alpha * np.log1p(slope / alpha)


def log_mgf_start(alpha: float, b: float, eta: Floats, t: Floats | float, start: Floats) -> Floats:
    """The log generating function given the first rate: ``log E[exp(eta tau) | R_0 = start]``.

    This is equation 27 of Lepage et al., with the sign of Ξ corrected.
    """
    offset, slope = branch_exponents(alpha, b, eta, t)
    return -offset - slope * start


def log_mgf_bridge(
    alpha: float, b: float, eta: Floats, t: Floats | float, start: Floats, end: Floats
) -> Floats:
    """The log generating function given both end rates, or its limit where b t = 0.

    That is ``log E[exp(eta tau) | R_0 = start, R_t = end]``: equation 28 of Lepage et al., divided
    by the transition density as in their equation 18. That density is equation 28 at eta = 0, so
    the log of the ratio is summed from how much each factor changes between b and b̄.
    """
    geometric_mean = np.sqrt(start) * np.sqrt(end)
    if b == 0:
        limit: Floats = eta * t * (start + geometric_mean + end) / 3
        return limit
    x = np.maximum(b * t / 2, _LEAST_HALF_TIME)
    square_gain = -2 * x * eta * t / alpha  # (b̄ t / 2)² - x²
    log_sinhc_gain, coth_gain = _hyperbolic_gains(x, square_gain)
    bessel_argument = geometric_mean * (2 * alpha * np.exp(-x) / -np.expm1(-2 * x))
    result: Floats = (
        -alpha * log_sinhc_gain
        - (start + end) * (alpha * coth_gain / (2 * x))
        - log_bessel_drop(alpha, bessel_argument, log_sinhc_gain)
    )
    return result


def _hyperbolic_gains(x: Floats, step: Floats) -> tuple[Floats, Floats]:
    """How much ``log(sinh(x) / x)`` and ``x coth(x)`` rise when x² rises by ``step``."""
    y = np.sqrt(x**2 + step)

    # Near zero, by power series. The squares are capped at 1, above which this form is not used.
    low, high, rise = (np.minimum(square, 1.0) for square in (x**2, y**2, step))
    sinhc, sinhc_slope = value_and_slope(_SINHC, low, high)
    cosh, cosh_slope = value_and_slope(_COSH, low, high)
    near_log = np.log1p(rise * sinhc_slope / sinhc)
    near_coth = rise * (cosh_slope - cosh * sinhc_slope / sinhc) / (sinhc + rise * sinhc_slope)

    # Far from zero, by exponentials that cannot overflow.
    gap = step / (x + y)  # y - x
    tail = np.exp(-2 * x) * np.expm1(-2 * gap) / np.expm1(-2 * x)
    far_log = gap + np.log1p(tail) - np.log1p(gap / x)
    far_coth = gap / np.tanh(y) + 2 * x * tail / np.expm1(-2 * y)
    return np.where(y < 1, near_log, far_log), np.where(y < 1, near_coth, far_coth)


def log_gamma_density(alpha: float, scale: Floats | float, rate: Floats) -> Floats:
    """The log density of the gamma distribution of shape alpha.

    At a scale of 1 / alpha it is the stationary density (Lepage et al., equation 30).
    """
    result: Floats = xlogy(alpha - 1, rate) - rate / scale - alpha * np.log(scale) - gammaln(alpha)
    return result


def log_transition_density(alpha: float, b: float, t: Floats, start: Floats, end: Floats) -> Floats:
    """The log density of ``R_t`` at ``end`` given ``R_0 = start``, for b t > 0.

    This is the non-central χ² of Lepage et al. (section 3, after equation 7). The variable with
    that distribution is ``2 R_t / scale``, and not ``R_t`` as printed.
    """
    scale = -np.expm1(-b * t) / alpha
    root_kept = np.sqrt(start) * np.exp(-b * t / 2)
    root_end = np.sqrt(end)
    result: Floats = (
        xlogy(alpha - 1, end)
        - alpha * np.log(scale)
        - gammaln(alpha)
        - (root_kept - root_end) ** 2 / scale
        + log_bessel_scaled(alpha, np.asarray(2 * root_kept * root_end / scale))
    )
    return result


def draw_end_rates(
    alpha: Floats | float,
    b: float,
    t: Floats | float,
    start: Floats,
    rng: np.random.Generator,
    normal: Floats | None = None,
) -> Floats:
    """Draw ``R_t`` exactly, from the distribution of ``log_transition_density``.

    ``normal`` may supply the normal deviate that mostly decides each draw.

    A draw is a gamma variate with its shape raised by a Poisson count, whose mean is unbounded
    as b t -> 0. So only its first arrival is drawn: given that there is one, all the arrivals
    together add the squared length of a shifted normal vector in the plane.
    """
    shape = np.broadcast_shapes(np.shape(t), start.shape)
    scale = -np.expm1(-b * t) / alpha
    along = rng.standard_normal(shape) if normal is None else normal
    after_arrival = start * np.exp(-b * t) - scale * rng.standard_exponential(shape)
    inherited = (np.sqrt(np.maximum(after_arrival, 0)) + np.sqrt(scale / 2) * along) ** 2
    inherited += scale / 2 * rng.standard_normal(shape) ** 2
    end = scale * rng.standard_gamma(alpha, shape) + np.where(after_arrival > 0, inherited, 0.0)
    return np.where(scale > 0, end, start)

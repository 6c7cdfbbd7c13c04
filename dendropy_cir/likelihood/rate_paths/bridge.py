"""One branch of a CIR path, compiled: the densities of its end rate and of its mean rate.

Rates enter as their square roots, and time as ``x = b t / 2``. The cumulants of the mean rate
follow from its expansion in gamma variables (Glasserman and Kim 2011).
"""

import math

import numpy as np
from scipy.special import comb, zeta

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point
from dendropy_cir.models.cir.special import debye_polynomials

_DEBYE_RADIUS, _DEBYE_TERMS = 30.0, 7
# Row k is Debye's kth polynomial over p ** k, in powers of p².
_DEBYE = np.array(
    [
        np.pad(polynomial[k::2], (0, _DEBYE_TERMS))[:_DEBYE_TERMS]
        for k, polynomial in enumerate(debye_polynomials()[:_DEBYE_TERMS])
    ]
)
_SERIES_BELOW, _SERIES_TERMS = 0.8, 16
_FEW_BELOW, _FEW_TERMS = 0.12, 6
_POWERS = np.arange(_SERIES_TERMS)
# Row k is the sum over n of (x² + π² n²) ** -(k + 1), in powers of -x².
_SUMS = np.array(
    [
        comb(k + _POWERS, k) * zeta(2.0 * (k + 1 + _POWERS)) / np.pi ** (2.0 * (k + 1 + _POWERS))
        for k in range(4)
    ]
)
_LEAST_X, _MOST_X = 1e-12, 1e4  # beyond these a mean rate owes all to its ends, or nothing
_LEAST_SHAPE_RATIO, _INVERSE_GAUSSIAN = 1.0, 3.0  # of κ₁κ₃ / κ₂²


@compiled
def is_far(alpha: float, x: float, start: float, end: float) -> bool:
    """Whether the bridge's Bessel function needs its asymptotic expansion, and not its series."""
    return (alpha - 1) ** 2 + (alpha * start * end / math.sinh(x)) ** 2 > _DEBYE_RADIUS**2


@compiled
def bridge(
    alpha: float, x: float, start: float, end: float, far: bool
) -> tuple[float, float, float, float]:
    """The log density of the end rate, and the first three cumulants of the mean rate.

    The density is the non-central χ² of Lepage et al., section 3, with the scaling of the end rate
    that the paper leaves out (see docs/model.md).
    """
    lost = -math.expm1(-x)
    kept = 1 - lost
    scale = lost * (2 - lost) / alpha
    z = 2 * kept * start * end / scale
    log_bessel, extra, extra_variance, extra_third = (
        _bessel_asymptotic(alpha, z) if far else _bessel_series(alpha, z)
    )
    log_density = log_bessel - (kept * start - end) ** 2 / scale
    log_density += (alpha - 1) * math.log(end * end / scale) - math.log(scale)

    s1, s2, s3, s4 = _sums(x)
    unit = 2 * x / alpha
    ends = 2 * (start * start + end * end)
    shape = alpha + extra
    g1, g2, g3 = unit * s1, unit**2 * s2, 2 * unit**3 * s3
    mean = ends * (s1 - x * x * s2) + shape * g1
    variance = 2 * ends * unit * (s2 - x * x * s3) + shape * g2 + extra_variance * g1**2
    third = 6 * ends * unit**2 * (s3 - x * x * s4) + shape * g3
    return log_density, mean, variance, third + 3 * extra_variance * g1 * g2 + extra_third * g1**3


@compiled
def _bessel_series(alpha: float, z: float) -> tuple[float, float, float, float]:
    """The Bessel terms of ``bridge``, by the power series.

    They are ``log(I(z) / (z/2) ** (α − 1)) − z``, and the cumulants of twice the Bessel count.
    """
    term = total = 1.0
    first = second = third = count = 0.0
    while term > 1e-17 * total:
        term *= z * z / (4 * (count + 1) * (count + alpha))
        count += 1
        total += term
        first += term * count
        second += term * count**2
        third += term * count**3
    mean = first / total
    variance = second / total - mean**2
    skew = third / total - 3 * mean * variance - mean**3
    return math.log(total) - math.lgamma(alpha) - z, 2 * mean, 4 * variance, 8 * skew


@compiled
def _bessel_asymptotic(alpha: float, z: float) -> tuple[float, float, float, float]:
    """The terms of ``_bessel_series`` by Debye's expansion, for a large z or α."""
    order = alpha - 1
    radius = math.sqrt(order * order + z * z)
    p2, q2 = (order / radius) ** 2, (z / radius) ** 2
    correction = 0.0
    for k in range(_DEBYE_TERMS - 1, -1, -1):
        term = 0.0
        for power in range(k, -1, -1):
            term = term * p2 + _DEBYE[k, power]
        correction = correction / radius + term
    log_bessel = order * order / (radius + z) - order * math.log((order + radius) / 2)
    log_bessel += math.log(correction * correction / (2 * math.pi * radius)) / 2
    mean = z * z / (radius + order) - q2 / 2 - q2 * (1 - 5 * p2) / (8 * radius)
    return log_bessel, mean, q2 * (radius - p2), q2 * (radius * (1 + p2) + 2 * p2 * (q2 - p2))


@compiled
def _sums(x: float) -> tuple[float, float, float, float]:
    """The sums over n ≥ 1 of ``(x² + π² n²) ** -k``, for k from 1 to 4."""
    if x < _SERIES_BELOW:
        s1 = s2 = s3 = s4 = 0.0
        for power in range((_FEW_TERMS if x < _FEW_BELOW else _SERIES_TERMS) - 1, -1, -1):
            s1, s2 = _SUMS[0, power] - x * x * s1, _SUMS[1, power] - x * x * s2
            s3, s4 = _SUMS[2, power] - x * x * s3, _SUMS[3, power] - x * x * s4
        return s1, s2, s3, s4
    c, s, square = x / math.tanh(x), (x / math.sinh(x)) ** 2, x * x
    return (
        (c - 1) / (2 * square),
        (c + s - 2) / (4 * square**2),
        (3 * c + 3 * s + 2 * c * s - 8) / (16 * square**3),
        (15 * c + 15 * s + 12 * c * s + 4 * c * c * s + 2 * s * s - 48) / (96 * square**4),
    )


@compiled
def integral_log_density(value: float, mean: float, variance: float, third: float) -> float:
    """The approximate log density of an integrated rate with these three cumulants.

    It is an inverse Gaussian, shifted to match the third cumulant, and cut off at zero.
    """
    ratio = min(max(mean * third / variance**2, _LEAST_SHAPE_RATIO), _INVERSE_GAUSSIAN)
    shift = mean * (_INVERSE_GAUSSIAN / ratio - 1)
    centre, shifted = mean + shift, value + shift
    shape = centre**3 / variance
    near = mean**2 * centre / (2 * variance * shift)
    cut = 0.0  # the probability below zero
    if near < 25:
        # The second of the two tails of its distribution function, by Mills's ratio.
        far = math.sqrt(near) * (centre + shift) / mean
        mills = 2 / (math.sqrt(math.pi) * (far + math.sqrt(far * far + 2)))
        cut = (math.erfc(math.sqrt(near)) + math.exp(-near) * mills) / 2
    spread = math.log(shape / (2 * math.pi * shifted**3 * (1 - cut) ** 2)) / 2
    return spread - (value - mean) ** 2 * centre / (2 * variance * shifted)


@entry_point
def describe_bridges(alpha: float, x: Floats, starts: Floats, ends: Floats, out: Floats) -> None:
    """Fill a row of ``out`` with the four numbers of ``bridge`` for each branch."""
    for row in range(len(x)):
        far = is_far(alpha, x[row], starts[row], ends[row])
        numbers = bridge(alpha, x[row], starts[row], ends[row], far)
        for column in range(4):
            out[row, column] = numbers[column]


def drawn_mean_rates(
    alpha: float, x: Floats, starts: Floats, ends: Floats, rng: np.random.Generator
) -> Floats:
    """Draw the mean rate on each branch, given the rates themselves at its ends.

    The draw is inverse Gaussian, with the exact mean and variance.
    """
    described = np.empty((len(x), 4))
    start_roots, end_roots = np.sqrt(np.maximum([starts, ends], 1e-300))
    describe_bridges(float(alpha), np.clip(x, _LEAST_X, _MOST_X), start_roots, end_roots, described)
    _, mean, variance, _ = described.T
    return np.where(x < _LEAST_X, starts, mean * rng.wald(1, mean**2 / variance))

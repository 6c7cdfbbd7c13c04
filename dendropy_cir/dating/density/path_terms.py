"""The formulas that turn standard normal coordinates into a CIR path's rates and integrals.

The square root of a CIR rate is nearly Gaussian, and the root of a length nearly linear in it. In
that approximation, a pass up the tree and one down give each node's distribution given the data and
its parent. Coordinates measure the distance from those distributions, so they keep one scale
however strict the clock or long the alignment. The approximation only shapes the coordinates: the
densities are the true ones. Time enters as ``x = b t / 2``.
"""

import math

from dendropy_cir.dating.density.dual import Dual
from dendropy_cir.likelihood.engine.compiler import compiled
from dendropy_cir.likelihood.rate_paths.bridge import integral_log_density


@compiled
def _root_variance(alpha: Dual) -> Dual:
    """The approximate stationary variance of the square root of a rate."""
    return 0.25 / (alpha + 0.03)


@compiled
def message_up(
    span: Dual,
    x: Dual,
    alpha: Dual,
    precision: Dual,
    information: Dual,
    observed: float,
    data_precision: Dual,
) -> tuple[Dual, Dual, Dual, Dual, Dual]:
    """Pass a Gaussian message about √rate − 1 from a node to its parent.

    Returns the message's precision and information (precision × mean), and then the slope, offset
    and sd of the node given its parent. ``observed`` is the square root of the length that the data
    suggest, and ``data_precision`` its precision.
    """
    variance, lost = _root_variance(alpha), 2 * x * (1 + x)
    kept = 1 / (1 + lost)
    innovation, loading = variance * lost * kept * (1 + kept), 0.5 / math.sqrt(1 + 0.67 * x * x)
    weight = data_precision * span / (1 + data_precision * span * variance * x / (3 + x * x))
    branch_precision = loading * loading * weight
    branch_information = loading * weight * (observed / math.sqrt(span) - 1)
    below = precision + branch_precision
    shrink = 1 / (1 + innovation * below)
    slope = (kept - innovation * branch_precision) * shrink
    return (
        (kept * kept * below + branch_precision * (1 + 2 * kept + innovation * precision)) * shrink,
        branch_information + slope * (information + branch_information),
        slope,
        innovation * shrink * (information + branch_information),
        math.sqrt(innovation * shrink),
    )


@compiled
def bend_width(alpha: Dual) -> Dual:
    """The ``width`` for ``positive`` that keeps a rate's coordinate nearly standard normal.

    A small α puts much mass near 0. Unless the coordinates allow for that, hundreds of them hold α.
    """
    return 0.84 * alpha / (alpha + 0.53)


@compiled
def positive(coordinate: Dual, mean: Dual, sd: Dual, width: Dual) -> tuple[Dual, Dual]:
    """Map a coordinate to y > 0 by a softplus of ``mean + sd * coordinate``.

    Returns y, a square root, and log d(y²)/d(coordinate) up to a constant. The softplus departs
    from its argument only below about ``width`` sds, where it curves to stay above 0.
    """
    if mean < 0:  # a normal distribution cut off far above its mean is narrower
        sd, mean = sd / math.sqrt(1 + (mean / sd) ** 2), 0.0
    standardised = (mean / sd + coordinate) / width
    # Beyond 24, log(1 + exp(s)) is within 4e-11 of s, and exp would in the end overflow.
    softened = standardised if standardised > 24 else math.log1p(math.exp(standardised))
    number = sd * width * softened
    return number, math.log(sd * number) + standardised - softened


@compiled
def root_rate(
    coordinate: Dual, alpha: Dual, precision: Dual, information: Dual
) -> tuple[Dual, Dual]:
    """The square root of the root node's rate, and the log density of its coordinate.

    The rate has the stationary gamma distribution (Lepage et al., section 3), with mean 1 and shape
    α = 2b/σ². Their Γ = σ²/b (equation 12) is 2/α, and not the shape.
    """
    precision += 1 / _root_variance(alpha)
    mean, sd = 1 + information / precision, 1 / math.sqrt(precision)
    root, jacobian = positive(coordinate, mean, sd, bend_width(alpha))
    rate = root * root
    gamma = alpha * (math.log(alpha * rate) - rate) - math.log(rate) - math.lgamma(alpha)
    return root, gamma + jacobian


@compiled
def drawn_integral(
    coordinate: Dual, mean: Dual, variance: Dual, third: Dual, observed: float, data_precision: Dual
) -> tuple[Dual, Dual]:
    """Map a coordinate to a group's drifted length; also return the coordinate's log density.

    ``mean``, ``variance`` and ``third`` are the length's cumulants, given the rates at the nodes.
    """
    expected, spread = math.sqrt(mean), variance / (4 * mean)
    shrink = 1 / (1 + spread * data_precision)
    centre = observed + (expected - observed) * shrink
    root, jacobian = positive(coordinate, centre, math.sqrt(spread * shrink), 1.0)
    return root * root, integral_log_density(root * root, mean, variance, third) + jacobian

"""The stages that turn standard normal coordinates into node rates and branch lengths.

The square root of a CIR rate is nearly Gaussian, and the root of a length nearly linear in it. In
that approximation, a pass up the tree and one down give each node's distribution given the data and
its parent. Coordinates measure the distance from those distributions, so they keep one scale
however strict the clock or long the alignment. The approximation only shapes the coordinates: the
densities are the true ones.
"""

import math

from dendropy_cir.clock.prior_terms import softplus
from dendropy_cir.clock.tape import POSITIVE, SIGNED, stage
from dendropy_cir.likelihood.engine.compiler import compiled
from dendropy_cir.likelihood.rate_paths.bridge import bridge, integral_log_density


@stage(POSITIVE, POSITIVE, POSITIVE, POSITIVE)
def branch_times(
    duration: float, root: float, depth: float, turnover: float
) -> tuple[float, float]:
    """A branch's length at a rate of 1, and its time as ``x = b t / 2``."""
    return depth * duration / root, turnover * duration / (2 * root)


@compiled
def _root_variance(alpha: float) -> float:
    """The approximate stationary variance of the square root of a rate."""
    return 0.25 / (alpha + 0.25)


@stage(POSITIVE, POSITIVE, POSITIVE, POSITIVE, SIGNED)
def message_up(
    span: float,
    x: float,
    alpha: float,
    precision: float,
    information: float,
    observed: float,
    data_precision: float,
) -> tuple[float, float, float, float, float]:
    """Pass a Gaussian message about √rate − 1 from a node to its parent.

    Returns the message's precision and information (precision × mean), and then the slope, offset
    and sd of the node given its parent. ``observed`` is the square root of the length that the data
    suggest, and ``data_precision`` its precision.
    """
    variance, lost = _root_variance(alpha), 2 * x * (1 + x)
    kept, lost = 1 / (1 + lost), lost / (1 + lost)
    innovation, loading = variance * lost * (1 + kept), 0.5 / math.sqrt(1 + 0.67 * x * x)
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
def _positive(coordinate: float, mean: float, sd: float) -> tuple[float, float]:
    """A positive number near ``mean + sd * coordinate``, and the log Jacobian of its square."""
    if mean < 0:  # a normal distribution cut off far above its mean is narrower
        sd, mean = sd / math.sqrt(1 + (mean / sd) ** 2), 0.0
    standardised = mean / sd + coordinate
    if standardised > 36:
        return sd * standardised, math.log(sd * sd * standardised)
    softened = softplus(standardised)
    return sd * softened, math.log(sd * sd * softened) + standardised - softened


@stage(SIGNED, POSITIVE, POSITIVE, SIGNED)
def root_rate(
    coordinate: float, alpha: float, precision: float, information: float
) -> tuple[float, float]:
    """The square root of the root node's rate, and the log density of its coordinate."""
    precision += 1 / _root_variance(alpha)
    root, jacobian = _positive(coordinate, 1 + information / precision, 1 / math.sqrt(precision))
    rate = root * root
    gamma = alpha * (math.log(alpha * rate) - rate) - math.log(rate) - math.lgamma(alpha)
    return root, gamma + jacobian


@stage(SIGNED, POSITIVE, SIGNED, SIGNED, POSITIVE)
def node_rate(
    coordinate: float, parent: float, slope: float, offset: float, sd: float
) -> tuple[float, float]:
    """The square root of a node's rate given its parent's, and the log of the Jacobian."""
    found: tuple[float, float] = _positive(coordinate, 1 + slope * (parent - 1) + offset, sd)
    return found


@stage(POSITIVE, POSITIVE, POSITIVE, POSITIVE)
def bridge_terms(
    alpha: float, x: float, start: float, end: float, far: bool
) -> tuple[float, float, float, float]:
    """The log density of a branch's end rate and the cumulants of its mean rate, as a stage."""
    found: tuple[float, float, float, float] = bridge(alpha, x, start, end, far)
    return found


@stage(POSITIVE, POSITIVE, POSITIVE, POSITIVE)
def length_cumulants(
    span: float, mean: float, variance: float, third: float
) -> tuple[float, float, float]:
    """The first three cumulants of a branch's length, from those of its mean rate."""
    return span * mean, span**2 * variance, span**3 * third


@stage(SIGNED, POSITIVE, POSITIVE, POSITIVE)
def drawn_length(
    coordinate: float,
    mean: float,
    variance: float,
    third: float,
    observed: float,
    data_precision: float,
) -> tuple[float, float, float]:
    """A branch's length from its coordinate, and the log densities of coordinate and length."""
    expected, spread = math.sqrt(mean), variance / (4 * mean)
    shrink = 1 / (1 + spread * data_precision)
    centre = observed + (expected - observed) * shrink
    root, jacobian = _positive(coordinate, centre, math.sqrt(spread * shrink))
    log_density = integral_log_density(root * root, mean, variance, third)
    return root * root, log_density + jacobian, log_density


@stage(POSITIVE)
def residual(length: float, changes: float, shift: float, sites: float) -> tuple[float]:
    """A branch length's deviance residual, with its substitutions taken as a Poisson count."""
    excess = (length + shift) * sites / changes - 1
    return (math.copysign(math.sqrt(2 * changes * (excess - math.log1p(excess))), excess),)

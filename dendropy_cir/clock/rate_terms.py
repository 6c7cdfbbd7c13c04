"""The stages that turn standard normal coordinates into node rates and branch lengths.

The square root of a CIR rate is nearly Gaussian, and the root of a length nearly linear in it. In
that picture, a pass up the tree and one down give each node's distribution given the data and its
parent. Coordinates measure the distance from those distributions, so they keep one scale however
strict the clock or long the alignment. The picture only shapes the coordinates: the densities are
the true ones.
"""

import math

from dendropy_cir.clock.bridge import bridge, integral_log_density
from dendropy_cir.clock.prior_terms import softplus
from dendropy_cir.clock.tape import POSITIVE, SIGNED, stage
from dendropy_cir.likelihood.engine.compiler import compiled


@stage(POSITIVE, POSITIVE, POSITIVE, POSITIVE)
def branch_times(
    duration: float, root: float, depth: float, turnover: float
) -> tuple[float, float]:
    """The length at a rate of 1, and b t / 2."""
    return depth * duration / root, turnover * duration / (2 * root)


@compiled
def _root_variance(alpha: float) -> float:
    return 0.25 / (alpha + 0.25)


@stage(POSITIVE, POSITIVE, POSITIVE, POSITIVE, SIGNED)
def message_up(
    span: float,
    x: float,
    alpha: float,
    precision: float,
    pull: float,
    seen: float,
    data_precision: float,
) -> tuple[float, float, float, float, float]:
    """The precision and pull on the parent's √rate − 1; then the node's slope, offset and sd.

    ``seen`` is the root of the length that the data suggest, and ``data_precision`` its precision.
    """
    variance, lost = _root_variance(alpha), 2 * x * (1 + x)
    kept, lost = 1 / (1 + lost), lost / (1 + lost)
    fresh, lever = variance * lost * (1 + kept), 0.5 / math.sqrt(1 + 0.67 * x * x)
    weight = data_precision * span / (1 + data_precision * span * variance * x / (3 + x * x))
    own, evidence = lever * lever * weight, lever * weight * (seen / math.sqrt(span) - 1)
    below, shrink = precision + own, 1 / (1 + fresh * (precision + own))
    gradient = (kept - fresh * own) * shrink
    return (
        (kept * kept * below + own * (1 + 2 * kept + fresh * precision)) * shrink,
        evidence + gradient * (pull + evidence),
        gradient,
        fresh * shrink * (pull + evidence),
        math.sqrt(fresh * shrink),
    )


@compiled
def _positive(coordinate: float, mean: float, sd: float) -> tuple[float, float]:
    """About ``mean + sd * coordinate``, squared; its root, and the log of the Jacobian."""
    if mean < 0:  # a normal distribution cut off far above its mean is narrower
        sd, mean = sd / math.sqrt(1 + (mean / sd) ** 2), 0.0
    place = mean / sd + coordinate
    if place > 36:
        return sd * place, math.log(sd * sd * place)
    bent = softplus(place)
    return sd * bent, math.log(sd * sd * bent) + place - bent


@stage(SIGNED, POSITIVE, POSITIVE, SIGNED)
def root_rate(
    coordinate: float, alpha: float, precision: float, pull: float
) -> tuple[float, float]:
    precision += 1 / _root_variance(alpha)
    root, jacobian = _positive(coordinate, 1 + pull / precision, 1 / math.sqrt(precision))
    rate = root * root
    gamma = alpha * (math.log(alpha * rate) - rate) - math.log(rate) - math.lgamma(alpha)
    return root, gamma + jacobian


@stage(SIGNED, POSITIVE, SIGNED, SIGNED, POSITIVE)
def node_rate(
    coordinate: float, parent: float, gradient: float, offset: float, sd: float
) -> tuple[float, float]:
    found: tuple[float, float] = _positive(coordinate, 1 + gradient * (parent - 1) + offset, sd)
    return found


@stage(POSITIVE, POSITIVE, POSITIVE, POSITIVE)
def bridge_terms(
    alpha: float, x: float, start: float, end: float, far: bool
) -> tuple[float, float, float, float]:
    found: tuple[float, float, float, float] = bridge(alpha, x, start, end, far)
    return found


@stage(POSITIVE, POSITIVE, POSITIVE, POSITIVE)
def length_cumulants(
    span: float, mean: float, variance: float, third: float
) -> tuple[float, float, float]:
    return span * mean, span**2 * variance, span**3 * third


@stage(SIGNED, POSITIVE, POSITIVE, POSITIVE)
def drawn_length(
    coordinate: float,
    mean: float,
    variance: float,
    third: float,
    seen: float,
    data_precision: float,
) -> tuple[float, float, float]:
    """The length, the log density of its coordinate, and that of itself."""
    expected, spread = math.sqrt(mean), variance / (4 * mean)
    shrink = 1 / (1 + spread * data_precision)
    centre = seen + (expected - seen) * shrink
    root, jacobian = _positive(coordinate, centre, math.sqrt(spread * shrink))
    log_density = integral_log_density(root * root, mean, variance, third)
    return root * root, log_density + jacobian, log_density


@stage(POSITIVE)
def residual(length: float, changes: float, shift: float, sites: float) -> tuple[float]:
    """The signed root of the deviance of a Poisson count."""
    excess = (length + shift) * sites / changes - 1
    return (math.copysign(math.sqrt(2 * changes * (excess - math.log1p(excess))), excess),)

"""The stages that turn free coordinates into ages and the clock's values, with their priors.

Every log density here is one of the coordinates, and so has its Jacobian.
"""

import math

from dendropy_cir.clock.tape import POSITIVE, SIGNED, stage
from dendropy_cir.likelihood.engine.compiler import compiled
from dendropy_cir.models.clock_priors import FIXED, GAMMA


@compiled
def softplus(value: float) -> float:
    """``log(1 + exp(value))``, without overflow."""
    return max(value, 0.0) + math.log1p(math.exp(-abs(value)))


@stage(SIGNED, POSITIVE)
def drawn_value(
    coordinate: float, unit: float, kind: float, first: float, second: float
) -> tuple[float, float]:
    """A clock parameter from its log coordinate, and its log prior density.

    The prior is on its ratio to ``unit``. A fixed value leaves its coordinate idle.
    """
    if kind == FIXED:
        return first * unit, -(coordinate**2) / 2
    value, log_ratio = math.exp(coordinate), coordinate - math.log(unit)
    if kind == GAMMA:
        return value, first * log_ratio - second * value / unit
    return value, -(((log_ratio - math.log(first)) / second) ** 2) / 2


@stage(SIGNED)
def weighted_descent(coordinate: float, weight: float) -> tuple[float]:
    """The log of a parent's age over a node's, times a weight."""
    return (weight * softplus(-coordinate),)


@stage(SIGNED)
def unbounded_age(coordinate: float, floor: float) -> tuple[float, float, float]:
    """An age with no maximum from its coordinate, a duration of 0, and the log of the Jacobian."""
    return floor + math.exp(coordinate), 0.0, coordinate


@stage(SIGNED, POSITIVE)
def bounded_age(
    coordinate: float, parent: float, floor: float, ceiling: float
) -> tuple[float, float, float]:
    """An age between its bounds, the time from its parent, and the log of the Jacobian."""
    oldest, log_rest = min(parent, ceiling), -softplus(coordinate)
    log_share, room = log_rest + coordinate, oldest - floor
    duration = parent - oldest + room * math.exp(log_rest)
    return floor + room * math.exp(log_share), duration, math.log(room) + log_share + log_rest


@stage(POSITIVE)
def calibrated_age(
    age: float,
    power: float,
    decay: float,
    mode: float,
    per_width: float,
    lower: float,
    power_below: float,
    upper: float,
    decay_above: float,
) -> tuple[float]:
    """The log density of a calibration at an age, from ``AgeDensity.coefficients``."""
    middle = power * math.log(age) - decay * age - math.log1p(((age - mode) * per_width) ** 2)
    if age < lower:
        height = -math.log1p(((lower - mode) * per_width) ** 2)
        return (height + power_below * math.log(age / lower),)
    return (middle - decay_above * (age - upper) if age > upper else middle,)


@stage(POSITIVE, POSITIVE, POSITIVE, POSITIVE)
def free_age(
    age: float, parent: float, floor: float, root: float, count: float, growth: float
) -> tuple[float]:
    """The log prior density of an uncalibrated node's age.

    It is the oldest of ``count`` ages below the parent, given that it is above the floor. Each of
    them has the density exp(−growth × age / root).
    """
    decay = growth / root
    if growth > 0:
        cdf_age, cdf_parent = -math.expm1(-decay * age), -math.expm1(-decay * parent)
        cdf_floor, log_pdf = -math.expm1(-(floor * decay)), math.log(decay) - decay * age
    else:
        cdf_age, cdf_parent, cdf_floor, log_pdf = age, parent, floor, 0.0
    kept = math.log1p(-((cdf_floor / cdf_parent) ** count)) if cdf_floor > 0 else 0.0
    return (count * math.log(cdf_age / cdf_parent) - math.log(cdf_age) + log_pdf - kept,)


@stage(POSITIVE, POSITIVE)
def free_root(age: float, floor: float) -> tuple[float]:
    """The log prior density of an uncalibrated root's age.

    The oldest calibrated node is anywhere between the present and the root.
    """
    return (math.log(floor / age**2),)

"""The ages of the nodes from their coordinates, with their prior and its gradient, compiled.

A calibrated node's coordinate is the logit of its quantile, given the calibrated node above it.
Any other's is the logit of its place between its oldest calibrated descendant and its parent. So
every position keeps the nodes in order, and the calibrations alone make it standard logistic.
``position`` holds the coordinates, ``nodes`` the rows named below, and ``floors`` each node's
oldest calibrated descendant. A free age is an uncalibrated one.
"""

import math
from typing import NamedTuple

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.dating.clock.quantiles import LOGITS, MIDDLE, SPACING
from dendropy_cir.dating.density.dual import Dual, partial_of, value_of, variable
from dendropy_cir.likelihood.engine.compiler import compiled

# The rows of an array by node. A row BY_X holds the log density's derivatives by X.
AGE, BY_AGE, DURATION, BY_DURATION, _PER_COORDINATE, _PER_ABOVE, N_AGE_ROWS = range(7)


class AgePrior(NamedTuple):
    """A rooted tree in postorder with the prior of its ages, as arrays. −1 stands for none."""

    parents: Ints
    inner: Ints  # each inner node's number among them
    calibrated: Ints  # each calibrated node's row of ``tables``
    ceilings: Ints  # each node's nearest calibrated ancestor
    tables: Floats
    counts: Floats  # of the uncalibrated ages that such a node is the oldest of
    growth: float
    is_multiplicative: bool  # whether it is that form of the birth–death prior
    ends: Ints  # under the conditional form, the nodes that end its intervals
    net_rate: float  # births less deaths
    sampled_rate: float  # births times the sampled fraction
    roundings: Floats  # of its steps: for each inner node, a logistic scale of the log age


@compiled
def place_ages(
    position: Floats, prior: AgePrior, nodes: Floats, floors: Ints, gradient: Floats
) -> float:
    """Fill in the ages, the durations and each node's oldest calibrated descendant in ``floors``.

    Returns the log density of the calibrations, with the log Jacobian of all coordinates.
    """
    root, total = len(prior.parents) - 1, 0.0
    for node in range(root, -1, -1):
        floors[node], nodes[AGE, node], nodes[BY_AGE, node] = -1, 0.0, 0.0
        if prior.inner[node] < 0:
            continue
        x = position[prior.inner[node]]
        odds = math.exp(-abs(x))
        total -= abs(x) + 2 * math.log1p(odds)
        share = nodes[_PER_ABOVE, node] = (1 if x > 0 else odds) / (1 + odds)
        gradient[prior.inner[node]] = 1 - 2 * share
        if prior.calibrated[node] >= 0:
            above = nodes[AGE, prior.ceilings[node]] if prior.ceilings[node] >= 0 else math.inf
            age_and_slopes = _calibrated_age(x, above, prior.tables[prior.calibrated[node]])
            nodes[AGE, node], nodes[_PER_COORDINATE, node], nodes[_PER_ABOVE, node] = age_and_slopes
    for node in range(root):
        oldest, parent = node if prior.calibrated[node] >= 0 else floors[node], prior.parents[node]
        if oldest >= 0 and (floors[parent] < 0 or nodes[AGE, oldest] > nodes[AGE, floors[parent]]):
            floors[parent] = oldest
    if prior.calibrated[root] < 0:
        # The oldest calibrated node is anywhere between it and the present. With none, it is 1.
        share, floor = nodes[_PER_ABOVE, root], floors[root]
        nodes[AGE, root] = 1.0 if floor < 0 else nodes[AGE, floor] / (1 - share)
    for node in range(root - 1, -1, -1):
        parent = nodes[AGE, prior.parents[node]]
        if _is_free(prior, node):
            floor, share = _floor_age(nodes, floors[node]), nodes[_PER_ABOVE, node]
            nodes[AGE, node] = floor + (parent - floor) * share
            total += math.log(parent - floor)
        nodes[DURATION, node], nodes[BY_DURATION, node] = parent - nodes[AGE, node], 0.0
        if not nodes[DURATION, node] > 0:
            return -math.inf
    return total


@compiled
def pull_back_ages(prior: AgePrior, nodes: Floats, floors: Ints, gradient: Floats) -> None:
    """Backpropagate through ``place_ages``: add to ``gradient`` what ``nodes`` has gathered."""
    root = len(prior.parents) - 1
    for node in range(root):
        parent, floor = prior.parents[node], floors[node]
        nodes[BY_AGE, parent] += nodes[BY_DURATION, node]
        nodes[BY_AGE, node] -= nodes[BY_DURATION, node]
        if _is_free(prior, node):
            by_age, share = nodes[BY_AGE, node], nodes[_PER_ABOVE, node]
            room = nodes[AGE, parent] - _floor_age(nodes, floor)
            gradient[prior.inner[node]] += by_age * room * share * (1 - share)
            nodes[BY_AGE, parent] += by_age * share + 1 / room
            if floor >= 0:
                nodes[BY_AGE, floor] += by_age * (1 - share) - 1 / room
    if prior.calibrated[root] < 0 and floors[root] >= 0:
        by_log = nodes[BY_AGE, root] * nodes[AGE, root]
        gradient[prior.inner[root]] += by_log * nodes[_PER_ABOVE, root]
        nodes[BY_AGE, floors[root]] += by_log / nodes[AGE, floors[root]]
    for node in range(root + 1):
        if prior.calibrated[node] >= 0:
            gradient[prior.inner[node]] += nodes[BY_AGE, node] * nodes[_PER_COORDINATE, node]
            if prior.ceilings[node] >= 0:
                nodes[BY_AGE, prior.ceilings[node]] += nodes[BY_AGE, node] * nodes[_PER_ABOVE, node]


@compiled
def add_free_ages(prior: AgePrior, nodes: Floats, floors: Ints) -> float:
    """The default log prior of the uncalibrated ages. Its derivatives are added to ``nodes``."""
    root, total = len(prior.parents) - 1, 0.0
    for node in range(root):
        if _is_free(prior, node):
            parent, floor = prior.parents[node], floors[node]
            term = _oldest_of(
                int(prior.counts[node]),
                variable(nodes[AGE, node], 0),
                variable(nodes[AGE, parent], 1),
                variable(_floor_age(nodes, floor), 2),
                prior.growth / variable(nodes[AGE, root], 3),
            )
            total += value_of(term)
            nodes[BY_AGE, node] += partial_of(term, 0)
            nodes[BY_AGE, parent] += partial_of(term, 1)
            nodes[BY_AGE, root] += partial_of(term, 3)
            if floor >= 0:
                nodes[BY_AGE, floor] += partial_of(term, 2)
    return total


@compiled
def _is_free(prior: AgePrior, node: int) -> bool:
    return bool(prior.inner[node] >= 0 and prior.calibrated[node] < 0)


@compiled
def _floor_age(nodes: Floats, floor: int) -> float:
    return 0.0 if floor < 0 else float(nodes[AGE, floor])


@compiled
def _oldest_of(count: int, age: Dual, parent: Dual, floor: Dual, decay: Dual) -> Dual:
    """The log density of the oldest of some ages below a parent, given that it is above a floor.

    Each of them has the density exp(−decay × age).
    """
    log_pdf: Dual = 0.0
    if decay > 0:
        log_pdf = math.log(decay) - decay * age
        age, parent = -math.expm1(-decay * age), -math.expm1(-decay * parent)
        floor = -math.expm1(-decay * floor)
    log_density = count * math.log(age / parent) - math.log(age) + log_pdf
    if floor > 0:
        log_density -= math.log(-math.expm1(count * math.log(floor / parent)))
    return log_density


@compiled
def _calibrated_age(x: float, above: float, table: Floats) -> tuple[float, float, float]:
    """The age at coordinate ``x``, under the age ``above``; and its derivatives by the two."""
    limit, per_above = logit_at(table, above)
    # The logit of the product of two probabilities, from their logits.
    top = max(-x, -limit, -x - limit)
    odds, other, both = (math.exp(-x - top), math.exp(-limit - top), math.exp(-x - limit - top))
    logit = -top - math.log(odds + other + both)
    age, slope = age_at(table, logit)
    slope /= odds + other + both
    return (age, slope * (odds + both), slope * (other + both) * per_above)


@compiled
def age_at(table: Floats, logit: float) -> tuple[float, float]:
    """The age at the logit of a probability, in a ``quantile_table``; and its derivative."""
    if not abs(logit) < LOGITS[-2]:
        return math.nan, 0.0
    low = int(math.asinh(logit) / SPACING + MIDDLE)
    slope = (table[low + 1] - table[low]) / (LOGITS[low + 1] - LOGITS[low])
    age = math.exp(table[low] + slope * (logit - LOGITS[low]))
    return age, slope * age


@compiled
def logit_at(table: Floats, age: float) -> tuple[float, float]:
    """The inverse of ``age_at``, and its derivative."""
    log_age = math.log(age)
    low = first_above(table, log_age) - 1
    if not 0 <= low < len(table) - 1:
        return LOGITS[max(low, 0)], 0.0
    slope = (LOGITS[low + 1] - LOGITS[low]) / (table[low + 1] - table[low])
    return LOGITS[low] + slope * (log_age - table[low]), slope / age


@compiled
def first_above(ascending: Floats, value: float) -> int:
    """The index of the first entry above a value, or the length if there is none."""
    low, high = 0, len(ascending)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if ascending[middle] > value else (middle + 1, high)
    return low

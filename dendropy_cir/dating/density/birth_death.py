"""MCMCTree's two birth–death priors of the ages, compiled.

In the conditional one, the calibrated ages and the root's cut time into intervals (Yang and Rannala
2006). The k free ages in one have the density k! Π g(t) / ΔG ** k, where g is the birth–death
kernel and ΔG its mass there. That is Π g(t) w / ΔG, averaged over an exponential weight w, and the
sampler moves w too. The density steps where a free age passes a calibrated one, and those steps are
rounded.

In the multiplicative one, every age below the root has the kernel's density given the root's, and
the calibrations' densities multiply that.
"""

import math

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.dating.density.ages import AGE, BY_AGE, AgePrior, first_above
from dendropy_cir.dating.density.dual import Dual, partial_of, value_of, variable
from dendropy_cir.likelihood.engine.compiler import compiled

# The rows of an array by interval: its end as a log age, its height w / ΔG with that log's
# derivatives, and the share of one node's rounding that lies below its end.
_END, _BY_END, _HEIGHT, _BY_LOG_HEIGHT, _PER_START, _PER_END, _BELOW, N_INTERVAL_ROWS = range(8)
_REACH = 13.0  # in widths; further from an age, a step is complete


@compiled
def add_birth_death(
    log_weights: Floats,
    prior: AgePrior,
    nodes: Floats,
    intervals: Floats,
    order: Ints,
    gradient: Floats,
) -> float:
    """The log prior of the free ages and the weights. Fills in the gradient by the log weights.

    The derivatives by the ages are added to ``nodes``. ``intervals`` and ``order`` are scratch.
    """
    n_intervals = len(prior.ends)
    for n_sorted in range(n_intervals):
        node, interval = prior.ends[n_sorted], n_sorted
        while interval > 0 and nodes[AGE, order[interval - 1]] > nodes[AGE, node]:
            order[interval], interval = order[interval - 1], interval - 1
        order[interval] = node
    total, start = 0.0, 0.0
    for interval in range(n_intervals):
        end = nodes[AGE, order[interval]]
        mass = _log_mass(variable(start, 0), variable(end, 1), prior.net_rate, prior.sampled_rate)
        intervals[_HEIGHT, interval] = math.exp(log_weights[interval] - value_of(mass))
        intervals[_PER_START, interval] = -partial_of(mass, 0)
        intervals[_PER_END, interval] = -partial_of(mass, 1)
        intervals[_END, interval], start = math.log(end), end
        intervals[_BY_END, interval] = intervals[_BY_LOG_HEIGHT, interval] = 0.0
        total += log_weights[interval] - math.exp(log_weights[interval])
    for node in range(len(prior.parents) - 1):
        if prior.inner[node] >= 0 and prior.calibrated[node] < 0:
            age, width = nodes[AGE, node], prior.roundings[prior.inner[node]]
            log_height, by_log = _rounded(math.log(age), width, intervals)
            log_kernel, by_age = _log_kernel(age, prior.net_rate, prior.sampled_rate)
            total += log_height + log_kernel
            nodes[BY_AGE, node] += by_log / age + by_age
    for interval in range(n_intervals):
        by_height, node = intervals[_BY_LOG_HEIGHT, interval], order[interval]
        gradient[interval] = by_height + 1 - math.exp(log_weights[interval])
        nodes[BY_AGE, node] += intervals[_BY_END, interval] / nodes[AGE, node]
        nodes[BY_AGE, node] += by_height * intervals[_PER_END, interval]
        if interval > 0:
            nodes[BY_AGE, order[interval - 1]] += by_height * intervals[_PER_START, interval]
    return total


@compiled
def add_multiplicative(prior: AgePrior, nodes: Floats) -> float:
    """The log of the multiplicative prior without the calibrations; adds to ``nodes[BY_AGE]``."""
    root, total = len(prior.parents) - 1, 0.0
    for node in range(root):
        if prior.inner[node] >= 0:
            log_kernel, by_age = _log_kernel(nodes[AGE, node], prior.net_rate, prior.sampled_rate)
            total += log_kernel
            nodes[BY_AGE, node] += by_age
    ends = variable(0.0, 0), variable(nodes[AGE, root], 1)
    mass = _log_mass(*ends, prior.net_rate, prior.sampled_rate)
    nodes[BY_AGE, root] -= prior.inner[root] * partial_of(mass, 1)
    return float(total - prior.inner[root] * value_of(mass))


@compiled
def _log_kernel(age: float, net_rate: float, sampled_rate: float) -> tuple[float, float]:
    """The log of the birth–death kernel at an age, and its derivative."""
    grown = _grown(age, net_rate)
    by_age = net_rate - 2 * sampled_rate * (1 + net_rate * grown) / (1 + sampled_rate * grown)
    return net_rate * age - 2 * math.log1p(sampled_rate * grown), by_age


@compiled
def _grown(time: Dual, net_rate: float) -> Dual:
    """E = ∫exp(net rate × t) dt up to ``time``; the kernel's is E / (1 + sampled rate × E)."""
    return time if net_rate == 0 else math.expm1(net_rate * time) / net_rate


@compiled
def _log_mass(start: Dual, end: Dual, net_rate: float, sampled_rate: float) -> Dual:
    """The log of the kernel's integral between two ages."""
    mass = net_rate * start + math.log(_grown(end - start, net_rate))
    mass -= math.log1p(sampled_rate * _grown(start, net_rate))
    return mass - math.log1p(sampled_rate * _grown(end, net_rate))


@compiled
def _rounded(log_age: float, width: float, intervals: Floats) -> tuple[float, float]:
    """The log of the step function w / ΔG, smoothed, and its derivative by the log age.

    The mean is over a logistic distribution of the log age, cut at the root. The derivatives by the
    intervals' ends and heights are added to ``intervals``.
    """
    ends, below = intervals[_END], intervals[_BELOW]
    first = first_above(ends[:-1], log_age - _REACH * width)
    last, heights, whole = first, 0.0, 0.0
    while True:
        distance = (ends[last] - log_age) / width
        below[last] = 1 / (1 + math.exp(-distance)) if distance < _REACH else 1.0
        heights, whole = heights + intervals[_HEIGHT, last] * (below[last] - whole), below[last]
        if whole == 1 or last == len(ends) - 1:
            break
        last += 1
    by_log = 0.0
    for interval in range(first, last + 1):
        share = intervals[_HEIGHT, interval] / heights
        intervals[_BY_LOG_HEIGHT, interval] += share * (
            below[interval] - (below[interval - 1] if interval > first else 0)
        )
        beyond = intervals[_HEIGHT, interval + 1] / heights if interval < last else 1 / whole
        pull = (share - beyond) * below[interval] * (1 - below[interval]) / width
        intervals[_BY_END, interval] += pull
        by_log -= pull
    return math.log(heights / whole), by_log

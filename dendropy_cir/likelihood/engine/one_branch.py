"""The log-likelihood as a function of one branch, given the partials at its two ends."""

import math
from typing import Any

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point, summing
from dendropy_cir.likelihood.engine.local import Layout, component_of, graft, sum_rows, tabulate
from dendropy_cir.likelihood.engine.simd import LANES, at, binary_exponent, power_of_two

SHORTEST, LONGEST = 1e-8, 100.0
LEAST_LIKELIHOOD = 1e-300  # stands in where rounding, or a grid that fails, leaves none
_MOST_STEPS = 12
_LOG_2, _ROOT_2 = math.log(2), math.sqrt(2)


@entry_point
def grafted(layout: Layout, ends: Any, subtree: Floats, length: float) -> float:
    """The log-likelihood with a subtree joined to the middle of a branch."""
    graft(layout, ends, subtree, length)
    return float(_totals(layout)[0])


@entry_point
def tuned(layout: Layout, ends: Any, length: float, enough: float) -> tuple[float, float]:
    """Return a branch's best length and log-likelihood, once a step would gain < ``enough``.

    The layout is left with the patterns' terms at the last length tried.
    """
    tabulate(layout, ends)
    best, best_value = length, -math.inf
    for _ in range(_MOST_STEPS):
        _at_length(layout, length)
        value, gradient, curvature = _totals(layout)
        if value < best_value:
            length = (best + length) / 2
            continue
        best, best_value = length, value
        length = min(max(_next_length(best, gradient, curvature), SHORTEST), LONGEST)
        if not gradient * (length - best) > 2 * enough:
            break
    return best, best_value


@compiled
def _next_length(length: float, gradient: float, curvature: float) -> float:
    """The next length to try: the maximum of ``a log t − b t`` with this gradient and curvature.

    That is the shape for a Poisson count, on which Newton's step would crawl.
    """
    if curvature >= 0:
        return 3 * length + 1e-4 if gradient > 0 else length / 3
    step = -gradient / curvature
    return length + step / (1 - min(step / length, 0.6))


@compiled
def _at_length(layout: Layout, length: float) -> None:
    """Fill ``by_row`` with each row's likelihood and its derivatives at this branch length."""
    columns = at(layout.buffers[1], 0)
    for index in range(len(layout.shapes)):
        component = component_of(layout, index)
        exponents = at(component.exponents, 0)
        for entry in range(component.exponents.size):
            term = component.masses[entry] * math.exp(length * exponents[entry])
            for order in range(LANES):
                columns[entry * LANES + order] = term
                term *= exponents[entry]
        sum_rows(layout, component, at(layout.table, component.first_entry), 0, component.n_rows)


@compiled
def _totals(layout: Layout) -> Any:
    """Mix each pattern's components; return the log-likelihood and two length derivatives."""
    powers = at(layout.table, len(layout.table) - len(layout.by_row))
    if not len(layout.indices):
        return _summed(at(layout.by_row, 0), powers, layout.counts)
    mixed, largest, indices = layout.by_pattern, layout.powers, layout.indices
    for pattern in range(len(largest)):
        largest[pattern] = layout.invariant[pattern, 1]
    for row in range(len(indices)):
        largest[indices[row]] = max(largest[indices[row]], powers[row])
    for pattern in range(len(largest)):
        factor = power_of_two(int(max(layout.invariant[pattern, 1] - largest[pattern], -1023)))
        mixed[pattern, 0] = factor * layout.invariant[pattern, 0]
        mixed[pattern, 1] = mixed[pattern, 2] = 0.0
    for row in range(len(indices)):
        factor = power_of_two(int(max(powers[row] - largest[indices[row]], -1023)))
        for order in range(3):
            mixed[indices[row], order] += factor * layout.by_row[row, order]
    return _summed(at(mixed, 0), at(largest, 0), layout.counts)


@summing
def _summed(terms: Any, powers: Any, counts: Floats) -> tuple[float, float, float]:
    """The log-likelihood and its first two derivatives by one length, summed over patterns."""
    value = gradient = curvature = 0.0
    for pattern in range(len(counts)):
        likelihood = max(terms[pattern * LANES], LEAST_LIKELIHOOD)
        # The library's log takes one number at a time, and longer than all the rest.
        exponent = binary_exponent(likelihood * _ROOT_2)
        mantissa = likelihood * power_of_two(-exponent)
        x = (mantissa - 1) / (mantissa + 1)
        y = x * x
        series = 1 / 7 + y * (1 / 9 + y * (1 / 11 + y * (1 / 13 + y / 15)))
        log = 2 * x * (1 + y * (1 / 3 + y * (1 / 5 + y * series)))
        inverse = 1 / likelihood if likelihood > LEAST_LIKELIHOOD else 0.0
        first = terms[pattern * LANES + 1] * inverse
        value += counts[pattern] * (log + _LOG_2 * (exponent + powers[pattern]))
        gradient += counts[pattern] * first
        curvature += counts[pattern] * (terms[pattern * LANES + 2] * inverse - first * first)
    return value, gradient, curvature

"""The log-likelihood as a function of one branch, given the partials at its two ends."""

import math
from typing import Any

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point, summing
from dendropy_cir.likelihood.engine.layout import (
    COEFFICIENTS,
    FIRST_DERIVATIVE,
    LIKELIHOOD,
    N_TERMS,
    POWER,
    SECOND_DERIVATIVE,
    Layout,
    block_of,
    buffer,
    component_of,
    terms_of,
)
from dendropy_cir.likelihood.engine.local import graft, tabulate
from dendropy_cir.likelihood.engine.packs import filled, load, store
from dendropy_cir.likelihood.engine.simd import binary_exponent, power_of_two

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
    coefficients = buffer(layout, COEFFICIENTS)
    for index in range(len(layout.shapes)):
        component = component_of(layout, index)
        shape, size = component.shape, 0
        for rate in range(shape.n_rates):
            for value in range(shape.n_states):
                exponent = component.exponents[value, rate]
                term = component.masses[value, rate] * math.exp(length * exponent)
                for order in range(3):
                    coefficients[3 * size + order] = term
                    term *= exponent
                size += 1
        for block in range(shape.n_blocks):
            table, _ = block_of(layout, shape, layout.table, block)
            likelihood = first = second = filled(0.0)
            for slot in range(size):
                entry = load(table, 1 + slot)
                likelihood = likelihood + filled(coefficients[3 * slot]) * entry
                first = first + filled(coefficients[3 * slot + 1]) * entry
                second = second + filled(coefficients[3 * slot + 2]) * entry
            store(terms_of(layout, shape, LIKELIHOOD), block, likelihood)
            store(terms_of(layout, shape, FIRST_DERIVATIVE), block, first)
            store(terms_of(layout, shape, SECOND_DERIVATIVE), block, second)


@compiled
def _totals(layout: Layout) -> Any:
    """Mix each pattern's components; return the log-likelihood and two length derivatives."""
    if not len(layout.indices):
        return _summed(layout.by_row, layout.counts)
    by_row, mixed, indices = layout.by_row, layout.by_pattern, layout.indices
    powers, largest = by_row[POWER], mixed[POWER]
    for pattern in range(len(largest)):
        largest[pattern] = layout.invariant[1, pattern]
    for row in range(len(indices)):
        largest[indices[row]] = max(largest[indices[row]], powers[row])
    for pattern in range(len(largest)):
        factor = power_of_two(int(max(layout.invariant[1, pattern] - largest[pattern], -1023)))
        mixed[LIKELIHOOD, pattern] = factor * layout.invariant[0, pattern]
        mixed[FIRST_DERIVATIVE, pattern] = mixed[SECOND_DERIVATIVE, pattern] = 0.0
    for row in range(len(indices)):
        factor = power_of_two(int(max(powers[row] - largest[indices[row]], -1023)))
        for term in range(LIKELIHOOD, N_TERMS):
            mixed[term, indices[row]] += factor * by_row[term, row]
    return _summed(mixed, layout.counts)


@summing
def _summed(terms: Floats, counts: Floats) -> tuple[float, float, float]:
    """The log-likelihood and its first two derivatives by one length, summed over patterns."""
    value = gradient = curvature = 0.0
    for pattern in range(len(counts)):
        likelihood = max(terms[LIKELIHOOD, pattern], LEAST_LIKELIHOOD)
        # The library's log takes one number at a time, and longer than all the rest.
        exponent = binary_exponent(likelihood * _ROOT_2)
        mantissa = likelihood * power_of_two(-exponent)
        x = (mantissa - 1) / (mantissa + 1)
        y = x * x
        series = 1 / 7 + y * (1 / 9 + y * (1 / 11 + y * (1 / 13 + y / 15)))
        log = 2 * x * (1 + y * (1 / 3 + y * (1 / 5 + y * series)))
        inverse = 1 / likelihood if likelihood > LEAST_LIKELIHOOD else 0.0
        first = terms[FIRST_DERIVATIVE, pattern] * inverse
        value += counts[pattern] * (log + _LOG_2 * (exponent + terms[POWER, pattern]))
        gradient += counts[pattern] * first
        second = terms[SECOND_DERIVATIVE, pattern] * inverse
        curvature += counts[pattern] * (second - first * first)
    return value, gradient, curvature

"""Keeping partials in range by exact powers of two, which therefore change no result.

Entries may share a power only if something will mix them. Otherwise the one that underflows in
this subtree may be the one that counts in the end: a category of a chain that never moves, or a
state at a polytomy.
"""

from typing import Any

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.compiler import compiled, entry_point
from dendropy_cir.likelihood.engine.operators import Operators
from dendropy_cir.likelihood.engine.simd import binary_exponent, power_of_two

# What happens at a node. Each level has a power for every entry.
INHERIT, RESCALE, RESCALE_STATES_TOGETHER = 1, 2, 3
_NOTHING = -(2**31)
_LEAST_EXPONENT = -1000


@entry_point
def plan_scaling(steps: Ints, lengths: Floats, interval: int, plan: Ints, waiting: Ints) -> None:
    """Mark in ``plan`` the nodes to rescale: after every ``interval`` leaves, and the root."""
    n_nodes = len(steps)
    for step in range(n_nodes):
        node, first, second = steps[step, 0], steps[step, 1], steps[step, 2]
        waiting[node] = 1 if first == n_nodes else waiting[first] + waiting[second]
        last = step == n_nodes - 1
        mixes = last or lengths[node] > 0
        # Until states share a power again, no branch can be applied.
        apart = plan[first] == RESCALE or plan[second] == RESCALE
        if first < n_nodes and (last or apart or waiting[node] >= interval):
            plan[node], waiting[node] = RESCALE_STATES_TOGETHER if mixes else RESCALE, 0
        elif plan[first] or plan[second]:
            plan[node] = INHERIT


@compiled
def rescale(
    operators: Operators, row: Any, powers: Any, factors: Any, states: bool, rates: bool
) -> int:
    """Bring a row near 1, with one power along the axes named; return the least exponent met."""
    n, k, step = operators.n_states, operators.n_rates, len(operators.rates)
    height, width = n if states else 1, k if rates else 1
    least = 0
    for first_state in range(0, n, height):
        for first_rate in range(0, k, width):
            corner = first_state * step + first_rate
            top, largest = _NOTHING, _LEAST_EXPONENT
            for start in range(corner, corner + height * step, step):
                for entry in range(start, start + width):
                    exponent = max(binary_exponent(row[entry]), _LEAST_EXPONENT)
                    largest = max(largest, exponent)
                    top = max(top, exponent + powers[entry] if row[entry] != 0 else _NOTHING)
            top, least = 0 if top == _NOTHING else top, min(least, largest)
            for start in range(corner, corner + height * step, step):
                for entry in range(start, start + width):
                    shift = max(powers[entry] - top, -1023) if row[entry] != 0 else 0
                    factors[entry], powers[entry] = power_of_two(shift), top
                    row[entry] *= factors[entry]
    return least

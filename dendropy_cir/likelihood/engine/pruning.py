"""Felsenstein's pruning over states and rates: the one engine behind every model.

A ``reversible`` pass keeps every node's partials, so that ``backward`` can differentiate it.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.blocks import Block
from dendropy_cir.likelihood.engine.compiler import entry_point, summing
from dendropy_cir.likelihood.engine.forward import CHUNK, N_BUFFERS, Memory, forward
from dendropy_cir.likelihood.engine.operators import LEFT, RIGHT, Operators
from dendropy_cir.likelihood.engine.reverse import BRANCH_RATE, Sums, reverse
from dendropy_cir.likelihood.engine.scaling import plan_scaling
from dendropy_cir.likelihood.engine.simd import at, view
from dendropy_cir.likelihood.engine.workspace import scratch

_SAFE_EXPONENT = -830  # above this, whatever underflowed on the way was negligible
_LEAVES_WITHOUT_SCALING = 128
_LEAVES_BETWEEN_SCALINGS = 48

Branch: TypeAlias = Callable[[int, Floats], None]
"""Applies the branch above a node to rows × states × rates, in place."""


@entry_point
def prune(
    operators: Operators,
    block: Block,
    memory: Memory,
    reversible: bool,
    waiting: Ints,
    totals: Floats,
    logs: Floats,
) -> None:
    """Fill in each pattern's likelihood, as ``totals * exp(logs)``.

    It scales rarely, and starts again with scaling at every node if that came near underflow.
    """
    few_leaves = len(block.steps) < 2 * _LEAVES_WITHOUT_SCALING
    for attempt in range(2):
        interval = 1 if attempt else 0 if few_leaves else _LEAVES_BETWEEN_SCALINGS
        _lay_out(operators, block, memory, reversible, interval, waiting)
        least = forward(operators, block, memory, 0, len(block.steps))
        smallest = _at_root(operators, block, memory, totals, logs)
        if least > _SAFE_EXPONENT and smallest > 2.0**_SAFE_EXPONENT:
            break


@entry_point
def _lay_out(
    operators: Operators,
    block: Block,
    memory: Memory,
    reversible: bool,
    interval: int,
    waiting: Ints,
) -> None:
    """Give each node its rows on the tape, write the table of codes, and plan the scaling."""
    (n, k), n_codes, n_nodes = operators.exponents.shape, len(block.state_sets), len(block.steps)
    for node in range(n_nodes + 1):
        memory.plan[node] = waiting[node] = memory.offsets[node] = 0
    for node in range(n_nodes):
        start = block.starts[node] if reversible else block.slots[node] * block.sizes[-1]
        memory.offsets[node] = n_codes + 1 + start
    codes = view(at(memory.tape, 0), (n_codes + 1, n, k))
    for state in range(n):
        for rate in range(k):
            real = state < operators.n_states and rate < operators.n_rates
            for code in range(n_codes):
                codes[code, state, rate] = block.state_sets[code, state] if real else 0.0
            codes[n_codes, state, rate], memory.powers[state * k + rate] = 1.0, 0
    if interval:
        plan_scaling(block.steps, operators.lengths, interval, memory.plan, waiting)


@entry_point
def _at_root(
    operators: Operators, block: Block, memory: Memory, totals: Floats, logs: Floats
) -> float:
    """Sum each pattern's partial over the stationary distribution; return the smallest sum."""
    (n, k), root, smallest = operators.exponents.shape, len(block.steps) - 1, math.inf
    for pattern in range(len(totals)):
        start, total = (memory.offsets[root] + block.root_rows[pattern]) * n * k, 0.0
        for state in range(n):
            row = at(memory.tape, start + state * k)
            total += operators.frequencies[state] * dot(row, at(operators.weights, 0), k)
        totals[pattern], smallest = total, min(smallest, abs(total))
        logs[pattern] = math.log(2) * memory.powers[start] if memory.plan[root] else 0.0
    return smallest


@summing
def dot(first: Any, second: Any, size: int) -> float:
    """The inner product of the numbers at two pointers."""
    total = 0.0
    for index in range(size):
        total += first[index] * second[index]
    return total


@entry_point
def backward(
    operators: Operators,
    block: Block,
    memory: Memory,
    seeds: Floats,
    spare: Floats,
    sums: Sums,
    by_prior: Floats,
) -> None:
    """Backpropagate ``seeds @ totals`` into ``sums`` and ``by_prior``, with the scaling held."""
    (n, k), n_slots = operators.exponents.shape, 0
    for slot in block.slots:
        n_slots = max(n_slots, slot + 1)
    adjoints = view(at(spare, 0), (n_slots, block.sizes[-1] * n * k))
    root = adjoints[block.slots[-1]]
    for entry in range(len(root)):
        root[entry] = 0.0
    for pattern in range(len(seeds)):
        start = block.root_rows[pattern] * n * k
        partial = at(memory.tape, memory.offsets[-2] * n * k + start)
        for state in range(n):
            seed = seeds[pattern] * operators.frequencies[state]
            for rate in range(k):
                root[start + state * k + rate] += seed * operators.weights[rate]
                by_prior[state * k + rate] += seeds[pattern] * partial[state * k + rate]
    reverse(operators, block, memory, adjoints, sums)


class Pass:
    """One pass from the leaves to the root, for one site class.

    Each pattern's likelihood is ``totals * exp(logs)``, which is negative where a spectral chain
    fails. A ``reversible`` pass lasts until this thread starts another. ``branch`` takes the place
    of the operators' own branches.
    """

    def __init__(
        self,
        operators: Operators,
        block: Block,
        *,
        reversible: bool = False,
        branch: Branch | None = None,
    ) -> None:
        self._operators, self._block = operators, block
        self._memory = memory = _memory(operators, block, reversible)
        self.totals, self.logs = np.empty((2, len(block.root_rows)))
        waiting = np.empty_like(memory.plan)
        if branch is None:
            prune(operators, block, memory, reversible, waiting, self.totals, self.logs)
            return
        _lay_out(operators, block, memory, reversible, 1, waiting)
        joining = operators._replace(lengths=0 * operators.lengths)
        rows = memory.tape.reshape(-1, *operators.exponents.shape)
        for step, node in enumerate(block.steps[:, 0].tolist()):
            forward(joining, block, memory, step, step + 1)
            if operators.lengths[node] > 0:
                node_rows = rows[memory.offsets[node] :][: block.sizes[node]]
                branch(node, node_rows[:, : operators.n_states, : operators.n_rates])
        _at_root(operators, block, memory, self.totals, self.logs)

    @property
    def log_magnitudes(self) -> Floats:
        """The log of the size of each pattern's likelihood."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(abs(self.totals)) + self.logs)

    def by_row(self, n_columns: int) -> Floats:
        """Each node's posterior summaries, as nodes × patterns × columns of ``Sums.by_row``.

        The block must not share rows.
        """
        operators, block = self._operators, self._block
        tilts, size = np.empty((0, 0, 0)), operators.exponents.size
        if operators.rates_change and n_columns > BRANCH_RATE:
            tilts = (operators.bases[LEFT] * operators.rates) @ operators.bases[RIGHT]
        summaries = np.zeros((len(block.sources), n_columns))
        sums = Sums(np.empty(0), np.empty((0, 0, 0)), np.empty((0, 0, 0, 0)), summaries, tilts)
        seeds = np.divide(1, self.totals, np.zeros(len(self.totals)), where=self.totals != 0)
        spare = scratch("adjoints", int((block.slots.max() + 1) * block.sizes[-1]) * size)
        backward(operators, block, self._memory, seeds, spare, sums, np.zeros(size))
        return summaries.reshape(-1, len(seeds), n_columns)[block.starts // len(seeds)]


def _memory(operators: Operators, block: Block, reversible: bool) -> Memory:
    """The working arrays for one pass; every node's partials are kept if it is ``reversible``."""
    n, k = operators.exponents.shape
    n_rows = len(block.sources) if reversible else int((block.slots.max() + 1) * block.sizes[-1])
    size = (len(block.state_sets) + 1 + n_rows) * n * k
    room = operators.pairs.shape[1] * k * k if len(operators.bases) else n * n * k
    offsets, plan = np.empty((2, len(block.steps) + 1), dtype=np.int64)
    return Memory(
        scratch("tape", size),
        scratch("powers", size, np.int32),
        offsets,
        plan,
        scratch("buffers", N_BUFFERS * CHUNK * n * k).reshape(N_BUFFERS, -1),
        np.empty((n, k)),
        scratch("matrices", 3 * room).reshape(3, -1),
    )

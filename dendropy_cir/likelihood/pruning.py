"""Felsenstein's pruning over states and rates: the one engine behind every rate model."""

import math

import numpy as np

from dendropy_cir._types import Floats, Ints
from dendropy_cir.likelihood.blocks import Block
from dendropy_cir.likelihood.operators import Operators
from dendropy_cir.likelihood.scaling import NO_POWERS, STATE_AXIS, mixed_axes, rescale
from dendropy_cir.likelihood.topology import Topology
from dendropy_cir.likelihood.workspace import scratch

CHUNK_ENTRIES = 24576  # three arrays of this many doubles fit a level-2 cache
_SAFE = 1e-250  # above this, whatever underflowed on the way was negligible
_LEAVES_WITHOUT_SCALING = 128
_LEAVES_BETWEEN_SCALINGS = 32


class _NearUnderflow(Exception):
    pass


class Pruner:
    """Evaluates blocks of patterns under one set of branch operators."""

    def __init__(self, topology: Topology, state_sets: Floats, operators: Operators) -> None:
        self.topology, self.state_sets, self.operators = topology, state_sets, operators
        system = operators.system
        self.n_states, self.n_rates = len(system.values), len(operators.weights)
        self.chunk = max(16, CHUNK_ENTRIES // (self.n_states * self.n_rates))
        # A leaf's message is leaf_basis @ leaf_terms: the increments, and last the code itself.
        projections = system.right[:, None, :] * (state_sets @ system.left.T)
        self._leaf_basis = np.dstack([projections, state_sets.T]).reshape(-1, self.n_states + 1)
        self._leaf_terms = np.ones((topology.n_leaves, self.n_states + 1, self.n_rates))
        self._leaf_terms[:, :-1] = operators.leaf_increments(topology.n_leaves)

    def leaf_message(self, leaf: int) -> Floats:
        message: Floats = self._leaf_basis @ self._leaf_terms[leaf]
        return message.reshape(self.n_states, -1, self.n_rates)

    def log_likelihoods(self, block: Block) -> Floats:
        """One value a pattern: NaN where a spectral chain came out negative."""
        return self.forward(block, record=False).values

    def forward(self, block: Block, *, record: bool) -> "Pass":
        """Scale rarely, and start again with scaling at every node if that came near underflow."""
        few_leaves = self.topology.n_leaves <= _LEAVES_WITHOUT_SCALING
        with np.errstate(all="ignore"):
            try:
                return Pass(
                    self, block, record, math.inf if few_leaves else _LEAVES_BETWEEN_SCALINGS
                )
            except _NearUnderflow:
                return Pass(self, block, record, 1)


class Pass:
    """One pass from the leaves to the root. If recorded, it holds what the reverse pass needs,
    in scratch memory that lasts until this thread's next pass.
    """

    def __init__(self, pruner: Pruner, block: Block, record: bool, interval: float) -> None:
        self._pruner, self._block, self._record, self._interval = pruner, block, record, interval
        self.messages: dict[int, Floats] = {}  # the partial at the top of each node's branch
        self.rotated: dict[tuple[int, int], Floats] = {}  # by node and first row: in Q's eigenbasis
        self.factors: dict[tuple[int, int], Floats] = {}  # likewise: the scaling applied
        self._powers: dict[int, Ints] = {}
        n_leaves, self._root = pruner.topology.n_leaves, len(block.n_rows) - 1
        n, k = pruner.n_states, pruner.n_rates
        self._memory = _Memory(2 * n * k * sum(block.n_rows[n_leaves:]) if record else 0)
        self._buffers = scratch("chunks", 3 * n * pruner.chunk * k).reshape(3, -1)
        self._unscaled = [1] * n_leaves  # leaves multiplied in since the last scaling

        for node, children in enumerate(pruner.topology.joins, n_leaves):
            for child in children:
                if child < n_leaves:
                    self.messages[child] = pruner.leaf_message(child)
            self._join(node, children, block.child_rows[node - n_leaves])
            for child in () if record else children:
                del self.messages[child]
                self._memory.release(child)

        self.root = self.messages[self._root]
        by_rate = pruner.operators.system.frequencies @ self.root.reshape(n, -1)
        self.totals = by_rate.reshape(-1, k) @ pruner.operators.weights
        if interval == math.inf and (abs(self.totals) < _SAFE).any():
            raise _NearUnderflow
        powers = self._powers.get(self._root, NO_POWERS)
        self.values: Floats = np.log(self.totals) + powers[0, :, 0] * math.log(2)

    def _join(self, node: int, children: tuple[int, int], rows: tuple[Ints, Ints]) -> None:
        """Multiply two messages and carry the product up the node's branch, a chunk at a time."""
        pruner, n_rows = self._pruner, len(rows[0])
        operators, n, k = pruner.operators, pruner.n_states, pruner.n_rates
        message = self._memory.claim(node, n * n_rows * k).reshape(n, -1, k)
        self.messages[node] = message
        first, second = self.messages[children[0]], self.messages[children[1]]
        shared, powers = self._plan_scaling(node, children, rows)
        has_branch, new_powers = pruner.topology.has_branch[node], []
        for start in range(0, n_rows, pruner.chunk):
            part = slice(start, start + pruner.chunk)
            size = n * min(pruner.chunk, n_rows - start) * k
            work = self._buffers[:, :size].reshape(3, n, -1, k)
            product, other = work[0], work[1]
            first.take(rows[0][part], 1, product, "clip")
            second.take(rows[1][part], 1, other, "clip")
            product = np.multiply(product, other, out=product if has_branch else message[:, part])
            if shared is not None:
                scaled = rescale(product, powers[:, part] if powers.size > 1 else powers, shared)
                if scaled.smallest < _SAFE and self._interval > 1:
                    raise _NearUnderflow
                new_powers.append(scaled.powers)
                if self._record:
                    self.factors[node, start] = scaled.factors
            if has_branch:
                if self._record:
                    other = self._memory.claim(node, size).reshape(n, -1, k)
                    self.rotated[node, start] = other
                flat, out = product.reshape(n, -1), message[:, part].reshape(n, -1)
                np.matmul(operators.system.left, flat, out=other.reshape(n, -1))
                operators.along_rates(node, other, work[2])
                np.matmul(operators.system.right, work[2].reshape(n, -1), out=out)
                if operators.incremental[node]:
                    out += flat
        if new_powers or powers is not NO_POWERS:
            self._powers[node] = np.concatenate(new_powers, axis=1) if new_powers else powers

    def _plan_scaling(
        self, node: int, children: tuple[int, int], rows: tuple[Ints, Ints]
    ) -> tuple[tuple[int, ...] | None, Ints]:
        """The axes that share a power if this node is scaled, and the powers that it inherits."""
        if self._interval == math.inf:
            return None, NO_POWERS
        powers = NO_POWERS
        for child, child_rows in zip(children, rows, strict=True):
            if child in self._powers:
                powers = powers + self._powers.pop(child).take(child_rows, axis=1)
        operators, last = self._pruner.operators, node == self._root
        mixes = last or bool(operators.lengths[node] > 0)
        waiting = self._unscaled[children[0]] + self._unscaled[children[1]]
        due = last or waiting >= self._interval or (mixes and powers.shape[STATE_AXIS] > 1)
        self._unscaled.append(0 if due else waiting)
        shared = mixed_axes(states=mixes, rates=last or operators.rates_change)
        return shared if due else None, powers


class _Memory:
    """Room for messages: one long run if all are kept, or else a few slots used in turn."""

    def __init__(self, kept: int) -> None:
        self._run = scratch("tape", kept) if kept else None
        self._slots: dict[int, int] = {}
        self._free: list[int] = []

    def claim(self, node: int, size: int) -> Floats:
        if self._run is not None:
            claimed, self._run = self._run[:size], self._run[size:]
            return claimed
        self._slots[node] = self._free.pop() if self._free else len(self._slots)
        return scratch(self._slots[node], size)

    def release(self, node: int) -> None:
        if node in self._slots:
            self._free.append(self._slots.pop(node))

"""Felsenstein's pruning over states and rates: the one engine behind every rate model."""

import math

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.blocks import Block, Join
from dendropy_cir.likelihood.engine.operators import Operators
from dendropy_cir.likelihood.engine.scaling import NO_POWERS, STATE_AXIS, mixed_axes, rescale
from dendropy_cir.likelihood.engine.workspace import scratch
from dendropy_cir.likelihood.topology import Topology

CHUNK_ENTRIES = 65536  # two arrays of this many doubles fit a level-2 cache
_SAFE = 1e-250  # above this, whatever underflowed on the way was negligible
_LEAVES_WITHOUT_SCALING = 128
_LEAVES_BETWEEN_SCALINGS = 64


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
        interval = math.inf if few_leaves else _LEAVES_BETWEEN_SCALINGS
        with np.errstate(all="ignore"):
            try:
                return Pass(self, block, record, interval)
            except _NearUnderflow:
                return Pass(self, block, record, 1)


class Pass:
    """One pass from the leaves to the root. If recorded, it holds what the reverse pass needs,
    in scratch memory that lasts until this thread's next pass.
    """

    def __init__(self, pruner: Pruner, block: Block, record: bool, interval: float) -> None:
        self._pruner, self._record, self._interval = pruner, record, interval
        # The partial at the top of each node's branch; a heavy child's has its parent's rows.
        self.messages: dict[int, Floats] = {}
        self.factors: dict[int, Floats] = {}  # the scaling that a node's partial got
        self._powers: dict[int, Ints] = {}
        n_leaves, n, k = pruner.topology.n_leaves, pruner.n_states, pruner.n_rates
        self._root = n_leaves + len(block.joins) - 1
        self._buffers = scratch("chunks", 3 * n * pruner.chunk * k).reshape(3, -1)
        self._unscaled = [1] * n_leaves  # leaves multiplied in since the last scaling
        tape = scratch("tape", n * k * sum(block.room) if record else 0)

        for node, (join, room) in enumerate(zip(block.joins, block.room, strict=True), n_leaves):
            if record:
                message, tape = tape[: n * room * k].reshape(n, room, k), tape[n * room * k :]
            elif join.kept:  # a path of heavy children is worked in place
                message = self.messages[join.heavy]
            else:  # the waiting messages form a stack, whose depth names a free buffer
                message = scratch(len(self.messages), n * room * k).reshape(n, room, k)
            self._gather_children(join)
            self._join(node, join, message)
            self.messages[node] = message
            if not record:
                del self.messages[join.heavy], self.messages[join.light]

        self.root = self.messages[self._root]
        by_rate = pruner.operators.system.frequencies @ self.root.reshape(n, -1)
        self.by_rate = by_rate.reshape(-1, k)
        self.totals = self.by_rate @ pruner.operators.weights
        if interval == math.inf and (abs(self.totals) < _SAFE).any():
            raise _NearUnderflow
        powers = self._powers.get(self._root, NO_POWERS)
        self.values: Floats = np.log(self.totals) + powers[0, :, 0] * math.log(2)

    def _gather_children(self, join: Join) -> None:
        if join.light < self._pruner.topology.n_leaves:
            self.messages[join.light] = self._pruner.leaf_message(join.light)
        if join.kept:
            heavy = self.messages[join.heavy]
            heavy[:, join.kept : len(join.light_rows)] = heavy.take(join.copied, 1)
        else:
            self.messages[join.heavy] = self._pruner.leaf_message(join.heavy).take(join.copied, 1)

    def _join(self, node: int, join: Join, message: Floats) -> None:
        """Multiply two messages and carry the product up the node's branch, a chunk at a time."""
        pruner, n_rows = self._pruner, len(join.light_rows)
        operators, n, k = pruner.operators, pruner.n_states, pruner.n_rates
        heavy, light = self.messages[join.heavy], self.messages[join.light]
        shared, powers = self._plan_scaling(node, join)
        has_branch, incremental = pruner.topology.has_branch[node], operators.incremental[node]
        left, right = operators.system.left, operators.system.right
        flat_message, scalings = message.reshape(n, -1), []
        for start in range(0, n_rows, pruner.chunk):
            stop = min(start + pruner.chunk, n_rows)
            flat = self._buffers[:, : n * (stop - start) * k].reshape(3, n, -1)
            work = flat.reshape(3, n, -1, k)
            taken = light.take(join.light_rows[start:stop], 1, work[0], "clip")
            product = taken if has_branch else message[:, start:stop]
            np.multiply(taken, heavy[:, start:stop], product)
            if shared is not None:
                inherited = powers[:, start:stop] if powers.size > 1 else powers
                scaled = rescale(product, inherited, shared)
                if scaled.smallest < _SAFE and self._interval > 1:
                    raise _NearUnderflow
                scalings.append(scaled)
            if has_branch:
                moved, out = 2 if incremental else 0, flat_message[:, start * k : stop * k]
                np.matmul(left, flat[0], flat[1])
                operators.along_rates(node, work[1], work[moved])
                np.matmul(right, flat[moved], out)
                if incremental:
                    out += flat[0]
        if scalings:
            powers = np.concatenate([scaled.powers for scaled in scalings], axis=1)
            if self._record:
                self.factors[node] = np.concatenate([scaled.factors for scaled in scalings], axis=1)
        if powers is not NO_POWERS:
            self._powers[node] = powers

    def _plan_scaling(self, node: int, join: Join) -> tuple[tuple[int, ...] | None, Ints]:
        """The axes that share a power if this node is scaled, and the powers that it inherits."""
        if self._interval == math.inf:
            return None, NO_POWERS
        powers = NO_POWERS
        if join.heavy in self._powers:
            own = self._powers.pop(join.heavy)
            powers = np.concatenate([own, own.take(join.copied, axis=1)], axis=1)
        if join.light in self._powers:
            powers = powers + self._powers.pop(join.light).take(join.light_rows, axis=1)
        operators, last = self._pruner.operators, node == self._root
        mixes = last or bool(operators.lengths[node] > 0)
        waiting = self._unscaled[join.heavy] + self._unscaled[join.light]
        due = last or waiting >= self._interval or (mixes and powers.shape[STATE_AXIS] > 1)
        self._unscaled.append(0 if due else waiting)
        shared = mixed_axes(states=mixes, rates=last or operators.rates_change)
        return shared if due else None, powers

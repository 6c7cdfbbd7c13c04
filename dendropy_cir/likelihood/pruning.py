"""Felsenstein's pruning over states and rates: the one engine behind every rate model."""

import math
from dataclasses import dataclass

import numpy as np

from dendropy_cir._types import Floats, Ints
from dendropy_cir.likelihood.blocks import Block
from dendropy_cir.likelihood.operators import Operators
from dendropy_cir.likelihood.topology import Topology
from dendropy_cir.likelihood.workspace import scratch

CHUNK_ENTRIES = 24576  # three arrays of this many doubles fit a level-2 cache
_SAFE = 1e-270  # above this, whatever underflowed on the way was negligible
_LEAVES_WITHOUT_SCALING = 128
_LEAVES_BETWEEN_SCALINGS = 32


@dataclass(eq=False)
class Tape:
    """What the reverse pass needs from the forward one, by node. It lives in scratch memory."""

    messages: dict[int, Floats]  # the partial at the top of the node's branch
    rotated: dict[tuple[int, int], Floats]  # by first row: the partial in Q's eigenbasis
    shifts: dict[int, Ints]  # powers of two taken out at the node
    root: Floats
    root_weights: Floats  # rows × rates: derivative of the log-likelihood by π·root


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

    def log_likelihoods(self, block: Block) -> Floats:
        """One value a pattern: NaN where a spectral chain came out negative."""
        return self.forward(block, record=False)[0]

    def forward(self, block: Block, *, record: bool) -> tuple[Floats, Tape]:
        """Scale rarely, and start again with scaling at every node if that came near underflow."""
        few_leaves = self.topology.n_leaves <= _LEAVES_WITHOUT_SCALING
        interval = math.inf if few_leaves else _LEAVES_BETWEEN_SCALINGS
        with np.errstate(all="ignore"):
            result = self._pass(block, record, interval) or self._pass(block, record, 1)
        assert result is not None
        return result

    def _pass(self, block: Block, record: bool, interval: float) -> tuple[Floats, Tape] | None:
        n_leaves, root = self.topology.n_leaves, len(block.n_rows) - 1
        width = self.n_states * self.n_rates
        memory = _Memory(block, n_leaves, width, record)
        tape = Tape({}, {}, {}, np.empty(0), np.empty(0))
        messages = tape.messages
        unscaled = [1] * n_leaves  # leaves multiplied in since the last scaling
        powers: dict[int, Ints] = {}

        for node, children in enumerate(self.topology.joins, n_leaves):
            rows = block.child_rows[node - n_leaves]
            for child in children:
                if child < n_leaves:
                    table = self._leaf_basis @ self._leaf_terms[child]
                    messages[child] = table.reshape(self.n_states, -1, self.n_rates)
            unscaled.append(unscaled[children[0]] + unscaled[children[1]])
            if unscaled[node] >= interval or (node == root and interval < math.inf):
                # Categories that never mix are scaled apart: the one that is negligible in this
                # subtree may be the one that counts in the end.
                columns = 1 if self.operators.rates_change else self.n_rates
                tape.shifts[node] = np.empty((block.n_rows[node], columns), dtype=np.int32)
                unscaled[node] = 0
            messages[node] = memory.message(node).reshape(self.n_states, -1, self.n_rates)
            if self._join(node, children, rows, tape, memory) < _SAFE and interval > 1:
                return None
            taken_out = [
                powers.pop(c)[r] for c, r in zip(children, rows, strict=True) if c in powers
            ]
            if node in tape.shifts:
                taken_out.append(tape.shifts[node])
            if taken_out:
                powers[node] = sum(taken_out[1:], taken_out[0])
            if not record:
                for child in children:
                    del messages[child]
                    memory.release(child)
                    tape.shifts.pop(child, None)
        tape.root = messages[root]
        return self._finish(tape, powers.get(root), record)

    def _join(
        self,
        node: int,
        children: tuple[int, int],
        rows: tuple[Ints, Ints],
        tape: Tape,
        memory: "_Memory",
    ) -> float:
        """Multiply two messages and carry them up a branch; return the smallest scale met."""
        operators, n, k = self.operators, self.n_states, self.n_rates
        to_eigen, to_states = operators.system.left, operators.system.right
        first, second = tape.messages[children[0]], tape.messages[children[1]]
        message, shifts = tape.messages[node], tape.shifts.get(node)
        buffers = scratch("chunks", 3 * n * self.chunk * k).reshape(3, -1)
        smallest = 1.0
        for start in range(0, len(rows[0]), self.chunk):
            part = slice(start, start + self.chunk)
            first_rows = rows[0][part]
            size = n * len(first_rows) * k
            product, other, moved = buffers[:, :size].reshape(3, n, -1, k)
            first.take(first_rows, 1, product, "clip")
            second.take(rows[1][part], 1, other, "clip")
            if shifts is None and not self.topology.has_branch[node]:
                np.multiply(product, other, out=message[:, part])
                continue
            product *= other
            if shifts is not None:
                smallest = min(smallest, take_out_powers(product, shifts[part]))
            if not self.topology.has_branch[node]:
                message[:, part] = product
                continue
            if memory.record:
                other = tape.rotated[node, start] = memory.claim(size).reshape(n, -1, k)
            out = message[:, part].reshape(n, -1)
            np.matmul(to_eigen, product.reshape(n, -1), out=other.reshape(n, -1))
            operators.along_rates(node, other, moved)
            np.matmul(to_states, moved.reshape(n, -1), out=out)
            if operators.incremental[node]:
                out += product.reshape(n, -1)
        return smallest

    def _finish(self, tape: Tape, powers: Ints | None, record: bool) -> tuple[Floats, Tape] | None:
        weights = self.operators.weights
        by_rate = self.operators.system.frequencies @ tape.root.reshape(self.n_states, -1)
        by_rate = by_rate.reshape(-1, self.n_rates)
        if powers is None:
            totals = by_rate @ weights
            if (abs(totals) < _SAFE).any():
                return None
            values = np.log(totals)
        else:
            powers = np.where(by_rate == 0, np.iinfo(np.int32).min // 2, powers)
            top = powers.max(axis=1)
            weights = np.ldexp(weights, powers - top[:, None])
            totals = (by_rate * weights).sum(axis=1)
            values = np.log(totals) + top * math.log(2)
        if record:
            tape.root_weights = weights / totals[:, None]
        return values, tape


def take_out_powers(partial: Floats, shifts: Ints) -> float:
    """Scale by exact powers of two, written to ``shifts``; return the smallest scale."""
    scales = abs(partial).max(axis=0)
    if shifts.shape[1] == 1:
        scales = scales.max(axis=1, keepdims=True)
    shifts[:] = np.maximum(np.frexp(scales)[1], -1000)
    partial *= np.ldexp(1.0, -shifts)
    return float(scales.min())


class _Memory:
    """Room for messages: a few slots used in turn, or one long run when all are recorded."""

    def __init__(self, block: Block, n_leaves: int, width: int, record: bool) -> None:
        self.record, self._n_rows, self._width = record, block.n_rows, width
        self._run = scratch("tape", 2 * width * sum(block.n_rows[n_leaves:]) if record else 0)
        self._slots: dict[int, int] = {}
        self._free: list[int] = []

    def claim(self, size: int) -> Floats:
        claimed, self._run = self._run[:size], self._run[size:]
        return claimed

    def message(self, node: int) -> Floats:
        size = self._width * self._n_rows[node]
        if self.record:
            return self.claim(size)
        self._slots[node] = self._free.pop() if self._free else len(self._slots)
        return scratch(self._slots[node], size)

    def release(self, node: int) -> None:
        if node in self._slots:
            self._free.append(self._slots.pop(node))

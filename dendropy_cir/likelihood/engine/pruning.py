"""Felsenstein's pruning over states and rates: the one engine behind every model."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.blocks import Block
from dendropy_cir.likelihood.engine.forward import CHUNK, N_BUFFERS, Memory, forward
from dendropy_cir.likelihood.engine.gradient import Derivatives
from dendropy_cir.likelihood.engine.operators import LEFT, RIGHT, Operators
from dendropy_cir.likelihood.engine.reverse import BRANCH_RATE, Sums, reverse
from dendropy_cir.likelihood.engine.scaling import plan_scaling
from dendropy_cir.likelihood.engine.simd import LANES
from dendropy_cir.likelihood.engine.workspace import scratch

_SAFE_EXPONENT = -830  # above this, whatever underflowed on the way was negligible
_LEAVES_WITHOUT_SCALING = 128
_LEAVES_BETWEEN_SCALINGS = 48

Branch: TypeAlias = Callable[[int, Floats], None]
"""Applies the branch above a node to rows × states × rates, in place."""


def tape_size(operators: Operators, block: Block) -> int:
    return (len(block.state_sets) + 1 + len(block.sources)) * operators.exponents.size


class Pass:
    """One pass from the leaves to the root. Each pattern's likelihood is ``totals * exp(logs)``,
    which is negative where a spectral chain fails.

    With a ``tape`` of ``tape_size`` entries, and as many ``powers``, the pass can be reversed.
    ``branch`` takes the place of the operators' own branches.
    """

    def __init__(
        self,
        operators: Operators,
        block: Block,
        tape: tuple[Floats, Ints] | None = None,
        branch: Branch | None = None,
    ) -> None:
        self._operators, self._block = operators, block
        self._memory = memory = _memory(operators, block, tape)
        size, first = operators.exponents.size, memory.offsets[-2]
        root = memory.tape[first * size : (first + block.sizes[-1]) * size]
        self._root = root.reshape(-1, size)
        self._prior = (operators.frequencies[:, None] * operators.weights).ravel()
        # Scale rarely, and start again with scaling at every node if that came near underflow.
        few_leaves = len(block.steps) < 2 * _LEAVES_WITHOUT_SCALING
        for interval in (0 if few_leaves else _LEAVES_BETWEEN_SCALINGS, 1):
            if interval:
                memory.plan[:] = 0
                spare = np.zeros_like(memory.plan)
                plan_scaling(block.steps, operators.lengths, interval, memory.plan, spare)
            least = self._run(branch)
            totals = self._root @ self._prior
            if least > _SAFE_EXPONENT and abs(totals).min() > 2.0**_SAFE_EXPONENT:
                break
        self.totals: Floats = totals[block.root_rows]
        self.logs: Floats = np.zeros(len(self.totals))
        if interval:
            self.logs += math.log(2) * memory.powers[(first + block.root_rows) * size]

    def _run(self, branch: Branch | None) -> int:
        operators, block, memory = self._operators, self._block, self._memory
        if branch is None:
            return int(forward(operators, block, memory, 0, len(block.steps)))
        joining, least = operators._replace(lengths=0 * operators.lengths), 0
        rows = memory.tape.reshape(-1, *operators.exponents.shape)
        for step, node in enumerate(block.steps[:, 0].tolist()):
            least = min(least, forward(joining, block, memory, step, step + 1))
            if operators.lengths[node] > 0:
                own = rows[memory.offsets[node] :][: block.sizes[node]]
                branch(node, own[:, : operators.n_states, : operators.n_rates])
        return least

    @property
    def log_magnitudes(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(abs(self.totals)) + self.logs

    def derivatives(self, seeds: Floats, *, by_matrix: bool) -> "Derivatives":
        """Of ``seeds @ totals``, with the powers held. Leaving out Q's saves time."""
        operators, empty = self._operators, np.empty((0, 0, 0))
        n, k = operators.exponents.shape
        moving = len(operators.bases) > 0
        sums = Sums(
            np.zeros(len(operators.lengths)),
            np.zeros((operators.pairs.shape[1] if by_matrix else n, k, k) if moving else (n, n, k)),
            np.zeros((2 * (moving and by_matrix), n, n, LANES)),
            np.empty((0, 0)),
            empty,
        )
        by_prior = (self._reverse(seeds, sums) @ self._root).reshape(n, k)
        commutator = np.subtract(*sums.commutator.sum(axis=3)) if len(sums.commutator) else None
        return Derivatives(sums.lengths, by_prior, sums.exponents, commutator)

    def by_row(self, seeds: Floats, n_columns: int) -> Floats:
        """Nodes × patterns × the first columns of ``Sums.by_row``, each times ``seeds * totals``.

        The block must not share rows, and the operators must have bases.
        """
        operators, block = self._operators, self._block
        tilts = np.empty((0, 0, 0))
        if operators.rates_change and n_columns > BRANCH_RATE:
            tilts = (operators.bases[LEFT] * operators.rates) @ operators.bases[RIGHT]
        found = np.zeros((len(block.sources), n_columns))
        sums = Sums(np.empty(0), np.empty((0, 0, 0)), np.empty((0, 0, 0, 0)), found, tilts)
        self._reverse(seeds, sums)
        return found.reshape(-1, len(seeds), n_columns)[block.starts // len(seeds)]

    def _reverse(self, seeds: Floats, sums: Sums) -> Floats:
        operators, block = self._operators, self._block
        by_row = np.bincount(block.root_rows, seeds)
        n_slots, size = int(block.slots.max()) + 1, self._root.size
        adjoints = scratch("adjoints", n_slots * size).reshape(n_slots, size)
        np.multiply(
            by_row[:, None], self._prior, adjoints[block.slots[-1]].reshape(len(by_row), -1)
        )
        reverse(operators, block, self._memory, adjoints, sums)
        return np.asarray(by_row, dtype=float)


def recorded_passes(pieces: Sequence[tuple[Operators, Block]]) -> list[Pass]:
    """Passes that can all be reversed, until this thread records others."""
    ends = np.cumsum([0, *(tape_size(*piece) for piece in pieces)]).tolist()
    tape, powers = scratch("tape", ends[-1]), scratch("powers", ends[-1], np.int32)
    return [
        Pass(*piece, (tape[start:stop], powers[start:stop]))
        for piece, (start, stop) in zip(pieces, itertools.pairwise(ends), strict=True)
    ]


def _memory(operators: Operators, block: Block, tape: tuple[Floats, Ints] | None) -> Memory:
    n, k = operators.exponents.shape
    n_codes, height = len(block.state_sets) + 1, int(block.sizes[-1])
    offsets = np.zeros(len(block.steps) + 1, dtype=np.int64)
    offsets[:-1] = n_codes + (block.slots * height if tape is None else block.starts)
    if tape is None:
        size = (int(offsets.max()) + height) * n * k
        tape = scratch("slots", size), scratch("slot powers", size, np.int32)
    codes = tape[0][: n_codes * n * k].reshape(n_codes, n, k)
    codes[:] = 0
    codes[:-1, : operators.n_states, : operators.n_rates] = block.state_sets[:, :, None]
    codes[-1] = 1
    tape[1][: n * k] = 0
    room = operators.pairs.shape[1] * k * k if len(operators.bases) else n * n * k
    return Memory(
        *tape,
        offsets,
        np.zeros(len(offsets), dtype=np.int64),
        scratch("buffers", N_BUFFERS * CHUNK * n * k).reshape(N_BUFFERS, -1),
        np.empty((n, k)),
        scratch("matrices", 3 * room).reshape(3, -1),
    )

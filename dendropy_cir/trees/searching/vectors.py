"""Vectors of partial likelihoods under one model, and what can be computed from them."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.batches import PatternBatch
from dendropy_cir.likelihood.classes import Classes
from dendropy_cir.likelihood.engine.compiler import for_types_of
from dendropy_cir.likelihood.engine.layout import (
    LIKELIHOOD,
    N_BUFFERS,
    N_TERMS,
    ONES,
    POWER,
    Layout,
    Shape,
)
from dendropy_cir.likelihood.engine.local import carry
from dendropy_cir.likelihood.engine.one_branch import LEAST_LIKELIHOOD, grafted, tuned
from dendropy_cir.likelihood.engine.operators import Operators
from dendropy_cir.likelihood.engine.packs import WIDTH
from dendropy_cir.likelihood.engine.workspace import aligned, scratch
from dendropy_cir.trees.searching.unrooted import Links

_NO_POWER = -1e9
_FOR_MOVES = 16  # vectors, besides those of the tree


class Vector:
    """A vector of partial likelihoods, whose memory is reused once it is dropped."""

    __slots__ = ("_spare", "entries", "unscaled")

    def __init__(self, entries: Floats, unscaled: int, spare: list[Floats]) -> None:
        self.entries = entries
        self._spare = spare
        self.unscaled = unscaled  # leaves multiplied in since the last rescaling

    def __del__(self) -> None:
        self._spare.append(self.entries)


End: TypeAlias = tuple[Vector, Vector]
"""The partial at one end of a branch is the product of these two."""
NOTHING = Vector(np.empty(0), 0, [])


class Vectors:
    """Makes and combines the partial-likelihood vectors of some pattern batches.

    A vector is rescaled once ``interval`` leaves have been multiplied into it.
    """

    def __init__(self, batches: Sequence[tuple[PatternBatch, Classes]], interval: int) -> None:
        self._interval = interval
        self._spare: list[Floats] = []
        self._tips: list[tuple[Floats, np.ndarray]] = []
        self._leaves: dict[int | None, End] = {}
        shapes, constants, indices, invariant = [], [], [], []
        counts = np.concatenate([batch.partition.counts for batch, _ in batches])
        n_rows = n_entries = n_of_leaf = n_constants = n_patterns = 0
        for batch, classes in batches:
            partition = batch.partition
            invariant.append(np.zeros(len(partition.counts)))
            for member, grid, chosen in batch.components:
                site_class = classes.members[member]
                if site_class.factor == 0:  # no tree changes this term
                    states = partition.constant_states
                    invariant[-1] += site_class.weight * (
                        states @ site_class.substitution.frequencies
                    )
                    continue
                operators = classes.operators(member, grid)
                n, k = operators.exponents.shape  # states and rates, with any padding
                n_blocks = math.ceil(len(chosen) / WIDTH)
                height = n_blocks * WIDTH
                constants.append(_constants(operators, site_class.weight, site_class.scale))
                sizes = n, operators.n_rates, k, operators.rates_change, n_blocks
                shapes.append(Shape(*sizes, n_rows, n_entries, n_of_leaf, n_constants))
                indices.append(np.full(height, len(counts)))
                indices[-1][: len(chosen)] = n_patterns + chosen
                codes = partition.patterns.codes.take(np.resize(chosen, height), axis=1)
                self._tips.append((_code_rows(partition.patterns.state_sets, n), codes))
                n_rows += height
                n_entries += height * (1 + n * operators.n_rates)
                n_of_leaf += height * (1 + n)
                n_constants += len(constants[-1])
            n_patterns += len(partition.counts)
        self._size, self._leaf_size = n_entries, n_of_leaf
        self._lay_out(shapes, constants, indices, np.concatenate(invariant), counts)

    def _lay_out(
        self,
        shapes: Sequence[Shape],
        constants: list[Floats],
        listed: list[np.ndarray],
        invariant: Floats,
        counts: Floats,
    ) -> None:
        """Pack the components' arrays and the scratch space into the kernels' ``Layout``."""
        indices = np.concatenate([np.empty(0, dtype=np.int64), *listed])
        real = indices < len(counts)
        counts = np.append(counts, 0.0)  # padding counts for nothing
        mixed = invariant.any() or not np.array_equal(indices[real], np.arange(len(invariant)))
        self._patterns = np.arange(len(invariant)) if mixed else np.flatnonzero(real)
        invariant = np.append(invariant, 1.0)
        padded = [(shape.n_states, shape.padded_rates) for shape in shapes]
        size = max((n * k for n, k in padded), default=0)
        room = max((n * k * max(n, k) for n, k in padded), default=0)
        buffers = aligned(N_BUFFERS * (1 + size) * WIDTH).reshape(N_BUFFERS, -1)
        buffers[ONES, WIDTH:] = 1
        self._layout = Layout(
            shapes=np.array(shapes, dtype=np.int64).reshape(-1, len(Shape._fields)),
            constants=np.concatenate([np.empty(0), *constants]),
            indices=indices if mixed else indices[:0],
            invariant=np.array([invariant, np.where(invariant > 0, 0, _NO_POWER)]),
            counts=counts if mixed else counts[indices],
            table=aligned(self._size),
            by_row=aligned(N_TERMS * len(indices)).reshape(N_TERMS, len(indices)),
            by_pattern=np.zeros((N_TERMS, len(counts))),
            buffers=buffers,
            decays=np.empty(size),
            matrices=aligned(2 * room).reshape(2, room),
        )
        self._counts = self._layout.counts.copy()

    @cached_property
    def _carry(self) -> Callable[..., None]:
        vector = self._layout.table
        return for_types_of(carry, self._layout, vector, vector, vector, 0.0, False)

    @cached_property
    def _grafted(self) -> Callable[..., float]:
        vector = self._layout.table
        return for_types_of(grafted, self._layout, (vector,) * 4, vector, 0.0)

    @cached_property
    def _tuned(self) -> Callable[..., tuple[float, float]]:
        return for_types_of(tuned, self._layout, (self._layout.table,) * 4, 0.0, 0.0)

    def borrow(self, tree: Links) -> None:
        """Stock the vectors for one tree from the thread's scratch memory, to save allocating.

        They are valid only until the thread borrows again.
        """
        count = 2 * len(tree) + _FOR_MOVES
        self._spare.extend(scratch("vectors", count * self._size).reshape(count, self._size)[::-1])

    def _new(self, unscaled: int) -> Vector:
        entries = self._spare.pop() if self._spare else aligned(self._size)
        return Vector(entries, unscaled, self._spare)

    def leaf(self, row: int | None) -> End:
        """The partial likelihood of the leaf in this row of the patterns, or of only gaps."""
        if row not in self._leaves:
            entries, start = aligned(self._leaf_size), 0
            for table, codes in self._tips:
                own = np.full(codes.shape[1], -1) if row is None else codes[row]
                blocks = table.take(own.reshape(-1, WIDTH), axis=0).mT
                entries[start : start + blocks.size].reshape(blocks.shape)[:] = blocks
                start += blocks.size
            self._leaves[row] = Vector(entries, 1, []), NOTHING
        return self._leaves[row]

    def carried(self, end: End, length: float) -> Vector:
        """Carry a partial likelihood along a branch, to its other end."""
        first, second = end
        unscaled = first.unscaled + second.unscaled
        rescale = unscaled >= self._interval
        out = self._new(0 if rescale else unscaled)
        self._carry(self._layout, out.entries, first.entries, second.entries, length, rescale)
        return out

    def grafted(self, near: End, far: End, length: float, subtree: Vector) -> float:
        """The log-likelihood with a subtree joined to the middle of a branch."""
        ends = near[0].entries, near[1].entries, far[0].entries, far[1].entries
        return self._grafted(self._layout, ends, subtree.entries, length)

    def tuned(self, near: End, far: End, length: float, enough: float) -> tuple[float, float]:
        """A branch's best length and log-likelihood, once a step would gain < ``enough``."""
        ends = near[0].entries, near[1].entries, far[0].entries, far[1].entries
        return self._tuned(self._layout, ends, length, enough)

    def terms(self, near: End, far: End, length: float) -> Floats:
        """The terms of each pattern's likelihood at a branch, as ``N_TERMS`` × patterns."""
        self.tuned(near, far, length, math.inf)
        layout = self._layout
        terms = layout.by_pattern if len(layout.indices) else layout.by_row
        return terms.take(self._patterns, axis=1)

    def reweigh(self, rng: np.random.Generator | None) -> None:
        """Give each site a random exponential weight from now on; ``None`` restores them."""
        self._layout.counts[:] = rng.gamma(self._counts) if rng else self._counts


def scaled_likelihoods(terms: Floats) -> Floats:
    """The likelihoods in ``terms``, without their powers of two; NaN where a grid fails."""
    return np.where(terms[LIKELIHOOD] > LEAST_LIKELIHOOD, terms[LIKELIHOOD], np.nan)


def log_likelihoods(terms: Floats) -> Floats:
    """Each pattern's log-likelihood from its ``terms``; NaN where a quadrature grid fails."""
    return np.asarray(np.log(scaled_likelihoods(terms)) + math.log(2) * terms[POWER])


def _constants(operators: Operators, weight: float, scale: float) -> Floats:
    prior = weight * operators.frequencies[:, None] * operators.weights
    masses = np.full(prior.shape, weight) * (1 if len(operators.bases) else operators.weights)
    arrays = (operators.left, operators.right, scale * operators.exponents, prior, masses)
    return np.concatenate(
        [array.ravel() for array in (*arrays, operators.bases, operators.projectors)]
    )


def _code_rows(state_sets: Floats, n_states: int) -> Floats:
    """A leaf's row for each code, and last for an unknown: a power of 0, and the padded states."""
    rows = np.zeros((len(state_sets) + 1, 1 + n_states))
    rows[:, 1 : 1 + state_sets.shape[1]] = np.vstack([state_sets, np.ones(state_sets.shape[1])])
    return rows

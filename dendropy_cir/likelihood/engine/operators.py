"""What a branch does to a partial likelihood.

For each eigenvalue λ of Q, a branch of length t applies ``E = exp(t (G + λ diag(r)))`` along the
rate axis. Partials are arrays of states × rows × rates, so every step is a matrix product.
"""

from typing import Protocol

import numpy as np

from dendropy_cir.common.types import Bools, Floats
from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.rates.chain import RateChain

# Changing basis costs 1e-16 absolutely, which would swamp a smaller chance of change.
SMALL_CHANGE = 1e-6
_STORED_ENTRIES, _BATCH_ENTRIES = 1 << 23, 1 << 13


class Operators(Protocol):
    """The branches of one tree under one model."""

    system: Eigensystem
    lengths: Floats
    weights: Floats
    rates_change: bool
    incremental: Bools  # for each node: ``along_rates`` applies E − I, and the caller adds I

    def leaf_increments(self, n_leaves: int) -> Floats:
        """(E − I)·1, as leaves × eigenvalues × rates."""

    def along_rates(self, node: int, partial: Floats, out: Floats) -> None:
        """Apply the branch above ``node`` to eigenvalues × rows × rates."""


class ChainOperators:
    """Branch operators of a reversible chain, from one eigendecomposition for each λ."""

    def __init__(self, system: Eigensystem, chain: RateChain, lengths: Floats) -> None:
        self.system, self.lengths = system, lengths
        self.rates, self.weights = chain.rates, chain.weights
        self.rates_change = chain.generator is not None
        self.incremental = lengths * chain.rates.min() < SMALL_CHANGE
        self.exponents = np.outer(system.values, chain.rates)
        identity = np.eye(len(chain.rates))
        # G + λ diag(r) = right @ diag(exponents) @ left
        self.right = self.left = np.tile(identity, (len(system.values), 1, 1))
        if chain.generator is not None:
            root = np.sqrt(chain.weights)
            symmetric = chain.generator * root[:, None] / root + self.exponents[:, None] * identity
            exponents, vectors = np.linalg.eigh(symmetric)
            self.exponents = np.minimum(exponents, 0)
            self.right = vectors / root[:, None]
            self.left = vectors.transpose(0, 2, 1) * root
        self._right_transposed = np.ascontiguousarray(self.right.transpose(0, 2, 1))
        self._left_transposed = np.ascontiguousarray(self.left.transpose(0, 2, 1))
        self._matrices: dict[int, Floats] = {}

    def leaf_increments(self, n_leaves: int) -> Floats:
        decays = np.expm1(self.exponents[:, None] * self.lengths[:n_leaves, None])
        increments: Floats = (decays * self.left.sum(axis=2)[:, None]) @ self._right_transposed
        increments[-1] = 0  # λ = 0 leaves a constant alone
        return increments.transpose(1, 0, 2)

    def transposed(self, node: int) -> Floats:
        """The transpose of E (or of E − I) for each eigenvalue."""
        batch = max(1, _BATCH_ENTRIES // self.left.size)
        first = node - node % batch
        matrices = self._matrices.get(first)
        if matrices is None:
            nodes = slice(first, first + batch)
            logs = self.lengths[nodes, None, None] * self.exponents
            factors = np.where(self.incremental[nodes, None, None], np.expm1(logs), np.exp(logs))
            matrices = self._left_transposed @ (factors[..., None] * self._right_transposed)
            if len(self._matrices) * matrices.size > _STORED_ENTRIES:
                self._matrices = {}
            self._matrices[first] = matrices
        matrix: Floats = matrices[node - first]
        return matrix

    def along_rates(self, node: int, partial: Floats, out: Floats) -> None:
        np.matmul(partial, self.transposed(node), out=out)


def divided_exponentials(times: Floats, first: Floats, second: Floats) -> Floats:
    """``(exp(t x) − exp(t y)) / (x − y)`` for all t, and all x and y along the last axes.

    This is the derivative of a matrix exponential, in its eigenbasis.
    """
    t = times.reshape(-1, *[1] * (first.ndim + 1))
    first, second = first[..., :, None], second[..., None, :]
    gap = -np.maximum(abs(first - second), 1e-100)
    result: Floats = np.expm1(t * gap)
    result /= gap
    result *= np.maximum(np.exp(t * first), np.exp(t * second))
    return result

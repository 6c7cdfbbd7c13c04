"""What the branches do to a partial likelihood, in the arrays that the compiled passes read.

For each eigenvalue λ of Q, a branch of length t applies ``E = exp(t (G + λ diag(r)))`` along the
rates. That is the generating function for a finite chain of rates in Lepage et al., section 4,
before it is summed over the end rate or made conditional on it.

The passes apply E − I and add the identity last, so that small chances keep their digits.
States and rates are padded to multiples of four, with entries that are always 0.
"""

from typing import Any, NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.simd import LANES
from dendropy_cir.models.interface import Eigensystem
from dendropy_cir.models.rates.chain import RateChain

LEFT, RIGHT, LEFT_TRANSPOSED, RIGHT_TRANSPOSED = range(4)
_CLOSE_EIGENVALUES = 1e-4


class Operators(NamedTuple):
    """A substitution matrix and a rate chain, diagonalised, on the branches of a tree."""

    lengths: Floats  # above each node
    n_states: int  # these two without the padding
    n_rates: int
    rates_change: bool
    left: Floats  # Q = right @ diag(values) @ left
    right: Floats
    values: Floats
    frequencies: Floats
    rates: Floats
    weights: Floats
    exponents: Floats  # eigenvalues × rates: those of G + λ diag(r)
    bases: Floats  # 4 × eigenvalues × rates × rates: its eigenvectors; empty if there is no G
    projectors: Floats  # state pairs × eigenvalues; empty if there is a G
    pairs: Ints  # each eigenvalue with itself, then those that are too close to divide by their gap


def operators_of(system: Eigensystem, chain: RateChain, lengths: Floats) -> Operators:
    """The operators of one matrix and rate chain."""
    stack = stacked_operators(
        system.left[None],
        system.right[None],
        system.values[None],
        system.frequencies[None],
        chain.rates[None],
        chain.weights[None],
        None if chain.generator is None else chain.generator[None],
    )
    return unstacked(stack, 0, lengths)


def unstacked(stack: Operators, row: int, lengths: Floats) -> Operators:
    """One row of a stack of operators, on these lengths."""
    arrays: tuple[Any, ...] = stack[4:-1]
    return Operators._make([lengths, *stack[1:4], *(array[row] for array in arrays), stack.pairs])


def stacked_operators(
    left: Floats,
    right: Floats,
    values: Floats,
    frequencies: Floats,
    rates: Floats,
    weights: Floats,
    generators: Floats | None,
) -> Operators:
    """The operators of many matrices and chains, along a first axis on all but ``pairs``."""
    (count, n_states), n_rates = values.shape, rates.shape[1]
    n, k = padded(n_states), padded(n_rates)
    left, right = _filled_out(left, count, n, n), _filled_out(right, count, n, n)
    exponents = values[..., None] * rates[:, None]
    bases, projectors = np.empty((count, 0, n, k, k)), np.empty((count, 0, n))
    if generators is not None:
        root = np.sqrt(weights)[:, None, None]
        symmetric = generators[:, None] * root.mT / root + exponents[..., None] * np.eye(n_rates)
        exponents, vectors = np.linalg.eigh(symmetric)
        exponents[:, -1, -1] = 0  # λ = 0 leaves a constant alone
        bases = np.zeros((count, 4, n, k, k))
        bases[:, LEFT, :n_states, :n_rates, :n_rates] = vectors.mT * root
        bases[:, RIGHT, :n_states, :n_rates, :n_rates] = vectors / root.mT
        bases[:, LEFT_TRANSPOSED:] = bases[:, :LEFT_TRANSPOSED].mT
    else:
        projectors = (right[:, :, None] * left.mT[:, None]).reshape(count, -1, n)
    close = abs(values[..., None] - values[:, None]).min(axis=0) < _CLOSE_EIGENVALUES
    np.fill_diagonal(close, False)
    return Operators(
        np.empty(0),
        n_states,
        n_rates,
        generators is not None,
        left,
        right,
        _filled_out(values, count, n),
        _filled_out(frequencies, count, n),
        _filled_out(rates, count, k),
        _filled_out(weights, count, k),
        _filled_out(np.minimum(exponents, 0), count, n, k),
        bases,
        np.ascontiguousarray(projectors),
        np.array([np.append(np.arange(n), side) for side in close.nonzero()], dtype=np.int64),
    )


def padded(count: int) -> int:
    """The count, rounded up to whole vectors."""
    return count + -count % LANES


def _filled_out(array: Floats, *shape: int) -> Floats:
    if array.shape == shape:
        return np.array(array, dtype=float, order="C")
    whole = np.zeros(shape)
    whole[tuple(map(slice, array.shape))] = array
    return whole

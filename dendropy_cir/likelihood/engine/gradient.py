"""The reverse pass: derivatives by every branch length, by Q and by the rate chain at once."""

from dataclasses import dataclass

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.blocks import Block, Join
from dendropy_cir.likelihood.engine.operators import ChainOperators, divided_exponentials
from dendropy_cir.likelihood.engine.pruning import Pass, Pruner
from dendropy_cir.likelihood.engine.workspace import scratch

_CLOSE_EIGENVALUES = 1e-4
_BATCH_ENTRIES = 1 << 15


@dataclass(frozen=True, eq=False)
class Gradient:
    """Partial derivatives of a weighted sum of log-likelihoods, each with the rest held fixed."""

    lengths: Floats
    rate_matrix: Floats
    frequencies: Floats
    rates: Floats
    log_weights: Floats
    generator: Floats  # meaningless for a chain without one


@dataclass(eq=False)
class Sums:
    """Sums over patterns, from which the gradient follows at a cost that the sites do not affect.

    A bar marks a derivative: z̄ by the result of a branch's rate step, ȳ by its input y.
    """

    leaves: Floats  # leaves × states × states × rates: derivative by the transition matrices
    joins: Floats  # joins × coupled eigenvalue pairs × rates × rates: z̄ yᵀ
    commutator: Floats  # eigenvalues × eigenvalues: ȳ·y − z̄·z, over all inner branches
    in_states: Floats  # most of that z̄·z, still to be rotated and subtracted
    frequencies: Floats
    log_weights: Floats

    def add(self, other: "Sums") -> None:
        for name, array in vars(self).items():
            array += getattr(other, name)


class Differentiator:
    """Runs a pruner's tape backwards."""

    def __init__(self, pruner: Pruner, operators: ChainOperators) -> None:
        self._pruner, self._operators = pruner, operators
        self._state_sets = np.ascontiguousarray(pruner.state_sets.T)
        values = operators.system.values
        self._gaps = values[:, None] - values
        # Between distinct eigenvalues the derivative is a commutator over their gap, which is
        # cheap. Equal or close ones need the full product of their rate axes.
        close = (abs(self._gaps) < _CLOSE_EIGENVALUES) & ~np.eye(len(values), dtype=bool)
        self._close = np.argwhere(close).tolist()
        self._pairs = tuple(np.append(np.arange(len(values)), side) for side in np.nonzero(close))

    def backward(self, block: Block, tape: Pass, counts: Floats) -> Sums:
        """Differentiate ``counts @ log_likelihoods`` for the block that made ``tape``."""
        pruner, topology = self._pruner, self._pruner.topology
        n, k, n_leaves = pruner.n_states, pruner.n_rates, topology.n_leaves
        frequencies = self._operators.system.frequencies
        seed = np.outer(counts / tape.totals, self._operators.weights).ravel()
        root = tape.root.reshape(n, -1)
        sums = Sums(
            np.zeros((n_leaves, n, n, k)),
            np.zeros((len(topology.joins), len(self._pairs[0]), k, k)),
            np.zeros((n, n)),
            np.zeros((n, n)),
            root @ seed,
            (counts / tape.totals) @ tape.by_rate * self._operators.weights,
        )
        np.multiply(frequencies[:, None], seed, out=root)  # the root's partial is spent
        adjoints = {n_leaves + len(block.joins) - 1: tape.root}
        for index in reversed(range(len(block.joins))):
            join, node = block.joins[index], index + n_leaves
            adjoint = adjoints.pop(node)  # becomes the heavy child's
            shares = self._unjoin(node, join, tape, adjoint, sums)
            merges = block.merges(index, n, n_leaves)
            if merges.light is not None:
                adjoints[join.light] = (merges.light @ shares.reshape(-1, k)).reshape(n, -1, k)
            if not join.kept:
                sums.leaves[join.heavy] += self._sets(join.copied) @ adjoint[:, : len(join.copied)]
                continue
            adjoints[join.heavy] = adjoint
            if len(join.copied):
                flat = adjoint.reshape(-1, k)
                merged = merges.copies @ flat
                merged += flat.take(merges.originals, 0)
                # As opaque items, rows move several times faster than by fancy indexing.
                flat.view(f"V{8 * k}").put(merges.originals, merged.view(f"V{8 * k}"))
        return sums

    def _sets(self, codes: Ints) -> Floats:
        """States × rows. A product with it sums a leaf's rows far faster than scattering them."""
        return self._state_sets.take(codes, 1)

    def _unjoin(self, node: int, join: Join, tape: Pass, adjoint: Floats, sums: Sums) -> Floats:
        """Carry an adjoint down a branch, and split it between the two children, row by row.

        The heavy child's share replaces the adjoint. The light child's is returned, or, for a
        leaf, added to the sums.
        """
        pruner, topology = self._pruner, self._pruner.topology
        n, k, n_rows = pruner.n_states, pruner.n_rates, len(join.light_rows)
        heavy, light = tape.messages[join.heavy], tape.messages[join.light]
        to_leaf = join.light < topology.n_leaves
        shares = scratch("shares", 0 if to_leaf else n * n_rows * k).reshape(n, -1, k)
        buffers = scratch("chunks", 4 * n * pruner.chunk * k).reshape(4, -1)
        for start in range(0, n_rows, pruner.chunk):
            part = slice(start, min(start + pruner.chunk, n_rows))
            below, rows = adjoint[:, part], join.light_rows[part]
            work = buffers[:, : below.size].reshape(4, n, -1, k)
            taken = light.take(rows, 1, work[3], "clip")
            factors = tape.factors[node][:, part] if node in tape.factors else None
            if topology.has_branch[node]:
                # Making the product again costs less than fetching it from a tape twice as long.
                product = np.multiply(taken, heavy[:, part], work[0])
                if factors is not None:
                    product *= factors
                self._down_branch(node, below, tape.messages[node][:, part], work[:3], sums)
            if factors is not None:
                below *= factors
            if to_leaf:
                share = np.multiply(below, heavy[:, part], work[0])
                sums.leaves[join.light] += self._sets(rows) @ share
            else:
                np.multiply(below, heavy[:, part], shares[:, part])
            below *= taken
        return shares

    def _down_branch(
        self, node: int, above: Floats, message: Floats, work: Floats, sums: Sums
    ) -> None:
        """Turn ``above``, the message's adjoint, into that of the partial in ``work[0]``."""
        operators, system, n = self._operators, self._operators.system, len(above)
        y_bar, y, z_bar = work
        flat_y_bar, flat_y, flat_z_bar = work.reshape(3, n, -1)
        flat_above = above.reshape(n, -1)

        np.matmul(system.left, flat_y_bar, flat_y)  # which frees that buffer
        np.matmul(system.right.T, flat_above, flat_z_bar)
        products = sums.joins[node - self._pruner.topology.n_leaves]
        products[:n] += z_bar.transpose(0, 2, 1) @ y
        for pair, (a, c) in enumerate(self._close, n):
            products[pair] += z_bar[a].T @ y[c]
        np.matmul(z_bar, np.ascontiguousarray(operators.transposed(node).mT), y_bar)
        sums.commutator += flat_y_bar @ flat_y.T
        if operators.incremental[node]:
            sums.commutator -= flat_z_bar @ (y @ operators.transposed(node)).reshape(n, -1).T
            flat_above += np.matmul(system.left.T, flat_y_bar, flat_z_bar)
        else:
            sums.in_states += flat_above @ message.reshape(n, -1).T
            np.matmul(system.left.T, flat_y_bar, flat_above)

    def gradient(self, sums: Sums) -> Gradient:
        operators, system = self._operators, self._operators.system
        n, n_leaves = self._pruner.n_states, self._pruner.topology.n_leaves
        first, second = self._pairs
        leaves = system.right.T @ sums.leaves.reshape(n_leaves, n, -1)
        leaves = system.left @ leaves.reshape(sums.leaves.shape)
        increments = operators.leaf_increments(n_leaves)
        commutator = (
            sums.commutator
            - system.right.T @ sums.in_states @ system.left.T
            + np.einsum("lack,lak->ac", leaves, increments)
            - np.einsum("lack,lck->ac", leaves, increments)
        )
        lengths, blocks = self._through_exponentials(leaves[:, first, second], sums.joins)
        by_rate = blocks.diagonal(axis1=1, axis2=2)
        in_eigenbasis = commutator / np.where(abs(self._gaps) < _CLOSE_EIGENVALUES, 1, self._gaps)
        in_eigenbasis[first, second] = by_rate @ operators.rates
        return Gradient(
            lengths=lengths,
            rate_matrix=system.left.T @ in_eigenbasis @ system.right.T,
            frequencies=sums.frequencies,
            rates=system.values @ by_rate[:n],
            log_weights=sums.log_weights,
            generator=blocks[:n].sum(axis=0),
        )

    def _through_exponentials(self, leaves: Floats, joins: Floats) -> tuple[Floats, Floats]:
        """Derivatives by each length, and by the joint generator's block for each pair."""
        operators, n = self._operators, self._pruner.n_states
        first, second = self._pairs
        right = np.ascontiguousarray(operators.right[first].transpose(0, 2, 1))
        left = np.ascontiguousarray(operators.left[second].transpose(0, 2, 1))
        exponents = operators.exponents
        lengths = np.zeros(len(operators.lengths))
        total = np.zeros(joins.shape[1:])
        batch = max(1, _BATCH_ENTRIES // total.size)
        for offset, products in ((0, leaves), (len(leaves), joins)):
            for start in range(0, len(products), batch):
                some = products[start : start + batch]
                nodes = slice(offset + start, offset + start + len(some))
                if products is leaves:  # a leaf's input is the same at every rate
                    rotated = (right @ some[..., None]) * left.sum(axis=1)[:, None]
                else:
                    rotated = right @ some @ left
                times = operators.lengths[nodes]
                slopes = exponents * np.exp(times[:, None, None] * exponents)
                lengths[nodes] = np.einsum("baii,bai->b", rotated[:, :n], slopes)
                spread = divided_exponentials(times, exponents[first], exponents[second])
                total += np.einsum("bpij,bpij->pij", rotated, spread)
        blocks = operators.left[first].transpose(0, 2, 1) @ total
        return lengths, blocks @ operators.right[second].transpose(0, 2, 1)

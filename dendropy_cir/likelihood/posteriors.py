"""Posterior rates and states at every node, pattern by pattern, on the tree as it was given.

The chain is reversible, so the operator that carries a partial up a branch also carries it down.
"""

from dataclasses import dataclass

import numpy as np

from dendropy_cir._types import Floats, Ints
from dendropy_cir.data.arrays import Patterns, TreeArrays
from dendropy_cir.likelihood.operators import ChainOperators, divided_exponentials
from dendropy_cir.likelihood.pruning import take_out_powers

_STORED_ENTRIES = 1 << 24


@dataclass(frozen=True, eq=False)
class Posteriors:
    """Arrays by node and pattern, to be filled in. Those that are ``None`` are not wanted."""

    rate_moments: Floats | None  # mean on the branch above; mean, and mean square, at the node
    states: Floats | None  # nodes × patterns × states


def fill_posteriors(
    out: Posteriors, tree: TreeArrays, patterns: Patterns, operators: ChainOperators, chosen: Ints
) -> None:
    size = max(1, _STORED_ENTRIES // (len(tree.parents) * operators.exponents.size))
    for start in range(0, len(chosen), size):
        _TwoPasses(tree, patterns, operators, chosen[start : start + size]).fill(out)


class _TwoPasses:
    def __init__(
        self, tree: TreeArrays, patterns: Patterns, operators: ChainOperators, chosen: Ints
    ) -> None:
        self._operators, self._chosen = operators, chosen
        self._frequencies = operators.system.frequencies[:, None, None]
        self._shape = (len(self._frequencies), len(chosen), len(operators.rates))
        self._children: list[list[int]] = [[] for _ in tree.parents]
        self._inside = [np.ones(self._shape) for _ in tree.parents]
        for row, leaf in enumerate(tree.leaves):
            self._inside[leaf] *= patterns.state_sets[patterns.codes[row, chosen]].T[:, :, None]

        self._messages = []
        powers = np.zeros(self._shape[1:], dtype=int)
        for node, parent in enumerate(tree.parents[:-1]):
            self._children[parent].append(node)
            self._messages.append(self._across(node, self._inside[node]))
            self._inside[parent] *= self._messages[node]
            powers += self._rescale(self._inside[parent])
        # Categories that never mix are scaled apart, so their shares come from the root alone.
        at_root = (self._frequencies * self._inside[-1]).sum(axis=0) * operators.weights
        powers[at_root == 0] = powers.min()
        self._root_shares = _shares(np.ldexp(at_root, powers - powers.max(axis=1, keepdims=True)))

    def _rescale(self, partial: Floats) -> Ints:
        columns = 1 if self._operators.rates_change else self._shape[2]
        shifts = np.empty((self._shape[1], columns), dtype=np.int32)
        take_out_powers(partial, shifts)
        return shifts

    def _product(self, first: Floats, second: Floats) -> Floats:
        product = first * second
        self._rescale(product)
        return product

    def _through(self, transposed: Floats, partial: Floats) -> Floats:
        system = self._operators.system
        return np.tensordot(system.right, np.tensordot(system.left, partial, 1) @ transposed, 1)

    def _across(self, node: int, partial: Floats) -> Floats:
        moved = self._through(self._operators.transposed(node), partial)
        return moved + partial if self._operators.incremental[node] else moved

    def fill(self, out: Posteriors) -> None:
        root = len(self._inside) - 1
        stack = [(root, np.ones(self._shape))]  # each with what lies outside the top of its branch
        while stack:
            node, above = stack.pop()
            outside = above if node == root else self._across(node, above)
            self._record(out, node, above, outside)
            children = self._children[node]
            earlier = [outside]
            for child in children[:-1]:
                earlier.append(self._product(earlier[-1], self._messages[child]))
            later = np.ones(self._shape)
            for child in reversed(children):
                stack.append((child, self._product(earlier.pop(), later)))
                later = self._product(later, self._messages[child])

    def _record(self, out: Posteriors, node: int, above: Floats, outside: Floats) -> None:
        operators = self._operators
        joint = self._frequencies * self._inside[node] * outside * operators.weights
        if operators.rates_change:
            joint /= joint.sum(axis=(0, 2))[:, None]
        else:
            totals = joint.sum(axis=0)
            joint = joint / np.where(totals == 0, 1, totals) * self._root_shares
        if out.states is not None:
            out.states[node, self._chosen] = _shares(np.maximum(joint.sum(axis=2).T, 0))
        if out.rate_moments is not None:
            by_rate = joint.sum(axis=0)
            mean = by_rate @ operators.rates
            moving = operators.rates_change and operators.lengths[node] > 0
            along = self._mean_along(node, above) if moving else mean
            out.rate_moments[:, node, self._chosen] = along, mean, by_rate @ operators.rates**2

    def _mean_along(self, node: int, above: Floats) -> Floats:
        """E[∫R] / t: the slope at ε = 0 of the likelihood with paths weighted by exp(ε ∫R)."""
        operators = self._operators
        length, exponents = operators.lengths[node : node + 1], operators.exponents
        spread = divided_exponentials(length, exponents, exponents)[0] / length
        inner = (operators.left * operators.rates) @ operators.right
        weighted = operators.right @ (spread * inner) @ operators.left
        top = self._frequencies * above * operators.weights
        numerator = top * self._through(weighted.transpose(0, 2, 1), self._inside[node])
        return np.asarray(
            numerator.sum(axis=(0, 2)) / (top * self._messages[node]).sum(axis=(0, 2))
        )


def _shares(masses: Floats) -> Floats:
    return np.asarray(masses / masses.sum(axis=1, keepdims=True))

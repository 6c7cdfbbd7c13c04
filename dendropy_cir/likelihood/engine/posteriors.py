"""Posterior rates and states at every node, pattern by pattern, on the tree as it was given.

The chain is reversible, so the operator that carries a partial up a branch also carries it down.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.data.arrays import Patterns, TreeArrays
from dendropy_cir.likelihood.engine.operators import ChainOperators, divided_exponentials
from dendropy_cir.likelihood.engine.scaling import NO_POWERS, mixed_axes, rescale

_STORED_ENTRIES = 1 << 24


@dataclass(frozen=True, eq=False)
class Posteriors:
    """Arrays by node and pattern, to be filled in. Those that are ``None`` are not wanted."""

    rate_moments: Floats | None  # mean on the branch above; mean, and mean square, at the node
    states: Floats | None  # nodes × patterns × states


class _Scaled(NamedTuple):
    values: Floats  # states × patterns × rates
    powers: Ints = NO_POWERS

    def times(self, other: "_Scaled", shared: tuple[int, ...]) -> "_Scaled":
        product = self.values * other.values
        return _Scaled(product, rescale(product, self.powers + other.powers, shared).powers)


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
        self._prior = operators.system.frequencies[:, None, None] * operators.weights
        self._ones = _Scaled(np.ones((len(self._prior), len(chosen), len(operators.rates))))
        binary = np.bincount(tree.parents[:-1]).max() <= 3 and tree.lengths[:-1].all()
        self._at_nodes = mixed_axes(states=bool(binary), rates=operators.rates_change)
        self._on_branches = mixed_axes(states=True, rates=operators.rates_change)

        self._children: list[list[int]] = [[] for _ in tree.parents]
        self._inside = [self._ones] * len(tree.parents)
        for row, leaf in enumerate(tree.leaves):
            allowed = patterns.state_sets[patterns.codes[row, chosen]].T[:, :, None]
            self._inside[leaf] = _Scaled(self._ones.values * allowed)
        self._messages = []
        for node, parent in enumerate(tree.parents[:-1]):
            self._children[parent].append(node)
            self._messages.append(self._across(node, self._inside[node]))
            self._inside[parent] = self._product(self._inside[parent], self._messages[node])

    def _product(self, first: _Scaled, second: _Scaled) -> _Scaled:
        if first is self._ones or second is self._ones:
            return second if first is self._ones else first
        return first.times(second, self._at_nodes)

    def _through(self, transposed: Floats, partial: _Scaled) -> tuple[_Scaled, Floats]:
        """The partial with one power for all states, and the operator applied to that."""
        system = self._operators.system
        if len(partial.powers) > 1:
            partial = partial.times(self._ones, self._on_branches)
        rotated = np.tensordot(system.left, partial.values, 1)
        return partial, np.tensordot(system.right, rotated @ transposed, 1)

    def _across(self, node: int, partial: _Scaled) -> _Scaled:
        if self._operators.lengths[node] == 0:
            return partial
        partial, moved = self._through(self._operators.transposed(node), partial)
        if self._operators.incremental[node]:
            moved += partial.values
        return _Scaled(moved, partial.powers)

    def fill(self, out: Posteriors) -> None:
        stack = [(len(self._inside) - 1, self._ones)]  # with what lies beyond the node's branch
        while stack:
            node, above = stack.pop()
            outside = self._across(node, above)
            self._record(out, node, above, outside)
            children = self._children[node]
            earlier = [outside]
            for child in children[:-1]:
                earlier.append(self._product(earlier[-1], self._messages[child]))
            later = self._ones
            for child in reversed(children):
                stack.append((child, self._product(earlier.pop(), later)))
                if earlier:
                    later = self._product(later, self._messages[child])

    def _joint(self, first: _Scaled, second: _Scaled) -> _Scaled:
        joint = first.times(second, mixed_axes(states=True, rates=True))
        return _Scaled(joint.values * self._prior, joint.powers)

    def _record(self, out: Posteriors, node: int, above: _Scaled, outside: _Scaled) -> None:
        operators, joint = self._operators, self._joint(self._inside[node], outside)
        by_rate = joint.values.sum(axis=0)
        totals = by_rate.sum(axis=1)
        if out.states is not None:
            by_state = np.maximum(joint.values.sum(axis=2), 0)
            out.states[node, self._chosen] = (by_state / by_state.sum(axis=0)).T
        if out.rate_moments is not None:
            along = mean = by_rate @ operators.rates / totals
            if operators.rates_change and operators.lengths[node] > 0:
                tilted = self._joint(above, self._tilted_message(node))
                along = tilted.values.sum(axis=(0, 2)) / totals
                along = np.ldexp(along, (tilted.powers - joint.powers).ravel())
            square = by_rate @ operators.rates**2 / totals
            out.rate_moments[:, node, self._chosen] = along, mean, square

    def _tilted_message(self, node: int) -> _Scaled:
        """The node's message with each path weighted by its mean rate along the branch.

        That is the slope at ε = 0 of ``exp(t (G + (λ + ε / t) diag(r)))``.
        """
        operators = self._operators
        length, exponents = operators.lengths[node : node + 1], operators.exponents
        spread = divided_exponentials(length, exponents, exponents)[0] / length
        inner = (operators.left * operators.rates) @ operators.right
        weighted = operators.right @ (spread * inner) @ operators.left
        partial, moved = self._through(weighted.transpose(0, 2, 1), self._inside[node])
        return _Scaled(moved, partial.powers)

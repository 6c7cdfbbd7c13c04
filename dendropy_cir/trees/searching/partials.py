"""A tree's partial likelihoods in both directions, each computed when it is first needed."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.engine.layout import FIRST_DERIVATIVE
from dendropy_cir.trees.searching.rearrangements import Rearrangement, apply
from dendropy_cir.trees.searching.unrooted import Branch, Links, branches, connect
from dendropy_cir.trees.searching.vectors import (
    End,
    Vector,
    Vectors,
    log_likelihoods,
    scaled_likelihoods,
)


class Partials:
    """A cache of a tree's partial likelihoods, for each branch in both directions.

    Its methods change ``tree`` in place. A cached vector's own sources are always cached too.
    """

    def __init__(
        self, vectors: Vectors, tree: Links, leaf: Callable[[int], End] | None = None
    ) -> None:
        self.vectors = vectors
        self.tree = tree
        self._leaf = leaf or vectors.leaf
        self._kept: dict[Branch, Vector] = {}

    def end(self, node: int, away_from: int) -> End:
        """A node's partial likelihood, from all its subtrees but that towards ``away_from``."""
        links = self.tree[node]
        if len(links) == 1:
            return self._leaf(node)
        first, second, third = links
        if first == away_from:
            first = third
        elif second == away_from:
            second = third
        kept = self._kept
        return (
            kept.get((first, node)) or self.arriving(first, node),
            kept.get((second, node)) or self.arriving(second, node),
        )

    def arriving(self, source: int, node: int) -> Vector:
        """The partial likelihood at a node, of what lies beyond its neighbour ``source``."""
        kept, tree = self._kept, self.tree
        if (source, node) not in kept:
            missing = [(source, node)]
            for near, far in missing:  # a caterpillar tree is too deep for recursion
                for other in tree[near]:
                    if other != far and (other, near) not in kept:
                        missing.append((other, near))
            for near, far in reversed(missing):
                kept[near, far] = self.vectors.carried(self.end(near, far), tree[near][far])
        return kept[source, node]

    def _forget(self, outdated: list[Branch]) -> None:
        """Drop these partials, and all that were computed from them."""
        for near, far in outdated:
            if self._kept.pop((near, far), None):
                for other in self.tree[far]:
                    if other != near:
                        outdated.append((far, other))

    def tune(self, enough: float, chosen: Iterable[Branch] | None = None) -> float:
        """Optimise each branch length once, or those ``chosen``; return the log-likelihood."""
        for near, far in branches(self.tree) if chosen is None else chosen:
            old = self.tree[near][far]
            new, value = self.vectors.tuned(self.end(near, far), self.end(far, near), old, enough)
            if new != old:
                connect(self.tree, near, far, new)
                self._forget([(near, far), (far, near)])
        return value

    def value(self) -> float:
        """The log-likelihood at the present lengths."""
        return self.tune(math.inf, [next(branches(self.tree))])

    def by_pattern(self) -> Floats:
        """Each pattern's log-likelihood; NaN where a quadrature grid fails."""
        return log_likelihoods(self._terms(*next(branches(self.tree))))

    def derivatives(self) -> tuple[Floats, Floats, Floats]:
        """``by_pattern``, and each pattern's first and second derivatives by each length.

        These are patterns × branches: derivatives of the likelihood, over the likelihood.
        """
        terms = np.stack([self._terms(*branch) for branch in branches(self.tree)], axis=1)
        first, second = terms[FIRST_DERIVATIVE:] / scaled_likelihoods(terms)
        return log_likelihoods(terms[:, 0]), first.T, second.T

    def _terms(self, near: int, far: int) -> Floats:
        return self.vectors.terms(self.end(near, far), self.end(far, near), self.tree[near][far])

    def of_rearrangement(self, rearrangement: Rearrangement) -> "Partials":
        """Partials on a rearrangement's own small tree, to try it without changing this one."""
        ends = {anchor: self.end(anchor, old) for anchor, old in rearrangement.anchors.items()}
        local = Partials(self.vectors, rearrangement.links, ends.__getitem__)
        for anchor, old in rearrangement.anchors.items():
            ((new, length),) = rearrangement.links[anchor].items()
            if length == self.tree[anchor][old] and (anchor, old) in self._kept:
                local._kept[anchor, new] = self._kept[anchor, old]
        return local

    def accept(self, rearrangement: Rearrangement) -> None:
        """Apply a rearrangement to the tree, and drop the partials that it outdates."""
        self._forget([(node, other) for node in rearrangement.inner for other in self.tree[node]])
        for anchor in rearrangement.anchors.items():
            self._kept.pop(anchor, None)
        apply(self.tree, rearrangement)

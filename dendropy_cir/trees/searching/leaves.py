"""The leaves that a search moves, and conversions between its trees and likelihood problems."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dendropy_cir.common.messages import listing
from dendropy_cir.common.types import Floats
from dendropy_cir.data.arrays import Patterns, TreeArrays
from dendropy_cir.likelihood.engine.one_branch import SHORTEST
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.trees.searching.unrooted import (
    Links,
    copied,
    from_topology,
    renumbered,
    sides,
    to_arrays,
)

FEWEST_LEAVES = 4  # that have more than one unrooted tree


class Leaves:
    """The leaves that have data, numbered as in a search's trees and sets of leaves.

    A sequence of nothing but gaps fits anywhere, and would only stand in the way of moves.
    """

    def __init__(self, whole: Problem) -> None:
        self._whole = whole
        self.workers = whole.workers
        labels, present = whole.tree.labels, whole.present
        # A tree needs two leaves, so with fewer that have data, all are kept.
        kept = np.flatnonzero(present) if present.sum() >= 2 else np.arange(len(present))
        self.labels = tuple(labels[row] for row in kept)
        self.empty = tuple(labels[row] for row in np.flatnonzero(~present))
        self.patterns = self.patterns_of(self.labels)
        self.everything = (1 << len(kept)) - 1

    def patterns_of(self, labels: Sequence[str]) -> list[Patterns]:
        """Each partition's patterns on these leaves, in this order."""
        rows = _indices(labels, self._whole.tree.labels)
        return [
            replace(partition.patterns, codes=partition.patterns.codes[rows])
            for partition in self._whole.partitions
        ]

    def problem(self, tree: Links, sample: Sequence[Patterns] = ()) -> Problem:
        """The likelihood problem of a search tree, on all patterns or on a ``sample``."""
        return Problem(to_arrays(tree, self.labels), sample or self.patterns, self.workers)

    def whole_problem(self, tree: TreeArrays) -> Problem:
        """The likelihood problem of a tree that has all the leaves, in any order."""
        return Problem(tree, self.patterns_of(tree.labels), self.workers)

    def links(self, problem: Problem, lengths: Floats) -> Links:
        """The search tree of a problem's topology with these lengths, without empty leaves."""
        tree = from_topology(problem.topology, lengths)
        return copied(renumbered(tree, _indices(self.labels, problem.tree.labels)))

    def lengths_on(self, problem: Problem, tree: Links) -> Floats:
        """A search tree's branch lengths, ordered for a problem with the same topology."""
        topology = problem.topology
        clades = self.clades(problem.tree)
        below = [clades[leaf] for leaf in problem.tree.leaves.tolist()]
        for first, second in topology.joins:
            below.append(below[first] | below[second])
        lengths = {side: tree[near][far] for (near, far), side in sides(tree).items()}
        # Leaves without data cut branches in pieces.
        pieces = [min(side, self.everything ^ side) for side in below]
        counts = Counter(itertools.compress(pieces, topology.has_branch))
        shares = [lengths.get(side, SHORTEST) / max(counts[side], 1) for side in pieces]
        return np.asarray(shares * topology.has_branch)

    def clades(self, tree: TreeArrays) -> list[int]:
        """The set of leaves below each node, as bits."""
        bits = {name: 1 << k for k, name in enumerate(self.labels)}
        return leaf_sets(tree, [bits.get(label, 0) for label in tree.labels])

    def split(self, side: int) -> int:
        """A set of leaves as a split: the side without leaf 0, or 0 if the split is trivial."""
        side = self.everything ^ side if side & 1 else side
        return side if 1 < side.bit_count() < len(self.labels) - 1 else 0

    def outer_splits(self) -> set[int]:
        """The splits of the leaves' own branches, each as its side without leaf 0."""
        return {self.everything ^ 1, *(1 << leaf for leaf in range(1, len(self.labels)))}

    def inner_splits(self, tree: TreeArrays) -> frozenset[int]:
        """The splits of a tree's inner branches, among the leaves that have data."""
        return frozenset(filter(None, map(self.split, self.clades(tree))))

    def named(self, split: int) -> tuple[str, ...]:
        """The names of the leaves on a split's smaller side."""
        side = min(split, self.everything ^ split, key=int.bit_count)
        return tuple(label for k, label in enumerate(self.labels) if side >> k & 1)

    def notes(self) -> list[str]:
        """The note for users on leaves without data, if there are any."""
        meaning = "The place of such a leaf means nothing, and clades are given without it."
        note = f"There are only gaps and unknowns in {listing(self.empty)}. {meaning}"
        return [note] if self.empty else []


def leaf_sets(tree: TreeArrays, bits: Sequence[int]) -> list[int]:
    """For each node, the union of the ``bits`` of the leaves below it."""
    below = [0] * len(tree.parents)
    for leaf, bit in zip(tree.leaves.tolist(), bits, strict=True):
        below[leaf] = bit
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        below[parent] |= below[node]
    return below


def _indices(labels: Sequence[str], among: Sequence[str]) -> list[int]:
    indices = {label: entry for entry, label in enumerate(among)}
    return [indices[label] for label in labels]

"""Starting trees: leaves added in a random order, each where it needs the fewest changes."""

from collections.abc import Sequence

import numpy as np

from dendropy_cir.data.arrays import Patterns
from dendropy_cir.trees.searching.unrooted import Branch, Links, branches, connect, insert

_MOST_SITES = 10_000


class Fitch:
    """Fitch parsimony on bit sets: one integer holds a node's state sets at all sites.

    Each state has a run of bits, one for each site. Long alignments are sampled.
    """

    def __init__(self, partitions: Sequence[Patterns], rng: np.random.Generator) -> None:
        self._n_states = max(partition.state_sets.shape[1] for partition in partitions)
        total = sum(partition.counts.sum() for partition in partitions)
        columns = []
        for partition in partitions:
            ends = np.cumsum(partition.counts) * min(_MOST_SITES / total, 1) + rng.random()
            sites = np.repeat(np.arange(len(ends)), np.diff(ends.astype(int), prepend=0))
            sets = np.zeros((len(partition.state_sets), self._n_states), dtype=bool)
            sets[:, : partition.state_sets.shape[1]] = partition.state_sets
            columns.append((sets, partition.codes.take(sites, axis=1)))
        self.n_sites = sum(codes.shape[1] for _, codes in columns)
        self.leaves = []
        for row in range(len(partitions[0].codes)):
            allowed = np.concatenate([sets[codes[row]] for sets, codes in columns])
            bits = np.packbits(allowed.T.ravel(), bitorder="little")
            self.leaves.append(int.from_bytes(bits.tobytes(), "little"))
        self._all_sites = (1 << self.n_sites) - 1
        doublings = range((self._n_states - 1).bit_length())
        self._shifts = [self.n_sites << doubling for doubling in doublings]

    def clashes(self, first: int, second: int) -> int:
        """The sites, as bits, at which two nodes have no state in common."""
        common = first & second
        for shift in self._shifts:
            common |= common >> shift
        return common & self._all_sites ^ self._all_sites

    def joined(self, first: int, second: int) -> int:
        """A parent's state sets: the intersection of its children's, or else their union."""
        apart = self.clashes(first, second)
        for shift in self._shifts:
            apart |= apart << shift
        return first & second | (first | second) & apart

    def ends(self, tree: Links) -> dict[Branch, tuple[int, int]]:
        """For each branch, the state sets of the subtrees on its two sides."""
        order = list(branches(tree))
        sets: dict[Branch, int] = {}
        for node, away in [*((far, near) for near, far in reversed(order)), *order]:
            others = [sets[other, node] for other in tree[node] if other != away]
            sets[node, away] = self.joined(*others) if others else self.leaves[node]
        return {(near, far): (sets[near, far], sets[far, near]) for near, far in order}


def stepwise_tree(partitions: Sequence[Patterns], rng: np.random.Generator) -> Links:
    """Build a parsimony tree by random stepwise addition, with lengths from its changes."""
    fitch = Fitch(partitions, rng)
    tree = Links()
    first, second, *others = rng.permutation(len(fitch.leaves)).tolist()
    connect(tree, first, second, 0.0)
    for joint, leaf in enumerate(others, len(fitch.leaves)):
        costs = {
            branch: fitch.clashes(fitch.joined(*ends), fitch.leaves[leaf]).bit_count()
            for branch, ends in fitch.ends(tree).items()
        }
        least = min(costs.values())
        best = [branch for branch, cost in costs.items() if cost == least]
        insert(tree, joint, best[rng.integers(len(best))])
        connect(tree, joint, leaf, 0.0)
    for branch, ends in fitch.ends(tree).items():
        connect(tree, *branch, (fitch.clashes(*ends).bit_count() + 0.5) / (fitch.n_sites + 1))
    return tree

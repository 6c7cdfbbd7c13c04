"""A tree recast for pruning: binary, without unifurcations, and rooted at its centre.

The models are reversible, so none of this changes a likelihood. The central root makes every
subtree the smaller side of its branch, and small subtrees show few distinct patterns.
"""

import heapq
from dataclasses import dataclass

import numpy as np

from dendropy_cir._types import Bools, Floats, Ints
from dendropy_cir.data.arrays import TreeArrays


@dataclass(frozen=True, eq=False)
class Topology:
    """Nodes are the leaves, then the joins in the order of evaluation; the last is the root."""

    n_leaves: int
    joins: tuple[tuple[int, int], ...]  # the larger child first
    node_of_branch: Ints  # for each branch of the original tree; -1 for a stem above all leaves
    has_branch: Bools  # false for the root and for the joins that resolve a polytomy

    def lengths(self, original: Floats) -> Floats:
        """The length above each node, from the lengths of the original tree."""
        used = self.node_of_branch >= 0
        totals = np.bincount(self.node_of_branch[used], original[used], len(self.has_branch))
        return totals.astype(float)

    def original_lengths(self, lengths: Floats, original: Floats) -> Floats:
        """Share each length among the branches merged into it, in their original proportions."""
        used = self.node_of_branch >= 0
        nodes = self.node_of_branch[used]
        shares = np.nan_to_num(original)
        shares[used] += (self.lengths(shares) == 0)[nodes]
        shares[used] *= lengths[nodes] / self.lengths(shares)[nodes]
        return shares


def topology_of(tree: TreeArrays) -> Topology:
    n_leaves = len(tree.leaves)
    parents = tree.parents.tolist()
    centre, below = _rooted_at_centre(parents, tree.leaves.tolist())

    sizes = [1] * n_leaves
    pairs: list[tuple[int, int]] = []
    node_of = {leaf: index for index, leaf in enumerate(tree.leaves.tolist())}
    node_of_branch = np.full(len(parents), -1)
    for vertex, children in reversed(below.items()):
        if not children:
            continue
        heap = sorted((sizes[node_of[child]], node_of[child]) for child in children)
        for child in children:
            branch = child if parents[child] == vertex else vertex
            node_of_branch[branch] = node_of[child]
        if vertex == centre and len(children) == 2:  # its two branches are really one
            node_of_branch[node_of_branch == heap[1][1]] = heap[0][1]
        while len(heap) > 1:
            (small_size, small), (large_size, large) = heapq.heappop(heap), heapq.heappop(heap)
            heapq.heappush(heap, (small_size + large_size, len(sizes)))
            sizes.append(small_size + large_size)
            pairs.append((large, small))
        node_of[vertex] = heap[0][1]

    order = _larger_child_first(pairs, n_leaves)
    renamed = np.append(np.arange(len(sizes)), -1)
    renamed[order] = np.arange(n_leaves, len(sizes))
    joins = renamed[np.array(pairs)[np.array(order) - n_leaves]]
    node_of_branch = renamed[node_of_branch]
    has_branch = np.isin(np.arange(len(sizes)), node_of_branch)
    return Topology(n_leaves, tuple(map(tuple, joins.tolist())), node_of_branch, has_branch)


def _rooted_at_centre(parents: list[int], leaves: list[int]) -> tuple[int, dict[int, list[int]]]:
    """The central vertex, and each vertex's neighbours away from it, nearest vertices first."""
    children: list[list[int]] = [[] for _ in parents]
    counts = [0] * len(parents)
    for leaf in leaves:
        counts[leaf] = 1
    for vertex, parent in enumerate(parents[:-1]):
        children[parent].append(vertex)
        counts[parent] += counts[vertex]
    centre = next(vertex for vertex, count in enumerate(counts) if 2 * count > len(leaves))

    below: dict[int, list[int]] = {}
    queue = [centre]
    for vertex in queue:
        upward = [parents[vertex]] if counts[vertex] < len(leaves) else []
        below[vertex] = [other for other in children[vertex] + upward if other not in below]
        queue += below[vertex]
    return centre, below


def _larger_child_first(pairs: list[tuple[int, int]], n_leaves: int) -> list[int]:
    """A postorder of the joins in which at most log2(leaves) results wait at once."""
    order, stack = [], [n_leaves + len(pairs) - 1]
    while stack:
        node = stack.pop()
        if node >= n_leaves:
            order.append(node)
            stack += pairs[node - n_leaves]
    return order[::-1]

"""A tree without unifurcations and rooted at its centre, in the two forms that the methods use.

Rate and state together are a reversible Markov process, so none of this changes a likelihood. The
central root makes every subtree the smaller side of its branch, and small subtrees show few
distinct patterns.
"""

import heapq
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.data.arrays import TreeArrays


@dataclass(frozen=True, eq=False)
class Topology:
    """A tree in binary form for pruning: leaves, then joins in evaluation order, the root last."""

    n_leaves: int
    joins: tuple[tuple[int, int], ...]  # the larger child first; an only child is followed by -1
    node_of_branch: Ints  # for each branch of the original tree; -1 for a stem above all leaves
    has_branch: Bools  # false for the root and for the joins that resolve a polytomy

    @cached_property
    def schedule(self) -> tuple[Ints, Ints]:
        """The order of pruning, and a reusable buffer for each node: ``steps`` and ``slots``."""
        codes = len(self.has_branch)  # the table of codes counts as one more node
        steps: list[tuple[int, int, int]] = []
        for node, (first, second) in enumerate(self.joins, self.n_leaves):
            steps += [(leaf, codes, codes) for leaf in (first, second) if 0 <= leaf < self.n_leaves]
            steps.append((node, first, codes if second < 0 else second))
        slots = [0] * codes
        free = list(range(codes, -1, -1))
        for node, *children in steps:
            slots[node] = free.pop()
            free += [slots[child] for child in children if child < codes]
        return np.array(steps, dtype=np.int64), np.array(slots, dtype=np.int64)

    def leaves_below(self, counted: Bools) -> Ints:
        """For each node, how many of the ``counted`` leaves lie below it."""
        below = counted.astype(int).tolist()
        for first, second in self.joins:
            below.append(below[first] + below[second])
        return np.array(below)

    def lengths(self, original: Floats) -> Floats:
        """The length above each node, from the lengths of the original tree."""
        used = self.node_of_branch >= 0
        totals = np.bincount(self.node_of_branch[used], original[used], len(self.has_branch))
        return totals.astype(float)

    def original_lengths(self, lengths: Floats, original: Floats) -> Floats:
        """Map lengths back to the original tree; merged branches keep their proportions."""
        used = self.node_of_branch >= 0
        nodes = self.node_of_branch[used]
        shares = np.nan_to_num(original)
        # Merged branches that had no length at all share the new one equally.
        shares[used] += np.where(self.lengths(shares)[nodes] == 0, 1, 0)
        shares[used] *= lengths[nodes] / self.lengths(shares)[nodes]
        return shares


@dataclass(frozen=True, eq=False)
class Skeleton:
    """A tree with the fewest branches, for the exact and Monte Carlo methods.

    Nodes are in level order. Node 0 is the root, and never a leaf.
    """

    parents: Ints
    lengths: Floats  # 0 only at the root and above leaves
    rows: Ints  # each leaf's row in the patterns; -1 at internal nodes
    children: list[list[int]]


def topology_of(tree: TreeArrays) -> Topology:
    """The binary form of a tree, rerooted at its centre and without unifurcations."""
    parents, rows, node_of_branch = _centred(tree)
    return _binary(parents, rows, node_of_branch, len(tree.leaves))


def topology_as_given(tree: TreeArrays) -> Topology:
    """The binary form of a tree with its own root and all its nodes.

    ``node_of_branch`` then gives each node's new number.
    """
    last = len(tree.parents) - 1
    rows = np.full(len(tree.parents), -1)
    rows[tree.leaves] = np.arange(len(tree.leaves))
    parents = [-1, *(last - tree.parents[-2::-1]).tolist()]
    return _binary(parents, rows[::-1].tolist(), np.arange(last, -1, -1), len(tree.leaves))


def _binary(parents: list[int], rows: list[int], node_of_branch: Ints, n_leaves: int) -> Topology:
    """The ``Topology`` of a rooted tree, with polytomies resolved smallest clades first."""
    sizes = [1] * n_leaves
    pairs: list[tuple[int, int]] = []
    node_of = list(rows)
    for vertex, children in reversed(list(enumerate(_children(parents)))):
        if not children:
            continue
        heap = sorted((sizes[node_of[child]], node_of[child]) for child in children)
        if len(heap) == 1:
            size, only_child = heap[0]
            pairs.append((only_child, -1))
            sizes.append(size)
            heap = [(size, len(sizes) - 1)]
        while len(heap) > 1:
            small_size, small = heapq.heappop(heap)
            large_size, large = heapq.heappop(heap)
            heapq.heappush(heap, (small_size + large_size, len(sizes)))
            sizes.append(small_size + large_size)
            pairs.append((large, small))
        _, node_of[vertex] = heap[0]

    order = _larger_child_first(pairs, n_leaves)
    renamed = np.append(np.arange(len(sizes)), -1)
    renamed[order] = np.arange(n_leaves, len(sizes))
    joins = renamed[np.array(pairs)[np.array(order) - n_leaves]]
    node_of_branch = renamed[np.append(node_of, -1)[node_of_branch]]
    has_branch = np.isin(np.arange(len(sizes)), node_of_branch)
    return Topology(n_leaves, tuple(map(tuple, joins.tolist())), node_of_branch, has_branch)


def skeleton_of(tree: TreeArrays) -> Skeleton:
    """The skeleton of a tree: rerooted at its centre, with inner branches of length 0 collapsed."""
    if not (np.isfinite(tree.lengths[:-1]) & (tree.lengths[:-1] >= 0)).all():
        raise InputError("every branch needs a finite length of at least 0")
    parents, rows, node_of_branch = _centred(tree)
    used = node_of_branch >= 0
    lengths = np.bincount(node_of_branch[used], tree.lengths[used], len(rows)).astype(float)
    kept, numbers = [0], [0]  # an inner branch of length zero is none
    for node in range(1, len(rows)):
        if rows[node] >= 0 or lengths[node] > 0:
            numbers.append(len(kept))
            kept.append(node)
        else:
            numbers.append(numbers[parents[node]])
    above = [-1, *(numbers[parents[node]] for node in kept[1:])]
    return Skeleton(np.array(above), lengths[kept], np.array(rows)[kept], _children(above))


def _centred(tree: TreeArrays) -> tuple[list[int], list[int], Ints]:
    """Reroot a tree at its centre, and drop its unifurcations.

    Returns parents and leaves' rows, nearest the centre first, and the node below each given
    branch.
    """
    given_parents = tree.parents.tolist()
    n_leaves = len(tree.leaves)
    counts = np.isin(np.arange(len(given_parents)), tree.leaves).astype(int).tolist()
    for vertex, parent in enumerate(given_parents[:-1]):
        counts[parent] += counts[vertex]
    if n_leaves <= 2:
        between = np.where(np.array(counts) < n_leaves, 2, -1)
        return [-1, 0, 0][: n_leaves + 1], [-1, 0, 1][: n_leaves + 1], between

    below = _children(given_parents)
    row_of = {leaf: row for row, leaf in enumerate(tree.leaves.tolist())}
    centre = next(vertex for vertex, count in enumerate(counts) if 2 * count >= n_leaves)
    parents: list[int] = []
    rows: list[int] = []
    node_of_branch = np.full(len(given_parents), -1)
    # Each entry: a vertex, the one before it, its new parent, and the given branches between.
    queue: list[tuple[int, int, int, list[int]]] = [(centre, -1, -1, [])]
    for vertex, came_from, parent, branches in queue:
        upward = (
            [given_parents[vertex]] if counts[vertex] < n_leaves else []
        )  # a stem leads nowhere
        onward = [other for other in below[vertex] + upward if other != came_from]
        if len(onward) != 1:
            node_of_branch[branches] = len(rows)
            parents.append(parent)
            rows.append(row_of.get(vertex, -1))
            parent, branches = len(rows) - 1, []
        for other in onward:
            queue.append((other, vertex, parent, [*branches, min(other, vertex)]))
    return parents, rows, node_of_branch


def _children(parents: list[int]) -> list[list[int]]:
    children: list[list[int]] = [[] for _ in parents]
    for node, parent in enumerate(parents):
        if parent >= 0:
            children[parent].append(node)
    return children


def _larger_child_first(pairs: list[tuple[int, int]], n_leaves: int) -> list[int]:
    """A postorder of the joins in which at most log2(leaves) results wait at once."""
    order, stack = [], [n_leaves + len(pairs) - 1]
    while stack:
        node = stack.pop()
        if node >= n_leaves:
            order.append(node)
            stack += pairs[node - n_leaves]
    return order[::-1]

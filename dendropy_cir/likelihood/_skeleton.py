"""The smallest tree with the same likelihood, rooted at its centre.

Rate and state together are a reversible Markov process. So the root may move, two branches in a
row are one, and an internal branch of length zero is none.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from dendropy_cir._errors import InputError
from dendropy_cir._types import Floats, Ints
from dendropy_cir.data.arrays import TreeArrays


@dataclass(frozen=True, eq=False)
class Skeleton:
    """Nodes in level order. Node 0 is the root, and is never a leaf."""

    parents: Ints
    lengths: Floats  # 0 only at the root and above leaves
    rows: Ints  # each leaf's row in the patterns; -1 at internal nodes
    children: list[list[int]]


def skeleton_of(tree: TreeArrays) -> Skeleton:
    lengths = tree.lengths[:-1]
    if not (np.isfinite(lengths) & (lengths >= 0)).all():
        raise InputError("every branch needs a finite length of at least 0")
    n_leaves = len(tree.leaves)
    neighbours, leaves_below = _neighbours(tree)
    if n_leaves <= 2:
        between = lengths[leaves_below[:-1] < n_leaves].sum()
        return _assemble([(-1, 0.0, -1), (0, 0.0, 0), (0, between, 1)][: n_leaves + 1])

    rows = {int(leaf): row for row, leaf in enumerate(tree.leaves)}
    centre = int(np.argmax(2 * leaves_below >= n_leaves))
    nodes = [(-1, 0.0, -1)]
    queue = deque((node, centre, 0, length) for node, length in neighbours[centre])
    while queue:
        node, came_from, parent, length = queue.popleft()
        onward = [(other, step) for other, step in neighbours[node] if other != came_from]
        if node in rows or (len(onward) > 1 and length > 0):
            nodes.append((parent, length, rows.get(node, -1)))
            parent, length = len(nodes) - 1, 0.0
        queue.extend((other, node, parent, length + step) for other, step in onward)
    return _assemble(nodes)


def _neighbours(tree: TreeArrays) -> tuple[list[list[tuple[int, float]]], Ints]:
    """Each node's neighbours with their distances, and its number of descendant leaves."""
    neighbours: list[list[tuple[int, float]]] = [[] for _ in tree.parents]
    leaves_below = np.zeros(len(tree.parents), dtype=int)
    leaves_below[tree.leaves] = 1
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        leaves_below[parent] += leaves_below[node]
        # A stem above all the leaves leads nowhere.
        if leaves_below[node] < len(tree.leaves):
            neighbours[node].append((parent, float(tree.lengths[node])))
            neighbours[parent].append((node, float(tree.lengths[node])))
    return neighbours, leaves_below


def _assemble(nodes: list[tuple[int, float, int]]) -> Skeleton:
    parents, lengths, rows = (np.array(column) for column in zip(*nodes, strict=True))
    children: list[list[int]] = [[] for _ in nodes]
    for node in range(1, len(nodes)):
        children[parents[node]].append(node)
    return Skeleton(parents, lengths, rows, children)

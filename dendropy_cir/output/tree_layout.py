"""Where a tree's nodes lie on the page. Nodes are in postorder, and rows run down."""

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.data.arrays import TreeArrays


def rows_by_leaf(tree: TreeArrays) -> Floats:
    """Each node's vertical position, with a row for each leaf.

    An inner node lies midway between its outer children.
    """
    rows = np.zeros(len(tree.parents))
    rows[tree.leaves] = np.arange(len(tree.leaves))
    for node, children in enumerate(_children(tree)):
        if children:
            rows[node] = (rows[children[0]] + rows[children[-1]]) / 2
    return rows


def rows_by_branch(tree: TreeArrays) -> Floats:
    """Each node's vertical position, with a row for each branch.

    An inner branch lies amid its descendants, and the root between two rows.
    """
    family, root = _children(tree), len(tree.parents) - 1
    sizes = np.ones(root + 1)  # the rows that each clade takes, with its own branch
    for node in range(root):
        sizes[tree.parents[node]] += sizes[node]
    rows, first_rows = np.zeros(root + 1), np.zeros(root + 1)
    for node in range(root, -1, -1):
        free = rows[node] = first_rows[node]
        for place, child in enumerate(family[node]):
            if place == len(family[node]) // 2:
                rows[node] = free - 0.5 * (node == root)
                free += node != root
            first_rows[child] = free
            free += sizes[child]
    return rows


def _children(tree: TreeArrays) -> list[list[int]]:
    family: list[list[int]] = [[] for _ in tree.parents]
    for node, parent in enumerate(tree.parents[:-1]):
        family[parent].append(node)
    return family

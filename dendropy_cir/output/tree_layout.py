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
    children = _children(tree)
    root = len(tree.parents) - 1
    sizes = np.ones(root + 1)  # the rows that each clade takes, with its own branch
    for node in range(root):
        sizes[tree.parents[node]] += sizes[node]
    rows, first_rows = np.zeros(root + 1), np.zeros(root + 1)
    for node in range(root, -1, -1):
        next_row = rows[node] = first_rows[node]
        for place, child in enumerate(children[node]):
            if place == len(children[node]) // 2:
                if node == root:  # it has no branch, and so takes no row
                    rows[node] = next_row - 0.5
                else:
                    rows[node] = next_row
                    next_row += 1
            first_rows[child] = next_row
            next_row += sizes[child]
    return rows


def _children(tree: TreeArrays) -> list[list[int]]:
    children: list[list[int]] = [[] for _ in tree.parents]
    for node, parent in enumerate(tree.parents[:-1]):
        children[parent].append(node)
    return children

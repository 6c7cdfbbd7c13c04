"""Names for a tree's nodes and branches, as tables and files show them."""

from collections import Counter

import dendropy

from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.trees.rooting import Clades


def node_names(tree: dendropy.Tree, leaf_labels: tuple[str, ...]) -> list[str]:
    """A distinct name for each node, in postorder.

    An inner node keeps a label that is a name, not a support value; the others become Node1,
    Node2 and so on, from the root.
    """
    inner = list(tree.preorder_internal_node_iter())
    labels = [str((node.taxon.label if node.taxon else node.label) or "") for node in inner]
    uses = Counter([*labels, *leaf_labels])
    names = dict(zip(tree.leaf_node_iter(), leaf_labels, strict=True))
    for number, (node, label) in enumerate(zip(inner, labels, strict=True), 1):
        if not (label[:1].isalpha() and uses[label] == 1):
            label = f"Node{number}"
            while label in uses:
                label += "x"
        names[node] = label
    return [names[node] for node in tree.postorder_node_iter()]


def branch_names(tree: TreeArrays) -> list[str]:
    """For each node in postorder, its taxon, or "A+B" for the common ancestor of A and B."""
    clades = Clades(tree)
    labels = tree.labels
    clade_rows = (clades.rows(node) for node in range(len(tree.parents)))
    return ["+".join(labels[row] for row in sorted({rows[0], rows[-1]})) for rows in clade_rows]

"""Copies of DendroPy trees. DendroPy's own ``clone`` recurses, and fails near 200 leaves."""

import math
from collections.abc import Iterable, Sequence

import dendropy

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats
from dendropy_cir.data.labels import match_labels


def label_of(node: dendropy.Node) -> str:
    """The name of a node's taxon, or else its own label; empty if it has neither."""
    label = None if node.taxon is None else node.taxon.label
    label = node.label if label is None else label
    return "" if label is None else str(label)


def attach(parent: dendropy.Node, child: dendropy.Node) -> None:
    # add_child searches the siblings first, which is quadratic on a star tree.
    parent._child_nodes.append(child)
    child._parent_node = parent


def copy_tree(
    tree: dendropy.Tree, lengths: Floats | Sequence[float] | None = None
) -> dendropy.Tree:
    """A copy on the same taxa, with new branch lengths in postorder if they are given."""
    nodes = list(tree.postorder_node_iter())
    copies = {node: _copy_node(node) for node in nodes}
    for node, copy in copies.items():
        for child in node.child_nodes():
            attach(copy, copies[child])
    if lengths is not None:
        for copy, length in zip(copies.values(), lengths, strict=True):
            copy.edge.length = None if math.isnan(length) else float(length)
        copies[tree.seed_node].edge.length = None
    return _tree_like(tree, copies[tree.seed_node])


def prune_to(tree: dendropy.Tree, labels: Iterable[str]) -> dendropy.Tree:
    """A copy with only the leaves that match these sequence labels, and no unifurcations."""
    leaves = list(tree.leaf_node_iter())
    rows = match_labels([label_of(leaf) for leaf in leaves], list(labels))
    kept = {
        leaf: _copy_node(leaf) for leaf, row in zip(leaves, rows, strict=True) if row is not None
    }
    if len(kept) < 2:
        raise InputError(f"only {len(kept)} of the tree's leaves have a sequence; two are needed")
    for node in tree.postorder_internal_node_iter():
        children = [kept[child] for child in node.child_nodes() if child in kept]
        if len(children) == 1:
            kept[node] = children[0]
            parts = (children[0].edge.length, node.edge.length)
            children[0].edge.length = None if None in parts else sum(parts)
        elif children:
            kept[node] = _copy_node(node)
            for child in children:
                attach(kept[node], child)
    kept[tree.seed_node].edge.length = None
    return _tree_like(tree, kept[tree.seed_node])


def _copy_node(node: dendropy.Node) -> dendropy.Node:
    return dendropy.Node(taxon=node.taxon, label=node.label, edge_length=node.edge.length)


def _tree_like(tree: dendropy.Tree, root: dendropy.Node) -> dendropy.Tree:
    copy = dendropy.Tree(
        taxon_namespace=tree.taxon_namespace, label=tree.label, is_rooted=tree.is_rooted
    )
    copy.seed_node = root  # the constructor would add stray taxa to the caller's namespace
    return copy

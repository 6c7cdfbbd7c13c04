"""Copies of DendroPy trees. DendroPy's own ``clone`` recurses, and fails near 200 leaves."""

import math
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from typing import Any

import dendropy

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Floats
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.trees.labels import match_labels

_COPIED_ATTRIBUTES = ("label", "length", "edge_length", "weight")


def label_of(node: dendropy.Node) -> str:
    """The name of a node's taxon, or else its own label; empty if it has neither."""
    label = None if node.taxon is None else node.taxon.label
    label = node.label if label is None else label
    return "" if label is None else str(label)


def differ_only_in_case(taxa: Collection[dendropy.Taxon]) -> bool:
    """Whether some of the taxa have labels that differ only in case.

    Their namespace must then be case-sensitive, which DendroPy's readers refuse by default.
    """
    return len({str(taxon.label).lower() for taxon in taxa}) < len(taxa)


def attach(parent: dendropy.Node, child: dendropy.Node) -> None:
    """Make one node the last child of another, in constant time."""
    # add_child searches the siblings first, which is quadratic on a star tree.
    parent._child_nodes.append(child)
    child._parent_node = parent


def copy_tree(
    tree: dendropy.Tree, lengths: Floats | Sequence[float] | None = None
) -> dendropy.Tree:
    """A copy with the same taxa and annotations, and new lengths in postorder if given."""
    nodes = list(tree.postorder_node_iter())
    copies = {node: copy_node(node) for node in nodes}
    for node, copy in copies.items():
        for child in node.child_nodes():
            attach(copy, copies[child])
    if lengths is not None:
        for copy, length in zip(copies.values(), lengths, strict=True):
            copy.edge.length = None if math.isnan(length) else float(length)
        copies[tree.seed_node].edge.length = None
    return _tree_like(tree, copies[tree.seed_node])


def star_tree(
    labels: Sequence[str], chars: dendropy.CharacterMatrix | None = None
) -> dendropy.Tree:
    """A star tree with no lengths, on the matrix's own taxa or on new ones with these labels."""
    if chars is None:
        taxa = [dendropy.Taxon(label) for label in labels]
        namespace = dendropy.TaxonNamespace(taxa, is_case_sensitive=differ_only_in_case(taxa))
    else:
        taxa = list(chars)
        namespace = chars.taxon_namespace
    tree = dendropy.Tree(taxon_namespace=namespace)
    for taxon in taxa:
        attach(tree.seed_node, dendropy.Node(taxon=taxon))
    return tree


def tree_from_arrays(arrays: TreeArrays) -> dendropy.Tree:
    """The DendroPy tree that these arrays stand for, on new taxa."""
    tree = star_tree(arrays.labels)
    nodes = [dendropy.Node() for _ in arrays.parents]
    for leaf, taxon in zip(arrays.leaves.tolist(), tree.taxon_namespace, strict=True):
        nodes[leaf].taxon = taxon
    for node, parent, length in zip(nodes[:-1], arrays.parents, arrays.lengths, strict=False):
        node.edge.length = None if math.isnan(length) else float(length)
        attach(nodes[parent], node)
    tree.seed_node = nodes[-1]
    return tree


def prune_to(tree: dendropy.Tree, labels: Iterable[str]) -> dendropy.Tree:
    """A copy with only the leaves that match these sequence labels, and no unifurcations."""
    leaves = list(tree.leaf_node_iter())
    rows = match_labels([label_of(leaf) for leaf in leaves], list(labels))
    kept = {
        leaf: copy_node(leaf) for leaf, row in zip(leaves, rows, strict=True) if row is not None
    }
    if len(kept) < 2:
        raise InputError(f"only {len(kept)} of the tree's leaves have a sequence; two are needed")
    for node in tree.postorder_internal_node_iter():
        children = [kept[child] for child in node.child_nodes() if child in kept]
        if len(children) == 1:
            kept[node] = children[0]
            children[0].edge.length = _summed(children[0].edge.length, _number(node.edge.length))
        elif children:
            kept[node] = copy_node(node)
            for child in children:
                attach(kept[node], child)
    kept[tree.seed_node].edge.length = None
    return _tree_like(tree, kept[tree.seed_node])


def _number(length: Any) -> Any:
    """A branch length as a float; text that is no number is kept, for a later error to name."""
    with suppress(TypeError, ValueError, OverflowError):
        return float(length)
    return length


def _summed(*lengths: Any) -> Any:
    """The sum of branch lengths; or else any that is text, for a later error; or else ``None``."""
    unusable = [length for length in lengths if not isinstance(length, float)]
    return min(unusable, key=lambda length: length is None) if unusable else sum(lengths)


def copy_node(node: dendropy.Node) -> dendropy.Node:
    """A copy of one node and its edge, with comments and annotations, but no relatives."""
    copy = dendropy.Node(taxon=node.taxon, label=node.label, edge_length=_number(node.edge.length))
    copy.edge.label = node.edge.label
    copy_notes(node, copy)
    copy_notes(node.edge, copy.edge)
    return copy


def copy_notes(source: Any, target: Any) -> None:
    """Copy comments and annotations, so that changing the copy's leaves the source's alone."""
    if getattr(source, "comments", None):
        target.comments = list(source.comments)
    if not source.has_annotations:
        return
    for annotation in source.annotations:
        copy = object.__new__(type(annotation))
        vars(copy).update(vars(annotation))
        vars(copy).pop("_annotations", None)
        if annotation.is_attribute and annotation._value[0] is source:
            name = annotation._value[1]
            copy.is_attribute = name in _COPIED_ATTRIBUTES
            copy._value = (target, name) if copy.is_attribute else annotation.value
        if isinstance(copy._value, list):
            copy._value = list(copy._value)
        copy_notes(annotation, copy)
        target.annotations.add(copy)


def _tree_like(tree: dendropy.Tree, root: dendropy.Node) -> dendropy.Tree:
    """A tree with this root, and the other's taxa, label and annotations."""
    copy = dendropy.Tree(
        taxon_namespace=tree.taxon_namespace, label=tree.label, is_rooted=tree.is_rooted
    )
    copy.weight, copy.length_type = tree.weight, tree.length_type
    copy_notes(tree, copy)
    copy.seed_node = root  # the constructor would add stray taxa to the caller's namespace
    return copy

"""Rooted trees: finding a clade by its taxa, and placing the root."""

import heapq
import itertools
import os
from collections.abc import Collection, Iterable, Iterator, Sequence

import dendropy
import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.trees.copies import attach, copy_notes, copy_tree, label_of, prune_to
from dendropy_cir.data.trees.labels import find_labels
from dendropy_cir.formats.source import Source
from dendropy_cir.formats.taxa import parse_taxa


def taxon_labels(taxa: object) -> tuple[str, ...]:
    """The labels of one or several taxa, each given as a name or a ``Taxon``."""
    if isinstance(taxa, str | dendropy.Taxon):
        taxa = [taxa]
    if not isinstance(taxa, Iterable):
        raise InputError(f"expected the names of taxa, not {type(taxa).__name__}")
    return tuple(str(taxon.label if isinstance(taxon, dendropy.Taxon) else taxon) for taxon in taxa)


def listed_taxa(given: object, leaves: Collection[str]) -> tuple[str, ...]:
    """The taxon names given, or those in the file so named, unless a leaf has that name."""
    path = given[0] if isinstance(given, list) and len(given) == 1 else given
    if isinstance(path, os.PathLike) or (
        isinstance(path, str) and path not in leaves and os.path.isfile(path)
    ):
        source = Source(path)
        with source.named_in_errors():
            return tuple(parse_taxa(source.text, leaves))
    return taxon_labels(given)


class Clades:
    """Looks up the clades of a rooted tree. In postorder, a clade's leaves are consecutive."""

    def __init__(self, tree: TreeArrays) -> None:
        self._tree = tree
        self.sizes = np.isin(np.arange(len(tree.parents)), tree.leaves).astype(int)
        self._ends = np.cumsum(self.sizes)
        for node, parent in enumerate(tree.parents[:-1]):
            self.sizes[parent] += self.sizes[node]

    def rows(self, node: int) -> range:
        """The leaves below a node, as indices into the tree's labels."""
        return range(self._ends[node] - self.sizes[node], self._ends[node])

    def name(self, node: int) -> str:
        """Name a clade for a message, by its first and last leaves."""
        rows = self.rows(node)
        labels = self._tree.labels
        return f"{labels[rows[0]]} and {labels[rows[-1]]}"

    def above(self, node: int) -> Iterator[int]:
        """Yield a node's ancestors, from its parent to the root."""
        while (node := int(self._tree.parents[node])) >= 0:
            yield node

    def find(self, taxa: Sequence[str], whose: str) -> set[int]:
        """The rows of the named leaves; ``whose`` says in an error who named them."""
        return set(find_labels(list(dict.fromkeys(taxa)), self._tree.labels, whose, "tree"))

    def ancestor(self, taxa: Sequence[str], whose: str) -> int:
        """The last common ancestor of two or more named leaves."""
        rows = self.find(taxa, whose)
        first_leaf = int(self._tree.leaves[min(rows)])
        last_row = max(rows)
        return next(node for node in self.above(first_leaf) if last_row in self.rows(node))


def rooted_copy(tree: dendropy.Tree, outgroup: object = None) -> dendropy.Tree:
    """A rooted copy without lengths or unifurcations, rerooted on the outgroup if there is one."""
    copy = prune_to(tree, map(label_of, tree.leaf_node_iter()))
    for node in copy.preorder_node_iter():
        node.edge.length = None
    n_children = len(copy.seed_node.child_nodes())
    if outgroup is not None:
        _root_on_outgroup(copy, listed_taxa(outgroup, list(map(label_of, copy.leaf_node_iter()))))
    elif tree.is_rooted is False or (n_children > 2 and not tree.is_rooted):
        cause = f"its base has {n_children} branches" if n_children > 2 else "it is marked so, [&U]"
        raise InputError(
            f"the tree is unrooted ({cause}), and dating needs a root; name the outgroup with "
            "--outgroup (outgroup= in Python)"
        )
    copy.is_rooted = True
    return copy


def _root_on_outgroup(tree: dendropy.Tree, outgroup: Sequence[str]) -> None:
    """Reroot the tree, in place, on the branch that parts the outgroup from the rest."""
    arrays = encode_tree(tree, for_fitting=True)
    nodes = list(tree.postorder_node_iter())
    clades = Clades(arrays)
    inside = clades.find(outgroup, "outgroup")
    sides = (inside, set(range(len(arrays.labels))) - inside)
    if not all(sides):
        raise InputError("the outgroup must be some of the tree's leaves, but not all")
    # Only a side whose leaves are consecutive can be a clade of the tree as it is rooted now.
    runs = [range(min(side), max(side) + 1) for side in sides if max(side) - min(side) < len(side)]
    below = next((node for node in range(len(nodes) - 1) if clades.rows(node) in runs), None)
    if below is None:
        raise InputError(
            f"no branch of the tree parts the outgroup {listing(outgroup)} from the rest"
        )
    ancestors = [nodes[node] for node in clades.above(below)]
    if len(ancestors) == 1 and len(ancestors[0].child_nodes()) == 2:  # it is rooted there already
        return
    for node in ancestors:  # their labels named other clades
        node.label = node.taxon = None
    _reroot(tree, [nodes[below], *ancestors], None)


def root_above(tree: dendropy.Tree, below: dendropy.Node, height: float | None = None) -> None:
    """Reroot the tree, in place, at this height on the branch above a node, or else halfway.

    An inner node's label and annotations are taken to describe its branch, and stay with that.
    """
    path = [below, *below.ancestor_iter()]
    path = path[: path.index(_first_fork(tree)) + 1]
    sisters = path[-2].sibling_nodes()
    if len(sisters) == 1 and sisters[0].is_internal() and not label_of(sisters[0]):
        _take_notes(sisters[0], path[-2])  # the old root's two branches become one
    for child, parent in reversed(list(itertools.pairwise(path))):
        _take_notes(parent, child)
    _reroot(tree, path, height)


def _take_notes(node: dendropy.Node, source: dendropy.Node) -> None:
    """Replace an inner node's label and annotations by another's; a leaf's are not taken."""
    node.taxon = node.label = None
    node.annotations.clear()
    node.comments = []
    if source.is_internal():
        node.taxon, node.label = source.taxon, source.label
        copy_notes(source, node)


def _first_fork(tree: dendropy.Tree) -> dendropy.Node:
    """The root, or if that has one child, the first node below it that has more."""
    return next(node for node in tree.preorder_node_iter() if len(node.child_nodes()) != 1)


def _reroot(tree: dendropy.Tree, path: list[dendropy.Node], height: float | None) -> None:
    """Turn round the path from a node up to the root, and put a new root above that node."""
    for child, parent in reversed(list(itertools.pairwise(path))):
        parent.remove_child(child)
        parent.edge.length = child.edge.length
    below, *turned = path
    old_root = turned[-1]
    if len(old_root.child_nodes()) == 1:  # it only bends a branch now
        turned[-1] = old_root.remove_child(old_root.child_nodes()[0])
        if None not in (turned[-1].edge.length, old_root.edge.length):
            turned[-1].edge.length += old_root.edge.length
    root = dendropy.Node()
    attach(root, below)
    for parent, child in itertools.pairwise([root, *turned]):
        attach(parent, child)
    whole = turned[0].edge.length
    if whole is not None:
        below.edge.length = whole / 2 if height is None else height
        turned[0].edge.length = max(whole - below.edge.length, 0.0)
    tree.seed_node = root
    tree.is_rooted = True


def rooted_at_midpoint(tree: dendropy.Tree) -> dendropy.Tree:
    """A copy of a tree with lengths, rooted in the middle of its longest path between leaves."""
    copy = copy_tree(tree)
    heights: dict[dendropy.Node, float] = {}  # from a node down to its farthest leaf
    longest = 0.0

    def reach(node: dendropy.Node) -> float:
        return float(heights[node] + node.edge.length)

    for node in copy.postorder_node_iter():
        farthest = heapq.nlargest(2, map(reach, node.child_nodes()))
        heights[node] = max(farthest, default=0.0)
        if len(farthest) == 2:
            longest = max(longest, sum(farthest))
    # The midpoint lies on the way from the root to its farthest leaf.
    node = max(_first_fork(copy).child_nodes(), key=reach)
    while heights[node] > longest / 2:
        node = max(node.child_nodes(), key=reach)
    root_above(copy, node, longest / 2 - heights[node])
    return copy

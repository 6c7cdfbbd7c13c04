"""The outgroup of a search or of its support, and the root that it gives a tree."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import replace

import dendropy

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.trees.copies import attach, copy_tree
from dendropy_cir.data.trees.labels import find_labels
from dendropy_cir.data.trees.rooting import listed_taxa, root_above
from dendropy_cir.scoring.fit.result import Fit
from dendropy_cir.trees.searching.leaves import Leaves
from dendropy_cir.trees.searching.unrooted import fits_among


class Outgroup:
    """The taxa that trees are rooted on. If ``given`` is ``None``, trees stay as they are.

    A tree in which they are no clade is rooted on the first of them. Leaves without data are
    ignored, since their place means nothing.
    """

    def __init__(self, given: object, leaves: Leaves) -> None:
        self._leaves = leaves
        self.names: tuple[str, ...] = ()
        self._all = self._first = 0
        if given is None:
            return
        labels = (*leaves.labels, *leaves.empty)
        asked = list(dict.fromkeys(listed_taxa(given, labels)))
        rows = dict.fromkeys(find_labels(asked, labels, "outgroup", "tree"))
        with_data = [row for row in rows if row < len(leaves.labels)]
        if not 0 < len(with_data) < len(leaves.labels):
            raise InputError("the outgroup must be some of the taxa that have data, but not all")
        self.names = tuple(labels[row] for row in with_data)
        self._all = sum(1 << row for row in with_data)
        self._first = 1 << with_data[0]

    def _side(self, splits: Collection[int]) -> int:
        """The leaves that the root parts from the rest, in a tree with these inner splits."""
        fits = fits_among(self._leaves.split(self._all), splits)  # as it may in a polytomy
        return self._all if fits else self._first

    def clades(self, splits: Collection[int]) -> Collection[int]:
        """The clades of the tree with these inner splits, once it is rooted."""
        if not self.names:
            return splits
        everything, outside = self._leaves.everything, self._side(splits)
        inside = everything ^ outside
        both = [outside, *splits, *(everything ^ side for side in [outside, *splits])]
        return {side for side in both if not (side & outside and side & inside)}

    def rooted(self, tree: dendropy.Tree) -> dendropy.Tree:
        """A copy of the tree that is rooted halfway along the outgroup's branch."""
        if not self.names:
            return tree
        rooted = copy_tree(tree)
        arrays = encode_tree(rooted, for_fitting=True)
        outside = self._side(self._leaves.inner_splits(arrays))
        clades = dict(zip(rooted.postorder_node_iter(), self._leaves.clades(arrays), strict=True))
        root_above(rooted, _node_of(clades, outside, self._leaves.everything ^ outside))
        return rooted

    def rooted_fit(self, fit: Fit) -> Fit:
        """The fit with its tree rooted, which changes no likelihood."""
        if not self.names:
            return fit
        tree = self.rooted(fit.tree)
        return replace(fit, tree=tree, _lengths=encode_tree(tree).lengths)

    def names_in(self, tree: dendropy.Tree) -> tuple[str, ...]:
        """The taxa that this tree is rooted on: all of the outgroup, or else its first."""
        splits = self._leaves.inner_splits(encode_tree(tree, for_fitting=True))
        return self.names if self._side(splits) == self._all else self.names[:1]

    def notes(self, tree: dendropy.Tree) -> list[str]:
        """The note for users if the outgroup is no clade of this tree."""
        leaves = self._leaves
        splits = leaves.inner_splits(encode_tree(tree, for_fitting=True))
        if self._side(splits) == self._all:
            return []
        sides = [*splits, *(1 << leaf for leaf in range(len(leaves.labels)))]
        sides += [leaves.everything ^ side for side in sides]
        around = min((side for side in sides if not self._all & ~side), key=int.bit_count)
        others = [
            name for leaf, name in enumerate(leaves.labels) if (around ^ self._all) >> leaf & 1
        ]
        return [
            f"The outgroup {listing(self.names)} is not a clade of this tree: the smallest clade "
            f"that holds it also has {listing(others)}. So the tree is rooted on "
            f"{shown(self.names[0])} alone."
        ]


def _node_of(clades: Mapping[dendropy.Node, int], *sides: int) -> dendropy.Node:
    """The node above one of two sides. In a polytomy it is added, on a branch of no length."""
    for node, clade in clades.items():
        if clade in sides:
            return node
    for node, side in itertools.product(clades, sides):
        children = [child for child in node.child_nodes() if not clades[child] & ~side]
        if sum(clades[child] for child in children) == side:
            joint = dendropy.Node(edge_length=0.0)
            for child in children:
                attach(joint, node.remove_child(child))
            attach(node, joint)
            return joint
    raise AssertionError("the sides conflict with the tree")

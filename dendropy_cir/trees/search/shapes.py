"""Found trees as DendroPy trees that look as much like the caller's as they can."""

import dendropy

from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.trees.copies import attach, copy_node, label_of
from dendropy_cir.trees.searching.leaves import Leaves
from dendropy_cir.trees.searching.unrooted import Links, branches, copied, insert, sides


class Frame:
    """Builds DendroPy trees with the taxa, order and root of the caller's tree, or of a star."""

    def __init__(self, tree: dendropy.Tree, arrays: TreeArrays, leaves: Leaves) -> None:
        self.tree = tree
        self._leaves = leaves
        self._clades = dict(zip(tree.postorder_node_iter(), leaves.clades(arrays), strict=True))
        self._tips = {label_of(leaf): leaf for leaf in tree.leaf_node_iter()}
        root = next(node for node, clade in self._clades.items() if clade == leaves.everything)
        below_root = (self._clades[child] for child in root.child_nodes())
        self._basal = [clade for clade in below_root if clade]

    def tree_of(self, links: Links) -> dendropy.Tree:
        """An unrooted topology as a DendroPy tree, rooted like the first tree where it can be."""
        links = copied(links)
        n_leaves = len(self._leaves.labels)
        by_side = {side: branch for branch, side in sides(links).items()}
        outgroup = next((side for side in self._basal if side in by_side), 1)
        _, root = by_side[outgroup]
        rooted = len(self._basal) == 2 and outgroup in self._basal
        if rooted:
            root = len(links)
            insert(links, root, by_side[outgroup])
        order = list(branches(links, root))
        below = {leaf: 1 << leaf for leaf in range(n_leaves)}
        for near, far in reversed(order):
            below[near] = below.get(near, 0) | below[far]
        nodes = {clade: dendropy.Node() for clade in below.values()}
        nodes |= {1 << k: copy_node(self._tips[name]) for k, name in enumerate(self._leaves.labels)}
        # Children are in the order of their first leaves; x & -x is the lowest bit of x.
        for near, far in sorted(order, key=lambda branch: below[branch[1]] & -below[branch[1]]):
            attach(nodes[below[near]], nodes[below[far]])
            nodes[below[far]].edge.length = links[near][far]
        for tip in self._tips.values():
            if not self._clades[tip]:
                self._put_back(tip, nodes)
        is_rooted = self.tree.is_rooted and rooted
        tree = dendropy.Tree(taxon_namespace=self.tree.taxon_namespace, is_rooted=is_rooted)
        tree.seed_node = nodes[self._leaves.everything]
        return tree

    def _put_back(self, tip: dendropy.Node, nodes: dict[int, dendropy.Node]) -> None:
        """Attach a leaf without data beside the smallest clade around it that the tree keeps."""
        around = (self._clades[node] for node in tip.ancestor_iter())
        sister = next(nodes[clade] for clade in around if clade in nodes)
        sister = sister if sister.parent_node else sister.child_nodes()[0]
        parent = sister.parent_node
        joint = dendropy.Node()
        leaf = copy_node(tip)
        children = [joint if child is sister else child for child in parent.child_nodes()]
        parent.clear_child_nodes()
        for child in children:
            attach(parent, child)
        attach(joint, sister)
        attach(joint, leaf)
        joint.edge.length = sister.edge.length = sister.edge.length / 2
        leaf.edge.length = 0.0

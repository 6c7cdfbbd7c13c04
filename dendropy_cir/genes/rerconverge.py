"""Gene trees as RERconverge's ``readTrees`` takes them.

It drops spaces from names, fails on quotes, and gets wrong lengths from polytomies.
"""

import re
from collections.abc import Iterable

import dendropy

from dendropy_cir.data.trees.copies import attach, copy_tree, label_of, prune_to
from dendropy_cir.data.write import newick
from dendropy_cir.genes.result import GeneRates

_NOT_PLAIN = re.compile(r"[^A-Za-z0-9_.|/+\-]")


def plain_names(names: Iterable[str]) -> dict[str, str]:
    """Each name with an underscore for any character that needs quotes, and all still distinct.

    >>> plain_names(["a b", "a_b", "O'Hara (2)"])
    {'a b': 'a_b_2', 'a_b': 'a_b', "O'Hara (2)": 'O_Hara__2_'}
    """
    plain = {name: _NOT_PLAIN.sub("_", name) or "_" for name in names}
    taken = {name for name in plain if plain[name] == name}
    for name in [name for name in plain if name not in taken]:
        stem, number = plain[name], 1
        while plain[name] in taken:
            number += 1
            plain[name] = f"{stem}_{number}"
        taken.add(plain[name])
    return plain


def shared_tree_text(rates: GeneRates) -> str:
    """The shared tree in Newick, with the names and the topology of the gene trees."""
    return _plain_newick(_resolved(rates.tree), _plain_taxa(rates)) + "\n"


def gene_trees_text(rates: GeneRates) -> str:
    """Each gene's name, a tab and its tree."""
    taxa = _plain_taxa(rates)
    lines = []
    for name, plain in plain_names(rates.names).items():
        if name not in rates.left_out:
            # Resolved before it is cut down, so that all genes agree.
            whole, present = rates._with_lengths_of(name)
            gene_tree = prune_to(_resolved(whole), present)
            lines.append(f"{plain}\t{_plain_newick(gene_tree, taxa)}\n")
    return "".join(lines)


def _plain_taxa(rates: GeneRates) -> dict[str, str]:
    return plain_names(map(label_of, rates.tree.leaf_node_iter()))


def _resolved(tree: dendropy.Tree) -> dendropy.Tree:
    """A copy whose polytomies are resolved by branches of length 0. The base may keep three."""
    tree = copy_tree(tree)
    for node in tree.internal_nodes():
        most_children = 3 if node is tree.seed_node else 2
        while len(children := node.child_nodes()) > most_children:
            joined = dendropy.Node(edge_length=0.0)
            for child in children[-2:]:
                attach(joined, node.remove_child(child))
            attach(node, joined)
    return tree


def _plain_newick(tree: dendropy.Tree, taxa: dict[str, str]) -> str:
    """A tree of our own in Newick, with these names for its leaves and no other labels."""
    tree.is_rooted = tree.seed_node.edge.length = None
    for node in tree.preorder_node_iter():
        node.label = taxa[label_of(node)] if node.is_leaf() else None
        node.taxon = None
    return newick(tree)

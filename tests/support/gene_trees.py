"""Gene trees whose lengths are Poisson counts, which are quick to fit."""

import numpy as np

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.genes.simulate import gene_trees

N_SITES = 300


def counted_trees(tree, n_genes, seed, factors=None, variation=(4, 10, 0.1, 2)):
    """Genes g0, g1 and so on; ``factors`` has those on the nodes of some, by the genes' numbers."""
    alpha, b, *others = variation
    genes = {}
    drawn = gene_trees(tree, dc.CIRProcess(alpha, b), n_genes, None, seed, *others)
    for number, (_, true, rng) in enumerate(drawn):
        lengths = encode_tree(true, for_fitting=True).lengths * (factors or {}).get(number, 1)
        genes[f"g{number}"] = copy_tree(tree, rng.poisson(N_SITES * lengths) / N_SITES)
    return genes


def on_leaves(tree, labels, factor):
    """A factor for each node, which is 1 but on these leaves."""
    nodes = tree.postorder_node_iter()
    return np.array([factor if node.taxon and node.taxon.label in labels else 1 for node in nodes])

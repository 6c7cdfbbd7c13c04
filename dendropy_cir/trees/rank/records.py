"""A ranking of trees as records and named trees."""

import dendropy

from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.trees.rank.result import TreeRanking


def named_trees(ranking: TreeRanking) -> list[dendropy.Tree]:
    """Copies of all the fitted trees, each labelled with its number and its model."""
    trees = []
    for fits in ranking.fits:
        for number, fit in enumerate(fits, 1):
            trees.append(copy_tree(fit.tree))
            trees[-1].label = " ".join(filter(None, [f"tree{number}", fit.tree.label, fit.name]))
    return trees

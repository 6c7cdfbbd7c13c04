"""A ranking of trees as records and named trees."""

from typing import Any

import dendropy

from dendropy_cir.data.trees.copies import copy_tree
from dendropy_cir.trees.rank.result import TreeRanking


def ranking_records(ranking: TreeRanking) -> list[dict[str, Any]]:
    """A record for each model and tree, with its log-likelihood, support and p-values."""
    columns = {
        "log_likelihood": ranking.log_likelihoods,
        "delta_log_likelihood": ranking.delta_log_likelihoods,
        "bootstrap_proportion": ranking.bootstrap_proportions,
        "likelihood_weight": ranking.likelihood_weights,
        "kh_p_value": ranking.kh_p_values,
        "sh_p_value": ranking.sh_p_values,
        "au_p_value": ranking.au_p_values,
    }
    return [
        {"model": fit.name, "tree": tree + 1, "label": fit.tree.label, "best": tree in best}
        | {name: float(values[model, tree]) for name, values in columns.items()}
        | {"converged": fit.converged, "fitted_model": str(fit.model)}
        for model, best in enumerate(ranking.best)
        for tree, fit in enumerate(ranking.fits[model])
    ]


def named_trees(ranking: TreeRanking) -> list[dendropy.Tree]:
    """Copies of all the fitted trees, each labelled with its number and its model."""
    trees = []
    for fits in ranking.fits:
        for number, fit in enumerate(fits, 1):
            trees.append(copy_tree(fit.tree))
            trees[-1].label = " ".join(filter(None, [f"tree{number}", fit.tree.label, fit.name]))
    return trees

"""``dendropy-cir rank``."""

from argparse import Namespace
from typing import Any

import dendropy

from dendropy_cir.analysis.rank import rank_trees
from dendropy_cir.analysis.ranking import TreeRanking
from dendropy_cir.cli.common import Outputs, fit_keywords, listed_models, read_inputs
from dendropy_cir.cli.workers import executor_for
from dendropy_cir.data.trees import copy_tree
from dendropy_cir.data.write import newick, nexus_trees
from dendropy_cir.report.files import tsv
from dendropy_cir.report.results import json_text


def run(arguments: Namespace) -> None:
    models = list(dict.fromkeys(listed_models(arguments.model)))
    outputs = Outputs(arguments, ".tsv", ".nex")
    alignment, trees = read_inputs(arguments)
    with executor_for(arguments, len(trees)) as executor:
        ranking = rank_trees(
            trees,
            alignment,
            models,
            n_replicates=arguments.replicates,
            rng=arguments.seed,
            executor=executor,
            **fit_keywords(arguments),
        )
    records = _records(ranking)
    if outputs.wanted:
        outputs.write(".tsv", tsv([list(records[0]), *(list(row.values()) for row in records)]))
        outputs.write(".nex", nexus_trees(_named_trees(ranking)))
    if not arguments.json:
        print(ranking)
        return
    fits = (fit for fits in ranking.fits for fit in fits)
    results = [
        record | {"fitted_tree": newick(fit.tree)}
        for record, fit in zip(records, fits, strict=True)
    ]
    summary = {"verdict": ranking.verdict, "n_replicates": ranking.n_replicates}
    print(json_text(summary | {"results": results}), end="")


def _records(ranking: TreeRanking) -> list[dict[str, Any]]:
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


def _named_trees(ranking: TreeRanking) -> list[dendropy.Tree]:
    trees = []
    for fits in ranking.fits:
        for number, fit in enumerate(fits, 1):
            trees.append(copy_tree(fit.tree))
            trees[-1].label = " ".join(filter(None, [f"tree{number}", fit.tree.label, fit.name]))
    return trees

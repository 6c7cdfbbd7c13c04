"""``dendropy-cir rank``: topology tests on candidate trees."""

from argparse import ArgumentParser, Namespace

from dendropy_cir.cli.flags import (
    MODEL_HELP,
    add_fitting,
    add_inputs,
    add_outputs,
    add_seed,
    add_workers,
    at_least,
)

SUMMARY = "fit candidate trees, and test which the data reject"


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of ``rank``."""
    add_inputs(parser, one_tree=False)
    parser.add_argument(
        "-m",
        "--model",
        action="append",
        help=f"{MODEL_HELP}; several, repeated or between commas, are shown side by side",
    )
    add_fitting(parser)
    parser.add_argument(
        "--replicates", type=at_least(1), default=10000, metavar="N", help="RELL resamples (10000)"
    )
    add_seed(parser)
    add_outputs(
        parser,
        "PREFIX.tsv and the fitted trees, PREFIX.nex. "
        "The same command then resumes an interrupted run",
    )
    add_workers(parser)


def run(arguments: Namespace) -> None:
    """Fit and test the candidate trees, and print or write their ranking."""
    from dendropy_cir.analyses.rank.run import rank_trees
    from dendropy_cir.cli.executors import workers_for
    from dendropy_cir.cli.files import (
        Outputs,
        fit_keywords,
        listed_models,
        one_model,
        read_inputs,
        run_keywords,
    )
    from dendropy_cir.data.write import newick, nexus_trees
    from dendropy_cir.report.files import tsv
    from dendropy_cir.report.ranking import named_trees, ranking_records
    from dendropy_cir.report.saved import json_text

    models = list(dict.fromkeys(listed_models(arguments.model or []))) or [one_model(arguments)]
    outputs = Outputs(arguments, ".tsv", ".nex")
    alignment, trees = read_inputs(arguments)
    n_fits = len(trees) * len(models)
    with outputs.checkpoint() as store, workers_for(arguments, n_fits) as (executor, _):
        ranking = rank_trees(
            trees,
            alignment,
            models,
            n_replicates=arguments.replicates,
            rng=arguments.seed,
            executor=executor,
            checkpoint=store,
            **fit_keywords(arguments),
            **run_keywords(arguments),
        )
        records = ranking_records(ranking)
        if outputs.wanted:
            outputs.write(".tsv", tsv([list(records[0]), *(list(row.values()) for row in records)]))
            outputs.write(".nex", nexus_trees(named_trees(ranking)))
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

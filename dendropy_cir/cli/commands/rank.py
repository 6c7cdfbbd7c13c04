"""``dendropy-cir rank``: topology tests on candidate trees."""

from argparse import ArgumentParser, Namespace

from dendropy_cir.cli import flags

SUMMARY = "fit candidate trees, and test which the data reject"


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of ``rank``."""
    flags.add_inputs(parser, one_tree=False)
    flags.add_model(
        parser,
        f"{flags.CHOICE_HELP}. Several, repeated or between commas, are shown side by side",
        many=True,
    )
    flags.add_fitting(parser)
    flags.add_count(parser, "--replicates", "RELL resamples (10000)", default=10000)
    flags.add_seed(parser)
    flags.add_outputs(
        parser,
        "PREFIX.tsv and the fitted trees, PREFIX.nex. "
        "The same command then resumes an interrupted run",
    )
    flags.add_workers(parser)


def run(arguments: Namespace) -> None:
    """Fit and test the candidate trees, and print or write their ranking."""
    from dendropy_cir.cli.executors import workers_for
    from dendropy_cir.cli.files import distinct_models, fit_keywords, read_inputs
    from dendropy_cir.cli.outputs import Outputs
    from dendropy_cir.data.write import newick, nexus_trees
    from dendropy_cir.output.files import records_tsv
    from dendropy_cir.saved import json_text
    from dendropy_cir.trees.rank.result import named_trees, ranking_records
    from dendropy_cir.trees.rank.run import rank_trees

    models = distinct_models(arguments)
    outputs = Outputs(arguments, ".tsv", ".nex")
    alignment, trees = read_inputs(arguments)
    n_fits = len(trees) * len(models)
    with workers_for(arguments, n_fits) as (executor, _):
        ranking = rank_trees(
            trees,
            alignment,
            models,
            n_replicates=arguments.replicates,
            rng=arguments.seed,
            executor=executor,
            checkpoint=outputs.steps,
            **fit_keywords(arguments),
        )
    records = ranking_records(ranking)
    if outputs.wanted:
        outputs.write(".tsv", records_tsv(records))
        outputs.write(".nex", nexus_trees(named_trees(ranking)))
    if not arguments.json:
        print(ranking)
        return
    fits = (fit for row in ranking.fits for fit in row)
    results = [
        record | {"fitted_tree": newick(fit.tree)}
        for record, fit in zip(records, fits, strict=True)
    ]
    summary = {"verdict": ranking.verdict, "n_replicates": ranking.n_replicates}
    print(json_text(summary | {"results": results}), end="")

"""``dendropy-cir compare``."""

from argparse import ArgumentParser, Namespace

from dendropy_cir.cli.flags import (
    add_fitting,
    add_inputs,
    add_intervals,
    add_outputs,
    add_seed,
    add_workers,
    at_least,
)
from dendropy_cir.common.errors import InputError

SUMMARY = "fit rival models, and test whether rates change along the tree"


def add_flags(parser: ArgumentParser) -> None:
    add_inputs(parser, many=True)
    parser.add_argument(
        "-m",
        "--model",
        action="append",
        help="one model, to fit with a constant rate, +G4, +GC and +CIR (default: GTR, or LG for "
        "protein); or several, repeated or between commas, to fit as they are",
    )
    add_fitting(parser)
    add_intervals(parser)
    parser.add_argument(
        "--bootstrap",
        type=at_least(0),
        default=0,
        metavar="N",
        help="also a parametric bootstrap p-value, from N replicates",
    )
    add_seed(parser)
    add_outputs(
        parser,
        "PREFIX.json and the CIR tree, PREFIX.nwk; for several genes PREFIX.json, PREFIX.tsv and "
        "PREFIX.checkpoint, from which an interrupted run resumes",
        "the comparison of one alignment",
    )
    add_workers(parser, cluster=True)


def run(arguments: Namespace) -> int | None:
    from dendropy_cir.analyses.compare.run import compare
    from dendropy_cir.cli.executors import executor_for
    from dendropy_cir.cli.files import Outputs, fit_keywords, listed_models, only_tree, read_inputs
    from dendropy_cir.data.write import newick
    from dendropy_cir.report.saved import result_text

    listed = listed_models(arguments.model or [])
    models = listed[0] if len(listed) == 1 else listed or None
    if len(arguments.alignment) > 1:
        from dendropy_cir.cli.genes import run_genes

        return run_genes(arguments, models)
    if len(arguments.trees or []) > 1:
        raise InputError(f"one alignment takes one tree file, not {len(arguments.trees)}")
    arguments.alignment, arguments.trees = arguments.alignment[0], (arguments.trees or [None])[0]

    outputs = Outputs(arguments, ".json", ".nwk")
    alignment, trees = read_inputs(arguments)
    with executor_for(arguments, arguments.bootstrap) as executor:
        result = compare(
            only_tree(trees),
            alignment,
            models,
            intervals=arguments.intervals,
            bootstrap=arguments.bootstrap,
            rng=arguments.seed,
            threads=arguments.threads,
            executor=executor,
            **fit_keywords(arguments),
        )
    if outputs.wanted:
        outputs.write(".json", result_text(result))
        outputs.write(".nwk", newick(result._chief_fit().tree))
    print(result_text(result).rstrip() if arguments.json else result)
    if outputs.plot:
        from dendropy_cir.plots.comparison import plot_comparison

        outputs.draw(plot_comparison(result))
    return None

"""``dendropy-cir compare``: test for heterotachy, in one alignment or in many genes."""

from argparse import ArgumentParser, Namespace

from dendropy_cir.cli import flags
from dendropy_cir.common.errors import InputError

SUMMARY = "fit rival models, and test whether rates change along the tree"


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of ``compare``."""
    flags.add_inputs(parser, many=True, searches=True)
    flags.add_model(
        parser,
        "one model, to fit with a constant rate, +G4, +GC and +CIR (default: GTR, or the best "
        "matrix for protein); or several, repeated or between commas, to fit as they are. "
        "The test adds +R3+GC and +R3+CIR",
        many=True,
    )
    flags.add_fitting(parser)
    flags.add_intervals(parser)
    flags.add_count(
        parser,
        "--bootstrap",
        "also a parametric bootstrap p-value, from N replicates",
        least=0,
        default=0,
    )
    parser.add_argument(
        "--each-partition",
        action="store_true",
        help="with -p, one row for each, as for several genes",
    )
    flags.add_seed(parser)
    flags.add_outputs(
        parser,
        "PREFIX.json and the +R3+CIR tree, PREFIX.nwk; for several genes PREFIX.json and "
        "PREFIX.tsv. The same command then resumes an interrupted run",
        "the comparison of one alignment",
    )
    flags.add_workers(parser)


def run(arguments: Namespace) -> int | None:
    """Fit and compare the models, and report. For several genes, returns the exit status."""
    from dendropy_cir.cli.executors import workers_for
    from dendropy_cir.cli.files import fit_keywords, listed_models, read_with_tree
    from dendropy_cir.cli.outputs import Outputs
    from dendropy_cir.cli.streams import note
    from dendropy_cir.saved import result_text
    from dendropy_cir.sites.compare.candidates import Models
    from dendropy_cir.sites.compare.run import compare
    from dendropy_cir.trees.search.setting import Effort

    listed = listed_models(arguments.model or [])
    models: Models = listed or None
    if len(listed) == 1:
        models = listed[0]
    arguments.alignment = arguments.alignment or [None]
    if len(arguments.alignment) > 1 or arguments.each_partition:
        from dendropy_cir.cli.genes import run_genes

        return run_genes(arguments, models)
    if len(arguments.trees or []) > 1:
        raise InputError(f"one alignment takes one tree file, not {len(arguments.trees)}")
    arguments.alignment = arguments.alignment[0]
    arguments.trees = arguments.trees[0] if arguments.trees else None

    outputs = Outputs(arguments, ".json", ".nwk")
    alignment, tree = read_with_tree(arguments, needs_tree=arguments.branch_lengths != "free")
    n_jobs = max(arguments.bootstrap, Effort.n_climbs if tree is None else 0)
    if tree is None and not arguments.quiet:
        note("no tree was given, so a search will find one first")
    with workers_for(arguments, n_jobs) as (executor, workers):
        result = compare(
            tree,
            alignment,
            models,
            intervals=arguments.intervals,
            bootstrap=arguments.bootstrap,
            rng=arguments.seed,
            executor=executor,
            threads=workers,
            checkpoint=outputs.steps,
            **fit_keywords(arguments),
        )
    outputs.write_result(result, result.tree)
    print(result_text(result).rstrip() if arguments.json else result)
    if outputs.plot:
        from dendropy_cir.sites.compare.plots import plot_comparison

        outputs.draw(plot_comparison(result))
    return None

"""``dendropy-cir search``: the maximum-likelihood tree, and the support of its branches."""

from argparse import ArgumentParser, Namespace
from itertools import chain

from dendropy_cir.cli import flags
from dendropy_cir.common.errors import InputError

SUMMARY = "find the tree of the highest likelihood, and the support of its branches"


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of ``search``."""
    flags.add_inputs(parser, searches=True)
    flags.add_model(
        parser,
        f"{flags.CHOICE_HELP}. With --support or -B, several, repeated or between commas, are "
        "shown side by side, and the search is under the first",
        many=True,
    )
    flags.add_count(parser, "--climbs", "climbs in each round (4)", default=4)
    flags.add_count(
        parser,
        "--patience",
        "end after this many rounds in a row without a gain (3); 0 climbs only once",
        least=0,
        default=3,
    )
    parser.add_argument(
        "-B",
        "--bootstrap",
        type=flags.at_least(1),
        default=0,
        metavar="N",
        help="an ultrafast bootstrap of N replicates, such as 1000; it includes --support",
    )
    flags.add_outgroup(parser)
    parser.add_argument(
        "--support", action="store_true", help="also SH-aLRT and aBayes for each inner branch"
    )
    parser.add_argument(
        "--keep-topology",
        action="store_true",
        help="with --support or -B, test the branches of your tree, and do not search",
    )
    flags.add_count(parser, "--replicates", "resamples for SH-aLRT (1000)", default=1000)
    flags.add_precision(parser)
    flags.add_seed(parser)
    flags.add_outputs(
        parser,
        "PREFIX.json and the tree, PREFIX.nwk; with --support that has labels, and there are "
        "PREFIX.tsv and PREFIX.nex too; with -B also the replicates' trees, PREFIX.ufboot, and "
        "their consensus, PREFIX.contree. The same command then resumes an interrupted run",
        "the tree with its support",
    )
    flags.add_workers(parser)


def run(arguments: Namespace) -> None:
    """Search for the best tree, test its branches if asked, and report."""
    from dendropy_cir.cli.executors import workers_for
    from dendropy_cir.cli.files import distinct_models, fit_keywords, read_with_tree
    from dendropy_cir.cli.outputs import Outputs
    from dendropy_cir.common.tables import for_console
    from dendropy_cir.data.write import newick, nexus_trees
    from dendropy_cir.runs.steps import Steps
    from dendropy_cir.saved import result_text
    from dendropy_cir.scoring.fit.result import Fit
    from dendropy_cir.scoring.inputs import Inputs
    from dendropy_cir.trees.bootstrap.collection import CLIMBS_IN_A_ROUND
    from dendropy_cir.trees.search.run import search
    from dendropy_cir.trees.support.records import annotated_tree, support_table
    from dendropy_cir.trees.support.result import support_records
    from dendropy_cir.trees.support.run import branch_support

    models = distinct_models(arguments)
    wants_support = arguments.support or arguments.bootstrap > 0
    if not wants_support:
        _refuse_flags_of_support(arguments, len(models))
    suffixes = [".json", ".nwk"]
    if wants_support:
        suffixes += [".tsv", ".nex"]
    if arguments.bootstrap:
        suffixes += chain.from_iterable(map(_bootstrap_suffixes, range(len(models))))
    outputs = Outputs(arguments, *suffixes)
    alignment, tree = read_with_tree(arguments, needs_tree=arguments.keep_topology)
    inputs = Inputs(alignment, arguments.partitions)
    requests = inputs.side_by_side(models)
    listed = [
        given if request.is_open else request.model
        for given, request in zip(models, requests, strict=True)
    ]
    if len(listed) > 1:  # a slip in the last model should not show only after the search
        problem = inputs.problem(inputs.star_tree(), "free")
        for request in requests:
            problem.bound(request.model)
    has_rounds = arguments.patience > 0 and not arguments.keep_topology
    n_jobs = arguments.climbs if has_rounds else 0
    if arguments.bootstrap:
        n_jobs = max(n_jobs, CLIMBS_IN_A_ROUND)
    searched = None
    support = None
    with workers_for(arguments, n_jobs) as (executor, workers):
        keywords = fit_keywords(arguments)
        # The steps also take the search's maximum to the support, so they are always kept.
        steps = Steps({}) if outputs.steps.lines is None else outputs.steps
        keywords |= {"rng": arguments.seed, "threads": workers, "checkpoint": steps}
        keywords |= {"executor": executor, "outgroup": arguments.outgroup}
        if not arguments.keep_topology:
            effort = {"n_climbs": arguments.climbs, "patience": arguments.patience}
            searched = search(tree, alignment, listed[0], **effort, **keywords)
            tree = searched.tree
            listed[0] = searched._template
        if wants_support:
            keywords |= {"n_replicates": arguments.replicates, "bootstrap": arguments.bootstrap}
            support = branch_support(tree, alignment, listed, **keywords)
    fit: Fit
    if searched:
        fit = searched
    else:
        assert support  # --keep-topology needs --support
        fit = support.fits[0]
    final_tree = support.tree if support else fit.tree
    outputs.write_result(fit, final_tree)
    if support and outputs.wanted:
        outputs.write(".tsv", support_table(support))
        outputs.write(".nex", nexus_trees([annotated_tree(support)]))
        for model, replicates in enumerate(support.replicates):
            trees_suffix, consensus_suffix = _bootstrap_suffixes(model)
            outputs.write(trees_suffix, "".join(f"{tree}\n" for tree in replicates.newicks))
            outputs.write(consensus_suffix, newick(replicates.consensus))
    if arguments.json:
        more = {"support": support_records(support)} if support else {}
        print(result_text(fit, **more), end="")
    else:  # with the tree, or a search without -o would be lost
        print(*filter(None, [fit, support, for_console(newick(final_tree))]), sep="\n\n")
    if support and outputs.plot:
        from dendropy_cir.trees.support.plots import plot_support

        outputs.draw(plot_support(support))


def _bootstrap_suffixes(model: int) -> tuple[str, str]:
    """Those of one model's replicates and consensus: IQ-TREE's, after a number for later models."""
    number = f".{model + 1}" if model else ""
    return f"{number}.ufboot", f"{number}.contree"


def _refuse_flags_of_support(arguments: Namespace, n_models: int) -> None:
    """Refuse the flags that make sense only with ``--support`` or ``-B``."""
    needs = {
        "several models are": n_models > 1,
        "--keep-topology is": arguments.keep_topology,
        "--plot is": arguments.plot,
    }
    for what, given in needs.items():
        if given:
            raise InputError(f"{what} for the support of branches: add --support or -B 1000")

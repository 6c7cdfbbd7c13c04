"""``dendropy-cir search``: the maximum-likelihood tree, and the support of its branches."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from dendropy_cir.cli.flags import (
    MODEL_HELP,
    add_inputs,
    add_outputs,
    add_precision,
    add_seed,
    add_workers,
    at_least,
)
from dendropy_cir.common.errors import InputError

if TYPE_CHECKING:
    from dendropy_cir.analyses.fit.result import Fit
    from dendropy_cir.analyses.support.result import BranchSupport
    from dendropy_cir.cli.files import Outputs

SUMMARY = "find the tree of the highest likelihood, and the support of its branches"


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of ``search``."""
    add_inputs(parser, searches=True)
    parser.add_argument(
        "-m",
        "--model",
        action="append",
        help=f"{MODEL_HELP}. With --support, several, repeated or between commas, are shown side "
        "by side, and the search is under the first",
    )
    parser.add_argument(
        "--climbs", type=at_least(1), default=4, metavar="N", help="climbs in each round (4)"
    )
    parser.add_argument(
        "--patience",
        type=at_least(0),
        default=3,
        metavar="N",
        help="end after this many rounds in a row without a gain (3); 0 climbs only once",
    )
    parser.add_argument(
        "--support", action="store_true", help="also SH-aLRT and aBayes for each inner branch"
    )
    parser.add_argument(
        "--keep-topology",
        action="store_true",
        help="with --support, test the branches of your tree, and do not search",
    )
    parser.add_argument(
        "--replicates",
        type=at_least(1),
        default=1000,
        metavar="N",
        help="resamples for SH-aLRT (1000)",
    )
    add_precision(parser)
    add_seed(parser)
    add_outputs(
        parser,
        "PREFIX.json and the tree, PREFIX.nwk; with --support that has labels, and there are "
        "PREFIX.tsv and PREFIX.nex too. The same command then resumes an interrupted run",
        "the tree with its support",
    )
    add_workers(parser)


def run(arguments: Namespace) -> None:
    """Search for the best tree, test its branches if asked, and report."""
    from dendropy_cir.analyses.inputs import Inputs
    from dendropy_cir.analyses.search.run import search
    from dendropy_cir.analyses.support.run import branch_support
    from dendropy_cir.cli.executors import workers_for
    from dendropy_cir.cli.files import (
        Outputs,
        listed_models,
        one_model,
        only_tree,
        read_inputs,
        run_keywords,
    )
    from dendropy_cir.fitting.checkpoints import FitStore

    models = list(dict.fromkeys(listed_models(arguments.model or []))) or [one_model(arguments)]
    _check_flags(arguments, len(models))
    outputs = Outputs(arguments, ".json", ".nwk", *[".tsv", ".nex"] * arguments.support)
    alignment, trees = read_inputs(arguments, needs_tree=arguments.keep_topology)
    tree, inputs = only_tree(trees) if trees else None, Inputs(alignment, arguments.partitions)
    listed, found, support = inputs.side_by_side(models), None, None
    if listed[1:]:  # a slip in the last model should not show only after the search
        problem = inputs.problem(inputs.star_tree(), "free")
        for model in listed:
            problem.bound(model)
    n_jobs = arguments.climbs * (arguments.patience > 0 and not arguments.keep_topology)
    with outputs.checkpoint() as store, workers_for(arguments, n_jobs) as (executor, workers):
        keywords = {name: getattr(arguments, name) for name in ("tolerance", "max_iterations")}
        keywords |= run_keywords(arguments)
        # The store also takes the search's maximum to the support, so there always is one.
        keywords |= {"rng": arguments.seed, "threads": workers, "checkpoint": store or FitStore()}
        if not arguments.keep_topology:
            effort = {"n_climbs": arguments.climbs, "patience": arguments.patience}
            found = search(tree, alignment, listed[0], executor=executor, **effort, **keywords)
            tree = found.tree
        if arguments.support:
            keywords["n_replicates"] = arguments.replicates
            support = branch_support(tree, alignment, listed, **keywords)
        (fit, *_) = filter(None, [found, *(support.fits if support else ())])
        if outputs.wanted:
            _write(outputs, fit, support)
    _print(fit, support, arguments.json)
    if support and outputs.plot:
        from dendropy_cir.plots.support import plot_support

        outputs.draw(plot_support(support))


def _check_flags(arguments: Namespace, n_models: int) -> None:
    needs = {
        "several models are": n_models > 1,
        "--keep-topology is": arguments.keep_topology,
        "--plot is": arguments.plot,
    }
    for what, given in needs.items():
        if given and not arguments.support:
            raise InputError(f"{what} for the support of branches: add --support")


def _write(outputs: "Outputs", fit: "Fit", support: "BranchSupport | None") -> None:
    from dendropy_cir.data.write import newick, nexus_trees
    from dendropy_cir.report.files import tsv
    from dendropy_cir.report.saved import result_text
    from dendropy_cir.report.support import annotated_tree, support_rows

    outputs.write(".json", result_text(fit))
    outputs.write(".nwk", newick((support or fit).tree))
    if support:
        outputs.write(".tsv", tsv(support_rows(support)))
        outputs.write(".nex", nexus_trees([annotated_tree(support)]))


def _print(fit: "Fit", support: "BranchSupport | None", as_json: bool) -> None:
    from dendropy_cir.common.tables import for_console
    from dendropy_cir.data.write import newick
    from dendropy_cir.report.saved import result_text
    from dendropy_cir.report.support import support_records

    if as_json:
        more = {"support": support_records(support)} if support else {}
        print(result_text(fit, **more), end="")
    else:
        tree = for_console(newick((support or fit).tree))  # or a search without -o would be lost
        print(*filter(None, [fit, support, tree]), sep="\n\n")

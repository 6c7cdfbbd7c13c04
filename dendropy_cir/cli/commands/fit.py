"""``dendropy-cir fit``: estimate a model's values and the branch lengths."""

from argparse import ArgumentParser, Namespace

from dendropy_cir.cli.flags import (
    MODEL_HELP,
    add_fitting,
    add_inputs,
    add_intervals,
    add_outputs,
    add_workers,
)
from dendropy_cir.common.errors import InputError

SUMMARY = "estimate a model's values and the branch lengths"


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of ``fit``."""
    add_inputs(parser)
    parser.add_argument("-m", "--model", help=MODEL_HELP)
    add_fitting(parser)
    add_intervals(parser)
    add_outputs(parser, "PREFIX.json and PREFIX.nwk", "the profile likelihood of b")
    add_workers(parser)


def run(arguments: Namespace) -> None:
    """Fit the model on the tree, and print, write and plot the result."""
    from dendropy_cir.analyses.fit.run import fit
    from dendropy_cir.cli.executors import workers_for
    from dendropy_cir.cli.files import (
        Outputs,
        fit_keywords,
        one_model,
        only_tree,
        read_inputs,
        run_keywords,
    )
    from dendropy_cir.data.write import newick
    from dendropy_cir.report.saved import result_text

    model = one_model(arguments)
    outputs = Outputs(arguments, ".json", ".nwk")
    rates = getattr(getattr(model, "example", model), "rates", None)
    if outputs.plot and (arguments.partitions or getattr(rates, "b", 0) is not None):
        raise InputError(
            "--plot draws the profile of b, so it needs +CIR with b left to fit, and no -p"
        )
    alignment, trees = read_inputs(arguments)
    with workers_for(arguments) as (_, workers):
        result = fit(
            only_tree(trees),
            alignment,
            model,
            intervals=arguments.intervals or bool(outputs.plot),
            threads=workers,
            **fit_keywords(arguments),
            **run_keywords(arguments),
        )
    if outputs.wanted:
        outputs.write(".json", result_text(result))
        outputs.write(".nwk", newick(result.tree))
    print(result_text(result).rstrip() if arguments.json else result)
    if outputs.plot:
        from dendropy_cir.plots.profile import plot_profile

        outputs.draw(plot_profile(result))

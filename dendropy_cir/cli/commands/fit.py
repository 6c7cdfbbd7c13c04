"""``dendropy-cir fit``."""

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
    add_inputs(parser)
    parser.add_argument("-m", "--model", required=True, help=MODEL_HELP)
    add_fitting(parser)
    add_intervals(parser)
    add_outputs(parser, "PREFIX.json and PREFIX.nwk", "the profile likelihood of b")
    add_workers(parser)


def run(arguments: Namespace) -> None:
    from dendropy_cir.analyses.compare.heterotachy import null_of
    from dendropy_cir.analyses.fit.run import fit
    from dendropy_cir.cli.files import Outputs, fit_keywords, only_tree, read_inputs
    from dendropy_cir.data.write import newick
    from dendropy_cir.models.model import Model
    from dendropy_cir.report.saved import result_text

    model = Model.parse(arguments.model)
    outputs = Outputs(arguments, ".json", ".nwk")
    if outputs.plot and not null_of(model):
        raise InputError("--plot draws the profile of b, so it needs +CIR with b left to fit")
    alignment, trees = read_inputs(arguments)
    result = fit(
        only_tree(trees),
        alignment,
        model,
        intervals=arguments.intervals or bool(outputs.plot),
        threads=arguments.threads,
        **fit_keywords(arguments),
    )
    if outputs.wanted:
        outputs.write(".json", result_text(result))
        outputs.write(".nwk", newick(result.tree))
    print(result_text(result).rstrip() if arguments.json else result)
    if outputs.plot:
        from dendropy_cir.plots.profile import plot_profile

        outputs.draw(plot_profile(result))

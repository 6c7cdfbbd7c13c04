"""``dendropy-cir fit``."""

from argparse import Namespace

from dendropy_cir._errors import InputError
from dendropy_cir.analysis.fit import fit
from dendropy_cir.analysis.heterotachy import null_of
from dendropy_cir.cli.common import Outputs, fit_keywords, only_tree, read_inputs
from dendropy_cir.data.write import newick
from dendropy_cir.models.model import Model
from dendropy_cir.report.results import result_text


def run(arguments: Namespace) -> None:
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
        from dendropy_cir.report.profile_figure import plot_profile

        outputs.draw(plot_profile(result))

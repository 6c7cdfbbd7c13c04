"""``dendropy-cir fit``: estimate a model's values and the branch lengths."""

from argparse import ArgumentParser, Namespace

from dendropy_cir.cli import flags
from dendropy_cir.common.errors import InputError

SUMMARY = "estimate a model's values and the branch lengths"


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of ``fit``."""
    flags.add_inputs(parser)
    flags.add_model(parser)
    flags.add_fitting(parser)
    flags.add_intervals(parser)
    flags.add_outputs(
        parser,
        "PREFIX.json and PREFIX.nwk. The same command then resumes an interrupted run",
        "the profile likelihood of b",
    )
    flags.add_workers(parser)


def run(arguments: Namespace) -> None:
    """Fit the model on the tree, and print, write and plot the result."""
    from dendropy_cir.cli.executors import workers_for
    from dendropy_cir.cli.files import fit_keywords, one_model, read_with_tree
    from dendropy_cir.cli.outputs import Outputs
    from dendropy_cir.saved import result_text
    from dendropy_cir.scoring.fit.run import fit

    model = one_model(arguments)
    outputs = Outputs(arguments, ".json", ".nwk")
    example = getattr(model, "example", model)  # a model that is still to be chosen has an example
    rates = getattr(example, "rates", None)
    fits_b = getattr(rates, "b", 0) is None
    if outputs.plot and (arguments.partitions or not fits_b):
        raise InputError(
            "--plot draws the profile of b, so it needs +CIR with b left to fit, and no -p"
        )
    alignment, tree = read_with_tree(arguments)
    intervals = arguments.intervals or bool(outputs.plot)
    with workers_for(arguments) as (_, workers):
        result = fit(
            tree,
            alignment,
            model,
            intervals=intervals,
            threads=workers,
            checkpoint=outputs.steps,
            **fit_keywords(arguments),
        )
    outputs.write_result(result, result.tree)
    print(result_text(result).rstrip() if arguments.json else result)
    if outputs.plot:
        from dendropy_cir.scoring.plot_profile import plot_profile

        outputs.draw(plot_profile(result))

"""``dendropy-cir compare``."""

from argparse import Namespace

from dendropy_cir._errors import InputError
from dendropy_cir.analysis.compare import compare
from dendropy_cir.cli.common import Outputs, fit_keywords, listed_models, only_tree, read_inputs
from dendropy_cir.cli.workers import executor_for
from dendropy_cir.data.write import newick
from dendropy_cir.report.results import result_text


def run(arguments: Namespace) -> int | None:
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
        from dendropy_cir.report.comparison_figure import plot_comparison

        outputs.draw(plot_comparison(result))
    return None

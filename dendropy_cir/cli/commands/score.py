"""``dendropy-cir score``: the log-likelihood of trees under a complete model."""

from argparse import ArgumentParser, Namespace

from dendropy_cir.cli import flags
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.tables import Table

SUMMARY = "the log-likelihood of each tree, with all model values given"


def add_flags(parser: ArgumentParser) -> None:
    """Add the flags of ``score``."""
    flags.add_inputs(parser)
    flags.add_model(parser, f"{flags.MODEL_HELP}; give every value")
    parser.add_argument(
        "--method", choices=("auto", "exact", "quadrature", "monte-carlo"), default="auto"
    )
    flags.add_tolerance(parser)
    parser.add_argument(
        "--n-rates",
        type=flags.at_least(2),
        metavar="K",
        help="one grid of K rates, with no error check",
    )
    flags.add_count(parser, "--n-samples", "Monte Carlo draws (1024)", least=2, default=1024)
    flags.add_seed(parser)
    parser.add_argument("--site-lh", metavar="FILE", help="write site log-likelihoods for CONSEL")
    flags.add_outputs(parser)
    flags.add_workers(parser)


def run(arguments: Namespace) -> None:
    """Score each tree, and print the log-likelihoods."""
    from dendropy_cir.cli.executors import workers_for
    from dendropy_cir.cli.files import one_model, read_inputs, run_keywords
    from dendropy_cir.cli.outputs import check_outputs
    from dendropy_cir.output.files import write_atomic
    from dendropy_cir.saved import json_text
    from dendropy_cir.scoring.records import site_likelihoods_text
    from dendropy_cir.scoring.score import score, score_trees

    if arguments.model is None and arguments.partitions is None:
        raise InputError(
            "give -m/--model, or a partition file with the models as -p; fit can choose a model"
        )
    model = one_model(arguments)
    check_outputs(arguments, arguments.site_lh)
    alignment, trees = read_inputs(arguments)
    names = ("method", "tolerance", "n_rates", "n_samples")
    options = {name: getattr(arguments, name) for name in names} | {"rng": arguments.seed}
    with workers_for(arguments, len(trees)) as (executor, workers):
        if len(trees) > 1:
            options |= run_keywords(arguments)
            scores = score_trees(trees, alignment, model, executor=executor, **options)
        else:
            options |= {"partitions": arguments.partitions, "threads": workers}
            scores = [score(trees[0], alignment, model, **options)]
    if arguments.site_lh:
        text = site_likelihoods_text([result.site_log_likelihoods for result in scores])
        write_atomic(arguments.site_lh, text, force=arguments.force)

    numbered = list(enumerate(zip(trees, scores, strict=True), arguments.tree_number or 1))
    if arguments.json:
        records = [
            {
                "tree": number,
                "label": tree.label,
                "log_likelihood": result.log_likelihood,
                "method": result.method,
                "error": result.error,
                "model": str(result.model),
                "n_sites": len(result.site_log_likelihoods),
            }
            for number, (tree, result) in numbered
        ]
        print(json_text({"results": records}), end="")
        return
    digits = 3 if arguments.tolerance >= 1e-3 else 8
    rows = [
        [
            str(number) if tree.label in (None, str(number)) else f"{number} {tree.label}",
            f"{result.log_likelihood:.{digits}f}",
            result.method,
            "unchecked" if result.error is None else f"{result.error:.2g}",
        ]
        for number, (tree, result) in numbered
    ]
    used_model = scores[0].model
    if arguments.partitions:
        model_text = f"of {len(used_model.models_and_speeds())} partitions"
    else:
        model_text = used_model.spelled(6)
    print(f"{len(scores[0].site_log_likelihoods)} sites, model {model_text}\n")
    print(Table(["tree", "log-likelihood", "method", "error"], rows, left=(0, 2)).text())

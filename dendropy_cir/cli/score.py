"""``dendropy-cir score``."""

from argparse import Namespace

from dendropy_cir._table import Table
from dendropy_cir.analysis.score import score, score_trees
from dendropy_cir.cli.common import check_outputs, read_inputs
from dendropy_cir.cli.workers import executor_for
from dendropy_cir.models.model import Model
from dendropy_cir.report.files import write_atomic
from dendropy_cir.report.results import json_text
from dendropy_cir.report.sites import site_likelihoods_text


def run(arguments: Namespace) -> None:
    model = Model.parse(arguments.model)
    check_outputs(arguments, arguments.site_lh)
    alignment, trees = read_inputs(arguments)
    names = ("method", "tolerance", "n_rates", "n_samples")
    options = {name: getattr(arguments, name) for name in names} | {"rng": arguments.seed}
    with executor_for(arguments, len(trees)) as executor:
        if len(trees) > 1:
            scores = score_trees(trees, alignment, model, executor=executor, **options)
        else:
            scores = [score(trees[0], alignment, model, threads=arguments.threads, **options)]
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
    print(f"{len(alignment.site_numbers)} sites, model {scores[0].model._spell(6)}\n")
    print(Table(["tree", "log-likelihood", "method", "error"], rows, left=(0, 2)).text())

"""The tree and the complete model on which ``rates`` and ``ancestors`` work."""

import warnings
from argparse import Namespace

import dendropy

from dendropy_cir.analyses.compare.run import Comparison
from dendropy_cir.analyses.fit.run import fit
from dendropy_cir.cli.files import alignment_from, fit_keywords, note, only_tree, read_inputs
from dendropy_cir.common.errors import InputError, InputWarning
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.formats.source import Source
from dendropy_cir.models.model import Model
from dendropy_cir.report.saved import load_result


def fitted_inputs(arguments: Namespace) -> tuple[dendropy.Tree, Alignment, Model]:
    if arguments.fit:
        if arguments.trees or arguments.tree_number or arguments.branch_lengths:
            raise InputError("--fit brings its own tree: leave out -t and --branch-lengths")
        saved = load_result(arguments.fit)
        result = saved._chief_fit() if isinstance(saved, Comparison) else saved
        alignment = alignment_from(Source(arguments.alignment), arguments)
        note(f"using the fit of {result.name} in {arguments.fit}")
        if len(alignment.site_numbers) != result.n_sites:
            warnings.warn(
                f"that fit was made on {result.n_sites} sites, and this alignment has "
                f"{len(alignment.site_numbers)}",
                InputWarning,
                stacklevel=1,
            )
        return result.tree, alignment, result.model
    model = Model.parse(arguments.model)
    alignment, trees = read_inputs(arguments)
    tree = only_tree(trees)
    if not model._unknowns() and arguments.branch_lengths in (None, "fixed"):
        return tree, alignment, model
    arguments.branch_lengths = arguments.branch_lengths or "free"
    result = fit(tree, alignment, model, threads=arguments.threads, **fit_keywords(arguments))
    note(
        " ".join(
            [f"fitted {result.model._spell(4)}, lnL {result.log_likelihood:.3f}.", *result.notes]
        )
    )
    return result.tree, alignment, result.model

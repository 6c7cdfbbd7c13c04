"""The tree and the complete model on which ``rates`` and ``ancestors`` work."""

import warnings
from argparse import Namespace
from collections.abc import Callable

import dendropy

from dendropy_cir.analyses.compare.result import Comparison
from dendropy_cir.analyses.fit.result import Fit
from dendropy_cir.analyses.fit.run import fit
from dendropy_cir.analyses.inputs import Inputs
from dendropy_cir.cli.executors import workers_for
from dendropy_cir.cli.files import (
    alignment_from,
    fit_keywords,
    one_model,
    only_tree,
    read_inputs,
    run_keywords,
)
from dendropy_cir.cli.streams import note
from dendropy_cir.common.errors import InputError, InputWarning
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.partitions import partitions_of
from dendropy_cir.formats.source import Source
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.report.saved import load_result


def fitted_inputs(
    arguments: Namespace, before_fit: Callable[[dendropy.Tree], object] = lambda tree: None
) -> tuple[dendropy.Tree, Alignment, AnyModel]:
    """From ``--fit``, or as given, or fitted now; ``before_fit`` then sees the given tree first."""
    if arguments.fit:
        if arguments.trees or arguments.tree_number or arguments.branch_lengths:
            raise InputError("--fit brings its own tree: leave out -t and --branch-lengths")
        if arguments.partitions:
            raise InputError("--fit brings its own partitions: leave out -p")
        saved = load_result(arguments.fit)
        result = saved._chief_fit() if isinstance(saved, Comparison) else saved
        if not isinstance(result, Fit):
            raise InputError(
                f"{arguments.fit} holds dates; --fit takes the JSON of fit, search or compare"
            )
        partitions = (
            partitions_of(result.model) if isinstance(result.model, PartitionedModel) else None
        )
        alignment = alignment_from(Source(arguments.alignment), arguments, partitions)
        note(f"using the fit of {result.name} in {arguments.fit}")
        if partitions is None and len(alignment.site_numbers) != result.n_sites:
            warnings.warn(
                f"that fit was made on {result.n_sites} sites, and this alignment has "
                f"{len(alignment.site_numbers)}",
                InputWarning,
                stacklevel=1,
            )
        return result.tree, alignment, result.model
    if arguments.model is None and arguments.partitions is None:
        raise InputError("give -m/--model, --fit, or a partition file with the models as -p")
    given = one_model(arguments)
    alignment, trees = read_inputs(arguments)
    tree, inputs = only_tree(trees), Inputs(alignment, arguments.partitions)
    model = inputs.model(given)
    complete = not any(own._unknowns() for own, _ in model._parts())
    if complete and arguments.branch_lengths in (None, "fixed"):
        return tree, alignment, inputs.with_speeds(model, inputs.problem(tree))
    before_fit(tree)
    arguments.branch_lengths = arguments.branch_lengths or "free"
    with workers_for(arguments) as (_, team):
        result = fit(
            tree,
            alignment,
            model,
            threads=team,
            **fit_keywords(arguments),
            **run_keywords(arguments),
        )
    spelled = result.name if arguments.partitions else result.model._spell(4)
    note(" ".join([f"fitted {spelled}, lnL {result.log_likelihood:.3f}.", *result.notes]))
    return result.tree, alignment, result.model

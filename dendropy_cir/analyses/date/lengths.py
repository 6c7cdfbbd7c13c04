"""What the sequences say about the branch lengths of a tree that is to be dated."""

from dataclasses import dataclass, replace

from dendropy_cir.clock.density import Surrogate
from dendropy_cir.clock.posterior import branches_of
from dendropy_cir.clock.strict import mean_heights, strict_maximum
from dendropy_cir.clock.surrogate import Expansion, ExpansionPoint, expand
from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.parallel.blas import one_blas_thread


@dataclass(frozen=True, eq=False)
class Lengths:
    """What the alignment says of the branch lengths, and its test of the strict clock."""

    heights: Floats  # of the nodes, to start from
    expansion: Expansion | None = None
    strict_statistic: float | None = None  # twice the log-likelihood that a strict clock loses
    strict_converged: bool = True
    key: str = ""  # of the data and the model


def fitted_lengths(fitter: Fitter, model: AnyModel, clock: str, reporter: Reporter) -> Lengths:
    """The approximation for the likelihood is made at the clock's own maximum."""
    problem, optimiser = fitter.problem, fitter.optimiser
    tree = problem.tree
    free, template = fitter.maximum(model), fitter.template(model)
    if isinstance(template, PartitionedModel) and template.speeds is None:
        # Lengths are then those of an average site, whichever partition is the reference.
        speeds = [speed for _, speed in template._filled(free.values)._partitions()]
        free = replace(free, lengths=free.lengths * (template._shares() @ speeds))
        template = replace(template, _mean_one=True)
    branches = branches_of(tree)
    nodes = problem.topology.node_of_branch[: branches.max() + 1]
    heights = mean_heights(
        tree.parents, problem.topology.original_lengths(free.lengths, tree.lengths)
    )
    centre = ExpansionPoint(problem, template, free, nodes)
    with one_blas_thread():
        strict = fitter.remember(
            template,
            "strict",
            lambda: strict_maximum(optimiser, centre, tree.parents, branches, heights),
        )
        reporter.finished(f"{model} with a strict clock", strict.log_likelihood)
        if clock == "strict":
            centre = replace(centre, point=strict)
        key = fitter.key(template, ("slopes", clock))
        expansion = _kept_expansion(fitter, key, centre, reporter)
    statistic = 2 * max(free.log_likelihood - strict.log_likelihood, 0.0)
    return Lengths(heights, expansion, statistic, strict.converged, key)


def _kept_expansion(
    fitter: Fitter, key: str, centre: ExpansionPoint, reporter: Reporter
) -> Expansion:
    """The approximation of the likelihood from the checkpoint; else a new one, which is stored."""
    count, store = len(centre.nodes), fitter.store
    if store and (stored := store.arrays(key, (6, count), (count, count), (-1, count))):
        rows, coupling, response = stored
        surrogate = Surrogate(rows[0], rows[1], rows[2], rows[3], coupling, rows[4], rows[5])
        return Expansion(centre, surrogate, response)
    found = expand(centre, lambda: reporter.doing("measuring the likelihood of each branch"))
    if store:
        own = found.surrogate
        store.add(key, *own[:4], own.seen, own.precision, own.coupling, found.response)
    return found

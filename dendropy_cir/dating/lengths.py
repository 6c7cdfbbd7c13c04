"""What the sequences say about the branch lengths of a tree that is to be dated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from dendropy_cir.common.types import Floats
from dendropy_cir.dating.approximation.locus import Locus
from dendropy_cir.dating.clock.strict import mean_heights, strict_maximum
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.optimiser import FitPoint
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.runs.blas import one_blas_thread

_ENOUGH = 0.05  # in log-likelihood, for a locus's own lengths


@dataclass(frozen=True, eq=False)
class Lengths:
    """The loci at their clock's maximum likelihood, and the test of the strict clock."""

    heights: Floats  # of the nodes, to start from
    loci: Sequence[Locus] = ()
    names: tuple[str, ...] = ()  # of the partitions, if each has its own clock
    strict_statistic: float | None = None  # twice the log-likelihood that a strict clock loses
    strict_degrees: int | None = None  # of freedom, if each partition has its own lengths
    strict_converged: bool = True


def fitted_lengths(
    fitter: Fitter, model: AnyModel, clock: str, clock_each: bool, reporter: Reporter
) -> Lengths:
    """Fit free lengths and a strict clock; with ``clock_each``, each partition's lengths too."""
    problem, tree = fitter.problem, fitter.problem.tree
    free = fitter.maximum(model)
    template = fitter.template(model)
    if isinstance(template, PartitionedModel) and template.speeds is None:
        # Lengths are then those of an average site, whichever partition is the reference.
        speeds = [speed for _, speed in template.at_values(free.values).models_and_speeds()]
        free = replace(free, lengths=free.lengths * (template.site_shares() @ speeds))
        template = replace(template, _mean_one=True)
    rooted_lengths = problem.topology.original_lengths(free.lengths, tree.lengths)
    heights = mean_heights(tree.parents, rooted_lengths)
    whole = Locus(problem, template, free)
    names: tuple[str, ...] = ()
    degrees = None
    with one_blas_thread():
        strict = fitter.remember(
            template, "strict", lambda: strict_maximum(fitter.optimiser, whole, heights)
        )
        reporter.finished(f"{model} with a strict clock", strict.log_likelihood)
        loci = [whole]
        if clock_each and isinstance(template, PartitionedModel) and len(template.names) > 1:
            names = template.names
            loci = [
                _partition_locus(fitter, whole, index, reporter)
                for index in reporter.over("fitting loci", range(len(names)))
            ]
            degrees = sum(len(locus.lengths) + len(locus.point.values) for locus in loci)
            degrees -= len(tree.parents) - len(tree.leaves) + len(strict.values)
        gain = sum(locus.point.log_likelihood for locus in loci) - strict.log_likelihood
    if clock == "strict" and not names:
        loci = [replace(whole, point=strict)]
    return Lengths(
        heights,
        loci,
        names,
        strict_statistic=2 * max(gain, 0.0),
        strict_degrees=degrees,
        strict_converged=strict.converged,
    )


def _partition_locus(fitter: Fitter, whole: Locus, index: int, reporter: Reporter) -> Locus:
    """One partition as a locus, with lengths of its own."""
    assert isinstance(whole.template, PartitionedModel)
    problem = whole.problem.with_partitions([whole.problem.partitions[index]])
    locus_fitter = Fitter(problem, fitter.options, reporter, fitter.steps)
    template = whole.template
    model, columns = template.models[index], template.unknown_columns[index]
    _, speed = template.at_values(whole.point.values).models_and_speeds()[index]
    values = whole.point.values[[columns[parameter.name] for parameter in model.unknowns()]]
    lengths = speed * whole.point.lengths
    optimiser = locus_fitter.optimiser.loose(_ENOUGH)
    optimise = partial(optimiser.optimise_from, model, values, lengths)
    point: FitPoint = locus_fitter.remember(model, "locus", optimise)
    reporter.finished(f"the lengths of {template.names[index]}", point.log_likelihood)
    return Locus(problem, model, point)

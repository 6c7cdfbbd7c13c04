"""What the sequences say about the branch lengths of a tree that is to be dated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from dendropy_cir.common.types import Floats
from dendropy_cir.dating.clock.locus import Locus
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
    fitter: Fitter, model: AnyModel, clock: str, each: bool, reporter: Reporter
) -> Lengths:
    """Fit free lengths and a strict clock; with ``each``, also every partition's own lengths."""
    problem, tree = fitter.problem, fitter.problem.tree
    free, template = fitter.maximum(model), fitter.template(model)
    if isinstance(template, PartitionedModel) and template.speeds is None:
        # Lengths are then those of an average site, whichever partition is the reference.
        speeds = [speed for _, speed in template.at_values(free.values).models_and_speeds()]
        free = replace(free, lengths=free.lengths * (template.site_shares() @ speeds))
        template = replace(template, _mean_one=True)
    heights = mean_heights(
        tree.parents, problem.topology.original_lengths(free.lengths, tree.lengths)
    )
    whole, names, degrees = Locus(problem, template, free), tuple[str, ...](), None
    with one_blas_thread():
        strict = fitter.remember(
            template, "strict", lambda: strict_maximum(fitter.optimiser, whole, heights)
        )
        reporter.finished(f"{model} with a strict clock", strict.log_likelihood)
        loci = [whole]
        if each and isinstance(template, PartitionedModel) and len(template.names) > 1:
            names = template.names
            loci = [
                _own(fitter, whole, at, reporter)
                for at in reporter.over("fitting loci", range(len(names)))
            ]
            degrees = sum(len(locus.lengths) + len(locus.point.values) for locus in loci)
            degrees -= len(tree.parents) - len(tree.leaves) + len(strict.values)
        gain = sum(locus.point.log_likelihood for locus in loci) - strict.log_likelihood
    if clock == "strict" and not names:
        loci = [replace(whole, point=strict)]
    return Lengths(heights, loci, names, 2 * max(gain, 0.0), degrees, strict.converged)


def _own(fitter: Fitter, whole: Locus, index: int, reporter: Reporter) -> Locus:
    """One partition as a locus, with lengths of its own."""
    assert isinstance(whole.template, PartitionedModel)
    problem = whole.problem.with_partitions([whole.problem.partitions[index]])
    own, template = Fitter(problem, fitter.options, reporter, fitter.steps), whole.template
    model, columns = template.models[index], template.unknown_columns[index]
    speed = template.at_values(whole.point.values).models_and_speeds()[index][1]
    values = whole.point.values[[columns[parameter.name] for parameter in model.unknowns()]]
    start, optimiser = (model, values, speed * whole.point.lengths), own.optimiser.loose(_ENOUGH)
    point: FitPoint = own.remember(model, "locus", partial(optimiser.optimise_from, *start))
    reporter.finished(f"the lengths of {template.names[index]}", point.log_likelihood)
    return Locus(problem, model, point)

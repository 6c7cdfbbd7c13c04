"""Choose all that is open in a model, for a whole alignment or partition by partition."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.selection.contest import (
    DRIFTING_RATES,
    Contest,
    ModelCandidate,
    under_gamma,
    with_matrix,
)
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.runs.blas import one_blas_thread


@dataclass(frozen=True)
class ModelRequest:
    """A model in which some partitions' matrices or rates only stand in for those to be chosen."""

    model: AnyModel
    open_matrices: tuple[bool, ...]
    open_rates: tuple[bool, ...]

    @property
    def is_open(self) -> bool:
        """Whether anything is to be chosen."""
        return any(self.open_matrices + self.open_rates)


class Selection(NamedTuple):
    """The chosen model, and all that were tried: the whole alignment's first, each by its BIC."""

    model: AnyModel
    candidates: tuple[ModelCandidate, ...]


def choose_matrices(fitter: Fitter, request: ModelRequest) -> Selection:
    """The requested model with its open matrices chosen under +G4, whatever its own rates."""
    if not any(request.open_matrices):
        return Selection(request.model, ())
    gamma = request.model.with_models(
        under_gamma(requested) for requested, _ in request.model.models_and_speeds()
    )
    closed = (False,) * len(request.open_rates)
    chosen, tried = choose_model(fitter, ModelRequest(gamma, request.open_matrices, closed))
    pairs = zip(request.model.models_and_speeds(), chosen.models_and_speeds(), strict=True)
    models = (
        replace(with_matrix(requested, best.substitution), ascertained=best.ascertained)
        for (requested, _), (best, _) in pairs
    )
    return Selection(request.model.with_models(models), tried)


@one_blas_thread()
def choose_model(fitter: Fitter, request: ModelRequest, *, drift: bool = True) -> Selection:
    """The requested model with all that is open chosen. ``drift`` lets +CIR be among the rates."""
    if not request.is_open:
        return Selection(request.model, ())
    model = with_ascertainment(fitter.problem, request.model, request.open_rates)
    whole = Contest(fitter, fitter.problem.counts.sum(), None)
    if isinstance(model, Model):
        whole.choose(model, request.open_matrices[0], request.open_rates[0])
        if drift and request.open_rates[0]:
            whole.try_drift()
        return Selection(whole.settled(), whole.candidates())
    winners, tried = _choose_in_partitions(fitter, replace(request, model=model))
    whole.fit(winners)
    if drift and any(request.open_rates):
        for rates in DRIFTING_RATES:
            drifting = (
                replace(winner, rates=rates, invariant=0.0) if is_open else winner
                for winner, is_open in zip(winners.models, request.open_rates, strict=True)
            )
            whole.fit(winners.with_models(drifting))
    return Selection(whole.best, (*whole.candidates(), *tried))


def with_ascertainment(problem: Problem, model: AnyModel, unnamed: Sequence[bool]) -> AnyModel:
    """The model with +ASC in each partition that has no constant site, if it is left to us."""
    return model.with_models(
        replace(partition_model, ascertained=True)
        if is_ours and not partition.constant_states.any()
        else partition_model
        for (partition_model, _), partition, is_ours in zip(
            model.models_and_speeds(), problem.partitions, unnamed, strict=True
        )
    )


def _choose_in_partitions(
    fitter: Fitter, request: ModelRequest
) -> tuple[PartitionedModel, list[ModelCandidate]]:
    """Each partition's best model without drift, and the candidates of all."""
    model, problem = request.model, fitter.problem
    assert isinstance(model, PartitionedModel)
    gamma = model.with_models(map(under_gamma, model.models))
    point = fitter.maximum(gamma)
    lengths = problem.topology.original_lengths(point.lengths, problem.tree.lengths)
    tree = replace(problem.tree, lengths=lengths)
    winners = list(model.models)
    tried: list[ModelCandidate] = []
    for index in fitter.reporter.over("choosing the partitions' models", range(len(winners))):
        name, partition = model.names[index], problem.partitions[index]
        open_matrix, open_rates = request.open_matrices[index], request.open_rates[index]
        if not (open_matrix or open_rates) or partition.present.sum() < 2:
            continue
        partition_fitter = fitter
        if len(winners) > 1:
            partition_fitter = fitter.on(
                Problem(tree, partition.patterns, problem.workers), "scaled"
            )
        contest = Contest(partition_fitter, problem.counts.sum(), name)
        contest.choose(winners[index], open_matrix, open_rates)
        winners[index] = contest.best
        tried += contest.candidates()
        fitter.reporter.reached(f"chose {contest.best} for {name}")
    return model.with_models(winners), tried

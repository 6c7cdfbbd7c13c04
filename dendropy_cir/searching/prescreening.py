"""The cheap model under which trees are explored, and the climbs that are its jobs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dendropy_cir.likelihood.ascertainment import Ascertainment
from dendropy_cir.likelihood.batches import Component, PatternBatch
from dendropy_cir.likelihood.classes import Classes, classes_of
from dendropy_cir.likelihood.partition import PartitionData
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.models.rates.discrete import ConstantRate, FreeRates, Gamma
from dendropy_cir.parallel.blas import one_blas_thread
from dendropy_cir.searching.climb import LEAST_GAIN, Climb
from dendropy_cir.searching.parsimony import stepwise_tree
from dendropy_cir.searching.unrooted import (
    Links,
    as_numbers,
    copied,
    from_numbers,
    splits,
    total_length,
)
from dendropy_cir.searching.vectors import Vectors

_MOST_STATES = 40_000  # patterns × states: 10,000 patterns of DNA
_MOST_CELLS = 1 << 23  # leaves × patterns × states, which under +G4 takes 1 GB
# The climb's margins suit so many sites, and so many substitutions on a branch.
_USUAL_SITES, _USUAL_CHANGES, _LEAST_SCALE = 2000, 60, 0.4
_STATES_BETWEEN_SCALINGS = 128  # leaves × states


def screening_model(model: AnyModel) -> AnyModel:
    """The model itself if that is a few rates that never change; or else its matrix with +G4."""
    return model._each(
        own
        if isinstance(own.rates, ConstantRate | Gamma | FreeRates) and not own.profiles
        else Model(own.substitution, Gamma(), ascertained=own.ascertained)
        for own, _ in model._partitions()
    )


def screening_sample(problem: Problem) -> Problem:
    most = min(_MOST_STATES, _MOST_CELLS // problem.topology.n_leaves)
    return problem.sample(most // _n_states(problem.partitions))[0]


def _n_states(partitions: list[PartitionData]) -> int:
    return max(4, *(partition.patterns.state_sets.shape[1] for partition in partitions))


@dataclass(frozen=True, eq=False)
class Prescreening:
    """A model with all its values, on the patterns that are kept in memory."""

    partitions: list[PartitionData]
    classes: list[Classes]
    scale: float

    @staticmethod
    def of(problem: Problem, model: AnyModel) -> "Prescreening":
        """Under +ASC, the constant patterns join the data, with counts that suit this tree."""
        classes = classes_of(model, problem.lengths)
        n_sites = problem.counts.sum()
        size = min(
            max(n_sites / _USUAL_SITES, 1), n_sites * problem.lengths.mean() / _USUAL_CHANGES
        )
        scale = max(math.sqrt(size), _LEAST_SCALE)
        return Prescreening(
            Ascertainment(problem, model, classes).problem.partitions, classes, scale
        )

    def vectors(self) -> Vectors:
        batches = [
            (
                PatternBatch(
                    partition,
                    [Component(i, None, partition.everything) for i in range(len(own.members))],
                ),
                own,
            )
            for partition, own in zip(self.partitions, self.classes, strict=True)
        ]
        return Vectors(batches, _STATES_BETWEEN_SCALINGS // _n_states(self.partitions))

    def climb(self, tree: Links, vectors: Vectors | None = None) -> Climb:
        """On a copy of the tree."""
        return Climb(vectors or self.vectors(), copied(tree), self.scale)


class Attempt(NamedTuple):
    """A climb from a new parsimony tree, or from where reweighted sites lead the best one."""

    prescreening: Prescreening
    best: list[float]
    tops: frozenset[frozenset[int]]  # the splits of those that earlier climbs met
    afresh: bool
    seed: tuple[int, ...]


def attempted(attempt: Attempt, task: None = None) -> list[float]:
    """The gain over the best tree and then a tree: a better one, or else the top that was met."""
    with one_blas_thread():
        return _attempted(attempt)


def _attempted(attempt: Attempt) -> list[float]:
    prescreening, best = attempt.prescreening, from_numbers(attempt.best)
    rng, vectors, known = np.random.default_rng(attempt.seed), prescreening.vectors(), splits(best)
    if attempt.afresh:
        start = stepwise_tree([partition.patterns for partition in prescreening.partitions], rng)
        climb = prescreening.climb(copied(start, total_length(best) / total_length(start)), vectors)
        climb.run(known=known, tops=attempt.tops)
    else:
        vectors.reweigh(rng)
        climb = prescreening.climb(best, vectors)
        climb.run(known=known)
        vectors.reweigh(None)
        climb = prescreening.climb(climb.tree, vectors)
        climb.run(climb.novel(known), known, attempt.tops)
    top, value = climb.tree, climb.value
    climb = prescreening.climb(best, vectors)
    before = climb.value
    if value > before:
        climb = prescreening.climb(top, vectors)
    climb.fuse(best if value > before else top)
    if climb.value > before + LEAST_GAIN:
        top, value = climb.tree, climb.value
    return [value - before, *as_numbers(top)]

"""Prescreening: hill climbing under a cheap model, to find trees for the model asked for."""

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
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.trees.searching.climb import LEAST_GAIN, Climb
from dendropy_cir.trees.searching.parsimony import stepwise_tree
from dendropy_cir.trees.searching.unrooted import (
    Links,
    as_numbers,
    copied,
    from_numbers,
    splits,
    total_length,
)
from dendropy_cir.trees.searching.vectors import Vectors

_MOST_STATES = 40_000  # patterns × states: 10,000 patterns of DNA
_MOST_CELLS = 1 << 23  # leaves × patterns × states, which under +G4 takes 1 GB
# The climb's margins suit so many sites, and so many substitutions on a branch.
_USUAL_SITES, _USUAL_CHANGES = 2000, 60
_LEAST_SCALE = 0.4
_STATES_BETWEEN_SCALINGS = 128  # leaves × states


def screening_model(model: AnyModel) -> AnyModel:
    """The prescreening model: the one given if its rates are few and constant, or else +G4.

    The substitution matrix is kept.
    """

    def cheap(part: Model) -> Model:
        if isinstance(part.rates, ConstantRate | Gamma | FreeRates) and not part.profiles:
            return part
        return Model(part.substitution, Gamma(), ascertained=part.ascertained)

    return model.with_models(cheap(part) for part, _ in model.models_and_speeds())


def screening_sample(problem: Problem) -> Problem:
    """A sample of the problem's sites whose partials fit in memory."""
    most = min(_MOST_STATES, _MOST_CELLS // problem.topology.n_leaves)
    return problem.sample(most // _n_states(problem.partitions))[0]


def _n_states(partitions: list[PartitionData]) -> int:
    return max(4, *(partition.patterns.state_sets.shape[1] for partition in partitions))


@dataclass(frozen=True, eq=False)
class Prescreening:
    """The cheap model with all its values, and the site patterns that it scores in memory."""

    partitions: list[PartitionData]
    classes: list[Classes]
    scale: float  # a factor on the margins of hill climbing

    @staticmethod
    def of(problem: Problem, model: AnyModel) -> "Prescreening":
        """Set up prescreening under a complete model, with margins that suit the data's size.

        Under +ASC, the constant patterns join the data, with counts that suit this tree.
        """
        classes = classes_of(model, problem.lengths)
        n_sites = problem.counts.sum()
        size = min(
            max(n_sites / _USUAL_SITES, 1), n_sites * problem.lengths.mean() / _USUAL_CHANGES
        )
        scale = max(math.sqrt(size), _LEAST_SCALE)
        with_constants = Ascertainment(problem, model, classes).problem
        return Prescreening(with_constants.partitions, classes, scale)

    def vectors(self) -> Vectors:
        """New storage for partial likelihoods, with one component for each site class."""
        batches = []
        for partition, classes in zip(self.partitions, self.classes, strict=True):
            components = [
                Component(i, None, partition.everything) for i in range(len(classes.members))
            ]
            batches.append((PatternBatch(partition, components), classes))
        return Vectors(batches, _STATES_BETWEEN_SCALINGS // _n_states(self.partitions))

    def parsimony_tree(self, length: float, rng: np.random.Generator) -> Links:
        """A new tree by random stepwise addition, scaled to this total length."""
        tree = stepwise_tree([partition.patterns for partition in self.partitions], rng)
        return copied(tree, length / total_length(tree))

    def climb(self, tree: Links, vectors: Vectors | None = None) -> Climb:
        """Set up hill climbing on a copy of the tree."""
        return Climb(vectors or self.vectors(), copied(tree), self.scale)


class Attempt(NamedTuple):
    """A hill-climbing job: from a new parsimony tree, or from the best one, perturbed.

    The perturbation is a climb with the sites reweighted at random.
    """

    prescreening: Prescreening
    best: list[float]
    value: float  # the log-likelihood of that tree
    optima: frozenset[frozenset[int]]  # the splits of each tree where an earlier climb ended
    from_parsimony: bool
    seed: tuple[int, ...]


class Climbed(NamedTuple):
    """Where a climb ended: on a better tree than the best so far, or else at its local optimum."""

    gain: float  # in log-likelihood, over that best tree
    tree: list[float]  # in the form of ``as_numbers``


@one_blas_thread()
def attempted(attempt: Attempt) -> Climbed:
    """Run one hill climb, and merge its tree with the best so far, region by region."""
    prescreening, best = attempt.prescreening, from_numbers(attempt.best)
    vectors = prescreening.vectors()
    vectors.borrow(best)
    climb = _climbed(attempt, best, vectors)
    if splits(climb.tree) == splits(best):
        return Climbed(0.0, attempt.best)
    climb.fit_lengths()
    optimum, value = climb.tree, climb.value
    if value > attempt.value:
        climb.fuse(best)
    else:
        del climb  # so that the next one reuses its vectors
        climb = prescreening.climb(best, vectors)
        climb.fuse(optimum)
    if climb.value > attempt.value + LEAST_GAIN:
        optimum, value = climb.tree, climb.value
    return Climbed(value - attempt.value, as_numbers(optimum))


def _climbed(attempt: Attempt, best: Links, vectors: Vectors) -> Climb:
    """The attempt's climb, at the local optimum where it ends."""
    prescreening, known = attempt.prescreening, splits(best)
    rng = np.random.default_rng(attempt.seed)
    if attempt.from_parsimony:
        climb = prescreening.climb(prescreening.parsimony_tree(total_length(best), rng), vectors)
        climb.run(known=known, optima=attempt.optima)
        return climb
    perturbed = copied(best)
    vectors.reweigh(rng)
    Climb(vectors, perturbed, prescreening.scale).run(known=known)
    vectors.reweigh(None)
    climb = prescreening.climb(perturbed, vectors)
    climb.run(climb.novel(known), known, attempt.optima)
    return climb

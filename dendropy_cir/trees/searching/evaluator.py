"""Many rearrangements at once, under any model and on all sites, with their own lengths fitted.

The partials of a wide model on long data do not fit in memory. So each sweep goes through the
data batch by batch, and takes one Newton step for every rearrangement that is still being fitted.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.fitting.optimiser import Optimiser
from dendropy_cir.likelihood.ascertainment import effective_counts, log_chance_of_change
from dendropy_cir.likelihood.batches import PatternBatch, batches_of
from dendropy_cir.likelihood.classes import (
    N_MOVING_LEVELS,
    Classes,
    classes_at,
)
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.trees.searching.partials import Partials
from dendropy_cir.trees.searching.rearrangements import Rearrangement
from dendropy_cir.trees.searching.trials import Terms, Trial
from dendropy_cir.trees.searching.unrooted import Links
from dendropy_cir.trees.searching.vectors import Vectors

MOST_GAINS_HELD = 1 << 24  # rearrangements × patterns
_ERROR, _RELATIVE_ERROR = 0.02, 0.005  # between two grids, in the gain of a rearrangement
_MISLEADING = 10  # times that error, where the lengths cannot be trusted either
_COARSE_GRIDS = 100.0  # the factor on the error that the grids of a fit may have
_DOUBT, _DOUBT_PER_ROOT_SITE = 0.5, 0.02  # in a gain on those: thrice the most seen in real data
_FINER_GRIDS = 4
_TAPES = 4
_LEAVES_BETWEEN_SCALINGS = 4
_MOST_SWEEPS = 40


class _MoveTask(NamedTuple):
    classes: Classes
    tree: Links
    rearrangements: Sequence[Rearrangement]


class MoveEvaluator:
    """Fits and scores many rearrangements of one tree at once, under the full model.

    ``levels`` are each partition's quadrature levels, from a fit of that tree.
    """

    def __init__(
        self, problem: Problem, classes: Sequence[Classes], levels: Sequence[Ints]
    ) -> None:
        self._problem, self._classes, self._levels = problem, classes, levels
        self._starts = np.cumsum([0, *(len(partition.counts) for partition in problem.partitions)])
        self._owners: list[int] = []
        self._indices: list[Ints] = []
        self._batches: list[PatternBatch] = []
        for owner, (partition, grids) in enumerate(zip(problem.partitions, levels, strict=True)):
            for indices, batch in batches_of(partition, classes[owner], grids, _TAPES):
                self._owners.append(owner)
                self._indices.append(self._starts[owner] + indices)
                self._batches.append(batch)

    @cached_property
    def finer(self) -> "MoveEvaluator":
        """This evaluator with the next grid of rates everywhere, and no class left out."""
        finest = N_MOVING_LEVELS - 1
        levels = [np.where(grids < finest, grids + 1, grids) for grids in self._levels]
        return MoveEvaluator(self._problem, self._classes, levels)

    def _tasks(self, tree: Links, trials: Sequence[Trial]) -> list[_MoveTask]:
        rearrangements = [trial.rearrangement for trial in trials]
        tasks = [_MoveTask(classes, tree, rearrangements) for classes in self._classes]
        return [tasks[owner] for owner in self._owners]

    def fit(
        self, tree: Links, trials: Sequence[Trial], tick: Callable[[int], None] = lambda left: None
    ) -> None:
        """Optimise the trials' lengths; ``tick`` is told how many are left before each sweep."""
        for _ in range(_MOST_SWEEPS):
            trials = [trial for trial in trials if not trial.done]
            if not trials:
                break
            tick(len(trials))
            totals: list[Terms] = []
            tasks = self._tasks(tree, trials)
            for batch_terms in self._problem.workers.map(_terms, self._batches, tasks):
                totals = list(map(Terms.plus, totals, batch_terms)) if totals else batch_terms
            for trial, terms in zip(trials, totals, strict=True):
                trial.step(terms)
        for trial in trials:
            trial.return_to_best()

    def decide(self, tree: Links, trials: Sequence[Trial], tick: Callable[[int], None]) -> None:
        """Fit the trials, and again on finer grids those that may reach their goals."""
        self.fit(tree, trials, tick)
        doubt = _DOUBT + _DOUBT_PER_ROOT_SITE * math.sqrt(self._problem.counts.sum())
        close = [trial for trial in trials if not -math.inf < trial.gain < trial.goal - doubt]
        self.finer._refit(tree, close)

    def _refit(self, tree: Links, trials: Sequence[Trial]) -> None:
        """Go on with trials that were fitted on other grids."""
        for trial in trials:
            trial.restart()
        self.fit(tree, trials)

    def gains_by_pattern(self, tree: Links, trials: Sequence[Trial]) -> Floats:
        """Each trial's gain in each pattern's log-likelihood; NaN where a grid fails."""
        gains = np.zeros((len(trials), self._starts[-1]))
        results = self._problem.workers.map(_gains, self._batches, self._tasks(tree, trials))
        listed = zip(self._owners, self._indices, self._batches, results, strict=True)
        for owner, indices, batch, batch_gains in listed:
            if batch.n_sites is None:
                gains[:, indices] = batch_gains
            else:
                gains[:, self._starts[owner] : self._starts[owner + 1]] += batch_gains
        return gains

    def checked_gains(self, tree: Links, trials: Sequence[Trial]) -> Floats:
        """The ``gains_by_pattern`` of fitted trials, checked on finer grids of rates.

        The grids were chosen for the tree, not for the trials. One is fitted again if its grids
        failed or were far off, and gets NaN if no two grids agree.
        """
        evaluator, counts = self, self._problem.counts
        gains = np.empty((len(trials), len(counts)))
        totals = np.array([trial.gain for trial in trials])
        doubted = np.arange(len(trials))
        for _ in range(_FINER_GRIDS):
            evaluator = evaluator.finer
            gains[doubted] = evaluator.gains_by_pattern(tree, [trials[k] for k in doubted.tolist()])
            before, totals = totals, gains @ counts
            errors = abs(totals - before) / (_ERROR + _RELATIVE_ERROR * abs(totals))
            doubted = np.flatnonzero(~(errors <= 1))
            if not len(doubted):
                break
            misled = np.flatnonzero(~(errors <= _MISLEADING)).tolist()
            evaluator._refit(tree, [trials[k] for k in misled])
            totals[misled] = [trials[k].gain for k in misled]
        gains[doubted] = np.nan
        return gains


def evaluator_at(optimiser: Optimiser, template: AnyModel, values: Floats) -> MoveEvaluator:
    """An evaluator of moves on the optimiser's tree, with coarse grids of rates.

    These find nearly the same lengths for a fraction of the work, but only rough gains.
    """
    problem = optimiser.problem
    classes = classes_at(template, values, problem.lengths)
    coarse = replace(optimiser, rough=_COARSE_GRIDS)
    return MoveEvaluator(problem, classes, coarse.point(template, values, problem.lengths).levels)


def _partials(batch: PatternBatch, task: _MoveTask) -> tuple[Partials, Floats]:
    """The partial likelihoods and pattern values of the tree itself, on the moves' grids."""
    vectors = Vectors([(batch, task.classes)], _LEAVES_BETWEEN_SCALINGS)
    vectors.borrow(task.tree)
    partials = Partials(vectors, task.tree)
    return partials, partials.by_pattern()


def _change(batch: PatternBatch, values: Floats, tree_values: Floats) -> Floats:
    """The change in each pattern's log-likelihood; for +ASC's constant patterns, in any site's."""
    if batch.n_sites is None:
        return values - tree_values
    return np.array([log_chance_of_change(tree_values) - log_chance_of_change(values)])


def _gains(batch: PatternBatch, task: _MoveTask) -> Floats:
    """Rearrangements × patterns: the gains in log-likelihood on one batch."""
    partials, tree_values = _partials(batch, task)
    gains = []
    for rearrangement in task.rearrangements:
        values = partials.of_rearrangement(rearrangement).by_pattern()
        gains.append(_change(batch, values, tree_values))
    return np.array(gains)


def _terms(batch: PatternBatch, task: _MoveTask) -> list[Terms]:
    """Each rearrangement's gain and derivatives, summed over one batch."""
    partials, tree_values = _partials(batch, task)
    all_terms = []
    for rearrangement in task.rearrangements:
        values, first, second = partials.of_rearrangement(rearrangement).derivatives()
        change = _change(batch, values, tree_values)
        scores = np.column_stack([first, np.ones(len(first))])
        if batch.n_sites is None:
            counts = batch.partition.counts
            terms = Terms(
                gain=float(change @ counts),
                gradients=counts @ first,
                curvatures=counts @ (second - first**2),
                moments=scores.T * counts @ scores,
            )
        else:  # the constant patterns of +ASC
            counts = effective_counts(values, batch.n_sites)
            gradients = counts @ first
            terms = Terms(
                gain=change[0] * batch.n_sites,
                gradients=gradients,
                curvatures=counts @ second + gradients**2 / batch.n_sites,
                moments=0 * scores.T @ scores,
            )
        if not math.isfinite(terms.curvatures.sum()):
            terms = terms._replace(gain=math.nan)
        all_terms.append(terms)
    return all_terms

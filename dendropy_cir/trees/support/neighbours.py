"""The two NNIs of each inner branch of a fitted tree, and how they fare against it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.trees.rank.resampling import resampled
from dendropy_cir.trees.searching.evaluator import MOST_GAINS_HELD, MoveEvaluator, evaluator_at
from dendropy_cir.trees.searching.leaves import Leaves
from dendropy_cir.trees.searching.rearrangements import Rearrangement, interchanges
from dendropy_cir.trees.searching.trials import Trial
from dendropy_cir.trees.searching.unrooted import (
    NO_CHANGE,
    Branch,
    Links,
    inner_branches,
    sides,
    total_length,
)

_TIE = 0.05  # by how much a lead must beat that of a resample, as in PhyML and IQ-TREE
_N_MEASURES = 3  # the lead, SH-aLRT and aBayes
_BRANCHES_OF_AN_NNI = 5


class _Support(NamedTuple):
    measures: Floats


class NniNeighbours:
    """Measures each branch's support against its two nearest-neighbour interchanges (NNIs).

    As in IQ-TREE, an NNI has its five branches fitted, and all else is held.
    """

    def __init__(self, fitter: Fitter, leaves: Leaves, reporter: Reporter) -> None:
        self._fitter = fitter
        self._leaves = leaves
        self._reporter = reporter

    def measured(
        self, model: AnyModel, splits: Sequence[int], n_replicates: int, seed: int
    ) -> Floats:
        """The measures of support of these splits; NaN beside a polytomy, ∞ where grids fail."""
        if not splits:
            return np.empty((0, _N_MEASURES))
        step = self._fitter.own_steps.of("support", model, splits, n_replicates, seed)
        return step.remembered(
            _Support, lambda: _Support(self._computed(model, splits, n_replicates, seed))
        ).measures

    @one_blas_thread()
    def _computed(
        self, model: AnyModel, splits: Sequence[int], n_replicates: int, seed: int
    ) -> Floats:
        """Splits × ``measures``, from fitted NNIs; NaN if untestable, ∞ where a grid fails."""
        fitter, leaves = self._fitter, self._leaves
        by_split = np.full((len(splits), _N_MEASURES), np.nan)
        point = fitter.maximum(model)
        tree = leaves.links(fitter.problem, point.lengths)
        problem = leaves.problem(tree)
        optimiser = Fitter(problem, fitter.options).optimiser
        evaluator = evaluator_at(optimiser, fitter.template(model), point.values)
        branches = self._testable(tree, splits)
        counts = problem.counts
        rows = list(branches)
        batch_size = max(MOST_GAINS_HELD // (2 * len(counts)), 1)

        def tick(left: int) -> None:
            self._reporter.doing(f"support under {model}: fitting {left} NNIs")

        for start in self._reporter.over("batches of branches", range(0, len(rows), batch_size)):
            batch = rows[start : start + batch_size]
            moves = [move for row in batch for move in interchanges(tree, branches[row])]
            trials = fitted_trials(evaluator, tree, moves, counts.sum(), tick)
            gains = evaluator.checked_gains(tree, trials).reshape(len(batch), 2, -1)
            by_split[batch] = measures(np.nan_to_num(gains), counts, n_replicates, seed)
            by_split[np.compress(np.isnan(gains).any(axis=(1, 2)), batch)] = np.inf
        self._reporter.reached(f"tested {len(rows)} branches under {model}")
        return by_split

    def _testable(self, tree: Links, splits: Sequence[int]) -> dict[int, Branch]:
        """By their places in ``splits``, the branches that touch none that resolves a polytomy."""
        places = {split: place for place, split in enumerate(splits)}
        split_at = {branch: self._leaves.split(side) for branch, side in sides(tree).items()}
        return {
            places[split_at[branch]]: branch
            for branch in inner_branches(tree)
            if {split_at[end, other] for end in branch for other in tree[end]} - {0}
            <= places.keys()
        }


def fitted_trials(
    evaluator: MoveEvaluator,
    tree: Links,
    rearrangements: Sequence[Rearrangement],
    n_sites: float,
    tick: Callable[[int], None],
) -> list[Trial]:
    """Fit the branch lengths of each rearrangement.

    Where a branch ends at zero there may be several maxima, so it starts again from even lengths.
    """
    trials = [Trial(rearrangement) for rearrangement in rearrangements]
    evaluator.fit(tree, trials, tick)
    again = {}
    for index, (anchors, links) in enumerate(rearrangements):
        shortest = min(length for anchor in anchors for length in links[anchor].values())
        if shortest * n_sites < NO_CHANGE:
            even = max(total_length(links) / _BRANCHES_OF_AN_NNI, 1 / n_sites)
            evened = {node: dict.fromkeys(others, even) for node, others in links.items()}
            again[index] = Trial(Rearrangement(anchors, evened))
    evaluator.fit(tree, list(again.values()), tick)
    for index, trial in again.items():
        trials[index] = max(trials[index], trial, key=lambda fitted: fitted.gain)
    return trials


def measures(gains: Floats, counts: Floats, n_replicates: int, seed: int) -> Floats:
    """Compute each branch's lead, SH-aLRT and aBayes, as branches × 3.

    ``gains`` are the log-likelihoods of its two NNI neighbours over the tree's, as branches × 2 ×
    patterns.
    """
    totals = gains @ counts
    leads = -totals.max(axis=1)
    wins = np.zeros(len(gains))
    flat = gains.reshape(-1, len(counts))
    lengths = np.array([int(counts.sum())])
    for _, sums in resampled(flat, counts, lengths, n_replicates, np.random.default_rng(seed)):
        centred = sums.reshape(len(sums), -1, 2) - totals  # as if all three tied
        ranked = np.sort(np.insert(centred, 0, 0, axis=-1), axis=-1)  # the tree's own gain is 0
        wins += (leads > ranked[..., 2] - ranked[..., 1] + _TIE).sum(axis=0)
    posteriors = np.exp(-logsumexp(np.insert(totals, 0, 0, axis=-1), axis=-1))
    return np.column_stack([leads, 100 * wins / n_replicates, posteriors])

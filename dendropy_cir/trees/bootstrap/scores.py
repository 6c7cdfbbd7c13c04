"""What each region gains over the reference tree in each replicate, under one model.

A region has its own branch lengths fitted to the real data, and all else is held. A tree's gain is
taken as the sum of its regions' gains.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.engine.one_branch import SHORTEST
from dendropy_cir.trees.bootstrap.regions import Candidate, Regions
from dendropy_cir.trees.bootstrap.resamples import Resamples
from dendropy_cir.trees.search.setting import SearchState, Setting
from dendropy_cir.trees.searching.evaluator import MOST_GAINS_HELD, evaluator_at
from dendropy_cir.trees.searching.partials import Partials
from dendropy_cir.trees.searching.rearrangements import Rearrangement
from dendropy_cir.trees.searching.trials import Trial
from dendropy_cir.trees.searching.unrooted import (
    Links,
    connect,
    lengths_by_split,
    sides,
)

# The gains at which a fit stops: of a region's lengths together, of one length, and of a round.
_ENOUGH, _ENOUGH_OF_ONE, _ENOUGH_OF_A_ROUND = 0.01, 0.005, 0.05
_MOST_ROUNDS = 6  # over the branches of a region
_MOST_AT_ONCE = 200  # regions in one step of progress, and of a checkpoint
_MOST_SHRINKAGE = 3.0  # of a starting length, below the one that the cheap model suggests


class _Scored(NamedTuple):
    totals: Floats
    gains: Floats
    lengths: list[list[float]]


class Scores:
    """The gains of regions under the ``setting``'s model, from its fit of the reference tree.

    A region that could not be computed gains −∞.
    """

    def __init__(
        self, setting: Setting, state: SearchState, regions: Regions, resamples: Resamples
    ) -> None:
        self.state = state
        self.totals: dict[int, float] = {}  # on the real data
        self.gains: dict[int, Floats] = {}  # in each replicate
        self.reference_lengths = lengths_by_split(state.tree)
        self._lengths: dict[int, dict[int, float]] = {}  # of each region's branches, by split
        self._setting, self._regions, self._resamples = setting, regions, resamples
        self._tree = Links()  # with the reference's numbers for its nodes
        for branch, side in sides(regions.reference).items():
            if not side & 1:
                connect(self._tree, *branch, self.reference_lengths[side])
        problem = setting.leaves.problem(self._tree)
        self._counts = problem.counts
        optimiser = setting.fitter(problem).optimiser
        self._evaluator = evaluator_at(optimiser, setting.template, state.values)

    def lengths(self, candidate: Candidate) -> dict[int, float]:
        """The branch lengths of a tree, by split."""
        lengths = dict(self.reference_lengths)
        for number in candidate:
            lengths |= self._lengths[number]
            for split in self._regions.listed[number].lost:
                del lengths[split]
        return lengths

    def add_new(self, partials: Partials | None) -> None:
        """Score the regions that are new. Any ``partials`` of all sites fit them more quickly."""
        numbers = range(len(self.totals), len(self._regions.listed))
        self._add({number: self._started(number, None) for number in numbers}, partials)

    def add_from(self, cheap: "Scores", numbers: Sequence[int]) -> None:
        """Score these regions, with lengths that start from those under the cheap model."""
        self._add({number: self._started(number, cheap) for number in numbers}, None)

    def _started(self, number: int, cheap: "Scores | None") -> Rearrangement:
        """A copy of a region, whose lengths differ from the reference's as under ``cheap``."""
        listed = self._regions.listed[number]
        links = {node: dict(others) for node, others in listed.rearrangement.links.items()}
        if cheap:
            ours, theirs = self.reference_lengths, cheap.reference_lengths
            ratio = sum(ours.values()) / sum(theirs.values())
            for branch, split in listed.splits.items():
                length = ratio * cheap._lengths[number][split]
                moved = length + ours[split] - ratio * theirs[split] if split in ours else length
                connect(links, *branch, max(moved, length / _MOST_SHRINKAGE, SHORTEST))
        return Rearrangement(listed.rearrangement.anchors, links)

    def _add(self, moves: dict[int, Rearrangement], partials: Partials | None) -> None:
        """Fit and score regions in batches, or read them from the checkpoint."""
        setting, numbers = self._setting, list(moves)
        size = int(np.clip(MOST_GAINS_HELD // len(self._counts), 1, _MOST_AT_ONCE))
        batches = [numbers[start : start + size] for start in range(0, len(numbers), size)]
        for batch in setting.reporter.over("bootstrap: scoring batches of trees", batches):
            splits = [self._regions.listed[number].splits for number in batch]
            step = setting.steps.of("regions", self.state.flat(), splits)
            scored = step.stored(_Scored)
            if scored is None:
                scored = self._scored({number: moves[number] for number in batch}, partials)
                step.keep(scored)
            self.totals.update(zip(batch, scored.totals.tolist(), strict=True))
            self.gains.update(zip(batch, scored.gains, strict=True))
            for number, by_branch, lengths in zip(batch, splits, scored.lengths, strict=True):
                self._lengths[number] = dict(zip(by_branch.values(), lengths, strict=True))

    def _scored(self, moves: dict[int, Rearrangement], partials: Partials | None) -> _Scored:
        trials = [Trial(move, enough=_ENOUGH) for move in moves.values()]
        if partials is None:
            self._evaluator.fit(self._tree, trials)
            by_pattern = self._evaluator.checked_gains(self._tree, trials)
        else:
            for move in moves.values():
                _tune(partials.of_rearrangement(move))
            by_pattern = self._evaluator.finer.gains_by_pattern(self._tree, trials)
        failed = ~np.isfinite(by_pattern).all(axis=1)
        by_pattern[failed] = 0
        totals = by_pattern @ self._counts
        gains = self._resamples.totals(by_pattern)
        totals[failed] = gains[failed] = -np.inf
        lengths = [
            [move.links[near][far] for near, far in self._regions.listed[number].splits]
            for number, move in moves.items()
        ]
        return _Scored(totals, gains, lengths)


def _tune(partials: Partials) -> None:
    """Optimise the lengths of a region one by one, until a round gains little."""
    value = -np.inf
    for _ in range(_MOST_ROUNDS):
        before, value = value, partials.tune(_ENOUGH_OF_ONE)
        if value < before + _ENOUGH_OF_A_ROUND:
            break

"""The trees that the replicates choose among: rounds of climbs, until the supports settle."""

from collections import Counter
from collections.abc import Sequence
from functools import cache

import numpy as np

from dendropy_cir.trees.bootstrap.climbs import Trail, Visit, visited
from dendropy_cir.trees.bootstrap.contest import BestTrees
from dendropy_cir.trees.bootstrap.regions import Candidate, Regions
from dendropy_cir.trees.bootstrap.replicates import counted
from dendropy_cir.trees.bootstrap.resamples import Resamples
from dendropy_cir.trees.bootstrap.scores import Scores
from dendropy_cir.trees.search.setting import SearchState, Setting
from dendropy_cir.trees.searching.partials import Partials
from dendropy_cir.trees.searching.prescreening import Prescreening
from dendropy_cir.trees.searching.proposals import farther, nearest
from dendropy_cir.trees.searching.unrooted import (
    NO_CHANGE,
    Links,
    as_numbers,
    from_numbers,
    splits,
    total_length,
)

CLIMBS_IN_A_ROUND = 8
TIE = 0.25  # log units; trees this close in a replicate have an equal claim to it
_FROM_PARSIMONY = 4  # one climb in so many
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 30
_SETTLED = 3.5  # the mean change in support over the later half of the rounds, in points


class TreeCollection:
    """Trees around a reference, with their scores under the ``setting``'s cheap model.

    It starts with the reference, its ``moves`` and the ``known`` trees. A climb depends only on
    the seed and its number, never on the workers.
    """

    def __init__(
        self,
        setting: Setting,
        reference: SearchState,
        prescreening: Prescreening,
        resamples: Resamples,
        known: Sequence[Links],
    ) -> None:
        self._setting, self._prescreening, self._resamples = setting, prescreening, resamples
        tree = reference.tree
        self.regions = Regions(tree)
        self.scores = Scores(setting, reference, self.regions, resamples)
        self._interchanges = list(map(self.regions.number, nearest(tree)))
        regraftings = map(self.regions.number, farther(tree, prescreening, total_length(tree), []))
        self.moves = list(dict.fromkeys([*self._interchanges, *regraftings]))
        self.known = [(), *map(self.regions.candidate, known)]
        partials = Partials(prescreening.vectors(), tree)
        self.scores.add_new(self._if_of_all_sites(partials))
        self.contest = self.contest_among(self.known, self.scores)
        has_only_nnis = len(setting.leaves.labels) <= 4
        self.is_settled = has_only_nnis or self._climb_until_settled(partials)

    def _if_of_all_sites(self, partials: Partials) -> Partials | None:
        """The reference's partials under prescreening, unless that took a sample of the sites."""
        n_screened = sum(len(partition.counts) for partition in self._prescreening.partitions)
        return partials if n_screened >= sum(map(len, self._resamples.counts)) else None

    def _climb_until_settled(self, partials: Partials) -> bool:
        """Enter the trees of rounds of climbs; return whether the supports settled in time."""
        firm, value = self._firm_splits(), partials.value()
        history: list[Counter[int]] = []
        for n_done in range(_MOST_ROUNDS):
            what = f"bootstrap: climbing, round {n_done + 1}"
            climbs = self._setting.climbs(what, visited, Trail, self._visits(n_done, firm, value))
            trees = [from_numbers(row) for climb in climbs for row in climb.trees]
            candidates = list(map(self.regions.candidate, trees))
            self.scores.add_new(self._if_of_all_sites(partials))
            for candidate in candidates:
                self.contest.enter(candidate)
            history.append(counted(self.resolved_splits(self.contest.winners, self.scores)))
            self._setting.reporter.reached(f"bootstrap: round {len(history)} of climbs")
            change = self._change(history[len(history) // 2 - 1], history[-1])
            if len(history) >= _FEWEST_ROUNDS and change <= _SETTLED:
                return True
        return False

    def _firm_splits(self) -> frozenset[int]:
        """The reference's splits that no replicate would give up for one move."""
        hopeful = (move for move in self.moves if self.scores.gains[move].max() > -TIE)
        lost = (self.regions.listed[move].lost for move in hopeful)
        return splits(self.regions.reference).difference(*lost)

    def _visits(self, n_done: int, firm: frozenset[int], value: float) -> dict[int, Visit]:
        """The climbs of the next round, by number."""
        reference = as_numbers(self.regions.reference)
        return {
            number: Visit(
                self._prescreening,
                reference,
                from_parsimony=number % _FROM_PARSIMONY == 0,
                firm=firm,
                reference_value=value,
                seed=(self._resamples.seed, 1, number),
            )
            for number in range(n_done * CLIMBS_IN_A_ROUND, (n_done + 1) * CLIMBS_IN_A_ROUND)
        }

    def _change(self, before: Counter[int], after: Counter[int]) -> float:
        """The mean change in support, in points, of the commonest splits."""
        common = (before | after).most_common(len(self._setting.leaves.labels) - 3)
        changes = [abs(after[split] - before[split]) for split, _ in common]
        return 100 * sum(changes) / max(len(changes), 1) / self._resamples.n_replicates

    def contest_among(self, trees: Sequence[Candidate], scores: Scores) -> BestTrees:
        """The contest of these trees and their neighbours, under any model's scores."""
        moves = [move for move in self.moves if move in scores.gains]
        contest = BestTrees(self.regions, scores.gains, moves, self._resamples.n_replicates)
        for tree in trees:
            contest.enter(tree)
        return contest

    def resolved_splits(self, winners: Sequence[Candidate], scores: Scores) -> list[set[int]]:
        """The inner splits of each replicate's winner, without those that it leaves open.

        Those have no length, or tie with both their NNIs in that replicate, as they always do where
        no partition has taxa in all four subtrees.
        """
        outer = self._setting.leaves.outer_splits()
        shortest = NO_CHANGE / sum(counts.sum() for counts in self._resamples.counts)

        @cache
        def with_length(tree: Candidate) -> set[int]:
            lengths = scores.lengths(tree).items()
            return {split for split, length in lengths if length > shortest} - outer

        resolved = [with_length(winner).copy() for winner in winners]
        for pair in zip(self._interchanges[::2], self._interchanges[1::2], strict=True):
            if all(move in scores.gains for move in pair):
                first, second = (self.regions.listed[move] for move in pair)
                tied = first.lost | first.gained | second.gained
                gaps = np.abs([scores.gains[move] for move in pair]).max(axis=0)
                for replicate in np.flatnonzero(gaps < TIE).tolist():
                    resolved[replicate] -= tied
        return resolved

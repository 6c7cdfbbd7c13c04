"""The tree that wins each replicate, among the visited trees and their neighbours."""

from collections.abc import Sequence

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.trees.bootstrap.regions import Candidate, Regions

_ROUNDING = 1e-4
_NEARLY = 0.5  # log units behind a winner, at which a tree could win under another model


class BestTrees:
    """Keeps each replicate's best tree, as trees are entered.

    A tree competes with its neighbours: it may drop one of its regions, or add one of ``moves``.
    ``gains`` holds each region's gain in every replicate, and may grow between entries.
    """

    def __init__(
        self, regions: Regions, gains: dict[int, Floats], moves: Sequence[int], n_replicates: int
    ) -> None:
        self.winners: list[Candidate] = [()] * n_replicates
        self._regions, self._gains = regions, gains
        self._best = np.zeros(n_replicates)
        self._moves = [move for move in moves if gains[move].max() > 0]
        self._move_nodes = [regions.listed[move].nodes for move in self._moves]
        self._move_gains = self._rows(self._moves)
        self._most_from_a_move = self._move_gains.max(axis=0, initial=0)
        self._entered: set[Candidate] = set()
        self._contenders: list[Candidate] = []

    def _rows(self, numbers: Sequence[int]) -> Floats:
        rows = [self._gains[number] for number in numbers]
        return np.array(rows, dtype=float).reshape(len(rows), len(self._best))

    def enter(self, tree: Candidate) -> None:
        """Let a tree, or its best neighbour, take the replicates in which it is the best so far."""
        if tree not in self._entered:
            self._entered.add(tree)
            if self._compete(tree):
                self._contenders.append(tree)

    def contenders(self) -> list[Candidate]:
        """The trees that win a replicate or nearly do, themselves or by a neighbour."""
        return [tree for tree in self._contenders if self._compete(tree)]

    def _compete(self, tree: Candidate) -> bool:
        """Update the winners; return whether the tree or a neighbour came near to any."""
        own = self._rows(tree)
        if not np.isfinite(own).all():
            return False
        gains = own.sum(axis=0)
        most = np.maximum(self._most_from_a_move, -own.min(axis=0, initial=0))
        hopeful = np.flatnonzero(gains + most > self._best - _NEARLY)
        if not len(hopeful):
            return False
        taken = self._regions.nodes(tree)
        free = [row for row, nodes in enumerate(self._move_nodes) if not nodes & taken]
        # A row for each neighbour, by the region that it toggles, after one for the tree itself.
        toggled = [(), *((number,) for number in tree), *((self._moves[row],) for row in free)]
        added = self._move_gains[:, hopeful][free]
        steps = np.vstack([np.zeros(len(hopeful)), -own[:, hopeful], added])
        leads = gains[hopeful] + steps.max(axis=0) - self._best[hopeful]
        wins = leads > _ROUNDING
        self._best[hopeful[wins]] += leads[wins]
        for replicate, row in zip(hopeful[wins], steps[:, wins].argmax(axis=0), strict=True):
            self.winners[replicate] = tuple(sorted({*tree} ^ {*toggled[row]}))
        return bool((leads > -_NEARLY).any())

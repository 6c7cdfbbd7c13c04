"""Hill climbing by NNI and SPR, with the model's values held fixed.

A gain is a rise in log-likelihood. In an SPR, ``joint`` is the inner node that moves, and
``subtree`` is the neighbour that it takes along.
"""

import heapq
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple

from dendropy_cir.trees.searching.partials import Partials
from dendropy_cir.trees.searching.rearrangements import (
    Rearrangement,
    differences,
    interchanges,
    region,
    regrafting,
    splits_of,
)
from dendropy_cir.trees.searching.unrooted import Links, branches, connect, sides, splits
from dendropy_cir.trees.searching.vectors import End, Vectors

LEAST_GAIN = 0.01  # of a move
_FINE, _ROUGH = 5e-4, 0.01  # gains at which the fit of one branch stops
_SETTLED = LEAST_GAIN / 5  # or the five lengths of an NNI could make a tie pass for a gain
_FINE_ROUND, _ROUGH_ROUND = 0.1, 1.0  # gains at which rounds over the branches stop
# A long branch can belong twenty nodes away, beyond places that are far worse than its own.
_MOST_TARGETS, _TARGETS_TRIED = 300, 3
# How far below the tree a move may lie: to walk on, to fit three branches, to fit all of its own.
_WALK_MARGIN, _FIT_MARGIN, _ATTEMPT_MARGIN = 40.0, 20.0, 4.0
_NNI_MARGIN = 8.0
_MOST_LENGTH_ROUNDS, _MOST_ATTEMPT_ROUNDS = 20, 5  # over the whole tree, and over one move
_NEAR_END = -1  # stands for the target branch's near end, in the star around a regrafted joint


class Target(NamedTuple):
    """A branch to regraft onto: its log-likelihood, the path to it, and its near end's partial."""

    value: float
    path: tuple[int, ...]
    near: End


class Climb:
    """Hill climbing on one tree, which it changes in place and never for the worse.

    ``value`` is the current log-likelihood. ``margin_factor`` widens the margins within which a
    worse move is still examined. A move must gain ``least_gain``, and break no split in ``kept``.
    """

    def __init__(
        self,
        vectors: Vectors,
        tree: Links,
        margin_factor: float = 1.0,
        least_gain: float = LEAST_GAIN,
        kept: frozenset[int] = frozenset(),
    ) -> None:
        self.tree = tree
        self._vectors = vectors
        self._margin_factor = margin_factor
        self._least_gain = least_gain
        self._kept = kept
        self._partials = Partials(vectors, tree)
        self._waiting: set[int] = set()
        self._unsettled = set(tree)  # the nodes whose branches may be off their best lengths
        self.value = -math.inf
        self._tune_unsettled(_SETTLED)

    def fit_lengths(self) -> None:
        """Optimise all branch lengths, more closely than the climb itself does."""
        self._unsettled = set(self.tree)
        self.settle(_FINE, _FINE_ROUND)

    def settle(self, enough: float = _SETTLED, enough_of_a_round: float = _ROUGH_ROUND) -> None:
        """Optimise the lengths around what has changed, until a round gains little."""
        for _ in range(_MOST_LENGTH_ROUNDS):
            before = self.value
            self._tune_unsettled(enough)
            if not self.value > before + enough_of_a_round:
                break

    def _tune_unsettled(self, enough: float) -> None:
        """Optimise each branch at an unsettled node once. One that changes unsettles its ends."""
        tree, nodes = self.tree, self._unsettled
        old = {(a, b): tree[a][b] for a, b in branches(tree) if a in nodes or b in nodes}
        if old:
            self.value = self._partials.tune(enough, old)
        self._unsettled = {node for a, b in old if tree[a][b] != old[a, b] for node in (a, b)}

    def run(
        self,
        nodes: Collection[int] | None = None,
        known: Collection[int] = (),
        optima: Collection[frozenset[int]] = (),
    ) -> None:
        """Climb to a local optimum by moves around ``nodes``, or all, and around each change.

        No SPR improves the tree with the ``known`` splits, so none starts where this one agrees
        with it. The climb ends as soon as it meets one of ``optima``, which are sets of splits.
        """
        self._waiting = set(self.tree if nodes is None else nodes)
        self.settle()
        visited = self._sweep(regraft=False, optima=optima)
        if splits(self.tree) not in optima:
            self._waiting = visited & self.novel(known)
            self._sweep(regraft=True, optima=optima)

    def run_interchanges(self, known: Collection[int]) -> None:
        """Climb by NNIs alone, around the splits that are not ``known`` and around each change."""
        self._waiting = self.novel(known)
        self._sweep(regraft=False, optima=())

    def novel(self, known: Collection[int]) -> set[int]:
        """The nodes at the ends of branches whose splits are not ``known``."""
        pairs = sides(self.tree).items()
        return {node for ends, side in pairs if not (side & 1 or side in known) for node in ends}

    def _sweep(self, regraft: bool, optima: Collection[frozenset[int]]) -> set[int]:
        """Try moves at each waiting node until none waits; return the nodes visited."""
        visited = set(self._waiting)
        while self._waiting:
            start = self.value
            for node in [far for _, far in branches(self.tree, 0)]:
                if node in self._waiting:
                    self._waiting.remove(node)
                    visited.add(node)
                    before = self.value
                    self._visit(node, regraft)
                    if regraft and self.value > before and splits(self.tree) in optima:
                        return visited
            self._waiting.discard(0)
            if self.value > start:
                self.settle()
        return visited

    def _visit(self, node: int, regraft: bool) -> None:
        """Make the first move at a node that gains: an NNI, or with ``regraft`` an SPR."""
        if len(self.tree[node]) == 1:
            return
        for other in list(self.tree[node]):
            last_end = len(self.tree[other]) > 1 and other not in self._waiting
            if last_end and any(map(self.attempt, interchanges(self.tree, (node, other)))):
                return
        if not regraft:
            return
        for other in list(self.tree[node]):
            for value, rearrangement in self.regraftings(node, other, _TARGETS_TRIED, _FIT_MARGIN):
                promising = value > self.value - _ATTEMPT_MARGIN * self._margin_factor
                if promising and self.attempt(rearrangement):
                    return

    def attempt(self, rearrangement: Rearrangement) -> bool:
        """Optimise a rearrangement's lengths while it may yet gain; accept it if it does."""
        local = self._partials.of_rearrangement(rearrangement)
        goal = self.value + self._least_gain
        inner = rearrangement.inner
        if len(inner) == 2:  # an NNI, whose middle branch tells most
            value = local.tune(_ROUGH, [(inner[0], inner[1])])
            if value < goal - _NNI_MARGIN * self._margin_factor:
                return False
        else:
            value = local.value()
        for _ in range(_MOST_ATTEMPT_ROUNDS):
            before = value
            value = local.tune(_ROUGH)
            if value > goal or value + (value - before) < goal:
                break
        if not value > goal or self._breaks_a_kept_split(rearrangement):
            return False
        self._partials.accept(rearrangement)
        self.value = value
        self._waiting.update(rearrangement.links)
        self._unsettled.update(rearrangement.links)
        return True

    def _breaks_a_kept_split(self, rearrangement: Rearrangement) -> bool:
        if not self._kept:
            return False
        known = sides(self.tree)
        old = splits_of(region(self.tree, rearrangement.inner), known)
        return not self._kept.isdisjoint(old - splits_of(rearrangement, known))

    def regraftings(
        self, joint: int, subtree: int, count: int, margin: float
    ) -> list[tuple[float, Rearrangement]]:
        """A subtree's best few SPRs beyond an NNI, with their log-likelihoods, best first.

        Only the three branches at the new joint are optimised.
        """
        partials = self._partials
        moves = []
        for value, path, near in heapq.nlargest(count, self._targets(joint, subtree)):
            if value < self.value - margin * self._margin_factor:
                break
            near_node, far_node = path[-2:]
            ends = {
                _NEAR_END: near,
                far_node: partials.end(far_node, near_node),
                subtree: partials.end(subtree, joint),
            }
            half = self.tree[near_node][far_node] / 2
            star = Links()
            connect(star, joint, _NEAR_END, half)
            connect(star, joint, far_node, half)
            connect(star, joint, subtree, self.tree[joint][subtree])
            value = Partials(self._vectors, star, ends.__getitem__).tune(_ROUGH)
            rearrangement = regrafting(self.tree, subtree, path)
            for end, length in star[joint].items():
                connect(rearrangement.links, joint, near_node if end == _NEAR_END else end, length)
            moves.append((value, rearrangement))
        return sorted(moves, key=lambda move: -move[0])

    def _targets(self, joint: int, subtree: int) -> Iterator[Target]:
        """Yield regrafting targets outwards, best first, while they score nearly as well."""
        tree, partials, vectors = self.tree, self._partials, self._vectors
        pruned = partials.arriving(subtree, joint)
        floor = self.value - _WALK_MARGIN * self._margin_factor
        first, second = (other for other in tree[joint] if other != subtree)
        # A heap of: minus the value, the path, the partial behind it, and any length to add to it.
        waiting: list[tuple[float, tuple[int, ...], End, float]] = [
            (-self.value, (joint, ahead), partials.end(behind, joint), tree[joint][behind])
            for ahead, behind in ((first, second), (second, first))
            if len(tree[ahead]) > 1
        ]
        for _ in range(_MOST_TARGETS // 2):
            if not waiting:
                return
            _, path, end, extra = heapq.heappop(waiting)
            behind, node = path[-2:]
            arriving = vectors.carried(end, tree[behind][node] + extra)
            left, right = (other for other in tree[node] if other != behind)
            for ahead, aside in ((left, right), (right, left)):
                near = arriving, partials.arriving(aside, node)
                value = vectors.grafted(near, partials.end(ahead, node), tree[node][ahead], pruned)
                if len(path) > 2:
                    yield Target(value, (*path, ahead), near)
                if value > floor and len(tree[ahead]) > 1:
                    heapq.heappush(waiting, (-value, (*path, ahead), near, 0.0))

    def fuse(self, other: Links) -> None:
        """Adopt each region in which the other tree is better, and climb on from there."""
        self._waiting = set()
        tried: set[frozenset[int]] = set()
        while True:
            regions = differences(self.tree, other)
            untried = {key: move for key, move in regions.items() if key not in tried}
            if not untried:
                break
            for key, rearrangement in untried.items():
                tried.add(key)
                if self.attempt(rearrangement):
                    break
        if self._waiting:
            self.run(self._waiting)
            self.fit_lengths()

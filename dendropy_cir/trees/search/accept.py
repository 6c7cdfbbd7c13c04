"""The second stage: moves are tried on all sites, under the model that was asked for."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from dendropy_cir.runs.digests import digest_of
from dendropy_cir.trees.search.explore import Explorer
from dendropy_cir.trees.search.setting import FlatState, SearchState, Setting
from dendropy_cir.trees.searching.climb import LEAST_GAIN
from dendropy_cir.trees.searching.evaluator import MoveEvaluator, evaluator_at
from dendropy_cir.trees.searching.proposals import farther, nearest
from dendropy_cir.trees.searching.rearrangements import Rearrangement, apply, region, splits_of
from dendropy_cir.trees.searching.trials import Trial
from dendropy_cir.trees.searching.unrooted import copied, sides, splits, total_length

# What each of the caller's clades is worth, so that a tie never costs one.
_CLADE_BONUS = 1.5 * LEAST_GAIN
_HOPELESS = -3.0  # a rearrangement that ends below this is not tried again on the same subtrees


class _Round(NamedTuple):
    state: FlatState | None  # None if no move gains
    hopeless: list[str]  # the digests of such rearrangements


class Acceptor:
    """The last stage of a search, which improves a tree under the model that was asked for."""

    def __init__(self, setting: Setting, explorer: Explorer, own_splits: frozenset[int]) -> None:
        self._setting = setting
        self._explorer = explorer
        self._given_splits = own_splits
        self._hopeless: set[str] = set()

    def run(self, state: SearchState) -> SearchState:
        """Make rounds of moves until none gains. The same state is returned if none ever does."""
        self._hopeless = set()
        while True:
            step = self._setting.steps.of("moves", state.values, state.flat().tree)
            step = step.of(self._explorer.best.flat())
            made = step.remembered(_Round, partial(self._round, state))
            if made.state is None:
                return state
            state = FlatState(*made.state).linked()
            self._hopeless = set(made.hopeless)
            self._setting.reporter.reached(f"moves on all sites: lnL {state.log_likelihood:.3f}")

    def _round(self, state: SearchState) -> _Round:
        """Try the nearest moves, and the farther ones if none of those gains."""
        setting, explorer, tree = self._setting, self._explorer, state.tree
        problem = setting.leaves.problem(tree)
        evaluator = evaluator_at(setting.fitter(problem).optimiser, setting.template, state.values)
        length = total_length(explorer.best.tree)
        for rearrangements in (
            nearest(tree),
            farther(tree, explorer.prescreening(), length, explorer.good_trees),
        ):
            moves = self._moves(evaluator, state, rearrangements)
            improved = self._confirmed(state, moves) if moves else None
            if improved is not None:
                return _Round(improved.flat(), sorted(self._hopeless))
        return _Round(None, [])

    def _moves(
        self, evaluator: MoveEvaluator, state: SearchState, rearrangements: Iterable[Rearrangement]
    ) -> list[Trial]:
        """The moves that raise the likelihood and do not touch a better one, the best first."""
        tree = state.tree
        known = sides(tree)
        trials: dict[str, Trial] = {}
        for rearrangement in rearrangements:
            new = splits_of(rearrangement, known)
            old = splits_of(region(tree, rearrangement.inner), known)
            bonus = _CLADE_BONUS * (len(new & self._given_splits) - len(old & self._given_splits))
            key = digest_of((new, old))
            if key not in self._hopeless:
                trials.setdefault(key, Trial(rearrangement, LEAST_GAIN - bonus))

        def tick(left: int) -> None:
            self._setting.reporter.doing(f"trying {left} moves from lnL {state.log_likelihood:.3f}")

        evaluator.decide(tree, list(trials.values()), tick)
        self._hopeless |= {key for key, trial in trials.items() if trial.gain < _HOPELESS}
        moves = []
        taken: set[int] = set()
        for trial in sorted(trials.values(), key=lambda trial: trial.goal - trial.gain):
            if trial.gain > trial.goal and taken.isdisjoint(trial.rearrangement.links):
                moves.append(trial)
                taken.update(trial.rearrangement.inner)
        return moves

    def _confirmed(self, state: SearchState, moves: list[Trial]) -> SearchState | None:
        """Fit the tree with all the moves; if they spoil each other, with the best alone."""
        before = self._objective(state)
        moved = self._fitted(state, moves)
        expected = moves[0].gain - moves[0].goal + LEAST_GAIN
        if len(moves) > 1 and self._objective(moved) < before + expected / 2:
            moved = max(moved, self._fitted(state, moves[:1]), key=self._objective)
        return moved if self._objective(moved) > before + LEAST_GAIN / 4 else None

    def _objective(self, state: SearchState) -> float:
        """The log-likelihood, plus the bonus for each of the caller's clades that the tree has."""
        return state.log_likelihood + _CLADE_BONUS * len(splits(state.tree) & self._given_splits)

    def _fitted(self, state: SearchState, moves: list[Trial]) -> SearchState:
        tree = copied(state.tree)
        for move in moves:
            apply(tree, move.rearrangement)
        setting = self._setting
        return setting.optimised(setting.leaves.problem(tree), setting.template, state.values)

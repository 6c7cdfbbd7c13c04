"""The second stage: moves are tried on all sites, under the model that was asked for."""

import hashlib
from collections.abc import Iterable
from functools import partial

from dendropy_cir.analyses.search.explore import Explorer
from dendropy_cir.analyses.search.setting import SearchState, Setting
from dendropy_cir.searching.climb import LEAST_GAIN
from dendropy_cir.searching.evaluator import MoveEvaluator, evaluator_at
from dendropy_cir.searching.proposals import farther, nearest
from dendropy_cir.searching.rearrangements import Rearrangement, apply, region, splits_of
from dendropy_cir.searching.trials import Trial
from dendropy_cir.searching.unrooted import copied, sides, splits, total_length

# What each of the caller's clades is worth, so that a tie never costs one.
_CLADE_BONUS = 1.5 * LEAST_GAIN
_HOPELESS = -3.0  # a rearrangement that ends below this is not tried again on the same subtrees


class Acceptor:
    """The last stage of a search, which improves a tree under the model that was asked for."""

    def __init__(self, setting: Setting, explorer: Explorer, own_splits: frozenset[int]) -> None:
        self._setting, self._explorer, self._own = setting, explorer, own_splits
        self._hopeless: set[float] = set()

    def run(self, state: SearchState) -> SearchState:
        """Make rounds of moves until none gains. The same state is returned if none ever does."""
        setting, size = self._setting, len(state.numbers())
        self._hopeless = set()
        while numbers := setting.steps.remembered(
            (state.numbers(), self._explorer.best.numbers()), partial(self._round, state)
        ):
            state = SearchState.of(numbers[:size], setting.template)
            self._hopeless = set(numbers[size:])
            setting.reporter.reached(f"moves on all sites: lnL {state.log_likelihood:.3f}")
        return state

    def _round(self, state: SearchState) -> list[float]:
        """The next state and the digests of hopeless rearrangements; nothing if no move gains."""
        setting, explorer, tree = self._setting, self._explorer, state.tree
        problem = setting.leaves.problem(tree)
        evaluator = evaluator_at(setting.fitter(problem).optimiser, setting.template, state.values)
        length = total_length(explorer.best.tree)
        for rearrangements in (
            nearest(tree),
            farther(tree, explorer.prescreening(), length, explorer.good_trees),
        ):
            moves = self._moves(evaluator, state, rearrangements)
            if moves and (found := self._confirmed(state, moves)):
                return [*found.numbers(), *sorted(self._hopeless)]
        return []

    def _moves(
        self, evaluator: MoveEvaluator, state: SearchState, rearrangements: Iterable[Rearrangement]
    ) -> list[Trial]:
        """The moves that raise the likelihood and do not touch a better one, the best first."""
        tree, known, trials = state.tree, sides(state.tree), dict[float, Trial]()
        for rearrangement in rearrangements:
            new = splits_of(rearrangement, known)
            old = splits_of(region(tree, rearrangement.inner), known)
            bonus = _CLADE_BONUS * (len(new & self._own) - len(old & self._own))
            if (key := _digest(new, old)) not in self._hopeless:
                trials.setdefault(key, Trial(rearrangement, LEAST_GAIN - bonus))

        def tick(left: int) -> None:
            self._setting.reporter.doing(f"trying {left} moves from lnL {state.log_likelihood:.3f}")

        evaluator.fit(tree, list(trials.values()), tick)
        self._hopeless |= {key for key, trial in trials.items() if trial.gain < _HOPELESS}
        moves, taken = [], set[int]()
        for trial in sorted(trials.values(), key=lambda trial: trial.goal - trial.gain):
            if trial.gain > trial.goal and taken.isdisjoint(trial.rearrangement.links):
                moves.append(trial)
                taken.update(trial.rearrangement.inner)
        return moves

    def _confirmed(self, state: SearchState, moves: list[Trial]) -> SearchState | None:
        """Fit the tree with all the moves; if they spoil each other, with the best alone."""
        before, found = self._objective(state), self._fitted(state, moves)
        expected = moves[0].gain - moves[0].goal + LEAST_GAIN
        if moves[1:] and self._objective(found) < before + expected / 2:
            found = max(found, self._fitted(state, moves[:1]), key=self._objective)
        return found if self._objective(found) > before + LEAST_GAIN / 4 else None

    def _objective(self, state: SearchState) -> float:
        """The log-likelihood, plus the bonus for each of the caller's clades that the tree has."""
        return state.log_likelihood + _CLADE_BONUS * len(splits(state.tree) & self._own)

    def _fitted(self, state: SearchState, moves: list[Trial]) -> SearchState:
        tree = copied(state.tree)
        for move in moves:
            apply(tree, move.rearrangement)
        setting = self._setting
        return setting.optimised(setting.leaves.problem(tree), setting.template, state.values)


def _digest(new: set[int], old: set[int]) -> float:
    """A digest of the splits that a move makes and breaks, as a number for a checkpoint."""
    spelled = repr([sorted(map(hex, each)) for each in (new, old)])
    return float(int.from_bytes(hashlib.sha256(spelled.encode()).digest()[:6]))

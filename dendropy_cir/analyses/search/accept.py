"""The second stage: moves are tried on all sites, under the model that was asked for."""

import hashlib
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from dendropy_cir.analyses.search.explore import Explorer
from dendropy_cir.analyses.search.setting import SearchState, Setting
from dendropy_cir.searching.climb import LEAST_GAIN
from dendropy_cir.searching.evaluator import MoveEvaluator, evaluator_at
from dendropy_cir.searching.proposals import farther, nearest
from dendropy_cir.searching.rearrangements import Rearrangement, apply, region, splits_of
from dendropy_cir.searching.trials import Trial
from dendropy_cir.searching.unrooted import Links, copied, sides, splits, total_length

# What each of the caller's clades is worth, so that a tie never costs one.
_LOYALTY = 1.5 * LEAST_GAIN
_HOPELESS = -3.0  # a rearrangement that ends below this is not tried again on the same subtrees


class Move(NamedTuple):
    """A rearrangement of the tree, with the gain in log-likelihood expected of it."""

    worth: float
    rearrangement: Rearrangement


class Acceptor:
    """The last stage of a search, which improves a tree under the model that was asked for."""

    def __init__(self, setting: Setting, explorer: Explorer, own_splits: frozenset[int]) -> None:
        self._setting, self._explorer, self._own = setting, explorer, own_splits
        self._hopeless: set[float] = set()

    def run(self, state: SearchState) -> SearchState:
        """Returns the same state if no move gains."""
        setting, size = self._setting, len(state.numbers())
        self._hopeless = set()
        while numbers := setting.steps.remembered(
            (state.numbers(), self._explorer.best.numbers()), partial(self._round, state)
        ):
            state, self._hopeless = (
                SearchState.of(numbers[:size], setting.template),
                set(numbers[size:]),
            )
            setting.reporter.reached(f"moves on all sites: lnL {state.log_likelihood:.3f}")
        return state

    def _round(self, state: SearchState) -> list[float]:
        """The next state and the marks of hopeless rearrangements; nothing if no move gains."""
        setting, explorer, tree = self._setting, self._explorer, state.tree
        problem = setting.leaves.problem(tree)
        evaluator = evaluator_at(setting.fitter(problem).optimiser, setting.template, state.values)
        length = total_length(explorer.best.tree)
        for rearrangements in (
            nearest(tree),
            farther(tree, explorer.prescreening(), length, explorer.good_trees),
        ):
            if (moves := self._moves(evaluator, state, rearrangements)) and (
                found := self._confirmed(state, moves)
            ):
                return [*found.numbers(), *sorted(self._hopeless)]
        return []

    def _moves(
        self, evaluator: MoveEvaluator, state: SearchState, rearrangements: Iterable[Rearrangement]
    ) -> list[Move]:
        """The moves that raise the likelihood and do not touch a better one, the best first."""
        tree, known, trials = state.tree, sides(state.tree), dict[float, Trial]()
        for rearrangement in rearrangements:
            new, old = (
                splits_of(rearrangement, known),
                splits_of(region(tree, rearrangement.inner), known),
            )
            loyalty = _LOYALTY * (len(new & self._own) - len(old & self._own))
            if (mark := _mark(new, old)) not in self._hopeless:
                trials.setdefault(mark, Trial(rearrangement, LEAST_GAIN - loyalty))

        def tick(left: int) -> None:
            self._setting.reporter.doing(f"trying {left} moves from lnL {state.log_likelihood:.3f}")

        evaluator.fit(tree, list(trials.values()), tick)
        self._hopeless |= {mark for mark, trial in trials.items() if trial.gain < _HOPELESS}
        moves, taken = [], set[int]()
        for trial in sorted(trials.values(), key=lambda trial: trial.goal - trial.gain):
            if trial.gain > trial.goal and taken.isdisjoint(trial.rearrangement.links):
                moves.append(Move(trial.gain - trial.goal + LEAST_GAIN, trial.rearrangement))
                taken.update(trial.rearrangement.inner)
        return moves

    def _confirmed(self, state: SearchState, moves: list[Move]) -> SearchState | None:
        """Fit the tree with all the moves; if they spoil each other, with the best alone."""
        before, found = self._worth(state), self._fitted(state, moves)
        if moves[1:] and self._worth(found) < before + moves[0].worth / 2:
            found = max(found, self._fitted(state, moves[:1]), key=self._worth)
        return found if self._worth(found) > before + LEAST_GAIN / 4 else None

    def _worth(self, state: SearchState) -> float:
        return state.log_likelihood + _LOYALTY * len(splits(state.tree) & self._own)

    def _fitted(self, state: SearchState, moves: list[Move]) -> SearchState:
        tree: Links = copied(state.tree)
        for move in moves:
            apply(tree, move.rearrangement)
        problem = self._setting.leaves.problem(tree)
        optimiser = self._setting.fitter(problem).optimiser
        point = optimiser.optimise_from(self._setting.template, state.values, problem.lengths)
        return self._setting.state(problem, point)


def _mark(new: set[int], old: set[int]) -> float:
    spelled = repr([sorted(map(hex, each)) for each in (new, old)])
    return float(int.from_bytes(hashlib.sha256(spelled.encode()).digest()[:6]))

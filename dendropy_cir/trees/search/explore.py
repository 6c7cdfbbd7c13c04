"""The first stage: rounds of climbs under the cheap model, whose gains are pooled."""

from functools import partial

import numpy as np

from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.trees.search.setting import Effort, FlatState, SearchState, Setting
from dendropy_cir.trees.searching.climb import LEAST_GAIN
from dendropy_cir.trees.searching.parsimony import stepwise_tree
from dendropy_cir.trees.searching.prescreening import (
    Attempt,
    Climbed,
    Prescreening,
    attempted,
    screening_model,
    screening_sample,
)
from dendropy_cir.trees.searching.unrooted import Links, as_numbers, from_numbers, splits

_PROGRESS = 0.1  # a smaller gain is kept, but does not prolong the search
_MOST_NEIGHBOURS = 6


class Explorer:
    """The first stage of a search, which finds the ``best`` tree under the prescreening model.

    A round's climbs depend only on the seed and the round before, never on the workers.
    """

    def __init__(self, setting: Setting, start: Links | None, seed: int) -> None:
        self._setting = setting
        self._seed = seed
        leaves = setting.leaves
        self._template = screening_model(setting.template)
        start = start or stepwise_tree(leaves.patterns, np.random.default_rng(seed))
        sample = screening_sample(leaves.problem(start))
        self._sample = [partition.patterns for partition in sample.partitions]
        self._start = self._kept("start", partial(self._fitted, start))
        self.best = self._kept("first climb", partial(self._climbed, self._start, []))
        self._optima: dict[frozenset[int], tuple[float, Links]] = {}

    def _kept(self, tag: object, find: partial[SearchState]) -> SearchState:
        """The state that ``find`` returns, from the checkpoint if that has it."""
        step = self._setting.steps.of(self._seed, tag)
        return step.remembered(FlatState, lambda: find().flat()).linked()

    def _problem(self, tree: Links) -> Problem:
        return self._setting.leaves.problem(tree, self._sample)

    def _fitted(self, tree: Links) -> SearchState:
        problem = self._problem(tree)
        return self._setting.state(problem, self._setting.fitter(problem).fit(self._template))

    def prescreening(self, state: SearchState | None = None) -> Prescreening:
        """The cheap model that ranks moves, at this state or else at the best one."""
        state = state or self.best
        return Prescreening.of(self._problem(state.tree), self._template.at_values(state.values))

    def _climbed(self, state: SearchState, better: list[Links]) -> SearchState:
        """Climb from the state's tree, or else fuse the ``better`` trees, and refit the model."""
        self._setting.reporter.doing(f"climbing from lnL {state.log_likelihood:.3f}")
        climb = self.prescreening(state).climb(better[0] if better else state.tree)
        for other in better[1:]:
            climb.fuse(other)
        if not better:
            climb.run()
        return self._setting.optimised(self._problem(climb.tree), self._template, state.values)

    def run(self, effort: Effort) -> None:
        """Run rounds of hill climbing until ``effort.patience`` in a row find nothing better."""
        number = idle = 0
        while idle < effort.patience:
            climbs = range(number * effort.n_climbs, (number + 1) * effort.n_climbs)
            before = self.best.log_likelihood
            number += 1
            optima = [(gain, from_numbers(tree)) for gain, tree in self._round(number, climbs)]
            self._optima |= {splits(tree): (before + gain, tree) for gain, tree in optima}
            optima.sort(key=lambda optimum: -optimum[0])
            if better := [tree for gain, tree in optima if gain > LEAST_GAIN]:
                pooled = self._kept(("round", climbs), partial(self._climbed, self.best, better))
                self.best = max(self.best, pooled, key=lambda state: state.log_likelihood)
            idle = 0 if self.best.log_likelihood > before + _PROGRESS else idle + 1
            reached = f"lnL {self.best.log_likelihood:.3f} under the prescreening model"
            self._setting.reporter.reached(f"round {number}: {reached}")

    def _round(self, number: int, climbs: range) -> list[Climbed]:
        """Run one round's hill climbs."""
        best = as_numbers(self.best.tree)
        prescreening = self.prescreening()
        value = prescreening.climb(self.best.tree).value
        optima = frozenset([*self._optima, splits(self.best.tree)])
        attempts = {
            (self._seed, climbs, climb): Attempt(
                prescreening,
                best,
                value,
                optima,
                from_parsimony=climb % 2 == 0,
                seed=(self._seed, 1 + climb),
            )
            for climb in climbs
        }
        return self._setting.climbs(f"climbing, round {number}", attempted, Climbed, attempts)

    @property
    def good_trees(self) -> list[Links]:
        """The start, the best tree and the next best, with the prescreening's lengths."""
        optima = sorted(self._optima.values(), key=lambda optimum: -optimum[0])[:_MOST_NEIGHBOURS]
        return [self._start.tree, self.best.tree, *(tree for _, tree in optima)]

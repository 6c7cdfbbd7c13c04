"""One search from end to end, on a tree and data that have been checked."""

from concurrent.futures import Executor
from typing import NamedTuple

import dendropy
import numpy as np

from dendropy_cir.data.encode import encode_tree
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.runs.steps import Steps
from dendropy_cir.trees.search.accept import Acceptor
from dendropy_cir.trees.search.explore import Explorer
from dendropy_cir.trees.search.setting import Effort, SearchState, Setting
from dendropy_cir.trees.search.shapes import Frame
from dendropy_cir.trees.searching.leaves import FEWEST_LEAVES, Leaves
from dendropy_cir.trees.searching.unrooted import Links, splits

_OTHER_MAXIMUM = 0.1  # a full fit that gains this much has found values that may favour other moves
_SEEDS = 2**52  # which a checkpoint's numbers hold exactly


class Found(NamedTuple):
    """The tree that a search found, and a fitter that is prepared for it."""

    tree: dendropy.Tree
    fitter: Fitter


class Searcher:
    """Runs both stages of a search, and fits the trees that they find under the full model.

    ``tree`` is the one of ``problem``. Unless it is a ``start``, only its taxa are used.
    """

    def __init__(
        self,
        tree: dendropy.Tree,
        problem: Problem,
        model: AnyModel,
        options: FitOptions,
        reporter: Reporter,
        steps: Steps,
        executor: Executor | None = None,
    ) -> None:
        fitter = Fitter(problem, options, reporter, steps)
        self.given = Found(tree, fitter)
        self.leaves = Leaves(problem)
        self._model = model
        self._frame = Frame(tree, problem.tree, self.leaves)
        template = fitter.template(model)
        search_steps = fitter.own_steps.of("search", model)
        self._setting = Setting(self.leaves, template, options, reporter, executor, search_steps)
        self._found: dict[frozenset[int], Found] = {}

    def run(self, effort: Effort, rng: np.random.Generator, *, start: bool) -> Found:
        """Find the best tree, from the given one if that is a ``start``."""
        seed = int(rng.integers(_SEEDS))
        problem = self.given.fitter.problem
        with one_blas_thread():
            given_state = self._state(self.given) if start else None
            is_resolved = problem.topology.has_branch.sum() >= 2 * len(problem.tree.labels) - 3
            if given_state and is_resolved:
                self._found[splits(given_state.tree)] = self.given
            if len(self.leaves.labels) < FEWEST_LEAVES:
                given_state = given_state or self._state(self.given)
                return self._fitted(given_state.tree, given_state)
            explorer = Explorer(self._setting, given_state.tree if given_state else None, seed)
            explorer.run(effort)
            acceptor = Acceptor(self._setting, explorer, self.leaves.inner_splits(problem.tree))
            best = self._fitted(explorer.best.tree)
            if given_state is None:
                return self._improved(acceptor, best)
            self._try_values(self.given, best)
            best = self._improved(acceptor, best)
            self._try_values(best, self.given)
            if self._maximum(best) < self._maximum(self.given):
                return self._improved(
                    acceptor, self._fitted(given_state.tree, self._state(self.given))
                )
            return best

    def store_fit(self, best: Found, fitted: dendropy.Tree) -> None:
        """Store the maximum as the fit of the tree returned, for a new fit may find a lower one."""
        problem = self.leaves.whole_problem(encode_tree(fitted, for_fitting=True))
        lengths = best.fitter.maximum(self._model).lengths
        if fitted.is_rooted:  # perhaps anew, which puts its branches in another order
            lengths = self.leaves.lengths_on(problem, self._state(best).tree)
        best.fitter.pass_on(self._setting.template, problem, lengths)

    def _try_values(self, source: Found, target: Found) -> None:
        """Try one tree's values on the other, lest a lesser maximum pass for a worse tree."""
        if source is not target:
            borrowed = source.fitter.maximum(self._model)
            current = target.fitter.maximum(self._model)
            lengths = current.lengths * borrowed.lengths.sum() / current.lengths.sum()
            target.fitter.improve(self._setting.template, borrowed.values, lengths)

    def _maximum(self, candidate: Found) -> float:
        return candidate.fitter.maximum(self._model).log_likelihood

    def _state(self, candidate: Found) -> SearchState:
        return self._setting.state(candidate.fitter.problem, candidate.fitter.maximum(self._model))

    def _fitted(self, links: Links, known: SearchState | None = None) -> Found:
        """Fit the model as ``fit`` would, and go on from a state of this tree if that is higher."""
        setting = self._setting
        tree = self._frame.tree_of(links)
        key = splits(links)
        if key not in self._found:
            problem = self.leaves.whole_problem(encode_tree(tree, for_fitting=True))
            self._found[key] = Found(tree, self.given.fitter.on(problem))
        candidate = self._found[key]
        if known and known.log_likelihood > self._maximum(candidate):
            lengths = self.leaves.lengths_on(candidate.fitter.problem, links)
            candidate.fitter.optimise_further(setting.template, known.values, lengths)
        return candidate

    def _improved(self, acceptor: Acceptor, candidate: Found) -> Found:
        """Make moves and full fits in turn, until a fit finds no values that are clearly better."""
        while True:
            state = self._state(candidate)
            moved = acceptor.run(state)
            if moved is state:
                break
            candidate = self._fitted(moved.tree, moved)
            if self._maximum(candidate) < moved.log_likelihood + _OTHER_MAXIMUM:
                break
        return candidate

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
from dendropy_cir.trees.searching.leaves import Leaves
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
        self.given = Found(tree, fitter := Fitter(problem, options, reporter, steps))
        self.leaves, self._model = Leaves(problem), model
        self._frame = Frame(tree, problem.tree, self.leaves)
        template, own_steps = fitter.template(model), fitter.own_steps.of("search", model)
        self._setting = Setting(self.leaves, template, options, reporter, executor, own_steps)
        self._found: dict[frozenset[int], Found] = {}

    def run(self, effort: Effort, rng: np.random.Generator, *, start: bool) -> Found:
        """Find the best tree, from the given one if that is a ``start``."""
        seed, problem = int(rng.integers(_SEEDS)), self.given.fitter.problem
        with one_blas_thread():
            own = self._state(self.given) if start else None
            if own and problem.topology.has_branch.sum() >= 2 * len(problem.tree.labels) - 3:
                self._found[splits(own.tree)] = self.given
            if len(self.leaves.labels) < 4:
                own = own or self._state(self.given)
                return self._fitted(own.tree, own)
            explorer = Explorer(self._setting, own and own.tree, seed)
            explorer.run(effort)
            acceptor = Acceptor(self._setting, explorer, self.leaves.inner_splits(problem.tree))
            best = self._fitted(explorer.best.tree)
            if own is None:
                return self._improved(acceptor, best)
            self._try_values(self.given, best)
            self._try_values(best := self._improved(acceptor, best), self.given)
            if self._maximum(best) < self._maximum(self.given):
                return self._improved(acceptor, self._fitted(own.tree, self._state(self.given)))
            return best

    def store_fit(self, found: Found, fitted: dendropy.Tree) -> None:
        """Store the maximum as the fit of the tree returned, for a new fit may find a lower one."""
        problem = self.leaves.whole_problem(encode_tree(fitted, for_fitting=True))
        self.given.fitter.on(problem).remember(
            self._setting.template, None, lambda: found.fitter.maximum(self._model)
        )

    def _try_values(self, source: Found, found: Found) -> None:
        """Try one tree's values on the other, lest a lesser maximum pass for a worse tree."""
        if source is not found:
            borrowed, own = (each.fitter.maximum(self._model) for each in (source, found))
            lengths = own.lengths * borrowed.lengths.sum() / own.lengths.sum()
            found.fitter.improve(self._setting.template, borrowed.values, lengths)

    def _maximum(self, found: Found) -> float:
        return found.fitter.maximum(self._model).log_likelihood

    def _state(self, found: Found) -> SearchState:
        return self._setting.state(found.fitter.problem, found.fitter.maximum(self._model))

    def _fitted(self, links: Links, known: SearchState | None = None) -> Found:
        """Fit the model as ``fit`` would, and go on from a state of this tree if that is higher."""
        setting, tree = self._setting, self._frame.tree_of(links)
        if (key := splits(links)) not in self._found:
            problem = self.leaves.whole_problem(encode_tree(tree, for_fitting=True))
            self._found[key] = Found(tree, self.given.fitter.on(problem))
        found = self._found[key]
        if known and known.log_likelihood > self._maximum(found):
            lengths = self.leaves.lengths_on(found.fitter.problem, links)
            found.fitter.optimise_further(setting.template, known.values, lengths)
        return found

    def _improved(self, acceptor: Acceptor, found: Found) -> Found:
        """Make moves and full fits in turn, until a fit finds no values that are clearly better."""
        while (moved := acceptor.run(state := self._state(found))) is not state:
            found = self._fitted(moved.tree, moved)
            if self._maximum(found) < moved.log_likelihood + _OTHER_MAXIMUM:
                break
        return found

"""One bootstrap from end to end: its reference tree, and each model's supports and trees."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import dendropy
import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.trees.bootstrap.collection import TreeCollection
from dendropy_cir.trees.bootstrap.replicates import (
    Replicates,
    as_newicks,
    consensus_of,
    counted,
    resolved_at_random,
)
from dendropy_cir.trees.bootstrap.resamples import Resamples
from dendropy_cir.trees.bootstrap.rescoring import rescored_winners, unknown_splits
from dendropy_cir.trees.bootstrap.scores import Scores
from dendropy_cir.trees.outgroup import Outgroup
from dendropy_cir.trees.search.setting import FlatState, SearchState, Setting
from dendropy_cir.trees.searching.leaves import Leaves
from dendropy_cir.trees.searching.prescreening import (
    Prescreening,
    screening_model,
    screening_sample,
)
from dendropy_cir.trees.searching.unrooted import Links, copied, total_length

_POOR_TREE = 10.0  # a climb that gains this many log units, on data of the usual size


class Bootstrapped(NamedTuple):
    """One model's support for some splits, in percent, and the trees behind it."""

    support: Floats
    replicates: Replicates


class Bootstrap:
    """An ultrafast bootstrap of the ``fitter``'s tree, which serves any number of models.

    Its trees are collected under the prescreening model of ``model``.
    """

    def __init__(
        self,
        fitter: Fitter,
        leaves: Leaves,
        model: AnyModel,
        n_replicates: int,
        seed: int,
        executor: Executor | None,
    ) -> None:
        self._fitter, self._leaves, self._executor = fitter, leaves, executor
        self._resamples = Resamples([each.counts for each in leaves.patterns], n_replicates, seed)
        self._steps = fitter.own_steps.of("bootstrap", model, n_replicates, seed)
        self._cheap = self._setting(screening_model(fitter.template(model)))
        with one_blas_thread():
            self._given = self._fit_of_given(self._cheap)
            self._reference, prescreening, climbed = self._reference_and_optimum()
            known = [self._given.tree, climbed]
            self._collection = TreeCollection(
                self._cheap, self._reference, prescreening, self._resamples, known
            )

    def _setting(self, template: AnyModel) -> Setting:
        fitter, steps = self._fitter, self._steps.of(template)
        return Setting(
            self._leaves, template, fitter.options, fitter.reporter, self._executor, steps
        )

    def _fit_of_given(self, setting: Setting) -> SearchState:
        return setting.state(self._fitter.problem, self._fitter.fit(setting.template))

    def _refitted(self, setting: Setting, tree: Links, values: Floats) -> SearchState:
        """The fit of another tree than the given one, from the checkpoint if that has it."""

        def find() -> FlatState:
            return setting.optimised(self._leaves.problem(tree), setting.template, values).flat()

        return setting.steps.of("reference").remembered(FlatState, find).linked()

    def _prescreening(self, state: SearchState) -> Prescreening:
        sample = screening_sample(self._leaves.problem(state.tree))
        return Prescreening.of(sample, self._cheap.template.at_values(state.values))

    def _reference_and_optimum(self) -> tuple[SearchState, Prescreening, Links]:
        """The reference, the prescreening at its values, and a local optimum.

        The reference is the given tree, unless that is poor.
        """
        self._fitter.reporter.doing("bootstrap: climbing from the tree")
        prescreening = self._prescreening(self._given)
        climb = prescreening.climb(self._given.tree)
        climb.settle()
        before = climb.value
        climb.run()
        if climb.value > before + _POOR_TREE * prescreening.scale:
            better = self._refitted(self._cheap, climb.tree, self._given.values)
            if better.log_likelihood > self._given.log_likelihood:
                return better, self._prescreening(better), climb.tree
        return self._given, prescreening, climb.tree

    def _fit_of_reference(self, setting: Setting, given: SearchState) -> SearchState:
        """Another model's fit of the reference, from its fit of the given tree."""
        if self._reference is self._given:
            return given
        ratio = total_length(given.tree) / total_length(self._given.tree)
        return self._refitted(setting, copied(self._reference.tree, ratio), given.values)

    @one_blas_thread()
    def under(
        self, model: AnyModel, tested: Sequence[int], tree: dendropy.Tree, outgroup: Outgroup
    ) -> Bootstrapped:
        """The bootstrap of the ``tested`` splits of ``tree``; NaN where a rival's score failed."""
        collection, setting = self._collection, self._setting(self._fitter.template(model))
        given = self._fit_of_given(setting)
        if setting.template == self._cheap.template:
            scores, winners = collection.scores, collection.contest.winners
        else:
            reference = self._fit_of_reference(setting, given)
            scores = Scores(setting, reference, collection.regions, self._resamples)
            winners = rescored_winners(collection, scores)
        rng = np.random.default_rng([self._resamples.seed, 2, 0])
        resolved = collection.resolved_splits(winners, scores)
        trees = [resolved_at_random(splits, self._leaves, rng) for splits in resolved]
        counts, unknown = counted(trees), unknown_splits(collection, scores)
        shares = [np.nan if split in unknown else counts[split] / len(trees) for split in tested]
        lengths = map(scores.lengths, winners)
        best = scores.state.log_likelihood + max([0, *scores.totals.values()])
        replicates = Replicates(
            newicks=as_newicks(trees, self._leaves, outgroup),
            consensus=outgroup.rooted(consensus_of(trees, lengths, self._leaves, tree)),
            settled=collection.is_settled,
            gain=max(best - given.log_likelihood, 0.0),
        )
        self._fitter.reporter.reached(f"bootstrap under {model}")
        return Bootstrapped(np.round(100 * np.array(shares), 9), replicates)

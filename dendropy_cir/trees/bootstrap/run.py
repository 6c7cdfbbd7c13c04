"""Collect trees under a cheap model until the supports settle, and rescore them under any other."""

from collections import Counter
from collections.abc import Collection, Sequence
from concurrent.futures import Executor
from functools import cache
from itertools import chain
from typing import NamedTuple

import dendropy
import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.trees.bootstrap.climbs import Trail, Visit, visited
from dendropy_cir.trees.bootstrap.contest import BestTrees
from dendropy_cir.trees.bootstrap.regions import Candidate, Regions
from dendropy_cir.trees.bootstrap.replicates import (
    Replicates,
    as_newicks,
    consensus_of,
    resolved_at_random,
)
from dendropy_cir.trees.bootstrap.scores import Resamples, Scores
from dendropy_cir.trees.outgroup import Outgroup
from dendropy_cir.trees.search.setting import FlatState, SearchState, Setting
from dendropy_cir.trees.searching.leaves import Leaves
from dendropy_cir.trees.searching.partials import Partials
from dendropy_cir.trees.searching.prescreening import (
    Prescreening,
    screening_model,
    screening_sample,
)
from dendropy_cir.trees.searching.proposals import farther, nearest
from dendropy_cir.trees.searching.unrooted import (
    Links,
    as_numbers,
    copied,
    from_numbers,
    from_splits,
    splits,
    total_length,
)

CLIMBS_IN_A_ROUND = 8
_FROM_PARSIMONY = 4  # one climb in so many
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 30
_SETTLED = 3.5  # the mean change in support over the later half of the rounds, in points
_POOR_TREE = 10.0  # a climb that gains this many log units, on data of the usual size
_NO_CHANGE = 0.1  # substitutions in the whole alignment
_TIE = 0.02  # log units, in every replicate
_CLEAR_SHIFT = 0.5  # between two models' gains of a region, in its standard deviations
_REACH = 4.5  # standard deviations: 3 to the luckiest replicate, and 1.5 for another model
_MOST_FAILED = 0.01  # the share of replicates that a region may have won, and yet be left out


class Bootstrapped(NamedTuple):
    """One model's support for some splits, in percent, and the trees behind it."""

    support: Floats
    replicates: Replicates


class Bootstrap:
    """The trees that the replicates choose among, collected around the ``fitter``'s tree.

    They are collected under the prescreening model of ``model``. A round's climbs depend only on
    the seed and the rounds before, never on the workers.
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
            self._reference, climbed = self._reference_and_optimum()
            self._regions = Regions(self._reference.tree)
            self._scores = Scores(self._cheap, self._reference, self._regions, self._resamples)
            self._collect([self._given.tree, climbed])
            self._vanished = self._scores.vanished()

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

    def _reference_and_optimum(self) -> tuple[SearchState, Links]:
        """The reference, which is the given tree unless that is poor, and a local optimum."""
        self._fitter.reporter.doing("bootstrap: climbing from the tree")
        prescreening = self._prescreening(self._given)
        climb = prescreening.climb(self._given.tree)
        climb.fit_lengths()
        before = climb.value
        climb.run()
        if climb.value > before + _POOR_TREE * prescreening.scale:
            better = self._refitted(self._cheap, climb.tree, self._given.values)
            if better.log_likelihood > self._given.log_likelihood:
                return better, climb.tree
        return self._given, climb.tree

    def _collect(self, known_trees: list[Links]) -> None:
        """Enter the known trees, and then those of rounds of climbs until the supports settle."""
        regions, scores, tree = self._regions, self._scores, self._reference.tree
        prescreening = self._prescreening(self._reference)
        partials = Partials(prescreening.vectors(), tree)
        value = partials.value()
        n_screened = sum(len(partition.counts) for partition in prescreening.partitions)
        has_all_sites = n_screened >= len(self._fitter.problem.counts)
        self._interchanges = list(map(regions.number, nearest(tree)))
        regraftings = map(regions.number, farther(tree, prescreening, total_length(tree), []))
        self._moves = list(dict.fromkeys([*self._interchanges, *regraftings]))
        self._known = [(), *map(regions.candidate, known_trees)]
        scores.add_new(partials if has_all_sites else None)
        contest = self._contest = self._contest_among(self._known, scores)
        firm = splits(tree).difference(
            *(regions.listed[move].lost for move in self._moves if scores.gains[move].max() > -_TIE)
        )
        history: list[Counter[int]] = []
        self._is_settled = len(self._leaves.labels) <= 4  # whose trees are all NNIs
        while not self._is_settled and len(history) < _MOST_ROUNDS:
            visits = self._visits(len(history), prescreening, firm, value)
            what = f"bootstrap: climbing, round {len(history) + 1}"
            climbs = self._cheap.climbs(what, visited, Trail, visits)
            trees = [from_numbers(row) for climb in climbs for row in climb.trees]
            candidates = list(map(regions.candidate, trees))
            scores.add_new(partials if has_all_sites else None)
            for candidate in candidates:
                contest.enter(candidate)
            history.append(_counted(self._resolved_splits(contest.winners, scores)))
            change = self._change(history[len(history) // 2 - 1], history[-1])
            self._is_settled = len(history) >= _FEWEST_ROUNDS and change <= _SETTLED
            self._fitter.reporter.reached(f"bootstrap: round {len(history)} of climbs")

    def _contest_among(self, trees: Sequence[Candidate], scores: Scores) -> BestTrees:
        moves = [move for move in self._moves if move in scores.gains]
        contest = BestTrees(self._regions, scores.gains, moves, self._resamples.n_replicates)
        for tree in trees:
            contest.enter(tree)
        return contest

    def _visits(
        self, n_done: int, prescreening: Prescreening, firm: frozenset[int], value: float
    ) -> dict[int, Visit]:
        """The climbs of the next round, by number. Each starts from one replicate's winner."""
        winners, visits = self._contest.winners, {}
        for number in range(n_done * CLIMBS_IN_A_ROUND, (n_done + 1) * CLIMBS_IN_A_ROUND):
            lengths = self._scores.lengths(winners[number % len(winners)])
            visits[number] = Visit(
                prescreening,
                as_numbers(from_splits(lengths)),
                from_parsimony=number % _FROM_PARSIMONY == 0,
                firm=firm,
                reference_value=value,
                seed=(self._resamples.seed, 1, number),
            )
        return visits

    def _change(self, before: Counter[int], after: Counter[int]) -> float:
        """The mean change in support, in points, of the commonest splits."""
        common = (before | after).most_common(len(self._leaves.labels) - 3)
        changes = [abs(after[split] - before[split]) for split, _ in common]
        return 100 * sum(changes) / max(len(changes), 1) / self._resamples.n_replicates

    def _resolved_splits(self, trees: Sequence[Candidate], scores: Scores) -> list[list[int]]:
        """Each tree's inner splits, without those that the data leave open.

        Those have no length, or tie with both their NNIs, as where no partition has taxa in all
        four subtrees.
        """
        open_splits: set[int] = set()
        for pair in zip(self._interchanges[::2], self._interchanges[1::2], strict=True):
            if all(move in scores.gains and abs(scores.gains[move]).max() < _TIE for move in pair):
                for move in pair:
                    region = self._regions.listed[move]
                    open_splits |= region.gained | region.lost
        shortest = _NO_CHANGE / self._fitter.problem.counts.sum()

        @cache
        def resolved(tree: Candidate) -> list[int]:
            return [
                split
                for split, length in scores.lengths(tree).items()
                if length > shortest and split not in open_splits and self._leaves.split(split)
            ]

        return list(map(resolved, trees))

    @one_blas_thread()
    def under(
        self, model: AnyModel, tested: Sequence[int], tree: dendropy.Tree, outgroup: Outgroup
    ) -> Bootstrapped:
        """The bootstrap of the ``tested`` splits of ``tree``; NaN where a rival's score failed."""
        setting = self._setting(self._fitter.template(model))
        given = self._fit_of_given(setting)
        if setting.template == self._cheap.template:
            scores, winners = self._scores, self._contest.winners
        else:
            scores, winners = self._rescored(setting, given)
        rng = np.random.default_rng([self._resamples.seed, 2, 0])
        resolved = self._resolved_splits(winners, scores)
        trees = [
            resolved_at_random(set(own) - vanished, self._leaves, rng)
            for own, vanished in zip(resolved, self._vanished, strict=True)
        ]
        counts, unknown = _counted(trees), self._unknown_splits(scores)
        shares = [np.nan if split in unknown else counts[split] / len(trees) for split in tested]
        lengths = map(scores.lengths, winners)
        best = scores.state.log_likelihood + max([0, *scores.totals.values()])
        replicates = Replicates(
            newicks=as_newicks(trees, self._leaves, outgroup),
            consensus=outgroup.rooted(consensus_of(trees, lengths, self._leaves, tree)),
            settled=self._is_settled,
            gain=max(best - given.log_likelihood, 0.0),
        )
        self._fitter.reporter.reached(f"bootstrap under {model}")
        return Bootstrapped(np.round(100 * np.array(shares), 9), replicates)

    def _rescored(self, setting: Setting, given: SearchState) -> tuple[Scores, list[Candidate]]:
        """Another model's scores of the trees that can win a replicate, and its winners."""
        state = given
        if self._reference is not self._given:
            ratio = total_length(given.tree) / total_length(self._given.tree)
            state = self._refitted(setting, copied(self._reference.tree, ratio), given.values)
        trees = [*self._known, *self._contest.contenders()]
        scores = Scores(setting, state, self._regions, self._resamples)
        moves = [move for move in self._moves if _is_within_reach(self._scores.gains[move])]
        scores.add_from(self._scores, sorted({*moves}.union(*trees)))
        trees += self._adapted(trees, scores)
        return scores, self._contest_among(trees, scores).winners

    def _adapted(self, trees: Sequence[Candidate], scores: Scores) -> list[Candidate]:
        """The trees, changed in the regions on which this model clearly differs from the cheap one.

        The climbs followed the cheap model, so its choice is in nearly all the trees.
        """
        cheap = self._scores
        disputed = [
            number
            for number, total in scores.totals.items()
            if np.isfinite(total - cheap.totals[number])
            and total * cheap.totals[number] < 0
            and abs(total - cheap.totals[number]) > _CLEAR_SHIFT * scores.gains[number].std()
        ]
        favoured = [number for number in disputed if scores.totals[number] > 0]
        favoured.sort(key=lambda number: -scores.totals[number])
        adapted = []
        for tree in trees:
            kept = [number for number in tree if number not in disputed]
            for number in favoured:
                if not self._regions.nodes(kept) & self._regions.listed[number].nodes:
                    kept.append(number)
            adapted.append(tuple(sorted(kept)))
        return adapted

    def _unknown_splits(self, scores: Scores) -> set[int]:
        """The splits that depend on a region which matters, but could not be scored."""
        wins = _counted(self._contest.winners)
        unknown: set[int] = set()
        for number, total in scores.totals.items():
            if total == -np.inf and wins[number] > _MOST_FAILED * self._resamples.n_replicates:
                unknown |= self._regions.listed[number].gained | self._regions.listed[number].lost
        return unknown


def _is_within_reach(gains: Floats) -> bool:
    """Whether a move with these gains under the cheap model could win under another."""
    return bool(np.isfinite(gains).all() and gains.mean() + _REACH * gains.std() > -_TIE)


def _counted(groups: Sequence[Collection[int]]) -> Counter[int]:
    """How many of the groups hold each number."""
    return Counter(chain.from_iterable(groups))

"""Mend the tree and the sequences before the test, under +G4, which cannot favour drift."""

import math
from collections.abc import Collection, Sequence

import dendropy

from dendropy_cir.common.types import Floats
from dendropy_cir.data.alignments.masks import Stretch
from dendropy_cir.data.alignments.sequences import only_variable
from dendropy_cir.data.encode import encode_tree, site_patterns
from dendropy_cir.data.trees.copies import prune_to
from dendropy_cir.data.write import newick
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.scoring.fit.diagnostics import sampled_redraw_gains, unrelated_rates
from dendropy_cir.scoring.fit.estimate import estimate_of, with_tree
from dendropy_cir.trees.search.shapes import Frame
from dendropy_cir.trees.searching.broken import Broken, broken_in, checking_model, masked_sites
from dendropy_cir.trees.searching.climb import LEAST_GAIN, Climb
from dendropy_cir.trees.searching.leaves import Leaves
from dendropy_cir.trees.searching.prescreening import Prescreening, screening_sample
from dendropy_cir.trees.searching.unrooted import Links, splits

FEWEST_TAXA = 4  # with fewer there is one tree, and no majority of sequences to depart from
STRONG_GAIN = 5.0  # in log units, of a move that the data strongly prefer
# A longer alignment is judged by a sample of this many patterns, since only a misfit that shows
# there can give a sizeable rate contrast.
_PATTERNS_FOR_STRONG_MOVES = 1000
_FEWEST_PATTERNS_IN_A_PARTITION = 10  # in that sample
_MOST_CLIMBS = 3


class Subject:
    """A tree and the sequences on it, with the fitter for the test and one for the checks.

    The checks fit free lengths, under ``model``'s matrices with +G4.
    """

    def __init__(self, tree: dendropy.Tree, fitter: Fitter, model: AnyModel) -> None:
        self.tree = tree
        self.fitter = fitter
        self._model = model
        self.problem = fitter.problem
        self.leaves = Leaves(fitter.problem)
        self.can_be_mended = fitter.options.branch_lengths == "free"
        self._free = fitter if self.can_be_mended else fitter.on(self.problem, "free")
        self._gamma = checking_model(model)

    @property
    def log_likelihood(self) -> float:
        """The maximum under +G4, with free lengths."""
        return self._free.maximum(self._gamma).log_likelihood

    @property
    def lengths(self) -> Floats:
        """The lengths at that maximum."""
        return self._free.maximum(self._gamma).lengths

    def newick(self) -> str:
        """The tree with those lengths."""
        estimate = estimate_of(self._free, self._gamma)
        return newick(with_tree(estimate, self.tree).tree)

    @property
    def splits(self) -> frozenset[int]:
        """The splits of the inner branches, among the leaves that have data."""
        return self.leaves.inner_splits(self.problem.tree)

    @property
    def n_unresolved(self) -> int:
        """How many branches the tree lacks, for its polytomies."""
        n_inner_if_binary = len(self.leaves.labels) - 3
        return max(n_inner_if_binary - len(self.splits), 0)

    def _fitted(self) -> tuple[Links, AnyModel]:
        """The tree and the model as fitted under +G4."""
        point = self._free.maximum(self._gamma)
        model = self._free.template(self._gamma).at_values(point.values)
        return self.leaves.links(self.problem, point.lengths), model

    def unrelated(self) -> Broken:
        """The sequences that are unrelated in most of their sites, and the stretches of others."""
        if len(self.leaves.labels) < FEWEST_TAXA:
            return Broken([], [])
        _, model = self._fitted()
        return broken_in(self.problem, model, self.lengths)

    def most_unrelated_rates(self) -> str | None:
        """The sequence whose site rates are least like its neighbours' under +G4, if any differ."""
        labels = self.problem.tree.labels
        if len(labels) < FEWEST_TAXA:
            return None
        _, model = self._fitted()
        gains = sampled_redraw_gains(self.problem, model, self.lengths)
        return labels[int(gains.argmax())] if gains.max() > math.log(len(labels)) else None

    def with_unrelated_rates(self) -> list[str]:
        """The sequences whose site rates are beyond doubt unrelated to their neighbours'."""
        _, model = self._fitted()
        return list(unrelated_rates(self.problem, model, self.lengths))

    def without(self, taxa: Collection[str], masks: Sequence[Stretch]) -> "Subject":
        """These data without some taxa, and with some stretches as unknowns."""
        kept = tuple(label for label in self.problem.tree.labels if label not in taxa)
        tree = prune_to(self.tree, kept) if taxa else self.tree
        arrays = encode_tree(tree, for_fitting=True)
        partitions = []
        pieces = masked_sites(self.problem, masks, kept)
        for alignment, (model, _) in zip(pieces, self._model.models_and_speeds(), strict=True):
            if model.ascertained:  # a site may have varied in nothing else
                alignment = only_variable(alignment)
            partitions.append(site_patterns(arrays, alignment))
        problem = Problem(arrays, partitions, self.problem.workers)
        return Subject(tree, self.fitter.on(problem), self._model)

    def climbed(self, *, keep_clades: bool) -> "Subject":
        """These data on the binary tree where climbs end, with a fit of free lengths after each."""
        subject = self
        for _ in range(_MOST_CLIMBS):
            # Each new tree has its leaves in another order, which the bits of a split follow.
            kept_splits = (
                subject.leaves.inner_splits(self.problem.tree) if keep_clades else frozenset()
            )
            moved = subject._moved(screening_sample(subject.problem), LEAST_GAIN, kept_splits)
            if moved is subject:
                break
            subject = moved
        return subject

    def preferred(self, least_gain: float) -> "Subject":
        """These data after the moves that they strongly prefer; itself unless those gain enough."""
        if len(self.leaves.labels) < FEWEST_TAXA:
            return self
        sample, _ = screening_sample(self.problem).sample(
            _PATTERNS_FOR_STRONG_MOVES, _FEWEST_PATTERNS_IN_A_PARTITION
        )
        thinning = len(self.problem.counts) / len(sample.counts)
        moved = self._moved(sample, STRONG_GAIN * thinning, frozenset())
        return moved if moved.log_likelihood > self.log_likelihood + least_gain else self

    @one_blas_thread()
    def _moved(self, sample: Problem, least_gain: float, kept_splits: frozenset[int]) -> "Subject":
        """These data on the binary tree where one climb on a sample of the patterns ends."""
        links, model = self._fitted()
        patterns = Leaves(sample).patterns_of(self.leaves.labels)
        prescreening = Prescreening.of(self.leaves.problem(links, patterns), model)
        splits_before = splits(links)
        Climb(prescreening.vectors(), links, prescreening.scale, least_gain, kept_splits).run()
        if splits(links) == splits_before and not self.n_unresolved:
            return self
        tree = Frame(self.tree, self.problem.tree, self.leaves).tree_of(links)
        problem = self.leaves.whole_problem(encode_tree(tree, for_fitting=True))
        return Subject(tree, self._free.on(problem), self._model)

    def n_clades_lost_in(self, other: "Subject") -> int:
        """How many of this tree's clades another on the same leaves lacks."""
        return len(self.splits - self.leaves.inner_splits(other.problem.tree))

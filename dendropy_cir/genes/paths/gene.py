"""One gene on the species tree cut down to its taxa, with its likelihood.

A gene comes as an alignment, or as a tree whose lengths stand for counts of changes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.data.arrays import Patterns, TreeArrays
from dendropy_cir.genes.paths.poisson import PoissonCounts
from dendropy_cir.likelihood.ascertainment import Ascertainment
from dendropy_cir.likelihood.batches import PatternBatch, batches_of
from dendropy_cir.likelihood.classes import Classes
from dendropy_cir.likelihood.information import branch_gradients
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.likelihood.quadrature.refinement import refine
from dendropy_cir.likelihood.shards import Shard
from dendropy_cir.likelihood.topology import Topology, topology_of
from dendropy_cir.models.model import Model

_GRID_BUDGET = 0.003  # for a continuum of site rates, and for site classes that are skipped
_NO_VALUES = np.empty(0)


@dataclass(frozen=True, eq=False)
class GeneData:
    """A gene's site patterns, on the leaves of the species tree that are ``present``."""

    patterns: Patterns
    present: Bools
    model: Model

    def on_tree(self, tree: TreeArrays, species: Topology, lengths: Floats) -> "AlignedGene":
        """Cut down the species tree, whose topology has about these lengths in this gene."""
        gene_tree, kept = cut_down(tree, self.present)
        problem = Problem(gene_tree, self.patterns)
        nodes = _nodes_within(species, kept, problem.topology)
        gene = AlignedGene(nodes, lengths, problem, self.model)
        return replace(gene, usual=gene.times(lengths))

    def on_all_leaves(self) -> Patterns:
        """The patterns with a row of unknowns for each leaf that the gene lacks."""
        sets = self.patterns.state_sets
        gene_codes = self.patterns.codes
        if not sets.all(axis=1).any():
            sets = np.vstack([sets, np.ones(sets.shape[1])])
        unknown = int(np.argmax(sets.all(axis=1)))
        dtype = np.promote_types(gene_codes.dtype, np.min_scalar_type(unknown))
        codes = np.full((len(self.present), gene_codes.shape[1]), unknown, dtype=dtype)
        codes[self.present] = gene_codes
        return replace(self.patterns, codes=codes, state_sets=sets)


@dataclass(frozen=True, eq=False)
class GeneCounts:
    """The changes that a gene's tree shows, by the nodes of the cut-down species topology."""

    counts: PoissonCounts
    present: Bools

    def on_tree(self, tree: TreeArrays, species: Topology, lengths: Floats) -> "CountedGene":
        """Cut down the species tree, as ``GeneData.on_tree`` does."""
        gene_tree, kept = cut_down(tree, self.present)
        topology = topology_of(gene_tree)
        nodes = _nodes_within(species, kept, topology)
        gene = CountedGene(nodes, lengths, np.array(topology.joins, dtype=np.int64), self.counts)
        return replace(gene, usual=gene.times(lengths))


def _nodes_within(species: Topology, kept: Bools, cut: Topology) -> Ints:
    """For each node of the species topology, the node of the cut one on whose branch it lies."""
    nodes = np.full(len(species.has_branch) + 1, -1)
    # The last place takes what lies on no branch of the species tree.
    nodes[species.node_of_branch[kept]] = cut.node_of_branch
    return nodes[:-1]


def cut_down(tree: TreeArrays, present: Bools) -> tuple[TreeArrays, Bools]:
    """The tree without the leaves that are not present, and which nodes it keeps."""
    kept = np.zeros(len(tree.parents), dtype=bool)
    kept[tree.leaves[present]] = True
    is_kept = kept.tolist()  # which is quicker to step through
    for node, parent in enumerate(tree.parents[:-1].tolist()):
        is_kept[parent] |= is_kept[node]
    kept[:] = is_kept
    numbers = np.cumsum(kept) - 1
    parents = np.append(numbers[tree.parents[kept][:-1]], -1)
    labels = tuple(label for label, has in zip(tree.labels, present, strict=True) if has)
    return TreeArrays(parents, tree.lengths[kept], numbers[tree.leaves[present]], labels), kept


@dataclass(frozen=True, eq=False)
class Gene(ABC):
    """A gene on its own topology, which arrays "by node" follow.

    The process is Markov and reversible, so joined branches add their times and the root drops out.
    """

    nodes: Ints  # for each node of the species topology, the one whose branch it lies on, or −1
    usual: Floats  # lengths by node, which the grids of site rates are chosen for

    @property
    @abstractmethod
    def joins(self) -> Ints:
        """The children of each inner node."""

    def times(self, lengths: Floats) -> Floats:
        """The lengths by node, from those of the species topology."""
        return np.bincount(self.nodes + 1, lengths, 2 * len(self.joins) + 2)[1:].astype(float)

    def spread(self, by_node: Floats, absent: float = 0.0) -> Floats:
        """Values by node, for each node of the species topology."""
        return np.where(self.nodes < 0, absent, by_node[self.nodes])

    @abstractmethod
    def n_changes(self, tree_length: float) -> float:
        """About how many changes the gene shows, if its tree is this long."""

    @abstractmethod
    def gradient(self, lengths: Floats) -> tuple[float, Floats]:
        """The log-likelihood at these lengths by node, and its gradient."""

    @abstractmethod
    def counts_at(self, lengths: Floats) -> PoissonCounts:
        """The Poisson counts that stand for the likelihood near these lengths."""


@dataclass(frozen=True, eq=False)
class CountedGene(Gene):
    """A gene that came as a tree. Its counts are all its data, so they approximate nothing."""

    children: Ints
    counts: PoissonCounts

    @property
    def joins(self) -> Ints:
        """The children of each inner node."""
        return self.children

    @cached_property
    def log_constant(self) -> float:
        """What makes the counts' log-likelihood that of a Poisson distribution."""
        changes, sites = self.counts
        return float(np.sum(special.xlogy(changes, sites) - special.gammaln(changes + 1)))

    def n_changes(self, tree_length: float) -> float:
        """The sum of the counts; or a half for a simulated gene that drew none."""
        return max(float(self.counts.changes.sum()), 0.5)

    def gradient(self, lengths: Floats) -> tuple[float, Floats]:
        """The counts' log-likelihood, and its gradient."""
        value = self.counts.log_likelihoods(lengths).sum() + self.log_constant
        return value, self.counts.changes / np.maximum(lengths, 1e-300) - self.counts.sites

    def counts_at(self, lengths: Floats) -> PoissonCounts:
        """The counts, which do not depend on the lengths."""
        return self.counts


@dataclass(frozen=True, eq=False)
class AlignedGene(Gene):
    """A gene's alignment, with a complete model."""

    problem: Problem
    model: Model

    def __getstate__(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in self.__dataclass_fields__}

    @cached_property
    def joins(self) -> Ints:
        """The children of each inner node."""
        return np.array(self.problem.topology.joins, dtype=np.int64)

    def n_changes(self, tree_length: float) -> float:
        """The variable sites, with an allowance for those that changed more than once."""
        return self.problem.n_variable * (1 + tree_length / 4)

    @cached_property
    def _batches(self) -> tuple[list[tuple[Ints, PatternBatch]], Shard]:
        """The batches of patterns, each with its patterns' indices; and one shard of them all."""
        classes = Classes(self.model.site_classes(), self.usual)
        with_constants = Ascertainment(self.problem, self.model, [classes]).problem
        (refined,) = refine(with_constants, [classes], _GRID_BUDGET, _GRID_BUDGET)
        indexed_batches = batches_of(self.problem.partitions[0], classes, refined.levels)
        batches = [batch for _, batch in indexed_batches]
        return indexed_batches, Shard(batches, [0] * len(batches), 0, [(self.model, {})], 0)

    def log_likelihood(self, lengths: Floats) -> float:
        """The true log-likelihood at these lengths by node."""
        _, shard = self._batches
        return shard.value((_NO_VALUES, lengths[None]))

    def gradient(self, lengths: Floats) -> tuple[float, Floats]:
        """The true log-likelihood, which is −∞ where a grid fails, and its gradient by node."""
        _, shard = self._batches
        scored = shard.gradient((_NO_VALUES, lengths[None]))
        if scored is None:
            return -np.inf, 0 * lengths
        return scored.value, scored.by_lengths[0]

    def pattern_gradients(self, lengths: Floats) -> Floats:
        """Nodes × patterns: each pattern's gradient by each length."""
        batches, shard = self._batches
        shares = shard.forward(shard.arrays.extended(_NO_VALUES), lengths[None]).shares
        classes = Classes(self.model.site_classes(), lengths)
        gradients = np.zeros((len(lengths), len(self.problem.counts)))
        start = 0
        for indices, batch in batches:
            size = sum(len(component.chosen) for component in batch.components)
            batch_shares = shares[start : start + size]
            start += size
            if batch.n_sites is None:
                gradients[:, indices] = branch_gradients(batch, classes, batch_shares, 1e-4)
        return np.nan_to_num(gradients, posinf=0, neginf=0)

    def counts_at(self, lengths: Floats, weights: Floats | None = None) -> PoissonCounts:
        """The Poisson approximation about these lengths, with any other weights of the patterns."""
        by_pattern = self.pattern_gradients(lengths)
        counts = self.problem.counts
        weights = counts if weights is None else weights
        gradients = by_pattern @ weights
        if self.model.ascertained:  # which adds the same to every site
            added = self.gradient(lengths)[1] - by_pattern @ counts
            gradients += added * weights.sum() / counts.sum()
        rises = np.maximum(by_pattern, 0) ** 2
        falls = np.maximum(-by_pattern, 0)
        return PoissonCounts.from_sites(lengths, gradients, rises @ weights, falls @ weights)

"""What every gene shows on every branch of the unrooted species tree."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dendropy_cir.common.types import Bools, Floats, Ints
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.genes.paths.gene import cut_down
from dendropy_cir.genes.result import BranchEvidence, GeneRates
from dendropy_cir.likelihood.topology import topology_of

_SHORTEST = 1e-7  # as a share of the tree
_LEAST_VARIANCE = 1e-3  # of a branch's rate


@dataclass(frozen=True, eq=False)
class Unrooted:
    """The species tree without its root, and without the taxa that no gene has.

    Each branch is seen from its smaller side. The order of the taxa and of the branches follows
    from the names alone, so that how the tree was written changes no random draw.
    """

    taxa: tuple[str, ...]
    sides: Bools  # branches × taxa
    lengths: Floats
    branch_of_edge: Ints  # for each edge of the given tree; −1 if it lies on no branch

    @staticmethod
    def of(tree: TreeArrays, present: Bools) -> "Unrooted":
        """The tree on the leaves that are ``present``."""
        cut, kept = cut_down(tree, present)
        topology = topology_of(cut)
        below = np.eye(len(topology.has_branch), topology.n_leaves, dtype=bool)
        for node, (first, second) in enumerate(topology.joins, topology.n_leaves):
            below[node] = below[first] | below[second]
        nodes = np.flatnonzero(topology.has_branch)
        sides = below[nodes][:, np.argsort(cut.labels)]
        # Of a branch that halves the tree, the side with the first name stands for it.
        sides ^= (2 * sides.sum(axis=1) - sides[:, 0] >= topology.n_leaves)[:, None]
        order = np.lexsort([*sides.T, -sides.sum(axis=1)])
        branch_of_node = np.full(len(below) + 1, -1)
        branch_of_node[nodes[order]] = np.arange(len(order))
        branch_of_edge = np.full(len(kept), -1)
        branch_of_edge[kept] = branch_of_node[topology.node_of_branch]
        lengths = topology.lengths(np.nan_to_num(cut.lengths))[nodes[order]]
        lengths = np.maximum(lengths, _SHORTEST * (lengths.sum() or 1))
        return Unrooted(tuple(sorted(cut.labels)), sides[order], lengths, branch_of_edge[:-1])

    def from_edges(self, chosen: Bools) -> Bools:
        """The branches on which any chosen edge of the given tree lies."""
        return np.isin(np.arange(len(self.lengths)), self.branch_of_edge[chosen])

    def on_edges(self, values: Floats) -> Floats:
        """Values by branch, for each edge of the given tree; NaN where it has no branch."""
        return np.append(values, np.nan)[self.branch_of_edge]

    @cached_property
    def within(self) -> Bools:
        """Branches × branches: whether the second is the first, or lies on its smaller side."""
        sides = self.sides.astype(np.float32)
        return np.asarray((1 - sides) @ sides.T == 0)

    @cached_property
    def distances(self) -> Floats:
        """Between the middles of every two branches."""
        depths = self.lengths @ self.within - self.lengths / 2
        shared = (self.within.T * self.lengths) @ self.within
        shared = np.minimum(shared, np.minimum.outer(depths, depths))
        return np.asarray(np.add.outer(depths, depths) - 2 * shared)


@dataclass(frozen=True, eq=False)
class GeneBranches:
    """Arrays of genes × branches, with 0 where a gene has no data.

    A gene that lacks taxa joins some branches into one of its own. Each of them then has that
    one's numbers, and a share of it.
    """

    firsts: Ints  # the first of the branches with which each is joined
    shares: Floats
    changes: Floats
    expected: Floats
    scores: Floats
    variances: Floats  # of the rate on the gene's branch
    path_variances: Floats  # the path's part in that, at a volatility of 1
    volatility: Floats  # by gene

    def rows(self, genes: slice) -> "GeneBranches":
        """The arrays of some genes."""
        return GeneBranches(*(values[genes] for values in vars(self).values()))

    def averaged(self, values: Floats) -> Floats:
        """Values by branch, averaged by length over the branches that each gene joins."""
        return _joined_sums(self.firsts, self.shares * values)

    @property
    def is_first(self) -> Bools:
        """One branch for each of a gene's own."""
        return np.asarray((self.firsts == np.arange(self.firsts.shape[1])) & (self.expected > 0))

    @property
    def weights(self) -> Floats:
        """The precision with which each branch shows its log rate."""
        return np.asarray(self.expected / (1 + self.expected * self.variances))


def gene_branches(rates: GeneRates, arrays: TreeArrays, tree: Unrooted) -> GeneBranches:
    """The evidence of a result's genes, given its tree in both forms. Those left out have none."""
    present = np.isfinite(rates.mean[:, arrays.leaves])
    rows = {label: row for row, label in enumerate(arrays.labels)}
    firsts = _firsts(tree, present[:, [rows[taxon] for taxon in tree.taxa]])
    branches, edges = np.unique(tree.branch_of_edge, return_index=True)
    edges = edges[branches >= 0]
    has_branch = np.isfinite(rates.mean[:, edges])
    lengths = np.maximum(_joined_sums(firsts, has_branch * tree.lengths), tree.lengths)
    of_path, volatility = _path_variance(rates, lengths), np.nan_to_num(rates.volatility)
    variances = np.maximum((rates.branch_variance + of_path) * volatility[:, None], _LEAST_VARIANCE)
    if rates._evidence is None:
        evidence = _evidence_from_rates(rates, edges, lengths, variances)
    else:
        evidence = BranchEvidence(*(values[:, edges] for values in rates._evidence))
    shares = has_branch * tree.lengths / lengths
    changes, expected, scores = map(np.nan_to_num, evidence)
    return GeneBranches(firsts, shares, changes, expected, scores, variances, of_path, volatility)


def _firsts(tree: Unrooted, present: Bools) -> Ints:
    """For each gene and branch, the first branch that splits the gene's taxa in the same way."""
    # A sum of random numbers, which wraps around, stands for a set of taxa.
    codes = present * np.random.default_rng(0).integers(2**64, size=len(tree.taxa), dtype=np.uint64)
    of_sides = codes @ tree.sides.T.astype(np.uint64)
    splits = np.minimum(of_sides, codes.sum(axis=1, keepdims=True) - of_sides)
    firsts = np.empty(splits.shape, dtype=np.int64)
    for row, of_gene in enumerate(splits):
        _, places, kinds = np.unique(of_gene, return_index=True, return_inverse=True)
        firsts[row] = places[kinds]
    return firsts


def _joined_sums(firsts: Ints, values: Floats) -> Floats:
    """For each gene and branch, the sum of the values of all that it is joined with."""
    places = firsts + firsts.shape[1] * np.arange(len(firsts))[:, None]
    return np.asarray(np.bincount(places.ravel(), values.ravel(), firsts.size)[places])


def path_covariance(rates: GeneRates, tree: Unrooted) -> Floats:
    """The covariance of the path's means on every two branches (Lepage et al., section 3)."""
    decays = rates.process.b * tree.lengths
    to_an_end = -np.expm1(-decays) / decays  # the correlation of a branch's mean with its end
    gaps = np.maximum(tree.distances - np.add.outer(tree.lengths, tree.lengths) / 2, 0)
    covariance = np.outer(to_an_end, to_an_end) * np.exp(-rates.process.b * gaps)
    covariance /= rates.process.alpha
    np.fill_diagonal(covariance, _path_variance(rates, tree.lengths))
    return np.asarray(covariance)


def _path_variance(rates: GeneRates, lengths: Floats) -> Floats:
    """The variance of the path's mean over branches of these lengths."""
    decays = np.maximum(rates.process.b * lengths, 1e-5)
    return np.asarray(2 * (decays + np.expm1(-decays)) / decays**2 / rates.process.alpha)


def _evidence_from_rates(
    rates: GeneRates, edges: Ints, lengths: Floats, variances: Floats
) -> BranchEvidence:
    """The counts that would give the posterior rates of a result that was saved without its own."""
    relative = rates.relative[:, edges]
    mean_rates = rates.mean[:, edges] / relative * rates.speeds[:, None]
    expected = rates.n_sites[:, None] * lengths * mean_rates
    scores = (relative - 1) / variances
    changes = np.maximum(expected + scores * (1 + expected * variances), 0)
    return BranchEvidence(changes, expected, scores)

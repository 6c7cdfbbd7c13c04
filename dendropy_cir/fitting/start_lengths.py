"""Branch lengths to start a fit from, which depend on the data and the topology alone."""

import numpy as np

from dendropy_cir.common.types import Floats
from dendropy_cir.likelihood.partition import PartitionData
from dendropy_cir.likelihood.problem import Problem


def parsimony_lengths(problem: Problem) -> Floats:
    """The share of sites that change on each branch, in one most parsimonious history.

    A branch without changes gets half a change, since a length of 0 has an enormous gradient.
    """
    changes = sum(map(_changes, problem.partitions)) + 0.5
    return np.asarray(changes / (problem.counts.sum() + 1) * problem.topology.has_branch)


def _changes(partition: PartitionData) -> Floats:
    """The number of changes above each node, by Fitch's algorithm on sets of states as bits."""
    topology, patterns = partition.topology, partition.patterns
    bits = patterns.state_sets.astype(np.int32) @ (1 << np.arange(patterns.state_sets.shape[1]))
    sets = list(bits.astype(np.int32)[patterns.codes])
    for first, second in topology.joins:
        common = sets[first] & sets[second]
        sets.append(np.where(common > 0, common, sets[first] | sets[second]))
    changes = np.zeros(len(sets))
    for node, children in reversed(list(enumerate(topology.joins, topology.n_leaves))):
        state = sets[node] & -sets[node]  # the first of those that will do
        for child, sibling in (children, children[::-1]):
            keeps = sets[child] & state > 0
            # A join within a polytomy has no branch for its changes.
            changes[child if topology.has_branch[child] else sibling] += partition.counts @ ~keeps
            sets[child] = np.where(keeps, state, sets[child])
    return changes
